"""A drifter's velocity from its fixes.

It is the slope of a parabola through three means of fixes: one around the reading, one before and one after. With
exact fixes each mean is a single fix. For noisy ones, a vehicle's means widen while that lowers the estimated error.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.io.tracks.readings import by_group, spans

# A mean takes in `half` fixes on each side of its centre, and the centres are `apart` fixes apart.
_WIDTHS = ((0, 1), (1, 1), (1, 2), (2, 3), (3, 5), (5, 8), (8, 13), (13, 21), (21, 34), (34, 55), (55, 89), (89, 144))


class _Stencil(NamedTuple):
    """For each fix: the centres of its three means, their half-width, and their weights in the slope."""

    centres: list[NDArray]
    half: NDArray
    weights: list[NDArray]

    def covariance(self, other: "_Stencil") -> NDArray:
        """Of the two slopes, for fixes with independent errors of variance 1."""
        total = np.zeros(len(self.half))
        for (a, p), (b, q) in itertools.product(*(zip(s.centres, s.weights, strict=True) for s in (self, other))):
            shared = np.minimum(a + self.half, b + other.half) - np.maximum(a - self.half, b - other.half) + 1
            total += p * q * shared.clip(0)
        return total / ((2 * self.half + 1) * (2 * other.half + 1))


def _slopes(track: NDArray, sums: NDArray, span: tuple[NDArray, NDArray], at: NDArray, width: tuple[int, int]) -> tuple:
    """At some fixes. `track` has the time in its first row and the coordinates below; `sums` are its running sums."""
    first, last = span[0][at], span[1][at]
    room = (last - first) // 2
    fits = room >= sum(width)
    half = np.where(fits, width[0], room * width[0] // sum(width))
    apart = np.where(fits, width[1], room - half)
    centre = np.clip(at, first + half + apart, last - half - apart)
    centres = [centre - apart, centre, centre + apart]
    if width[0]:
        means = [(sums.take(c + half + 1, 1) - sums.take(c - half, 1)) / (2 * half + 1) for c in centres]
    else:
        means = [track.take(c, 1) for c in centres]
    a, b, c = (mean[0] - track[0, at] for mean in means)
    weights = [-(b + c) / ((a - b) * (a - c)), -(a + c) / ((b - a) * (b - c)), -(a + b) / ((c - a) * (c - b))]
    slope = weights[0] * (means[0][1:] - means[1][1:]) + weights[2] * (means[2][1:] - means[1][1:])
    return slope, _Stencil(centres, half, weights)


def _noise(track: NDArray, stretch: NDArray, vehicle: NDArray) -> NDArray:
    """Each vehicle's mean square error of a fix, from fourth divided differences, in which smooth motion cancels."""
    count = max(len(stretch) - 4, 0)
    starts = np.flatnonzero(stretch[:count] == stretch[4:])
    five = [track.take(starts + k, 1) for k in range(5)]
    weights = [1 / np.prod([five[k][0] - five[j][0] for j in range(5) if j != k], 0) for k in range(5)]
    difference = sum(w * (fix[1:] - five[2][1:]) for w, fix in zip(weights, five, strict=True))
    squares = np.sum(difference**2, 0) / sum(w**2 for w in weights)
    size = vehicle.max() + 1
    return np.bincount(vehicle[starts], squares, size) / np.maximum(np.bincount(vehicle[starts], minlength=size), 1)


def _smooth_velocity(vehicle: NDArray, stretch: NDArray, time: NDArray, point: NDArray) -> tuple[NDArray, NDArray]:
    span = spans(stretch)
    track = np.vstack([time, point.T])
    track -= track.take(span[0], 1)
    slopes = functools.partial(_slopes, track, np.cumsum(np.pad(track, ((0, 0), (1, 0))), 1), span)
    noise = _noise(track, stretch, vehicle)
    level = np.zeros(len(noise), int)
    for tried, widths in enumerate(itertools.pairwise(_WIDTHS)):
        # Wide slopes change little from one fix to the next, so some of them suffice.
        at = np.flatnonzero(level[vehicle] == tried)[:: widths[0][1]]
        if not len(at):
            break
        (before, narrow), (after, wide) = (slopes(at, width) for width in widths)
        high, low, whose = narrow.covariance(narrow), wide.covariance(wide), vehicle[at]
        # What the change of slope has beyond its noise is new bias. As bias grows with the square of the width, the
        # square of the bias rises by about twice that.
        by_noise = noise[whose] * (high + low - 2 * wide.covariance(narrow))
        weight = 1 / np.maximum(high, by_group(high, whose, "median"))  # or two close fixes would decide for all
        bias = 2 * np.bincount(whose, weight * (np.sum((after - before) ** 2, 0) - by_noise), len(noise))
        level += np.maximum(bias, 0) < noise * np.bincount(whose, weight * (high - low), len(noise))
    return _widen_where_noisy(slopes, vehicle, level[vehicle], noise[vehicle], point.shape)


def _widen_where_noisy(
    slopes: Callable, vehicle: NDArray, level: NDArray, noise: NDArray, shape: tuple
) -> tuple[NDArray, NDArray]:
    """The slopes at each vehicle's level, and at wider ones where fixes are so close in time that noise would rule."""
    velocity = np.empty(shape)
    error, pending = np.zeros(len(level)), np.ones(len(level), bool)
    for attempt in range(4):
        for chosen in np.unique(level[pending]):
            at = np.flatnonzero(pending & (level == chosen))
            slope, stencil = slopes(at, _WIDTHS[chosen])
            velocity[at] = slope.T
            error[at] = noise[at] * stencil.covariance(stencil)
        if not attempt:
            usual = by_group(error, vehicle, "median")
            square = by_group(np.sum(velocity**2, 1), vehicle, "median")
        pending = (error > np.maximum(20 * usual, 0.01 * square)) & (level < len(_WIDTHS) - 1)
        level = level + (pending & (attempt < 3))
    velocity[error > np.maximum(100 * usual, square)] = np.nan
    return velocity, np.sum(_WIDTHS, 1)[level]


def velocities(vehicle: NDArray, stretch: NDArray, time: NDArray, point: NDArray) -> tuple[NDArray, NDArray]:
    """The velocity at each fix, NaN where the others near it cannot give one, and how many fixes on each side it uses.

    No velocity uses fixes of two stretches.
    """
    first, last = spans(stretch)
    velocity, reach = np.full(point.shape, np.nan), np.ones(len(time), int)
    if (pair := last - first == 1).any():  # the noise of two fixes is unknown, so they must not be unusually close
        steps = np.append(np.where(np.diff(stretch) == 0, np.diff(time), np.nan), np.nan)
        pair &= time[last] - time[first] > by_group(steps, vehicle, "median") / 4
    pairs = np.flatnonzero(pair)
    velocity[pairs] = (point[last[pairs]] - point[first[pairs]]) / (time[last[pairs]] - time[first[pairs]])[:, None]
    longer = np.flatnonzero(last - first > 1)
    # A few vehicles at a time, which keeps the arrays within the processor's cache.
    batch = spans(vehicle[longer])[0] // 20_000
    for rows in np.split(longer, np.flatnonzero(np.diff(batch)) + 1) if len(longer) else ():
        velocity[rows], reach[rows] = _smooth_velocity(
            vehicle[rows] - vehicle[rows[0]], stretch[rows], time[rows], point[rows]
        )
    return velocity, reach
