"""Validation of candidates on observations that they were not fitted to, which also calibrate their error bars."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import innovations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.core import calibration

FROZEN = "frozen"
LEAD_IN = 64  # steps of earlier readings that a filter is given first
FEWEST_FORECASTS, MOST_FORECASTS = 3, 40
MOST_TIMES = 4  # in one forecast
LEAST_GAIN, LEAST_SURE = 0.03, 1.5  # of a winner: the share of the error, and that in standard errors
ELSEWHERE = 2.0  # an adapted mean is poorest away from the tracks, where nothing can be held out
TRUSTED = 10  # independent readings that a candidate's own error bars count for


class Innovations(NamedTuple):
    """NaN where nothing was read. Readings in one `block` are not independent."""

    block: Int[NDArray, " n"]
    innovation: Float[NDArray, "n channel"]
    std: Float[NDArray, "n channel"]  # NaN for a model with no error bars


def forecasts(
    assimilator: PODKalmanFilter, observations: Observations, since: float, clock: ReducedOrderModel, noise: NDArray
) -> Innovations:
    """The readings after `since`, each predicted from those well before it, as the innovation monitor does.

    They ascend in time. The forecasts are timed by `clock`, so that all candidates are asked about the same readings.
    `noise` is the most that the sensors can have.
    """
    span = float(
        np.clip(
            (observations.time[-1] - since) / FEWEST_FORECASTS, clock.dt, innovations.forecast_steps(clock) * clock.dt
        )
    )
    slot = np.floor((observations.time - since) / span)
    slots = np.unique(slot[slot >= 0])[:MOST_FORECASTS]
    given = int(np.searchsorted(observations.time, since + slots[0] * span - LEAD_IN * clock.dt))
    assimilator, channels, parts = assimilator.without_monitor(), assimilator.channels, []
    for number, each in enumerate(slots):
        first, last = np.searchsorted(slot, [each, each + 1])
        if first > given:
            assimilator, given = assimilator.update(observations.take(slice(given, first)))[0], int(first)
        batch = observations.take(slice(first, last))
        times = np.unique(batch.time)
        late = times[times >= min(since + (each + 0.5) * span, times[-1])]
        batch = batch.take(np.isin(batch.time, late[np.linspace(0, len(late) - 1, MOST_TIMES).round().astype(int)]))
        estimate = assimilator.at(batch.time, batch.position)
        values, std = (np.stack([estimate[name + suffix] for name in channels], 1) for suffix in ("", "_std"))
        std = np.hypot(std, np.fmin([assimilator.noise[name] for name in channels], noise))
        parts.append((number + len(slots) * batch.vehicle, batch.values[:, : len(channels)] - values, std))
    return Innovations(*map(np.concatenate, zip(*parts, strict=True)))


def _mean(values: NDArray, axis: int | None = 0) -> NDArray:
    count = np.isfinite(values).sum(axis)
    return np.where(count > 0, np.nansum(values, axis) / np.maximum(count, 1), np.nan)


def summary(held_out: Innovations) -> dict[str, list[float]]:
    """By channel, the mean size of the innovations, and the share that lie inside their 90% interval."""
    size = np.abs(held_out.innovation)
    inside = np.where(np.isfinite(size + held_out.std), calibration.is_covered(size, held_out.std), np.nan)
    return {"error": _mean(size).tolist(), "coverage": _mean(inside).tolist()}


def _gain(ours: Innovations, frozen: Innovations) -> tuple[float, float, float]:
    """The share of the frozen model's error that is removed, its standard error, and the share in the velocity."""
    gains = (np.abs(frozen.innovation) - np.abs(ours.innovation)) / np.maximum(_mean(np.abs(frozen.innovation)), 1e-30)
    blocks = np.array([_mean(gains[frozen.block == block], None) for block in np.unique(frozen.block)])
    blocks = blocks[np.isfinite(blocks)]
    if len(blocks) < 3:
        return 0.0, math.inf, 0.0
    return blocks.mean(), blocks.std(ddof=1) / math.sqrt(len(blocks)), float(np.nan_to_num(_mean(gains[:, :2], None)))


def winner(candidates: Mapping[str, Innovations]) -> str:
    """The best of those that beat the frozen model beyond chance, and are no worse in the velocity."""
    gains = {name: _gain(held_out, candidates[FROZEN]) for name, held_out in candidates.items() if name != FROZEN}
    sure = {
        name: gain
        for name, (gain, error, velocity) in gains.items()
        if gain > max(LEAST_GAIN, LEAST_SURE * error) and velocity >= 0
    }
    return max(sure, key=sure.__getitem__, default=FROZEN)


def inflation(held_out: Innovations) -> Float[NDArray, " channel"]:
    """The factor with which the intervals cover 90%, drawn towards 1 if the readings are few. u and v share one.

    The variance that the intervals lack along the tracks is taken to be ELSEWHERE times as large over the whole map.
    """
    sizes, factors = np.abs(held_out.innovation) / held_out.std, np.ones(held_out.innovation.shape[1])
    for part in (slice(0, 2), slice(2, None)):
        if (known := np.isfinite(sizes[:, part])).any():
            blocks = len(np.unique(held_out.block[known.any(1)]))
            factors[part] = max(calibration.inflation(sizes[:, part][known]), 0.1) ** (blocks / (blocks + TRUSTED))
    return np.sqrt(factors**2 + (ELSEWHERE - 1) * np.maximum(factors**2 - 1, 0))
