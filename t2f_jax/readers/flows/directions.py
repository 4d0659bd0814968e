"""Which way a grid's axes point. A direction is a complex number of size 1: east or +x is 1, and north or +y is i."""

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common.options import FLOW
from t2f_jax.readers.flows.places import Places, on_sphere
from t2f_jax.readers.flows.points import separable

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


def squared(first: NDArray, second: NDArray) -> tuple[NDArray, int]:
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
    if separable(unwrapped, y) or separable(unwrapped.T, y.T):  # exactly, however coarse it is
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
    along, hand = squared(signs[0] * first, signs[1] * second)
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


def unsettled(source: object, angle: float) -> UserError:
    return UserError(
        f"{source} has a grid that is rotated by up to {np.rad2deg(angle):.0f} degrees from east and north, and does "
        f"not say in which frame u and v are. Give {FLOW}components=grid if they are grid-relative, or "
        f"{FLOW}components=east if they are earth-relative."
    )
