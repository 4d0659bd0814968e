"""What a format's reader hands to the normaliser: fields, and where their values lie in the file's coordinates."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core import storage
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing.options import FLOW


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


class Window(NamedTuple):
    """Some rows and columns of a grid, in any order, and their places."""

    rows: NDArray
    columns: NDArray
    places: Places

    @classmethod
    def of(cls, places: Places, rows: NDArray, columns: NDArray) -> "Window":
        cut = np.ix_(rows, columns)
        x, y = (places.x[columns], places.y[rows]) if places.kind == "axes" else (places.x[cut], places.y[cut])
        lonlat = places.lonlat and (places.lonlat[0][cut], places.lonlat[1][cut])
        angle = None if places.angle is None else places.angle[cut]
        return cls(rows, columns, dataclasses.replace(places, x=x, y=y, lonlat=lonlat, angle=angle))

    def cut(self, values: NDArray) -> NDArray:
        return values[np.ix_(self.rows, self.columns)]

    def read(self, block: Callable[[slice, slice], NDArray]) -> NDArray:
        """Its values, from as few blocks of the grid as hold them: two if it spans the grid's seam."""
        top, columns = int(self.rows.min()), np.unique(self.columns)
        runs = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
        blocks = [block(slice(top, int(self.rows.max()) + 1), slice(int(run[0]), int(run[-1]) + 1)) for run in runs]
        return np.hstack(blocks)[np.ix_(self.rows - top, np.searchsorted(columns, self.columns))]


def _span(values: NDArray) -> float:
    known = values[np.isfinite(values)]
    return float(np.ptp(known)) if known.size else 0.0


def _cell(places: Places, values: NDArray) -> float:
    if places.kind == "points":
        return _span(values) / np.sqrt(len(values))
    return max(float(np.nanmax(abs(np.diff(values, axis=axis)), initial=0)) for axis in range(values.ndim))


def shift(values: NDArray, axis: int, count: int, offset: float, period: float = 0.0) -> NDArray:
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


def stagger(places: Places, shape: tuple[int, int], offsets: tuple[float, float], degrees: bool) -> Places:
    """The grid of `shape` whose first point is `offsets` cells, along y and x, from the first of `places`."""
    if shape == places.shape and not any(offsets):
        return places

    def move(values: NDArray) -> NDArray:
        return shift(shift(values, -2, shape[0], offsets[0]), -1, shape[1], offsets[1])

    def move_degrees(lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray]:
        """Through space, since degrees jump at 180° and a pole. A regular grid stays exactly regular."""
        if (lon == lon[:1]).all() and (lat == lat[:, :1]).all():
            lon, lat = np.meshgrid(
                shift(lon[0], 0, shape[1], offsets[1], 360), shift(lat[:, 0], 0, shape[0], offsets[0])
            )
            return lon, lat
        a, b, c = move(on_sphere(lon, lat))
        return np.rad2deg(np.arctan2(b, a)), np.rad2deg(np.arctan2(c, np.hypot(a, b)))

    if places.kind == "axes":
        x, y = shift(places.x, 0, shape[1], offsets[1], 360 * degrees), shift(places.y, 0, shape[0], offsets[0])
    else:
        x, y = move_degrees(places.x, places.y) if degrees else (move(places.x), move(places.y))
    return dataclasses.replace(places, x=x, y=y, lonlat=places.lonlat and move_degrees(*places.lonlat))


FIELDS = ("u", "v", "T", "p")


@dataclasses.dataclass(frozen=True, eq=False)
class InMemory:
    """An xarray.Dataset, which stands where a file's path would."""

    dataset: Any
    name = "the Dataset"

    def __str__(self) -> str:
        return "The Dataset"


Source = Path | InMemory


@dataclasses.dataclass
class Part:
    """The frames of one file or case, in its own units, order and positions.

    Attributes:
      places: for those of u, v, T and p that it holds, possibly only one, where the values lie.
      count: the number of frames.
      read: from a frame's index to its arrays. A field may be absent from a frame.
      time: numbers or dates, one a frame, if it holds any.
      units: as the file spells them.
      senses: what it says of directions. u and v are "east" or "grid"; y is "up", "down" or "image"; w, which is
        for v, is "up", "down" or "unknown"; x is "rotated" for the longitude about another pole.
      crs: if it is a record that this package wrote.
      iteration_time: whether the number in the file's name is its time.
      rounding: the distance between the times that its type of number could hold.
      calendar: that of a time in numbers.
      remeshed: from a frame's index to its places, if these may differ from frame to frame.
      medium: "water", "ice" or "air", if it says which moves.
      windowed: from a window for each field to a `read` of those alone, if the format can read part of a frame.
    """

    places: dict[str, Places]
    count: int
    read: Callable[[int], dict[str, NDArray]]
    time: NDArray | None = None
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    senses: dict[str, str] = dataclasses.field(default_factory=dict)
    crs: CoordinateSystem | None = None
    iteration_time: bool = False
    rounding: float = 0.0
    calendar: str = ""
    remeshed: Callable[[int], dict[str, Places]] | None = None
    medium: str = ""
    windowed: Callable[[Mapping[str, Window]], Callable[[int], dict[str, NDArray]]] | None = None

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(name for name in FIELDS if name in self.places)


def stored_crs(attrs: Mapping[str, Any], path: Source) -> CoordinateSystem | None:
    """The coordinate system in the attributes of a flow.h5. Other programs use these attribute names for prose."""
    version, stored = attrs.get("format"), attrs.get("reference")
    if version is None or isinstance(version, str | bytes):
        return None
    storage.check_format(version, Path(str(path)))
    return CoordinateSystem.from_dict(json.loads(stored)) if stored else None


def agrees(crs: CoordinateSystem, units: Mapping[str, str]) -> bool:
    """Whether a record's variables still have the units that it was stored with."""
    return all(
        not unit or unit == crs.units.get(name) or (name == "time" and bool(crs.epoch) and " since " in unit)
        for name, unit in units.items()
    )


def pick(axis: str, size: int, selection: Mapping[str, int], source: object) -> int:
    """The index to take along an axis that a 2D record has no place for."""
    axis = axis.strip("[]")
    if axis not in selection and size != 1:
        raise UserError(
            f"{source} has {size} entries along {axis}, and a record is 2D. Pick one with "
            f"{FLOW}select={axis}=INDEX, from 0 to {size - 1}, or say what the axes are with {FLOW}axes=..."
        )
    index = selection.get(axis, 0)
    if not -size <= index < size:
        raise UserError(f"{FLOW}select={axis}={index} is outside {source}, which has 0 to {size - 1}.")
    return index % size
