"""Flags with and without units, against logs in other units than SI."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

pytestmark = pytest.mark.usefixtures("small_grid")
KNOT = 1852 / 3600


def test_a_bare_duration_is_in_the_logs_unit_and_a_position_takes_one(t2f, survey, tmp_path):
    survey.to_csv(tmp_path / "log.csv", index=False)
    flags = "--start=5km,7km", "--forecast=2", "--members=4", "--noise=0.002kn", f"--output={tmp_path}/paths.nc"
    said = t2f("drift", f"--input={tmp_path}/log.csv", *flags)
    assert "--start=5km,7km as 5000, 7000 m; --forecast=2 as 2 h; --noise=0.002kn as 0.001029 m/s" in said
    with xr.open_dataset(tmp_path / "paths.nc", decode_timedelta=False) as paths:
        assert paths.time.values[[0, -1]].tolist() == [3 * 3600, 5 * 3600] and "was taken as" not in said
        np.testing.assert_allclose(paths.x[0, :, -1].mean(), 5000 + 7200 * KNOT, atol=200)


def test_a_bare_duration_is_refused_where_the_logs_differ(t2f, survey, tmp_path):
    survey[:8].to_csv(tmp_path / "a.csv", index=False)
    survey[8:].rename(columns={"time (h)": "time (min)"}).to_csv(tmp_path / "b.csv", index=False)
    flags = f"--input={tmp_path}/*.csv", "--forecast=6", f"--output={tmp_path}/map.nc"
    assert "as in --forecast=6h" in t2f("estimate", *flags, status=1)


def test_bare_positions_and_speeds_stay_si_and_the_csv_keeps_the_warning(t2f, survey, tmp_path):
    survey.to_csv(tmp_path / "log.csv", index=False)
    flags = "--start=2000,7000", "--goal=12km,7km", "--speed=1", f"--output={tmp_path}/route.csv"
    said = t2f("route", f"--input={tmp_path}/log.csv", *flags)
    route = pd.read_csv(tmp_path / "route.csv")
    assert np.ptp(route["time (s)"]) == pytest.approx(10_000 / (1 + KNOT), rel=0.01) and len(route.dropna()) > 2
    for words in "--start=2000,7000 was taken as 2000, 7000 m", "1 m/s, though the logs are in knots", "write 1knots":
        assert words in said and words in route.warnings[0]
    assert "--goal=12km,7km was" not in said


def test_dated_logs_keep_seconds_and_the_geojson_keeps_the_warning(t2f, buoys, tmp_path):
    flags = "--start=60.4N,179.9W", "--forecast=6", "--members=2", f"--output={tmp_path}/paths.geojson"
    t2f("drift", f"--input={buoys}", "--track_drifting", *flags)
    written = json.loads((tmp_path / "paths.geojson").read_text())
    assert written["source"] == "t2f-jax" and "For hours, write --forecast=6h" in written["warnings"]
    path = written["features"][0]
    assert path["properties"]["time"][-1] == "2024-03-01T09:20:06Z"
    assert path["geometry"]["coordinates"][0] == pytest.approx([-179.9, 60.4])


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--speed=1km", "must be a speed"),
        ("--speed=1kn", "--track_units=u=m/s"),
        ("--start=1km,0", "positions have none"),
        ("--start=1E,2N", "the logs have x and y"),
        ("--goal=3nm,0", "Write 3nmi"),
        ("--goal=nan,0", "needs --goal=X,Y"),
    ],
)
def test_units_that_do_not_fit_are_refused(t2f, tmp_path, flag, words):
    pd.DataFrame({"x": [0, 1, 2], "y": [0, 2, 1], "u": 0.1, "v": 0.2}).to_csv(tmp_path / "a.csv", index=False)
    flags = f"--input={tmp_path}/a.csv", "--start=0,0", "--goal=1,1", "--speed=1", f"--output={tmp_path}/b.nc"
    assert words in t2f("route", *flags, flag, status=1)
