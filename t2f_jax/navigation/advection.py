"""Moving particles through a stretch of a few steps.

The estimate hands over its flows for tiles of particles, and one compiled program moves them all: `vmap` over the
tiles, `scan` over the steps, sharded over the devices. NumPy runs the same steps where a compilation would not pay,
so JAX is imported only if it is needed.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.forcing import Table
from t2f_jax.core import particles
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.grid import Grid
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.land import LandMask, along_shore
from t2f_jax.core.particles import Scheme, Tiles
from t2f_jax.core.threads import in_threads

STRETCH = 12  # steps
SHARP = 0.7  # radians of turning in one step of RK4 that need no test. A scheme of lower order is always tested.
TOLERANCE = 0.005  # of a stretch's length, by which its end may differ from that with twice the steps
OF_SPREAD = 0.2  # the same, in spreads of the ensemble, which that widens by 2%
MOST_SUBSTEPS = 64
BATCH = 256  # particles that a device takes at once, at least


class Tabulated(NamedTuple):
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
        frame = xp.interp(time, clock, xp.arange(len(clock), dtype=clock.dtype))
        if xp is np and values[:, 0].size < 4 * len(offset):  # a small table is blended sooner than its particles
            share, earlier = float(frame % 1), int(frame)
            values = (1 - share) * values[:, [earlier]] + share * values[:, [earlier + bool(share)]]
            return in_cells.in_frame(values, 0, *there).T
        return in_cells(values, frame[None], there.T)


class Stretch(NamedTuple):
    """What all tiles share. Times count from its start, and places from an origin."""

    flow: Any
    dt: AnyArray
    background: Tabulated | None
    wind: Tabulated | None
    shore: Tabulated | None
    land: LandMask | None
    walls: Float[AnyArray, "2 2"]  # the lowest and the highest offset
    slides: AnyArray | None = None  # given if particles may slide along the shore, which costs time


class Tile(NamedTuple):
    flow: Any
    offset: Float[AnyArray, "particle 2"]
    scale: Float[AnyArray, "particle 1"]  # 0 for one that has stranded
    windage: Float[AnyArray, "particle 1"]
    held_until: Float[AnyArray, "particle 1"]
    patience: Float[AnyArray, " particle"]  # the time for which the shore can hold it back before it strands
    point: Int[AnyArray, " particle"]


def _advance(
    velocity: Callable, scheme: Scheme, stretch: Stretch, tile: Tile, substeps: AnyArray
) -> tuple[AnyArray, ...]:
    """One tile's offsets after each step, the times at which its particles strand, and whether the walls held them."""
    xp, dt = tile.offset.__array_namespace__(), stretch.dt / substeps

    def estimated(time: AnyArray, offset: AnyArray) -> AnyArray:
        flow = velocity(stretch.flow, tile.flow, time, offset)
        return tile.scale * (along_shore(stretch.shore(time, offset), flow) if stretch.shore else flow)

    def share_of(forcing: Tabulated, share: AnyArray) -> particles.Velocity:
        return lambda time, offset: tile.scale * share * forcing(time, offset)

    forcings = (stretch.background, 1.0), (stretch.wind, tile.windage)
    velocities = [estimated, *(share_of(forcing, share) for forcing, share in forcings if forcing)]

    def substep(index: AnyArray, state: tuple) -> tuple:
        offset, stranded, at_edge, patience = state
        released = xp.clip(index + 1 - tile.held_until / abs(dt), 0, 1) * xp.isnan(stranded)[:, None]
        free = offset + released * (particles.step(velocities, index * dt, offset, dt, scheme) - offset)
        moved = xp.clip(free, *stretch.walls)
        at_edge |= xp.any(moved != free, axis=1)
        if stretch.land:
            aim, (moved, share) = moved, particles.strand(stretch.land, offset, moved)
            patience = patience - xp.maximum(1 - share, 0) * abs(dt)
            stranded = xp.where(xp.isnan(stranded) & (share <= 1) & (patience <= 0), (index + share) * dt, stranded)
            if stretch.slides is not None:
                goes_on = (share <= 1) & xp.isnan(stranded)
                moved = particles.slide(stretch.land, moved, xp.where(goes_on[:, None], aim, moved))
        return moved, stranded, at_edge, patience

    state = tile.offset, xp.full_like(tile.offset[:, 0], xp.nan), xp.zeros(len(tile.offset), bool), tile.patience
    if xp is np:
        states = list(itertools.accumulate(range(STRETCH * substeps), lambda s, k: substep(k, s), initial=state))
        return np.array([each[0] for each in states[substeps::substeps]]), *states[-1][1:3]

    import jax

    def step(state: tuple, index: AnyArray) -> tuple[tuple, AnyArray]:
        state = jax.lax.fori_loop(index * substeps, (index + 1) * substeps, substep, state)
        return state, state[0]

    state, path = jax.lax.scan(step, state, xp.arange(STRETCH))
    return path, *state[1:3]


