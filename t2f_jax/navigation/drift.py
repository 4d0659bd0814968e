"""An ensemble of drifting particles, in which each member feels one plausible flow throughout."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.forcing import Forcing, Table
from t2f_jax.assimilation.interface import Assimilator, FlowSamples
from t2f_jax.core import console, particles
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask, Shore
from t2f_jax.core.particles import Particles, Release
from t2f_jax.core.threads import single_threaded
from t2f_jax.navigation.advection import SHARP, STRETCH, Mover, Stretch, Tabulated, Tile, tabulate

FEWEST, MOST = 24, 768  # steps that are returned
LARGEST = 100_000_000  # positions that are returned
NODES, LAND_CELLS = 33, 512  # along a side of the lattice on which the map is tabulated, and of the raster of land
Scale = Callable[[NDArray], NDArray]  # from positions to the map's scale there
Raster = Callable[[Grid], Bool[NDArray, "y x"]]


class Drift(NamedTuple):
    time: Float[NDArray, " time"]
    position: Float[NDArray, "time member point 2"]
    stranded: Float[NDArray, "member point"]  # the time at which it met land, or NaN
    at_edge: Bool[NDArray, "member point"]  # whether the edge of the domain ever held it back


def _square(low: NDArray, high: NDArray, count: int) -> Grid:
    cell = float((high - low).max()) / (count - 1) or 1.0
    x0, y0 = ((low + high) / 2 - cell * (count - 1) / 2).tolist()
    return Grid(x0, y0, cell, cell, count, count)


class _Coast:
    """The land within reach of the particles. It is rasterised again when they near the edge of that."""

    def __init__(self, assimilator: Assimilator, walls: bool, raster: Raster | None):
        self._raster = raster
        self._grid: Grid | None = None
        self._mask: LandMask | None = None
        self._solid = LandMask.on(assimilator.grid, assimilator.solid) if walls and assimilator.solid.any() else None

    def around(self, low: NDArray, high: NDArray, margin: float, afloat: NDArray) -> LandMask | None:
        """The cells of the positions that are known to be `afloat` are water, however coarse the raster is."""
        if not self._raster:
            return self._solid
        if not (self._grid and self._grid.holds(np.array([low, high])).all()):
            self._grid = grid = _square(low - margin, high + margin, LAND_CELLS)
            is_land = self._raster(grid) | (self._solid.holds(grid.centres) if self._solid else False)
            is_land[grid.cell_index(afloat)] = False
            self._mask = LandMask.on(grid, is_land)
        return self._mask


def steps_for(duration: float, longest: float, fewest: int = FEWEST) -> int:
    return int(np.clip(STRETCH * np.ceil(abs(duration) / longest / STRETCH - 0.1), fewest, MOST))


def _let_go(release: Release, members: int, scale: Scale) -> tuple[Particles, NDArray, NDArray]:
    """The particles at their points, the offset of each from its point, and its windage."""
    random, shape = np.random.default_rng(0), (members, len(release.points))
    member, vehicle, held = (np.broadcast_to(a, shape).ravel() for a in (np.arange(members)[:, None], *release[3:5]))
    low, high = np.moveaxis(np.asarray(release.windage, float), -1, 0)
    share = (random.permutation(members) + 0.5) / members
    reach, angle = np.sqrt(random.random(shape)) * scale(release.points), random.uniform(0, 2 * np.pi, shape)
    aside = release.radius * np.stack([reach * np.cos(angle), reach * np.sin(angle)], -1).reshape(-1, 2)
    windage = np.broadcast_to(low + (high - low) * share[:, None], shape).reshape(-1, 1)
    return Particles(np.tile(release.points, (members, 1)), member, vehicle, held), aside, windage


def _fastest(assimilator: Assimilator, flows: FlowSamples, wind: Forcing | None, time: float, at: NDArray) -> float:
    """A speed that the particles will hardly keep up, from the estimate at some of them and across the map."""
    some = at[:: 1 + len(at) // 4]
    estimate = assimilator.at(np.full(len(some), time), some)
    size = sum(np.nan_to_num(abs(estimate[name]) + 3 * np.nan_to_num(estimate[f"{name}_std"])) for name in "uv")
    return float(np.max(size)) + (0.05 * abs(wind.at(np.full(len(some), time), some)[0]).max() if wind else 0.0)


def _shore_table(shore: Shore, lattice: Grid, time: float) -> Table:
    cells = (lattice.centres - shore.grid.centres[0, 0]) / shore.grid.cell + 1
    return Table(np.moveaxis(cells, -1, 0), np.array([time]), np.pad(shore.blocked, ((0, 0), (1, 1), (1, 1)))[:, None])


def _tables(
    flows: FlowSamples, wind: Forcing | None, lattice: Grid, start: float, stop: float, origin: NDArray
) -> tuple[Tabulated | None, Tabulated | None, Tabulated | None]:
    """The background, the wind and the shore of a `Stretch`."""
    ends, where, background = (min(start, stop), max(start, stop)), (lattice, start, origin), flows.background
    return (
        tabulate(background.table(lattice, *ends), *where, flows.weight) if background else None,
        tabulate(wind.table(lattice, *ends), *where) if wind else None,
        tabulate(_shore_table(flows.shore, lattice, start), *where) if flows.shore else None,
    )


@single_threaded
def follow(
    assimilator: Assimilator,
    flows: FlowSamples,
    release: Release,
    times: Float[NDArray, " time"],
    members: int,
    scale: Scale,
    walls: bool = False,
    land: Raster | None = None,
    wind: Forcing | None = None,
    gain: Callable[[float], float] = lambda time: 1.0,
    sharp: float | None = None,
) -> Drift:
    """`times` are even, and a multiple of STRETCH steps. With `walls`, nothing leaves the estimate's fluid cells.

    `sharp` replaces the limit that the scheme would give the `Mover`.
    """
    cloud, aside, windage = _let_go(release, members, scale)
    count, grid, wind = len(cloud.member), assimilator.grid, wind if np.any(windage) else None
    path = np.empty((2, len(times), count)).transpose(1, 2, 0)  # NumPy is slow along a last axis of two
    stranded, at_edge, point = np.full(count, np.nan), np.zeros(count, bool), np.arange(count) % len(release.points)
    limits = np.array([grid.corner, grid.corner + grid.size * (1 - 1e-6)]) if walls else np.array([[-1e30], [1e30]])
    coast, mover, duration = _Coast(assimilator, walls, land), None, abs(times[STRETCH] - times[0])
    needs_room = land or wind or flows.background
    reach = duration * _fastest(assimilator, flows, wind, times[0], release.points) if needs_room else 0.0
    path[0] = np.clip(cloud.position + aside, *limits)
    margin = max(reach * min(len(times) / STRETCH / 3, 2), 1e-3 * grid.size.max())
    mask = coast.around(path[0].min(0) - reach, path[0].max(0) + reach, margin, release.points)
    if mask and release.radius:
        path[0] = particles.strand(mask, cloud.position, path[0])[0]  # an uncertain start is still in the water

    first = 0
    with console.progress("Drift", len(times) - 1, after=5.0) as bar:
        while first + 1 < len(times):
            here, (start, stop), afloat = path[first], times[[first, first + STRETCH]], np.isnan(stranded)
            low, high, after = here.min(0), here.max(0), path[first + 1 : first + STRETCH + 1]
            origin, lattice = (low + high) / 2, _square(low - reach, high + reach, NODES)
            tiles = flows.tiles(cloud._replace(position=here), start, stop, origin, gain((start + stop) / 2))
            mover = mover or Mover(sharp or SHARP * (tiles.scheme == particles.RK4))
            mask = coast.around(low - reach, high + reach, margin, here[afloat])
            mask = mask and mask._replace(corner=mask.corner - origin)
            tables = _tables(flows, wind, lattice, start, stop, origin)
            stretch = Stretch(
                tiles.shared, times[1] - times[0], *tables, mask, limits - origin, release.patience or None
            )
            scales = lattice.sample(scale(lattice.centres)[None], here) * afloat[:, None]
            wait = np.maximum(cloud.release - start, 0)[:, None]
            patience = np.random.default_rng(first).exponential(release.patience, count)  # it has no memory
            particle = Tile(None, here - origin, scales, windage, wait, patience, point)
            after[:], met = here, np.full(count, np.nan)
            for rows, offsets, when, held in mover(tiles, stretch, particle):
                rows = rows[moved := (rows >= 0) & afloat[rows]]
                for axis in 0, 1:
                    after[:, rows, axis] = offsets[..., axis].swapaxes(0, 1)[:, moved] + origin[axis]
                met[rows], at_edge[rows] = start + when[moved].astype(float), at_edge[rows] | held[moved]
            lowest, highest = after.min(0), after.max(0)
            gone = max((highest - here).max(), (here - lowest).max())
            if needs_room and not lattice.holds(np.array([lowest.min(0), highest.max(0)])).all():
                reach, margin = 2 * max(reach, gone), max(margin, gone)
                continue  # they outran the tables
            stranded, first, reach = np.where(afloat, met, stranded), first + STRETCH, max(reach / 2, 1.5 * gone)
            bar.update(STRETCH)
    shape = members, len(release.points)
    return Drift(times, path.reshape(len(times), *shape, 2), stranded.reshape(shape), at_edge.reshape(shape))


def ensemble(
    assimilator: Assimilator,
    points: Float[NDArray, "point 2"] | Release,
    start: float,
    until: float,
    members: int,
    scale: Scale,
    walls: bool,
    land: Raster | None = None,
    wind: Forcing | None = None,
    gain: Callable[[float], float] = lambda time: 1.0,
) -> Drift:
    """Backwards if `until` is the earlier time. `gain` scales the spread of a process's flows at each time."""
    release = points if isinstance(points, Release) else Release(points)
    flows = assimilator.sample_flows(np.random.default_rng(0), members, start, until)
    steps = steps_for(until - start, flows.longest_step)
    require_room(members, len(release.points), steps)
    return follow(
        assimilator, flows, release, np.linspace(start, until, steps + 1), members, scale, walls, land, wind, gain
    )


def require_room(members: int, points: int, steps: int = FEWEST) -> None:
    if members * points * (steps + 1) > LARGEST:
        raise UserError(
            f"So many paths of {steps} steps would not fit in memory. For {points} point(s), --members must be at "
            f"most {LARGEST // (steps + 1) // points}."
        )
