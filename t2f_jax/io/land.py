"""Land from the world's coast, a GeoJSON file or a boolean array, and its raster on any grid.

A cell of a raster is land if land touches the cross through its centre. So land that lies between two neighbouring
centres takes one of their cells, however narrow it is, and a coast moves seaward by at most half a cell.
"""

import abc
import importlib.util
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from t2f_jax.core.coordinates import EARTH_RADIUS, CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io import world_bitmap
from t2f_jax.io.fields.geometry.projections import unwrap_axis
from t2f_jax.io.parsing import files, names

if TYPE_CHECKING:
    from t2f_jax.core.grid import Grid

State = tuple[dict[str, Any], dict[str, NDArray]]
_DEGREE = float(np.deg2rad(EARTH_RADIUS))  # metres
_PIXEL = 1 / 240  # degrees, of the world's bitmap
_LOOKUPS = 6_000_000  # of that bitmap, which take about a second with their positions
_CHOICES = "Give auto, none, a GeoJSON file of polygons, or a boolean DataArray on y and x that is true on land."


class Coast(abc.ABC):
    """`degrees` says whether x and y are longitude and latitude.

    A `crs` leads from degrees to a grid's plane. It is None if the user's x and y are those of the plane.
    """

    degrees: bool

    @abc.abstractmethod
    def contains(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        """Whether each point is on land. The arguments broadcast, and a point that is NaN is not on land."""

    @abc.abstractmethod
    def rasterise(self, grid: "Grid", crs: CoordinateSystem | None) -> NDArray:
        """Whether each cell is land, as (y, x)."""

    @abc.abstractmethod
    def resolution(self, crs: CoordinateSystem | None) -> float:
        """The size of the finest detail, in the plane's units."""

    @abc.abstractmethod
    def state(self) -> State:
        """JSON values and arrays for `land_from_state`."""


def _points(x: ArrayLike, y: ArrayLike) -> tuple[NDArray, NDArray]:
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    return x, y


def _user_position(
    grid: "Grid", crs: CoordinateSystem | None, row: NDArray, column: NDArray
) -> tuple[NDArray, NDArray]:
    x, y = _points(grid.x0 + grid.dx * column, grid.y0 + grid.dy * row)
    return crs.to_degrees(x, y) if crs else (x, y)


class _Lattice:
    """The user's coordinates at 65 x 65 nodes that span a grid, with longitudes that do not jump."""

    def __init__(self, grid: "Grid", crs: CoordinateSystem | None) -> None:
        self.grid, self.crs = grid, crs
        rows, columns = (np.linspace(-0.5, count - 0.5, 65) for count in (grid.ny, grid.nx))
        x, self.y = _user_position(grid, crs, rows[:, None], columns)
        self.x = np.unwrap(np.unwrap(x, period=360), period=360, axis=0) if crs and crs.projection else x
        self.has_pole = bool(crs and crs.projection and not np.ptp(self.x) < 180)

    @property
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The lowest and the highest (x, y), with a margin."""
        low, high = (np.array([bound(self.x), bound(self.y)]) for bound in (np.nanmin, np.nanmax))
        if self.has_pole:
            low[0], high[0] = -180, 180
        return low - (high - low) / 32, high + (high - low) / 32

    def centres(self) -> tuple[NDArray, NDArray]:
        """Of all cells, by splines that are far cheaper than the projection."""
        row, column = np.arange(self.grid.ny), np.arange(self.grid.nx)
        if not (self.crs and self.crs.projection) or not abs(np.diff([self.x, self.x.T])).max() < 3:  # near a pole
            return _user_position(self.grid, self.crs, row[:, None], column)
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(np.arange(65), np.eye(65))
        along_y, along_x = (spline((index + 0.5) * 64 / len(index)) for index in (row, column))
        return along_y @ self.x @ along_x.T, along_y @ self.y @ along_x.T


class WorldCoast(Coast):
    """The GSHHG shoreline as a bitmap of 15 arc seconds. Lakes count as land."""

    degrees = True

    def contains(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        lon, lat = _points(x, y)
        known = np.isfinite(lon) & (abs(lat) <= 90)
        if not known.all():
            lon, lat = np.where(known, lon, 0), np.where(known, lat, 0)
        if lon.size and not -180 <= lon.min() <= lon.max() < 180:
            lon = lon - 360 * np.floor((lon + 180) / 360)
        return world_bitmap.is_land(np.ravel(lon), np.ravel(lat)).reshape(known.shape) & known

    def rasterise(self, grid: "Grid", crs: CoordinateSystem | None) -> NDArray:
        """On a grid with too many pixels to visit, narrow land is followed outward from the land at the centres."""
        lattice = _Lattice(grid, crs)
        lon, lat = lattice.centres()
        is_land = self.contains(lon, lat)
        pixel = self.resolution(crs) * (np.cos(np.deg2rad(min(np.nanmax(abs(lattice.y)), 80))) if crs else 1)
        reach = int(np.ceil((grid.cell.max() / pixel - 1) / 2))
        if reach < 1:
            return is_land
        shares = np.arange(1, reach + 1) / (2 * reach + 1)
        untested = ~is_land
        affordable = 4 * reach * untested.sum() <= _LOOKUPS
        row, column = np.nonzero(
            untested if affordable else untested & ndimage.binary_dilation(is_land, np.ones((3, 3)))
        )
        while len(row):
            untested[row, column] = False
            hit = np.zeros(len(row), bool)
            centre = np.stack([lon[row, column], lat[row, column]])
            for move in (0, 1), (0, -1), (1, 0), (-1, 0):
                arm = _step_to_neighbour(lon, lat, (row, column), move)
                for share in shares:
                    hit |= self.contains(*(centre + share * arm))
            is_land[row[hit], column[hit]] = True
            around = np.mgrid[-1:2, -1:2].reshape(2, 9, 1) + np.stack([row[hit], column[hit]])[:, None]
            cells = np.unique(np.ravel_multi_index(tuple(around), is_land.shape, mode="clip"))
            row, column = np.divmod(cells[untested.ravel()[cells]], grid.nx)
        return is_land

    def resolution(self, crs: CoordinateSystem | None) -> float:
        return _PIXEL * (_DEGREE if crs else 1)

    def state(self) -> State:
        return {"kind": "world"}, {}


def _step_to_neighbour(lon: NDArray, lat: NDArray, cell: tuple[NDArray, NDArray], move: tuple[int, int]) -> NDArray:
    """The change of longitude and latitude from some cells to the next, which is 0 at the grid's edge."""
    row, column = (
        np.clip(index + step, 0, count - 1) for index, step, count in zip(cell, move, lon.shape, strict=True)
    )
    return np.stack([(lon[row, column] - lon[cell] + 180) % 360 - 180, lat[row, column] - lat[cell]])


def _shore_within(shore: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """The segments that reach into a box, halved until they are short enough to stay straight on a map."""
    short = [shore[:0]]
    while len(shore):
        shore = shore[((shore.max(1) >= low) & (shore.min(1) <= high)).all(1)]
        is_long = (abs(shore[:, 1] - shore[:, 0]) > (high - low) / 256).any(1)
        short.append(shore[~is_long])
        start, end = shore[is_long, 0], shore[is_long, 1]
        shore = np.concatenate([np.stack([start, (start + end) / 2], 1), np.stack([(start + end) / 2, end], 1)])
    return np.concatenate(short)


def _mark_crossings(is_shore: NDArray, shore: NDArray, landward: int) -> None:
    """Marks the cells where segments, given in cells, cross the centre line of a row. A tie goes to the land."""
    (x0, y0), (x1, y1) = shore.transpose(1, 2, 0)
    first, stop = (np.ceil(bound(y0, y1)).clip(0, len(is_shore)).astype(int) for bound in (np.minimum, np.maximum))
    segment = np.repeat(np.arange(len(shore)), stop - first)
    row = np.arange(len(segment)) - (np.cumsum(stop - first) - stop)[segment]
    x0, y0, x1, y1 = (values[segment] for values in (x0, y0, x1, y1))
    column = np.round(x0 + (row - y0) / (y1 - y0) * (x1 - x0) + landward * 1e-6 * np.sign(y1 - y0))
    inside = (column >= 0) & (column < is_shore.shape[1])
    is_shore[row[inside], column[inside].astype(int)] = True


class _OutlinedCoast(Coast):
    """Land whose shore is known as straight segments."""

    @abc.abstractmethod
    def _holds(self, x: NDArray, y: NDArray) -> NDArray:
        """`contains`, with x as it is stored."""

    @abc.abstractmethod
    def _shore(self) -> NDArray:
        """Segments as (n, start and end, x and y), with the land on their left."""

    def contains(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        x, y = _points(x, y)
        if not self.degrees:
            return self._holds(x, y)
        with np.errstate(invalid="ignore"):
            return self._holds(x % 360, y) | self._holds(x % 360 - 360, y) | self._holds(x % 360 + 360, y)

    def rasterise(self, grid: "Grid", crs: CoordinateSystem | None) -> NDArray:
        """The shore parts the grid into regions, and one centre of each tells whether it is land."""
        if crs and not self.degrees:
            raise _not_in_degrees("The land")
        (low, high), shore = _Lattice(grid, crs).bounds, self._shore()
        turns = np.arange(-1, 2) + np.round(low[0] / 360) if crs else [0]
        shore = np.concatenate([_shore_within(shore + [360 * turn, 0], low, high) for turn in turns])
        if crs:
            shore = np.stack(crs.to_metres(shore[..., 0], shore[..., 1]), -1)
            shore = shore[abs(shore[:, 1, 0] - shore[:, 0, 0]) < grid.size[0] / 2]  # the others span the map's seam
        shore, is_shore = (shore - [grid.x0, grid.y0]) / grid.cell, np.zeros((grid.ny, grid.nx), bool)
        _mark_crossings(is_shore, shore, -1)
        _mark_crossings(is_shore.T, shore[..., ::-1], 1)
        region, count = ndimage.label(~is_shore)
        member = np.zeros(count + 1, int)
        member[region.ravel()] = np.arange(region.size)
        is_land = (self.contains if crs else self._holds)(*_user_position(grid, crs, *np.divmod(member, grid.nx)))
        return is_shore | is_land[region]


class PolygonCoast(_OutlinedCoast):
    """`polygons` is a valid shapely geometry."""

    def __init__(self, polygons: Any, degrees: bool) -> None:
        import shapely

        self.polygons, self.degrees = shapely.orient_polygons(polygons), degrees
        shapely.prepare(self.polygons)

    def _holds(self, x: NDArray, y: NDArray) -> NDArray:
        import shapely

        known = np.isfinite(x + y)
        return shapely.intersects_xy(self.polygons, np.where(known, x, 0), np.where(known, y, 0)) & known

    def _shore(self) -> NDArray:
        import shapely

        corners, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(self.polygons)), return_index=True)
        return np.stack([corners[:-1], corners[1:]], 1)[ring[:-1] == ring[1:]]

    def resolution(self, crs: CoordinateSystem | None) -> float:
        return 0.0

    def state(self) -> State:
        return {"kind": "polygons", "degrees": self.degrees}, {"wkb": np.frombuffer(self.polygons.wkb, np.uint8)}


class RasterCoast(_OutlinedCoast):
    """`is_land` is (y, x), between ascending edges. Beyond them lies water."""

    def __init__(self, is_land: NDArray, x_edges: NDArray, y_edges: NDArray, degrees: bool) -> None:
        self._padded, self.x_edges, self.y_edges, self.degrees = np.pad(is_land, 1), x_edges, y_edges, degrees

    def _holds(self, x: NDArray, y: NDArray) -> NDArray:
        return self._padded[np.searchsorted(self.y_edges, y, "right"), np.searchsorted(self.x_edges, x, "right")]

    def _shore(self) -> NDArray:
        is_land, x, y = self._padded, self.x_edges, self.y_edges
        row, edge = np.nonzero(is_land[1:-1, :-1] != is_land[1:-1, 1:])
        rises = is_land[row + 1, edge]
        upright = np.stack([x[edge], y[row + ~rises], x[edge], y[row + rises]], 1)
        edge, column = np.nonzero(is_land[:-1, 1:-1] != is_land[1:, 1:-1])
        rises = is_land[edge + 1, column + 1]
        level = np.stack([x[column + ~rises], y[edge], x[column + rises], y[edge]], 1)
        return np.concatenate([upright, level]).reshape(-1, 2, 2)

    def resolution(self, crs: CoordinateSystem | None) -> float:
        dx, dy = np.diff(self.x_edges).min(), np.diff(self.y_edges).min()
        if crs and crs.origin:
            dx, dy = _DEGREE * dx * np.cos(np.deg2rad(min(abs(crs.origin[1]), 80))), _DEGREE * dy
        return float(min(dx, dy))

    def state(self) -> State:
        arrays = {"is_land": self._padded[1:-1, 1:-1], "x_edges": self.x_edges, "y_edges": self.y_edges}
        return {"kind": "raster", "degrees": self.degrees}, arrays


def _not_in_degrees(name: object) -> UserError:
    return UserError(f"{name} is not in degrees, and the tracks are. Give it in longitude and latitude, in that order.")


def _settle_degrees(x: NDArray, y: NDArray, degrees: bool | None, name: object) -> bool:
    could_be = bool(abs(x).max() <= 361 and abs(y).max() <= 90.001)
    if degrees and not could_be:
        raise _not_in_degrees(name)
    return could_be if degrees is None else degrees


def _geometries(item: Any) -> list[dict]:
    """The polygons anywhere within a GeoJSON object."""
    if not isinstance(item, dict):
        return []
    if item.get("type") in ("Polygon", "MultiPolygon"):
        return [item]
    members = [item.get("geometry"), *(item.get("features") or ()), *(item.get("geometries") or ())]
    return [geometry for member in members for geometry in _geometries(member)]


def _read_geojson(path: Path, degrees: bool | None) -> PolygonCoast:
    import shapely

    if not path.is_file():
        raise UserError(f"The land {path} is not a file. {_CHOICES}")
    with files.reading(path, "GeoJSON"):
        content = path.read_bytes()
    try:
        shapes = [shapely.force_2d(shapely.geometry.shape(item)) for item in _geometries(json.loads(content))]
        polygons = shapely.union_all(shapely.make_valid(shapes, method="structure", keep_collapsed=False))
    except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError) as error:
        raise UserError(f"{path} cannot be read as GeoJSON ({error}). Export the land as GeoJSON polygons.") from None
    if polygons.is_empty:
        raise UserError(f"{path} holds no polygon. A line does not say on which side the land is: export areas.")
    x, y = shapely.get_coordinates(polygons).T
    return PolygonCoast(polygons, _settle_degrees(x, y, degrees, path))


