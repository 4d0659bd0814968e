"""Where a field's values lie, in the file's own coordinates."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """The positions of one field's values.

    Attributes:
      kind: "axes" has 1D x and y in any direction and spacing, for (y, x) values. "curved" has x and y of the
        values' own 2D shape, whose last axis is the grid's x direction. "points" has lists.
      triangles: (n, 3) indices of the points, if they are the nodes of a mesh.
      outline: the nodes and triangles of the mesh, if the points are the centres of its cells.
      lonlat: 2D longitude and latitude, beside axes that are not in them.
      mapping: the attributes of the CF grid mapping of x and y.
      angle: of a curved grid's x direction, in radians anticlockwise from east, where the file states it.
      signs: whether a curved grid's own x and y rise (1) or fall (-1) with the index, where the file states it.
    """

    kind: Literal["axes", "curved", "points"]
    x: NDArray
    y: NDArray
    triangles: NDArray | None = None
    outline: "Places | None" = None
    lonlat: tuple[NDArray, NDArray] | None = None
    mapping: Mapping[str, Any] | None = None
    angle: NDArray | None = None
    signs: tuple[int, int] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.y), len(self.x)) if self.kind == "axes" else self.x.shape

    @property
    def size(self) -> str:
        """For messages."""
        return " x ".join(map(str, self.shape[::-1])) + (" points" if self.kind == "points" else "")

    def spread(self) -> tuple[NDArray, NDArray]:
        """x and y of every value."""
        x, y = np.meshgrid(self.x, self.y) if self.kind == "axes" else (self.x, self.y)
        return x, y

    def same(self, other: "Places") -> bool:
        """To the rounding of printed axes, or of single precision."""
        if self is other:
            return True
        return (self.kind, self.shape) == (other.kind, other.shape) and all(
            np.allclose(a, b, 0, _span(a) * (0.02 / len(a) if self.kind == "axes" else 1e-6), equal_nan=True)
            for a, b in ((self.x, other.x), (self.y, other.y))
        )

    def covers(self, other: "Places", cells: float = 2.0, share: float = 0.0) -> bool:
        """Whether both fill one region, to within some cells of the coarser or a share of the region."""
        for a, b in (self.x, other.x), (self.y, other.y):
            slack = max(share * _span(a), cells * _cell(self, a), cells * _cell(other, b))
            if abs(np.nanmin(a) - np.nanmin(b)) > slack or abs(np.nanmax(a) - np.nanmax(b)) > slack:
                return False
        return True


def _span(values: NDArray) -> float:
    known = values[np.isfinite(values)]
    return float(np.ptp(known)) if known.size else 0.0


def _cell(places: Places, values: NDArray) -> float:
    if places.kind == "points":
        return _span(values) / np.sqrt(len(values))
    return max(float(np.nanmax(abs(np.diff(values, axis=axis)), initial=0)) for axis in range(values.ndim))


def shifted(values: NDArray, axis: int, count: int, offset: float, period: float = 0.0) -> NDArray:
    """The values at the indices offset, offset + 1 and so on, linearly between and beyond those that there are."""
    if not offset and count == values.shape[axis]:
        return values
    position = np.arange(count) + offset
    low = np.floor(position).astype(int).clip(0, values.shape[axis] - 2)
    below = values.take(low, axis)
    step = values.take(low + 1, axis) - below
    step = (step + period / 2) % period - period / 2 if period else step
    return below + step * np.expand_dims(position - low, tuple(set(range(values.ndim)) - {axis % values.ndim}))


def on_sphere(lon: NDArray, lat: NDArray) -> NDArray:
    lon, lat = np.deg2rad(lon), np.deg2rad(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def staggered(places: Places, shape: tuple[int, int], offsets: tuple[float, float], degrees: bool) -> Places:
    """The grid of `shape` whose first point is `offsets` cells, along y and x, from the first of `places`."""
    if shape == places.shape and not any(offsets):
        return places

    def moved(values: NDArray) -> NDArray:
        return shifted(shifted(values, -2, shape[0], offsets[0]), -1, shape[1], offsets[1])

    def moved_degrees(lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray]:
        """Through space, since degrees jump at 180° and a pole. A regular grid stays exactly regular."""
        if (lon == lon[:1]).all() and (lat == lat[:, :1]).all():
            lon, lat = np.meshgrid(
                shifted(lon[0], 0, shape[1], offsets[1], 360), shifted(lat[:, 0], 0, shape[0], offsets[0])
            )
            return lon, lat
        a, b, c = moved(on_sphere(lon, lat))
        return np.rad2deg(np.arctan2(b, a)), np.rad2deg(np.arctan2(c, np.hypot(a, b)))

    if places.kind == "axes":
        x, y = shifted(places.x, 0, shape[1], offsets[1], 360 * degrees), shifted(places.y, 0, shape[0], offsets[0])
    else:
        x, y = moved_degrees(places.x, places.y) if degrees else (moved(places.x), moved(places.y))
    return dataclasses.replace(places, x=x, y=y, lonlat=places.lonlat and moved_degrees(*places.lonlat))
