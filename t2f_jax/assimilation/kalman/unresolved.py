"""The residual that the modes leave unresolved: small eddies that the mean flow carries along while they decay.

Offsets from the grid's corner are in units of the eddies' size, and ages in units of their lifetime.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.core import particles
from t2f_jax.core.arrays import AnyArray

NUGGET = 0.05  # the share of the residual that even the closest observations do not have in common
UNREAD = 1e6  # the error variance of a channel that was not read
OLDEST = 3.0
MOST = 256


class Residuals(NamedTuple):
    """The analysis residuals of the latest observations, at the places to which the fluid has since carried them."""

    offset: Float[AnyArray, "n 2"]
    age: Float[AnyArray, " n"]
    value: Float[AnyArray, "n channel"]  # in its own standard deviations
    error_variance: Float[AnyArray, "n channel"]  # of the observation, in the same units

    @classmethod
    def none(cls, channels: int) -> "Residuals":
        return cls(np.zeros((0, 2)), np.zeros(0), np.zeros((0, channels)), np.zeros((0, channels)))


def scaled_offset(rom: ReducedOrderModel, position: NDArray) -> NDArray:
    """Positions as `Residuals` holds them, which single precision can tell apart."""
    return (position - rom.grid.corner) / rom.residual_length


def advect(rom: ReducedOrderModel, position: NDArray, steps: NDArray | float) -> NDArray:
    """Where the mean flow takes positions in some steps."""
    mean_flow = [lambda _, at: rom.grid.sample(rom.mean[:2], at)]
    pieces = int(np.ceil(2 * np.max(np.abs(steps), initial=0)))
    dt = np.reshape(steps, (-1, 1)) * rom.dt / max(pieces, 1)
    for _ in range(pieces):
        position = particles.step(mean_flow, 0.0, position, dt, particles.MIDPOINT)
    return position


def predict(rom: ReducedOrderModel, residuals: Residuals, steps: float) -> Residuals:
    age = residuals.age + steps / rom.residual_lifetime
    alive = Residuals(*(column[age < OLDEST] for column in residuals._replace(age=age)))
    if not len(alive.age):
        return alive
    position = rom.grid.corner + alive.offset * rom.residual_length
    return alive._replace(offset=scaled_offset(rom, advect(rom, position, steps)))


def append(residuals: Residuals, new: Residuals) -> Residuals:
    return Residuals(*(np.concatenate(columns)[-MOST:] for columns in zip(residuals, new, strict=True)))


def _kernel(gap: Float[Array, "a b 2"], decay: Array, channels: int) -> list[list[Array]]:
    """By pair of channels. The velocity is that of a stream function with a Gaussian covariance."""
    x, y = gap[..., 0], gap[..., 1]
    near = (1 - NUGGET) * decay * jnp.exp(-0.5 * (x**2 + y**2))
    zero = jnp.zeros_like(near)
    blocks = [[near * (1 - y**2), near * x * y, zero], [near * x * y, near * (1 - x**2), zero], [zero, zero, near]]
    return [row[:channels] for row in blocks[:channels]]


def correlation(offset: Array, age: Array, channels: int) -> Float[Array, "channel*n channel*n"]:
    blocks = _kernel(offset[:, None] - offset[None], jnp.exp(-jnp.abs(age[:, None] - age[None])), channels)
    return jnp.block(blocks) + NUGGET * jnp.eye(channels * len(age))


@jax.jit
def kriging_weights(residuals: Residuals) -> Float[Array, "channel n"]:
    count, channels = residuals.value.shape
    covariance = correlation(residuals.offset, residuals.age, channels) + jnp.diag(residuals.error_variance.T.ravel())
    return jax.scipy.linalg.solve(covariance, residuals.value.T.ravel(), assume_a="pos").reshape(channels, count)


@jax.jit
def krige(residuals: Residuals, weights: Array, offset: Float[Array, "p 2"]) -> tuple[Array, Array]:
    """The residual at offsets, in its own standard deviations, and the share of its variance that is explained.

    That share is the one that the most informative observation alone would give.
    """
    blocks = _kernel(offset[:, None] - residuals.offset[None], jnp.exp(-abs(residuals.age))[None], len(weights))
    estimate = [sum(jnp.sum(block * w[None], 1) for block, w in zip(row, weights, strict=True)) for row in blocks]
    known = [
        jnp.max(blocks[c][c] ** 2 / (1 + error_variance)[None], 1)
        for c, error_variance in enumerate(residuals.error_variance.T)
    ]
    return jnp.stack(estimate, 1), jnp.stack(known, 1)
