"""Finding the fixes that are wrong. Every function takes all vehicles at once, each in order of time."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.io.tracks.cleaning import geometry
from t2f_jax.io.tracks.cleaning.clock import GAP
from t2f_jax.io.tracks.readings import by_group, spans

LONGEST_SPIKE = 5  # fixes
SLACK = 4.0  # usual strides by which a position may depart from steady motion
_LEAP = 8.0  # times the usual departure from steady motion
_LAST_LEAP = 2.5  # of what is allowed; forecasts start from the last fix, and a gust may just have begun
_FEWEST = 5  # steps, from which to judge what is usual


def stretches(vehicle: NDArray, time: NDArray) -> NDArray:
    """Numbers the runs of fixes that have one vehicle and no gap."""
    steps = np.where(np.diff(vehicle) == 0, np.diff(time), np.nan)
    if not len(steps):
        return np.zeros(len(time), int)
    # A high quantile, since some loggers take their fixes in bursts.
    usual = by_group(steps, vehicle[1:], "quantile", 0.85, "lower")
    beside = np.fmin(np.append(np.nan, steps[:-1]), np.append(steps[1:], np.nan))
    return np.append(0, np.cumsum(np.isnan(steps) | (steps > GAP * np.fmax(usual, beside))))


def _running_median(values: NDArray, group: NDArray, span: tuple[NDArray, NDArray], half: int) -> NDArray:
    """Over 2 half + 1 entries of one group, or the whole group if it is smaller."""
    first, last = span
    median = ndimage.median_filter(values, 2 * half + 1, mode="nearest")
    median = median[np.clip(np.arange(len(values)), first + half, last - half).clip(0, len(values) - 1)]
    if (short := last - first < 2 * half).any():
        median[short] = by_group(values[short], group[short], "median")
    return median


def _steady_moves(moves: NDArray, steps: NDArray, group: NDArray, span: tuple[NDArray, NDArray]) -> NDArray:
    """The move that each step would make at the velocity of those around it."""
    return np.stack([_running_median(axis / steps, group, span, 4) for axis in moves.T], 1) * steps[:, None]


def rough_tracks(vehicle: NDArray, time: NDArray, point: NDArray) -> NDArray:
    """The vehicles that zigzag, or in whose steps `leaps` with `SLACK` might find one. It is the quicker test."""
    inside = vehicle[1:] == vehicle[:-1]
    group, steps, moves = vehicle[1:][inside], (time[1:] - time[:-1])[inside], (point[1:] - point[:-1])[inside]
    span, stride = spans(group), geometry.length(moves)
    departure = geometry.length(moves - _steady_moves(moves, steps, group, span))
    leaping = np.bincount(group, departure > SLACK * _running_median(stride, group, span, 10))
    turning = np.bincount(group[1:], geometry.length(moves[1:] - moves[:-1]) > stride[1:])
    return np.flatnonzero((leaping > 0) | (turning > 0.15 * np.bincount(group)))


def leaps(stretch: NDArray, time: NDArray, point: NDArray, slack: float) -> tuple[NDArray, NDArray]:
    """For each step, how far it departs from the motion around it: as a vector, and in units of what is allowed.

    `slack` is the departure, in usual strides, that is allowed however smooth the path is.
    """
    inside = np.flatnonzero(np.diff(stretch) == 0)
    excess, size = np.zeros((max(len(time) - 1, 0), point.shape[1])), np.zeros(max(len(time) - 1, 0))
    if len(inside) < _FEWEST:
        return excess, size
    group, steps, moves = stretch[inside], np.diff(time)[inside], np.diff(point, axis=0)[inside]
    span = spans(group)
    steady = _steady_moves(moves, steps, group, span)
    departure, stride = geometry.length(moves - steady), geometry.length(moves)
    longer = np.maximum(steps / _running_median(steps, group, span, 4), 1)
    usual = np.maximum(_running_median(departure, group, span, 10), by_group(departure, group, "median"))
    # Rounded positions move by one digit at a time. A hundredth of a degree is the coarsest in use.
    digit = np.nan_to_num(by_group(np.where(stride > 0, stride, np.nan), group, "min"), nan=np.inf)
    digit = np.where(by_group(stride, group, "min") > 0, 0, digit)
    floor = 2 * np.minimum(digit, 1200) + 10 if point.shape[1] == 3 else 2 * digit + 1e-300
    allowed = np.maximum(_LEAP * usual, slack * _running_median(stride, group, span, 10)) * longer
    excess[inside] = moves - steady
    size[inside] = np.where(span[1] - span[0] + 1 >= _FEWEST, departure / np.maximum(allowed, floor), 0)
    return excess, size


def spikes(stretch: NDArray, excess: NDArray, size: NDArray, at_ends: float) -> NDArray:
    """Fixes that the path leaps to and returns from, and those beyond a leap of `at_ends` near a stretch's end."""
    wrong = np.zeros(len(stretch), bool)
    leaping = np.flatnonzero(size > 1)
    if not len(leaping):
        return wrong
    first, last = spans(stretch)
    reach, done = geometry.length(excess), -1
    for step in leaping.tolist():
        if step <= done:
            continue
        stop = min(step + LONGEST_SPIKE + 1, last[step])
        away = geometry.length(np.cumsum(excess[step:stop], 0))
        back = np.flatnonzero((away < 0.35 * np.maximum.accumulate(away)) & (reach[step:stop] > 0.5 * reach[step]))
        before, after = step + 1 - first[step], last[step] - step
        limit = at_ends if before < after else max(at_ends, _LAST_LEAP)
        if len(back):
            done = step + back[0]
            wrong[step + 1 : done + 1] = True
        elif size[step] > limit and min(before, after) <= min(LONGEST_SPIKE, max(before, after) // 3):
            # Near an end the steady motion is that of steps further in, so a smooth turn departs from it too.
            inward = step + 1 if before < after else step - 1
            if size[step] * np.linalg.norm(excess[step] - excess[inward]) > limit * reach[step]:
                wrong[slice(first[step], step + 1) if before < after else slice(step + 1, last[step] + 1)] = True
    return wrong


def is_stale(vehicle: NDArray, time: NDArray, x: NDArray, y: NDArray, point: NDArray) -> NDArray:
    """Fixes that a logger repeats while it waits for the next, which then catches up in one step.

    A vehicle that truly stops goes on at its usual speed, and rounded fixes change one coordinate at a time.
    """
    repeated = np.append(False, (np.diff(x) == 0) & (np.diff(y) == 0) & (np.diff(vehicle) == 0))
    fresh = np.flatnonzero(~repeated)
    if len(fresh) < 3 or not repeated.any():
        return np.zeros(len(time), bool)
    a, b = fresh[:-1], fresh[1:]
    own = np.where(vehicle[a] == vehicle[b], 1, np.nan)
    distance, waited = own * geometry.length(point[b] - point[a]), b - a > 1
    with np.errstate(divide="ignore", invalid="ignore"):
        speed, catching_up = distance / (time[b] - time[a]), distance / (time[b] - time[b - 1])
    beside = np.fmax(np.append(np.nan, speed[:-1]), np.append(speed[1:], np.nan))
    both = by_group(np.where(waited, own * ((x[a] != x[b]) & (y[a] != y[b])), np.nan), vehicle[a], "mean") > 0.8
    held = np.append(waited & both & (catching_up > 1.5 * beside), False)
    last = np.flatnonzero(np.append(np.isnan(own), True))
    held[last] = held[last - 1]
    return repeated & held[np.cumsum(~repeated) - 1]


def is_unlocked(vehicle: NDArray, x: NDArray, y: NDArray, point: NDArray) -> NDArray:
    """Fixes at 0°, 0°, which receivers give before they have a lock, unless the vehicle does pass there."""
    zero = (x == 0) & (y == 0)
    if not zero.any():
        return zero
    distance = np.where(zero, np.nan, geometry.length(point - point[zero.argmax()]))
    strides = np.append(np.nan, geometry.strides(np.where(zero[:, None], np.nan, point)))
    strides[1:][np.diff(vehicle) != 0] = np.nan
    passes = by_group(distance, vehicle, "min") <= 2 * by_group(strides, vehicle, "median")
    return zero & ~(passes & (by_group(zero, vehicle, "sum") == 1))
