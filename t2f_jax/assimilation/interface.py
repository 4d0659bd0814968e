"""What every kind of estimator offers. Times, positions and components are those of its own map and clock."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.core.registry import Registry

CHANNELS = ("u", "v", "T")
SKILL = 0.9  # of the error of a simple rule

# By name: u, v and T where known, each with NAME_std; vorticity; and whatever else the kind gives.
Estimate = dict[str, NDArray]
# (time, positions of shape (member, point, 2)) -> velocities of that shape
FlowSamples = Callable[[float, NDArray], NDArray]


class Observations(NamedTuple):
    """In any order."""

    vehicle: Int[NDArray, " n"]  # the same number for the same vehicle in every update
    time: Float[NDArray, " n"]  # NaN throughout for a steady field
    position: Float[NDArray, "n 2"]
    values: Float[NDArray, "n 3"]  # CHANNELS; NaN where one was not read

    def take(self, which: NDArray | slice) -> "Observations":
        return Observations(*(column[which] for column in self))

    @classmethod
    def none(cls) -> "Observations":
        return cls(np.zeros(0, int), np.zeros(0), np.zeros((0, 2)), np.zeros((0, len(CHANNELS))))


class Notice(NamedTuple):
    """What an update has to say about some of the readings that it was given."""

    message: str  # a sentence, in which {count} and {vehicles} stand for the number of readings and their vehicles
    vehicles: Int[NDArray, " n"]  # one entry a reading


class Score(NamedTuple):
    """Of a cross-validation. Errors are mean distances from the observations, in the quantity's own unit."""

    left_out: str  # "vehicles" or "stretches"
    readings: int
    error: float
    nearest: float  # the error of the nearest other vehicle's observation
    fleet_mean: float
    coverage: float  # of the 90% interval
    inflation: float  # of the standard deviation

    @property
    def skill(self) -> bool:
        """Whether it is clearly closer than both simple rules."""
        return self.error < SKILL * min(self.nearest, self.fleet_mean)


class Assimilator(Protocol):
    """What is known of a flow, given the readings so far."""

    kind: ClassVar[str]  # its line in the table of beliefs

    @property
    def channels(self) -> tuple[str, ...]: ...

    @property
    def grid(self) -> Grid:
        """The whole domain."""

    @property
    def solid(self) -> Bool[NDArray, "y x"]:
        """The cells that hold no fluid."""

    @property
    def last_time(self) -> float | None:
        """Of the latest reading. None before the first, and in a steady field."""

    def update(self, readings: Observations) -> tuple[Self, list[Notice]]:
        """A new belief. This one is left as it was."""

    def at(self, time: Float[NDArray, " n"], position: Float[NDArray, "n 2"]) -> Estimate:
        """Values of shape (n,). A time that it cannot answer for is a UserError."""

    def field(self, time: float) -> Estimate:
        """Values of shape (y, x), on the grid."""

    @property
    def time_step(self) -> float | None:
        """The time over which the estimate is linear. None if it has no steps."""

    def mean_flow(self) -> Callable[[float], Float[NDArray, "2 y x"]]:
        """From a time to u and v on the grid, without error bars. It is quickest for ascending times."""

    def sample_flows(self, key: Array, members: int, start: float, until: float) -> FlowSamples:
        """Flows drawn from the belief between two times, each with an error that is coherent in space and time."""

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """All of it, as plain JSON values and named arrays."""

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Self: ...


METHODS: Registry[type[Assimilator]] = Registry(
    process="t2f_jax.assimilation.gp.assimilator:GaussianProcess",
    record="t2f_jax.assimilation.kalman.assimilator:PODKalmanFilter",
    solver="t2f_jax.assimilation.enkf.assimilator:EnsembleKalmanFilter",
)
