"""Land as a raster, and where a straight path first meets it. It serves NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.grid import Grid

FARTHEST = 2**15  # cells


class LandMask(NamedTuple):
    """The raster has one more cell on each side, whose kind all that lies beyond it shares."""

    corner: Float[AnyArray, " 2"]
    cell: Float[AnyArray, " 2"]
    clearance: Int[AnyArray, "y x"]  # the moves of a chess king to the nearest land, which is 0 on land

    @classmethod
    def on(cls, grid: Grid, is_land: Bool[NDArray, "y x"], walled: bool = False) -> "LandMask":
        """Beyond the grid lies water, or land if it is `walled`."""
        clearance = ndimage.distance_transform_cdt(~np.pad(is_land, 1, constant_values=walled))
        return cls(grid.corner - grid.cell, grid.cell, np.where(clearance < 0, FARTHEST, clearance).astype(np.int32))

    def _clearance(self, index: AnyArray) -> AnyArray:
        xp, (rows, columns) = index.__array_namespace__(), self.clearance.shape
        inside = xp.clip(index, 0, xp.asarray([columns - 1, rows - 1]))
        clearance = self.clearance[inside[..., 1], inside[..., 0]]
        return xp.where(clearance > 0, xp.maximum(clearance, xp.max(abs(index - inside), axis=-1)), 0)

    def _index(self, in_cells: AnyArray) -> AnyArray:
        xp = in_cells.__array_namespace__()
        return xp.floor(xp.clip(xp.nan_to_num(in_cells), -(2**29), 2**29)).astype(xp.int32)

    def holds(self, position: Float[AnyArray, "*n 2"]) -> Bool[AnyArray, "*n"]:
        return self._clearance(self._index((position - self.corner) / self.cell)) == 0

    def landfall(self, start: Float[AnyArray, "*n 2"], end: Float[AnyArray, "*n 2"]) -> Float[AnyArray, "*n"]:
        """The share of the way from `start` to `end` at which land begins, or infinity if the way is clear.

        A path goes from one square of clear cells to the next through a side, never through a corner, so it cannot
        slip through land that is one cell wide.
        """
        xp = end.__array_namespace__()
        origin, way = xp.broadcast_arrays((start - self.corner) / self.cell, (end - start) / self.cell)

        def under_way(state: tuple[AnyArray, AnyArray]) -> AnyArray:
            return (state[0] <= 1) & (self._clearance(state[1]) > 0)

        def leave_square(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            (share, index), going = state, under_way(state)
            clearance = self._clearance(index)[..., None]
            side = xp.where(way > 0, index + clearance, index + 1 - clearance)
            shares = xp.where(abs(way) > 0, (side - origin) / xp.where(abs(way) > 0, way, 1), xp.inf)
            leaves, across = xp.min(shares, axis=-1), xp.argmin(shares, axis=-1)[..., None] == xp.arange(2)
            there = self._index(origin + xp.minimum(leaves, 1)[..., None] * way)
            along = xp.clip(there, index + 1 - clearance, index - 1 + clearance)
            beyond = xp.where(across, xp.where(way > 0, side, side - 1), along)
            return xp.where(going, leaves, share), xp.where(going[..., None], beyond, index)

        state: Any = xp.zeros_like(origin[..., 0]), self._index(origin)
        if xp is np:
            while under_way(state).any():
                state = leave_square(state)
        else:
            from jax import lax

            state = lax.while_loop(lambda state: under_way(state).any(), leave_square, state)
        return xp.where(state[0] <= 1, state[0], xp.inf)
