"""Cross-validation of a map: which observations are left out together, and the errors of simple rules on them."""

import numpy as np
import scipy  # it imports each of its parts on first use
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations, Score
from t2f_jax.core import calibration

FOLDS = 12
TIMES = 64  # at which the vehicles' separations are taken
CLOSE = 0.1  # of the fleet's scale: vehicles that mostly stay this close are left out together
GAP = 4.5  # usual steps, beyond which a track is not interpolated
CALIBRATING = 60  # fewer errors than this cannot set the width of the error bars


def by_vehicle(observations: Observations) -> list[Int[NDArray, " n"]]:
    """The rows of each vehicle in order of time, for the vehicles in order of their numbers."""
    order = np.lexsort((observations.time, observations.vehicle))
    return np.split(order, np.flatnonzero(np.diff(observations.vehicle[order])) + 1) if len(order) else []


def interpolate(time: NDArray, clock: NDArray, columns: Float[NDArray, "n column"]) -> Float[NDArray, "*time column"]:
    """One vehicle's values at other times. They are NaN beyond its track and in its gaps."""
    if len(clock) < 2:
        return np.full((*np.shape(time), columns.shape[1]), np.nan)
    after = np.clip(np.searchsorted(clock, time), 1, len(clock) - 1)
    bridged = (clock[after] - clock[after - 1] <= GAP * np.median(np.diff(clock))) | (time == clock[after])
    values = np.stack([np.interp(time, clock, column, np.nan, np.nan) for column in columns.T], -1)
    return np.where(bridged[..., None], values, np.nan)


def groups(observations: Observations) -> Int[NDArray, " n"]:
    """A number for each row, from 0, which twin trackers and the vehicles of a tight group share."""
    tracks, (_, time, position, _) = by_vehicle(observations), observations
    leader = np.arange(len(tracks))
    if len(tracks) > 1 and np.ptp(np.nan_to_num(time)):
        moments = np.quantile(time, (np.arange(TIMES) + 0.5) / TIMES)
        places = np.stack([interpolate(moments, time[rows], position[rows]) for rows in tracks], 1)
        present, homes = np.isfinite(places[..., 0]), np.array([np.median(position[rows], 0) for rows in tracks])
        roaming = np.median([np.linalg.norm(position[rows].std(0)) for rows in tracks])
        spacing = np.median(
            scipy.spatial.KDTree(homes).query(homes[:: 1 + len(homes) // 100], [1 + len(homes) // 3])[0]
        )
        for vehicle in range(len(tracks)):
            if leader[vehicle] == vehicle and (shared := present[:, vehicle]).any():
                gaps = np.linalg.norm(places[shared, vehicle:] - places[shared, vehicle, None], axis=-1)
                close = 2 * np.sum(gaps < CLOSE * max(roaming, spacing), 0) > present[shared, vehicle:].sum(0)
                leader[vehicle:][close & (leader[vehicle:] >= vehicle)] = vehicle
    return np.unique(leader, return_inverse=True)[1][np.unique(observations.vehicle, return_inverse=True)[1]]


def folds(observations: Observations, most: int = FOLDS) -> tuple[str, Int[NDArray, " n"]]:
    """What is left out in turn, "vehicles" or else "stretches" of track, and the fold of each row."""
    if (group := groups(observations)).any():
        return "vehicles", group % most
    rank = np.argsort(np.argsort(observations.time, kind="stable"))
    return "stretches", rank * min(most, len(rank)) // len(rank)


def scored_rows(observations: Observations, most: int) -> Int[NDArray, " row"]:
    """A sample in which each vehicle has about the same say, however fast it logs."""
    _, vehicle, sizes = np.unique(observations.vehicle, return_inverse=True, return_counts=True)
    share = 1 / np.maximum(sizes, np.median(sizes))[vehicle]
    return np.sort(np.random.default_rng(0).choice(len(share), min(most, len(share)), False, share / share.sum()))


def _baselines(observations: Observations, fold: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
    """The nearest value of the other folds, and their mean: at that time wherever they were under way."""
    _, time, position, values = observations
    nearest, mean, total, count = np.zeros((4, len(rows), values.shape[1]))
    points = np.column_stack([position, np.nan_to_num(time)])
    points[:, 2] *= np.linalg.norm(position.std(0)) / (points[:, 2].std() or 1.0) or 1.0
    for number in np.unique(fold[rows]):
        for component, column in enumerate(values.T):
            if len(kept := np.flatnonzero((fold != number) & np.isfinite(column))):
                out, tree = fold[rows] == number, scipy.spatial.KDTree(points[kept], balanced_tree=False)
                nearest[out, component] = column[kept[tree.query(points[rows[out]])[1]]]
                mean[out, component] = column[kept].mean()
    least = np.full(nearest.shape, np.inf)
    for track in by_vehicle(observations) if np.ptp(points[:, 2]) else ():
        for component, column in enumerate(values.T):
            own = track[np.isfinite(column[track])]
            there = interpolate(time[rows], time[own], np.column_stack([position[own], column[own]]))
            present = np.isfinite(there[:, 2]) & ~np.isin(fold[rows], fold[track])
            distance = np.where(present, np.linalg.norm(there[:, :2] - position[rows], axis=1), np.inf)
            nearest[:, component] = np.where(distance < least[:, component], there[:, 2], nearest[:, component])
            least[:, component] = np.minimum(least[:, component], distance)
            total[:, component] += np.where(present, there[:, 2], 0)
            count[:, component] += present
    return nearest, np.divide(total, count, out=mean, where=count > 0)


def _inflation(sizes: NDArray) -> float:
    return float(np.clip(calibration.inflation(sizes), 0.5, 10)) if len(sizes) >= CALIBRATING else 1.0


def score(
    observations: Observations,
    fold: Int[NDArray, " n"],
    rows: Int[NDArray, " row"],
    mean: Float[NDArray, "row component"],
    std: Float[NDArray, "row component"],
    left_out: str,
    inflation: float | None = 1.0,
) -> Score:
    """Of the predictions for some `rows`, each made without its fold. The values are those of one quantity.

    An `inflation` of None is fitted to these errors. Each fold's coverage is then that with the other folds' factor.
    """
    truth = observations.values[rows]
    known = np.isfinite(truth) & np.isfinite(mean)
    sizes, owner = (abs(mean - truth) / std)[known], np.broadcast_to(fold[rows, None], known.shape)[known]
    inside = sum(
        np.sum(sizes[owner == k] < calibration.HALF_WIDTH * (1.0 if inflation else _inflation(sizes[owner != k])))
        for k in np.unique(owner)
    )
    ours, nearest, fleet_mean = (
        float(np.linalg.norm(np.where(known, guess - truth, 0), axis=1).sum() / max(known.any(1).sum(), 1))
        for guess in (mean, *_baselines(observations, fold, rows))
    )
    coverage = float(inside / max(len(sizes), 1))
    return Score(left_out, len(rows), ours, nearest, fleet_mean, coverage, inflation or _inflation(sizes))
