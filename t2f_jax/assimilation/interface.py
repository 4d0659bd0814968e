"""What every kind of estimator offers. Times, positions and components are those of its own map and clock."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.forcing import Forcing, Gridded
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import Shore
from t2f_jax.core.particles import Particles, Tiles
from t2f_jax.core.registry import Registry

CHANNELS = ("u", "v", "T")
SKILL = 0.9  # of the error of a simple rule

# By name: u, v and T where known, each with NAME_std; vorticity; and whatever else the kind gives.
Estimate = dict[str, NDArray]
# (time, positions of shape (member, point, 2)) -> velocities of that shape
MemberVelocity = Callable[[float, NDArray], NDArray]


class Observations(NamedTuple):
    """In any order."""

    vehicle: Int[NDArray, " n"]  # the same number for the same vehicle in every update
    time: Float[NDArray, " n"]  # NaN throughout for a steady field
    position: Float[NDArray, "n 2"]
    values: Float[NDArray, "n 3"]  # CHANNELS; NaN where one was not read

    def take(self, which: NDArray | slice) -> "Observations":
        return Observations(*(column[which] for column in self))

    def followed_by(self, others: "Observations") -> "Observations":
        return Observations(*map(np.concatenate, zip(self, others, strict=True)))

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
    def beats_mean(self) -> bool:
        return self.error < SKILL * self.fleet_mean

    @property
    def skill(self) -> bool:
        """Whether it is clearly closer than both simple rules."""
        return self.beats_mean and self.error < SKILL * self.nearest


class Ellipse(NamedTuple):
    """The velocity of one constituent. A positive `minor` turns anticlockwise."""

    name: str
    period: float
    major: float
    minor: float
    inclination: float  # of the major axis, in radians anticlockwise from the plane's x


class Description(NamedTuple):
    """What the observations have shown: the oscillations at one position, and the shares of a background and a wind."""

    position: Float[NDArray, " 2"] | None = None
    ellipses: Sequence[Ellipse] = ()
    weight: float = 0.0
    windage: float = 0.0
    windage_by_vehicle: Float[NDArray, " vehicle"] = np.zeros(0)


class Surroundings(NamedTuple):
    """What is known besides the tracks, on their plane and clock."""

    land: Callable[[Grid], Bool[NDArray, "y x"]] | None = None
    background: Gridded | None = None
    wind: Forcing | None = None
    drifting: bool = False  # whether the vehicles do, so that the wind pushes them too
    # Given if the units may be metres and seconds, so that there may be tides. It is NaN if the place is unknown.
    latitude: Callable[[NDArray], NDArray] | None = None


class FlowSamples(NamedTuple):
    """Flows drawn from an estimate, one for each member of an ensemble.

    `tiles(particles, start, stop, origin, gain)` gives them over a stretch of time, with `gain` times their errors
    unless a record has calibrated those. The `background` is added with its
    `weight`, and `shore` takes the flow across the shore out of the rest.
    """

    tiles: Callable[[Particles, float, float, NDArray, float], Tiles]
    longest_step: float = math.inf
    background: Forcing | None = None
    weight: float = 1.0
    shore: Shore | None = None

    @classmethod
    def in_numpy(cls, velocity: MemberVelocity, members: int) -> "FlowSamples":
        def moved(origin: tuple[float, NDArray], own: None, time: float, offset: NDArray) -> NDArray:
            return velocity(origin[0] + float(time), origin[1] + offset.reshape(members, -1, 2)).reshape(-1, 2)

        def tiles(particles: Particles, start: float, stop: float, origin: NDArray, gain: float) -> Tiles:
            return Tiles(moved, (start, origin), [(np.arange(len(particles.member)), None)], False, np.float64)

        return cls(tiles)


class Outlook(NamedTuple):
    """What a plan for more readings needs, at some points. Errors are in units in which all channels count alike.

    The estimate's errors at the last moment of reading are `errors[-1]` times independent sources of unit variance.
    At an earlier moment they are another sum of the same sources, and a part of the `noise` that tells nothing of them.
    """

    velocity: Float[NDArray, "time point 2"]  # it may lack the smallest eddies
    errors: Float[NDArray, "moment point channel source"]
    noise: Float[NDArray, "moment point channel"]  # the variance that a reading has besides


class Assimilator(Protocol):
    """What is known of a flow, given the readings so far."""

    kind: ClassVar[str]  # its line in METHODS
    outlook_points: ClassVar[int]  # for which an outlook costs about as much as a field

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

    def update(self, readings: Observations) -> tuple["Assimilator", list[Notice]]:
        """A new estimate. This one is left as it was."""

    def at(self, time: Float[NDArray, " n"], position: Float[NDArray, "n 2"]) -> Estimate:
        """Values of shape (n,). A time that it cannot answer for is a UserError."""

    def field(self, time: float) -> Estimate:
        """Values of shape (y, x), on the grid."""

    @property
    def time_step(self) -> float | None:
        """The time over which the estimate is linear. None if it has no steps."""

    def mean_flow(self) -> Callable[[float], Float[NDArray, "2 y x"]]:
        """From a time to u and v on the grid, without error bars. It is quickest for ascending times."""

    def sample_flows(self, random: np.random.Generator, members: int, start: float, until: float) -> FlowSamples:
        """Flows drawn from the estimate between two times, each with an error that is coherent in space and time."""

    def outlook(self, times: Float[NDArray, " time"], position: Float[NDArray, "point 2"], read: list[int]) -> Outlook:
        """For some points, and a few ascending times from the last reading's on. Some of those are `read`."""

    @property
    def observations(self) -> Observations:
        """Those that are kept, in order of time."""

    @property
    def noise(self) -> dict[str, float]:
        """Each sensor's standard deviation, as given or as estimated so far."""

    def check(self) -> dict[str, Score]:
        """A cross-validation, for "velocity" and for "T" where enough of them are read."""

    def within(self, surroundings: Surroundings) -> "Assimilator":
        """With what is known besides the observations."""

    def describe(self) -> Description: ...

    def as_of(self, observations: Observations) -> "Assimilator":
        """With what it has learned of the flow's statistics, but given only the first of its observations."""

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """All of it, as plain JSON values and named arrays."""


def require_velocity(assimilator: Assimilator) -> None:
    if "u" not in assimilator.channels:
        raise UserError("The tracks hold no velocity. Give u and v, or --track_drifting if the vehicles drift.")


# By the kind under which each is saved. Its `from_state(settings, arrays)` is the inverse of `state`.
METHODS: Registry[Any] = Registry(
    process="t2f_jax.assimilation.gp.assimilator:GaussianProcess",
    record="t2f_jax.assimilation.kalman.assimilator:PODKalmanFilter",
    smoother="t2f_jax.assimilation.kalman.smoother:PODKalmanSmoother",
    solver="t2f_jax.assimilation.enkf.assimilator:EnsembleKalmanFilter",
)
