"""Trying a prior out: vehicles read the validation frames, and the estimate is compared with those frames."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import cycle
from t2f_jax.assimilation.kalman.model import AnalysisGrid, ReducedOrderModel
from t2f_jax.assimilation.kalman.posterior import Posterior
from t2f_jax.core.calibration import HALF_WIDTH, LEVEL
from t2f_jax.core.randomness import generator, named
from t2f_jax.io.record import Record
from t2f_jax.swimmer.fleet import Fleet, Patrol

STEPS = 100  # for each size of fleet; a short block is flown several times
CHECKS = 40  # of those, at which the estimate is compared
ANYWHERE, NEARBY = 192, 64  # points in a check
REACH = 1 / 8  # of the points nearby, in shorter sides of the domain


class Check(NamedTuple):
    position: NDArray
    truth: NDArray


# For each frame, the readings and perhaps a check.
Flight = list[tuple[Observations, Check | None]]


def flights(record: Record, frames: range, patrol: Patrol, fleet: int, key: Array) -> list[Flight]:
    repeats, random, lattice = min(math.ceil(STEPS / len(frames)), 4), generator(key), AnalysisGrid(record.grid)
    sizes = [1, fleet] * repeats
    fleets = [Fleet(patrol, size, named(key, index)) for index, size in enumerate(sizes)]
    found: list[Flight] = [[] for _ in sizes]
    checked = frames[len(frames) // 6 :]
    checked = checked[:: math.ceil(len(checked) * repeats / CHECKS)]
    for index in frames:
        fields, time = record.read(range(index, index + 1), record.channels)[:, 0], record.time[index]
        for vehicles, flight in zip(fleets, found, strict=True):
            vehicle, position, values = vehicles.visit(time, fields)
            position = position - record.grid.corner
            check = None
            if index in checked:
                near = (
                    random.choice(position, NEARBY)
                    + random.uniform(-1, 1, (NEARBY, 2)) * REACH * record.grid.size.min()
                )
                row, column = lattice.grid.local.cell_index(near)
                cells = [*random.integers(len(lattice.centres), size=ANYWHERE), *(row * lattice.grid.nx + column)]
                check = Check(lattice.centres[cells], record.grid.local.sample(fields, lattice.centres[cells]))
            readings = Observations(vehicle, np.full(len(vehicle), time), position, values)
            flight.append((readings.take(~np.isnan(values).all(1)), check))
    return found


def _flown(rom: ReducedOrderModel, flight: Flight) -> Iterator[tuple[Posterior, Check]]:
    state = cycle.blank(rom, np.full(len(rom.channels), np.nan))._replace(lookout=None)
    for step, (readings, check) in enumerate(flight):
        readings = readings._replace(time=np.full(len(readings.time), rom.origin + step * rom.dt))
        if len(readings.time):
            state, _ = cycle.advanced(rom, state, readings, step)
        if check is not None:
            yield Posterior(rom, cycle.coasted(rom, state, step)), check


class Outcome(NamedTuple):
    """`error` is the rms error over the mean's, averaged over flights and channels, anywhere and near the vehicles."""

    error: float
    # For each point that was checked: the error, the mean's error, and the two values of `View.spreads`.
    points: Float[NDArray, "4 point channel"]


def fly(rom: ReducedOrderModel, flights: Sequence[Flight]) -> Outcome:
    ratios, points = [], []
    for flight in flights:
        rows = []
        for view, (position, truth) in _flown(rom, flight):
            rows.append(
                (
                    view.values(position) - truth,
                    rom.grid.local.sample(rom.mean, position) - truth,
                    *view.spreads(position),
                )
            )
        points += rows
        for part in np.split((np.array(rows)[:, :2] / rom.scale) ** 2, [ANYWHERE], 2):
            ours, mean = np.sum(part, (0, 2), where=~np.isnan(part[:, 1:])) + 1e-6
            ratios.append(np.sqrt(ours / mean))
    return Outcome(float(np.nan_to_num(np.mean(ratios), nan=math.inf)), np.concatenate(points, 1))


def calibration(outcome: Outcome) -> tuple[NDArray, NDArray]:
    """A prior's `widening` and `power`, with which its intervals cover 90% both with these readings and with none."""
    (widening, power), powers = np.ones((2, outcome.points.shape[2])), np.linspace(0.1, 2, 96)
    for c, columns in enumerate(outcome.points.transpose(2, 0, 1)):
        miss, departure, before, left = np.abs(columns[:, np.isfinite(columns).all(0)])
        if len(miss):
            widening[c] = max(np.quantile(departure / before, LEVEL) / HALF_WIDTH, 0.1)
            covered = np.array([np.mean(miss <= HALF_WIDTH * widening[c] * before * left ** (p / 2)) for p in powers])
            # Where the readings explain little, the power hardly matters, and stays near 1.
            power[c] = powers[np.argmin(np.abs(covered - LEVEL) + 0.01 * np.abs(np.log(powers)))]
    return widening, power
