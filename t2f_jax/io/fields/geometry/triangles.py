"""Linear interpolation on triangles, from a mesh, a curved grid or scattered points to a rectilinear grid."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from t2f_jax.io.fields.part import Places

_BATCH = 500_000  # pairs of a triangle and a grid point that are tested at once
_EDGE = 1e-6  # a point this far outside a triangle, as a share of its size, is on its edge


def of_polygons(corners: NDArray) -> NDArray:
    """Fans of triangles, from rows of node indices that are padded with negative numbers."""
    fans = np.concatenate([corners[:, [0, k, k + 1]] for k in range(1, corners.shape[1] - 1)])
    return fans[(fans >= 0).all(axis=1)]


def _of_grid(shape: tuple[int, ...]) -> NDArray:
    index = np.arange(shape[0] * shape[1], dtype=np.int32).reshape(shape)
    quads = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    return of_polygons(quads.reshape(-1, 4))


def _reach(corners: NDArray, axis: NDArray) -> tuple[NDArray, NDArray]:
    """The first of the axis's points between each triangle's corners, and their number."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    first = np.searchsorted(axis, low - _EDGE * (high - low))
    return first, np.searchsorted(axis, high + _EDGE * (high - low), "right") - first


def _locate(x: NDArray, y: NDArray, mesh: NDArray, ys: NDArray, xs: NDArray) -> tuple[NDArray, NDArray]:
    """For each point of the grid, the corners of its triangle and their weights, which are NaN outside the mesh."""
    (left, columns), (bottom, rows) = _reach(x[mesh], xs), _reach(y[mesh], ys)
    corners, weights = np.zeros((len(ys) * len(xs), 3), mesh.dtype), np.full((len(ys) * len(xs), 3), np.nan)
    counts = columns * rows
    ends = np.cumsum(counts)
    for batch in np.split(np.arange(len(mesh)), np.flatnonzero(np.diff(ends // _BATCH)) + 1):
        which = np.repeat(batch, counts[batch])
        within = np.arange(len(which)) - np.repeat(np.cumsum(counts[batch]) - counts[batch], counts[batch])
        row, column = bottom[which] + within // columns[which], left[which] + within % columns[which]
        dx, dy = x[mesh[which]] - xs[column, None], y[mesh[which]] - ys[row, None]
        areas = dx[:, [1, 2, 0]] * dy[:, [2, 0, 1]] - dx[:, [2, 0, 1]] * dy[:, [1, 2, 0]]
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = areas / areas.sum(axis=1, keepdims=True)
        hit = shares.min(axis=1, initial=1) >= -_EDGE
        target = (row * len(xs) + column)[hit]
        corners[target], weights[target] = mesh[which[hit]], shares[hit]
    return corners, weights


def inside(mesh: Places, ys: NDArray, xs: NDArray) -> NDArray:
    """Which points of a grid lie in the triangles of a mesh."""
    assert mesh.triangles is not None
    return np.isfinite(_locate(mesh.x, mesh.y, mesh.triangles, ys, xs)[1][:, 0]).reshape(len(ys), len(xs))


def _near_points(points: NDArray, ys: NDArray, xs: NDArray) -> NDArray:
    """A triangulation spans bodies too; there the nearest point is further than its own neighbours are."""
    from scipy import spatial

    tree = spatial.KDTree(points)
    distance, nearest = tree.query(np.stack(np.meshgrid(xs, ys), axis=-1))
    return distance <= tree.query(points, k=[min(7, len(points))])[0][nearest, 0]


def interpolation(places: Places, ys: NDArray, xs: NDArray, longest: float = np.inf) -> Callable[[NDArray], NDArray]:
    """From values at `places` to (y, x) values, NaN outside. A triangle wider than `longest` spans a map's seam."""
    x, y = (values.ravel() for values in places.spread())
    mesh = places.triangles if places.kind == "points" else _of_grid(places.shape)
    fluid = None
    if mesh is None:
        from scipy import spatial

        points = np.column_stack([x, y])
        mesh = spatial.Delaunay(points - points.mean(axis=0)).simplices
        fluid = inside(places.outline, ys, xs) if places.outline else _near_points(points, ys, xs)
    mesh = mesh[np.isfinite(x + y)[mesh].all(axis=1) & (np.ptp(x[mesh], axis=1) < longest)]
    corners, weights = _locate(x, y, mesh, ys, xs)
    if fluid is not None:
        weights[~fluid.ravel()] = np.nan
    # A corner without weight must not pass on its NaN.
    heaviest = np.take_along_axis(corners, weights.argmax(axis=1)[:, None], axis=1)
    corners = np.where(weights < _EDGE, heaviest, corners)
    return lambda values: (values.ravel()[corners] * weights).sum(axis=1).reshape(len(ys), len(xs))
