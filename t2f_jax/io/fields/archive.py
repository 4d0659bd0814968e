"""A flow of any size, such as an ocean forecast or a wind, of which only a box and some frames are read at a time."""

import collections
import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.io.fields.geometry import projections
from t2f_jax.io.fields.normalise import Normaliser
from t2f_jax.io.fields.part import Places, Window
from t2f_jax.io.fields.reading import sources_of
from t2f_jax.io.fields.series import Series
from t2f_jax.io.parsing import files
from t2f_jax.io.parsing.options import FLOW, ArchiveOptions, ImportOptions
from t2f_jax.io.parsing.units import Unit

Box = tuple[float, float, float, float]  # x_min, x_max, y_min, y_max
_SPARE = 3  # cells read beyond a box, since bringing u and v to the same points costs some


class Subset(NamedTuple):
    """`velocity` is float32 (frame, 2, y, x), along the axes of the map `crs`, and NaN where there is no value."""

    crs: CoordinateSystem
    grid: Grid
    velocity: NDArray


def _between(axis: NDArray, low: float, high: float, spare: int) -> NDArray:
    """The indices of the values that enclose an interval, and of `spare` more on each side."""
    order = np.argsort(axis)
    first, stop = np.searchsorted(axis[order], low, "right") - 1, np.searchsorted(axis[order], high) + 1
    return np.sort(order[max(first - spare, 0) : stop + spare])


def _meridians(lon: NDArray) -> tuple[NDArray, NDArray, bool]:
    """The distinct longitudes from west to east, their columns, and whether they go round the globe."""
    lon, columns = np.unique(projections.unwrap_axis(lon), return_index=True)
    step = np.diff(lon).max()
    once = lon < lon[0] + 360 - np.diff(lon).min() / 2
    return lon[once], columns[once], bool(lon[once][-1] + 1.5 * step > lon[0] + 360)


def _overlap(box: Box, bounds: Box, degrees: bool) -> Box | None:
    """The smallest box that holds what both share, in the longitudes of `bounds`."""
    shift = 360 * np.floor((bounds[0] - box[0]) / 360)
    spans = [(box[0] + turn, box[1] + turn) for turn in (shift + 360 * np.arange(3) if degrees else [0])]
    spans = [
        (max(low, bounds[0]), min(high, bounds[1])) for low, high in spans if low <= bounds[1] and high >= bounds[0]
    ]
    south, north = max(box[2], bounds[2]), min(box[3], bounds[3])
    return (spans[0][0], spans[-1][1], south, north) if spans and south <= north else None


def _lattice(box: Box) -> tuple[NDArray, NDArray]:
    return np.linspace(box[0], box[1], 129), np.linspace(box[2], box[3], 129)[:, None]


def _bounds(x: NDArray, y: NDArray) -> Box:
    return float(np.nanmin(x)), float(np.nanmax(x)), float(np.nanmin(y)), float(np.nanmax(y))


