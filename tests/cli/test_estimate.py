"""--mode=estimate, drift and route, from tracks alone."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from PIL import Image
from scipy import optimize

pytestmark = pytest.mark.usefixtures("small_grid")


def test_positions_become_a_map_with_a_forecast_and_a_picture(t2f, buoys, tmp_path):
    output = tmp_path / "out" / "drift.nc"
    said = t2f(
        "--mode=estimate", f"--input={buoys}/*.csv", "--track_drifting", "--forecast=90min", f"--output={output}"
    )
    assert all(words in said for words in ("9 vehicles", "nearest vehicle", "fleet's mean", "coverage", "has skill"))
    with xr.open_dataset(output) as fields:
        assert (
            fields.u.dims == ("time", "y", "x") and fields.Conventions.startswith("CF") and "skill" in fields.self_check
        )
        assert (fields.u.units, fields.x.units, fields.vorticity.units) == ("m/s", "degrees_east", "s-1")
        wanted = np.datetime64("2024-03-01T00:00") + np.array([60, 540, 560, 600, 650], "m8[m]")
        np.testing.assert_array_equal(fields.time[[0, -4, -3, -2, -1]], wanted)
        middle = fields.sel(x=180 * np.sign(fields.x[0].item()), y=60.4, method="nearest")
        np.testing.assert_allclose(middle.u, 0.1 + 0.4 * (middle.y.item() - 60), atol=0.005)
        assert abs(middle.v).max() < 0.005 and (middle.u_std > 0).all()
    assert Image.open(output.with_suffix(".png")).size[0] > 600


def test_a_steady_table_becomes_csv(t2f, tmp_path):
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 5))
    pd.DataFrame({"x (cm)": 100 * x, "y (cm)": 100 * y, "T (K)": 280 + x}).to_csv(tmp_path / "a.csv", index=False)
    said = t2f("--mode=estimate", f"--input={tmp_path}/a.csv", f"--output={tmp_path}/map.csv", "--noise=T=0.001")
    table = pd.read_csv(tmp_path / "map.csv")
    assert list(table) == ["y (m)", "x (m)", "T (K)", "T_std (K)"] and "too few readings" in said
    assert np.median(abs(table["T (K)"] - 280 - table["x (m)"])) < 0.05


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--output={}/3.csv", "would be replaced"),
        ("--output={}/map.txt", "ends in one of .nc, .csv"),
        ("--input=", "needs --input"),
        ("more.csv", "Quote a pattern"),
        ("--forecast=-2h", "length of time"),
        ("--noise=low", "--noise=0.02"),
        ("--notrack_drifting", "--track_drifting"),
        ("--interval=1ms", "Give at least --interval"),
    ],
)
def test_refusals_write_nothing(t2f, buoys, tmp_path, snapshot, flag, words):
    before = snapshot(tmp_path)
    flags = f"--input={buoys}", "--track_drifting", f"--output={tmp_path}/map.nc", flag.format(buoys)
    assert words in t2f("--mode=estimate", *flags, status=1) and snapshot(tmp_path) == before


def test_drift_as_geojson_across_the_date_line(t2f, buoys, tmp_path):
    flags = "--start=179.95,60.4", "--forecast=6h", "--members=4", f"--output={tmp_path}/paths.geojson"
    assert "90% of paths are within" in t2f("--mode=drift", f"--input={buoys}", "--track_drifting", *flags)
    features = json.loads((tmp_path / "paths.geojson").read_text())["features"]
    west, east = features[0]["geometry"]["coordinates"]
    assert len(features) == 4 and (west[-1][0], east[0][0]) == (180, -180) and (tmp_path / "paths.png").exists()
    assert east[-1] == pytest.approx([179.95 - 360 + 0.26 * 21600 / 55_100, 60.4], abs=0.005)
    assert features[0]["properties"]["time"][-1] == "2024-03-01T15:20:00Z"


def test_a_search_has_its_regions_in_every_format(t2f, buoys, tmp_path):
    flags = "drift", f"--input={buoys}", "--track_drifting", "--start=179.9,60.4", "--forecast=6h", "--members=20"
    assert "the 90% region" in t2f(*flags, f"--output={tmp_path}/paths.geojson")
    t2f(*flags, f"--output={tmp_path}/paths.nc")
    *lines, half, most = json.loads((tmp_path / "paths.geojson").read_text())["features"]
    assert [each["properties"]["probability"] for each in (half, most)] == [0.5, 0.9] and len(lines) == 20
    ends = shapely.points([shapely.get_coordinates(shapely.geometry.shape(line["geometry"]))[-1] for line in lines])
    assert shapely.geometry.shape(most["geometry"]).contains(ends).mean() >= 0.9
    with xr.open_dataset(tmp_path / "paths.nc") as paths:
        assert paths.x.dims == ("point", "member", "time") and paths.lon.dims == ("trajectory", "time")
        np.testing.assert_array_equal(paths.lat, paths.y[0])
        assert paths.probability.sum() == pytest.approx(1) and "likeliest" in paths.summary
        mean, latitudes = float((paths.probability * paths.map_y).sum()), paths.y.values[..., -1]
        assert mean == pytest.approx(latitudes.mean(), abs=0.1 * latitudes.std())


def test_too_many_paths_for_csv_are_refused_before_the_logs_are_read(t2f, tmp_path):
    flags = f"--input={tmp_path}/none.csv", "--start=0,0", "--forecast=1h", f"--output={tmp_path}/paths.csv"
    assert "paths.nc, or give --members=50000" in t2f("drift", *flags, "--members=200000", status=1)


def test_a_route_through_a_rotation_known_only_from_readings(t2f, tmp_path):
    x, y = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 12))
    pd.DataFrame({"x": x, "y": y, "u": -y, "v": x}).to_csv(tmp_path / "a.csv", index=False)
    flags = "--mode=route", f"--input={tmp_path}/a.csv", "--start=0.5,0", "--goal=-1,0", f"--output={tmp_path}/b.csv"
    assert "needs --speed" in t2f(*flags, status=1)
    t2f(*flags, "--speed=0.2")
    route = pd.read_csv(tmp_path / "b.csv")
    optimum = optimize.brentq(lambda time: abs(np.exp(-1j * time) + 0.5) - 0.2 * time, 2.5, np.pi)
    assert list(route) == ["time", "x", "y", "heading (radian)", "course (degree)"] and route.time.iloc[
        -1
    ] == pytest.approx(optimum, rel=0.02)
