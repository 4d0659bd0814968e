"""Readings before they meet the filter: impossible values and stuck sensors are set aside, and crowds are merged."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.model import ReducedOrderModel

STUCK_READINGS = 6
PARTS_OF_A_STEP = 5
MOST_IN_A_STEP = 256


def in_fluid(rom: ReducedOrderModel, position: NDArray) -> Bool[NDArray, " n"]:
    """Within half a cell of the domain, and not in a solid cell. Positions are measured from the corner."""
    grid = rom.grid
    near = np.all((position >= -grid.cell / 2) & (position <= grid.size + grid.cell / 2), -1)
    return near & ~rom.solid[grid.local.cell_index(position)]


def impossible(rom: ReducedOrderModel, readings: Observations, noise: NDArray) -> Bool[NDArray, "n channel"]:
    """Far beyond anything that the record showed."""
    return np.abs(readings.values - rom.grid.local.sample(rom.mean, readings.position)) > rom.largest + 6 * noise


def stuck(readings: Observations, span: float) -> Bool[NDArray, "n channel"]:
    """Readings that repeat exactly what their sensor has given for `span` or longer. They must ascend in time."""
    found = np.zeros(readings.values.shape, bool)
    by_vehicle = np.argsort(readings.vehicle, kind="stable")
    for flags, values in zip(found.T, readings.values.T, strict=True):
        rows = by_vehicle[~np.isnan(values[by_vehicle])]
        repeats = (np.diff(values[rows], prepend=np.nan) == 0) & (np.diff(readings.vehicle[rows], prepend=-1) == 0)
        if repeats.any():
            place = np.arange(len(rows))
            first = np.maximum.accumulate(np.where(repeats, 0, place))
            flags[rows] = (place - first + 1 >= STUCK_READINGS) & (
                readings.time[rows] - readings.time[rows[first]] >= span
            )
    return found


class Merged(NamedTuple):
    """The readings of one step."""

    vehicle: Int[NDArray, " n"]
    share: Float[NDArray, " n"]  # how far through the step
    position: Float[NDArray, "n 2"]
    departure: Float[NDArray, "n channel"]  # from the mean, in the prior's units
    counts: Float[NDArray, "n channel"]  # of the readings behind each value


def merged(rom: ReducedOrderModel, readings: Observations) -> Merged:
    """Readings in one cell and part of the step become their median. Cells grow until the step's cost is bounded."""
    share = rom.steps(readings.time)[1]
    departure = (readings.values - rom.grid.local.sample(rom.mean, readings.position)) / rom.scale
    part = np.clip(np.ceil(share * PARTS_OF_A_STEP - 1e-4), 1, None).astype(int)
    cells, parts = (readings.position / rom.lattice.grid.cell).astype(int), PARTS_OF_A_STEP
    while True:
        _, first, group = np.unique(((cells @ (1, 2**20)) << 3) + part, return_index=True, return_inverse=True)
        if len(first) <= MOST_IN_A_STEP:
            break
        cells, part, parts = (cells, (part + 1) // 2, (parts + 1) // 2) if parts > 1 else (cells // 2, part, 1)
    if len(first) == len(group):
        return Merged(readings.vehicle, share, readings.position, departure, np.isfinite(departure).astype(float))
    size = np.bincount(group)
    share, x, y = (np.bincount(group, column) / size for column in (share, *readings.position.T))
    count = np.stack([np.bincount(group, np.isfinite(column)) for column in departure.T], 1)
    starts, medians = np.cumsum(size) - size, np.empty(count.shape)
    for c, (column, known) in enumerate(zip(departure.T, count.T.astype(int), strict=True)):
        ranked = column[np.lexsort((column, group))]  # NaN comes last in its group
        medians[:, c] = 0.5 * (ranked[starts + np.maximum(known - 1, 0) // 2] + ranked[starts + known // 2])
    return Merged(readings.vehicle[first], share, np.stack([x, y], 1), medians, count)
