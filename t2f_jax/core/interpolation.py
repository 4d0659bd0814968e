"""The flow between cells and between frames."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from t2f_jax.core.arrays import AnyArray


def _namespace(*arrays: AnyArray) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    spaces = (array.__array_namespace__() for array in arrays if hasattr(array, "__array_namespace__"))
    return next((space for space in spaces if space is not np), np)


@dataclasses.dataclass(frozen=True)
class Interpolator:
    """Bilinear in space, for offsets from the domain's lower left corner; linear in time.

    Attributes:
      cell: (dx, dy).
      drift: the time between frames, to interpolate along the paths of the fluid, or 0 to interpolate at
        fixed points. A plume that moves its own width between frames fades out and in at a fixed point,
        but keeps its shape along a path.
      offset: the position of the first value, in cells.
    """

    cell: tuple[float, float]
    drift: float = 0.0
    offset: float = 0.5

    def in_frame(self, values: AnyArray, frame: AnyArray, x: AnyArray, y: AnyArray) -> AnyArray:
        xp, (_, frames, ny, nx) = _namespace(values, frame, x), values.shape
        flat = values.reshape(-1)
        column = xp.clip(x / self.cell[0] - self.offset, 0, nx - 1)
        row = xp.clip(y / self.cell[1] - self.offset, 0, ny - 1)
        i, j = xp.minimum(xp.floor(column), nx - 2), xp.minimum(xp.floor(row), ny - 2)
        a, b = column - i, row - j
        not_a, not_b = 1 - a, 1 - b
        index = (xp.clip(frame, 0, frames - 1) * ny + j.astype(int)) * nx + i.astype(int)

        def corner(shift: int) -> AnyArray:
            is_quick = xp is np and shift < len(flat)  # a view spares NumPy a pass over the indices
            return flat[shift:].take(index, mode="clip") if is_quick else xp.take(flat, index + shift, mode="clip")

        def channel(first: int) -> AnyArray:
            sw, se, nw, ne = (corner(first + shift) for shift in (0, 1, nx, nx + 1))
            return not_b * (not_a * sw + a * se) + b * (not_a * nw + a * ne)

        return xp.stack([channel(c * frames * ny * nx) for c in range(len(values))])

    def __call__(
        self,
        values: Float[AnyArray, "channel frame y x"],
        frame: Float[AnyArray, "*points"],
        position: Float[AnyArray, "*points 2"],
    ) -> Float[AnyArray, "*points channel"]:
        """NaN beside a missing cell. The first two channels must be u and v."""
        xp, x, y = _namespace(values, frame, position), position[..., 0], position[..., 1]
        earlier = xp.floor(frame + 1e-4).astype(int)
        w = xp.maximum(frame - earlier, 0)

        def blend(before: AnyArray, after: AnyArray) -> AnyArray:
            # On a frame, the next one must not matter, even where it is NaN.
            return xp.where(w[None] > 1e-4, (1 - w[None]) * before + w[None] * after, before)

        result = blend(self.in_frame(values, earlier, x, y), self.in_frame(values, earlier + 1, x, y))
        if self.drift:
            dx, dy = xp.nan_to_num(result[:2]) * self.drift
            along = blend(
                self.in_frame(values, earlier, x - w * dx, y - w * dy),
                self.in_frame(values, earlier + 1, x + (1 - w) * dx, y + (1 - w) * dy),
            )
            result = xp.where(xp.isnan(along), result, along)
        return xp.moveaxis(result, 0, -1)
