"""Validation of a model: simulated fleets observe the validation frames, and the estimate is compared with them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import blending, cycle
from t2f_jax.assimilation.kalman.model import AnalysisGrid, ReducedOrderModel
from t2f_jax.assimilation.kalman.posterior import Posterior, Spread
from t2f_jax.assimilation.kalman.smoother import BackwardFilter, smoothed
from t2f_jax.core import calibration
from t2f_jax.core.randomness import generator, named
from t2f_jax.io.record import Record
from t2f_jax.swimmer.fleet import Fleet, Patrol

STEPS = 100  # for each size of fleet; a short block is used several times
CHECKS = 40  # of those, at which the estimate is compared
ANYWHERE, NEARBY = 192, 64  # points in a check
SINGLES = 3  # runs of one vehicle behind the error bars, at least
KNOTS = 3  # groups of checks, from the best known to the least, that are calibrated apart
LEAD = 200  # frames, in which a single steered vehicle finds the place where it will stay
GAP = 4.0  # between the unknown shares of two groups, over which interpolating is a guess
EXPONENTS, FACTORS = np.geomspace(0.1, 3.2, 101).tolist(), (0.03, 0.06, 0.12, 0.25, 0.5, 0.7, 1.0, 1.4, 2.0)
REACH = 1 / 8  # of the points nearby, in shorter sides of the domain


class Truth(NamedTuple):
    position: NDArray
    values: NDArray


# For each frame, the observations and perhaps the truth at some points.
FleetRun = list[tuple[Observations, Truth | None]]


def simulate_fleets(
    record: Record, frames: range, patrol: Patrol, fleet: int, key: Array
) -> tuple[list[FleetRun], list[FleetRun]]:
    """Runs of one vehicle and of a `fleet`, and further ones of one vehicle, whose luck varies most."""
    repeats = _repeats(frames)
    sizes = [1, fleet] * repeats + [1] * (SINGLES - repeats)
    runs = fly(record, frames, [Fleet(patrol, size, named(key, index)) for index, size in enumerate(sizes)], key)
    return runs[: 2 * repeats], runs[2 * repeats :]


def _repeats(frames: range) -> int:
    return min(math.ceil(STEPS / len(frames)), 4)


def fly(record: Record, frames: range, fleets: Sequence[Fleet], key: Array, lead: int = 0) -> list[FleetRun]:
    """The fleets set out `lead` frames earlier, and what they read there is not part of their runs."""
    random, analysis = generator(key), AnalysisGrid(record.grid)
    runs: list[FleetRun] = [[] for _ in fleets]
    checked = frames[len(frames) // 6 :]
    checked = checked[:: math.ceil(len(checked) * _repeats(frames) / CHECKS)]
    for index in range(max(frames.start - lead, 0), frames.stop):
        fields, time = record.read(range(index, index + 1), record.channels)[:, 0], record.time[index]
        for vehicles, run in zip(fleets, runs, strict=True):
            vehicle, position, values = vehicles.visit(time, fields)
            if index not in frames:
                continue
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


def readings_of(run: FleetRun) -> Observations:
    return Observations(*map(np.concatenate, zip(*(observations for observations, _ in run), strict=True)))


def _assimilate(rom: ReducedOrderModel, run: FleetRun, smooth: bool) -> Iterator[tuple[Posterior, Truth]]:
    state, filtered = cycle.initial_state(rom, np.full(len(rom.channels), np.nan))._replace(monitor=None), []
    batches = [each._replace(time=0 * each.time + rom.origin + step * rom.dt) for step, (each, _) in enumerate(run)]
    for step, (observations, (_, check)) in enumerate(zip(batches, run, strict=True)):
        if len(observations.time):
            state, _ = cycle.update(rom, state, observations, step)
        if check is not None and smooth:
            filtered.append((step, cycle.predict(rom, state, step), check))
        elif check is not None:
            yield Posterior(rom, cycle.predict(rom, state, step)), check
    if smooth:
        whole = Observations(*map(np.concatenate, zip(*batches, strict=True)))
        backward = BackwardFilter(rom, whole, np.sqrt(state.noise) * rom.scale)
        for step, forward, check in reversed(filtered):
            yield Posterior(rom, smoothed(rom, forward, backward.after(step))), check


class Validation(NamedTuple):
    """`error` is the rms error over the mean's, averaged over runs and channels, anywhere and near the vehicles."""

    error: float
    # For each point that was checked: the error, the mean's error, and its `Spread`.
    points: Float[NDArray, "6 point channel"]
    unknown_share: Float[NDArray, " point"]  # of the state that it was checked in

    def with_points_of(self, other: "Validation") -> "Validation":
        points, shares = (np.concatenate(pair, axis) for *pair, axis in zip(self[1:], other[1:], (1, 0), strict=True))
        return Validation(self.error, points, shares)


# From the size of a steered fleet to the filter's validation with it, and the smoother's.
Steered = Callable[[int], Sequence[Validation]]


