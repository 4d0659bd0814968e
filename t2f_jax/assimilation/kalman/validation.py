"""Validation of a model: simulated fleets observe the validation frames, and the estimate is compared with them."""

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
from t2f_jax.core import calibration
from t2f_jax.core.randomness import generator, named
from t2f_jax.io.record import Record
from t2f_jax.swimmer.fleet import Fleet, Patrol

STEPS = 100  # for each size of fleet; a short block is used several times
CHECKS = 40  # of those, at which the estimate is compared
ANYWHERE, NEARBY = 192, 64  # points in a check
REACH = 1 / 8  # of the points nearby, in shorter sides of the domain


class Truth(NamedTuple):
    position: NDArray
    values: NDArray


# For each frame, the observations and perhaps the truth at some points.
FleetRun = list[tuple[Observations, Truth | None]]


def simulate_fleets(record: Record, frames: range, patrol: Patrol, fleet: int, key: Array) -> list[FleetRun]:
    repeats, random, analysis = min(math.ceil(STEPS / len(frames)), 4), generator(key), AnalysisGrid(record.grid)
    sizes = [1, fleet] * repeats
    fleets = [Fleet(patrol, size, named(key, index)) for index, size in enumerate(sizes)]
    runs: list[FleetRun] = [[] for _ in sizes]
    checked = frames[len(frames) // 6 :]
    checked = checked[:: math.ceil(len(checked) * repeats / CHECKS)]
    for index in frames:
        fields, time = record.read(range(index, index + 1), record.channels)[:, 0], record.time[index]
        for vehicles, run in zip(fleets, runs, strict=True):
            vehicle, position, values = vehicles.visit(time, fields)
            check = None
            if index in checked:
                near = (
                    random.choice(position, NEARBY)
                    + random.uniform(-1, 1, (NEARBY, 2)) * REACH * record.grid.size.min()
                )
                row, column = analysis.grid.cell_index(near)
                cells = [*random.integers(len(analysis.centres), size=ANYWHERE), *(row * analysis.grid.nx + column)]
                check = Truth(analysis.centres[cells], record.grid.sample(fields, analysis.centres[cells]))
            observations = Observations(vehicle, np.full(len(vehicle), time), position, values)
            run.append((observations.take(~np.isnan(values).all(1)), check))
    return runs


def _assimilate(rom: ReducedOrderModel, run: FleetRun) -> Iterator[tuple[Posterior, Truth]]:
    state = cycle.initial_state(rom, np.full(len(rom.channels), np.nan))._replace(monitor=None)
    for step, (observations, check) in enumerate(run):
        observations = observations._replace(time=np.full(len(observations.time), rom.origin + step * rom.dt))
        if len(observations.time):
            state, _ = cycle.update(rom, state, observations, step)
        if check is not None:
            yield Posterior(rom, cycle.predict(rom, state, step)), check


class Validation(NamedTuple):
    """`error` is the rms error over the mean's, averaged over runs and channels, anywhere and near the vehicles."""

    error: float
    # For each point that was checked: the error, the mean's error, and the two values of `Posterior.uncalibrated`.
    points: Float[NDArray, "4 point channel"]


def validate(rom: ReducedOrderModel, fleet_runs: Sequence[FleetRun]) -> Validation:
    ratios, points = [], []
    for run in fleet_runs:
        rows = []
        for posterior, (position, truth) in _assimilate(rom, run):
            rows.append(
                (
                    posterior.values(position) - truth,
                    rom.grid.sample(rom.mean, position) - truth,
                    *posterior.uncalibrated(position),
                )
            )
        points += rows
        for part in np.split((np.array(rows)[:, :2] / rom.scale) ** 2, [ANYWHERE], 2):
            ours, mean = np.sum(part, (0, 2), where=~np.isnan(part[:, 1:])) + 1e-6
            ratios.append(np.sqrt(ours / mean))
    return Validation(float(np.nan_to_num(np.mean(ratios), nan=math.inf)), np.concatenate(points, 1))


def calibrate(validation: Validation) -> tuple[NDArray, NDArray]:
    """The `inflation` and `variance_exponent` with which intervals cover 90%, both with observations and without."""
    (inflation, exponent), exponents = np.ones((2, validation.points.shape[2])), np.linspace(0.1, 2, 96)
    for c, columns in enumerate(validation.points.transpose(2, 0, 1)):
        error, anomaly, prior_std, remaining = np.abs(columns[:, np.isfinite(columns).all(0)])
        if len(error):
            inflation[c] = max(calibration.inflation(anomaly / prior_std), 0.1)
            stds = (inflation[c] * prior_std * remaining ** (p / 2) for p in exponents)
            coverage = np.array([calibration.is_covered(error, std).mean() for std in stds])
            # Where the observations explain little, the exponent hardly matters, and stays near 1.
            exponent[c] = exponents[np.argmin(np.abs(coverage - calibration.LEVEL) + 0.01 * np.abs(np.log(exponents)))]
    return inflation, exponent
