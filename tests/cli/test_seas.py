"""The commands with a coast, a background, the wind and a tide, where the answer is known."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.cli import estimate

pytestmark = pytest.mark.usefixtures("small_grid")
FIRST, HOUR = np.datetime64("2024-03-01T00:00"), np.timedelta64(1, "h")
EAST = 111_320  # metres in a degree of longitude on the equator


@pytest.fixture
def model(tmp_path):
    """Flags for a current of 0.5 m/s along the equator, towards a coast at 29.9°W."""
    axes = {
        "time": FIRST + HOUR * np.arange(0, 25, 6),
        "lat": np.linspace(-0.5, 0.5, 11),
        "lon": np.linspace(-30.5, -29.5, 11),
    }
    fields = {
        name: (list(axes), np.full((5, 11, 11), value), {"units": "m/s"}) for name, value in (("u", 0.5), ("v", 0.0))
    }
    xr.Dataset(fields, axes).to_netcdf(tmp_path / "model.nc")
    coast = {"type": "Polygon", "coordinates": [[[-29.9, -1], [-29, -1], [-29, 1], [-29.9, 1], [-29.9, -1]]]}
    (tmp_path / "coast.geojson").write_text(json.dumps(coast))
    return f"--background={tmp_path}/model.nc", f"--land={tmp_path}/coast.geojson"


def test_a_background_alone_becomes_a_map(t2f, model, tmp_path):
    said = t2f("estimate", *model, "--medium=sea_ice", "--forecast=12h", "--interval=6h", f"--output={tmp_path}/map.nc")
    fields = xr.load_dataset(tmp_path / "map.nc")
    assert fields.u.standard_name == "eastward_sea_ice_velocity" and "no tracks" in said and "map.html" in said
    np.testing.assert_allclose(fields.u.sel(x=[-30.2, -29.7], y=0, method="nearest"), [[0.5, np.nan]] * 3, rtol=1e-3)
    for name in "model.nc", "coast.geojson":
        flags = "--start=-30,0", "--forecast=1h", f"--output={tmp_path / name}"
        assert "would be replaced" in t2f("drift", *model, *flags, status=1)


def test_a_search_with_a_radius_and_windage_says_where_and_when_it_strands(t2f, model, tmp_path):
    flags = (
        "--start=30W,0N",
        "--time=2024-03-01T03:00",
        "--forecast=8h",
        "--radius=0.5km",
        "--windage=1-3%",
        "--wind=0,10kn",
    )
    said = t2f("drift", *model, *flags, "--members=40", f"--output={tmp_path}/paths.csv")
    assert all(words in said for words in ("as 1% to 3% of the wind", "as 0 m/s, 5.144 m/s", "as 500 m", "100% strand"))
    paths = pd.read_csv(tmp_path / "paths.csv", parse_dates=["time"]).groupby("member")
    first, last, seconds = paths.first(), paths.last(), 0.1 * EAST / 0.5
    assert 300 < EAST * np.ptp(first["lon (degrees_east)"]) / 2 < 500 and (first.time == FIRST + 3 * HOUR).all()
    assert last.stranded.all() and not first.stranded.any() and "near 29.90" in said and "by 2024-03-01 09:" in said
    np.testing.assert_allclose(last["lon (degrees_east)"], -29.9, atol=0.002)
    shares = (last["lat (degrees_north)"] - first["lat (degrees_north)"]) * 110_574 / seconds / 5.144
    assert 0.009 < shares.min() < 0.013 and 0.027 < shares.max() < 0.032


def test_a_drift_backward_maps_the_origin(t2f, model, tmp_path):
    flags = "--start=-30,0", "--time=2024-03-01T12:00Z", "--backward=6h", "--radius=1km", "--members=40"
    assert "At 2024-03-01 06:00 UTC" in t2f("drift", *model, *flags, f"--output={tmp_path}/paths.nc")
    paths = xr.load_dataset(tmp_path / "paths.nc")
    assert float((paths.probability * paths.map_x).sum()) == pytest.approx(-30 - 0.5 * 21600 / EAST, abs=0.003)
    assert paths.stranded.isnull().all()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--start=0,0 --forecast=1h --members=100000000", "--members must be at most"),
        ("--start=0,0 --forecast=1h --backward=1h", "or else --backward"),
        ("--start=0,0 --forecast=1h --vehicles=a", "Leave out either"),
        ("--start=0,0 --forecast=1h --windage=2 --wind=1,1", "as in 2% or 0.02"),
        ("--start=0,0 --forecast=1h --windage=2%", "Give --wind too"),
        ("--start=0,0 --forecast=1h --wind=10kn", "has no direction"),
        ("--start=0,0 --forecast=1h --time=noon", "as in 2024-05-31T12:00"),
        ("--forecast=1h --radius=1km", "--radius needs --start"),
    ],
)
def test_flags_that_cannot_work_are_refused_before_the_logs_are_read(t2f, tmp_path, flags, words):
    assert words in t2f("drift", f"--input={tmp_path}/none.csv", f"--output={tmp_path}/a.nc", *flags.split(), status=1)


def test_the_fleet_drifts_on_and_the_command_says_when_a_simple_rule_is_as_good(t2f, buoys, tmp_path, monkeypatch):
    index = pd.MultiIndex.from_product(
        [[21600.0, 43200.0], ["ours", "stays put", "persistence", "harmonic"]], names=["lead", "method"]
    )
    separation = [1000.0, 5000, 2000, 3000, 4500, 9000, 4400, 6000]
    scores = pd.DataFrame({"separation": separation, "liu_weisberg": 0.5, "coverage": 0.9, "forecasts": 20}, index)
    monkeypatch.setattr(t2f_jax.Estimator, "check_forecasts", lambda self: scores)
    flags = "drift", f"--input={buoys}", "--track_drifting", "--land=none", "--vehicles=8,0", "--members=20"
    said = t2f(*flags, "--forecast=6h", f"--output={tmp_path}/paths.geojson")
    assert "does not beat the best simple rule at 12 h." in said and "cannot beat" not in said
    features = json.loads((tmp_path / "paths.geojson").read_text())["features"]
    assert [each["properties"]["vehicle"] for each in features[-4:]] == ["8", "8", "0", "0"]

    t2f(*flags, "--forecast=11h", f"--output={tmp_path}/paths.nc")
    paths = xr.load_dataset(tmp_path / "paths.nc")
    assert "missed by 4.5 km after 12 h, and 'persistence' by 4.4 km" in paths.warnings
    assert paths.vehicle.values.tolist() == ["8", "0"] and paths.probability.dims == ("point", "row", "column")
    fixes = pd.DataFrame([pd.read_csv(buoys / f"{name}.csv").iloc[-1] for name in "80"])
    np.testing.assert_allclose(paths.x[:, 0, 0] % 360, fixes.lon % 360, atol=1e-4)
    assert paths.time[-1] == np.datetime64("2024-03-01T20:20")


@pytest.mark.slow
def test_default_times_follow_a_tide_and_a_map_of_moorings_needs_no_jax(tmp_path):
    vehicle, hour = np.divmod(np.arange(3 * 100), 100)
    u = 0.5 * np.cos(2 * np.pi * 2.5 * hour / 12.4206) + np.random.default_rng(0).normal(0, 0.01, (2, len(hour)))
    place = {"lon": -30 + 0.1 * vehicle, "lat": 45 + 0.1 * (vehicle % 2)}
    log = pd.DataFrame({"vehicle": vehicle, "time": FIRST + 150 * hour.astype("m8[m]"), **place})
    log.assign(**{"u (m/s)": u[0], "v (m/s)": 0.3 * u[1]}).to_csv(tmp_path / "log.csv", index=False)
    program = (
        "import sys; from t2f_jax import cli; from t2f_jax.assimilation.gp import assimilator; assimilator.CELLS = 6;"
        "sys.exit(cli.main(sys.argv[1:]) or 'jax' in sys.modules)"
    )
    flags = "estimate", f"--input={tmp_path}/log.csv", "--land=none", f"--output={tmp_path}/map.nc"
    done = subprocess.run([sys.executable, "-c", program, *flags], capture_output=True, text=True)
    assert done.returncode == 0 and "M2 tide" in done.stdout and "To follow the tide" in done.stdout, done.stderr
    times = xr.load_dataset(tmp_path / "map.nc").time.values
    assert np.diff(times).max() <= 3 * HOUR and len(times) <= 2 * estimate.FIELDS + 2 and times[-1] == log.time.max()
