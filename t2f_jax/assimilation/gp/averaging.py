"""A fast logger says the same thing many times. Stretches of track that the flow does not tell apart are averaged."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.gp.kriging import Data
from t2f_jax.assimilation.interface import Observations

SPARSE = 1500.0  # seconds between fixes, from which it matters how they are differenced
TURN = 0.15  # radians between fixes, at which a slope is 0.4% too weak
FEWEST = 1000  # averaging never leaves fewer readings
BEND = 0.05  # a second difference along the track of this share of the spread shifts a mean by a 24th of that
REACH = 0.04  # the readings of one mean lie within about this share of the tracks' spread


def average(data: Data, span: float, apart: Bool[NDArray, " n"] | None = None) -> tuple[Data, Int[NDArray, " n"]]:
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
    member = np.zeros(len(count), int)
    member[group] = rows
    point, values = total(data.point * weight) / total(weight), total(data.values * data.counts) / np.maximum(count, 1)
    return Data(point, data.vehicle[member], values, count, data.frequencies[member]), group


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


def longest_span(data: Data, most: float) -> float:
    """Doubles the span while the track stays short, and while it bends little or only by noise, which then falls.

    Loggers that are faster than most of the fleet are brought to its step, however their tracks bend.
    """
    steps = pd.Series(np.diff(data.point[:, 2])).where(np.diff(data.vehicle) == 0).groupby(data.vehicle[1:]).median()
    if not (steps := steps[steps > 0]).size:
        return 0.0
    common = float(steps.median())
    span, chosen = common / 2 ** np.round(np.log2(common / steps.min())), 0.0
    bend = _bend(data, span)
    while 2 * span <= most and len((grouped := average(data, 2 * span))[0].point) >= FEWEST:
        (means, group), span = grouped, 2 * span
        shared = np.bincount(group)[group] > 1
        reach = np.quantile(np.hypot(*(data.point - means.point[group])[shared, :2].T), 0.9) if shared.any() else 0.0
        coarser = _bend(means, span)
        if 2 * reach > REACH or not (span <= common or coarser < max(BEND, 0.85 * bend)):
            break
        data, bend, chosen = means, coarser, span
    return chosen


def _are_slopes(observations: Observations, chord: NDArray) -> tuple[Bool[NDArray, " step"], NDArray]:
    """Whether each chord's vehicle has the slopes of parabolas through its fixes as velocities, and the map's scale."""
    vehicle, time, _, values = observations
    step = np.diff(time)[:, None]
    slope = (step[1:] * chord[:-1] + step[:-1] * chord[1:]) / np.where(step[1:] + step[:-1], step[1:] + step[:-1], 1)
    ratio = pd.Series((values[1:-1] @ (1, 1j)) * (slope @ (1, -1j))) / (np.sum(slope**2, 1) + 1e-300)
    scale = ratio.map(np.real).groupby(vehicle[1:-1]).median().reindex(vehicle[1:]).to_numpy()
    scatter = (ratio - scale[:-1]).abs().groupby(vehicle[1:-1]).median().reindex(vehicle[1:]).to_numpy()
    return scatter < 0.003, scale


def _bends(chord: NDArray) -> bool:
    """Whether the velocity turns so much between fixes that a slope is too weak, and not by errors of position.

    Those would make successive accelerations oppose each other.
    """
    turns = np.diff(chord, axis=0)
    return bool(np.nansum(turns[1:] * turns[:-1]) > TURN**2 * np.nansum(chord[1:-1] ** 2 + 0 * turns[1:] * turns[:-1]))


def chords(observations: Observations, explained: NDArray) -> tuple[Observations, Bool[NDArray, " n"]]:
    """Velocities from sparse fixes as the chord from each fix to the next, less what is `explained`; and those to keep.

    The slope of a parabola through hourly fixes is 4% too weak in a tide, but 9% too strong at the last fix, and a
    smooth kernel carries that step on into a forecast. A chord has the same small error everywhere. Each row gets the
    chord that ends at it, so the first of a stretch is left out. Chords have twice the noise, though, so tracks that
    hardly bend get only their last. Vehicles whose velocities are not such slopes stay as they are.
    """
    vehicle, time, position, values = observations
    step, moved = np.diff(time), np.diff(position, axis=0)
    usual = pd.Series(step).where(np.diff(vehicle) == 0).groupby(vehicle[1:]).transform("median").to_numpy()
    is_chord = (np.diff(vehicle) == 0) & (usual >= SPARSE) & (step > usual / 4) & (step < 2.5 * usual)
    chord = np.where(is_chord[:, None], moved / np.where(step > 0, step, 1)[:, None], np.nan)
    are_slopes, scale = _are_slopes(observations, chord)
    rows = 1 + np.flatnonzero(is_chord & are_slopes)
    left_out = np.setdiff1d(rows - 1, rows)
    if not _bends(chord):
        rows, left_out = np.setdiff1d(rows, rows - 1), left_out[:0]
    time, position, values = time.copy(), position.copy(), values - explained
    time[rows], position[rows] = time[rows] - step[rows - 1] / 2, position[rows] - moved[rows - 1] / 2
    values[rows] = scale[rows - 1, None] * chord[rows - 1] - (explained[rows] + explained[rows - 1]) / 2
    return Observations(vehicle, time, position, values), ~np.isin(np.arange(len(time)), left_out)
