"""The kernel's settings, from the readings: the most probable ones, or a sample where few readings leave them open."""

import itertools

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import optimize, special

from t2f_jax.estimation.process import kernel, kriging
from t2f_jax.estimation.process.kernel import WHERE, Prior
from t2f_jax.estimation.process.kriging import BLOCK, Data, System
from t2f_jax.estimation.process.neighbours import Neighbours

PARTICLES, MOVES, MEMBERS = 128, 8, 32
BLOCKS, STEPS = 32, 30


def sample(data: Data, prior: Prior, random: np.random.Generator) -> Float[NDArray, "members settings"]:
    """Draws from the posterior by sequential Monte Carlo, which finds several optima and weighs them."""
    system = System.of(data)
    low, high = (special.ndtr((edge - prior.centre) / prior.width) for edge in (prior.low, prior.high))
    drawn = special.ndtri(low + (high - low) * random.random((PARTICLES, len(low))))
    vectors = np.clip(prior.centre + prior.width * drawn, prior.low, prior.high)
    costs, heat, stride = kriging.surprise(vectors, system), 0.0, 0.8
    while heat < 1:
        rises = (1 - heat) * 0.8 ** np.arange(60)
        weights = special.softmax(-rises[:, None] * (costs - costs.min()), axis=1)
        even = np.append(1 / (weights[:-1] ** 2).sum(1) >= PARTICLES / 2, True).argmax()
        heat = heat + rises[even] if even else 1.0
        chosen = np.searchsorted(np.cumsum(weights[even])[:-1], (np.arange(PARTICLES) + random.random()) / PARTICLES)
        vectors, costs = vectors[chosen], costs[chosen]
        for _ in range(MOVES):
            # Differences between particles have the posterior's own shape. Moving a few settings at a time suits
            # a posterior in which some are pinned down and most are not.
            step = vectors[random.permutation(PARTICLES)] - vectors[random.permutation(PARTICLES)]
            step += 0.05 * (prior.high > prior.low) * random.standard_normal(step.shape)
            tried = vectors + stride * step * (random.random(step.shape) < 0.3)
            inside = ((tried >= prior.low) & (tried <= prior.high)).all(1)
            cost = kriging.surprise(np.clip(tried, prior.low, prior.high), system)
            rise = heat * (cost - costs) + prior.penalty(tried) - prior.penalty(vectors)
            taken = inside & (rise < random.exponential(size=PARTICLES))
            vectors, costs = np.where(taken[:, None], tried, vectors), np.where(taken, cost, costs)
            stride *= np.exp(taken.mean() - 0.3)
    return vectors[:: PARTICLES // MEMBERS]


def _blocks(data: Data, paces: list[float], random: np.random.Generator) -> tuple[list[System], float]:
    """Blocks like those that predict, and the weight that makes each reading count at most once."""
    each = int(np.clip(len(data.point) // (BLOCK // 2), 4, BLOCKS)) // len(paces)
    rows = np.concatenate(
        [Neighbours(data.point, pace).around(random.choice(data.point, each, replace=False)) for pace in paces]
    )
    return [System.of(data.take(own)) for own in rows], len(np.unique(rows)) / rows.size


def _starts(prior: Prior) -> NDArray:
    starts = []
    for length, duration, noise in itertools.product((0, -1.5, -3), (1.5, -1), (0, 2.5)):
        vector = prior.centre.copy()
        vector[WHERE.length] += length
        vector[WHERE.duration] += duration
        vector[WHERE.noise] += noise
        starts.append(np.clip(vector, prior.low, prior.high))
    return np.unique(starts, axis=0)


def most_probable(
    data: Data, prior: Prior, freedom: float, paces: list[float], random: np.random.Generator, start: NDArray | None
) -> Float[NDArray, " settings"]:
    """Maximises the prior times the likelihoods of a fixed number of blocks, so its cost does not grow with the log."""
    blocks, weight = _blocks(data, paces, random)

    def cost(vector: NDArray) -> tuple[float, NDArray]:
        values, slopes = zip(*(kriging.surprise_and_slope(vector, block, freedom) for block in blocks), strict=True)
        value = weight * sum(values) + prior.penalty(vector)
        slope = weight * sum(slopes) + (vector - prior.centre) / prior.width**2
        size = weight * len(blocks) * BLOCK  # per reading, so that the search's first step is a modest one
        return value / size, slope / size

    if start is None:
        starts = _starts(prior)
        start = starts[np.median([kriging.surprise(starts, block) for block in blocks[::2]], 0).argmin()]
    bounds = optimize.Bounds(prior.low, prior.high)
    options = {"maxiter": STEPS, "maxfun": 2 * STEPS, "maxcor": STEPS, "ftol": 1e-5}
    return optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def pace(vector: NDArray, components: int, distance: float) -> float:
    """The distance that counts as one unit of time: over each, the flow's pattern changes as much as over the other."""
    settings, parts = kernel.unpack(vector), list(kernel.PARTS[components])
    variance, smoothness = settings.amplitude[parts] ** 2, settings.smoothness[parts]
    speeds = np.array([np.hypot(*kernel.travel(settings, part)) for part in parts])
    rates = np.hypot(1 / settings.duration[parts], speeds / settings.length[parts])
    lags = np.geomspace(1e-5, 1e4, 200)
    in_time = kernel.correlation((lags[:, None] * rates[None]) ** 2, smoothness[None])[0] @ variance
    in_space = kernel.correlation((distance / settings.length[parts]) ** 2, smoothness)[0] @ variance
    return distance / float(np.interp(-max(in_space, 0.3 * variance.sum()), -in_time, lags))
