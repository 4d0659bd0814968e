"""What a model must say about itself, what it is given to learn from, and what it knows once trained."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.networks.data.builder import DatasetBuilder
from t2f_jax.networks.data.segments import Samples, Segments, join
from t2f_jax.networks.metrics import mean_errors
from t2f_jax.networks.training import Loss, Objective, Variables
from t2f_jax.physics.residuals import Equations
from t2f_jax.swimmer.rollouts import Policy


class Inputs(NamedTuple):
    """In the record's units. `offset`, along the track, and the window's `centre` count from the domain's corner."""

    readings: Float[AnyArray, "batch step p p channel"]
    offset: Float[AnyArray, "batch step 2"]
    centre: Float[AnyArray, "batch 2"]


@dataclasses.dataclass(frozen=True, eq=False)
class Spec:
    """`network` holds the arguments of the model's Flax module; `mean` and `std` scale each channel."""

    name: str
    grid: Grid
    crs: CoordinateSystem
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
            "crs": CoordinateSystem.from_dict(stored["reference"]),
            "network": frozen(stored["network"]),
        }
        fields: dict[str, Any] = frozen(stored) | parts
        return cls(**{name: value for name, value in fields.items() if name != "reference"})

    def as_dict(self) -> dict[str, Any]:
        """With the keys of model.json."""
        return {"reference" if name == "crs" else name: value for name, value in dataclasses.asdict(self).items()}

    def centre(self, corner: np.ndarray) -> np.ndarray:
        return ((corner + self.window / 2) * self.grid.cell).astype(np.float32)

    def inputs(self, samples: Samples) -> Inputs:
        readings = samples.points[:, :, None, None] if self.patch == 1 else samples.patches
        return Inputs(readings, samples.offset, self.centre(samples.corner))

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


CURVE_SAMPLES = 200

# By full name, the values of the config fields that a model has declared. It sees no others.
Settings = Mapping[str, Any]


def group(settings: Settings, name: str) -> dict[str, Any]:
    return {key.partition(".")[2]: value for key, value in settings.items() if key.startswith(f"{name}.")}


class Prediction(NamedTuple):
    window: Float[Array, "batch channel y x"]
    std: Float[Array, "batch channel y x"] | None = None  # not yet calibrated


Predict = Callable[[Spec, Variables, Inputs], Prediction]


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingData:
    """Training and validation data. A model is given no track through a test set.

    Attributes:
      builders: the run's own record, then those of train.extra_flows.
      segments, validation: make the training segments of each builder, and the validation segments, with a given
        number of extra steps at their start.
      parent: the variables to start from, when fine-tuning.
      mean_field: the time mean of the first builder's training frames.
    """

    builders: list[DatasetBuilder]
    policy: Policy
    segments: Callable[[int], list[Segments]]
    validation: Callable[[int], Segments]
    equations: Equations
    parent: Variables | None
    mean_field: NDArray

    def samples(self, lead: int = 0, **sampler: Any) -> Samples:
        pairs = zip(self.builders, self.segments(lead), strict=True)
        parts = [builder.gather(cuts, "train", **sampler) for builder, cuts in pairs]
        return join(parts) if len(parts) > 1 else parts[0]

    def watched(self, lead: int = 0, **sampler: Any) -> Samples:
        """The validation samples behind the learning curves."""
        return self.builders[0].gather(self.validation(lead).take(slice(CURVE_SAMPLES)), "validation", **sampler)


@dataclasses.dataclass(frozen=True)
class Model:
    """One line of the table of models.

    Attributes:
      label, colour: in figures.
      groups, unused: it reads the config's groups `samples`, `train` and these, less the fields in `unused`. A change
        in any field that it reads makes it train again.
      specify: completes a Spec that so far holds the record's grid and scalings, and an empty network.
      objective: what to minimise, and the inputs of the training samples.
      stream: names its random numbers. Models with one stream start alike and see the same batches.
      batch: the config field of its batch size.
      steps: how many it trains for.
      uncertain: whether it predicts a standard deviation.
      reads_patches: whether samples.patch matters to it.
      reads_positions: whether it knows where the vehicle is.
      needs_equations: whether an imported record must come with physics.viscosity.
      optional: whether it is left out where the list of models is derived, as for an imported record.
    """

    label: str
    colour: str
    specify: Callable[[Spec, Settings], Spec]
    predict: Predict
    objective: Callable[[Spec, Settings, TrainingData, Array], tuple[Objective, Inputs]]
    stream: str
    groups: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    batch: str = "train.batch"
    steps: Callable[[Settings], int] = lambda settings: settings["train.steps"]
    uncertain: bool = False
    reads_patches: bool = False
    reads_positions: bool = False
    needs_equations: bool = False
    optional: bool = False


def validator(
    predict: Predict, spec: Spec, loss: Loss, samples: Samples, batch: Any
) -> Callable[[Variables], dict[str, float]]:
    """For `Objective.validate`. `batch` holds the same samples in the form that `loss` takes."""
    forward = jax.jit(functools.partial(predict, spec))
    mean_loss = jax.jit(lambda variables, batch: loss(variables, batch, None)[0])

    def validate(variables: Variables) -> dict[str, float]:
        errors = mean_errors(lambda part: forward(variables, spec.inputs(part)).window, samples, spec.grid)
        return {"loss": float(mean_loss(variables, batch)), **errors}

    return validate
