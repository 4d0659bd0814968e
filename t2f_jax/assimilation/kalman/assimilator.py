"""The POD Kalman filter as an estimator. It is causal: no estimate uses an observation later than its own time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation import cross_validation
from t2f_jax.assimilation.change_detection import CHANGED, ChangeDetector
from t2f_jax.assimilation.interface import (
    Description,
    Estimate,
    FlowSamples,
    MemberVelocity,
    Notice,
    Observations,
    Outlook,
    Score,
    Surroundings,
)
from t2f_jax.assimilation.kalman import blending, cycle, preprocessing, sampling
from t2f_jax.assimilation.kalman.cycle import State
from t2f_jax.assimilation.kalman.filter import Gaussian
from t2f_jax.assimilation.kalman.history import Filter, History
from t2f_jax.assimilation.kalman.innovations import InnovationMonitor, NoiseBound
from t2f_jax.assimilation.kalman.model import ReducedOrderModel, from_keys, prefixed, to_keys, under
from t2f_jax.assimilation.kalman.outlook import outlook
from t2f_jax.assimilation.kalman.posterior import Posterior
from t2f_jax.assimilation.kalman.unresolved import Residuals
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid

HISTORY = 64  # steps, unless the user says otherwise
LONGEST_SAMPLE = 5000  # steps
FOLDS = 4
FEWEST_SCORED = 8  # observations of a quantity, below which it is not checked
QUANTITIES = {"velocity": slice(0, 2), "T": slice(2, 3)}  # their channels
NOTICES = {
    "outside": "{count} readings of {vehicles} lie where the record has no data, and are not used.",
    "late": "{count} readings of {vehicles} are older than the past that is kept, and are not used. Raise --history.",
    "impossible": "{count} readings of {vehicles} are spikes far beyond anything in the record, and are not used. "
    "If they are many, check the units; if the flow has grown that much stronger, use --mode=adapt.",
    "stuck": "A sensor of {vehicles} is stuck: {count} readings repeat one value exactly, and are not used.",
    "spikes": "{count} readings of {vehicles} disagree with all that is around them, and count little, as spikes.",
    "conflict": "{count} readings of {vehicles} differ from earlier ones for the same vehicle and time, and are not "
    "used. If they come from another vehicle, give it a name of its own.",
    "stray": "{count} readings of {vehicles} lie long after all others, as if a clock were wrong. The estimator's time "
    "moves there only once another reading follows them.",
    "unknown": "{count} readings of {vehicles} hold only a temperature, which the record lacks, and are not used.",
}

# By field, its key in a file. Released files hold these keys, so they never change.
OBSERVATION_KEYS = {"vehicle": "vehicle", "time": "time", "position": "position", "values": "values"}
GAUSSIAN_KEYS = {"mean": "mean", "deficit": "deficit"}
RESIDUAL_KEYS = {"offset": "position", "age": "age", "value": "left", "error_variance": "slack"}
DETECTOR_KEYS = {"evidence": "evidence", "raised": "raised", "shortfall": "lacking", "weights": "counts"}
NOISE_BOUND_KEYS = {"vehicle": "vehicle", "last": "last", "variance": "variance", "steps": "steps"}


def _observation_arrays(observations: Observations, grid: Grid, prefix: str) -> dict[str, NDArray]:
    """A file's `position` is an offset from the grid's corner."""
    return to_keys(observations._replace(position=observations.position - grid.corner), OBSERVATION_KEYS, prefix)


def _read_observations(arrays: Mapping[str, NDArray], grid: Grid, prefix: str) -> Observations:
    stored = Observations(**from_keys(arrays, OBSERVATION_KEYS, prefix))
    return stored._replace(position=stored.position + grid.corner)


def _gaussian(arrays: Mapping[str, NDArray]) -> Gaussian:
    return Gaussian(**{field: jnp.asarray(values) for field, values in from_keys(arrays, GAUSSIAN_KEYS).items()})


@dataclasses.dataclass(frozen=True, eq=False)
class PODKalmanFilter:
    """`raw` holds the latest observations as they came, to tell a stuck sensor."""

    kind: ClassVar[str] = "record"
    outlook_points: ClassVar[int] = 1200
    checked_steps: ClassVar[int] = 32  # the latest with observations; these two bound the cost of `check`
    checked_times: ClassVar[int] = 12  # in each fold
    history: History
    raw: Observations
    history_span: float
    last_time: float | None = None
    warned: bool = False  # that the flow has changed
    drifting: bool = False  # whether the velocities are differences of fixes
    # The latest state that was asked for, so that questions in order of time each cost one step.
    _last_asked: list[State] = dataclasses.field(default_factory=list, init=False)

    @classmethod
    def of(cls, rom: ReducedOrderModel, noise: Mapping[str, float] | None = None, history: float | None = None) -> Self:
        given = np.array([(noise or {}).get(name, np.nan) for name in rom.channels])
        none = Observations.none()._replace(values=np.zeros((0, len(rom.channels))))
        empty = History(rom, none, (cycle.initial_state(rom, given),))
        return cls(empty, none, HISTORY * rom.dt if history is None else history)

    @property
    def rom(self) -> ReducedOrderModel:
        return self.history.rom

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
        std = np.sqrt(self.history.snapshots[-1].noise) * self.rom.scale
        return dict(zip(self.channels, std.tolist(), strict=True))

    @property
    def observations(self) -> Observations:
        kept = self.history.observations
        return kept.take(kept.time <= (self.last_time or 0))  # a stray time lies beyond the last

    def within(self, surroundings: Surroundings) -> Self:
        """The record holds all else that the filter uses."""
        return dataclasses.replace(self, drifting=surroundings.drifting)

    def describe(self) -> Description:
        return Description()

    def as_of(self, observations: Observations) -> Self:
        last, (first, *later) = float(observations.time[-1]), self.history.snapshots
        earlier = (first, *(snapshot for snapshot in later if snapshot.step < self.rom.steps(last)[0] - 8))
        history = dataclasses.replace(self.history, observations=observations, snapshots=earlier)
        return dataclasses.replace(self, history=history, last_time=last)

    def without_monitor(self) -> Self:
        """A copy whose error bars stay as they were calibrated, whatever it observes. It cannot be saved."""
        snapshots = tuple(snapshot._replace(monitor=None) for snapshot in self.history.snapshots)
        return dataclasses.replace(self, history=dataclasses.replace(self.history, snapshots=snapshots))

    def _quality_control(self, new: Observations) -> tuple[Observations, Observations, dict[str, NDArray]]:
        """The observations to use, `raw` with the new ones, and the vehicles behind each notice."""
        rom = self.rom
        unusable = {
            "outside": ~preprocessing.in_fluid(rom, new.position),
            "late": self._is_late(new.time),
            "unknown": np.isnan(new.values).all(1),
        }
        vehicles = {name: new.vehicle[which] for name, which in unusable.items()}
        new = new.take(~(unusable["outside"] | unusable["late"] | unusable["unknown"]))
        earlier = preprocessing.earlier_values(self.raw, new)
        first_given = preprocessing.without(new, np.isfinite(earlier))
        raw = self.raw.followed_by(first_given)
        stuck = preprocessing.stuck(rom, raw)[len(self.raw.time) :]
        out_of_range = preprocessing.out_of_range(rom, first_given, np.array(list(self.noise.values()))) & ~stuck
        usable = preprocessing.without(first_given, stuck | out_of_range)
        kept = preprocessing.earlier_values(self.history.observations, usable)  # they reach further back than `raw`
        differing = [
            some.vehicle[(abs(old - some.values) > 0).any(1)] for some, old in ((new, earlier), (usable, kept))
        ]
        vehicles |= {
            "stuck": first_given.vehicle[stuck.any(1)],
            "impossible": first_given.vehicle[out_of_range.any(1)],
            "conflict": np.concatenate(differing),
        }
        return preprocessing.without(usable, np.isfinite(kept)), raw, vehicles

    def _is_late(self, time: NDArray) -> NDArray:
        horizon = self.history.horizon
        return self.rom.steps(time)[0] <= (-math.inf if horizon is None else horizon)

    def update(self, observations: Observations) -> tuple[Self, list[Notice]]:
        """All of this update's span stays answerable until the next, however long it is."""
        rom, history = self.rom, self.history
        new, raw, rejected = self._quality_control(
            observations._replace(values=observations.values[:, : len(self.channels)])
        )
        times = np.concatenate(
            [history.observations.time, observations.time, [self.last_time] * (self.last_time is not None)]
        )
        last = preprocessing.latest_time(rom, times[~self._is_late(times)])
        rejected["stray"] = observations.vehicle[observations.time > last]
        if len(new.time):
            history, outliers = history.extend(new, last)
            rejected["spikes"] = np.concatenate([np.zeros(0, int), *outliers])
        if (new.time <= last).any():
            latest = history.observations.time[history.observations.time <= last][-1]
            history = history.drop_before(min(latest - self.history_span, float(observations.time.min())))
        raw = preprocessing.recent(rom, raw, raw.time[raw.time <= last].max(initial=-math.inf))
        notices = [Notice(NOTICES[name], vehicles) for name, vehicles in rejected.items() if len(vehicles)]
        monitor = history.snapshots[-1].monitor
        changed = not self.warned and monitor is not None and bool(monitor.detector.raised)
        notices += [Notice(CHANGED, new.vehicle)] * changed
        return type(self)(history, raw, self.history_span, last, self.warned or changed, self.drifting), notices

    def _step_of(self, time: float) -> int:
        """It refuses a time that cannot be answered for."""
        rom, horizon = self.rom, self.history.horizon
        if not abs(time - rom.origin) < 2**52 * rom.dt:
            raise UserError(f"There is no estimate for the time {time}. Give a time near those of the readings.")
        step = int(rom.steps(time)[0])
        if horizon is not None and step <= horizon:
            raise UserError(
                f"That time is {(self.last_time or 0) - time:.4g} before the last reading, and a streamed estimator "
                f"keeps only the last {self.history_span:.4g}. Raise --history, or give it all the tracks at once."
            )
        return step

    def state_at(self, time: float) -> State:
        self._last_asked[:] = [self.history.state_before(self._step_of(time), *self._last_asked)]
        return self.history.at(time, self._last_asked[0])

    @functools.cached_property
    def _bias(self) -> float:
        return preprocessing.lost_between_fixes(self.rom, self.observations) if self.drifting else 0.0

    def posterior(self, time: float) -> Posterior:
        return self.posterior_of(self.state_at(time), time)

    def posterior_of(self, state: State, time: float) -> Posterior:
        """The process that is blended in has the readings of the last steps, and with hindsight of the next."""
        rom, process = self.rom, None
        if rom.blend:
            kept, middle, span = self.observations, min(time, self.last_time or 0.0), blending.REMEMBERED * rom.dt
            end = middle + (span if state.hindsight else 1e-9 * rom.dt)
            noise = float(rom.scale[0] * np.sqrt(state.noise[:2].mean()))
            process = rom.blend.given(
                kept.take((kept.time > middle - span) & (kept.time <= end)), time, noise, rom.land
            )
        return Posterior(rom, state, self._bias, process)

    def _named(self, values: NDArray, std: NDArray, vorticity: NDArray, fluid: NDArray) -> Estimate:
        """The channel comes first."""
        names = (*self.channels, *(f"{name}_std" for name in self.channels), "vorticity")
        return {name: np.where(fluid, f, np.nan) for name, f in zip(names, (*values, *std, vorticity), strict=True)}

    def at(self, time: NDArray, position: NDArray) -> Estimate:
        grid, fluid = self.grid, preprocessing.in_fluid(self.rom, position)
        values, std = np.zeros((len(time), 5, len(self.channels))), np.zeros((len(time), len(self.channels)))
        # Each point's neighbours to the left, right, below and above, which stay among the cells' centres.
        around = position[:, None] + grid.cell * [[-1, 0], [1, 0], [0, -1], [0, 1]]
        around = np.clip(around, (grid.x0, grid.y0), (grid.x[-1], grid.y[-1]))
        points = np.concatenate([position[:, None], around], 1)
        order = np.flatnonzero(fluid)[np.argsort(time[fluid], kind="stable")]
        for rows in np.split(order, np.flatnonzero(np.diff(time[order])) + 1) if len(order) else ():
            posterior = self.posterior(float(time[rows[0]]))
            values[rows] = posterior.values(points[rows].reshape(-1, 2)).reshape(len(rows), 5, -1)
            std[rows] = posterior.std(position[rows])
        v_x = (values[:, 2, 1] - values[:, 1, 1]) / np.maximum(points[:, 2, 0] - points[:, 1, 0], grid.dx / 2)
        u_y = (values[:, 4, 0] - values[:, 3, 0]) / np.maximum(points[:, 4, 1] - points[:, 3, 1], grid.dy / 2)
        return self._named(values[:, 0].T, std.T, v_x - u_y, fluid)

    def field(self, time: float) -> Estimate:
        grid, posterior = self.grid, self.posterior(time)
        values, centres = posterior.field(), grid.centres.reshape(-1, 2)
        vorticity = np.gradient(values[1], grid.dx, axis=1) - np.gradient(values[0], grid.dy, axis=0)
        return self._named(
            values, posterior.std(centres).T.reshape(values.shape).astype(np.float32), vorticity, ~self.solid
        )

    def mean_flow(self) -> Callable[[float], Float[NDArray, "2 y x"]]:
        """The estimate of u and v on the grid at a time, with solid cells filled. Ascending times are quickest."""
        return sampling.best_guess(self.rom, self.state_at, self.last_time)

    def sample_flows(self, random: np.random.Generator, members: int, start: float, until: float) -> FlowSamples:
        key = jax.random.key(random.integers(2**31))
        return FlowSamples.in_numpy(self.sample_velocities(key, members, start, until), members)

    def sample_velocities(self, key: Array, members: int, start: float, until: float) -> MemberVelocity:
        dt, (first, last) = self.rom.dt, sorted((start, until))
        if (steps := math.ceil((last - first) / dt)) > LONGEST_SAMPLE:
            raise UserError(f"That is {steps} frames of the record; at most {LONGEST_SAMPLE} are followed. Shorten it.")
        times, known = (
            (first + dt * np.arange(steps + 2)).tolist(),
            -math.inf if self.last_time is None else self.last_time,
        )
        return sampling.sample_velocities(self.rom, times, self.state_at, known, members, key)

    def outlook(self, times: NDArray, position: NDArray, read: list[int]) -> Outlook:
        return outlook(self.rom, self.state_at(float(times[0])), times - times[0], position, read)

    def _start_of_check(self, step: int) -> Any:
        """A state that knows no observation, since a vehicle's own past would flatter it where it hardly moves."""
        return self.history.filter.initial_state(self.rom, np.array(list(self.noise.values())))

    def check(self) -> dict[str, Score]:
        """Cross-validation on the latest observations, each predicted from the other folds up to its own time.

        Only the later half is scored, so that the filter has settled. The error bars are those of the model, without
        what a detected change adds. A quantity with too few observations has no entry.
        """
        kept = self.observations
        if len(kept.time) < 2 * FEWEST_SCORED:
            return {}
        step = self.rom.steps(kept.time)[0]
        steps = np.unique(step)[-self.checked_steps :]
        recent, is_scored = kept.take(step >= steps[0]), step[step >= steps[0]] >= steps[len(steps) // 2]
        left_out, fold = cross_validation.folds(recent, FOLDS)
        start, noise = self._start_of_check(int(steps[0]))._replace(monitor=None), list(self.noise.values())
        mean, std = np.full((2, *recent.values.shape), np.nan)
        for number in np.unique(fold[is_scored]):
            is_out = is_scored & (fold == number)
            times = np.unique(recent.time[is_out])
            times = times[np.linspace(len(times) - 1, 0, self.checked_times).round().astype(int)]
            rows = np.flatnonzero(is_out & np.isin(recent.time, times))
            others = dataclasses.replace(self.history, observations=recent.take(fold != number), snapshots=(start,))
            estimate = dataclasses.replace(self, history=others).at(recent.time[rows], recent.position[rows])
            mean[rows], std[rows] = (np.stack([estimate[c + end] for c in self.channels], 1) for end in ("", "_std"))
        scores, std = {}, np.hypot(std, noise)
        for name, columns in QUANTITIES.items():
            own = recent._replace(values=recent.values[:, columns])
            is_read = np.isfinite(own.values).any(1)
            rows = np.flatnonzero(is_read & np.isfinite(mean[:, 0]))
            if len(rows) >= FEWEST_SCORED and len(np.unique(fold[is_read])) > 1:
                scores[name] = cross_validation.score(
                    own, fold, rows, mean[rows, columns], std[rows, columns], left_out
                )
        return scores

    def _snapshot_arrays(self, index: int, snapshot: State) -> dict[str, NDArray]:
        parts = (
            to_keys(snapshot.gaussian, GAUSSIAN_KEYS)
            | to_keys(snapshot.residuals, RESIDUAL_KEYS)
            | {"seen": snapshot.noise_count}
        )
        return prefixed(f"mark{index}", parts)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        (rom, own), snapshots = self.rom.state(), self.history.snapshots
        arrays = prefixed("prior", own) | _observation_arrays(self.raw, self.grid, "raw.")
        arrays |= _observation_arrays(self.history.observations, self.grid, "kept.")
        for index, snapshot in enumerate(snapshots):
            arrays |= self._snapshot_arrays(index, snapshot) | {f"mark{index}.noise": snapshot.noise}
            for part, keys in zip(snapshot.monitor[1:], (GAUSSIAN_KEYS, DETECTOR_KEYS, NOISE_BOUND_KEYS), strict=True):
                arrays |= prefixed(f"lookout{index}", to_keys(part, keys))
        settings = {"prior": rom, "last_time": self.last_time, "warned": self.warned}
        steps = {
            "marks": [snapshot.step for snapshot in snapshots],
            "lookouts": [snapshot.monitor.step for snapshot in snapshots],
        }
        return settings | steps | {"history": self.history_span if math.isfinite(self.history_span) else None}, arrays

    @classmethod
    def _read_snapshot(cls, step: int | None, own: Mapping[str, NDArray], monitor: InnovationMonitor) -> Any:
        return State(
            step, _gaussian(own), Residuals(**from_keys(own, RESIDUAL_KEYS)), own["noise"], own["seen"], monitor
        )

    @classmethod
    def _read_filter(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Filter:
        return cycle

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Self:
        def snapshot(index: int, step: int | None) -> State:
            own, kept = under(f"mark{index}", arrays), under(f"lookout{index}", arrays)
            if not kept:  # an older file
                return cls._read_snapshot(step, own, InnovationMonitor.start(step, _gaussian(own), len(own["noise"])))
            parts = (
                _gaussian(kept),
                ChangeDetector(**from_keys(kept, DETECTOR_KEYS)),
                NoiseBound(**from_keys(kept, NOISE_BOUND_KEYS)),
            )
            return cls._read_snapshot(step, own, InnovationMonitor(settings["lookouts"][index], *parts))

        rom = ReducedOrderModel.from_state(settings["prior"], under("prior", arrays))
        kept, raw = (_read_observations(arrays, rom.grid, prefix) for prefix in ("kept.", "raw."))
        snapshots = tuple(snapshot(index, step) for index, step in enumerate(settings["marks"]))
        history = History(rom, kept, snapshots, cls._read_filter(settings, arrays))
        history_span = math.inf if settings["history"] is None else settings["history"]
        return cls(history, raw, history_span, settings["last_time"], settings.get("warned", False))
