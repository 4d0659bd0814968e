"""Public files as users bring them, against values read from them with other programs."""

import numpy as np
import pyproj
import pytest

import t2f_jax
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.tracks.track import read_tracks

EARTH = CoordinateSystem(
    {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s", "T": "degC"}, (-90, 30), "2020-01-01"
)


def test_sonde(samples):
    (track,) = read_tracks(samples / "tracks/sonde.cdf", EARTH, "uvT").tracks
    assert [track.readings[name][1000] for name in "uvT"] == pytest.approx([33.413094, 20.878826, -22.95])


def test_saildrone(samples):
    (track,) = read_tracks(samples / "tracks/saildrone.csv", EARTH, "T").tracks
    assert EARTH.to_degrees(track.x[500], track.y[500]) == pytest.approx((-65.5440704, 19.8893408), abs=1e-9)
    assert track.readings["T"][500] == 28.536
    with pytest.raises(UserError, match="missing u, v"):
        read_tracks(samples / "tracks/saildrone.csv", EARTH, "uv")


def test_buoy(samples):
    (track,) = read_tracks(samples / "tracks/buoy.csv", EARTH, "T").tracks
    assert EARTH.to_dates(track.time[500]) == np.datetime64("2022-01-26T10:26:00")
    assert track.readings["T"][500] == 13.6 and np.isnan(track.readings["T"]).sum() == 5


def test_ice_buoys(samples):
    """Against the geodesic from the fix before to the fix after."""
    found = t2f_jax.read_tracks(samples / "ice-buoys", drifting=True)
    assert found.vehicle.nunique() == 56 and len(found) > 29_000
    own = found[found.vehicle.str.startswith("P039")]
    lon, lat = own.lon.to_numpy(), own.lat.to_numpy()
    azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(lon[:-2], lat[:-2], lon[2:], lat[2:])
    expected = 1j * metres / 7200 * np.exp(-1j * np.deg2rad(azimuth))
    np.testing.assert_allclose((own.u + 1j * own.v)[1:-1], expected, atol=2e-3)
