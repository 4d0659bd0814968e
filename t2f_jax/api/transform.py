"""Between a user's times, positions and components and those of an assimilator's own clock and plane."""

import dataclasses
import datetime
import math
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Estimate
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.io.parsing import units


def numbers(values: Any, name: str) -> NDArray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise UserError(f"{name} must be a number or an array of numbers, not {values!r:.60}.") from None


def _powers(points: NDArray) -> NDArray:
    """The terms of a polynomial of the fifth degree in x and y."""
    terms, (x, y), first = np.ones((21, len(points))), np.ascontiguousarray(points.T), 0
    for count in range(1, 6):
        np.multiply(terms[first : first + count], x, out=terms[first + count : first + 2 * count])
        np.multiply(terms[first + count - 1], y, out=terms[first + 2 * count])
        first += count
    return terms


@dataclasses.dataclass(frozen=True)
class CoordinateTransform:
    """Attributes:
    degrees: whether the user's positions are longitude and latitude, and velocities east and north.
    dates: whether the user's times are dates.
    middle: longitudes are given within 180° of this one, so that they run on across the date line.
    """

    crs: CoordinateSystem
    degrees: bool
    dates: bool
    steady: bool = False
    middle: float = 0.0

    @classmethod
    def of(cls, crs: CoordinateSystem) -> "CoordinateTransform":
        middle = crs.origin[0] if crs.origin else 0.0
        return cls(crs, crs.origin is not None, crs.epoch is not None, middle=middle)

    def as_dict(self) -> dict[str, Any]:
        """With the keys of a saved estimator."""
        kind = {"degrees": self.degrees, "dates": self.dates, "steady": self.steady, "middle": self.middle}
        return {"reference": dataclasses.asdict(self.crs), **kind}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CoordinateTransform":
        crs = CoordinateSystem.from_dict(stored["reference"])
        return cls(crs, stored["degrees"], stored["dates"], stored["steady"], stored["middle"])

    @property
    def projected(self) -> bool:
        return self.degrees and bool(self.crs.projection)

    def clock(self, time: Any) -> NDArray:
        """Dates without a zone are UTC."""
        given = np.asarray(time)
        if given.dtype.kind in "fiu" and not self.dates:
            clock = given.astype(float)
        elif given.dtype.kind == "m" and not self.dates and self.crs.units.get("time") == "s":
            clock = given / np.timedelta64(1, "s")
        elif given.dtype.kind in "MOU" and self.dates:
            try:
                dates = pd.to_datetime(given.ravel(), utc=True, format="ISO8601").tz_localize(None)
            except (TypeError, ValueError):
                raise UserError(f"The time {time!r:.60} is not a date. Write it as in 2024-05-31T12:00.") from None
            clock = self.crs.to_seconds(dates.to_numpy()).reshape(given.shape)
        else:
            kind = "a date, such as 2024-05-31T12:00" if self.dates else "a number"
            raise UserError(f"The time must be {kind}, as in the tracks, not {time!r:.60}.")
        if not np.isfinite(clock).all():
            raise UserError("A time is missing or infinite. Leave those points out.")
        return clock

    def moment(self, time: Any, latest: float | None) -> float:
        """One time on the clock. None stands for the `latest`."""
        clock = np.asarray(latest or 0.0) if time is None else self.clock(time)
        if clock.ndim:
            raise UserError(f"Give one time, not {clock.size}.")
        return float(clock)

    def time(self, clock: NDArray | float) -> NDArray:
        return self.crs.to_dates(clock) if self.dates else np.asarray(clock, float)

    def plane(self, x: NDArray, y: NDArray) -> NDArray:
        """Positions of shape (..., 2)."""
        if self.degrees and (abs(y) > 90).any():
            raise UserError(f"The latitude {y[abs(y) > 90].flat[0]:g} is beyond a pole. x is longitude and y latitude.")
        return np.stack(self.crs.to_metres(x, y) if self.degrees else (x, y), -1)

    def place(self, position: NDArray) -> tuple[NDArray, NDArray]:
        if not self.degrees:
            return position[..., 0], position[..., 1]
        lon, lat = self.crs.to_degrees(position[..., 0], position[..., 1])
        return (lon - 360 * np.round((lon - self.middle) / 360) if self.projected else lon), lat

    def place_many(self, position: NDArray) -> tuple[NDArray, NDArray]:
        """As `place`, but through a polynomial where that is true to a centimetre and there are many positions."""
        if not self.projected or position.size < 200_000:
            return self.place(position)
        flat = position.reshape(-1, 2)
        low, high = (np.array([extreme(column) for column in flat.T]) for extreme in (np.min, np.max))
        half, nodes = np.maximum((high - low) / 2, 1.0), np.stack(np.meshgrid(*[np.linspace(-1, 1, 13)] * 2), -1)
        exact, terms = np.reshape(self.place((low + high) / 2 + half * nodes), (2, -1)).T, _powers(nodes.reshape(-1, 2))
        coefficients = np.linalg.lstsq(terms.T, exact)[0]
        if not abs(terms.T @ coefficients - exact).max() < 1e-7:
            return self.place(position)
        places = np.empty((2, len(flat)))
        for first in range(0, len(flat), 8192):
            some = np.asfortranarray(flat[first : first + 8192])
            places[:, first : first + 8192] = coefficients.T @ _powers((some - (low + high) / 2) / half)
        return places[0].reshape(position.shape[:-1]), places[1].reshape(position.shape[:-1])

    def eastward(self, position: NDArray) -> NDArray:
        """One of the user's units of length towards +x or the east, as x + iy on the plane."""
        return self.crs.eastward(*self.place(position)) if self.projected else np.ones(position.shape[:-1], complex)

    def axes(self, grid: Grid) -> tuple[NDArray, NDArray]:
        """y and x of an even grid that covers `grid`. It is that grid itself unless the map is projected."""
        if not self.projected:
            x, y = self.crs.to_degrees(grid.x, grid.y) if self.degrees else (grid.x, grid.y)
            return y, x
        lon, lat = self.place(np.stack(np.meshgrid(grid.x, grid.y), -1))
        west, east, south, north = np.nanmin(lon), np.nanmax(lon), np.nanmin(lat), np.nanmax(lat)
        step = np.nanmedian(np.hypot(*np.gradient(lat)))
        for pole in -90.0, 90.0:
            if (abs(self.plane(np.zeros(()), np.array(pole)) - grid.corner - grid.size / 2) < grid.size / 2).all():
                west = -180.0 * (self.middle <= 180)
                east, south, north = west + 360, min(south, pole), max(north, pole)
        across = (east - west) * np.cos(np.deg2rad(south + north) / 2)
        step = max(step, np.sqrt(across * (north - south) / (1.5 * grid.nx * grid.ny)))
        nx, ny = math.ceil(across / step), math.ceil((north - south) / step)
        return np.linspace(south, north, ny + 1), np.linspace(west, east, nx + 1)[: nx if east - west == 360 else None]

    def turned(self, estimate: Estimate, x: NDArray, y: NDArray) -> Estimate:
        """An estimate at the user's `x` and `y`, in the user's components."""
        estimate = dict(estimate)
        covariance = estimate.pop("uv_covariance", 0.0)
        if not self.projected or "u" not in estimate:
            return estimate
        east, along = self.crs.eastward(x, y), estimate["u"] + 1j * estimate["v"]
        scale, (cos, sin) = abs(east), (np.cos(np.angle(east)), np.sin(np.angle(east)))
        # On a conformal map of scale k, divergence + i vorticity is k² (∂x - i ∂y)((u + iv) / k).
        position, step = self.plane(x, y), 1e4 * np.eye(2)
        k_x, k_y = ((abs(self.eastward(position + s)) - abs(self.eastward(position - s))) / 2e4 for s in step)
        curved = along * (k_x - 1j * k_y)
        for name, correction in ("divergence", curved.real), ("vorticity", curved.imag):
            if name in estimate:
                estimate[name] = scale * estimate[name] - correction
            if f"{name}_std" in estimate:
                estimate[f"{name}_std"] = scale * estimate[f"{name}_std"]
        uu, vv, uv = estimate["u_std"] ** 2, estimate["v_std"] ** 2, 2 * cos * sin * covariance
        return estimate | {
            "u": cos * along.real + sin * along.imag,
            "v": cos * along.imag - sin * along.real,
            "u_std": np.sqrt(np.maximum(cos**2 * uu + sin**2 * vv + uv, 0)),
            "v_std": np.sqrt(np.maximum(sin**2 * uu + cos**2 * vv - uv, 0)),
        }


def duration(value: Any, flag: str, transform: CoordinateTransform | None) -> float:
    """A number in the clock's unit, a timedelta, or a text such as 6h."""
    unit, amount = None, math.nan
    if isinstance(value, datetime.timedelta | np.timedelta64):
        unit, amount = units.parse("s", "time"), pd.Timedelta(value).total_seconds()
    elif isinstance(value, int | float | np.number) and not isinstance(value, bool):
        amount = float(value)
    elif match := re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf)\s*(\w*)\s*", str(value)):
        unit = units.parse(match[2], "time")
        amount = float(match[1]) if unit or not match[2] else math.nan
    if not amount >= 0:
        raise UserError(f"{flag} must be a length of time, such as 6h, 2d, 30min or a plain number, not {value!r}.")
    if unit and transform and not transform.dates and transform.crs.units.get("time") != "s":
        raise UserError(f"{flag} has a unit, but the times have none. Give a plain number, in the times' own unit.")
    return amount * (unit.scale if unit else 1)
