"""A velocity that comes from elsewhere, such as an ocean forecast or the wind, on an estimate's own plane and clock."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid

FILLED, FADED = 2.0, 10.0  # cells from the nearest value: up to which it counts in full, and from which not at all
FRAMES = 4  # that are read at once
KEPT_BYTES = 5e8
MOST_CELLS = 1024  # along a side of its domain
# (x_min, x_max, y_min, y_max) in the user's coordinates, and frames -> their map, grid and (frame, 2, y, x) velocity
Reader = Callable[[tuple[float, float, float, float], range], tuple[CoordinateSystem, Grid, NDArray] | None]


class Forcing(Protocol):
    @property
    def clock(self) -> Float[NDArray, " frame"] | None:
        """None if it is steady."""

    def at(self, time: Float[NDArray, " n"], position: Float[NDArray, "n 2"]) -> tuple[NDArray, NDArray]:
        """The velocity, and its cover: 1 where it has values, fading to 0 away from them, as the velocity does."""

    def table(self, lattice: Grid, first: float, last: float) -> "Table":
        """For the area of a `lattice` on the plane, between two times."""


class Table(NamedTuple):
    """Some frames on their own grid, with the velocity along the plane's axes."""

    cells: Float[NDArray, "2 node_y node_x"]  # the column and row at each node of a lattice on the plane
    time: Float[NDArray, " frame"]
    velocity: Float[NDArray, "2 frame y x"]


@dataclasses.dataclass(frozen=True)
class Constant:
    """`eastward` gives the direction of its u on the plane, as x + iy."""

    velocity: complex
    eastward: Callable[[NDArray], NDArray]
    clock = None

    def at(self, time: NDArray, position: NDArray) -> tuple[NDArray, NDArray]:
        turned = self.velocity * np.exp(1j * np.angle(self.eastward(position)))
        return np.stack([turned.real, turned.imag], -1), np.ones(position.shape[:-1])

    def table(self, lattice: Grid, first: float, last: float) -> Table:
        velocity = np.moveaxis(self.at(np.zeros(()), lattice.centres)[0], -1, 0)
        return Table(np.indices(velocity.shape[1:])[::-1], np.array([first]), velocity[:, None])


