"""The kernel's settings, from the readings: the most probable ones, or a sample where few readings leave them open."""

import itertools

import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray
from scipy import optimize, special

from t2f_jax.assimilation.gp import kernel, kriging
from t2f_jax.assimilation.gp.kernel import WHERE, Prior
from t2f_jax.assimilation.gp.kriging import BLOCK, Data, System
from t2f_jax.assimilation.gp.neighbours import Neighbours

PARTICLES, MOVES, MEMBERS = 128, 16, 32
FAULTS = 0.02  # the share of faulty readings that is expected
BLOCKS, STEPS = 40, 35


def sample(data: Data, prior: Prior, random: np.random.Generator) -> tuple[NDArray, Bool[NDArray, "members n"]]:
    """Draws from the posterior by sequential Monte Carlo, which finds several optima and weighs them.

    Each member is a vector of settings, and the readings that it takes to be faulty. Those say nothing of the flow.
    """
    system, count = System.of(data), len(data.point)
    # A faulty reading has Student's distribution with two degrees of freedom, as wide as the flow's.
    as_fault = (1 + (data.counts > 0).sum(1) / 2) * np.log1p((data.values**2).sum(1) / 2)

    def surprise(vectors: NDArray, faulty: NDArray) -> NDArray:
        return kriging.surprise(vectors, system, ~faulty[:, system.known % count]) + faulty @ as_fault

    def penalty(vectors: NDArray, faulty: NDArray) -> NDArray:
        return prior.penalty(vectors) - special.logit(FAULTS) * faulty.sum(1)

    low, high = (special.ndtr((edge - prior.centre) / prior.width) for edge in (prior.low, prior.high))
    drawn = special.ndtri(low + (high - low) * random.random((PARTICLES, len(low))))
    vectors = np.clip(prior.centre + prior.width * drawn, prior.low, prior.high)
    faulty = random.random((PARTICLES, count)) < FAULTS
    costs, heat, stride = surprise(vectors, faulty), 0.0, 0.8
    while heat < 1:
        rises = (1 - heat) * 0.8 ** np.arange(80)
        weights = special.softmax(-rises[:, None] * (costs - costs.min()), axis=1)
        even = np.append(1 / (weights[:-1] ** 2).sum(1) >= PARTICLES / 2, True).argmax()
        heat = heat + rises[even] if even else 1.0
        chosen = np.searchsorted(np.cumsum(weights[even])[:-1], (np.arange(PARTICLES) + random.random()) / PARTICLES)
        vectors, faulty, costs = vectors[chosen], faulty[chosen], costs[chosen]
        for move in range(MOVES):
            tried, flipped = vectors, faulty
            if move % 4 == 0:
                flipped = faulty ^ (np.arange(count) == random.integers(count, size=(PARTICLES, 1)))
            else:
                # Differences between particles have the posterior's own shape. Moving a few settings at a time
                # suits a posterior in which some are pinned down and most are not.
                step = vectors[random.permutation(PARTICLES)] - vectors[random.permutation(PARTICLES)]
                step += 0.05 * (prior.high > prior.low) * random.standard_normal(step.shape)
                tried = vectors + stride * step * (random.random(step.shape) < 0.3)
            cost, inside = np.full(PARTICLES, np.inf), ((tried >= prior.low) & (tried <= prior.high)).all(1)
            if inside.any():
                cost[inside] = surprise(tried[inside], flipped[inside])
            rise = heat * (cost - costs) + penalty(tried, flipped) - penalty(vectors, faulty)
            taken = rise < random.exponential(size=PARTICLES)
            vectors, faulty = np.where(taken[:, None], tried, vectors), np.where(taken[:, None], flipped, faulty)
            costs, stride = np.where(taken, cost, costs), stride * np.exp(bool(move % 4) * (taken.mean() - 0.3))
    return vectors[:: PARTICLES // MEMBERS], faulty[:: PARTICLES // MEMBERS]


def _blocks(data: Data, paces: list[float], most: int, random: np.random.Generator) -> tuple[list[Data], float]:
    """Blocks like those that predict, and the weight that makes each reading count at most once."""
    each = int(np.clip(len(data.point) // (BLOCK // 2), 4, most)) // len(paces)
    rows = np.concatenate(
        [Neighbours(data.point, pace).around(random.choice(data.point, each, replace=False)) for pace in paces]
    )
    return [data.take(own) for own in rows], len(np.unique(rows)) / rows.size


def _start(prior: Prior, systems: list[System], patterned: bool) -> NDArray:
    """The best of a few guesses, in which eddies lead or else rough and changing patterns do."""
    starts = []
    for length, duration, noise, shared in itertools.product((0, -1.5, -3.5), (1.5, -1), (0, 2.5), (0, 2.3)):
        vector = prior.centre.copy()
        # A part that starts at nothing stays there. Sea ice and tides move a whole fleet at once, and what is left
        # may be a tenth of that.
        vector[WHERE.amplitude] = np.log((0.1, 0.1, 0.7, 0.7) if patterned else (0.5, 0.5, 0.2, 0.2)) - shared
        vector[WHERE.uniform[0]] += shared
        vector[WHERE.constant] = np.log(0.2)
        vector[WHERE.smoothness] = np.log((1, 1, 0.1, 0.1) if patterned else 3)
        vector[WHERE.length] += length
        vector[WHERE.duration] = duration + np.array([0, 0, 3, 3]) * (not patterned)
        vector[WHERE.noise] += noise - shared
        starts.append(np.clip(vector, prior.low, prior.high))
    guesses = np.unique(starts, axis=0)
    return guesses[np.median([kriging.surprise(guesses, s) for s in systems[:: 1 + len(systems) // 8]], 0).argmin()]


def _most_probable(systems: list[System], weight: float, prior: Prior, freedom: float, start: NDArray) -> NDArray:
    """Maximises the prior times the likelihoods of the blocks."""

    def cost(vector: NDArray) -> tuple[float, NDArray]:
        values, slopes = zip(*(kriging.surprise_and_slope(vector, system, freedom) for system in systems), strict=True)
        value = weight * sum(values) + prior.penalty(vector)
        slope = weight * sum(slopes) + (vector - prior.centre) / prior.width**2
        size = weight * len(systems) * BLOCK  # per reading, so that the search's first step is a modest one
        return value / size, slope / size

    bounds = optimize.Bounds(prior.low, prior.high)
    options = {"maxiter": STEPS, "maxfun": 2 * STEPS, "maxcor": STEPS, "ftol": 1e-4}
    return optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def _error(vector: NDArray, blocks: list[Data]) -> float:
    """The median error when the rest of a block predicts each of its vehicles, or each reading of a single one."""
    errors = []
    for block in blocks:
        system, group = System.of(block), block.vehicle if np.ptp(block.vehicle) else np.arange(len(block.vehicle))
        inverse, group = kriging.precision(kernel.unpack(vector), system)[0], group[system.known % len(group)]
        errors.append(abs(np.linalg.solve(inverse * (group[:, None] == group), inverse @ system.values)))
    return float(np.median(np.concatenate(errors)))  # a few lone vehicles would decide a mean


def roughly(data: Data, prior: Prior, freedom: float, random: np.random.Generator) -> NDArray:
    """Settings that are good enough to choose neighbours and to tell wild readings."""
    blocks, weight = _blocks(data, [0.3, 3.0], BLOCKS // 3, random)
    systems = [System.of(block) for block in blocks]
    return _most_probable(systems, weight, prior, freedom, _start(prior, systems, patterned=False))


def refined(
    data: Data, prior: Prior, freedom: float, pace: float, rough: NDArray, random: np.random.Generator
) -> NDArray:
    """The better of two optima, by the errors of vehicles that are left out. Its cost does not grow with the log."""
    blocks, weight = _blocks(data, [pace], 3 * BLOCKS, random)
    systems = [System.of(block) for block in blocks[:BLOCKS]]
    weight = min(1.0, weight * len(blocks) / len(systems))
    starts = [rough, _start(prior, systems, patterned=True)] if np.ptp(data.point[:, 2]) else [rough]
    optima = [_most_probable(systems, weight, prior, freedom, start) for start in starts]
    return min(optima, key=lambda vector: _error(vector, blocks))


def pace(vector: NDArray, components: int, distance: float) -> float:
    """The distance that counts as one unit of time, for the parts that tell apart two points `distance` apart."""
    settings, parts = kernel.unpack(vector), list(kernel.PARTS[components])
    length = settings.length[parts]
    speeds = np.hypot(length / settings.duration[parts], [np.hypot(*kernel.travel(settings, part)) for part in parts])
    differences = 1 - kernel.correlation((distance / length) ** 2, settings.smoothness[parts])[0]
    return float(np.average(speeds, weights=settings.amplitude[parts] ** 2 * differences))
