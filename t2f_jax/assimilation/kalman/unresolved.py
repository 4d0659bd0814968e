"""What the modes leave out: small eddies that the mean flow carries along while they fade.

Positions are in units of the eddies' size, and ages in units of their life.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.core.arrays import AnyArray

NUGGET = 0.05  # the share of the detail that even the closest readings do not have in common
UNREAD = 1e6  # the slack of a channel that was not read
OLDEST = 3.0
MOST = 256


class Trail(NamedTuple):
    """What the filter left of the latest readings, at the places to which the fluid has since carried them."""

    position: Float[AnyArray, "n 2"]
    age: Float[AnyArray, " n"]
    left: Float[AnyArray, "n channel"]  # in standard deviations of the detail
    slack: Float[AnyArray, "n channel"]  # the variance of the reading's own error, in the same units

    @classmethod
    def none(cls, channels: int) -> "Trail":
        return cls(np.zeros((0, 2)), np.zeros(0), np.zeros((0, channels)), np.zeros((0, channels)))


def carried(rom: ReducedOrderModel, position: NDArray, steps: NDArray | float) -> NDArray:
    """Where the mean flow takes positions, given in the record's units, in some steps. By the midpoint rule."""
    grid, velocity = rom.grid, rom.mean[:2]
    pieces = int(np.ceil(2 * np.max(steps, initial=0)))
    duration = np.reshape(steps, (-1, 1)) * rom.dt / max(pieces, 1)
    for _ in range(pieces):
        position = position + duration * grid.local.sample(
            velocity, position + 0.5 * duration * grid.local.sample(velocity, position)
        )
    return position


def aged(rom: ReducedOrderModel, trail: Trail, steps: float) -> Trail:
    age = trail.age + steps / rom.life
    position, age, left, slack = (column[age < OLDEST] for column in trail._replace(age=age))
    return Trail(carried(rom, position * rom.length, steps) / rom.length if len(age) else position, age, left, slack)


def extended(trail: Trail, more: Trail) -> Trail:
    return Trail(*(np.concatenate(columns)[-MOST:] for columns in zip(trail, more, strict=True)))


def _kernel(gap: Float[Array, "a b 2"], fading: Array, channels: int) -> list[list[Array]]:
    """By pair of channels. The velocity is that of a stream function with a Gaussian covariance."""
    x, y = gap[..., 0], gap[..., 1]
    near = (1 - NUGGET) * fading * jnp.exp(-0.5 * (x**2 + y**2))
    zero = jnp.zeros_like(near)
    blocks = [[near * (1 - y**2), near * x * y, zero], [near * x * y, near * (1 - x**2), zero], [zero, zero, near]]
    return [row[:channels] for row in blocks[:channels]]


def correlation(position: Array, age: Array, channels: int) -> Float[Array, "channel*n channel*n"]:
    blocks = _kernel(position[:, None] - position[None], jnp.exp(-jnp.abs(age[:, None] - age[None])), channels)
    return jnp.block(blocks) + NUGGET * jnp.eye(channels * len(age))


@jax.jit
def weights(trail: Trail) -> Float[Array, "channel n"]:
    count, channels = trail.left.shape
    covariance = correlation(trail.position, trail.age, channels) + jnp.diag(trail.slack.T.ravel())
    return jax.scipy.linalg.solve(covariance, trail.left.T.ravel(), assume_a="pos").reshape(channels, count)


@jax.jit
def kriged(trail: Trail, weights: Array, position: Float[Array, "p 2"]) -> tuple[Array, Array]:
    """The detail at positions, in its own standard deviations, and the share of its variance that is known.

    That share is the one that the most telling reading alone would give.
    """
    blocks = _kernel(position[:, None] - trail.position[None], jnp.exp(-trail.age)[None], len(weights))
    found = [sum(jnp.sum(block * w[None], 1) for block, w in zip(row, weights, strict=True)) for row in blocks]
    known = [jnp.max(blocks[c][c] ** 2 / (1 + slack)[None], 1) for c, slack in enumerate(trail.slack.T)]
    return jnp.stack(found, 1), jnp.stack(known, 1)
