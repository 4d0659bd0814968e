"""Boundary conditions, applied through ghost cells."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from t2f_jax.base.fusion import apart


@dataclasses.dataclass(frozen=True)
class Side:
    """ghost = sign * mirror image + offset."""

    sign: float
    offset: float = 0.0


ZERO_GRADIENT = Side(1.0)


def fixed(value: float) -> Side:
    return Side(-1.0, 2 * value)


# The low and the high side of one axis; None is periodic.
Sides = tuple[Side, Side] | None


@dataclasses.dataclass(frozen=True)
class Boundaries:
    y: Sides
    x: Sides


def pad(
    f: Float[Array, "y x"], boundaries: Boundaries, width: int = 1, faces: int | None = None
) -> Float[Array, "y+2*width x+2*width"]:
    """Adds `width` ghost cells to each side, and zeros in the corners, which no stencil reads.

    Along the axis `faces`, the first and last values lie on the boundary itself.
    """
    # Updates in place are several times faster on a CPU than a concatenation, which XLA repeats inside
    # every stencil that reads it.
    f = apart(f)
    padded = jnp.pad(f, width)
    for axis, sides in enumerate((boundaries.y, boundaries.x)):
        last = f.shape[axis] - 1
        for k in range(1, width + 1):
            inward = k - 1 + (axis == faces)
            low, high = (jax.lax.index_in_dim(f, i, axis) for i in (inward, last - inward))
            if sides is None:
                low, high = high, low
            else:
                low, high = sides[0].sign * low + sides[0].offset, sides[1].sign * high + sides[1].offset
            for ghost, at in ((low, width - k), (high, width + last + k)):
                padded = jax.lax.dynamic_update_slice(padded, ghost, (width, at) if axis else (at, width))
    return padded
