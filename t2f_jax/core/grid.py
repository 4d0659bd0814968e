"""An even grid: its cells, interpolation between them, and windows on it."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray
from scipy import ndimage

MOST_REGIONS = 4


@dataclasses.dataclass(frozen=True)
class Grid:
    """(x0, y0) is the centre of the first cell. Fields are indexed [y, x].

    A `position` is an (x, y) pair along the last axis, in the coordinates of `x` and `y`. Code in single precision
    takes an `offset` instead, which is `position - corner`: that is a position on the grid `local`.
    """

    x0: float
    y0: float
    dx: float
    dy: float
    nx: int
    ny: int

    @classmethod
    def from_axes(cls, y: NDArray, x: NDArray) -> "Grid":
        dx, dy = (float(axis[-1] - axis[0]) / max(len(axis) - 1, 1) or 1.0 for axis in (x, y))
        return cls(float(x[0]), float(y[0]), dx, dy, len(x), len(y))

    @classmethod
    def around(cls, position: NDArray, cells: int) -> "Grid":
        """The bounding box of some positions with a margin, in about `cells` squared square cells."""
        low, high = position.min(0), position.max(0)
        longest = (high - low).max() or 1.0
        size = np.maximum(high - low + 0.2 * longest, 0.4 * longest)
        cell = float(np.sqrt(size.prod())) / cells
        nx, ny = np.ceil(size / cell).astype(int).tolist()
        x0, y0 = ((low + high - cell * np.array([nx - 1, ny - 1])) / 2).tolist()
        return cls(x0, y0, cell, cell, nx, ny)

    @property
    def x(self) -> NDArray:
        return self.x0 + self.dx * np.arange(self.nx)

    @property
    def y(self) -> NDArray:
        return self.y0 + self.dy * np.arange(self.ny)

    @property
    def cell(self) -> NDArray:
        return np.array([self.dx, self.dy])

    @property
    def counts(self) -> NDArray:
        return np.array([self.nx, self.ny])

    @property
    def size(self) -> NDArray:
        return self.cell * self.counts

    @property
    def corner(self) -> NDArray:
        """The lower left corner of the domain."""
        return np.array([self.x0, self.y0]) - self.cell / 2

    @functools.cached_property
    def local(self) -> "Grid":
        """The same cells, with the corner at the origin."""
        return dataclasses.replace(self, x0=self.dx / 2, y0=self.dy / 2)

    @property
    def centres(self) -> NDArray:
        """The positions of all cells, as (y, x, 2)."""
        return np.stack(np.meshgrid(self.x, self.y), -1)

    def window_corner(self, offset: NDArray, window: int) -> NDArray:
        """(column, row) of the first cell of the window centred on `offset`, moved inside at a wall."""
        return np.clip(np.round(offset / self.cell - window / 2), 0, self.counts - window).astype(np.int32)

    def cell_index(self, position: NDArray) -> tuple[NDArray, NDArray]:
        """(row, column) of the cell nearest to `position`."""
        index = np.clip((position - self.corner) / self.cell, 0, self.counts - 1).astype(int)
        return index[..., 1], index[..., 0]

    def holds(self, position: NDArray) -> NDArray:
        return np.all((position >= self.corner) & (position <= self.corner + self.size), -1)

    def neighbours(self, position: NDArray) -> tuple[NDArray, NDArray]:
        """The flat indices of the four cells around each position, and their bilinear weights."""
        at = np.clip((position - self.corner) / self.cell - 0.5, 0, self.counts - 1)
        low = np.minimum(at.astype(int), np.maximum(self.counts - 2, 0))
        a, b = (at - low)[..., 0], (at - low)[..., 1]
        index = (low[..., 1] * self.nx + low[..., 0])[..., None] + np.array([0, 1, self.nx, self.nx + 1])
        return index, np.stack([(1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b], -1)

    def sample(self, fields: NDArray, position: NDArray) -> NDArray:
        """Fields (channel, y, x) at positions (n, 2), as (n, channel). NaN where mostly missing cells surround one."""
        index, weights = self.neighbours(position)
        values = fields.reshape(len(fields), -1)[:, index]
        if not (missing := np.isnan(values)).any():
            return np.einsum("cnk,nk->nc", values, weights)
        known = np.einsum("cnk,nk->nc", ~missing, weights)
        return np.einsum("cnk,nk->nc", np.nan_to_num(values), weights) / np.where(known >= 0.5, known, np.nan)


def regions(position: NDArray) -> list[NDArray]:
    """The rows of each fleet. Two are apart if each is less than a fifth as wide as the gap between them."""
    some = np.sort(position[:: 1 + len(position) // 5000], 0)
    if len(some) > 1:
        at, axis = np.unravel_index(np.diff(some, axis=0).argmax(), (len(some) - 1, 2))
        first = position[:, axis] <= some[at : at + 2, axis].mean()
        parts = [rows for rows in (np.flatnonzero(first), np.flatnonzero(~first)) if len(rows)]
        inner = [rows[each] for rows in parts for each in regions(position[rows])] if _is_wide(some, at, axis) else []
        sizes = [np.ptp(position[rows], axis=0).max() for rows in inner]
        gap = some[at + 1, axis] - some[at, axis]
        if 2 <= len(inner) <= MOST_REGIONS and gap / 1e4 < np.median(sizes) <= max(sizes) < gap / 5:
            return inner
    return [np.arange(len(position))]


def _is_wide(ascending: NDArray, at: np.intp, axis: np.intp) -> bool:
    return bool(ascending[at + 1, axis] - ascending[at, axis] > 0.3 * np.ptp(ascending, axis=0).max() > 0)


def nearest_known(missing: Bool[NDArray, "y x"]) -> tuple[Any, ...]:
    """An index that gives each missing cell the value of the nearest other cell, and leaves the rest as they are."""
    return tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))
