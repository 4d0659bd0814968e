"""The flow between cells and between frames."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float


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

    def in_frame(self, values: Array, frame: Array, x: Array, y: Array) -> Array:
        _, frames, ny, nx = values.shape
        flat = values.reshape(-1)
        column = jnp.clip(x / self.cell[0] - self.offset, 0, nx - 1)
        row = jnp.clip(y / self.cell[1] - self.offset, 0, ny - 1)
        i, j = jnp.minimum(column.astype(int), nx - 2), jnp.minimum(row.astype(int), ny - 2)
        a, b = column - i, row - j
        index = (jnp.clip(frame, 0, frames - 1) * ny + j) * nx + i

        def channel(first: int) -> Array:
            sw, se, nw, ne = (flat.at[first + index + shift].get(mode="clip") for shift in (0, 1, nx, nx + 1))
            return (1 - b) * ((1 - a) * sw + a * se) + b * ((1 - a) * nw + a * ne)

        return jnp.stack([channel(c * frames * ny * nx) for c in range(len(values))])

    def __call__(
        self,
        values: Float[Array, "channel frame y x"],
        frame: Float[Array, "*points"],
        position: Float[Array, "*points 2"],
    ) -> Float[Array, "*points channel"]:
        """NaN beside a missing cell. The first two channels must be u and v."""
        x, y = position[..., 0], position[..., 1]
        earlier = jnp.floor(frame + 1e-4).astype(int)
        w = jnp.maximum(frame - earlier, 0)

        def blend(before: Array, after: Array) -> Array:
            # On a frame, the next one must not matter, even where it is NaN.
            return jnp.where(w[None] > 1e-4, (1 - w[None]) * before + w[None] * after, before)

        result = blend(self.in_frame(values, earlier, x, y), self.in_frame(values, earlier + 1, x, y))
        if self.drift:
            dx, dy = jnp.nan_to_num(result[:2]) * self.drift
            along = blend(
                self.in_frame(values, earlier, x - w * dx, y - w * dy),
                self.in_frame(values, earlier + 1, x + (1 - w) * dx, y + (1 - w) * dy),
            )
            result = jnp.where(jnp.isnan(along), result, along)
        return jnp.moveaxis(result, 0, -1)
