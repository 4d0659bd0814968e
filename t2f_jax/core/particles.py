"""The integrator of every particle and vehicle: dx/dt is a sum of velocities, and land stops a path.

It is plain arithmetic, so it serves NumPy arrays, and JAX arrays under `jit`, `vmap` and `scan`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxtyping import Float

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.land import LandMask

Velocity = Callable[[AnyArray, AnyArray], AnyArray]  # (time, positions of shape (..., 2)) -> velocities
OFFSHORE = 1e-2  # cells short of the shore, at which a particle strands


class Scheme(NamedTuple):
    """An explicit Runge-Kutta rule in which each stage starts from the slope of the one before."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


EULER = Scheme((0.0,), (1.0,))
MIDPOINT = Scheme((0.0, 0.5), (0.0, 1.0))
RK4 = Scheme((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def step(
    velocities: Sequence[Velocity], time: AnyArray, position: Float[AnyArray, "*n 2"], dt: AnyArray, scheme: Scheme
) -> Float[AnyArray, "*n 2"]:
    """The positions after `dt`, which may be negative, or an array that broadcasts against them."""
    slope, weighted = None, []
    for node, weight in zip(*scheme, strict=True):
        when, where = (time + node * dt, position + node * dt * slope) if node else (time, position)
        first, *others = (velocity(when, where) for velocity in velocities)
        slope = sum(others, first)
        weighted += [weight * slope] if weight else []
    return position + sum(weighted[1:], weighted[0]) * dt


def strand(
    land: LandMask, start: Float[AnyArray, "*n 2"], end: Float[AnyArray, "*n 2"]
) -> tuple[Float[AnyArray, "*n 2"], Float[AnyArray, "*n"]]:
    """Where steps end if land stops them, and the share of each step at which it does: infinity for those afloat."""
    xp, share = end.__array_namespace__(), land.landfall(start, end)
    cells = xp.maximum(xp.max(abs(end - start) / land.cell, axis=-1), OFFSHORE)
    stop = xp.clip(share - OFFSHORE / cells, 0, 1)[..., None]
    return xp.where(share[..., None] <= 1, start + stop * (end - start), end), share
