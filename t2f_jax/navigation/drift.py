"""An ensemble of drifting particles, in which each member feels one plausible flow throughout.

The time is cut into stretches of a few steps. For each, the estimate hands over its flows for tiles of particles, and
one compiled program moves them all: `vmap` over the tiles, `scan` over the steps, sharded over the devices. NumPy
runs the same steps where the particles are few, so JAX is imported only if it is needed.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.forcing import Forcing, Table
from t2f_jax.assimilation.interface import Assimilator, FlowSamples
from t2f_jax.core import console, particles
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.land import LandMask, Shore, along_shore
from t2f_jax.core.particles import Particles, Release, Tiles
from t2f_jax.core.threads import single_threaded

STRETCH = 12  # steps
FEWEST, MOST = 24, 768  # steps that are returned
LARGEST = 100_000_000  # positions that are returned
SHARP = 0.7  # radians by which the velocity turns in a step, from which the step is put to the test
TOLERANCE = 0.005  # of a stretch's length, by which its end may differ from that with twice the steps
OF_SPREAD = 0.2  # the same, in spreads of the ensemble, which that widens by 2%
MOST_SUBSTEPS = 64
BATCH = 256  # particles that a device takes at once, at least
NODES, LAND_CELLS = 33, 512  # along a side of the lattice on which the map is tabulated, and of the raster of land
Scale = Callable[[NDArray], NDArray]  # from positions to the map's scale there
Raster = Callable[[Grid], Bool[NDArray, "y x"]]


class Drift(NamedTuple):
    time: Float[NDArray, " time"]
    position: Float[NDArray, "time member point 2"]
    stranded: Float[NDArray, "member point"]  # the time at which it met land, or NaN
    at_edge: Bool[NDArray, "member point"]  # whether the edge of the domain ever held it back


class _Gridded(NamedTuple):
    """A `Table` on the device. The lattice's nodes are at `corner` plus multiples of `cell`."""

    corner: AnyArray
    cell: AnyArray
    table: Table

    def __call__(self, time: AnyArray, offset: AnyArray) -> AnyArray:
        in_cells, (cells, clock, values) = Interpolator((1.0, 1.0), offset=0.0), self.table
        xp = offset.__array_namespace__()
        there = in_cells.in_frame(cells[:, None], 0, *((offset - self.corner) / self.cell).T)
        if len(clock) == 1:
            return in_cells.in_frame(values, 0, *there).T
        return in_cells(values, xp.interp(time, clock, xp.arange(len(clock), dtype=clock.dtype))[None], there.T)


class _Stretch(NamedTuple):
    """What all tiles share. Times count from its start, and places from an origin."""

    flow: Any
    dt: AnyArray
    background: _Gridded | None
    wind: _Gridded | None
    shore: _Gridded | None
    land: LandMask | None
    walls: Float[AnyArray, "2 2"]  # the lowest and the highest offset


class _Tile(NamedTuple):
    flow: Any
    offset: Float[AnyArray, "particle 2"]
    scale: Float[AnyArray, "particle 1"]  # 0 for one that has stranded
    windage: Float[AnyArray, "particle 1"]
    held_until: Float[AnyArray, "particle 1"]
    point: Int[AnyArray, " particle"]


