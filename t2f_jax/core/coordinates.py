"""How a record's coordinates relate to those of the files that it came from."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

EARTH_RADIUS = 6_371_000.0


@functools.cache
def _map(projection: str) -> Any:
    import pyproj

    return pyproj.Proj(projection)


def _project(projection: str, a: ArrayLike, b: ArrayLike, inverse: bool = False) -> tuple[NDArray, NDArray]:
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    first, second = (np.where(np.isfinite(c), c, np.nan) for c in _map(projection)(a, b, inverse=inverse))
    return first, second


@dataclasses.dataclass(frozen=True)
class CoordinateSystem:
    """Units and origins of a record. The default describes a non-dimensional one.

    Attributes:
      units: of `time`, `x`, `y`, `u`, `v`, `T` and `p` as stored, for those that are known.
      origin: (longitude, latitude) in degrees of x = y = 0, if the source was in degrees. Without a `projection`
        the map is equirectangular about this point, so a regular grid in degrees stays regular in metres.
      epoch: the UTC date, in ISO 8601, of time 0, if the source had dates. Time is then in seconds.
      projection: the PROJ definition of a conformal map in metres. u and v then lie along that map's axes, in true
        metres a second, and `eastward` turns them to east and north.
    """

    units: dict[str, str] = dataclasses.field(default_factory=dict)
    origin: tuple[float, float] | None = None
    epoch: str | None = None
    projection: str | None = None

    @classmethod
    def around(
        cls, lon: ArrayLike, lat: ArrayLike, units: dict[str, str], epoch: str | None = None
    ) -> "CoordinateSystem":
        """A stereographic map centred on these points, which may span a pole or 180°."""
        lon, lat = np.deg2rad(np.ravel(lon)), np.deg2rad(np.ravel(lat))
        x, y, z = np.nanmean([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
        east, north = (round(float(np.rad2deg(a)), 6) for a in (np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))))
        return cls(units, (east, north), epoch, f"+proj=stere +lat_0={north} +lon_0={east} +ellps=WGS84 +units=m")

    def _metres_per_degree(self) -> tuple[float, float]:
        assert self.origin is not None
        north = float(np.deg2rad(EARTH_RADIUS))
        return north * float(np.cos(np.deg2rad(self.origin[1]))), north

    def to_metres(self, lon: ArrayLike, lat: ArrayLike) -> tuple[NDArray, NDArray]:
        """Longitudes may follow either convention, -180 to 180 or 0 to 360."""
        assert self.origin is not None
        if self.projection:
            return _project(self.projection, lon, lat)
        east, north = self._metres_per_degree()
        turned = (np.asarray(lon, float) - self.origin[0] + 180) % 360 - 180
        return turned * east, (np.asarray(lat, float) - self.origin[1]) * north

    def to_degrees(self, x: ArrayLike, y: ArrayLike) -> tuple[NDArray, NDArray]:
        assert self.origin is not None
        if self.projection:
            return _project(self.projection, x, y, inverse=True)
        east, north = self._metres_per_degree()
        return self.origin[0] + np.asarray(x, float) / east, self.origin[1] + np.asarray(y, float) / north

    def eastward(self, lon: ArrayLike, lat: ArrayLike) -> NDArray:
        """One metre to the east, as x + iy on the map.

        Its size is the map's scale. A velocity u + iv on the map, divided by its direction, is east + i north.
        """
        lon, lat = np.broadcast_arrays(np.asarray(lon, float), np.asarray(lat, float))
        if not self.projection:
            return np.ones(lon.shape, complex)
        # Along the meridian, which at a pole still has the direction that the longitude gives it.
        south, north = np.maximum(lat - 1e-5, -90), np.minimum(lat + 1e-5, 90)
        (x0, y0), (x1, y1) = self.to_metres(lon, south), self.to_metres(lon, north)
        metres = _map(self.projection).crs.get_geod().inv(lon, south, lon, north)[2]
        return -1j * ((x1 - x0) + 1j * (y1 - y0)) / metres

    def to_seconds(self, dates: ArrayLike) -> NDArray:
        assert self.epoch is not None
        return (np.asarray(dates, "datetime64[us]") - np.datetime64(self.epoch)) / np.timedelta64(1, "s")

    def to_dates(self, seconds: ArrayLike) -> NDArray:
        assert self.epoch is not None
        return np.datetime64(self.epoch) + np.round(np.asarray(seconds, float) * 1e6).astype("timedelta64[us]")

    @classmethod
    def from_dict(cls, stored: dict) -> "CoordinateSystem":
        origin = stored.get("origin")
        return cls(
            stored.get("units", {}), tuple(origin) if origin else None, stored.get("epoch"), stored.get("projection")
        )
