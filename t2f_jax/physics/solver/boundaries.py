"""Boundary conditions, applied through ghost cells."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from t2f_jax.core.fusion import apart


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

    @property
    def axes(self) -> tuple[Sides, Sides]:
        return self.y, self.x


# (j, i) -> for each cell, the value j rows and i columns from it.
Stencil = Callable[[int, int], Array]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A field inside a `margin` of spare cells, which lets a stencil be read as plain slices.

    Ghost values are worked out as they are read. Storing them would cost a copy of each field at each stage, which
    on a CPU takes as long as the arithmetic. Along the axis `faces`, the first and last values lie on the boundary.
    """

    values: Float[Array, "y+2*margin x+2*margin"]
    margin: int
    boundaries: Boundaries
    faces: int | None = None

    @classmethod
    def of(cls, f: Float[Array, "y x"], margin: int, boundaries: Boundaries, faces: int | None = None) -> "Sheet":
        """The margin holds zeros, or the other end of a periodic axis."""
        zeros = [margin * (sides is not None) for sides in boundaries.axes]
        for axis in (axis for axis in (0, 1) if not zeros[axis]):
            period = f.shape[axis] - (axis == faces)
            before, after = (
                jax.lax.slice_in_dim(f, k, k + margin, axis=axis) for k in (period - margin, axis == faces)
            )
            f = jnp.concatenate([before, f, after], axis)
        room = jnp.zeros([n + 2 * width for n, width in zip(f.shape, zeros, strict=True)], f.dtype)
        return cls(apart(jax.lax.dynamic_update_slice(apart(room), f, zeros)), margin, boundaries, faces)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n - 2 * self.margin for n in self.values.shape)

    def stencil(self, shape: tuple[int, ...], margin: int = 0) -> Stencil:
        """For the cells of `shape` and a `margin` around them, in which only a periodic axis gets true values."""

        def read(offsets: tuple[int, ...], axes: tuple[int, ...] = (0, 1)) -> Array:
            if not axes:
                first = [self.margin - margin + offset for offset in offsets]
                return jax.lax.slice(
                    self.values, first, [k + n + 2 * margin for k, n in zip(first, shape, strict=True)]
                )
            axis, values = axes[0], read(offsets, axes[1:])
            sides, offset, last = self.boundaries.axes[axis], offsets[axis], self.shape[axis] - 1
            if not sides:
                return values
            for cell in (*range(-offset), *range(last + 1 - offset, shape[axis])):
                high = cell + offset > last
                mirror = (2 * last + 1 if high else -1) - cell - offset + (axis == self.faces) * (-1 if high else 1)
                image = read((*offsets[:axis], mirror - cell, *offsets[axis + 1 :]), axes[1:])
                here = jax.lax.broadcasted_iota(int, values.shape, axis) == cell + margin
                values = jnp.where(here, sides[high].sign * image + sides[high].offset, values)
            return values

        return lambda j, i: read((j, i))