def _advance(velocity: Callable, stretch: _Stretch, tile: _Tile, substeps: AnyArray) -> tuple[AnyArray, ...]:
    """One tile's offsets after each step, the times at which its particles strand, and whether the walls held them."""
    xp, dt = tile.offset.__array_namespace__(), stretch.dt / substeps

    def estimated(time: AnyArray, offset: AnyArray) -> AnyArray:
        flow = velocity(stretch.flow, tile.flow, time, offset)
        return tile.scale * (along_shore(stretch.shore(time, offset), flow) if stretch.shore else flow)

    def share_of(forcing: _Gridded, share: AnyArray) -> particles.Velocity:
        return lambda time, offset: tile.scale * share * forcing(time, offset)

    forcings = (stretch.background, 1.0), (stretch.wind, tile.windage)
    velocities = [estimated, *(share_of(forcing, share) for forcing, share in forcings if forcing)]

    def substep(index: AnyArray, state: tuple) -> tuple:
        offset, stranded, at_edge = state
        released = xp.clip(index + 1 - tile.held_until / abs(dt), 0, 1) * xp.isnan(stranded)[:, None]
        free = offset + released * (particles.step(velocities, index * dt, offset, dt, particles.RK4) - offset)
        moved = xp.clip(free, *stretch.walls)
        at_edge |= xp.any(moved != free, axis=1)
        if stretch.land:
            moved, share = particles.strand(stretch.land, offset, moved)
            stranded = xp.where(xp.isnan(stranded) & (share <= 1), (index + share) * dt, stranded)
        return moved, stranded, at_edge

    state = tile.offset, xp.full_like(tile.offset[:, 0], xp.nan), xp.zeros(len(tile.offset), bool)
    if xp is np:
        states = list(itertools.accumulate(range(STRETCH * substeps), lambda s, k: substep(k, s), initial=state))
        return np.array([each[0] for each in states[substeps::substeps]]), *states[-1][1:]

    import jax

    def step(state: tuple, index: AnyArray) -> tuple[tuple, AnyArray]:
        state = jax.lax.fori_loop(index * substeps, (index + 1) * substeps, substep, state)
        return state, state[0]

    state, path = jax.lax.scan(step, state, xp.arange(STRETCH))
    return path, *state[1:]


@functools.cache
def program(velocity: Callable) -> Callable:
    """`_advance` for a batch of tiles."""
    import jax

    from t2f_jax.core import fusion

    options = fusion.options()
    return jax.jit(jax.vmap(functools.partial(_advance, velocity), (None, 0, None)), compiler_options=options)


def _placed(tree: Any, precision: type, is_split: bool) -> Any:
    """On the devices: split along its first axis, or whole on each."""
    import jax

    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.local_devices(), "tile"), jax.P(*["tile"] * is_split))
    cast = jax.tree.map(lambda a: np.asarray(a, precision if np.asarray(a).dtype.kind == "f" else np.int32), tree)
    return jax.device_put(cast, sharding)


def _square(low: NDArray, high: NDArray, count: int) -> Grid:
    cell = float((high - low).max()) / (count - 1) or 1.0
    return Grid(*((low + high) / 2 - cell * (count - 1) / 2).tolist(), cell, cell, count, count)


def _on_device(table: Table, lattice: Grid, start: float, origin: NDArray, weight: float = 1.0) -> _Gridded:
    """Padded to one of a few shapes, since each costs a compilation."""
    _, frames, ny, nx = table.velocity.shape
    more = [
        (0, max(least, 2 ** math.ceil(math.log2(n))) - n)
        for n, least in ((frames, 4 if frames > 1 else 1), (ny, 128), (nx, 128))
    ]
    time = np.append(
        table.time - start, table.time[-1] - start + (1 + np.ptp(table.time)) * (1 + np.arange(more[0][1]))
    )
    velocity = np.pad(weight * table.velocity, [(0, 0), *more], "edge")
    return _Gridded(lattice.centres[0, 0] - origin, lattice.cell, Table(table.cells.astype(float), time, velocity))


class _Coast:
    """The land within reach of the particles. It is rasterised again when they near the edge of that."""

    def __init__(self, assimilator: Assimilator, walls: bool, raster: Raster | None):
        self._raster, self._grid, self._mask = raster, None, None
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


def _spread(moved: Float[NDArray, "n 2"], point: Int[NDArray, " n"]) -> float:
    """The usual distance between the moves of two members of one point."""
    order = np.argsort(point, kind="stable")
    gaps = np.linalg.norm(np.diff(moved[order], axis=0), axis=1)[np.diff(point[order]) == 0]
    return float(gaps.mean()) if len(gaps) else 0.0


