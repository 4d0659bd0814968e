"""How a record's coordinates relate to those of the files that it came from."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike, NDArray

EARTH_RADIUS = 6_371_000.0


@dataclasses.dataclass(frozen=True)
class Reference:
    """Units and origins of a record. The default describes a non-dimensional one.

    Attributes:
      units: of `time`, `x`, `y`, `u`, `v`, `T` and `p` as stored, for those that are known.
      origin: (longitude, latitude) in degrees of x = y = 0, if the source was in degrees. The map is
        equirectangular about this point, so a regular grid in degrees stays regular in metres.
      epoch: the UTC date, in ISO 8601, of time 0, if the source had dates. Time is then in seconds.
    """

    units: dict[str, str] = dataclasses.field(default_factory=dict)
    origin: tuple[float, float] | None = None
    epoch: str | None = None

    def _metres_per_degree(self) -> tuple[float, float]:
        assert self.origin is not None
        north = float(np.deg2rad(EARTH_RADIUS))
        return north * float(np.cos(np.deg2rad(self.origin[1]))), north

    def to_metres(self, lon: ArrayLike, lat: ArrayLike) -> tuple[NDArray, NDArray]:
        """Longitudes may follow either convention, -180 to 180 or 0 to 360."""
        assert self.origin is not None
        east, north = self._metres_per_degree()
        turned = (np.asarray(lon, float) - self.origin[0] + 180) % 360 - 180
        return turned * east, (np.asarray(lat, float) - self.origin[1]) * north

    def to_degrees(self, x: ArrayLike, y: ArrayLike) -> tuple[NDArray, NDArray]:
        assert self.origin is not None
        east, north = self._metres_per_degree()
        return self.origin[0] + np.asarray(x, float) / east, self.origin[1] + np.asarray(y, float) / north

    def to_seconds(self, dates: ArrayLike) -> NDArray:
        assert self.epoch is not None
        return (np.asarray(dates, "datetime64[us]") - np.datetime64(self.epoch)) / np.timedelta64(1, "s")

    def to_dates(self, seconds: ArrayLike) -> NDArray:
        assert self.epoch is not None
        return np.datetime64(self.epoch) + np.round(np.asarray(seconds, float) * 1e6).astype("timedelta64[us]")

    @classmethod
    def from_dict(cls, stored: dict) -> "Reference":
        origin = stored.get("origin")
        return cls(stored.get("units", {}), tuple(origin) if origin else None, stored.get("epoch"))
