"""Positions as points of a Cartesian space, in which the poles and 180° are places like any other."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray


@functools.cache
def _geocentric() -> Any:
    import pyproj

    return pyproj.Transformer.from_pipeline("+proj=cart +ellps=WGS84")


def _transform(a: NDArray, b: NDArray, c: NDArray, direction: str) -> NDArray:
    # pyproj takes an array of one element for a scalar, which NumPy warns of.
    padded = (np.append(values, [0.0, 0.0]) for values in (a, b, c))
    transformed = np.stack(_geocentric().transform(*padded, direction=direction), 1)[:-2]
    transformed[~np.isfinite(transformed.sum(1))] = np.nan
    return transformed


def points(x: NDArray, y: NDArray, geographic: bool) -> NDArray:
    """(x, y), or for degrees the metres from the Earth's centre to that place on the WGS 84 ellipsoid."""
    if geographic:
        return _transform((x + 180) % 360 - 180, y, np.zeros(len(x)), "FORWARD")
    return np.where(np.isfinite(x + y)[:, None], np.stack([x, y], 1), np.nan)


def places(point: NDArray) -> NDArray:
    """The inverse of `points`, as two columns."""
    return point if point.shape[1] == 2 else _transform(point[:, 0], point[:, 1], point[:, 2], "INVERSE")[:, :2]


def components(vector: NDArray, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """A vector of that space along x and y, or to the east and north."""
    if vector.shape[1] == 2:
        return vector[:, 0], vector[:, 1]
    lon, lat = np.deg2rad(x), np.deg2rad(y)
    cos, sin = np.cos(lon), np.sin(lon)
    outward = cos * vector[:, 0] + sin * vector[:, 1]
    return cos * vector[:, 1] - sin * vector[:, 0], np.cos(lat) * vector[:, 2] - np.sin(lat) * outward


def length(vector: NDArray) -> NDArray:
    return np.sqrt(np.einsum("ij,ij->i", vector, vector))


def strides(point: NDArray) -> NDArray:
    return length(np.diff(point, axis=0))


def receiver_error(point: NDArray) -> float:
    """The distance within which two fixes may be of one place: 30 m on the Earth, and unknown elsewhere."""
    return 30.0 if point.shape[1] == 3 else 0.0


def middle(values: NDArray) -> float:
    """The median of the finite values, or 0."""
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else 0.0