class _Mover:
    """Takes all the tiles through one stretch after another, and keeps the number of substeps that it has found."""

    def __init__(self, sharp: float) -> None:
        self._substeps = 1
        self._smooth = sharp**2  # the paths' third differences over their first, up to which the step is known to serve

    def _batches(self, tiles: Tiles, particle: _Tile) -> Iterator[tuple[NDArray, _Tile]]:
        """The rows of some tiles, and their arrays. The last batch is filled up with tiles that have no rows."""
        import jax

        each = iter(tiles.each)
        for first in each:
            size = jax.local_device_count() * -(-BATCH // len(first[0]))
            some = [first, *itertools.islice(each, size - 1)]
            rows, flows = zip(*some, *[(np.full_like(first[0], -1), first[1])] * (size - len(some)), strict=True)
            taken = np.where(np.array(rows) < 0, np.maximum(np.array(rows)[:, :1], 0), rows)
            flow = jax.tree.map(lambda *arrays: np.stack(arrays), *flows)
            yield np.array(rows), _Tile(flow, *(column[taken] for column in particle[1:]))

    def _settled(self, run: Callable[[int], tuple], batch: _Tile, real: NDArray) -> tuple:
        """The first batch's result, with substeps whose error is small beside the paths' length or their spread."""
        result, before = run(self._substeps), np.inf
        if not real.any():
            return result
        path = np.concatenate([batch.offset[:, None], result[0]], 1).swapaxes(1, 2)[real]
        length, jerk = (np.linalg.norm(np.diff(path, n, 1), axis=-1).mean() for n in (1, 3))
        if not jerk > self._smooth * length:
            return result
        moved, self._smooth = result[0][:, -1] - batch.offset, min(1.5 * jerk / length, 4 * self._substeps)
        allowed = TOLERANCE * STRETCH * length + OF_SPREAD * _spread(np.asarray(moved)[real], batch.point[real])
        while self._substeps < MOST_SUBSTEPS:
            finer = run(2 * self._substeps)
            miss = np.linalg.norm(np.asarray(finer[0] - result[0])[:, -1][real], axis=-1).mean()
            # A small error that hardly falls comes from the roughness of the members' flows, which no step resolves.
            if miss <= allowed or (before / 3 < miss < 0.05 * STRETCH * length):
                break
            result, self._substeps, before = finer, 2 * self._substeps, miss
        return result

    def __call__(self, tiles: Tiles, stretch: _Stretch, particle: _Tile) -> Iterator[tuple[NDArray, ...]]:
        """For each batch, its rows and their results. The next ones are prepared while the devices work."""
        if not tiles.is_compiled:
            rows, whole = np.arange(len(particle.offset))[None], _Tile(None, *(column[None] for column in particle[1:]))

            def in_numpy(substeps: int) -> tuple:
                return tuple(part[None] for part in _advance(tiles.velocity, stretch, particle, substeps))

            yield rows, *self._settled(in_numpy, whole, particle.scale.T > 0)
            return
        import jax

        pending: collections.deque = collections.deque()
        with jax.enable_x64(tiles.precision is np.float64):
            compiled = functools.partial(program(tiles.velocity), _placed(stretch, tiles.precision, is_split=False))
            for index, (rows, batch) in enumerate(self._batches(tiles, particle)):
                run = functools.partial(compiled, _placed(batch, tiles.precision, is_split=True))
                pending.append((rows, *(run(self._substeps) if index else self._settled(run, batch, rows >= 0))))
                if len(pending) > 8:
                    yield tuple(map(np.asarray, pending.popleft()))
            yield from (tuple(map(np.asarray, result)) for result in pending)


def steps_for(duration: float, longest: float, fewest: int = FEWEST) -> int:
    return int(np.clip(STRETCH * np.ceil(abs(duration) / longest / STRETCH - 0.1), fewest, MOST))


def _let_go(release: Release, members: int, scale: Scale) -> tuple[Particles, NDArray, NDArray]:
    """The particles at their points, the offset of each from its point, and its windage."""
    random, shape = np.random.default_rng(0), (members, len(release.points))
    member, vehicle, held = (np.broadcast_to(a, shape).ravel() for a in (np.arange(members)[:, None], *release[3:]))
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
    sharp: float = SHARP,
) -> Drift:
    """`times` are even, and a multiple of STRETCH steps. With `walls`, nothing leaves the estimate's fluid cells."""
    cloud, aside, windage = _let_go(release, members, scale)
    count, grid, wind = len(cloud.member), assimilator.grid, wind if np.any(windage) else None
    path, stranded, at_edge = np.empty((len(times), count, 2)), np.full(count, np.nan), np.zeros(count, bool)
    limits = np.array([grid.corner, grid.corner + grid.size * (1 - 1e-6)]) if walls else np.array([[-1e30], [1e30]])
    coast, mover, duration = _Coast(assimilator, walls, land), _Mover(sharp), abs(times[STRETCH] - times[0])
    needs_room = land or wind or flows.background
    reach = duration * _fastest(assimilator, flows, wind, times[0], release.points) if needs_room else 0.0
    path[0] = np.clip(cloud.position + aside, *limits)
    margin = max(reach * min(len(times) / STRETCH / 3, 2), 1e-3 * grid.size.max())
    if mask := coast.around(path[0].min(0) - reach, path[0].max(0) + reach, margin, release.points):
        path[0] = particles.strand(mask, cloud.position, path[0])[0]  # an uncertain start is still in the water

    first = 0
    with console.progress("Drift", len(times) - 1, after=5.0) as bar:
        while first + 1 < len(times):
            here, (start, stop), afloat = path[first], times[[first, first + STRETCH]], np.isnan(stranded)
            low, high, after = here.min(0), here.max(0), path[first + 1 : first + STRETCH + 1]
            origin, lattice = (low + high) / 2, _square(low - reach, high + reach, NODES)
            mask = coast.around(low - reach, high + reach, margin, here[afloat])
            ends = min(start, stop), max(start, stop)
            background, blowing = (
                forcing and _on_device(forcing.table(lattice, *ends), lattice, start, origin, weight)
                for forcing, weight in ((flows.background, flows.weight), (wind, 1.0))
            )
            shore = flows.shore and _on_device(_shore_table(flows.shore, lattice, start), lattice, start, origin)
            tiles = flows.tiles(cloud._replace(position=here), start, stop, origin, gain((start + stop) / 2))
            mask = mask and mask._replace(corner=mask.corner - origin)
            stretch = _Stretch(tiles.shared, times[1] - times[0], background, blowing, shore, mask, limits - origin)
            scales = lattice.sample(scale(lattice.centres)[None], here) * afloat[:, None]
            particle = _Tile(
                None,
                here - origin,
                scales,
                windage,
                np.maximum(cloud.release - start, 0)[:, None],
                np.arange(count) % len(release.points),
            )
            after[:], met = here, np.full(count, np.nan)
            for rows, offsets, when, held in mover(tiles, stretch, particle):
                real = rows >= 0
                real[real] = afloat[rows[real]]
                after[:, rows[real]] = offsets.swapaxes(0, 1)[:, real] + origin
                met[rows[real]], at_edge[rows[real]] = (
                    start + when[real].astype(float),
                    at_edge[rows[real]] | held[real],
                )
            gone = abs(after - here).max()
            if needs_room and not lattice.holds(np.array([after.min((0, 1)), after.max((0, 1))])).all():
                reach, margin = 2 * max(reach, gone), max(margin, gone)
                continue  # they outran the tables
            stranded, first, reach = np.where(afloat, met, stranded), first + STRETCH, max(reach / 2, 1.5 * gone)
            bar.update(STRETCH)
    shape = members, len(release.points)
    return Drift(times, path.reshape(len(times), *shape, 2), stranded.reshape(shape), at_edge.reshape(shape))


def _shore_table(shore: Shore, lattice: Grid, time: float) -> Table:
    cells = (lattice.centres - shore.grid.centres[0, 0]) / shore.grid.cell + 1
    return Table(np.moveaxis(cells, -1, 0), np.array([time]), np.pad(shore.blocked, ((0, 0), (1, 1), (1, 1)))[:, None])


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