@functools.cache
def program(velocity: Callable, scheme: Scheme) -> Callable:
    """`_advance` for a batch of tiles."""
    import jax

    from t2f_jax.core import fusion

    batched, split = jax.vmap(functools.partial(_advance, velocity, scheme), (None, 0, None)), jax.P("tile")
    # Each device runs the program on its own tiles, and waits for no other in its loops.
    sharded = jax.shard_map(batched, mesh=_mesh(), in_specs=(jax.P(), split, jax.P()), out_specs=split, check_vma=False)
    return jax.jit(sharded, compiler_options=fusion.options_for_sums())


def _mesh() -> Any:
    import jax

    return jax.sharding.Mesh(jax.local_devices(), "tile")


def _cast(tree: Any, precision: type) -> Any:
    """Of an array, None, or named tuples of them. What is in single precision stays so."""
    if isinstance(tree, tuple):
        return type(tree)(*(_cast(part, precision) for part in tree))
    if tree is None or (array := np.asarray(tree)).dtype == np.float32:
        return tree
    return np.asarray(array, precision if array.dtype.kind == "f" else np.int32)


def _placed(tree: Any, precision: type, is_split: bool) -> Any:
    """On the devices: split along its first axis, or whole on each."""
    import jax

    sharding = jax.NamedSharding(_mesh(), jax.P(*["tile"] * is_split))
    return jax.device_put(_cast(tree, precision), sharding)


def tabulate(table: Table, lattice: Grid, start: float, origin: NDArray, weight: float = 1.0) -> Tabulated:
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
    return Tabulated(lattice.centres[0, 0] - origin, lattice.cell, Table(table.cells.astype(float), time, velocity))


def _spread(moved: Float[NDArray, "n 2"], point: Int[NDArray, " n"]) -> float:
    """The usual distance between the moves of two members of one point."""
    order = np.argsort(point, kind="stable")
    gaps = np.linalg.norm(np.diff(moved[order], axis=0), axis=1)[np.diff(point[order]) == 0]
    return float(gaps.mean()) if len(gaps) else 0.0


class Mover:
    """Takes all the tiles through one stretch after another, and keeps the number of substeps that it has found."""

    def __init__(self, sharp: float) -> None:
        """A step in which the velocity turns by more than `sharp` radians is put to the test."""
        self._substeps = 1
        self._smooth = sharp**2  # the paths' third differences over their first, up to which the step is known to serve

    def _batches(self, tiles: Tiles, particle: Tile) -> Iterator[tuple[NDArray, Tile]]:
        """The rows of some tiles, and their arrays. The last batch is filled up with tiles that have no rows."""
        import jax

        each = iter(tiles.each)
        for first in each:
            size = jax.local_device_count() * -(-BATCH // len(first[0]))
            some = [first, *itertools.islice(each, size - 1)]
            rows, flows = zip(*some, *[(np.full_like(first[0], -1), first[1])] * (size - len(some)), strict=True)
            taken = np.where(np.array(rows) < 0, np.maximum(np.array(rows)[:, :1], 0), rows)
            flow = jax.tree.map(lambda *arrays: np.stack(arrays), *flows)
            yield np.array(rows), Tile(flow, *(column[taken] for column in particle[1:]))

    def _settled(self, run: Callable[[int], tuple], batch: Tile, real: NDArray) -> tuple:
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

    def __call__(self, tiles: Tiles, stretch: Stretch, particle: Tile) -> Iterator[tuple[NDArray, ...]]:
        """For each batch, its rows and their results. The next ones are prepared while the devices work."""
        return (self._on_devices if tiles.is_compiled else self._in_numpy)(tiles, stretch, particle)

    def _in_numpy(self, tiles: Tiles, stretch: Stretch, particle: Tile) -> Iterator[tuple[NDArray, ...]]:
        stretch = Stretch(stretch.flow, *(_cast(part, tiles.precision) for part in stretch[1:]))

        def run(rows: NDArray, flow: Any, substeps: int) -> tuple:
            tile = Tile(flow, *(np.asfortranarray(_cast(column[rows], tiles.precision)) for column in particle[1:]))
            return tuple(part[None] for part in _advance(tiles.velocity, tiles.scheme, stretch, tile, substeps))

        (rows, flow), *others = tiles.each
        first = Tile(None, *(column[None, rows] for column in particle[1:]))
        yield rows[None], *self._settled(functools.partial(run, rows, flow), first, first.scale[..., 0] > 0)
        yield from in_threads(lambda tile: (tile[0][None], *run(tile[0], tile[1], self._substeps)), others)

    def _on_devices(self, tiles: Tiles, stretch: Stretch, particle: Tile) -> Iterator[tuple[NDArray, ...]]:
        import jax

        pending: collections.deque = collections.deque()
        with jax.enable_x64(tiles.precision is np.float64):
            compiled = functools.partial(
                program(tiles.velocity, tiles.scheme), _placed(stretch, tiles.precision, is_split=False)
            )
            for index, (rows, batch) in enumerate(self._batches(tiles, particle)):
                run = functools.partial(compiled, _placed(batch, tiles.precision, is_split=True))
                probes = (rows >= 0) & (np.arange(len(rows)) < len(rows) // jax.local_device_count())[:, None]
                pending.append((rows, *(run(self._substeps) if index else self._settled(run, batch, probes))))
                if len(pending) > 8:
                    yield tuple(map(np.asarray, pending.popleft()))
            yield from (tuple(map(np.asarray, result)) for result in pending)
