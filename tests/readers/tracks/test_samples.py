"""Public files as users bring them, against values read from them with other programs."""

import numpy as np
import pytest

from t2f_jax.base.errors import UserError
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.tracks.track import read_tracks

EARTH = Reference({"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s", "T": "degC"}, (-90, 30), "2020-01-01")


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
