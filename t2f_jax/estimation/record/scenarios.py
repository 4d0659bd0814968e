"""Flows that the filter finds plausible, for ensembles of drifting points."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.base.randomness import generator
from t2f_jax.estimation.belief import Scenarios
from t2f_jax.estimation.record.kalman import Gaussian
from t2f_jax.estimation.record.prior import Prior


def _root(covariance: NDArray) -> NDArray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def draw(
    prior: Prior, times: Sequence[float], known: Callable[[float], Gaussian], last: float, members: int, key: Array
) -> Scenarios:
    """`times` are one step apart, and `known` gives the estimate at each. The detail is left out.

    After `last`, the time of the last reading, each member follows the dynamics with noise of its own. Up to then it
    is the estimate plus an error that has the estimate's covariance and changes as the modes do.
    """
    random, A, size = generator(key), prior.dynamics.astype(float), len(prior.dynamics)
    shock, free = _root(np.eye(size) - A @ A.T), random.standard_normal((members, size))
    amounts: list[NDArray] = []
    for index, time in enumerate(times):
        kick = random.standard_normal((members, size)) @ shock
        if index and times[index - 1] >= last:
            amounts.append(amounts[-1] @ A.T + kick)
        else:
            free, (mean, deficit) = free @ A.T + kick, known(time)
            amounts.append(np.asarray(mean) + free @ _root(np.eye(size) - np.asarray(deficit, float)))
    shapes = np.ascontiguousarray(prior.modes[:, :2]).reshape(-1, size)

    @functools.lru_cache(3)
    def departures(index: int) -> NDArray:
        return (amounts[index].astype(np.float32) @ shapes.T).reshape(members, -1, 2) * prior.scale[:2]

    def velocity(time: float, position: NDArray) -> NDArray:
        at = float(np.clip((time - times[0]) / prior.dt, 0, len(times) - 1 - 1e-9))
        inside = np.clip(np.nan_to_num(position - prior.grid.corner), 0, prior.grid.size).reshape(-1, 2)
        cells, weights = (part.reshape(members, -1, 16) for part in prior.lattice.stencil(inside))
        before, after = (departures(int(at) + k)[np.arange(members)[:, None, None], cells] for k in (0, 1))
        departure = np.einsum("mpkc,mpk->mpc", before + (after - before) * (at % 1), weights)
        return prior.grid.sample(prior.mean[:2], inside).reshape(position.shape) + departure

    return velocity
