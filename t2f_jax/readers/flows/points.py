"""From a list of points to a grid: by sorting if they form one, else by linear interpolation."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import limits
from t2f_jax.readers.common.options import FLOW


@dataclasses.dataclass(frozen=True)
class Gridding:
    """`apply` takes one value a point and gives a (y, x) array."""

    y: NDArray
    x: NDArray
    apply: Callable[[NDArray], NDArray]
    notes: list[str]


def levels(values: NDArray, tolerance: float | None = None) -> tuple[NDArray, NDArray]:
    """The distinct values, merging those that differ by rounding, and the index of each value among them."""
    distinct, inverse = np.unique(values, return_inverse=True)
    tolerance = 1e-5 * np.ptp(distinct) if tolerance is None else tolerance
    group = np.concatenate([[0], np.cumsum(np.diff(distinct) > tolerance)])
    return np.bincount(group, distinct) / np.bincount(group), group[inverse]


def lattice(x: NDArray, y: NDArray, source: object) -> Gridding | None:
    """For points on a rectilinear grid, in any order and with any holes."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise UserError(f"{source} has points without a position. Remove them, or export it again.")
    (xs, column), (ys, row) = levels(x), levels(y)
    cell, cells = row * len(xs) + column, len(xs) * len(ys)
    if cells > 4 * len(x):
        return None
    if (most := np.bincount(cell).max()) > 1:
        raise UserError(
            f"{source} has up to {most} values at one position, so it is not one 2D frame of a flow. "
            f"Export one plane, or name the coordinates with {FLOW}variables=x=NAME,y=NAME."
        )

    def apply(values: NDArray) -> NDArray:
        grid = np.full(cells, np.nan)
        grid[cell] = values
        return grid.reshape(len(ys), len(xs))

    holes = cells - len(x)
    return Gridding(ys, xs, apply, [f"{holes} grid points are not listed and are NaN."] if holes else [])


def gridding(
    x: NDArray, y: NDArray, columns: int, source: object, inside: Callable[[NDArray], NDArray] | None = None
) -> Gridding:
    """`inside` says which of some (n, 2) positions are in the fluid, if the mesh is known."""
    if found := lattice(x, y, source):
        return found
    from scipy import spatial

    points = np.column_stack([x, y])
    tree = spatial.KDTree(points)
    near = tree.query(points, k=min(7, len(x)))[0]
    width, height = np.ptp(x), np.ptp(y)
    mean = np.sqrt(width * height / len(x))
    step = width / (columns - 1) if columns > 0 else np.clip(np.median(near[:, 1]), mean / 2, mean)
    nx, ny = (max(2, round(span / step) + 1) for span in (width, height))
    limits.require(nx * ny, limits.CELLS, f"{source} would have {{}} cells", f"Lower {FLOW}columns.")
    xs, ys = np.linspace(x.min(), x.max(), nx), np.linspace(y.min(), y.max(), ny)
    targets = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)

    mesh = spatial.Delaunay(points)
    triangle = mesh.find_simplex(targets, tol=1e-9)
    affine = mesh.transform[triangle]
    weights = np.einsum("nij,nj->ni", affine[:, :2], targets - affine[:, 2])
    weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
    if inside:
        fluid = inside(targets)
    else:  # a triangulation spans bodies too; there the nearest point is further than its own neighbours
        distance, nearest = tree.query(targets)
        fluid = distance <= near[nearest, -1]
    weights[(triangle < 0) | ~fluid] = np.nan
    corners = mesh.simplices[triangle]
    note = (
        f"The {len(x)} points form no grid and were interpolated linearly to {nx} x {ny} cells, NaN outside "
        f"the mesh; {FLOW}columns=N sets the resolution."
    )
    return Gridding(ys, xs, lambda values: (values[corners] * weights).sum(axis=1).reshape(ny, nx), [note])