def _bounds_in_degrees(plane: Box, crs: CoordinateSystem) -> Box:
    lon, lat = crs.to_degrees(*_lattice(plane))
    west, east, south, north = _bounds(lon, lat)
    if not crs.projection:
        return west, east, south, north
    x, y = crs.to_metres([0, 0], [-90, 90])
    has_pole = (plane[0] <= x) & (x <= plane[1]) & (plane[2] <= y) & (y <= plane[3])
    if has_pole.any():
        return -180.0, 180.0, -90.0 if has_pole[0] else south, 90.0 if has_pole[1] else north
    west, east = projections.extent(lon)
    turn = 360 * ((west + 180) // 360)
    return west - turn, east - turn, south, north


@contextlib.contextmanager
def _explaining() -> Iterator[None]:
    """Whoever names an archive has no flags for its options, so errors say where to give them."""
    try:
        yield
    except UserError as error:
        if FLOW not in str(error):
            raise
        raise UserError(
            f"{error} For a background or a wind, give such options to --mode=import, and pass on what it makes."
        ) from None


class Archive:
    """No file stays open between calls, unless it is `kept_open`.

    Attributes:
      source: the absolute path or pattern, or the Dataset.
      time: ascending dates, or else numbers in seconds or in the files' unknown unit. None if it is steady.
      degrees: whether a box is in longitude and latitude.
      bounds: the box of all its points.
      units: of time, x, y, u and v in a Subset, for those that are known.
      notes: what was understood. Masks are checked against the velocity, so reading may add some.
    """

    def __init__(self, source: Any, options: ArchiveOptions) -> None:
        is_path = isinstance(source, str | os.PathLike) and os.fsdecode(source).strip()
        self.source = os.path.abspath(os.path.expanduser(os.fsdecode(source))) if is_path else source
        self.notes: list[str] = []
        self._series = series = Series(sources_of(self.source), options, self.notes)
        self._holders = 0
        with _explaining(), self.kept_open():
            series.scan()
            self._normaliser = normaliser = Normaliser(series, options)
            self._places = {name: series.places[name] for name in "uv"}
            along, across = (normaliser.file_units.get(name, Unit("")) for name in "xy")
            self._signs = along.scale, across.scale
            self._is_lonlat = (along.base, across.base) == ("degrees",) * 2 and series.senses.get("x") != "rotated"
            self._is_lonlat &= all(own.kind == "axes" and not own.mapping for own in self._places.values())
            self._find_bounds()
        self.notes[:] = map(files.printable, self.notes)
        self.degrees, self.units = self._crs.origin is not None, dict(self._crs.units)
        # A record of one frame has the time 0 if its source had none.
        steady = len(normaliser.time) == 1 and (not series.timed or (normaliser.stored and not normaliser.time[0]))
        self.time = self._crs.to_dates(normaliser.time) if self._crs.epoch else None if steady else normaliser.time

    @contextlib.contextmanager
    def kept_open(self) -> Iterator[None]:
        """Opening a file takes longer than reading a few frames of it."""
        self._holders += 1
        try:
            yield
        finally:
            self._holders -= 1
            if not self._holders:
                self._series.close()

    def _find_bounds(self) -> None:
        """Sets the map and the bounds. Axes in degrees may span the globe, so each box gets a map of its own."""
        normaliser, u = self._normaliser, self._places["u"]
        if self._is_lonlat:
            lon, _, self._is_global = _meridians(u.x * self._signs[0])
            self.bounds = _bounds(np.append(lon, lon[0] + 360 * self._is_global), u.y * self._signs[1])
            corner = self._lonlat_windows((lon[0], lon[0], self.bounds[2], self.bounds[2]))
            self._orientation = normaliser.orientation({name: window.places for name, window in corner.items()}, [])
            self._crs = normaliser.coordinate_system(self._orientation)
            return
        self._is_global, self._orientation = False, normaliser.orientation(self._places, self.notes)
        self._crs = normaliser.coordinate_system(self._orientation)
        self._plane = {name: self._orientation.on_plane(own) for name, own in self._places.items()}
        plane = _bounds(*self._plane["u"])
        self.bounds = _bounds_in_degrees(plane, self._crs) if self._crs.origin else plane

    def _lonlat_windows(self, box: Box) -> dict[str, Window]:
        windows = {}
        for name, places in self._places.items():
            lon, columns, is_global = _meridians(places.x * self._signs[0])
            count = len(lon)
            lon = lon + 360 * np.round((box[0] + box[1] - lon[0] - lon[-1]) / 720)
            if is_global:
                lon, columns = np.concatenate([lon - 360, lon, lon + 360]), np.tile(columns, 3)
            kept = _between(lon, box[0], box[1], _SPARE)
            kept = kept[max(len(kept) - count, 0) // 2 :][:count]
            rows = _between(places.y * self._signs[1], box[2], box[3], _SPARE)
            windows[name] = Window(rows, columns[kept], Places("axes", lon[kept] * self._signs[0], places.y[rows]))
        return windows

    def _plane_windows(self, box: Box) -> dict[str, Window] | None:
        """Empty for a mesh, which is read whole, and None if a curved grid has no point near the box."""
        windows = {}
        for name, places in self._places.items():
            x, y = self._plane[name]
            if places.kind == "points" or self._series.first.remeshed:
                return {}
            if x.ndim == 1:
                windows[name] = Window.of(places, _between(y, *box[2:], _SPARE), _between(x, *box[:2], _SPARE))
                continue
            dx, dy = (np.nanmedian(np.abs(np.gradient(c)).sum(0)) * _SPARE for c in (x, y))
            near = (x >= box[0] - dx) & (x <= box[1] + dx) & (y >= box[2] - dy) & (y <= box[3] + dy)
            if not near.any():
                return None
            lines = [np.flatnonzero(near.any(axis)) for axis in (1, 0)]
            spans = (_between(np.arange(n), at[0], at[-1], 1) for at, n in zip(lines, near.shape, strict=True))
            windows[name] = Window.of(places, *spans)
        if any(window.places.kind == "curved" for window in windows.values()):
            # The outlines of u and v must stay within a cell of each other.
            rows, columns = (np.concatenate([window[axis] for window in windows.values()]) for axis in (0, 1))
            for name, places in self._places.items():
                spans = (
                    np.arange(i.min(), min(i.max() + 1, n)) for i, n in zip((rows, columns), places.shape, strict=True)
                )
                windows[name] = Window.of(places, *spans)
        return windows

    def read(self, box: Box, frames: range) -> Subset | None:
        """The frames within a box and a cell beyond it, or None if the archive has nothing there.

        In degrees, a box that crosses 180° may end beyond 180, or at a longitude below that of its start.
        """
        if self.degrees:
            box = (box[0], min(box[1] + 360 * (box[1] < box[0]), box[0] + 360), box[2], box[3])
        shared = _overlap(box, self.bounds, self.degrees)
        if shared is None:
            return None
        box = (*box[:2], *shared[2:]) if self._is_global else shared
        normaliser, orientation, crs = self._normaliser, self._orientation, self._crs
        with _explaining(), self.kept_open():
            windows = self._lonlat_windows(box) if self._is_lonlat else self._plane_windows(self._on_plane(box, crs))
            if windows is None:
                return None
            places = {name: window.places for name, window in windows.items()} or self._places
            files.require_grid(np.prod(places["u"].shape, dtype=float), 1, f"The box in {self._series.name}")
            if self._is_lonlat:
                orientation = normaliser.orientation(places, [])
                crs = dataclasses.replace(crs, origin=orientation.crs.origin, projection=orientation.crs.projection)
            normaliser.place(places, orientation, [])
            self._series.crop(windows)
            normaliser.find_land(frames)
            x, y, plane = normaliser.regrid.x, normaliser.regrid.y, self._on_plane(box, crs)
            rows, columns = _between(y, *plane[2:], 1), _between(x, *plane[:2], 1)
            velocity = np.full((len(frames), 2, len(rows), len(columns)), np.nan, np.float32)
            for out, index in zip(velocity, frames, strict=True):
                frame = normaliser.read(index, collections.Counter())
                if "u" in frame and "v" in frame:
                    out[:] = [frame[name][np.ix_(rows, columns)] for name in "uv"]
        return Subset(crs, Grid.from_axes(y[rows], x[columns]), velocity)

    def _on_plane(self, box: Box, crs: CoordinateSystem) -> Box:
        return _bounds(*crs.to_metres(*_lattice(box))) if self.degrees else box


def open_archive(source: object, wind: bool = False, **options: Any) -> Archive:
    """Reads the coordinates of whatever `read_flow` takes, with its options.

    Where the files hold both a current and a wind, `wind` says which is wanted.
    """
    given = ImportOptions.from_keywords(options)
    variables = ",".join(f"{role}={name}" for role, name in (given.given_names() | {"T": "none", "p": "none"}).items())
    settings: dict[str, Any] = vars(given) | {"variables": variables, "medium": "air" if wind else "water"}
    return Archive(source, ArchiveOptions(**settings))
