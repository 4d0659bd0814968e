"""How far drift forecasts miss, whether their spread holds, and compare_pairs comparisons of missions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Assimilator
from t2f_jax.core.calibration import LEVEL
from t2f_jax.core.land import LandMask
from t2f_jax.navigation import drift
from t2f_jax.navigation.missions.true_flow import TrueFlow, step_within

MEMBERS = 100
RESAMPLES = 4000
TRUE_STEPS = 96  # at least; and two for each frame


def ratio(above: Float[NDArray, " n"], below: Float[NDArray, " n"]) -> dict[str, float]:
    """Of the sums, with a 95% interval from resampling the pairs. One pair gives no interval."""
    if len(above) < 2:
        return {
            "value": above[0] / below[0] if len(above) and below[0] else math.nan,
            "low": math.nan,
            "high": math.nan,
        }
    picks = np.random.default_rng(0).integers(len(above), size=(RESAMPLES, len(above)))
    with np.errstate(invalid="ignore", divide="ignore"):
        low, high = np.quantile(above[picks].sum(1) / below[picks].sum(1), [0.025, 0.975])
        return {"value": above.sum() / below.sum(), "low": low, "high": high}


def compare_pairs(times: Float[NDArray, " mission"], rival: Float[NDArray, " mission"]) -> dict[str, Any]:
    """NaN is a mission that did not arrive. Times are compared where both did."""
    ours, theirs = np.isfinite(times), np.isfinite(rival)
    return {
        "gained": int(np.sum(ours & ~theirs)),
        "forfeited": int(np.sum(theirs & ~ours)),
        "both": int(np.sum(ours & theirs)),
        "time_ratio": ratio(times[ours & theirs], rival[ours & theirs]),
    }


def region_coverage(members: Float[NDArray, "member point 2"], truth: Float[NDArray, "point 2"]) -> dict[str, NDArray]:
    """Whether the truth is in the circle, and the ellipse, about the members' mean that hold 90% of them."""
    gaps = np.concatenate([members, truth[None]]) - members.mean(0)
    inverse = np.linalg.pinv(np.einsum("mpi,mpj->pij", gaps[:-1], gaps[:-1]))
    sizes = {"circle": np.sum(gaps**2, -1), "ellipse": np.einsum("mpi,pij,mpj->mp", gaps, inverse, gaps)}
    return {name: size[-1] <= np.quantile(size[:-1], LEVEL, axis=0) for name, size in sizes.items()}


class ReleaseScore(NamedTuple):
    """The points that were let go at one time, without those that the true flow end_in off the map."""

    misses: dict[str, Float[NDArray, " point"]]  # by method
    covered: dict[str, Bool[NDArray, " point"]]  # by region


def score_release(
    assimilator: Assimilator,
    true_flow: TrueFlow,
    means: Mapping[str, NDArray],
    points: NDArray,
    start: float,
    duration: float,
) -> ReleaseScore:
    """`means` are steady flows (2, y, x) to compare with."""
    grid, steps = true_flow.grid, max(TRUE_STEPS, math.ceil(2 * duration / true_flow.record.frame_dt))
    time, truth, kept = np.linspace(start, start + duration, steps + 1), points, np.ones(len(points), bool)
    for now in time[:-1]:
        truth, lost = true_flow.advance(now, duration / steps, truth, 0.0)
        kept &= ~lost

    def unit_scale(position: NDArray) -> NDArray:
        return np.ones(position.shape[:-1])

    def end_in(mean: NDArray) -> NDArray:
        position, land = points, LandMask.on(grid, assimilator.solid)
        for now in time[:-1]:
            position = step_within(grid, land, [lambda _, at: grid.sample(mean, at)], now, position, duration / steps)[
                0
            ]
        return position

    members = drift.ensemble(assimilator, points, start, start + duration, MEMBERS, unit_scale, walls=True).position[-1]
    ends = {"estimator": members.mean(0)} | {name: end_in(mean) for name, mean in means.items()}
    misses = {name: np.linalg.norm(end - truth, axis=1)[kept] for name, end in ends.items()}
    return ReleaseScore(misses, {name: inside[kept] for name, inside in region_coverage(members, truth).items()})


def summary(releases: Sequence[ReleaseScore]) -> dict[str, Any]:
    """The points of one release share their errors, so the intervals resample whole releases."""
    counts = np.array([len(each.misses["estimator"]) for each in releases])
    misses = {name: np.array([each.misses[name].sum() for each in releases]) for name in releases[0].misses}
    covered = {name: np.array([each.covered[name].sum() for each in releases]) for name in releases[0].covered}
    return {
        "releases": len(releases),
        "points": int(counts.sum()),
        "errors": {name: ratio(sums, counts)["value"] for name, sums in misses.items()},
        "ratios": {name: ratio(misses["estimator"], sums) for name, sums in misses.items() if name != "estimator"},
        "coverage": {name: ratio(sums, counts) for name, sums in covered.items()},
    }
