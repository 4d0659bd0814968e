"""The belief from tracks alone: the readings that are kept, and a fitted process for velocity and for temperature."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import NDArray

from t2f_jax.assimilation import quality_control
from t2f_jax.assimilation.gp import buddy_check, cross_validation, posterior, sampling
from t2f_jax.assimilation.gp.kriging import BLOCK
from t2f_jax.assimilation.gp.posterior import Fit, Posterior
from t2f_jax.assimilation.interface import CHANNELS, Estimate, FlowSamples, Notice, Observations
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid

QUANTITIES = {"velocity": slice(0, 2), "T": slice(2, 3)}
KEPT = 20_000  # readings of a stream, beyond its largest update
RECENT = 8 * BLOCK  # readings with which new ones are compared
REFIT = 0.5  # the settings are fitted again when this share of the readings is new to them
CELLS = 64  # the grid has about the square of this

WILD = "{count} reading(s) of NAME from {vehicles} are far from those around them, and were left out."
STUCK = "{count} reading(s) of NAME from {vehicles} repeat one value, as a stuck sensor does, and were left out."
DISCORDANT = (
    "{count} reading(s) of NAME from {vehicles} were left out, since the vehicles around contradict them most of the "
    "time. Check the clock and its zone, the units and the compass."
)
LATE = "{count} reading(s) from {vehicles} are older than the past that is kept, and were left out. Raise --history."
NO_SKILL = (
    "The map of NAME has no skill: where readings were left out, it was hardly closer to them than the fleet's mean. "
    "Either the flow is the same everywhere, or the vehicles are too few or too far apart to show its pattern."
)


def _sorted(readings: Observations) -> NDArray:
    return np.lexsort((readings.time, readings.vehicle))


def _of(readings: Observations, name: str, unused: NDArray) -> tuple[Observations, NDArray]:
    """The readings of one quantity, by vehicle and time, and their rows."""
    values = np.where(unused, np.nan, readings.values)[:, QUANTITIES[name]]
    rows = np.flatnonzero(np.isfinite(values).any(1))
    rows = rows[_sorted(readings.take(rows))]
    return readings._replace(values=values).take(rows), rows


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianProcess:
    kind: ClassVar[str] = "process"

    noise: dict[str, float] = dataclasses.field(default_factory=dict)
    history: float | None = None
    readings: Observations = dataclasses.field(default_factory=Observations.none)  # by time
    wild: Bool[NDArray, "n 3"] = dataclasses.field(default_factory=lambda: np.zeros((0, 3), bool))
    stuck: Bool[NDArray, "n 3"] = dataclasses.field(default_factory=lambda: np.zeros((0, 3), bool))
    fits: dict[str, Fit] = dataclasses.field(default_factory=dict)
    unfitted: dict[str, int] = dataclasses.field(default_factory=dict)  # readings since each fit
    largest: int = 0  # update
    earliest: float = -math.inf  # time that it answers for

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(channel for name in self._processes for channel in CHANNELS[QUANTITIES[name]])

    @property
    def last_time(self) -> float | None:
        time = self.readings.time
        return float(time[-1]) if len(time) and np.isfinite(time[-1]) else None

    @functools.cached_property
    def grid(self) -> Grid:
        """The tracks' bounding box with a margin, in square cells."""
        self._require_readings()
        low, high = self.readings.position.min(0), self.readings.position.max(0)
        longest = (high - low).max() or 1.0
        size = np.maximum(high - low + 0.2 * longest, 0.4 * longest)
        cell = math.sqrt(size.prod()) / CELLS
        nx, ny = np.ceil(size / cell).astype(int).tolist()
        x0, y0 = ((low + high - cell * np.array([nx - 1, ny - 1])) / 2).tolist()
        return Grid(x0, y0, cell, cell, nx, ny)

    @property
    def solid(self) -> NDArray:
        return np.zeros((self.grid.ny, self.grid.nx), bool)

    @functools.cached_property
    def _processes(self) -> dict[str, Posterior]:
        usable = {name: _of(self.readings, name, self.wild | self.stuck)[0] for name in QUANTITIES if name in self.fits}
        return {name: Posterior.of(self.fits[name], own) for name, own in usable.items() if len(own.time)}

    @functools.cached_property
    def checks(self) -> dict[str, cross_validation.Check | None]:
        """By quantity."""
        self._require_readings()
        return {name: cross_validation.check(process) for name, process in self._processes.items()}

    def _require_readings(self) -> None:
        if not self._processes:
            raise UserError("The estimator has no readings yet. Give it tracks with update.")

    def update(self, readings: Observations) -> tuple[Self, list[Notice]]:
        late = readings.time < self.earliest
        findings = [Notice(LATE, readings.vehicle[late])] if late.any() else []
        readings = readings.take(~late & np.isfinite(readings.values).any(1))
        if not len(readings.time):
            return self, findings
        largest = max(self.largest, len(readings.time))
        joined = Observations(*map(np.concatenate, zip(self.readings, readings, strict=True)))
        order = np.argsort(joined.time, kind="stable")
        order, earliest = self._remembered(joined.time, order, readings.time.min(), largest)
        joined, new = joined.take(order), order >= len(self.readings.time)
        wild, stuck = (np.pad(flags, ((0, len(readings.time)), (0, 0)))[order] for flags in (self.wild, self.stuck))
        fresh = np.flatnonzero(new)
        recent = np.arange(len(new))[max(0, int(fresh[0]) - RECENT) : fresh[-1] + RECENT]

        fits, unfitted, checks = dict(self.fits), dict(self.unfitted), {}
        for name, columns in QUANTITIES.items():
            if not (count := int(np.isfinite(readings.values[:, columns]).any(1).sum())):
                continue
            was_wild, was_stuck = wild[:, columns].any(1), stuck[:, columns].any(1)
            by_track = recent[_sorted(joined.take(recent))]
            for column in range(3)[columns] if np.isfinite(joined.time[0]) else ():
                stuck[by_track, column] |= quality_control.stuck(
                    joined.vehicle[by_track], joined.values[by_track, column]
                )
            unfitted[name] = unfitted.get(name, 0) + count
            if name not in fits or unfitted[name] >= REFIT * np.isfinite(joined.values[:, columns]).any(1).sum():
                fits[name], checks[name] = self._fit(name, joined, stuck, wild[:, columns])
                unfitted[name] = 0
                if (result := checks[name]) and not result.skill:
                    findings.append(Notice(NO_SKILL.replace("NAME", name), readings.vehicle))
            else:
                # Earlier wild readings are heard again, so that a flow that has really changed is soon believed.
                unheard = stuck[recent] | np.isin(joined.vehicle[recent], fits[name].discordant)[:, None]
                own, rows = _of(joined.take(recent), name, unheard)
                fit, rows = fits[name], recent[rows]
                if len(rows) > BLOCK:
                    wild[rows[buddy_check.wild(fit.members[0], fit.data(own), fit.pace, new[rows])], columns] = True
            odd = np.isin(joined.vehicle, fits[name].discordant) & np.isfinite(joined.values[:, columns]).any(1)
            wild[odd, columns] = True
            found = wild[:, columns].any(1) & ~was_wild
            for message, which in (
                (WILD, found & ~odd),
                (DISCORDANT, found & odd),
                (STUCK, stuck[:, columns].any(1) & ~was_stuck),
            ):
                if which.any():
                    findings.append(Notice(message.replace("NAME", name), joined.vehicle[which]))

        assimilator = type(self)(self.noise, self.history, joined, wild, stuck, fits, unfitted, largest, earliest)
        if checks.keys() == fits.keys():
            vars(assimilator)["checks"] = checks
        return assimilator, findings

    def _remembered(self, time: NDArray, order: NDArray, first: float, largest: int) -> tuple[NDArray, float]:
        """The rows to keep, and the time from which they are complete. An update is always kept whole."""
        if np.isnan(first):
            return order, self.earliest
        if self.history is None:
            since = time[order[-KEPT - largest]] if len(order) > KEPT + largest else -math.inf
        else:
            since = time[order[-1]] - self.history
        kept = time[order] >= min(since, first)
        return order[kept], self.earliest if kept.all() else float(min(since, first))

    def _fit(
        self, name: str, readings: Observations, stuck: NDArray, wild: NDArray
    ) -> tuple[Fit, cross_validation.Check | None]:
        """Overwrites `wild`, the quantity's own columns of flags."""
        own, rows = _of(readings, name, stuck)
        given = [self.noise[channel] ** 2 for channel in CHANNELS[QUANTITIES[name]] if channel in self.noise]
        fit, out = posterior.fitted(own, math.sqrt(np.mean(given)) if given else None)
        wild[rows] = out[:, None]
        result = cross_validation.check(Posterior.of(fit, own.take(~out)))
        return dataclasses.replace(fit, widening=result.widening**2 if result else 1.0), result

    def _require_time(self, time: NDArray | float) -> None:
        self._require_readings()
        if np.any(time < self.earliest):
            assert self.last_time is not None
            raise UserError(
                f"This estimator keeps only the last {self.last_time - self.earliest:.6g} time units of its stream. "
                "Ask for a later time, or make it with a longer --history."
            )

    def at(self, time: NDArray, position: NDArray) -> Estimate:
        self._require_time(time)
        found = {}
        for name, process in self._processes.items():
            fit, channels = process.fit, CHANNELS[QUANTITIES[name]]
            answer = process.at(fit.points(time, position))
            for column, label in enumerate((*channels, "vorticity", "divergence")[: answer.mean.shape[1]]):
                centre, unit = (
                    (fit.centre[column], fit.spread) if label in channels else (0, fit.spread / fit.extent[0])
                )
                found[label] = centre + unit * answer.mean[:, column]
                found[f"{label}_std"] = unit * np.sqrt(answer.variance[:, column])
            if name == "velocity":
                found["uv_covariance"] = fit.spread**2 * answer.covariance
        return found

    def field(self, time: float) -> Estimate:
        x, y = np.meshgrid(self.grid.x, self.grid.y)
        found = self.at(np.full(x.size, time), np.column_stack([x.ravel(), y.ravel()]))
        return {name: values.reshape(x.shape) for name, values in found.items()}

    @property
    def time_step(self) -> None:
        return None

    def mean_flow(self) -> Callable[[float], NDArray]:
        return lambda time: np.array([*map(self.field(time).get, "uv")])

    def sample_flows(self, key: Array, members: int, start: float, until: float) -> FlowSamples:
        self._require_time(min(start, until))
        if "velocity" not in self._processes:
            raise UserError("The tracks hold no velocity. Give u and v, or --track_drifting if the vehicles drift.")
        random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), "uint32")))
        return sampling.sample_flows(self._processes["velocity"], random, members)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        settings = {"noise": self.noise, "unfitted": self.unfitted, "largest": self.largest, "fits": list(self.fits)}
        arrays = {**self.readings._asdict(), "wild": self.wild, "stuck": self.stuck}
        arrays["limits"] = np.array([np.nan if self.history is None else self.history, self.earliest])
        for name, fit in self.fits.items():
            arrays |= {f"{name}_{field}": np.asarray(value) for field, value in vars(fit).items()}
        return settings, arrays

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Self:
        fits = {}
        for name in settings["fits"]:
            stored = {field.name: arrays[f"{name}_{field.name}"] for field in dataclasses.fields(Fit)}
            values: dict[str, Any] = {field: a if a.ndim else float(a) for field, a in stored.items()}
            fits[name] = Fit(**values)
        history, earliest = arrays["limits"].tolist()
        return cls(
            dict(settings["noise"]),
            None if math.isnan(history) else history,
            Observations(*(arrays[name] for name in Observations._fields)),
            arrays["wild"],
            arrays["stuck"],
            fits,
            dict(settings["unfitted"]),
            settings["largest"],
            earliest,
        )
