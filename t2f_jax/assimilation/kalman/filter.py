"""The Kalman filter for x' = A x + noise, in coordinates in which x has unit variance before any observation.

The covariance is kept as its deficit D = I - P. The process noise Q = I - A Aᵀ then never appears, since
P' = A P Aᵀ + Q becomes D' = A D Aᵀ, and without observations the estimate returns to mean zero and unit variance by
itself. An observation taken a fraction w of the way through a step sees (1 - w) x + w x'.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

# An observation loses weight at this many standard deviations from the forecast, or from what the others imply.
FROM_FORECAST = 5.0
FROM_OTHERS = 4.0
REWEIGHTINGS = 2
SHORT_OF_ONE = 1 - 2e-6  # rounding must not take a variance to zero


class Gaussian(NamedTuple):
    mean: Float[Array, " n"]
    deficit: Float[Array, "n n"]


class Measurement(NamedTuple):
    """y = H x + an error of covariance R. A row of zeros in H, with an error of its own, changes nothing."""

    H: Float[Array, "m n"]
    fraction: Float[Array, " m"]  # of the step, at which each was taken
    y: Float[Array, " m"]
    R: Float[Array, "m m"]


class Diagnostics(NamedTuple):
    residual: Float[Array, " m"]  # y, less what the analysis gives for it
    innovation: Float[Array, " m"]  # y, less what the forecast and the other observations imply
    variance: Float[Array, " m"]  # of that innovation
    outlier_variance: Float[Array, " m"]  # added to the diagonal of R, which gives an outlier less weight


@jax.jit
def predict(A: Array, state: Gaussian, steps: Array | int, fraction: Array | float = 0.0) -> Gaussian:
    """The forecast over whole `steps` and a `fraction` of one more. Its cost grows with the logarithm of `steps`."""

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        F, power, remaining = carry
        F = jax.lax.cond(remaining % 2 == 1, lambda: power @ F, lambda: F)
        return F, jax.lax.cond(remaining > 1, lambda: power @ power, lambda: power), remaining // 2

    with jax.default_matmul_precision("highest"):
        start = (1 - fraction) * jnp.eye(len(A)) + fraction * A, A, jnp.asarray(steps)
        F = jax.lax.while_loop(lambda carry: carry[2] > 0, square, start)[0]
        return Gaussian(F @ state.mean, F @ state.deficit @ F.T)


def update(
    A: Array, state: Gaussian, measurement: Measurement, fraction: Array | float = 1.0
) -> tuple[Gaussian, Diagnostics]:
    """The analysis a `fraction` of the way through the step after `state`, given the observations of that step.

    With C the covariance of y with the state at that moment, and S = L Lᵀ that of the innovation, the gain is
    K = Cᵀ S⁻¹. The forecast's mean gains K innovation, and its covariance loses K C = (L⁻¹ C)ᵀ (L⁻¹ C).
    """
    with jax.default_matmul_precision("highest"):
        (mean, D), (H, w, y, R) = state, measurement
        H_end = H * w[:, None]
        H_start, H_end_A = H - H_end, H_end @ A
        H_forecast = H_start + H_end_A  # from the state at the start of the step to the forecast of y
        C_start = H_forecast - H_forecast @ D
        C_end = H_end + (C_start - H_end_A) @ A.T
        S = C_start @ H_start.T + C_end @ H_end.T + R
        S = 0.5 * (S + S.T)
        innovation = y - H_forecast @ mean

        left_out, variance, outlier_variance = _reweight(S, innovation)
        L = jnp.linalg.cholesky(S + jnp.diag(outlier_variance))
        white_C = solve_triangular(L, (1 - fraction) * C_start + fraction * C_end, lower=True)
        white_innovation = solve_triangular(L, innovation, lower=True)
        F = (1 - fraction) * jnp.eye(len(A)) + fraction * A
        analysis = Gaussian(F @ mean + white_innovation @ white_C, F @ D @ F.T + white_C.T @ white_C)
        alpha = solve_triangular(L.T, white_innovation)
        return analysis, Diagnostics(R @ alpha + outlier_variance * alpha, left_out, variance, outlier_variance)


@jax.jit
def combine(first: Gaussian, second: Gaussian) -> Gaussian:
    """Two estimates of one state from different observations: P⁻¹ = P₁⁻¹ + P₂⁻¹ - I, since both hold the prior.

    That is P = P₁ (I - D₂ D₁)⁻¹ P₂, which inverts neither covariance.
    """
    with jax.default_matmul_precision("highest"):
        identity, (D1, D2) = jnp.eye(len(first.mean)), (SHORT_OF_ONE * each.deficit for each in (first, second))
        P1, P2 = identity - D1, identity - D2
        innovation = second.mean - D2 @ first.mean
        solved = P1 @ jnp.linalg.solve(P2 + D2 @ P1, jnp.column_stack([innovation, P2]))
        return Gaussian(first.mean + solved[:, 0], identity - 0.5 * (solved[:, 1:] + solved[:, 1:].T))


def _outlier_variance(innovation: Array, variance: Array, limit: float) -> Array:
    return variance * (jnp.clip(innovation**2 / (limit**2 * variance), 1, 1e4) ** 2 - 1)


def _reweight(S: Array, innovation: Array) -> tuple[Array, Array, Array]:
    """Robust weights: each leave-one-out innovation, its variance, and the variance that is added to an outlier.

    A spike makes its neighbours look wrong too, which the next round corrects.
    """

    def again(_: int, previous: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        added = previous[2]
        inverse = cho_solve((jnp.linalg.cholesky(S + jnp.diag(added)), True), jnp.eye(len(added)))
        precision = jnp.diag(inverse)
        left_out = inverse @ innovation / precision
        variance = jnp.clip(1 / precision - added, 1e-4 / precision, jnp.diag(S))
        return left_out, variance, _outlier_variance(left_out, variance, FROM_OTHERS)

    first = innovation, jnp.diag(S), _outlier_variance(innovation, jnp.diag(S), FROM_FORECAST)
    return jax.lax.fori_loop(0, REWEIGHTINGS, again, first)