class _Box:
    """The part of the archive that was last needed. Its frames are read when they are first asked for."""

    def __init__(self, read: Reader, bounds: NDArray, plane: CoordinateSystem | None, frames: int, first: int):
        self.bounds, self._plane, self._count, self._read = bounds, plane, frames, read
        part = read(tuple(bounds.T.ravel()), range(first, first + 1))
        self.crs, self.grid = part[:2] if part else (CoordinateSystem(), Grid(0.0, 0.0, 1.0, 1.0, 2, 2))
        self.is_empty, size = not part, 12 * self.grid.nx * self.grid.ny
        self._together = int(np.clip(KEPT_BYTES / 4 / size, 1, FRAMES))
        self._frames = functools.lru_cache(max(2, int(KEPT_BYTES / size / self._together)))(self._filled)

    @functools.cached_property
    def _turn(self) -> NDArray | float:
        """From the archive's axes to the plane's."""
        if not self._plane:
            return 1.0
        degrees = self.crs.to_degrees(*np.meshgrid(self.grid.x, self.grid.y))
        return np.exp(1j * np.angle(self._plane.eastward(*degrees) / self.crs.eastward(*degrees)))

    def _filled(self, group: int) -> Float[NDArray, "frame 3 y x"]:
        frames = range(self._count)[group * self._together : (group + 1) * self._together]
        filled = np.zeros((len(frames), 3, self.grid.ny, self.grid.nx), np.float32)
        part, before = None if self.is_empty else self._read(tuple(self.bounds.T.ravel()), frames), np.zeros(0)
        for out, (u, v) in zip(filled, part[2], strict=True) if part else ():
            if (missing := np.isnan(u + v)).all():
                continue
            if not np.array_equal(missing, before):
                (distance, nearest), before = ndimage.distance_transform_edt(missing, return_indices=True), missing
            cover, velocity = _fading(distance), ((u + 1j * v) * self._turn)[tuple(nearest)]
            out[:] = cover * velocity.real, cover * velocity.imag, cover + ~missing
        return filled

    def frame(self, index: int) -> Float[NDArray, "3 y x"]:
        """u, v and the cover, which is 1 more in the cells that have a value of their own."""
        return self._frames(index // self._together)[index % self._together]

    @functools.cached_property
    def is_known(self) -> Bool[NDArray, "y x"]:
        """The cells that have a value at the start, in the middle or near the end."""
        frames = range(0, self._count, max((self._count - 1) // 2, 1))
        part = None if self.is_empty else self._read(tuple(self.bounds.T.ravel()), frames)
        return ~np.isnan(part[2].sum(1)).all(0) if part else np.zeros((self.grid.ny, self.grid.nx), bool)

    def position(self, place: NDArray) -> NDArray:
        """On its grid, from the user's coordinates."""
        return np.stack(self.crs.to_metres(place[..., 0], place[..., 1]), -1) if self.crs.origin else place


def _fading(cells: NDArray) -> NDArray:
    return np.clip((FADED - cells) / (FADED - FILLED), 0, 1)


class Gridded:
    """Linear between its cells and its frames. Before the first frame and after the last, it fades over one interval.

    `bounds` are its lowest and highest x and y. `place` leads from the plane to the user's coordinates,
    and `plane` is its map if those are degrees.
    """

    def __init__(
        self, read: Reader, bounds: NDArray, clock: NDArray | None, place: Callable, plane: CoordinateSystem | None
    ):
        self.clock, self._read, self._bounds, self._place, self._plane = clock, read, bounds, place, plane
        self._box: _Box | None = None
        steps = np.diff(clock) if clock is not None and len(clock) > 1 else None
        self.interval = np.inf if steps is None else float(np.median(steps))

    def _frame_at(self, time: NDArray) -> tuple[NDArray, NDArray]:
        """The frame, with its fraction, and the cover. A frame stands for half an interval on either side."""
        if self.clock is None or len(self.clock) == 1:
            return np.zeros(time.shape), np.ones(time.shape)
        beyond = abs(time - np.clip(time, *self.clock[[0, -1]])) / self.interval
        return np.interp(time, self.clock, np.arange(len(self.clock))), np.clip(2 - beyond, 0, 1)

    def covers(self, time: NDArray) -> Bool[NDArray, "*n"]:
        return self._frame_at(np.asarray(time, float))[1] == 1

    def _holding(self, position: NDArray, frame: int) -> tuple[_Box, NDArray]:
        """A box with room around some positions, and where they lie on its grid."""
        place = np.stack(self._place(position), -1)
        low, high = (extreme(place.reshape(-1, 2), 0) for extreme in (np.nanmin, np.nanmax))
        if not (self._box and (low >= self._box.bounds[0]).all() and (high <= self._box.bounds[1]).all()):
            margin = 0.3 * (high - low).max() + (0.05 if self._plane else 1e-6 * abs(high).max())
            bounds = np.array([low - margin, high + margin])
            if self._plane:
                bounds[:, 1] = bounds[:, 1].clip(-90, 90)
            count = 1 if self.clock is None else len(self.clock)
            self._box = _Box(self._read, bounds, self._plane, count, frame)
        return self._box, self._box.position(place)

    def sample(self, time: NDArray, position: NDArray) -> Float[NDArray, "n 3"]:
        """As `_Box.frame`."""
        values, (frame, cover) = np.zeros((len(time), 3)), self._frame_at(time)
        if not cover.any():
            return values
        box, there = self._holding(position, int(frame.min()))
        grid, earlier = box.grid, frame.astype(int)
        outside = np.linalg.norm((there - np.clip(there, grid.corner, grid.corner + grid.size)) / grid.cell, axis=1)
        order = np.argsort(earlier, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(earlier[order])) + 1):
            index, share = earlier[rows[0]], frame[rows, None] - earlier[rows[0]]
            values[rows] = (1 - share) * grid.sample(box.frame(index), np.nan_to_num(there[rows]))
            if share.any():
                values[rows] += share * grid.sample(box.frame(index + 1), np.nan_to_num(there[rows]))
        values[outside > 0, 2] = np.minimum(values[outside > 0, 2], 1)
        return values * (cover * np.nan_to_num(_fading(outside)))[:, None]

    def at(self, time: NDArray, position: NDArray) -> tuple[NDArray, NDArray]:
        values = self.sample(time, position)
        return values[:, :2], np.minimum(values[:, 2], 1)

    def cell(self, position: NDArray) -> float:
        """The length on the plane of its shorter side, near one position."""
        return float(self._holding(position[None], 0)[0].grid.cell.min())

    def domain(self) -> Grid:
        """On the plane, with about its own cells."""
        x, y = np.meshgrid(*np.linspace(self._bounds[0], self._bounds[1], 33).T)
        corners = np.stack(
            self._plane.to_metres(x, y.clip(-85, 85) if "merc" in str(self._plane.projection) else y)
            if self._plane
            else (x, y),
            -1,
        )
        low, high = np.nanmin(corners, (0, 1)), np.nanmax(corners, (0, 1))
        self.cell(corners[16, 16])
        assert self._box is not None
        counts = np.clip(np.round((high - low) / self._box.grid.cell), 1, MOST_CELLS).astype(int)
        return Grid(*low.tolist(), *((high - low) / counts).tolist(), *(counts + 1).tolist())

    def axes(self) -> tuple[NDArray, NDArray] | None:
        """Its own y and x in the user's coordinates, unless it lies on a projection."""
        part = self._read(tuple(self._bounds.T.ravel()), range(1))
        if part is None or part[0].projection:
            return None
        crs, grid, _ = part
        return crs.to_degrees(grid.x, grid.y)[::-1] if crs.origin else (grid.y, grid.x)

    def is_missing(self, position: Float[NDArray, "*n 2"]) -> Bool[NDArray, "*n"]:
        box, there = self._holding(position, 0)
        return ~(box.is_known[box.grid.cell_index(np.nan_to_num(there))] & box.grid.holds(there))

    def with_own_land(self, land: Callable[[Grid], NDArray] | None) -> Callable[[Grid], NDArray]:
        """A raster of `land`, and of the cells where it has no values."""
        return lambda grid: self.is_missing(grid.centres) | (land(grid) if land else False)

    def table(self, lattice: Grid, first: float, last: float) -> Table:
        time = np.array([first, last])
        if self.clock is not None and len(self.clock) > 1:
            ends = self.interval * np.array([1, 2])
            every = np.concatenate([self.clock[0] - ends, self.clock, self.clock[-1] + ends])
            time = np.unique([*time, *every[(every > first) & (every < last)]])
        frame, cover = self._frame_at(time)
        box, there = self._holding(lattice.centres, int(frame[0]))
        cells = np.nan_to_num((there - (box.grid.x0, box.grid.y0)) / box.grid.cell)
        low = np.floor(cells.min((0, 1))).clip(0, box.grid.counts - 1).astype(int)
        window = np.s_[:2, low[1] : max(int(cells[..., 1].max()), 0) + 2, low[0] : max(int(cells[..., 0].max()), 0) + 2]
        frames = [
            weight * ((1 - at % 1) * box.frame(int(at))[window] + at % 1 * box.frame(int(np.ceil(at)))[window])
            for at, weight in zip(frame, cover, strict=True)
        ]
        # As in `sample`, it fades beyond its edge.
        ramps = ((0, 0), (0, 0), (int(FADED),) * 2, (int(FADED),) * 2)
        velocity = np.pad(np.pad(np.stack(frames, 1), ((0, 0), (0, 0), (2, 2), (2, 2)), "edge"), ramps, "linear_ramp")
        return Table(np.moveaxis(cells - low + FADED + 2, -1, 0), time, velocity)
