"""What a plan for more readings needs of the filter: how its errors will travel and change.

Without further observations the modes' errors have the covariance Pₖ = I - Aᵏ D Aᵏᵀ after k steps. Those of the last
moment n are L z, where Pₙ = L Lᵀ and z has unit variance. Those of step k are then Pₖ Aⁿ⁻ᵏᵀ L⁻ᵀ z, and a remainder
that is independent of z.
"""

import functools

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Outlook
from t2f_jax.assimilation.kalman.cycle import State
from t2f_jax.assimilation.kalman.model import ReducedOrderModel

MOST_MODES = 300  # whose errors are followed. More cost time, and do not improve the plan.
KNOWN = 0.999  # of a mode's variance, at most, so that Pₙ can be inverted in single precision


@functools.lru_cache(1)
def _strongest(rom: ReducedOrderModel) -> Int[NDArray, " mode"]:
    return np.sort(np.argsort(-rom.gram.diagonal(), kind="stable")[:MOST_MODES])


def _carried(rom: ReducedOrderModel, coefficients: NDArray, steps: int) -> NDArray:
    if steps > len(coefficients):
        return np.linalg.matrix_power(rom.transition, steps) @ coefficients
    for _ in range(steps):
        coefficients = rom.transition @ coefficients
    return coefficients


def error_roots(
    A: Float[NDArray, "n n"], deficit: Float[NDArray, "n n"], H: Float[NDArray, "m n"], steps: list[int]
) -> tuple[Float[NDArray, "moment m n"], Float[NDArray, "moment m"]]:
    """After each of the ascending `steps`: the factors of z in the errors of H x, and the variance of the remainder."""
    power = functools.cache(functools.partial(np.linalg.matrix_power, A))
    P = {k: np.eye(len(A), dtype=A.dtype) - power(k) @ deficit @ power(k).T for k in set(steps)}
    L = scipy.linalg.cholesky(P.pop(last := steps[-1]), lower=True, check_finite=False)
    roots, remainders = {last: H @ L}, {last: np.zeros(len(H), H.dtype)}
    for k, covariance in P.items():
        M = scipy.linalg.solve_triangular(L, power(last - k) @ covariance, lower=True, check_finite=False).T
        roots[k], remainders[k] = H @ M, np.einsum("mn,mn->m", H @ (covariance - M @ M.T), H)
    return np.array([roots[k] for k in steps]), np.maximum([remainders[k] for k in steps], 0)


def outlook(rom: ReducedOrderModel, state: State, leads: NDArray, position: NDArray, read: list[int]) -> Outlook:
    """At the nearest steps, and the nearest cells of the analysis grid. To a reading, the weak modes are noise."""
    row, column = rom.analysis.grid.cell_index(position)
    cells, (mean, deficit) = row * rom.analysis.grid.nx + column, map(np.asarray, state.gaussian)
    H, steps = rom.modes[cells].reshape(-1, len(mean)), np.round(leads / rom.dt).astype(int)
    coefficients = [mean := _carried(rom, mean, count) for count in np.diff(steps, prepend=0).tolist()]
    anomaly = (np.array(coefficients) @ H.T).reshape(len(leads), len(cells), -1)
    velocity = rom.grid.sample(rom.mean[:2], position) + rom.scale[:2] * anomaly[..., :2]

    kept, variance = _strongest(rom), rom.variance[cells]
    H, block = H.take(kept, 1), np.ix_(kept, kept)
    roots, remainders = error_roots(rom.transition[block], KNOWN * deficit[block], H, steps[read].tolist())
    unresolved = variance - np.einsum("mn,mn->m", H, H).reshape(variance.shape)
    noise = rom.representation_error * unresolved + state.noise + 1e-4 * variance
    shape = len(read), *variance.shape
    return Outlook(velocity, roots.reshape(*shape, -1), noise + remainders.reshape(shape))
