"""Points and curved grids that are in truth rectilinear, and so need sorting but no interpolation."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common.options import FLOW
from t2f_jax.readers.flows import triangles
from t2f_jax.readers.flows.places import Places

# Puts values in the layout of new places.
Arrange = Callable[[NDArray], NDArray]
Sorted = tuple[Places, Arrange]


def levels(values: NDArray, tolerance: float | None = None) -> tuple[NDArray, NDArray]:
    """The distinct values, merging those that differ by rounding, and the index of each value among them."""
    distinct, inverse = np.unique(values, return_inverse=True)
    tolerance = 1e-5 * np.ptp(distinct) if tolerance is None else tolerance
    group = np.concatenate([[0], np.cumsum(np.diff(distinct) > tolerance)])
    return np.bincount(group, distinct) / np.bincount(group), group[inverse]


def require_area(x: NDArray, y: NDArray, source: object) -> None:
    known = np.column_stack([x.ravel(), y.ravel()])[np.isfinite(x + y).ravel()]
    spans = np.ptp(known, axis=0) if len(known) > 2 else np.zeros(2)
    if not spans.all() or np.linalg.eigvalsh(np.cov((known / spans).T))[0] < 1e-9:
        raise UserError(
            f"The {len(known)} points of {source} lie on one line, so they are a profile or a track, and not a 2D "
            f"field. Export a plane, or name other coordinates with {FLOW}variables=x=NAME,y=NAME."
        )


def _has_false_holes(listed: NDArray, mesh: Places | None, xs: NDArray, ys: NDArray) -> bool:
    """The centres of triangles, or a grid turned by 45°, fill a finer lattice like one colour of a chessboard."""
    if mesh is not None:
        return bool((triangles.inside(mesh, ys, xs) & ~listed).any())
    beside = (listed[:, 1:] & listed[:, :-1]).sum(), (listed[1:] & listed[:-1]).sum()
    return bool(listed.mean() < 0.6 and min(beside) < 0.2 * listed.sum())


def lattice(places: Places, source: object) -> Sorted | None:
    """For points on a rectilinear grid, in any order and with any holes, which become NaN."""
    x, y, mesh = places.x, places.y, places if places.triangles is not None else places.outline
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise UserError(f"{source} has points without a position. Remove them, or export it again.")
    require_area(x, y, source)
    (xs, column), (ys, row) = levels(x), levels(y)
    cell, cells = row * len(xs) + column, len(xs) * len(ys)
    if cells > 4 * len(x):
        return None
    counts = np.bincount(cell, minlength=cells).reshape(len(ys), len(xs))
    if counts.max() > 1 and mesh is None:  # the pieces of a mesh repeat the nodes that they share
        raise UserError(
            f"{source} has up to {counts.max()} values at one position, so it is not one 2D frame of a flow. "
            f"Export one plane, or name the coordinates with {FLOW}variables=x=NAME,y=NAME."
        )
    if not counts.all() and _has_false_holes(counts > 0, mesh, xs, ys):
        return None

    def arrange(values: NDArray) -> NDArray:
        grid = np.full(cells, np.nan, np.result_type(values, float))
        grid[cell] = values
        return grid.reshape(len(ys), len(xs))

    return Places("axes", xs, ys), arrange


def separable(x: NDArray, y: NDArray) -> bool:
    """Whether 2D x changes only along the rows, and y only along the columns."""
    return all(
        abs(a - a[:1]).max() <= 0.01 * abs(np.diff(a[0])).min(initial=np.inf) and np.ptp(a[0]) > 0 for a in (x, y.T)
    )


def simplest(places: Places, source: object) -> Sorted:
    """As axes, if the places allow it."""
    if places.kind == "points":
        return lattice(places, source) or (places, np.asarray)
    if places.kind == "curved":
        if separable(places.x, places.y):
            return Places("axes", places.x[0], places.y[:, 0]), np.asarray
        if separable(places.x.T, places.y.T):
            return Places("axes", places.x[:, 0], places.y[0]), np.transpose
        require_area(places.x, places.y, source)
    return places, np.asarray
