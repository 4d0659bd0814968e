"""The self-check: vehicles are left out in turn, and the rest must predict them."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.gp.kriging import Data
from t2f_jax.assimilation.gp.posterior import Posterior

FOLDS = 12
SCORED = 1200  # readings, at most
FEWEST = 6
CALIBRATING = 60  # fewer errors than this cannot set the width of the error bars
Z90 = 1.6449
SKILL = 0.9


class Check(NamedTuple):
    """Errors are mean distances from the readings that were left out, in the quantity's own unit."""

    left_out: str  # "vehicles" or "stretches"
    readings: int
    error: float
    nearest: float
    fleet_mean: float
    coverage: float  # of the 90% interval, widened without the fold's own errors
    widening: float  # of the standard deviation

    @property
    def skill(self) -> bool:
        return self.error < SKILL * self.fleet_mean


def _folds(data: Data) -> tuple[str, NDArray]:
    names, vehicle = np.unique(data.vehicle, return_inverse=True)
    if len(names) > 1:
        return "vehicles", vehicle % FOLDS
    return "stretches", np.arange(len(vehicle)) * min(FOLDS, len(vehicle)) // len(vehicle)


def _scored(data: Data) -> NDArray:
    """Each vehicle has about the same say, however fast it logs."""
    _, vehicle, sizes = np.unique(data.vehicle, return_inverse=True, return_counts=True)
    share = 1 / np.maximum(sizes, np.median(sizes))[vehicle]
    count = min(SCORED, len(share))
    return np.sort(np.random.default_rng(0).choice(len(share), count, replace=False, p=share / share.sum()))


def _at_that_time(data: Data, fold: NDArray, rows: NDArray, nearest: NDArray, mean: NDArray) -> None:
    """Overwrites the baselines wherever vehicles of other folds were under way, interpolating each in time."""
    time, least = data.point[rows, 2], np.full(nearest.shape, np.inf)
    total, count = np.zeros((2, *nearest.shape))
    for track in np.split(np.arange(len(fold)), np.flatnonzero(np.diff(data.vehicle)) + 1):
        for component in range(nearest.shape[1]) if len(track) > 1 else ():
            own = track[data.counts[track, component] > 0]
            if len(own) < 2:
                continue
            clock = data.point[own, 2]
            after = np.clip(np.searchsorted(clock, time), 1, len(own) - 1)
            present = (time >= clock[0]) & (time <= clock[-1]) & (fold[rows] != fold[own[0]])
            present &= clock[after] - clock[after - 1] <= 4.5 * np.median(np.diff(clock))
            x, y, value = (np.interp(time, clock, c) for c in (*data.point[own, :2].T, data.values[own, component]))
            distance = np.where(present, np.hypot(x - data.point[rows, 0], y - data.point[rows, 1]), np.inf)
            nearest[:, component] = np.where(distance < least[:, component], value, nearest[:, component])
            least[:, component] = np.minimum(least[:, component], distance)
            total[:, component] += present * value
            count[:, component] += present
    np.divide(total, count, out=mean, where=count > 0)


def _widening(scores: NDArray) -> float:
    return float(np.clip(np.quantile(scores, 0.9) / Z90, 0.5, 10)) if len(scores) >= CALIBRATING else 1.0


def check(process: Posterior) -> Check | None:
    """None if there are too few readings. The kernel's settings are those fitted to all of them."""
    data, fit = process.data, dataclasses.replace(process.fit, widening=1.0)
    if len(data.point) < FEWEST:
        return None
    (left_out, fold), rows = _folds(data), _scored(data)
    truth, count = data.values[rows], data.counts[rows]
    ours, variance, nearest, mean = np.zeros((4, *truth.shape))
    for number in np.unique(fold[rows]):
        kept, out = np.flatnonzero(fold != number), fold[rows] == number
        others, points = Posterior(fit, data, kept), data.point[rows[out]]
        answer = others.at(points, quick=True)
        ours[out] = answer.mean
        variance[out] = answer.variance + answer.noise[:, None] / np.maximum(count[out], 1)
        nearest[out] = data.values[others.neighbours.nearest(points)]
        mean[out] = data.values[kept].sum(0) / np.maximum((data.counts[kept] > 0).sum(0), 1)
    if left_out == "vehicles" and np.ptp(data.point[:, 2]):
        _at_that_time(data, fold, rows, nearest, mean)

    known = count > 0
    scores, owner = (
        (abs(ours - truth) / np.sqrt(variance))[known],
        np.broadcast_to(fold[rows, None], known.shape)[known],
    )
    inside = sum(np.sum(scores[owner == k] < Z90 * _widening(scores[owner != k])) for k in np.unique(owner))
    error, by_nearest, by_mean = (
        fit.spread * float(np.linalg.norm(known * (guess - truth), axis=1).mean()) for guess in (ours, nearest, mean)
    )
    return Check(left_out, len(rows), error, by_nearest, by_mean, float(inside / len(scores)), _widening(scores))
