"""The integrator of every particle and vehicle: dx/dt is a sum of velocities, and land stops a path.

It is plain arithmetic, so it serves NumPy arrays, and JAX arrays under `jit`, `vmap` and `scan`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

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

    def slope_at(when: AnyArray, where: AnyArray) -> AnyArray:
        first, *others = (velocity(when, where) for velocity in velocities)
        return sum(others, first)

    if len(scheme.nodes) > 2 and (xp := position.__array_namespace__()) is not np:
        from jax import lax  # a loop compiles in a third of the time that four copies of a flow take

        def stage(slope: AnyArray, node: AnyArray) -> tuple[AnyArray, AnyArray]:
            return (slope_at(time + node * dt, position + node * dt * slope),) * 2

        slopes = lax.scan(stage, xp.zeros_like(position), xp.asarray(scheme.nodes, position.dtype))[1]
    else:
        slopes = [slope_at(time, position)]
        for node in scheme.nodes[1:]:
            slopes.append(slope_at(time + node * dt, position + node * dt * slopes[-1]))
    first, *others = (weight * slopes[k] for k, weight in enumerate(scheme.weights) if weight)
    return position + sum(others, first) * dt


def strand(
    land: LandMask, start: Float[AnyArray, "*n 2"], end: Float[AnyArray, "*n 2"]
) -> tuple[Float[AnyArray, "*n 2"], Float[AnyArray, "*n"]]:
    """Where steps end if land stops them, and the share of each step at which it does: infinity for those afloat."""
    xp, share = end.__array_namespace__(), land.landfall(start, end)
    cells = xp.maximum(xp.max(abs(end - start) / land.cell, axis=-1), OFFSHORE)
    stop = xp.clip(share - OFFSHORE / cells, 0, 1)[..., None]
    return xp.where(share[..., None] <= 1, start + stop * (end - start), end), share


def slide(land: LandMask, start: Float[AnyArray, "*n 2"], end: Float[AnyArray, "*n 2"]) -> Float[AnyArray, "*n 2"]:
    """From the shore towards `end`, as far as the water leads along x and then along y."""
    xp = end.__array_namespace__()
    for is_free in xp.eye(2, dtype=bool):
        start = strand(land, start, xp.where(is_free, end, start))[0]
    return start


class Release(NamedTuple):
    """What is let go. Each member starts evenly within `radius` of a point, and draws its windage from a range.

    It strands once the shore has held it back for a random time, whose mean is `patience`.
    """

    points: Float[NDArray, "point 2"]
    radius: float = 0.0
    windage: Float[NDArray, "*point 2"] | tuple[float, float] = (0.0, 0.0)
    vehicles: Int[NDArray, " point"] | int = -1  # of the fleet, whose own slips the points have
    held_until: Float[NDArray, " point"] | float = -math.inf
    patience: float = 0.0


class Particles(NamedTuple):
    """An ensemble: all the points of its first member, and then those of each other."""

    position: Float[NDArray, "n 2"]
    member: Int[NDArray, " n"]
    vehicle: Int[NDArray, " n"]  # of the fleet, whose own slip it has; or -1
    release: Float[NDArray, " n"]  # the time until which it is held


class Tiles(NamedTuple):
    """A flow over a stretch of time, for groups of equally many particles, which one compiled program then serves.

    `velocity(shared, own, time, offset)` is that of one tile's particles. Times and offsets count from the start of
    the stretch and from an origin. `each` gives the rows of each tile, padded with -1, and its `own` arrays. A flow
    that JAX cannot trace, or whose particles are too few to repay a compilation, is left to NumPy, unpadded.
    """

    velocity: Callable[[Any, Any, AnyArray, AnyArray], AnyArray]
    shared: Any
    each: Iterable[tuple[Int[NDArray, " particle"], Any]]
    is_compiled: bool = True
    precision: type[np.floating] = np.float32
    scheme: Scheme = RK4  # a cheaper one suits a costly flow whose members differ by more than its error


def in_tiles(count: int, size: int) -> Int[NDArray, "tile particle"]:
    return np.pad(np.arange(count), (0, -count % size), constant_values=-1).reshape(-1, size)
