"""All that a trained model must know besides its weights."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from t2f_jax.base.arrays import AnyArray
from t2f_jax.flows.grid import Grid
from t2f_jax.flows.reference import Reference
from t2f_jax.samples.segments import Samples


class Inputs(NamedTuple):
    """In the record's units. Positions, and the centre of the window, are measured from the domain's corner."""

    readings: Float[AnyArray, "batch step p p channel"]
    position: Float[AnyArray, "batch step 2"]
    centre: Float[AnyArray, "batch 2"]


@dataclasses.dataclass(frozen=True, eq=False)
class Spec:
    """`network` holds the arguments of the model's Flax module; `mean` and `std` scale each channel."""

    name: str
    grid: Grid
    reference: Reference
    channels: tuple[str, ...]
    steps: int
    dt: float
    patch: int
    window: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    network: dict[str, Any]

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Spec":
        def frozen(values: dict[str, Any]) -> dict[str, Any]:
            return {key: tuple(value) if isinstance(value, list) else value for key, value in values.items()}

        parts = {
            "grid": Grid(**stored["grid"]),
            "reference": Reference.from_dict(stored["reference"]),
            "network": frozen(stored["network"]),
        }
        return cls(**{**frozen(stored), **parts})

    def centre(self, corner: np.ndarray) -> np.ndarray:
        return ((corner + self.window / 2) * self.grid.cell).astype(np.float32)

    def inputs(self, samples: Samples) -> Inputs:
        readings = samples.points[:, :, None, None] if self.patch == 1 else samples.patches
        return Inputs(readings, samples.position, self.centre(samples.corner))

    def example(self) -> Inputs:
        shapes = (1, self.steps, self.patch, self.patch, len(self.channels)), (1, self.steps, 2), (1, 2)
        return Inputs(*(np.zeros(shape, np.float32) for shape in shapes))

    def scaling(self, axis: int, ndim: int) -> tuple[AnyArray, AnyArray]:
        """The mean and deviation, shaped for an array of `ndim` axes whose `axis` is the channel."""
        shape = np.ones(ndim, int)
        shape[axis] = -1
        return np.array(self.mean, np.float32).reshape(shape), np.array(self.std, np.float32).reshape(shape)

    def scaled(self, values: Array, axis: int) -> Array:
        mean, std = self.scaling(axis, values.ndim)
        return (values - mean) / std

    def unscaled(self, values: Array, axis: int) -> Array:
        mean, std = self.scaling(axis, values.ndim)
        return values * std + mean
