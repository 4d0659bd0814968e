"""The hyperparameters, from the observations: the most probable, or a sample where a few leave them open."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import scipy  # it imports each of its parts on first use
from jaxtyping import Bool
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import hyperparameters, kernel, kriging, tides
from t2f_jax.assimilation.gp.hyperparameters import ABSENT, PARTS, WHERE, Prior
from t2f_jax.assimilation.gp.kriging import BLOCK, Data, System
from t2f_jax.assimilation.gp.neighbours import Neighbours, union
from t2f_jax.core import forking
from t2f_jax.core.land import LandMask

PARTICLES, MOVES, MEMBERS = 128, 16, 32
FAULTS = 0.02  # the share of faulty observations that is expected
BLOCKS, STEPS = 36, 13
GROUPS, RENEWAL = 4, 2  # of blocks, of which one each tells the curvature; and the steps for which that serves
DAMPING = 0.01
ENOUGH = 0.15  # in the logarithm of the likelihood: the search ends when a step promises less
LONG = (44, 20, 12)  # observations of the nearest vehicles in a block that spans the tides
EVIDENCE = 2.0  # in the logarithm of the likelihood, without which a rotary line is absent
WEAKEST = 0.01  # amplitude of the strongest line, in spreads of the velocity
NEGLIGIBLE = 0.3  # the same for a Helmholtz part


def sample(data: Data, prior: Prior, random: np.random.Generator) -> tuple[NDArray, Bool[NDArray, "members n"]]:
    """Draws from the posterior by sequential Monte Carlo, which finds several optima and weighs them.

    Each member is a vector of hyperparameters, and the observations that it takes to be faulty. Those say nothing
    of the flow.
    """
    system, count = System.of(data), len(data.point)
    # A faulty observation has Student's distribution with two degrees of freedom, as wide as the flow's.
    as_fault = (1 + (data.counts > 0).sum(1) / 2) * np.log1p((data.values**2).sum(1) / 2)

    def deviance(vectors: NDArray, faulty: NDArray) -> NDArray:
        return kriging.deviance(vectors, system, ~faulty[:, system.known % count]) + faulty @ as_fault

    def penalty(vectors: NDArray, faulty: NDArray) -> NDArray:
        return prior.penalty(vectors) - scipy.special.logit(FAULTS) * faulty.sum(1)

    low, high = (scipy.special.ndtr((edge - prior.centre) / prior.width) for edge in (prior.low, prior.high))
    drawn = scipy.special.ndtri(low + (high - low) * random.random((PARTICLES, len(low))))
    vectors = np.clip(prior.centre + prior.width * drawn, prior.low, prior.high)
    faulty = random.random((PARTICLES, count)) < FAULTS
    costs, heat, stride = deviance(vectors, faulty), 0.0, 0.8
    while heat < 1:
        rises = (1 - heat) * 0.8 ** np.arange(80)
        weights = scipy.special.softmax(-rises[:, None] * (costs - costs.min()), axis=1)
        even = np.append(1 / (weights[:-1] ** 2).sum(1) >= PARTICLES / 2, True).argmax()
        heat = heat + rises[even] if even else 1.0
        chosen = np.searchsorted(np.cumsum(weights[even])[:-1], (np.arange(PARTICLES) + random.random()) / PARTICLES)
        vectors, faulty, costs = vectors[chosen], faulty[chosen], costs[chosen]
        for move in range(MOVES):
            tried, flipped = vectors, faulty
            if move % 4 == 0:
                flipped = faulty ^ (np.arange(count) == random.integers(count, size=(PARTICLES, 1)))
            else:
                # Differences between particles have the posterior's own shape. Moving a few numbers at a time
                # suits a posterior in which some are pinned down and most are not.
                step = vectors[random.permutation(PARTICLES)] - vectors[random.permutation(PARTICLES)]
                step += 0.05 * (prior.high > prior.low) * random.standard_normal(step.shape)
                tried = vectors + stride * step * (random.random(step.shape) < 0.3)
            cost, inside = np.full(PARTICLES, np.inf), ((tried >= prior.low) & (tried <= prior.high)).all(1)
            if inside.any():
                cost[inside] = deviance(tried[inside], flipped[inside])
            rise = heat * (cost - costs) + penalty(tried, flipped) - penalty(vectors, faulty)
            taken = rise < random.exponential(size=PARTICLES)
            vectors, faulty = np.where(taken[:, None], tried, vectors), np.where(taken[:, None], flipped, faulty)
            costs, stride = np.where(taken, cost, costs), stride * np.exp(bool(move % 4) * (taken.mean() - 0.3))
    return vectors[:: PARTICLES // MEMBERS], faulty[:: PARTICLES // MEMBERS]


def _blocks(
    data: Data, paces: list[float], most: int, land: LandMask | None, span: float, random: np.random.Generator
) -> tuple[list[Data], float]:
    """Blocks like those that predict, and the weight that makes each observation count at most once.

    With a `span`, every other block follows a few tracks for that long.
    """
    each, blocks = int(np.clip(len(data.point) // (BLOCK // 2), 4, most)) // len(paces), []
    for pace in paces:
        neighbours, sites = Neighbours(data, pace, land), random.choice(data.point, each, replace=False)
        for index, (site, rows) in enumerate(zip(sites, neighbours.around(sites), strict=True)):
            if span and index % 2:
                vehicles = np.append(data.vehicle[rows[0]], random.permutation(data.vehicle[rows[rows >= 0]]))
                rows = union([rows[:4], neighbours.along_tracks(vehicles, site[2], span, LONG)], sum(LONG) + 4)
            blocks.append(rows[rows >= 0])
    every = np.concatenate(blocks)
    return [data.take(rows) for rows in blocks], len(np.unique(every)) / len(every)


def _harmonic_guess(prior: Prior, blocks: list[Data]) -> tuple[NDArray, float]:
    """The lines' amplitudes from least squares along single tracks, and the logarithm of the spread that they leave.

    A search that starts with weak lines may end with a smooth change in their place, which continues no tide.
    """
    vector, amounts, left = prior.centre.copy(), list[NDArray](), list[float]()
    if len(vector) == hyperparameters.WITHOUT_TIDES:
        return vector, 0.0
    signed = [line[1:] for line in tides.LINES]
    free = sorted({each for each, where in zip(signed, WHERE.rotary, strict=True) if vector[where] > ABSENT})
    for block in sorted(blocks, key=lambda block: -np.ptp(block.point[block.vehicle == block.vehicle[0], 2]))[:8]:
        track = block.take(np.flatnonzero(block.vehicle == block.vehicle[0]))
        time, w = track.point[:, 2] - track.point[:, 2].mean(), track.values @ (1, 1j)
        waves = [np.exp(1j * sense * block.frequencies[0, index] * time) for index, sense in free]
        columns = np.column_stack([*waves, time / (np.ptp(time) or 1), np.ones(len(w))])
        fitted = np.linalg.solve(columns.conj().T @ columns + 0.3 * np.eye(len(free) + 2), columns.conj().T @ w)[:-2]
        amounts, left = [*amounts, abs(fitted)], [*left, np.std(w - columns[:, :-2] @ fitted) / np.sqrt(2)]
    for line, where in zip(tides.LINES, WHERE.rotary, strict=True):
        if vector[where] > ABSENT:
            share = 0.3 if line[:2] == (tides.LOCAL, 0) else 0.7  # M2 has both a regional and a local line
            vector[where] = np.log(share * np.median(amounts, 0)[free.index(line[1:])] + 0.003)
    return vector, float(np.log(np.clip(2 * np.median(left), 0.03, 1)))


def _start(prior: Prior, systems: list[System], patterned: bool, centre: NDArray, level: float) -> NDArray:
    """The best of a few guesses, in which eddies lead or else rough and changing patterns do.

    The rotary terms are those of `centre`, and the rest has the spread exp(`level`).
    """
    starts = []
    for length, duration, noise, shared in itertools.product((0, -1.5, -3.5), (1.5, -1), (0, 2.5), (0, 2.3)):
        vector = np.append(prior.centre[: hyperparameters.WITHOUT_TIDES], centre[hyperparameters.WITHOUT_TIDES :])
        # A part that starts at nothing stays there. Sea ice and tides move a whole fleet at once, and what is left
        # may be a tenth of that.
        vector[WHERE.amplitude] = np.log((0.1, 0.1, 0.7, 0.7) if patterned else (0.5, 0.5, 0.2, 0.2)) - shared
        vector[WHERE.uniform[0]] += shared
        vector[WHERE.constant] = np.log(0.2)
        vector[WHERE.smoothness] = np.log((1, 1, 0.1, 0.1) if patterned else 3)
        vector[WHERE.length] += length
        vector[WHERE.duration] = duration + np.array([0, 0, 3, 3]) * (not patterned)
        vector[WHERE.noise] += noise - shared
        vector[[*WHERE.amplitude, WHERE.uniform[0]]] += level
        starts.append(np.where(vector == ABSENT, ABSENT, np.clip(vector, prior.low, prior.high)))
    guesses = np.unique(starts, axis=0)
    costs = forking.each(functools.partial(kriging.deviance, guesses), systems[:: 1 + len(systems) // 8])
    return guesses[np.median(costs, 0).argmin()]


def _most_probable(
    systems: list[System], weight: float, prior: Prior, freedom: float, start: NDArray, steps: int
) -> NDArray:
    """Maximises the prior times the likelihoods of the blocks, by Fisher scoring within a trust region."""
    prior = prior.holding(start == ABSENT, ABSENT)
    groups = [systems[first::GROUPS] for first in range(min(GROUPS, len(systems)))]

    def search(own: Sequence[list[System]], summed: forking.Summed) -> NDArray:
        vector, free, radius, age = np.clip(start, prior.low, prior.high), prior.high > prior.low, 1.0, 0
        here, slope = [kriging.Likelihood(group, freedom, vector) for group in own], None
        for _ in range(steps):
            if slope is None:
                gradient = summed([part.gradient(free) for part in here])
                slope = (weight * gradient + (vector - prior.centre) / prior.width**2)[free]
                if age % RENEWAL == 0:
                    information = summed([part.information(free) for part in here]) * len(systems) / len(groups)
                    curvature = (weight * information + np.diag(prior.width**-2))[np.ix_(free, free)]
            root = np.linalg.cholesky(curvature + np.eye(free.sum()) * np.linalg.norm(slope) / radius * DAMPING)
            bounds = np.maximum(prior.low - vector, -radius)[free], np.minimum(prior.high - vector, radius)[free]
            step = scipy.optimize.lsq_linear(root.T, -np.linalg.solve(root, slope), bounds, "bvls").x
            if (promised := -step @ (slope + curvature @ step / 2)) < ENOUGH:
                break
            (trial := vector.copy())[free] += step
            there = [kriging.Likelihood(group, freedom, trial) for group in own]
            saved = summed([before.cost - after.cost for before, after in zip(here, there, strict=True)])
            gain = weight * saved + prior.penalty(vector) - prior.penalty(trial)
            radius = abs(step).max() / 2.5 if gain < promised / 4 else min(1.5 * radius, 1.5)
            if gain > 0:
                vector, here, slope, age = trial, there, None, (age + 1) * (gain > promised / 2)
        return np.clip(vector, prior.low, prior.high)

    return forking.in_step(search, groups)


def _error(vector: NDArray, blocks: list[Data]) -> float:
    """The median error when the rest of a block predicts each of its vehicles, or each observation of a single one."""
    errors = []
    for block in blocks:
        system, group = System.of(block), block.vehicle if np.ptp(block.vehicle) else np.arange(len(block.vehicle))
        inverse, group = system.precision(vector)[0], group[system.known % len(group)]
        errors.append(abs(np.linalg.solve(inverse * (group[:, None] == group), inverse @ system.values)))
    return float(np.median(np.concatenate(errors)))  # a few lone vehicles would decide a mean


def _prune(vector: NDArray, amplitudes: Sequence[NDArray], systems: list[System], least: float) -> NDArray:
    """Without each set of amplitudes whose loss adds less than `least` to the deviance, the weakest first."""

    def deviance(vector: NDArray) -> float:
        return sum(kriging.deviance(vector[None], system)[0] for system in systems)

    before = deviance(vector)
    for where in sorted(amplitudes, key=lambda where: vector[where].max()):
        without = np.where(np.isin(np.arange(len(vector)), where), ABSENT, vector)
        if (after := deviance(without)) < before + least:
            vector, before = without, after
    return vector


def _prune_parts(vector: NDArray, systems: list[System], weight: float) -> NDArray:
    """A part that is absent costs no time."""
    parts = sorted(WHERE.amplitude[list(PARTS[systems[0].components])], key=lambda where: vector[where])
    weak = [np.array([where]) for where in parts[:-1] if ABSENT < vector[where] < vector[parts[-1]] - 1.5]
    return _prune(vector, weak, systems, NEGLIGIBLE / weight) if weak else vector


def _prune_lines(vector: NDArray, systems: list[System], weight: float) -> NDArray:
    """The two senses of a constituent stand or fall together."""
    if len(vector) == hyperparameters.WITHOUT_TIDES:
        return vector
    if vector[WHERE.rotary].max() < np.log(WEAKEST):  # such lines only fit the colour of the noise
        return np.where(np.isin(np.arange(len(vector)), WHERE.rotary), ABSENT, vector)
    kinds = [line[:2] for line in tides.LINES]
    lines = [WHERE.rotary[[kind == each for each in kinds]] for kind in dict.fromkeys(kinds)]
    return _prune(vector, [where for where in lines if vector[where].max() > ABSENT], systems, EVIDENCE / weight)


def first_guess(
    data: Data, prior: Prior, freedom: float, land: LandMask | None, span: float, random: np.random.Generator
) -> NDArray:
    """Good enough to choose neighbours and to tell outliers. It has only the rotary lines that the tracks show."""
    blocks, weight = _blocks(data, [0.3, 3.0], BLOCKS // 3, land, span, random)
    systems = [System.of(block) for block in blocks]
    vector = _most_probable(
        systems, weight, prior, freedom, _start(prior, systems, False, *_harmonic_guess(prior, blocks)), STEPS
    )
    return _prune_lines(vector, systems, weight)


def refine(
    data: Data,
    prior: Prior,
    freedom: float,
    land: LandMask | None,
    span: float,
    pace: float,
    guess: NDArray,
    random: np.random.Generator,
) -> NDArray:
    """From the better of two starts, by the errors of vehicles that are left out. A longer log costs no more."""
    blocks, weight = _blocks(data, [pace], 3 * BLOCKS, land, span, random)
    systems = [System.of(block) for block in blocks[:BLOCKS]]
    weight, few = min(1.0, weight * len(blocks) / len(systems)), systems[: max(len(systems) // 3, 4)]
    starts = [guess]
    if np.ptp(data.point[:, 2]):
        start = _start(prior, systems, True, guess, _harmonic_guess(prior, blocks)[1])
        starts.append(_most_probable(few, weight, prior, freedom, np.where(guess == ABSENT, ABSENT, start), STEPS))
    start = _prune_parts(min(starts, key=lambda vector: _error(vector, blocks[-BLOCKS:])), few, weight)
    best = _most_probable(systems, weight, prior, freedom, start, STEPS if span else 2 * STEPS)
    return _prune_parts(_prune_lines(best, systems[: 2 * len(few)], weight), few, weight)


def pace(vector: NDArray, components: int, distance: float) -> float:
    """The distance that counts as one unit of time, for the parts that tell apart two points `distance` apart."""
    h, parts = hyperparameters.unpack(vector), list(PARTS[components])
    length, travel = h.length[parts], np.isin(parts, hyperparameters.EDDIES) * np.hypot(*kernel.travel(h))
    differences = 1 - kernel.correlation((distance / length) ** 2, h.smoothness[parts])[0]
    speeds = np.hypot(length / h.duration[parts], travel)
    return float(np.average(speeds, weights=h.amplitude[parts] ** 2 * differences))


def length(vector: NDArray) -> float:
    """The usual size of the velocity's structures."""
    h = hyperparameters.unpack(vector)
    lengths, weights = h.length, h.amplitude**2
    if len(h.rotary):
        lengths = np.append(lengths, h.rotary_length[[line.group for line in tides.LINES]])
        weights = np.append(weights, h.rotary**2)
    return float(np.exp(np.average(np.log(lengths), weights=weights)))
