"""The coarser grid on which departures from the mean are estimated, and the way to and from the record's."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.flows.grid import Grid

MOST_CELLS = 128 * 64


def _cubic(at: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """The four nodes around `at`, which counts nodes from 0, and their Catmull-Rom weights."""
    low = np.floor(at + 1e-9)
    s = (at - low)[..., None]
    weights = 0.5 * (s * ((-1, 0, 1, 0) + s * ((2, -5, 4, -1) + s * np.array((-1, 3, -3, 1))))) + (0, 1, 0, 0)
    return np.clip(low[..., None].astype(int) + np.arange(-1, 3), 0, count - 1), weights


@functools.cache
def _spreading(fine: int, coarse: int) -> NDArray:
    nodes, weights = _cubic((np.arange(fine) + 0.5) * coarse / fine - 0.5, coarse)
    matrix = np.zeros((fine, coarse), np.float32)
    np.add.at(matrix, (np.arange(fine)[:, None], nodes), weights)
    return matrix


@functools.cache
def _fitting(fine: int, coarse: int) -> NDArray:
    return np.linalg.pinv(_spreading(fine, coarse).astype(float)).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Lattice:
    """It covers the same domain as `fine`, the record's grid. Positions are measured from the corner."""

    fine: Grid

    @functools.cached_property
    def grid(self) -> Grid:
        fine = self.fine
        factor = math.ceil(math.sqrt(fine.nx * fine.ny / MOST_CELLS))
        nx, ny = (min(n, max(4, math.ceil(n / factor))) for n in (fine.nx, fine.ny))
        dx, dy = (float(side) for side in fine.size / (nx, ny))
        return Grid(dx / 2, dy / 2, dx, dy, nx, ny)

    @functools.cached_property
    def centres(self) -> Float[NDArray, "cell 2"]:
        return np.stack(np.meshgrid(self.grid.x, self.grid.y), -1).reshape(-1, 2)

    def stencil(self, position: NDArray) -> tuple[Int[NDArray, "n 16"], Float[NDArray, "n 16"]]:
        """The flat indices of the cells that make the value at each position, and their weights."""
        grid, at = self.grid, position / self.grid.cell - 0.5
        (columns, across), (rows, up) = _cubic(at[:, 0], grid.nx), _cubic(at[:, 1], grid.ny)
        cells, weights = rows[:, :, None] * grid.nx + columns[:, None], up[:, :, None] * across[:, None]
        return cells.reshape(-1, 16), weights.reshape(-1, 16)

    def spread(self, values: Float[NDArray, "*batch y x"]) -> NDArray:
        """Onto the record's grid, with the same weights as `stencil`."""
        return _spreading(self.fine.ny, self.grid.ny) @ (values @ _spreading(self.fine.nx, self.grid.nx).T)

    def fit(self, values: Float[NDArray, "*batch y x"]) -> NDArray:
        """The values on the lattice whose spread is closest to these."""
        return _fitting(self.fine.ny, self.grid.ny) @ values @ _fitting(self.fine.nx, self.grid.nx).T

    def average(self, values: Float[NDArray, "*batch y x"]) -> NDArray:
        """Local means, which unlike `fit` keep a variance positive."""
        up, across = (np.abs(_spreading(*sizes)) for sizes in zip(values.shape[-2:], self.shape, strict=True))
        return (up / up.sum(0)).T @ values @ (across / across.sum(0))

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.ny, self.grid.nx
