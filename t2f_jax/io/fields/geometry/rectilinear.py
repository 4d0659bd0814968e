"""Grids that are in truth rectilinear, and which way their axes point. A direction is a complex number of size 1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.geometry import triangles
from t2f_jax.io.fields.part import Places, on_sphere
from t2f_jax.io.parsing.options import FLOW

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


def is_separable(x: NDArray, y: NDArray) -> bool:
    """Whether 2D x changes only along the rows, and y only along the columns."""
    return all(
        abs(a - a[:1]).max() <= 0.01 * abs(np.diff(a[0])).min(initial=np.inf) and np.ptp(a[0]) > 0 for a in (x, y.T)
    )


def simplest(places: Places, source: object) -> Sorted:
    """As axes, if the places allow it."""
    if places.kind == "points":
        return lattice(places, source) or (places, np.asarray)
    if places.kind == "curved":
        if is_separable(places.x, places.y):
            return Places("axes", places.x[0], places.y[:, 0]), np.asarray
        if is_separable(places.x.T, places.y.T):
            return Places("axes", places.x[:, 0], places.y[0]), np.transpose
        require_area(places.x, places.y, source)
    return places, np.asarray


# A grid that is turned by less than this is taken to point east, if the file leaves the frame of its vectors open.
STRAIGHT = np.deg2rad(1.0)


def unit(vectors: NDArray) -> NDArray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / abs(vectors)


def heading(step: NDArray, lon: NDArray, lat: NDArray) -> NDArray:
    """Of short steps in space from points on the sphere. Unlike differences of degrees, it holds at a pole and 180°."""
    lon, lat = np.deg2rad(lon), np.deg2rad(lat)
    outward = step[0] * np.cos(lon) + step[1] * np.sin(lon)
    east, north = step[1] * np.cos(lon) - step[0] * np.sin(lon), step[2] * np.cos(lat) - outward * np.sin(lat)
    return unit(east + 1j * north)


def orthogonalise(first: NDArray, second: NDArray) -> tuple[NDArray, int]:
    """The nearest pair of axes at a right angle: the first of them, and 1 if the second is to its left, else -1."""
    hand = 1 if np.nanmedian((second * first.conj()).imag) > 0 else -1
    return unit(first + second / (1j * hand)), hand


def _difference(values: NDArray, axis: int) -> NDArray:
    """Central, or one-sided beside an edge or a NaN."""
    ahead, behind = np.diff(values, axis=axis, append=np.nan), np.diff(values, axis=axis, prepend=np.nan)
    return np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, ahead + behind))


def of_indices(x: NDArray, y: NDArray, degrees: bool) -> tuple[NDArray, NDArray]:
    """The directions in which the last and the first index of 2D coordinates rise."""
    unwrapped = np.unwrap(np.unwrap(x, period=360), period=360, axis=0) if degrees else x
    if is_separable(unwrapped, y) or is_separable(unwrapped.T, y.T):  # exactly, however coarse it is
        ends = [complex(unwrapped[at] - unwrapped[0, 0], y[at] - y[0, 0]) for at in ((0, -1), (-1, 0))]
        first, second = (np.full(x.shape, 1j ** round(np.angle(end) / (np.pi / 2))) for end in ends)
        return first, second
    with np.errstate(invalid="ignore"):
        if not degrees:
            first, second = (unit(_difference(x, axis) + 1j * _difference(y, axis)) for axis in (1, 0))
        else:
            points = on_sphere(x, y)
            first, second = (heading(_difference(points, axis), x, y) for axis in (2, 1))
    return first, second


def turn(along: NDArray | complex, symmetry: int = 1) -> float:
    """The largest angle from east, or with a symmetry of 2 from east or west, or of 4 from any point of the compass."""
    return float(np.nanmax(abs(np.angle(np.asarray(along) ** symmetry)))) / symmetry


def of_curved(places: Places, degrees: bool, insisted: bool, source: object) -> tuple[NDArray, int]:
    """The direction of a curved grid's u, and the hand of its v. With `insisted`, both follow the indices."""
    first, second = of_indices(places.x, places.y, degrees)
    signs = places.signs or (1, 1)
    along, hand = orthogonalise(signs[0] * first, signs[1] * second)
    stated = None if places.angle is None else np.exp(1j * places.angle)
    # The file's own angle counts, unless it is a placeholder that the positions belie.
    if stated is not None and not insisted and np.nanmedian(abs(np.angle((stated * along.conj()) ** 4))) < 0.35:
        if degrees and np.nanmax(abs(places.y)) > 85:  # there it turns too fast to have been moved to the faces
            return along * 1j ** round(np.angle(np.nanmean(stated * along.conj())) / (np.pi / 2)), 1
        return stated, 1
    if hand == 1 or insisted or places.signs not in (None, (1, 1)):
        return along, hand
    if turn(along, 2) < STRAIGHT:  # only stored from north to south, or from east to west
        return along * np.sign(np.nanmean(along.real)), 1
    raise UserError(
        f"{source} has u and v along a grid whose rows or columns may have been reversed, and no angle. If each is "
        f"positive towards the next index, give {FLOW}components=index; else rotate them to east and north first."
    )


def unknown_frame(source: object, angle: float) -> UserError:
    return UserError(
        f"{source} has a grid that is rotated by up to {np.rad2deg(angle):.0f} degrees from east and north, and does "
        f"not say in which frame u and v are. Give {FLOW}components=grid if they are grid-relative, or "
        f"{FLOW}components=east if they are earth-relative."
    )
