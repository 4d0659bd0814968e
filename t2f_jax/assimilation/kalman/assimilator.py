"""The belief that starts from a record. Every estimate is causal: it uses no reading later than its own time."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.change_detection import CHANGED, ChangeDetector
from t2f_jax.assimilation.interface import Estimate, FlowSamples, Notice, Observations
from t2f_jax.assimilation.kalman import cycle, preprocessing, sampling
from t2f_jax.assimilation.kalman.cycle import State
from t2f_jax.assimilation.kalman.filter import Gaussian
from t2f_jax.assimilation.kalman.history import Filter, History
from t2f_jax.assimilation.kalman.innovations import InnovationMonitor, Jitter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel, from_keys, to_keys
from t2f_jax.assimilation.kalman.posterior import Posterior
from t2f_jax.assimilation.kalman.unresolved import Trail
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid

HISTORY = 64  # steps, unless the user says otherwise
LONGEST_SCENARIO = 5000  # steps
FINDINGS = {
    "outside": "{count} readings of {vehicles} lie where the record has no data, and are not used.",
    "late": "{count} readings of {vehicles} are older than the past that is kept, and are not used. Raise --history.",
    "impossible": "{count} readings of {vehicles} are spikes far beyond anything in the record, and are not used. "
    "If they are many, check the units; if the flow has grown that much stronger, use --mode=adapt.",
    "stuck": "A sensor of {vehicles} is stuck: {count} readings repeat one value exactly, and are not used.",
    "spikes": "{count} readings of {vehicles} disagree with all that is around them, and count little, as spikes.",
    "unknown": "{count} readings of {vehicles} hold only a temperature, which the record lacks, and are not used.",
}

# By field, its key in a file. Released files hold these keys, so they never change.
OBSERVATION_KEYS = {"vehicle": "vehicle", "time": "time", "position": "position", "values": "values"}
GAUSSIAN_KEYS = {"mean": "mean", "deficit": "deficit"}
RESIDUAL_KEYS = {"position": "position", "age": "age", "left": "left", "slack": "slack"}
DETECTOR_KEYS = {"evidence": "evidence", "raised": "raised", "lacking": "lacking", "counts": "counts"}
NOISE_BOUND_KEYS = {"vehicle": "vehicle", "last": "last", "variance": "variance", "steps": "steps"}


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, NDArray]:
    return {f"{prefix}.{name}": np.asarray(values) for name, values in arrays.items()}


def under(prefix: str, arrays: Mapping[str, NDArray]) -> dict[str, NDArray]:
    return {name.removeprefix(f"{prefix}."): a for name, a in arrays.items() if name.startswith(f"{prefix}.")}


def _gaussian(arrays: Mapping[str, NDArray]) -> Gaussian:
    return Gaussian(**{field: jnp.asarray(values) for field, values in from_keys(arrays, GAUSSIAN_KEYS).items()})


@dataclasses.dataclass(frozen=True, eq=False)
class PODKalmanFilter:
    """`raw` holds the latest readings as they came, to tell a stuck sensor. Positions inside are from the corner."""

    kind: ClassVar[str] = "record"
    timeline: History
    raw: Observations
    history: float
    last_time: float | None = None
    warned: bool = False  # that the flow has changed
    # The latest state that was asked for, so that questions in order of time each cost one step.
    _asked: list[State] = dataclasses.field(default_factory=list, init=False)

    @classmethod
    def of(
        cls, rom: ReducedOrderModel, noise: Mapping[str, float] | None = None, history: float | None = None
    ) -> "PODKalmanFilter":
        given = np.array([(noise or {}).get(name, np.nan) for name in rom.channels])
        none = Observations.none()._replace(values=np.zeros((0, len(rom.channels))))
        timeline = History(rom, none, (cycle.blank(rom, given),))
        return cls(timeline, none, HISTORY * rom.dt if history is None else history)

    @property
    def rom(self) -> ReducedOrderModel:
        return self.timeline.rom

    @property
    def channels(self) -> tuple[str, ...]:
        return self.rom.channels

    @property
    def grid(self) -> Grid:
        return self.rom.grid

    @property
    def solid(self) -> NDArray:
        return self.rom.solid

    @property
    def time_step(self) -> float:
        """The time between two analyses. The estimate is about linear in time between them."""
        return self.rom.dt

    @property
    def noise(self) -> dict[str, float]:
        """The sensors' standard deviations, as given or as estimated so far."""
        found = np.sqrt(self.timeline.marks[-1].noise) * self.rom.scale
        return dict(zip(self.channels, found.tolist(), strict=True))

    def unwatched(self) -> Self:
        """With its error bars as they were calibrated, whatever it reads. It cannot be saved."""
        marks = tuple(mark._replace(lookout=None) for mark in self.timeline.marks)
        return dataclasses.replace(self, timeline=dataclasses.replace(self.timeline, marks=marks))

    def _screened(self, new: Observations) -> tuple[Observations, Observations, dict[str, NDArray]]:
        """The readings to use, the next `raw`, and the vehicles behind each finding."""
        rom, horizon, span = self.rom, self.timeline.horizon, self.rom.memory * self.rom.dt
        unusable = {
            "outside": ~preprocessing.in_fluid(rom, new.position),
            "late": rom.steps(new.time)[0] <= (-math.inf if horizon is None else horizon),
            "unknown": np.isnan(new.values).all(1),
        }
        found = {name: new.vehicle[which] for name, which in unusable.items()}
        new = new.take(~(unusable["outside"] | unusable["late"] | unusable["unknown"]))
        raw = Observations(*map(np.concatenate, zip(self.raw, new, strict=True)))
        order = np.argsort(raw.time, kind="stable")
        stuck = np.empty(raw.values.shape, bool)
        stuck[order] = preprocessing.stuck(raw.take(order), span)
        stuck = stuck[len(self.raw.time) :]
        impossible = preprocessing.impossible(rom, new, np.array(list(self.noise.values()))) & ~stuck
        found |= {"stuck": new.vehicle[stuck.any(1)], "impossible": new.vehicle[impossible.any(1)]}
        values = np.where(stuck | impossible, np.nan, new.values)
        recent = raw.time >= raw.time.max(initial=-math.inf) - max(2 * span, 16 * rom.dt)
        return new._replace(values=values).take(np.flatnonzero(~np.isnan(values).all(1))), raw.take(recent), found

    def update(self, readings: Observations) -> tuple[Self, list[Notice]]:
        """All of this update's span stays answerable until the next, however long it is."""
        inside = readings.position - self.grid.corner
        new, raw, found = self._screened(
            readings._replace(position=inside, values=readings.values[:, : len(self.channels)])
        )
        timeline, last = (
            self.timeline,
            max(float(readings.time.max()), -math.inf if self.last_time is None else self.last_time),
        )
        if len(new.time):
            timeline, spikes = timeline.including(new)
            timeline = timeline.since(min(timeline.readings.time[-1] - self.history, float(readings.time.min())))
            found["spikes"] = np.concatenate([np.zeros(0, int), *spikes])
        findings = [Notice(FINDINGS[name], vehicles) for name, vehicles in found.items() if len(vehicles)]
        lookout = timeline.marks[-1].lookout
        changed = not self.warned and lookout is not None and bool(lookout.watch.raised)
        findings += [Notice(CHANGED, new.vehicle)] * changed
        return type(self)(timeline, raw, self.history, last, self.warned or changed), findings

    def state_at(self, time: float) -> State:
        rom, horizon = self.rom, self.timeline.horizon
        if not abs(time - rom.origin) < 2**52 * rom.dt:
            raise UserError(f"There is no estimate for the time {time}. Give a time near those of the readings.")
        step = int(rom.steps(time)[0])
        if horizon is not None and step <= horizon:
            raise UserError(
                f"That time is {(self.last_time or 0) - time:.4g} before the last reading, and a streamed estimator "
                f"keeps only the last {self.history:.4g}. Raise --history, or give it all the tracks at once."
            )
        self._asked[:] = [self.timeline.closed(step, *self._asked)]
        return self.timeline.at(time, self._asked[0])

    def view(self, time: float) -> Posterior:
        return Posterior(self.rom, self.state_at(time))

    def _named(self, values: NDArray, std: NDArray, vorticity: NDArray, fluid: NDArray) -> Estimate:
        """The channel comes first."""
        names = (*self.channels, *(f"{name}_std" for name in self.channels), "vorticity")
        return {name: np.where(fluid, f, np.nan) for name, f in zip(names, (*values, *std, vorticity), strict=True)}

    def at(self, time: NDArray, position: NDArray) -> Estimate:
        grid, position = self.grid, position - self.grid.corner
        fluid = preprocessing.in_fluid(self.rom, position)
        (values, std), vorticity = np.zeros((2, len(time), len(self.channels))), np.zeros(len(time))
        # Each point with its neighbours to the left, right, below and above, which stay among the cells' centres.
        around = np.clip(
            position[:, None] + grid.cell * [[-1, 0], [1, 0], [0, -1], [0, 1]], grid.cell / 2, grid.size - grid.cell / 2
        )
        order = np.flatnonzero(fluid)[np.argsort(time[fluid], kind="stable")]
        for rows in np.split(order, np.flatnonzero(np.diff(time[order])) + 1) if len(order) else ():
            view, spots = self.view(float(time[rows[0]])), around[rows]
            found = view.values(np.concatenate([position[rows, None], spots], 1).reshape(-1, 2)).reshape(
                len(rows), 5, -1
            )
            values[rows], std[rows] = found[:, 0], view.std(position[rows])
            v_x = (found[:, 2, 1] - found[:, 1, 1]) / np.maximum(spots[:, 1, 0] - spots[:, 0, 0], grid.dx / 2)
            vorticity[rows] = v_x - (found[:, 4, 0] - found[:, 3, 0]) / np.maximum(
                spots[:, 3, 1] - spots[:, 2, 1], grid.dy / 2
            )
        return self._named(values.T, std.T, vorticity, fluid)

    def field(self, time: float) -> Estimate:
        grid, view = self.grid, self.view(time)
        values, centres = view.field(), np.stack(np.meshgrid(grid.x, grid.y), -1).reshape(-1, 2) - grid.corner
        vorticity = np.gradient(values[1], grid.dx, axis=1) - np.gradient(values[0], grid.dy, axis=0)
        return self._named(values, view.std(centres).T.reshape(values.shape).astype(np.float32), vorticity, ~self.solid)

    def mean_flow(self) -> Callable[[float], Float[NDArray, "2 y x"]]:
        """The estimate of u and v on the grid at a time, with solid cells filled. Ascending times are quickest."""
        return sampling.best_guess(self.rom, self.state_at, self.last_time)

    def sample_flows(self, key: Array, members: int, start: float, until: float) -> FlowSamples:
        dt, (first, last) = self.rom.dt, sorted((start, until))
        if (steps := math.ceil((last - first) / dt)) > LONGEST_SCENARIO:
            raise UserError(
                f"That is {steps} frames of the record; at most {LONGEST_SCENARIO} are followed. Shorten it."
            )
        times, known = (
            (first + dt * np.arange(steps + 2)).tolist(),
            -math.inf if self.last_time is None else self.last_time,
        )
        return sampling.draw(self.rom, times, self.state_at, known, members, key)

    def _mark_arrays(self, index: int, mark: State) -> dict[str, NDArray]:
        parts = to_keys(mark.gaussian, GAUSSIAN_KEYS) | to_keys(mark.trail, RESIDUAL_KEYS) | {"seen": mark.seen}
        return prefixed(f"mark{index}", parts)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        (rom, own), marks = self.rom.state(), self.timeline.marks
        arrays = prefixed("prior", own) | prefixed("raw", to_keys(self.raw, OBSERVATION_KEYS))
        arrays |= prefixed("kept", to_keys(self.timeline.readings, OBSERVATION_KEYS))
        for index, mark in enumerate(marks):
            arrays |= self._mark_arrays(index, mark) | {f"mark{index}.noise": mark.noise}
            for part, keys in zip(mark.lookout[1:], (GAUSSIAN_KEYS, DETECTOR_KEYS, NOISE_BOUND_KEYS), strict=True):
                arrays |= prefixed(f"lookout{index}", to_keys(part, keys))
        settings = {"prior": rom, "last_time": self.last_time, "warned": self.warned}
        steps = {"marks": [mark.step for mark in marks], "lookouts": [mark.lookout.step for mark in marks]}
        return settings | steps | {"history": self.history if math.isfinite(self.history) else None}, arrays

    @classmethod
    def _mark(cls, step: int | None, own: Mapping[str, NDArray], lookout: InnovationMonitor) -> Any:
        return State(step, _gaussian(own), Trail(**from_keys(own, RESIDUAL_KEYS)), own["noise"], own["seen"], lookout)

    @classmethod
    def _filter(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Filter:
        return cycle

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Self:
        def mark(index: int, step: int | None) -> State:
            own, kept = under(f"mark{index}", arrays), under(f"lookout{index}", arrays)
            if not kept:  # an older file
                return cls._mark(step, own, InnovationMonitor.fresh(step, _gaussian(own), len(own["noise"])))
            parts = (
                _gaussian(kept),
                ChangeDetector(**from_keys(kept, DETECTOR_KEYS)),
                Jitter(**from_keys(kept, NOISE_BOUND_KEYS)),
            )
            return cls._mark(step, own, InnovationMonitor(settings["lookouts"][index], *parts))

        rom, kept = (
            ReducedOrderModel.from_state(settings["prior"], under("prior", arrays)),
            Observations(**from_keys(arrays, OBSERVATION_KEYS, "kept.")),
        )
        marks = tuple(mark(index, step) for index, step in enumerate(settings["marks"]))
        timeline, raw = (
            History(rom, kept, marks, cls._filter(settings, arrays)),
            Observations(**from_keys(arrays, OBSERVATION_KEYS, "raw.")),
        )
        history = math.inf if settings["history"] is None else settings["history"]
        return cls(timeline, raw, history, settings["last_time"], settings.get("warned", False))
