"""Exact Gaussian algebra on one block of observations, in double precision.

Matrices this small gain nothing from JAX, whose compilation would take longer than most fits.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.linalg import lapack

from t2f_jax.assimilation.gp import hyperparameters, kernel, tides
from t2f_jax.assimilation.gp.hyperparameters import Hyperparameters
from t2f_jax.assimilation.gp.kernel import Lag, Term

BLOCK = 64  # observations in a block, at most, unless it must span a tide
LEAST_VARIANCE = 1e-7
# A series of maps is tried in single precision from this noise on, in spreads. That is kept if the remaining
# variance is at least this share of the prior's, and so a hundred times its rounding.
NOISY, RESOLVED = 0.005, 1e-4
BAND = 48  # rows of a triangular matrix


class Data(NamedTuple):
    """Observations of one quantity, each the mean of `counts` raw ones. A count of 0 marks a value that is missing."""

    point: Float[NDArray, "n 3"]  # x, y, t
    vehicle: Int[NDArray, " n"]
    values: Float[NDArray, "n components"]
    counts: Float[NDArray, "n components"]
    frequencies: Float[NDArray, "n frequency"]  # of the rotary terms, if any. A block takes those of its first row.

    def take(self, rows: NDArray) -> "Data":
        """The row -1 is padding, and is dropped."""
        rows = rows[rows >= 0]
        return Data(*(column[rows] for column in self))


def terms_of(vector: NDArray, components: int) -> tuple[Term, ...]:
    return kernel.terms(components, *hyperparameters.present(vector, components))


@functools.lru_cache(64)
def _pairs(size: int, components: int) -> tuple[NDArray, NDArray, NDArray]:
    """Each pair of rows once, and where each entry of the matrix stands in the list of the pairs' covariances."""
    first, second = np.tril_indices(size)
    pair, lower = np.zeros((size, size), int), np.tri(size, dtype=bool)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    blocks = [
        [pair + len(first) * np.where(lower, a * components + b, b * components + a) for b in range(components)]
        for a in range(components)
    ]
    return first, second, np.block(blocks)


class System(NamedTuple):
    """What a block's covariance matrix needs besides the hyperparameters. All of u comes before all of v."""

    lag: Lag
    layout: Int[NDArray, "known known"]
    known: Int[NDArray, " known"]  # the values that are not missing
    values: Float[NDArray, " known"]

    @classmethod
    def of(cls, block: Data) -> "System":
        first, second, layout = _pairs(*block.values.shape)
        known, points = np.flatnonzero(block.counts.T), np.ascontiguousarray(block.point.T)
        turns = np.exp(1j * block.frequencies[0, :, None] * points[2])
        turns = turns.take(first, 1) * turns.conj().take(second, 1)
        x, y, t = points.take(first, 1) - points.take(second, 1)
        lag = Lag(
            x,
            y,
            t,
            np.concatenate([turns.real, turns.imag]),
            (block.vehicle[first] == block.vehicle[second]).astype(float),
            (first == second) * (1 / np.maximum(block.counts.T, 1)).take(first, 1),
        )
        layout = layout if len(known) == len(layout) else layout[np.ix_(known, known)]
        return cls(lag, layout, known, block.values.T.ravel()[known])

    @property
    def components(self) -> int:
        return len(self.lag.inverse_count)

    def _of_terms(self, terms: Sequence[Term], h: Hyperparameters) -> Float[NDArray, "... known known"]:
        entries = [entry for row in kernel.covariance(terms, h, self.lag) for entry in row]
        return np.concatenate(np.broadcast_arrays(*entries), -1).take(self.layout, -1)

    def times(self, terms: Sequence[Term], h: Hyperparameters, dual: NDArray) -> NDArray:
        return self._of_terms(terms, h) @ dual

    def matrix(self, terms: Sequence[Term], h: Hyperparameters) -> Float[NDArray, "... known known"]:
        """Of the observations, with their errors."""
        matrix = self._of_terms((*terms, *kernel.error_terms(self.components)), h)
        np.einsum("...ii->...i", matrix)[...] += LEAST_VARIANCE
        return matrix

    def whitening(self, vector: NDArray) -> Float[NDArray, "known known"]:
        """The inverse of the covariance matrix's lower Cholesky factor."""
        matrix = self.matrix(terms_of(vector, self.components), hyperparameters.unpack(vector))
        factor, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("The observations' covariance is not positive definite.")
        return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]

    def precision(self, vector: NDArray) -> tuple[Float[NDArray, "known known"], float]:
        """The inverse of the covariance matrix, and half the logarithm of its determinant."""
        inverse = self.whitening(vector)
        return inverse.T @ inverse, -np.log(inverse.diagonal()).sum()


