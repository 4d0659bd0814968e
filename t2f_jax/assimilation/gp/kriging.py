"""Exact Gaussian algebra on one block of a few dozen readings, in double precision.

Matrices this small gain nothing from JAX, whose compilation would take longer than most fits.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from t2f_jax.assimilation.gp import kernel
from t2f_jax.assimilation.gp.gradient import of_errors, of_flow
from t2f_jax.assimilation.gp.kernel import Hyperparameters

BLOCK = 64  # readings in a block, at most
LEAST_VARIANCE = 1e-7
Function = TypeVar("Function", bound=Callable[..., Any])
_threads = functools.cache(ThreadpoolController)


def single_threaded(function: Function) -> Function:
    """On small matrices the threads of BLAS mostly wait for each other: fifty times slower on a busy machine."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with _threads().limit(limits=1, user_api="blas"):
            return function(*arguments, **keywords)

    return call  # type: ignore[return-value]


class Data(NamedTuple):
    """Readings of one quantity, each the mean of `counts` raw ones. A count of 0 marks a value that is missing."""

    point: Float[NDArray, "n 3"]  # x, y, t
    vehicle: Int[NDArray, " n"]
    values: Float[NDArray, "n components"]
    counts: Float[NDArray, "n components"]

    def take(self, rows: NDArray) -> "Data":
        """The row -1 is padding, and is dropped."""
        rows = rows[rows >= 0]
        return Data(*(column[rows] for column in self))