def _axis(mask: Any, role: str, degrees: bool | None) -> Any:
    """The coordinate along x or y. A record of this package has both metres and degrees."""
    labels = {name: files.label(str(name), axis) for name, axis in mask.coords.items() if axis.ndim == 1}
    fitting = [name for name, label in labels.items() if names.rank(label, role) is not None]
    if not fitting:
        raise UserError(
            f"The land lies along {names.listing(map(str, mask.dims))}, and has no 1D coordinate named {role} or "
            f"{'lon' if role == 'x' else 'lat'}. Add one, or give polygons in a GeoJSON file."
        )
    name = min(fitting, key=lambda name: (names.is_degrees(labels[name]) != bool(degrees), name not in mask.dims))
    if degrees is False and names.is_degrees(labels[name]):
        raise UserError("The land is in degrees, and the tracks are not. Give it on the tracks' own x and y.")
    return mask[name]


def _read_array(mask: Any, degrees: bool | None) -> RasterCoast:
    if mask.dtype != bool:
        raise UserError(f"The land must be boolean, not {mask.dtype}. Say which value is land, as in mask == 1.")
    mask = mask.squeeze()
    x, y = _axis(mask, "x", degrees), _axis(mask, "y", degrees)
    if mask.ndim != 2 or x.dims == y.dims:
        raise UserError(f"The land lies along {names.listing(map(str, mask.dims))}. Give it on y and x alone.")
    is_land, x, y = mask.transpose(*y.dims, *x.dims).values, x.values.astype(float), y.values.astype(float)
    if not (np.isfinite(x).all() and np.isfinite(y).all()) or any(len(np.unique(axis)) < 2 for axis in (x, y)):
        raise UserError("The land's coordinates must be finite, with two or more values each. Correct them.")
    degrees = _settle_degrees(x, y, degrees, "The land")
    (x, columns), (y, rows) = (np.unique(axis, return_index=True) for axis in (unwrap_axis(x) if degrees else x, y))
    edges = [np.convolve(np.pad(axis, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid") for axis in (x, y)]
    return RasterCoast(is_land[np.ix_(rows, columns)], edges[0], edges[1], degrees)


def open_land(given: object, degrees: bool | None = None) -> Coast | None:
    """The land that a user names. It is None for "none", and for "auto" where the world's coast is not installed.

    `degrees` says whether the tracks are in degrees. Without it, land is taken to be if its coordinates allow that.
    """
    if isinstance(given, str) and given.lower() in ("auto", "none"):
        wanted = given.lower() == "auto" and degrees is not False
        return WorldCoast() if wanted and importlib.util.find_spec("roaring_landmask") else None
    if isinstance(given, str | os.PathLike):
        return _read_geojson(Path(os.path.expanduser(given)), degrees)
    import xarray as xr

    if not isinstance(given, xr.DataArray):
        raise UserError(f"The land cannot be a {type(given).__name__}. {_CHOICES}")
    return _read_array(given, degrees)


def land_from_state(settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Coast:
    """The Coast whose `state` this is."""
    if settings["kind"] == "raster":
        return RasterCoast(arrays["is_land"].astype(bool), arrays["x_edges"], arrays["y_edges"], settings["degrees"])
    if settings["kind"] == "polygons":
        import shapely

        return PolygonCoast(shapely.from_wkb(arrays["wkb"].tobytes()), settings["degrees"])
    if not (world := open_land("auto")):
        raise UserError("This was saved with the world's coast, which is not installed. Install roaring-landmask.")
    return world
