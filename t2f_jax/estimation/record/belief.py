"""The belief that starts from a record. Every estimate is causal: it uses no reading later than its own time."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.estimation.belief import Estimate, Finding, Readings, Scenarios
from t2f_jax.estimation.record import filtering, scenarios, screening
from t2f_jax.estimation.record.detail import Trail
from t2f_jax.estimation.record.filtering import State
from t2f_jax.estimation.record.kalman import Gaussian
from t2f_jax.estimation.record.lookout import Jitter, Lookout
from t2f_jax.estimation.record.prior import Prior
from t2f_jax.estimation.record.timeline import Filter, Timeline
from t2f_jax.estimation.record.view import View
from t2f_jax.estimation.watch import CHANGED, Watch
from t2f_jax.flows.grid import Grid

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


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, NDArray]:
    return {f"{prefix}.{name}": np.asarray(values) for name, values in arrays.items()}


def under(prefix: str, arrays: Mapping[str, NDArray]) -> dict[str, NDArray]:
    return {name.removeprefix(f"{prefix}."): a for name, a in arrays.items() if name.startswith(f"{prefix}.")}


def _tuple(kind: Any, arrays: Mapping[str, NDArray]) -> Any:
    return kind(*(arrays[name] for name in kind._fields))


def _gaussian(arrays: Mapping[str, NDArray]) -> Gaussian:
    return Gaussian(*map(jnp.asarray, _tuple(Gaussian, arrays)))


@dataclasses.dataclass(frozen=True, eq=False)
class RecordBelief:
    """`raw` holds the latest readings as they came, to tell a stuck sensor. Positions inside are from the corner."""

    kind: ClassVar[str] = "record"
    timeline: Timeline
    raw: Readings
    history: float
    last_time: float | None = None
    warned: bool = False  # that the flow has changed
    # The latest state that was asked for, so that questions in order of time each cost one step.
    _asked: list[State] = dataclasses.field(default_factory=list, init=False)

    @classmethod
    def of(cls, prior: Prior, noise: Mapping[str, float] | None = None, history: float | None = None) -> "RecordBelief":
        given = np.array([(noise or {}).get(name, np.nan) for name in prior.channels])
        none = Readings.none()._replace(values=np.zeros((0, len(prior.channels))))
        timeline = Timeline(prior, none, (filtering.blank(prior, given),))
        return cls(timeline, none, HISTORY * prior.dt if history is None else history)

    @property
    def prior(self) -> Prior:
        return self.timeline.prior

    @property
    def channels(self) -> tuple[str, ...]:
        return self.prior.channels

    @property
    def grid(self) -> Grid:
        return self.prior.grid

    @property
    def solid(self) -> NDArray:
        return self.prior.solid

    @property
    def noise(self) -> dict[str, float]:
        """The sensors' standard deviations, as given or as estimated so far."""
        found = np.sqrt(self.timeline.marks[-1].noise) * self.prior.scale
        return dict(zip(self.channels, found.tolist(), strict=True))

    def unwatched(self) -> Self:
        """With its error bars as they were calibrated, whatever it reads. It cannot be saved."""
        marks = tuple(mark._replace(lookout=None) for mark in self.timeline.marks)
        return dataclasses.replace(self, timeline=dataclasses.replace(self.timeline, marks=marks))

    def _screened(self, new: Readings) -> tuple[Readings, Readings, dict[str, NDArray]]:
        """The readings to use, the next `raw`, and the vehicles behind each finding."""
        prior, horizon, span = self.prior, self.timeline.horizon, self.prior.memory * self.prior.dt
        unusable = {
            "outside": ~screening.in_fluid(prior, new.position),
            "late": prior.steps(new.time)[0] <= (-math.inf if horizon is None else horizon),
            "unknown": np.isnan(new.values).all(1),
        }
        found = {name: new.vehicle[which] for name, which in unusable.items()}
        new = new.take(~(unusable["outside"] | unusable["late"] | unusable["unknown"]))
        raw = Readings(*map(np.concatenate, zip(self.raw, new, strict=True)))
        order = np.argsort(raw.time, kind="stable")
        stuck = np.empty(raw.values.shape, bool)
        stuck[order] = screening.stuck(raw.take(order), span)
        stuck = stuck[len(self.raw.time) :]
        impossible = screening.impossible(prior, new, np.array(list(self.noise.values()))) & ~stuck
        found |= {"stuck": new.vehicle[stuck.any(1)], "impossible": new.vehicle[impossible.any(1)]}
        values = np.where(stuck | impossible, np.nan, new.values)
        recent = raw.time >= raw.time.max(initial=-math.inf) - max(2 * span, 16 * prior.dt)
        return new._replace(values=values).take(np.flatnonzero(~np.isnan(values).all(1))), raw.take(recent), found

    def update(self, readings: Readings) -> tuple[Self, list[Finding]]:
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
        findings = [Finding(FINDINGS[name], vehicles) for name, vehicles in found.items() if len(vehicles)]
        lookout = timeline.marks[-1].lookout
        changed = not self.warned and lookout is not None and bool(lookout.watch.raised)
        findings += [Finding(CHANGED, new.vehicle)] * changed
        return type(self)(timeline, raw, self.history, last, self.warned or changed), findings

    def state_at(self, time: float) -> State:
        prior, horizon = self.prior, self.timeline.horizon
        if not abs(time - prior.origin) < 2**52 * prior.dt:
            raise UserError(f"There is no estimate for the time {time}. Give a time near those of the readings.")
        step = int(prior.steps(time)[0])
        if horizon is not None and step <= horizon:
            raise UserError(
                f"That time is {(self.last_time or 0) - time:.4g} before the last reading, and a streamed estimator "
                f"keeps only the last {self.history:.4g}. Raise --history, or give it all the tracks at once."
            )
        self._asked[:] = [self.timeline.closed(step, *self._asked)]
        return self.timeline.at(time, self._asked[0])

    def view(self, time: float) -> View:
        return View(self.prior, self.state_at(time))

    def _named(self, values: NDArray, std: NDArray, vorticity: NDArray, fluid: NDArray) -> Estimate:
        """The channel comes first."""
        names = (*self.channels, *(f"{name}_std" for name in self.channels), "vorticity")
        return {name: np.where(fluid, f, np.nan) for name, f in zip(names, (*values, *std, vorticity), strict=True)}

    def at(self, time: NDArray, position: NDArray) -> Estimate:
        grid, position = self.grid, position - self.grid.corner
        fluid = screening.in_fluid(self.prior, position)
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

    def scenarios(self, key: Array, members: int, start: float, until: float) -> Scenarios:
        dt, (first, last) = self.prior.dt, sorted((start, until))
        if (steps := math.ceil((last - first) / dt)) > LONGEST_SCENARIO:
            raise UserError(
                f"That is {steps} frames of the record; at most {LONGEST_SCENARIO} are followed. Shorten it."
            )
        times, known = (
            (first + dt * np.arange(steps + 2)).tolist(),
            -math.inf if self.last_time is None else self.last_time,
        )
        return scenarios.draw(self.prior, times, self.state_at, known, members, key)

    def _mark_arrays(self, index: int, mark: State) -> dict[str, NDArray]:
        parts = {**mark.gaussian._asdict(), **mark.trail._asdict(), "seen": mark.seen}
        return prefixed(f"mark{index}", parts)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        (prior, own), marks = self.prior.state(), self.timeline.marks
        arrays = prefixed("prior", own) | prefixed("raw", self.raw._asdict())
        arrays |= prefixed("kept", self.timeline.readings._asdict())
        for index, mark in enumerate(marks):
            arrays |= self._mark_arrays(index, mark) | {f"mark{index}.noise": mark.noise}
            for part in mark.lookout[1:]:
                arrays |= prefixed(f"lookout{index}", part._asdict())
        settings = {"prior": prior, "last_time": self.last_time, "warned": self.warned}
        steps = {"marks": [mark.step for mark in marks], "lookouts": [mark.lookout.step for mark in marks]}
        return settings | steps | {"history": self.history if math.isfinite(self.history) else None}, arrays

    @classmethod
    def _mark(cls, step: int | None, own: Mapping[str, NDArray], lookout: Lookout) -> Any:
        return State(step, _gaussian(own), _tuple(Trail, own), own["noise"], own["seen"], lookout)

    @classmethod
    def _filter(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Filter:
        return filtering

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Self:
        def mark(index: int, step: int | None) -> State:
            own, kept = under(f"mark{index}", arrays), under(f"lookout{index}", arrays)
            if not kept:  # an older file
                return cls._mark(step, own, Lookout.fresh(step, _gaussian(own), len(own["noise"])))
            parts = _gaussian(kept), _tuple(Watch, kept), _tuple(Jitter, kept)
            return cls._mark(step, own, Lookout(settings["lookouts"][index], *parts))

        prior, kept = (
            Prior.from_state(settings["prior"], under("prior", arrays)),
            _tuple(Readings, under("kept", arrays)),
        )
        marks = tuple(mark(index, step) for index, step in enumerate(settings["marks"]))
        timeline, raw = (
            Timeline(prior, kept, marks, cls._filter(settings, arrays)),
            _tuple(Readings, under("raw", arrays)),
        )
        history = math.inf if settings["history"] is None else settings["history"]
        return cls(timeline, raw, history, settings["last_time"], settings.get("warned", False))
