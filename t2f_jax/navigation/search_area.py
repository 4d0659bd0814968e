"""The box in which a route is sought: its land on a fine raster, and the coarser cells of its plan."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.core import particles
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask
from t2f_jax.navigation.flow_table import grid_over

Rasteriser = Callable[[Grid], Bool[NDArray, "y x"]]  # the cells of any grid that land touches
RASTER_SIDE = 384  # cells, in a square box
OPEN_SEA, COASTAL = (4,), (2, 1)  # the raster's cells along a side of the plan's
GATE = 4  # plan cells from an end on the shore, within which open water is sought
ZOOM, ZOOMS = 16, 3  # of the rasters about such an end, each against the last


def rasteriser(grid: Grid, is_land: Bool[NDArray, "y x"]) -> Rasteriser:
    """For land that is given as the cells of `grid`."""
    total = np.pad(is_land.cumsum(0).cumsum(1), ((1, 0), (1, 0)))

    def touched(other: Grid) -> NDArray:
        spans = []
        for centres, cell, corner, own, count in zip(
            (other.x, other.y), other.cell, grid.corner, grid.cell, grid.counts, strict=True
        ):
            low, high = ((centres + side * cell * (0.5 - 1e-6) - corner) / own for side in (-1, 1))
            spans.append(np.clip([np.floor(low), np.floor(high) + 1], 0, count).astype(int))
        (west, east), (south, north) = spans
        rows = total[north] - total[south]
        return rows[:, east] > rows[:, west]

    return touched


def _grid_about(position: NDArray, cell: float, count: int) -> Grid:
    x0, y0 = (position - cell * (count - 1) / 2).tolist()
    return Grid(x0, y0, cell, cell, count, count)


def on_land(land: Rasteriser, position: Float[NDArray, " 2"], resolution: float) -> bool:
    return bool(land(_grid_about(position, resolution, 3))[1, 1])


def _planned_fluid(is_land: NDArray, factor: int) -> NDArray:
    """Coarser cells that hold no land. Where land meets land at a corner only, one more cell closes the gap."""
    fluid = np.logical_not(is_land.reshape(len(is_land) // factor, factor, -1, factor).max((1, 3)))
    south_west, south_east, north_west, north_east = fluid[:-1, :-1], fluid[:-1, 1:], fluid[1:, :-1], fluid[1:, 1:]
    while (gap := (south_west == north_east) & (south_east == north_west) & (south_west != south_east)).any():
        south_west[gap] = south_east[gap] = False
    return fluid


def _gates(land: Rasteriser, grid: Grid, fluid: NDArray, end: NDArray) -> Float[NDArray, "n 2"]:
    """Places in `fluid` that a straight line over water joins to `end`, the nearest first.

    A raster counts the whole of a cell on the shore as land, so ever finer ones are asked about the way out of it.
    """
    if fluid[grid.cell_index(end)]:
        return np.clip(end, grid.corner + 1e-6 * grid.cell, grid.corner + grid.size - 1e-6 * grid.cell)[None]
    gates, reach = grid.centres[fluid], GATE * grid.cell.max()
    distance = np.linalg.norm(gates - end, axis=1)
    nearest = np.argsort(distance)[: np.sum(distance < reach)]
    gates, distance = gates[nearest], distance[nearest, None]
    direction, clear = (gates - end) / distance, np.ones(len(gates), bool)
    for zoom in range(ZOOMS):
        outer = reach / ZOOM**zoom
        raster = _grid_about(end, outer / 64, 129)
        start, stop = (end + direction * np.minimum(distance, radius) for radius in (outer / ZOOM, outer))
        clear &= LandMask.on(raster, land(raster)).landfall(start, stop) > 1
    return gates[clear]


@dataclasses.dataclass(frozen=True, eq=False)
class SearchArea:
    """Attributes:
    raster, is_land: the land that a route must not touch.
    grid, fluid: the cells of the plan.
    gates: where the plan begins and ends. They are the route's own ends, unless those lie on the shore.
    """

    raster: Grid
    is_land: Bool[NDArray, "y x"]
    grid: Grid
    fluid: Bool[NDArray, "py px"]
    gates: Float[NDArray, "2 2"]

    @functools.cached_property
    def land(self) -> LandMask:
        return LandMask.on(self.raster, self.is_land)

    @functools.cached_property
    def _distance(self) -> Float[NDArray, "1 y x"]:
        if not self.is_land.any():
            return np.full((1, *self.is_land.shape), np.sum(self.is_land.shape), float)
        return (
            ndimage.distance_transform_edt(~self.is_land, self.raster.cell[::-1] / self.raster.cell.min())[None] - 0.5
        )

    def clearance(self, position: Float[NDArray, "n 2"]) -> Float[NDArray, " n"]:
        """The distance from land, in the raster's shorter cell sides."""
        return self.raster.sample(self._distance, position)[:, 0]

    def last_afloat(self, gate: NDArray, end: NDArray) -> NDArray:
        """The way from a gate to its end leaves the raster's water here. That is the end itself, off the shore."""
        return particles.strand(self.land, gate, end)[0]


def search_area(ends: NDArray, low: NDArray, high: NDArray, land: Rasteriser) -> SearchArea | None:
    """The box with the coarsest plan on which water joins the ends, if there is one."""
    # The planner is compiled for each shape, so few shapes are used.
    stretch = 2 ** (np.round(np.log2(np.divide(*(high - low)))) / 2)
    counts = 4 * np.ceil(RASTER_SIDE / 4 * np.array([stretch, 1 / stretch])).astype(int)
    is_land = land(raster := grid_over(low, high, counts))
    for factor in COASTAL if is_land.any() else OPEN_SEA:
        grid, fluid = grid_over(low, high, counts // factor), _planned_fluid(is_land, factor)
        starts, goals = (_gates(land, grid, fluid, end) for end in ends)
        basin = ndimage.label(fluid)[0]
        joined = np.argwhere(basin[grid.cell_index(starts)][:, None] == basin[grid.cell_index(goals)])
        if len(joined):
            return SearchArea(raster, is_land, grid, fluid, np.array([starts[joined[0, 0]], goals[joined[0, 1]]]))
    return None