def validate(rom: ReducedOrderModel, fleet_runs: Sequence[FleetRun], smooth: bool = False) -> Validation:
    ratios, points, shares = [], [], []
    for run in fleet_runs:
        rows = []
        for posterior, (position, truth) in _assimilate(rom, run, smooth):
            rows.append(
                (
                    posterior.values(position) - truth,
                    rom.grid.sample(rom.mean, position) - truth,
                    *posterior.uncalibrated(position),
                )
            )
            shares.append(np.full(len(position), rom.unknown_share(posterior.state.gaussian.deficit)))
        points += rows
        for part in np.split((np.array(rows)[:, :2] / rom.scale) ** 2, [ANYWHERE], 2):
            ours, mean = np.sum(part, (0, 2), where=~np.isnan(part[:, 1:])) + 1e-6
            ratios.append(np.sqrt(ours / mean))
    error = float(np.nan_to_num(np.mean(ratios), nan=math.inf))
    return Validation(error, np.concatenate(points, 1), np.concatenate(shares))


def with_blend(
    rom: ReducedOrderModel, blend: blending.Blend, fleet_runs: Sequence[FleetRun], filtered: Validation
) -> tuple[blending.Blend | None, Validation]:
    """With its best weight, or None if that is 0; and the filter's validation in those runs, once it is blended."""

    def checks() -> Iterator[tuple[blending.Process | None, NDArray, NDArray]]:
        for run in fleet_runs:
            for step, (latest, check) in enumerate(run):
                if check is not None and len(latest.time):
                    recent = readings_of(run[: step + 1][-blending.REMEMBERED :])
                    yield blend.given(recent, float(latest.time[0]), 0.0, rom.land), *check
                elif check is not None:
                    yield None, *check

    points = filtered.points.copy()
    errors = points[0, :, :2]
    changes = blending.changes(checks(), errors)
    if not (weight := blending.best_weight(errors, changes)):
        return None, filtered
    errors += weight * changes
    return blend._replace(weight=weight), filtered._replace(points=points)


def _covering(error: NDArray, std: Callable[[float], NDArray]) -> float:
    """The exponent with which the interval holds. Where it hardly matters, it stays near 1."""
    coverage = np.array([calibration.is_covered(error, std(exponent)).mean() for exponent in EXPONENTS])
    return float(EXPONENTS[np.argmin(np.abs(coverage - calibration.LEVEL) + 0.01 * np.abs(np.log(EXPONENTS)))])


def _known(points: NDArray, inflation: float = 1.0) -> tuple[NDArray, NDArray, Spread]:
    """Of one channel: the error and the mean's error, both over the inflation, and the spread."""
    error, anomaly, *spread = np.abs(points[:, np.isfinite(points).all(0)]).astype(np.float32)
    return error / inflation, anomaly / inflation, Spread(*spread)


def _table(validation: Validation, inflation: NDArray, knots: int = KNOTS) -> Float[NDArray, "knot 1+2*channel"]:
    """One vehicle's errors are not in the proportion to its variance that a fleet's are, so each group has an exponent.

    Of the factors on the residual, the one is taken whose intervals have the best interval score.
    """
    groups = np.array_split(np.argsort(validation.unknown_share, kind="stable"), knots)
    table = np.ones((knots, 2, len(inflation)))
    for c, own in enumerate(inflation.tolist()):
        known, scores = [_known(validation.points[:, rows, c], own) for rows in groups], {}
        for factor in FACTORS if all(len(error) for error, *_ in known) else ():
            exponents, score = [], 0.0
            for error, _, spread in known:
                exponents.append(_covering(error, functools.partial(spread.calibrated, factor=factor)))
                score += math.log(calibration.interval_score(error, spread.calibrated(exponents[-1], factor)))
            scores[score] = exponents, [factor] * knots
        if scores:
            table[:, :, c] = np.transpose(scores[min(scores)])
    return np.column_stack([[np.median(validation.unknown_share[rows]) for rows in groups], table.reshape(knots, -1)])


def _with_steered(tables: NDArray, inflation: NDArray, steered: Steered, fleet: int) -> NDArray:
    """Steered vehicles stay where the filter expects most, and so gain less than it thinks.

    The `fleet` adds a group if it knows more than all others, and single vehicles add one where the others leave a gap.
    Theirs holds on into the gap, since a longer log or a second vehicle gains less than the filter counts on.
    """

    def knots(size: int) -> NDArray:
        return np.array([_table(each, inflation, 1) for each in steered(size)])

    if np.all((first := knots(fleet))[:, 0, 0] < tables[:, 0, 0]):
        tables = np.concatenate([first, tables], 1)
    if np.max(tables[0, 1:, 0] / tables[0, :-1, 0]) > GAP:
        single = knots(1).repeat(2, 1)
        single[:, 0, 0] /= math.sqrt(GAP)
        tables = np.array([table[np.argsort(table[:, 0])] for table in np.concatenate([single, tables], 1)])
    return tables


def calibrate(
    filtered: Validation, smoothed: Validation, steered: Steered | None = None, fleet: int = 1
) -> dict[str, Any]:
    """The model's fields with which intervals cover 90%: without observations, and with few or many."""
    inflation, exponent = np.ones((2, filtered.points.shape[2]))
    for c in range(len(inflation)):
        error, anomaly, spread = _known(filtered.points[..., c])
        if len(error):
            inflation[c] = max(calibration.inflation(anomaly / spread.prior_std), 0.1)
            exponent[c] = _covering(error / inflation[c], spread.pooled)
    tables = np.array([_table(filtered, inflation), _table(smoothed, inflation)])
    tables = _with_steered(tables, inflation, steered, fleet) if steered else tables
    return {"inflation": inflation, "variance_exponent": exponent, "calibration": tables}
