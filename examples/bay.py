"""Makes the example data of the README: python examples/bay.py

The flow is invented: eddies of two sizes travel east through a bay 50 km wide, on a slow current. The script writes
currents.nc, ten days of hourly radar maps of it, and drifters.csv, the fixes of twelve drifters on the following
day, into the present folder. examples/drifters.csv is a copy of the second.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import solve_ivp

WEST, SOUTH, START = -122.6, 36.5, pd.Timestamp("2026-01-01")
METRES = 111_200 * np.array([np.cos(np.deg2rad(SOUTH + 0.2)), 1.0])  # in a degree of longitude and of latitude
RECORD_HOURS, LOG_HOURS, DRIFTERS = 240, 24, 12
# Speed in m/s, wavelengths along x and y in km, and period in hours.
EDDIES = ((0.22, 56.0, 89.0, 200.0), (0.1, 33.0, 44.5, 120.0))


def velocity(hours: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(u, v) in m/s, from a stream function."""
    x, y = (lon - WEST) * METRES[0] / 1e3, (lat - SOUTH) * METRES[1] / 1e3
    u, v = 0.03, 0.0
    for speed, length, width, period in EDDIES:
        along, across = 2 * np.pi * (x / length - hours / period), 2 * np.pi * y / width
        u = u + speed * length / width * np.sin(along) * np.cos(across)
        v = v - speed * np.cos(along) * np.sin(across)
    return np.stack([u, v])


def record() -> xr.Dataset:
    hours, lat, lon = np.arange(RECORD_HOURS), SOUTH + np.linspace(0, 0.4, 24), WEST + np.linspace(0, 0.6, 32)
    maps = velocity(*np.broadcast_arrays(hours[:, None, None], lon, lat[:, None])).astype(np.float32)
    maps[..., -4:, -4:] = np.nan  # a corner that the radar does not see
    fields = {name: (("time", "lat", "lon"), values, {"units": "m/s"}) for name, values in zip("uv", maps, strict=True)}
    return xr.Dataset(fields, {"time": START + pd.to_timedelta(hours, "h"), "lat": lat, "lon": lon})


def drifters() -> pd.DataFrame:
    """Hourly fixes with errors of 5 m."""
    random, hours, logs = np.random.default_rng(0), RECORD_HOURS + np.arange(LOG_HOURS + 1), []
    span = hours[0], hours[-1]
    for number in range(DRIFTERS):
        launch = np.array([WEST + 0.1 + 0.11 * (number % 4), SOUTH + 0.09 + 0.11 * (number // 4)])
        path = solve_ivp(lambda t, at: 3600 * velocity(t, *at) / METRES, span, launch, t_eval=hours, rtol=1e-9)
        lon, lat = path.y + random.normal(0, 5, path.y.shape) / METRES[:, None]
        time = START + pd.to_timedelta(hours, "h")
        logs.append(pd.DataFrame({"vehicle": f"D{number + 1:02}", "time": time, "lon": lon, "lat": lat}))
    return pd.concat(logs).round({"lon": 5, "lat": 5})


if __name__ == "__main__":
    record().to_netcdf("currents.nc")
    drifters().to_csv("drifters.csv", index=False, date_format="%Y-%m-%dT%H:%MZ")
    print("Wrote currents.nc and drifters.csv.")
