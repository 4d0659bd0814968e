"""A twin experiment: the log of a simulated fleet, and the true fields at the times that are scored."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.swimmer.fleet import Fleet, Log

MOST_FRAMES = 500
READINGS_IN_A_FRAME = 5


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


class TwinExperiment(NamedTuple):
    grid: Grid
    log: Log
    given: Int[NDArray, " reading"]  # the rows of the log that the estimator gets
    checks: Int[NDArray, " check"]  # the rows at which it is scored
    truth: Float[NDArray, "check channel y x"]
    own_mean: Float[NDArray, "channel y x"]  # over all frames of the scored stretch
    ahead: float  # the reach of a forecast, in time


def conduct(
    schedule: Schedule, instants: Iterable[tuple[float, NDArray]], fleet: Fleet, frame_dt: float
) -> TwinExperiment:
    """`instants` gives the time and the fields at each tick, from the first frame of the lead to the last frame."""
    ticks, truth = schedule.ticks, []
    checks = ticks * np.arange(schedule.lead, schedule.frames, math.ceil(schedule.scored / schedule.checks))
    total = count = np.zeros(())
    for row, (time, fields) in enumerate(instants):
        fleet.visit(time, fields)
        if row % ticks == 0 and row >= ticks * schedule.lead:
            total, count = total + np.nan_to_num(fields), count + np.isfinite(fields)
        if row in checks:
            truth.append(fields)
    log, own_mean = fleet.log(), (total / np.where(count > 0, count, np.nan)).astype(np.float32)
    given = np.arange(0, len(log.time), max(ticks // READINGS_IN_A_FRAME, 1))
    return TwinExperiment(fleet.grid, log, given, checks, np.stack(truth), own_mean, schedule.ahead * frame_dt)