@functools.cache
def _pairs(readings: int, components: int) -> tuple[NDArray, NDArray, NDArray]:
    """Each pair of readings once, and where each entry of the matrix stands in the list of the pairs' covariances."""
    first, second = np.tril_indices(readings)
    pair = np.zeros((readings, readings), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return (
        first,
        second,
        np.block([[pair + (a + b) * len(first) for b in range(components)] for a in range(components)]),
    )


class System(NamedTuple):
    """What a block's covariance matrix needs besides the settings. All of u comes before all of v."""

    lag: Float[NDArray, "3 pairs"]
    same_vehicle: Float[NDArray, " pairs"]
    inverse_count: Float[NDArray, "components pairs"]
    layout: Int[NDArray, "known known"]
    known: Int[NDArray, " known"]  # the values that are not missing
    values: Float[NDArray, " known"]

    @classmethod
    def of(cls, block: Data) -> "System":
        first, second, layout = _pairs(*block.values.shape)
        known, points = np.flatnonzero(block.counts.T), np.ascontiguousarray(block.point.T)
        return cls(
            points.take(first, 1) - points.take(second, 1),
            (block.vehicle[first] == block.vehicle[second]).astype(float),
            (first == second) * (1 / np.maximum(block.counts.T, 1)).take(first, 1),
            layout if len(known) == len(layout) else layout[np.ix_(known, known)],
            known,
            block.values.T.ravel()[known],
        )

    def matrix(self, settings: Hyperparameters) -> Float[NDArray, "... known known"]:
        entries = kernel.covariance(settings, len(self.inverse_count), self.lag)
        for component, inverse in enumerate(self.inverse_count):
            entries[2 * component] += kernel.error_covariance(settings, self.lag, self.same_vehicle, inverse)
        matrix = np.concatenate(entries, -1).take(self.layout, -1)
        np.einsum("...ii->...i", matrix)[...] += LEAST_VARIANCE
        return matrix

    def factor(self, settings: Hyperparameters) -> Float[NDArray, "known known"]:
        factor, failure = lapack.dpotrf(self.matrix(settings).T, lower=True, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("The readings' covariance is not positive definite.")
        return factor


def _solve(factor: NDArray, right: NDArray) -> NDArray:
    return lapack.dtrtrs(factor, right, lower=True)[0]


def surprise(vectors: Float[NDArray, "members settings"], system: System, heard: NDArray | None = None) -> NDArray:
    """Minus the logarithm of the Gaussian likelihood, but for a constant, of the values that are `heard`."""
    found, size = [], len(system.values)
    heard = np.ones((len(vectors), size), bool) if heard is None else heard
    for some in np.array_split(np.arange(len(vectors)), 1 + len(vectors) * system.lag.size // 30_000):  # for the cache
        matrices = system.matrix(kernel.unpack(vectors[some].T[..., None]))
        matrices = np.where(heard[some, :, None] & heard[some, None, :], matrices, np.eye(size))
        for matrix, values in zip(matrices, heard[some] * system.values, strict=True):
            factor, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            white = _solve(factor, values)
            found.append(1e30 if failure else np.log(factor.diagonal()).sum() + 0.5 * white @ white)
    return np.array(found)


def surprise_and_slope(vector: NDArray, system: System, freedom: float) -> tuple[float, NDArray]:
    """The same for Student's t, which lets each block have a variance of its own; and its gradient."""
    settings = kernel.unpack(vector)
    inverse, log_root = precision(settings, system)
    dual = inverse @ system.values
    misfit, total = system.values @ dual, freedom + len(dual)
    by_entry = 0.5 * (inverse - total / (freedom + misfit) * np.outer(dual, dual))
    shape = (2 * len(system.inverse_count) - 1, system.lag.shape[1])
    weights = np.bincount(system.layout.ravel(), by_entry.ravel(), shape[0] * shape[1]).reshape(shape)
    gradient = of_flow(settings, system.lag, weights) + of_errors(settings, *system[:3], weights[::2])
    return log_root + 0.5 * total * np.log1p(misfit / freedom), gradient


def precision(settings: Hyperparameters, system: System) -> tuple[Float[NDArray, "known known"], float]:
    """The inverse of the covariance matrix, and half the logarithm of its determinant."""
    inverse = lapack.dtrtri(system.factor(settings), lower=True)[0]
    return inverse.T @ inverse, -np.log(inverse.diagonal()).sum()


class Prediction(NamedTuple):
    """The columns are u, v, vorticity and divergence; or only the first two; or T."""

    mean: Float[NDArray, "q columns"]
    variance: Float[NDArray, "q columns"]
    covariance: Float[NDArray, " q"]  # of the first and last components
    explained: Float[NDArray, " q"]  # the share of the components' variance that the readings remove
    misfit: float  # of the block
    other: Float[NDArray, "q columns"]  # the mean if the block had read the `other` values


def predict(
    settings: Hyperparameters, block: Data, points: Float[NDArray, "q 3"], spin: bool, other: NDArray | None = None
) -> Prediction:
    system, components = System.of(block), block.values.shape[1]
    factor, lag = system.factor(settings), points.T[:, :, None] - block.point.T[:, None, :]
    entries = kernel.covariance(settings, components, np.concatenate([lag, 0 * lag[..., :1]], -1))  # and at no lag
    before = [entry[0, -1] for entry in entries]
    rows = np.array([entries[a : a + components] for a in range(components)])[..., :-1]
    variances = np.array(before[::2])
    if spin and components == 2:
        rows = np.concatenate([rows, kernel.spin_covariance(settings, lag)])
        variances = np.concatenate([variances, kernel.spin_variances(settings)])
    rows = rows.swapaxes(1, 2).reshape(len(rows) * len(points), -1)[:, system.known]
    white = _solve(factor, rows.T).T.reshape(len(variances), len(points), -1)
    innovations, removed = _solve(factor, system.values), np.einsum("cqk,cqk->qc", white, white)
    mean = (white @ innovations).T
    return Prediction(
        mean,
        np.maximum(variances - removed, LEAST_VARIANCE),
        before[components - 1] - (white[0] * white[components - 1]).sum(-1),
        removed[:, :components].sum(-1) / variances[:components].sum(),
        innovations @ innovations,
        mean if other is None else (white @ _solve(factor, other.T.ravel()[system.known])).T,
    )
