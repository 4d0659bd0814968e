"""The even grid of a record, and where windows sit on it."""

import dataclasses

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True)
class Grid:
    """(x0, y0) is the centre of the first cell. Points are (x, y) pairs; fields are indexed [y, x]."""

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
        """The lower left corner of the domain. The code measures positions from it, to spare float32."""
        return np.array([self.x0, self.y0]) - self.cell / 2

    def window_corner(self, position: NDArray, window: int) -> NDArray:
        """(column, row) of the first cell of the window centred on `position`, moved inside at a wall."""
        return np.clip(np.round(position / self.cell - window / 2), 0, self.counts - window).astype(np.int32)

    def cell_index(self, position: NDArray) -> tuple[NDArray, NDArray]:
        """(row, column) of the cell nearest to `position`."""
        index = np.clip(position / self.cell, 0, self.counts - 1).astype(int)
        return index[..., 1], index[..., 0]
