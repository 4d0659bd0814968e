"""OpenDrift runs on our map, and TrajAn opens our paths, with no mapping of names.

Both are under the GPL and are no dependency. T2F_OPENDRIFT_PYTHON may name the Python of another environment.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import t2f_jax

pytestmark = pytest.mark.slow
PEER = Path(__file__).parents[2] / "benchmarks" / "opendrift_peer.py"
DRIFT = """
import datetime, json, sys
from opendrift.models.oceandrift import OceanDrift
from opendrift.readers.reader_netCDF_CF_generic import Reader

model = OceanDrift(loglevel=50)
model.set_config("general:use_auto_landmask", False)
model.set_config("environment:constant:land_binary_mask", 0)
model.set_config("drift:advection_scheme", "runge-kutta4")
model.add_reader(Reader(sys.argv[1]))
model.seed_elements(-30.0, 45.0, time=datetime.datetime(2024, 3, 1, 2))
model.run(duration=datetime.timedelta(hours=6), time_step=900)
print(json.dumps([float(model.elements.lon[0]), float(model.elements.lat[0])]))
"""
OPEN = """
import json, sys, trajan, xarray

paths = xarray.open_dataset(sys.argv[1])
hourly = paths.traj.gridtime("1h")
print(json.dumps([paths.traj.length().values.tolist(), hourly.traj.tlat.isel(time=1).values.tolist()]))
"""


def run_with(package, program, path):
    python = os.environ.get("T2F_OPENDRIFT_PYTHON", sys.executable)
    if subprocess.run([python, "-c", f"import importlib.util as u; exit(not u.find_spec('{package}'))"]).returncode:
        pytest.skip(f"{package} is not installed. Name a Python that has it in T2F_OPENDRIFT_PYTHON.")
    done = subprocess.run([python, "-c", program, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture
def flags(tmp_path, monkeypatch):
    """Of a log of moorings in a current of 0.3 m/s to the east and 0.4 m/s to the north."""
    monkeypatch.setattr("t2f_jax.assimilation.gp.assimilator.CELLS", 10)
    vehicle, hour = np.divmod(np.arange(40), 10)
    u, v = np.random.default_rng(0).normal([[0.3], [0.4]], 0.001, (2, 40))
    place = {"lon": -30.2 + 0.4 * (vehicle % 2), "lat": 44.8 + 0.4 * (vehicle // 2)}
    time = np.datetime64("2024-03-01T00") + hour.astype("m8[h]")
    log = pd.DataFrame({"vehicle": vehicle, "time": time, **place, "u (m/s)": u, "v (m/s)": v})
    log.to_csv(tmp_path / "log.csv", index=False)
    return f"--input={tmp_path}/log.csv", f"--output={tmp_path}/out.nc"


def test_opendrift_runs_on_a_map(t2f, flags, tmp_path):
    t2f("estimate", *flags)
    end = run_with("opendrift", DRIFT, tmp_path / "out.nc")
    assert end == pytest.approx([-30 + 0.3 * 21600 / 78_800, 45 + 0.4 * 21600 / 111_130], abs=0.001)


@pytest.mark.parametrize(
    ("command", "count", "speed"),
    [
        (["drift", "--forecast=6h", "--members=20"], 20, 0.5),
        (["route", "--goal=-29.8933,45.1008", "--speed=0.2"], 1, 0.7),
    ],
)
def test_trajan_opens_paths(t2f, flags, tmp_path, command, count, speed):
    t2f(*command, *flags, "--start=-30,45")
    lengths, latitudes = run_with("trajan", OPEN, tmp_path / "out.nc")
    seconds = np.ptp(xr.load_dataset(tmp_path / "out.nc").time.values) / np.timedelta64(1, "s")
    assert lengths == pytest.approx([speed * seconds] * count, rel=0.02)
    assert latitudes == pytest.approx([45 + 0.8 * speed * 3600 / 111_130] * count, abs=3e-4)


def test_a_forecast_and_the_wind_carry_a_path_as_opendrift_does(samples, tmp_path):
    folder, start, ahead = samples / "drifter-with-forecast", "2025-06-02T00:00", np.timedelta64(48, "h")
    point, currents = (
        pd.read_csv(folder / "track.csv")[["lon", "lat"]].values[0],
        xr.load_dataset(folder / "currents.nc"),
    )
    estimator = t2f_jax.estimate(background=folder / "currents.nc", wind=folder / "wind.nc")
    path = estimator.drift(*point, start, ahead, members=1, windage=0.02).squeeze()

    for name, direction in ("ucos", "eastward"), ("vcos", "northward"):  # which OpenDrift needs to be told
        currents[name].attrs = {"standard_name": f"{direction}_sea_water_velocity", "units": "m/s"}
    currents.to_netcdf(tmp_path / "currents.nc")
    np.save(tmp_path / "points.npy", point[:, None])
    job = {"files": [str(tmp_path / "currents.nc"), str(folder / "wind.nc")], "points": str(tmp_path / "points.npy")}
    job |= {"start": start, "hours": 48, "step": 600, "windage": 0.02, "output": str(tmp_path / "end.npy")}
    run_with("opendrift", PEER.read_text("utf-8") + "print(0)", json.dumps(job))

    geod = pyproj.Geod(ellps="WGS84")
    apart = geod.inv(path.x[-1], path.y[-1], *np.load(tmp_path / "end.npy")[:, 0])[2]
    print(share := apart / geod.line_length(path.x.values, path.y.values))
    assert share < 0.02