def deviance(vectors: Float[NDArray, "members size"], system: System, used: NDArray | None = None) -> NDArray:
    """Minus the logarithm of the Gaussian likelihood, but for a constant, of the values that are `used`."""
    costs, size, terms = [], len(system.values), terms_of(vectors.max(0), system.components)
    for some in np.array_split(
        np.arange(len(vectors)), min(len(vectors), 1 + len(vectors) * system.lag.x.size // 10_000)
    ):
        matrices = system.matrix(terms, hyperparameters.unpack(vectors[some].T[..., None]))
        values = np.broadcast_to(system.values, (len(some), size))
        if used is not None:
            matrices = np.where(used[some, :, None] & used[some, None, :], matrices, np.eye(size))
            values = used[some] * values
        for matrix, own in zip(matrices, values, strict=True):
            factor, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            white = lapack.dtrtrs(factor, own, lower=True)[0]
            costs.append(1e30 if failure else np.log(factor.diagonal()).sum() + 0.5 * white @ white)
    return np.array(costs)


_joined = functools.partial(np.concatenate, axis=-1)


class Likelihood:
    """Of several blocks at one vector. Each has Student's t distribution, which lets it have a variance of its own.

    `cost` is minus its logarithm, but for a constant.
    """

    def __init__(self, systems: Sequence[System], freedom: float, vector: NDArray):
        self._systems, self._freedom, self._vector, self._parts, self.cost = systems, freedom, vector, [], 0.0
        components = systems[0].components
        self._terms = *terms_of(vector, components), *kernel.error_terms(components)
        for system in systems:
            whitening = system.whitening(vector)
            white, total = whitening @ system.values, freedom + len(system.values)
            self.cost += 0.5 * total * np.log1p(white @ white / freedom) - np.log(whitening.diagonal()).sum()
            self._parts.append((whitening, white @ whitening * np.sqrt(total / (freedom + white @ white))))

    def gradient(self, free: NDArray) -> NDArray:
        pairs = []
        for system, (whitening, dual) in zip(self._systems, self._parts, strict=True):
            by_entry, count = whitening.T @ whitening - np.outer(dual, dual), system.components**2
            w = np.bincount(system.layout.ravel(), by_entry.ravel(), count * len(system.lag.x)).reshape(count, -1) / 2
            pairs.append((system.lag, np.array([w[0], w[1] + w[2], w[3], w[1] - w[2]]) if count > 1 else w))
        # Python's own time counts for less beside a few blocks at once.
        joined = [
            (Lag._make(map(_joined, zip(*lags, strict=True))), _joined(weights))
            for lags, weights in (zip(*pairs[first : first + 5], strict=True) for first in range(0, len(pairs), 5))
        ]
        return kernel.gradient(self._terms, self._vector, free, joined)

    def information(self, free: NDArray) -> Float[NDArray, "size size"]:
        """The first block's average information (Gilmour et al., 1995), which stands for its curvature."""
        system, (whitening, dual), h = self._systems[0], self._parts[0], hyperparameters.unpack(self._vector)
        before = {term: system.times((term,), h, dual) for term in self._terms}
        change = np.zeros((len(dual), len(free)))
        for k in np.flatnonzero(free).tolist():
            if terms := kernel.depending_on(self._terms, k):
                moved = hyperparameters.unpack(self._vector + kernel.STEP * (np.arange(len(free)) == k))
                change[:, k] = system.times(terms, moved, dual) - sum(before[term] for term in terms)
        white, along = whitening @ change / kernel.STEP, dual @ change / kernel.STEP
        return (white.T @ white - np.outer(along, along) / (self._freedom + len(dual))) / 2


class Prediction(NamedTuple):
    """The columns are u, v, vorticity and divergence; or only the first two; or T."""

    mean: Float[NDArray, "q columns"]
    variance: Float[NDArray, "q columns"]
    covariance: Float[NDArray, " q"]  # of the first and last components
    explained: Float[NDArray, " q"]  # the share of the components' variance that the observations remove


def _still(vector: NDArray) -> Lag:
    """From a point to itself."""
    zero, count = np.zeros(1), len(tides.NAMES) * (len(vector) == hyperparameters.SIZE)
    return Lag(zero, zero, zero, [1.0] * count + [0.0] * count)


@functools.lru_cache(64)
def _prior_moments(packed: bytes, components: int) -> tuple[NDArray, float]:
    """The variance of each column of a `Prediction`, and its covariance, without any observation."""
    vector = np.frombuffer(packed)
    arguments = terms_of(vector, components), hyperparameters.unpack(vector), _still(vector)
    matrix: NDArray = np.array(kernel.covariance(*arguments))[..., 0]
    derivatives: NDArray = kernel.derivative_variances(*arguments) if components == 2 else np.zeros(0)
    return np.append(matrix.diagonal(), derivatives), matrix[0, -1]


class Conditioned:
    """The process given one block. Its algebra is done once, for any number of points and times."""

    def __init__(self, vector: NDArray, block: Data):
        self.block, self.h, self._components = block, hyperparameters.unpack(vector), block.values.shape[1]
        self.terms, system = terms_of(vector, self._components), System.of(block)
        self.known, self._whitening = system.known, system.whitening(vector) if len(system.known) else np.zeros((0, 0))
        innovations = self._whitening @ system.values
        self._dual, self.misfit = innovations @ self._whitening, float(innovations @ innovations)
        self._variances, self._covariance = _prior_moments(vector.tobytes(), self._components)

    def weights(self, values: Float[NDArray, "member n components"]) -> Float[NDArray, "member components n"]:
        """Those of the block's covariances in the mean, had it held these values."""
        weights = np.zeros((len(values), self.block.values.size))
        flat = values.swapaxes(1, 2).reshape(weights.shape)[:, self.known]
        weights[:, self.known] = flat @ self._whitening.T @ self._whitening
        return weights.reshape(len(values), self._components, -1)

    def predict(self, points: Float[NDArray, "q 3"], derivatives: bool) -> Prediction:
        """Where the same places come at several times, what depends on only one of the two is worked out once."""
        block, components = self.block, self._components
        places, place = np.unique(points[:, :2] @ (1, 1j), return_inverse=True)
        times, time = np.unique(points[:, 2], return_inverse=True)
        if len(places) * len(times) <= 2 * len(points):
            times = times[:, None, None]
        else:
            places, place, times, time = places[place], np.arange(len(points)), points[:, 2], 0 * time
        x, y, t = block.point.T[..., None, None, None]
        lag = Lag(places.real - x, places.imag - y, times - t, kernel.phase_lags(block.frequencies[0], times, t))
        derivatives, prior = derivatives and components == 2, self._variances[:components]
        if lag.t.shape[1] > 1 and self.h.noise[0] > NOISY:
            quick = self._predicted(kernel.with_block(self.terms, self.h, lag, derivatives, np.float32), time, place)
            if (quick.variance[:, :components] + self.h.slip[0] ** 2 > RESOLVED * prior.max()).all():
                return quick
        return self._predicted(kernel.with_block(self.terms, self.h, lag, derivatives), time, place)

    def _predicted(self, table: NDArray, time: NDArray, place: NDArray) -> Prediction:
        """From the table of `kernel.with_block`, in its precision."""
        rows, components = table.reshape(self.block.values.size, -1), self._components
        rows, variances = rows if len(self.known) == len(rows) else rows[self.known], self._variances[: table.shape[3]]
        white = self._whitened(rows)
        mean, removed = (
            each.reshape(table.shape[2:])[time, :, place].astype(float)
            for each in (self._dual.astype(rows.dtype) @ rows, np.einsum("kq,kq->q", white, white))
        )
        white = white.reshape(len(white), *table.shape[2:])
        return Prediction(
            mean,
            np.maximum(variances - removed, LEAST_VARIANCE),
            self._covariance - np.einsum("ktp,ktp->tp", white[:, :, 0], white[:, :, components - 1])[time, place],
            removed[:, :components].sum(-1) / variances[:components].sum(),
        )

    def _whitened(self, rows: NDArray) -> NDArray:
        """In bands, which skip most of the zeros. SciPy's triangular product would hold up the other threads."""
        white, whitening = np.empty_like(rows), self._whitening.astype(rows.dtype, copy=False)
        for first in range(0, len(rows), BAND):
            end = first + BAND
            np.matmul(whitening[first:end, :end], rows[:end], out=white[first:end])
        return white
