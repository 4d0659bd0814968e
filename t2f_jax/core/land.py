"""Land as a raster, and where a straight path first meets it. It serves NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.grid import Grid

FARTHEST = 2**15  # cells
BLOCKED = 0.9  # of the flow across a shore. The rest stands for what the coast's raster lacks, and lets paths strand.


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
        column, row = xp.clip(index[..., 0], 0, columns - 1), xp.clip(index[..., 1], 0, rows - 1)
        clearance, beyond = (
            self.clearance[row, column],
            xp.maximum(abs(index[..., 0] - column), abs(index[..., 1] - row)),
        )
        return xp.where(clearance > 0, xp.maximum(clearance, beyond), 0)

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
        state: Any = xp.zeros_like(origin[..., 0]), self._index(origin)
        if xp is np:
            index, origin, way = (each.reshape(-1, 2) for each in (state[1], origin, way))
            rows = np.flatnonzero(
                ~(self._clearance(index) > np.maximum(*abs(way).T) + 1)
            )  # the others are far from land
            share = np.full(len(index), np.inf, origin.dtype)
            share[rows] = 0
            while len(rows := rows[self._under_way(share[rows], index[rows])]):
                share[rows], index[rows] = self._leave_square(index[rows], origin[rows], way[rows])
            return np.where(share <= 1, share, np.inf).reshape(state[0].shape)
        from jax import lax

        def onward(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            going, (share, index) = self._under_way(*state), self._leave_square(state[1], origin, way)
            return xp.where(going, share, state[0]), xp.where(going[..., None], index, state[1])

        share, _ = lax.while_loop(lambda state: self._under_way(*state).any(), onward, state)
        return xp.where(share <= 1, share, xp.inf)

    def _under_way(self, share: AnyArray, index: AnyArray) -> AnyArray:
        return (share <= 1) & (self._clearance(index) > 0)

    def _leave_square(self, index: AnyArray, origin: AnyArray, way: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The share of the way at which it leaves the clear square about a cell, and the cell that it enters."""
        xp, clearance = index.__array_namespace__(), self._clearance(index)[..., None]
        side = xp.where(way > 0, index + clearance, index + 1 - clearance)
        shares = xp.where(abs(way) > 0, (side - origin) / xp.where(abs(way) > 0, way, 1), xp.inf)
        share, sideways = xp.minimum(shares[..., 0], shares[..., 1]), shares[..., 0] <= shares[..., 1]
        there = self._index(origin + xp.minimum(share, 1)[..., None] * way)
        along = xp.clip(there, index + 1 - clearance, index - 1 + clearance)
        return share, xp.where(xp.stack([sideways, ~sideways], axis=-1), xp.where(way > 0, side, side - 1), along)


class Shore(NamedTuple):
    """A boundary layer, in which a flow u becomes u - N u and so follows the shore.

    N is n nᵀ of the shore's normal n, averaged over the layer's width. An islet, whose normals point every way,
    turns nothing.
    """

    grid: Grid
    blocked: Float[NDArray, "2 y x"]  # g, where N = g gᵀ; as (gx² - gy², 2 gx gy), which has no sign to jump

    @classmethod
    def of(cls, grid: Grid, is_land: Bool[NDArray, "y x"], width: float) -> "Shore":
        """The grid's cells are square. At a straight shore N is BLOCKED, and at `width` an eighth of that."""
        along_y, along_x = np.gradient(ndimage.gaussian_filter(is_land.astype(np.float32), 1.0))
        doubled = np.array([along_x**2 - along_y**2, 2 * along_x * along_y]) / (np.hypot(along_x, along_y) + 1e-12)
        factor = max(int(width / 4 / grid.dx), 1)
        (ny, nx), cell, blur = np.array(is_land.shape) // factor, factor * grid.dx, width / 2 / (factor * grid.dx)
        doubled = doubled[:, : ny * factor, : nx * factor].reshape(2, ny, factor, nx, factor).mean((2, 4))
        doubled = ndimage.gaussian_filter(doubled, (0, blur, blur)) * np.sqrt(2 * np.pi * (1 + (factor * blur) ** 2))
        x0, y0 = grid.corner + cell / 2
        return cls(Grid(x0, y0, cell, cell, nx, ny), BLOCKED * doubled / np.maximum(np.hypot(*doubled), 1))

    def matrix(self, position: Float[NDArray, "n 2"]) -> Float[NDArray, "n 2 2"]:
        """I - N."""
        blocked = self.grid.sample(self.blocked, position) * self.grid.holds(position)[:, None]
        return along_shore(blocked[:, None], np.eye(2))


def along_shore(blocked: Float[AnyArray, "*n 2"], velocity: Float[AnyArray, "*n 2"]) -> Float[AnyArray, "*n 2"]:
    """u - N u, from values of `Shore.blocked`."""
    xp, (a, b), (u, v) = velocity.__array_namespace__(), *((c[..., 0], c[..., 1]) for c in (blocked, velocity))
    trace = xp.sqrt(a**2 + b**2)
    return velocity - xp.stack([(trace + a) * u + b * v, b * u + (trace - a) * v], axis=-1) / 2
