"""The land about the tracks, and the layer in which the estimate follows its shore."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask, Shore

CELLS = 400  # the raster has about the square of this


class Raster(NamedTuple):
    grid: Grid
    is_land: Bool[NDArray, "y x"]


def raster(land: Callable[[Grid], NDArray], position: Float[NDArray, "n 2"]) -> Raster | None:
    """On a grid that stays the same while the tracks move a little. None if it holds no land."""
    low, high = position.min(0), position.max(0)
    stride = 2 ** (math.ceil(2 * math.log2((high - low).max() or 1.0)) / 2) / 4
    low, high = stride * (np.floor(low / stride) - 1), stride * (np.ceil(high / stride) + 1)
    cell = math.sqrt((high - low).prod()) / CELLS
    (x0, y0), (nx, ny) = low.tolist(), np.ceil((high - low) / cell).astype(int).tolist()
    grid = Grid(x0, y0, cell, cell, nx, ny)
    return Raster(grid, is_land) if (is_land := land(grid)).any() else None


def shore(land: Raster, mask: LandMask, position: Float[NDArray, "n 2"], length: float) -> Shore:
    """Its layer is narrower than the eddies' `length`. It leaves out nearly all tracks, which need no correction."""
    clearance = mask.clearance[1:-1, 1:-1][land.grid.cell_index(position)]
    return Shore.of(*land, max(min(length / 2, np.quantile(clearance, 0.1) * land.grid.dx), 2 * land.grid.dx))
