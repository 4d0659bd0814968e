"""What read_tracks gives, reading it again, and placing it on a record's map."""

import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax import UserError
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io.tracks.track import on_map

SI = {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s", "T": "K"}


@pytest.fixture
def frame(boat):
    logs = [boat.assign(lat=boat.lat + k, buoy=k).rename(columns={"T": "sst (°C)"}) for k in range(3)]
    return t2f_jax.read_tracks(pd.concat(logs).drop(columns=["u", "v"]), drifting=True)


@pytest.mark.parametrize("drifting", [False, True])
def test_a_result_is_read_back_unchanged(frame, drifting):
    other = t2f_jax.read_tracks(frame.assign(vehicle="b" + frame.vehicle))
    parts = [frame, frame[:1], frame[:0], frame[40:60], frame[frame.time == frame.time[7]], pd.concat([frame, other])]
    for part in parts:
        again = t2f_jax.read_tracks(part, drifting=drifting)
        pd.testing.assert_frame_equal(again, part.reset_index(drop=True), check_exact=True)
        assert again.attrs["units"] == frame.attrs["units"] and again.attrs["units"]["T"] == "degC"


def test_the_first_options_do_not_apply_twice(boat):
    options = {"columns": "T=probe", "units": "u=knots,T=degF", "zone": "+02:00", "depth": 5}
    once = t2f_jax.read_tracks(boat.rename(columns={"T": "probe"}).assign(depth=5), **options)
    pd.testing.assert_frame_equal(t2f_jax.read_tracks(once, **options), once)


def test_a_row_and_an_instant(frame):
    pd.testing.assert_frame_equal(t2f_jax.read_tracks(frame.iloc[0]), frame[:1])
    pd.testing.assert_frame_equal(t2f_jax.read_tracks(frame.iloc[0].to_dict()), frame[:1])
    instant = t2f_jax.read_tracks({"time": 2.0, "x": [0, 1, 2], "y": [5, 5, 6], "u": [1, 2, 3]})
    assert instant.vehicle.nunique() == 3 and instant.u.tolist() == [1, 2, 3] and set(instant.time) == {2}


def test_a_table_without_time_is_steady(load):
    found = load("x,y,u,v,T\n0,1,2,3,4\n9,8,7,6,5\n1,,1,1,1\n")
    assert found.drop(columns="vehicle").to_dict("list") == {
        "x": [0, 9],
        "y": [1, 8],
        "u": [2, 7],
        "v": [3, 6],
        "T": [4, 5],
    }
    with pytest.raises(UserError, match="missing time"):
        load("x,y\n0,1\n1,2\n", drifting=True)


def test_other_entries_of_a_mapping_are_left_alone(boat, same):
    extras = {"about": {"crew": 2}, "ragged": [[1], [1, 2]], "none": None, "grid": np.ones((48, 3)), "depth": [1, 2]}
    same(t2f_jax.read_tracks(boat.to_dict("list") | extras), boat)
    with pytest.raises(UserError, match=r"time has shape \(48, 3\)"):
        t2f_jax.read_tracks(boat.to_dict("list") | {"time": extras["grid"]})


def test_mistaken_options(boat):
    for options, message in (({"drift": True}, "not an option"), ({"drifting": "no"}, "True or False"),
                             ({"zone": "Mars"}, "not understood"), ({"columns": "T=sst"}, "missing sst")):  # fmt: skip
        with pytest.raises(UserError, match=message):
            t2f_jax.read_tracks(boat, **options)


def test_on_a_polar_map():
    """With 0° pointing down the map, east is +x at 0°, +y at 90° and -x at 180°."""
    log = {"time": "2024-01-02", "lon": [0, 90, 180], "lat": 80, "u (cm/s)": 100, "v": 0, "T (degC)": -10}
    crs = CoordinateSystem(SI, (0, 90), "2024-01-01", "+proj=stere +lat_0=90 +lon_0=0 +R=6371000")
    found = on_map(t2f_jax.read_tracks(log), crs)
    radius = 2 * 6371e3 * np.tan(np.deg2rad(5))
    np.testing.assert_allclose(found["x"] + 1j * found["y"], radius * np.array([-1j, 1, 1j]))
    np.testing.assert_allclose(found["u"] + 1j * found["v"], [1, 1j, -1], atol=1e-6)
    np.testing.assert_allclose([found["time"], found["T"]], [[86400] * 3, [263.15] * 3])


def test_what_a_record_cannot_match(frame):
    with pytest.raises(UserError, match="no place on the Earth"):
        on_map(frame, CoordinateSystem(SI))
    millimetres = t2f_jax.read_tracks({"time": [0, 1], "x (mm)": [0, 1], "y (mm)": 0, "u": 1})
    with pytest.raises(UserError, match="'mm', which cannot be converted"):
        on_map(t2f_jax.read_tracks(millimetres[:1]), CoordinateSystem())
