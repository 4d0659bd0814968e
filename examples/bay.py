"""Makes the example data of the README: python examples/bay.py

The coast is real: Lyme Bay and the headland of Portland Bill, in the English Channel. The flow is invented. An M2 tide
and a weak eastward current run along the shore and round the headland, and eddies travel through the bay. The script
writes currents.nc, ten days of hourly radar maps, and drifters.csv, the fixes of twelve drifters on the two following
days, into the present folder. examples/drifters.csv is a copy of the second. The coast needs roaring-landmask.
"""

import functools

import numpy as np
import pandas as pd
import roaring_landmask
import xarray as xr
from scipy import ndimage, sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline

LON, LAT, START = np.linspace(-3.5, -1.6, 229), np.linspace(50.0, 50.8, 151), pd.Timestamp("2026-01-01")
METRES = 111_200 * np.array([np.cos(np.deg2rad(50.5)), 1.0])  # in a degree of longitude and of latitude
RECORD_HOURS, LOG_HOURS, DRIFTERS = 240, 48, 12
TIDE, M2_HOURS, CURRENT = 0.45, 12.4206, 0.03  # the speeds are those in the open sea, in m/s
# Speed in m/s, wavelengths along x and y in km, and period in hours.
EDDIES = ((0.07, 56.0, 70.0, 200.0), (0.04, 33.0, 40.0, 120.0))
SHORE_LAYER = 6e3  # metres, within which the eddies fade


def is_land(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = (np.array(each) for each in np.broadcast_arrays(lon, lat))
    coast = roaring_landmask.RoaringMask.new(roaring_landmask.LandmaskProvider.Gshhg)
    return coast.contains_many(lon.ravel(), lat.ravel()).reshape(lon.shape)


@functools.cache
def shapes() -> tuple[RectBivariateSpline, RectBivariateSpline]:
    """The stream function of a unit eastward flow past the coast, and a taper from 0 on land to 1 offshore."""
    land = ndimage.binary_dilation(is_land(LON, LAT[:, None]))
    cell = np.array([LAT[1] - LAT[0], LON[1] - LON[0]]) * METRES[::-1]
    # Laplace's equation, with no gradient across the open ends. The coast and the southern edge are streamlines.
    along_y, along_x = (sparse.csr_array(np.diff(np.eye(n), axis=0) / d) for n, d in zip(land.shape, cell, strict=True))
    laplacian = sparse.kronsum(along_x.T @ along_x, along_y.T @ along_y, format="csr")
    stream, free = np.zeros(land.shape), ~land
    stream[0], free[0] = 0.62 * METRES[1], False
    rows = laplacian[free.ravel()]
    stream[free] = sparse.linalg.spsolve(rows[:, free.ravel()].tocsc(), -rows @ stream.ravel())
    taper = np.tanh(ndimage.distance_transform_edt(~land, cell) / SHORE_LAYER) ** 2
    return tuple(RectBivariateSpline(LAT, LON, ndimage.gaussian_filter(each, 1.0)) for each in (stream, taper))


def stream_function(hours: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    (past_the_coast, taper), x, y = shapes(), (lon - LON[0]) * METRES[0] / 1e3, (lat - LAT[0]) * METRES[1] / 1e3
    eddies = sum(
        speed
        * 1e3
        * length
        / (2 * np.pi)
        * np.sin(2 * np.pi * (x / length - hours / period))
        * np.sin(2 * np.pi * y / width)
        for speed, length, width, period in EDDIES
    )
    return (CURRENT + TIDE * np.sin(2 * np.pi * hours / M2_HOURS)) * past_the_coast.ev(lat, lon) + eddies * taper.ev(
        lat, lon
    )


def velocity(hours: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(u, v) in m/s, from differences of the stream function over a metre."""
    dx, dy = 0.5 / METRES
    u = stream_function(hours, lon, lat - dy) - stream_function(hours, lon, lat + dy)
    return np.stack([u, stream_function(hours, lon + dx, lat) - stream_function(hours, lon - dx, lat)])


def record() -> xr.Dataset:
    hours, lat, lon = np.arange(RECORD_HOURS), np.linspace(50.2, 50.8, 33), np.linspace(-3.1, -1.9, 41)
    maps = velocity(hours[:, None, None], *np.meshgrid(lon, lat)).astype(np.float32)
    maps[..., is_land(lon, lat[:, None])] = np.nan
    fields = {name: (("time", "lat", "lon"), values, {"units": "m/s"}) for name, values in zip("uv", maps, strict=True)}
    return xr.Dataset(fields, {"time": START + pd.to_timedelta(hours, "h"), "lat": lat, "lon": lon})


def drifters() -> pd.DataFrame:
    """Hourly fixes with errors of 5 m."""
    random, hours, number = np.random.default_rng(0), RECORD_HOURS + np.arange(LOG_HOURS + 1), np.arange(DRIFTERS)
    launch = np.array([-2.9 + 0.19 * (number % 4), np.array([50.37, 50.46, 50.56])[number // 4]])
    launch[:, -2:] = [[-2.6, -2.33], [50.58, 50.55]]  # on either side of the headland

    def rate(time: float, at: np.ndarray) -> np.ndarray:
        return (3600 * velocity(time, *at.reshape(2, -1)) / METRES[:, None]).ravel()

    paths = solve_ivp(rate, hours[[0, -1]], launch.ravel(), t_eval=hours, rtol=1e-10, atol=1e-9).y.reshape(2, -1)
    lon, lat = paths + random.normal(0, 5, paths.shape) / METRES[:, None]
    names, time = (
        [f"D{k + 1:02}" for k in number.repeat(len(hours))],
        START + pd.to_timedelta(np.tile(hours, DRIFTERS), "h"),
    )
    return pd.DataFrame({"vehicle": names, "time": time, "lon": lon.round(5), "lat": lat.round(5)})


if __name__ == "__main__":
    record().to_netcdf("currents.nc")
    drifters().to_csv("drifters.csv", index=False, date_format="%Y-%m-%dT%H:%MZ")
    print("Wrote currents.nc and drifters.csv.")
