"""What a model must say about itself, and what it is given to learn from."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.evaluation.errors import mean_errors
from t2f_jax.models.spec import Inputs, Spec
from t2f_jax.physics.equations import Equations
from t2f_jax.samples.course import Course
from t2f_jax.samples.segments import Samples, Segments, join
from t2f_jax.training.loop import Objective
from t2f_jax.training.step import Loss, Variables
from t2f_jax.vehicles.tracks import Pilot

WATCHED = 200  # validation samples behind the learning curves

# By full name, the values of the config fields that a model has declared. It sees no others.
Settings = Mapping[str, Any]


def group(settings: Settings, name: str) -> dict[str, Any]:
    return {key.partition(".")[2]: value for key, value in settings.items() if key.startswith(f"{name}.")}


class Prediction(NamedTuple):
    window: Float[Array, "batch channel y x"]
    std: Float[Array, "batch channel y x"] | None = None  # not yet calibrated


Predict = Callable[[Spec, Variables, Inputs], Prediction]


@dataclasses.dataclass(frozen=True, eq=False)
class Material:
    """Training and validation data. A model is given no track through a test set.

    Attributes:
      courses: the run's own record, then those of train.extra_flows.
      segments, validation: make the training segments of each course, and the validation segments, with a given
        number of extra steps at their start.
      parent: the variables to start from, when fine-tuning.
      mean_field: the time mean of the first course's training frames.
    """

    courses: list[Course]
    pilot: Pilot
    segments: Callable[[int], list[Segments]]
    validation: Callable[[int], Segments]
    equations: Equations
    parent: Variables | None
    mean_field: NDArray

    def samples(self, lead: int = 0, **sampler: Any) -> Samples:
        pairs = zip(self.courses, self.segments(lead), strict=True)
        parts = [course.gather(cuts, "train", **sampler) for course, cuts in pairs]
        return join(parts) if len(parts) > 1 else parts[0]

    def watched(self, lead: int = 0, **sampler: Any) -> Samples:
        return self.courses[0].gather(self.validation(lead).take(slice(WATCHED)), "validation", **sampler)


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
      needs_equations: whether an imported record must come with physics.viscosity.
    """

    label: str
    colour: str
    specify: Callable[[Spec, Settings], Spec]
    predict: Predict
    objective: Callable[[Spec, Settings, Material, Array], tuple[Objective, Inputs]]
    stream: str
    groups: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    batch: str = "train.batch"
    steps: Callable[[Settings], int] = lambda settings: settings["train.steps"]
    uncertain: bool = False
    reads_patches: bool = False
    needs_equations: bool = False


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
