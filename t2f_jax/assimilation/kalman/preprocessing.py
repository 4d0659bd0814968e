"""Observations before the filter: those that cannot be used are set aside, and close ones are merged."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation import quality_control
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.model import ReducedOrderModel

STRAY_STEPS, STRAY_GAPS = 64, 20  # a stray time lies more steps, and more usual gaps, after all others
PARTS_OF_A_STEP = 5
MOST_IN_A_STEP = 256


def in_fluid(rom: ReducedOrderModel, position: NDArray) -> Bool[NDArray, " n"]:
    """Within half a cell of the domain, and not in a solid cell."""
    grid = rom.grid
    near = np.all(abs(position - grid.corner - grid.size / 2) <= (grid.size + grid.cell) / 2, -1)
    return near & ~rom.solid[grid.cell_index(position)]


def out_of_range(rom: ReducedOrderModel, observations: Observations, noise: NDArray) -> Bool[NDArray, "n channel"]:
    """The values that lie far beyond anything in the record."""
    return (
        np.abs(observations.values - rom.grid.sample(rom.mean, observations.position)) > rom.largest_anomaly + 6 * noise
    )


def earlier_values(known: Observations, new: Observations) -> Float[NDArray, "n channel"]:
    """What each new row's vehicle has already given for its time, in `known` or in a row above. Otherwise NaN."""
    both = known.take(np.isin(known.time, new.time)).followed_by(new)
    order, earlier = np.lexsort((both.time, both.vehicle)), np.full(both.values.shape, np.nan)
    for c, values in enumerate(both.values.T):
        rows = order[np.isfinite(values[order])]
        is_repeat = (np.diff(both.vehicle[rows]) == 0) & (np.diff(both.time[rows]) == 0)
        earlier[rows[1:][is_repeat], c] = values[rows[:-1][is_repeat]]
    return earlier[len(both.time) - len(new.time) :]


def without(observations: Observations, unwanted: Bool[NDArray, "n channel"]) -> Observations:
    """With these values unread, and without the rows that then hold nothing."""
    values = np.where(unwanted, np.nan, observations.values)
    return observations._replace(values=values).take(np.flatnonzero(~np.isnan(values).all(1)))


def latest_time(rom: ReducedOrderModel, times: NDArray) -> float:
    """The last time that is not stray. A time after a long pause is stray until another follows it."""
    times = np.unique(times)
    if len(gaps := np.diff(times)) == 0:
        return float(times[0])
    longest = max(STRAY_STEPS * rom.dt, STRAY_GAPS * np.quantile(gaps, 0.5, method="lower"))
    return float(times[1:][gaps <= longest][-1])


def stuck(rom: ReducedOrderModel, observations: Observations) -> Bool[NDArray, "n channel"]:
    """The values that a sensor has repeated for longer than the flow stays the same. No later one decides it."""
    order, is_stuck = np.lexsort((observations.time, observations.vehicle)), np.zeros(observations.values.shape, bool)
    vehicle, time, _, values = observations.take(order)
    for c, column in enumerate(values.T):
        is_stuck[order, c] = quality_control.stuck(vehicle, column, time, rom.decorrelation_steps * rom.dt)
    return is_stuck


def recent(rom: ReducedOrderModel, observations: Observations, now: float) -> Observations:
    """Those that `stuck` needs for later ones: all of a short time, and a whole run of a slow logger's."""
    observations = observations.take(np.lexsort((observations.time, observations.vehicle)))
    last = np.searchsorted(observations.vehicle, observations.vehicle, "right") - 1
    age, span = (now - observations.time) / rom.dt, max(2 * rom.decorrelation_steps, 16)
    in_last_run = last - np.arange(len(last)) < quality_control.STUCK
    return observations.take((age <= span) | in_last_run & (age[last] <= 4 * span))


def lost_between_fixes(rom: ReducedOrderModel, observations: Observations) -> float:
    """The share of the anomaly that a centred difference of fixes Δ apart misses, which is (1 - correlation(Δ)) / 3.

    It is the same for all drifters, so their number does not lessen it.
    """
    order = np.lexsort((observations.time, observations.vehicle))
    steps = np.diff(observations.time[order])[np.diff(observations.vehicle[order]) == 0] / rom.dt
    in_one_step = np.sqrt(3 * rom.interpolation_error[:2].mean())
    return float(min(in_one_step * np.median(steps) ** 2, 1) / 3) if len(steps) else 0.0


class SuperObservations(NamedTuple):
    """The observations of one step, with close ones merged."""

    vehicle: Int[NDArray, " n"]
    fraction: Float[NDArray, " n"]  # how far through the step
    position: Float[NDArray, "n 2"]
    anomaly: Float[NDArray, "n channel"]  # from the mean, in units of the model's scale
    counts: Float[NDArray, "n channel"]  # of the observations behind each value


def merge(rom: ReducedOrderModel, observations: Observations) -> SuperObservations:
    """Those in one cell and part of the step become their median. Cells grow until the step's cost is bounded."""
    fraction = rom.steps(observations.time)[1]
    anomaly = (observations.values - rom.grid.sample(rom.mean, observations.position)) / rom.scale
    part = np.clip(np.ceil(fraction * PARTS_OF_A_STEP - 1e-4), 1, None).astype(int)
    cells, parts = np.stack(rom.analysis.grid.cell_index(observations.position)[::-1], 1), PARTS_OF_A_STEP
    while True:
        _, first, group = np.unique(((cells @ (1, 2**20)) << 3) + part, return_index=True, return_inverse=True)
        if len(first) <= MOST_IN_A_STEP:
            break
        cells, part, parts = (cells, (part + 1) // 2, (parts + 1) // 2) if parts > 1 else (cells // 2, part, 1)
    if len(first) == len(group):
        return SuperObservations(
            observations.vehicle, fraction, observations.position, anomaly, np.isfinite(anomaly).astype(float)
        )
    size = np.bincount(group)
    fraction, x, y = (np.bincount(group, column) / size for column in (fraction, *observations.position.T))
    count = np.stack([np.bincount(group, np.isfinite(column)) for column in anomaly.T], 1)
    starts, medians = np.cumsum(size) - size, np.empty(count.shape)
    for c, (column, known) in enumerate(zip(anomaly.T, count.T.astype(int), strict=True)):
        ranked = column[np.lexsort((column, group))]  # NaN comes last in its group
        medians[:, c] = 0.5 * (ranked[starts + np.maximum(known - 1, 0) // 2] + ranked[starts + known // 2])
    return SuperObservations(observations.vehicle[first], fraction, np.stack([x, y], 1), medians, count)
