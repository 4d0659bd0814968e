"""All that a record tells about a flow before anything is read."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from t2f_jax.estimation.record.lattice import Lattice
from t2f_jax.flows.grid import Grid


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """flow = mean + scale (modes · a + detail), where a follows `dynamics` and the detail is carried by the mean flow.

    Attributes:
      origin, dt: the filter's steps end at origin + k dt.
      mean: on the record's grid, with solid cells filled in.
      detail: the variance that the modes leave out, and `length` and `life` its scales, the latter in steps.
      trust: the multiple of that variance which the filter takes for the error of a reading.
      change: by channel, the share of the variance that is lost halfway between two steps.
      largest: by channel, how far from the mean a reading can be and still be believed.
      memory: the steps in which the flow changes beyond recognition.
      widening, power: by channel, a variance is reported as widening² before (after / before)^power.
    """

    grid: Grid
    channels: tuple[str, ...]
    origin: float
    dt: float
    mean: Float[NDArray, "channel y x"]
    solid: Bool[NDArray, "y x"]
    scale: Float[NDArray, " channel"]
    modes: Float[NDArray, "cell channel mode"]
    dynamics: Float[NDArray, "mode mode"]
    detail: Float[NDArray, "cell channel"]
    length: float
    life: float
    trust: float
    change: Float[NDArray, " channel"]
    largest: Float[NDArray, " channel"]
    memory: int
    widening: Float[NDArray, " channel"]
    power: Float[NDArray, " channel"]

    @functools.cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.grid)

    @functools.cached_property
    def variance(self) -> Float[NDArray, "cell channel"]:
        return np.einsum("pcn,pcn->pc", self.modes, self.modes) + self.detail

    @functools.cached_property
    def typical(self) -> Float[NDArray, " channel"]:
        """The spread over the whole domain, in units of `scale`."""
        return np.sqrt(self.variance.mean(0))

    @functools.cached_property
    def on_device(self) -> tuple[Array, Array]:
        """The modes and the dynamics."""
        return jax.device_put((self.modes, self.dynamics))

    def steps(self, time: NDArray | float) -> tuple[NDArray, NDArray]:
        """The step that each time falls in, and how far through it. A time on a boundary ends the earlier step."""
        at = (np.asarray(time) - self.origin) / self.dt
        step = np.ceil(at - 1e-4)
        return step.astype(np.int64), np.minimum(at - step + 1, 1)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        settings = {name: value for name, value in values.items() if name not in arrays}
        return settings | {"grid": dataclasses.asdict(self.grid)}, arrays

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> "Prior":
        stored = {**settings, **arrays, "grid": Grid(**settings["grid"]), "channels": tuple(settings["channels"])}
        return cls(**{field.name: stored[field.name] for field in dataclasses.fields(cls)})
