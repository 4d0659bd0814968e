"""A twin experiment: the log of a simulated fleet, and the true fields at the times that are scored."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.swimmer.fleet import Log

MOST_FRAMES = 500
READINGS_IN_A_FRAME = 5

Once = Callable[[str, Callable[[], Any]], Any]  # gives the result of some named work, which it may have kept


def afresh(name: str, work: Callable[[], Any]) -> Any:
    return work()


class Schedule(NamedTuple):
    """In frames: the log before the first score, the stretch that is scored, and how far forecasts reach."""

    lead: int
    scored: int
    ahead: int
    checks: int  # at most this many of the scored frames are compared
    ticks: int = 1  # instants at which the vehicles read, in one frame

    @classmethod
    def like(cls, test_frames: int, checks: int, longest_lead: float = math.inf, ticks: int = 1) -> "Schedule":
        scored = min(test_frames, MOST_FRAMES)
        return cls(int(min(max(scored // 5, 8), longest_lead)), scored, max(scored // 25, 1), checks, ticks)

    @property
    def frames(self) -> int:
        return self.lead + self.scored

    @property
    def reading_ticks(self) -> int:
        """From one reading that the estimator is given to the next."""
        return max(self.ticks // READINGS_IN_A_FRAME, 1)


class TwinExperiment(NamedTuple):
    grid: Grid
    log: Log
    given: Int[NDArray, " reading"]  # the rows of the log that the estimator gets
    checks: Int[NDArray, " check"]  # the rows at which it is scored
    truth: Float[NDArray, "check channel y x"]
    own_mean: Float[NDArray, "channel y x"]  # over all frames of the scored stretch
    ahead: float  # the reach of a forecast, in time


class Fleets(Protocol):
    """One `Fleet`, or whatever flies as one does."""

    @property
    def grid(self) -> Grid: ...

    def visit(self, time: float, fields: Float[NDArray, "channel y x"]) -> object: ...

    def log(self) -> Log: ...

    def state(self) -> Any: ...

    def restore(self, state: Any) -> None: ...


class Flight:
    """An experiment under way. It is given each tick, from the first frame of the lead to the last frame."""

    def __init__(self, schedule: Schedule, fleet: Fleets):
        self._schedule, self._fleet, stride = schedule, fleet, math.ceil(schedule.scored / schedule.checks)
        self._checks = schedule.ticks * np.arange(schedule.lead, schedule.frames, stride)
        self._row, self._truth = 0, list[NDArray]()
        self._total = self._count = np.zeros(())

    def add(self, time: float, fields: Float[NDArray, "channel y x"]) -> None:
        self._fleet.visit(time, fields)
        frame, tick = divmod(self._row, self._schedule.ticks)
        if tick == 0 and frame >= self._schedule.lead:
            self._total, self._count = self._total + np.nan_to_num(fields), self._count + np.isfinite(fields)
        if self._row in self._checks:
            self._truth.append(fields)
        self._row += 1

    def state(self) -> list[Any]:
        return [self._row, self._truth, self._total, self._count, self._fleet.state()]

    def restore(self, state: Sequence[Any]) -> None:
        self._row, self._truth, self._total, self._count, fleet = state
        self._fleet.restore(fleet)

    def experiment(self, frame_dt: float) -> TwinExperiment:
        log, own_mean = self._fleet.log(), self._total / np.where(self._count > 0, self._count, np.nan)
        given, ahead = np.arange(0, len(log.time), self._schedule.reading_ticks), self._schedule.ahead * frame_dt
        truth = np.stack(self._truth)
        return TwinExperiment(self._fleet.grid, log, given, self._checks, truth, own_mean.astype(np.float32), ahead)


def conduct(
    schedule: Schedule, instants: Iterable[tuple[float, NDArray]], fleet: Fleets, frame_dt: float
) -> TwinExperiment:
    """`instants` gives the time and the fields at each tick."""
    flight = Flight(schedule, fleet)
    for instant in instants:
        flight.add(*instant)
    return flight.experiment(frame_dt)
