"""A fast logger says the same thing many times. Stretches of track that the flow does not tell apart are averaged."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.gp.kriging import Data

FEWEST = 1000  # averaging never leaves fewer readings
BEND = 0.05  # a second difference along the track of this share of the spread shifts a mean by a 24th of that
REACH = 0.04  # the readings of one mean lie within about this share of the tracks' spread


def averaged(data: Data, span: float, apart: Bool[NDArray, " n"] | None = None) -> tuple[Data, Int[NDArray, " n"]]:
    """Means over each vehicle's stretches of `span`, and the mean to which each row belongs.

    Rows are sorted by vehicle and time. Those `apart` stay single.
    """
    rows = np.arange(len(data.point))
    if not span:
        return data, rows
    stretch = np.floor(data.point[:, 2] / span + 0.37)  # no edge falls on the round times at which loggers read
    starts = np.concatenate([[True], (np.diff(data.vehicle) != 0) | (np.diff(stretch) != 0)])
    group = np.cumsum(starts) - 1
    if apart is not None:
        group = np.unique(np.where(apart, 2 * (len(rows) + rows), group), return_inverse=True)[1]

    def total(columns: NDArray) -> NDArray:
        return np.stack([np.bincount(group, column) for column in columns.T], 1)

    weight, count = data.counts.sum(1, keepdims=True), total(data.counts)
    vehicle = np.zeros(len(count), int)
    vehicle[group] = data.vehicle
    values = total(data.values * data.counts) / np.maximum(count, 1)
    return Data(total(data.point * weight) / total(weight), vehicle, values, count), group


def usual_step(time: NDArray, vehicle: NDArray) -> float:
    steps = np.diff(time)[np.diff(vehicle) == 0]
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _bend(data: Data, span: float) -> float:
    """The root mean square of second differences between neighbouring means."""
    time, known = data.point[:, 2], (data.counts > 0)
    before, after = np.diff(time)[:-1], np.diff(time)[1:]
    close = (data.vehicle[2:] == data.vehicle[:-2]) & (before + after < 3 * span) & (before + after > 0)
    share = (before / np.where(close, before + after, 1))[:, None]
    bend = 2 * ((1 - share) * data.values[:-2] + share * data.values[2:] - data.values[1:-1])
    usable = close[:, None] & known[2:] & known[1:-1] & known[:-2]
    return float(np.sqrt(np.mean(bend[usable] ** 2))) if usable.any() else np.inf


def longest_span(data: Data) -> float:
    """Doubles the span while the track stays short, and while it bends little or only by noise, which then falls.

    Loggers that are faster than most of the fleet are brought to its step, however their tracks bend.
    """
    steps = pd.Series(np.diff(data.point[:, 2])).where(np.diff(data.vehicle) == 0).groupby(data.vehicle[1:]).median()
    if not (steps := steps[steps > 0]).size:
        return 0.0
    common = float(steps.median())
    span, chosen = common / 2 ** np.round(np.log2(common / steps.min())), 0.0
    bend = _bend(data, span)
    while len((grouped := averaged(data, 2 * span))[0].point) >= FEWEST:
        (means, group), span = grouped, 2 * span
        shared = np.bincount(group)[group] > 1
        reach = np.quantile(np.hypot(*(data.point - means.point[group])[shared, :2].T), 0.9) if shared.any() else 0.0
        coarser = _bend(means, span)
        if 2 * reach > REACH or not (span <= common or coarser < max(BEND, 0.85 * bend)):
            break
        data, bend, chosen = means, coarser, span
    return chosen
