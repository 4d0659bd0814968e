"""The Kalman filter for a' = A a + noise, in coordinates in which a has unit variance until something is read.

The covariance is kept as its deficit D = I - P. The noise's covariance, I - A Aᵀ, then never appears, and without
readings the estimate returns to mean zero and unit variance by itself. A reading taken a share w of the way through a
step sees (1 - w) a + w a'.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

# A reading loses weight once it is this many standard deviations from the forecast, or from what the others imply.
FROM_FORECAST = 5.0
FROM_OTHERS = 4.0
REWEIGHTINGS = 2


class Gaussian(NamedTuple):
    mean: Float[Array, " n"]
    deficit: Float[Array, "n n"]


class Observed(NamedTuple):
    """values = rows · state + errors. A row of zeros with an error of its own changes nothing."""

    rows: Float[Array, "m n"]
    share: Float[Array, " m"]
    values: Float[Array, " m"]
    errors: Float[Array, "m m"]  # their covariance


class Misfit(NamedTuple):
    left: Float[Array, " m"]  # the value, less what the new estimate gives for it
    surprise: Float[Array, " m"]  # the value, less what the forecast and the other readings imply
    expected: Float[Array, " m"]  # the variance of that
    doubt: Float[Array, " m"]  # the variance that was added to the reading's error


def _doubt(miss: Array, variance: Array, limit: float) -> Array:
    return variance * (jnp.clip(miss**2 / (limit**2 * variance), 1, 1e4) ** 2 - 1)


def _weighed(covariance: Array, innovation: Array) -> tuple[Array, Array, Array]:
    """Surprise, its variance, and doubt. A spike casts doubt on its neighbours too, until the next round."""

    def again(_: int, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        doubt = found[2]
        inverse = cho_solve((jnp.linalg.cholesky(covariance + jnp.diag(doubt)), True), jnp.eye(len(doubt)))
        precision = jnp.diag(inverse)
        surprise = inverse @ innovation / precision
        expected = jnp.clip(1 / precision - doubt, 1e-4 / precision, jnp.diag(covariance))
        return surprise, expected, _doubt(surprise, expected, FROM_OTHERS)

    variance = jnp.diag(covariance)
    return jax.lax.fori_loop(
        0, REWEIGHTINGS, again, (innovation, variance, _doubt(innovation, variance, FROM_FORECAST))
    )


def step(A: Array, before: Gaussian, observed: Observed, share: Array | float = 1.0) -> tuple[Gaussian, Misfit]:
    """The estimate a `share` of the way through the next step, given readings from that step."""
    with jax.default_matmul_precision("highest"):
        mean, deficit = before
        late = observed.rows * observed.share[:, None]
        early, carried = observed.rows - late, late @ A
        whole = early + carried  # what the readings see of the state before the step
        # The covariances of the readings with the states before and after the step.
        with_before = whole - whole @ deficit
        with_after = late + (with_before - carried) @ A.T
        covariance = with_before @ early.T + with_after @ late.T + observed.errors
        covariance = 0.5 * (covariance + covariance.T)
        innovation = observed.values - whole @ mean

        surprise, expected, doubt = _weighed(covariance, innovation)
        root = jnp.linalg.cholesky(covariance + jnp.diag(doubt))
        gain = solve_triangular(root, (1 - share) * with_before + share * with_after, lower=True)
        weights = solve_triangular(root, innovation, lower=True)
        onward = (1 - share) * jnp.eye(len(A)) + share * A
        after = Gaussian(onward @ mean + weights @ gain, onward @ deficit @ onward.T + gain.T @ gain)
        alpha = solve_triangular(root.T, weights)
        return after, Misfit(observed.errors @ alpha + doubt * alpha, surprise, expected, doubt)


@jax.jit
def coast(A: Array, before: Gaussian, steps: Array | int, share: Array | float = 0.0) -> Gaussian:
    """Whole `steps` and a `share` of one more, with no readings. The cost grows with the logarithm of `steps`."""

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        onward, power, left = carry
        onward = jax.lax.cond(left % 2 == 1, lambda: power @ onward, lambda: onward)
        return onward, jax.lax.cond(left > 1, lambda: power @ power, lambda: power), left // 2

    with jax.default_matmul_precision("highest"):
        start = (1 - share) * jnp.eye(len(A)) + share * A, A, jnp.asarray(steps)
        onward = jax.lax.while_loop(lambda carry: carry[2] > 0, square, start)[0]
        return Gaussian(onward @ before.mean, onward @ before.deficit @ onward.T)
