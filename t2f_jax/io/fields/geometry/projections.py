"""Map projections: those that files state, and the one that a record in degrees gets."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io.fields.geometry import rectilinear
from t2f_jax.io.fields.part import on_sphere

_DEFINITIONS = (
    "crs_wkt",
    "spatial_ref",
    "proj4_string",
    "proj4string",
    "proj4text",
    "proj4",
    "proj4_params",
    "epsg_code",
)


class Projection:
    """A file's grid mapping, for x and y in metres or, about a rotated pole, in degrees."""

    def __init__(self, crs: Any) -> None:
        import pyproj

        self.crs, self.rotated = crs, not crs.is_projected
        geographic = crs.source_crs if self.rotated else crs.geodetic_crs
        self._inverse = pyproj.Transformer.from_crs(crs, geographic, always_xy=True)
        self.scale = 1.0 if self.rotated else crs.axis_info[0].unit_conversion_factor

    @classmethod
    def read(cls, mapping: Mapping[str, Any], metres: float) -> "Projection | None":
        """None if it is incomplete. CF gives the false easting in the unit of x, which is `metres` long."""
        import pyproj

        stated = {key.lower(): value for key, value in mapping.items()}
        stated |= {key: float(stated[key]) * metres for key in ("false_easting", "false_northing") if key in stated}
        for definition in (stated, *(str(stated[key]) for key in _DEFINITIONS if key in stated)):
            try:
                crs = pyproj.CRS.from_cf(definition) if isinstance(definition, dict) else pyproj.CRS(definition)
                crs = (crs.source_crs if crs.is_bound else None) or crs
                if crs.is_projected or crs.is_derived:
                    return cls(crs)
            except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError):
                continue
        return None

    def to_degrees(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        lon, lat = (
            np.where(np.isfinite(c), c, np.nan) for c in self._inverse.transform(x / self.scale, y / self.scale)
        )
        return lon, lat

    def _steps(self, x: NDArray, y: NDArray) -> list[NDArray]:
        small = 1e-4 if self.rotated else 10.0
        start = on_sphere(*self.to_degrees(x, y))
        return [on_sphere(*self.to_degrees(x + dx, y + dy)) - start for dx, dy in ((small, 0), (0, small))]

    def along(self, x: NDArray, y: NDArray) -> tuple[NDArray, int]:
        """The direction of x at these points, and the hand of y."""
        lon, lat = self.to_degrees(x, y)
        return rectilinear.orthogonalise(*(rectilinear.heading(step, lon, lat) for step in self._steps(x, y)))

    def coordinate_system(self, x: NDArray, y: NDArray) -> CoordinateSystem | None:
        """As the map of a record that covers these points, if it keeps their angles to within 5%."""
        if self.rotated:
            return None
        import pyproj

        few = slice(None, None, max(1, x.size // 1000))
        first, second = self._steps(x.ravel()[few], y.ravel()[few])
        a, b, c = (first * first).sum(0), (second * second).sum(0), (first * second).sum(0)
        if not np.nanmax(np.hypot(a - b, 2 * c) / (a + b)) < 0.05:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a PROJ string lacks the datum's name
            text = re.sub(r" \+(units|to_meter|type)=\S+| \+no_defs", "", self.crs.to_proj4()) + " +units=m"
        lon, lat = pyproj.Proj(text)(0.0, 0.0, inverse=True)
        if not np.isfinite(lon + lat):
            lon, lat = (float(np.nanmedian(c)) for c in self.to_degrees(x, y))
        return CoordinateSystem(origin=(float(lon), float(lat)), projection=text)


def unwrap_axis(lon: NDArray) -> NDArray:
    """An axis of longitudes without a jump at 180° or 360°, even if it was sorted across that jump."""
    lon = np.unwrap(lon, period=360)
    ordered = np.sort(lon)
    gaps = np.diff(ordered)
    if len(gaps) > 2 and gaps.max() > max(3 * np.median(gaps), 360 - np.ptp(lon)):
        return np.where(lon > ordered[gaps.argmax()], lon - 360, lon)
    return lon


def extent(lon: NDArray) -> tuple[float, float]:
    """West and east of the shortest stretch that holds all the longitudes."""
    ordered = np.unique(lon[np.isfinite(lon)] % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    east = float(ordered[gaps.argmax()])
    return east - (360 - float(gaps.max())), east


@dataclasses.dataclass(frozen=True)
class MapChoice:
    """`error` is the largest share by which the map's distances are wrong."""

    crs: CoordinateSystem
    error: float
    suitable: bool


def equirectangular(lon: NDArray, lat: NDArray, is_axis: bool) -> MapChoice:
    """It suits a region whose east-west scale is right to a half, and that does not reach round a pole."""
    if is_axis:
        west, east = float(unwrap_axis(lon).min()), float(unwrap_axis(lon).max())
        middle = (west + east) / 2
    else:
        west, east = extent(lon)
        middle = ((west + east) / 2 + 180) % 360 - 180
    origin = middle, float(np.nanmin(lat) + np.nanmax(lat)) / 2
    error = float(np.nanmax(abs(np.cos(np.deg2rad(lat)) / np.cos(np.deg2rad(origin[1])) - 1)))
    return MapChoice(
        CoordinateSystem(origin=origin), error, error <= 0.5 and (east - west < 90 or np.nanmax(abs(lat)) < 75)
    )


def stereographic(lon: NDArray, lat: NDArray) -> MapChoice:
    """It suits a region that stays within 70° of its centre, where the scale is wrong by a half."""
    crs = CoordinateSystem.around(lon, lat, {})
    assert crs.origin is not None
    if abs(crs.origin[1]) > 89.9:  # the mean of a ring has no longitude
        crs = CoordinateSystem.around([0.0], [np.copysign(90.0, crs.origin[1])], {})
        assert crs.origin is not None
    centre = on_sphere(*np.array(crs.origin))
    furthest = np.nanmin(np.tensordot(centre, on_sphere(lon, lat), 1))
    error = float(2 / max(1 + furthest, 1e-9) - 1)
    return MapChoice(crs, error, error <= 0.5)
