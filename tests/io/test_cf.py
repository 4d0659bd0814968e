"""Everything that is written, against the IOOS checker of the CF conventions."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.cf.cf import CF1_9Check
from compliance_checker.suite import CheckSuite
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader

import t2f_jax
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io import cf

FORMAT_1 = Path(__file__).parents[1] / "released/format1"
SI = {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s", "T": "degC", "p": "Pa"}
EPOCH = "2026-01-01T00:00:00"
POLAR = "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +a=6378273 +b=6356889.449 +units=m"
REFERENCES = {
    "no units": CoordinateSystem(),
    "no dates": CoordinateSystem(SI),
    "a tank": CoordinateSystem(SI, None, EPOCH),
    "equirectangular": CoordinateSystem(SI, (180.0, 59.7), EPOCH),
    "stereographic": CoordinateSystem.around([180], [59.7], SI, EPOCH),
    "polar": CoordinateSystem(SI, (-45.0, 90.0), EPOCH, POLAR),
}
# The checker goes by the dimension's name. CF itself has no time coordinate without a date.
UNDATED = {"Coordinate variable 'time' should have standard_name='time', found: 'None'"}


def objections(path):
    """At every level of strictness."""
    suite = CheckSuite()
    suite.checkers = {"cf": CF1_9Check}
    with suite.load_local_dataset(str(shutil.copy(path, path.with_name("checked.nc")))) as dataset:
        assert dataset.Conventions == "CF-1.9"
        results, failures = suite.run_all(dataset, ["cf"], skip_checks=[])["cf"]
    assert not failures and len(results) > 10
    return {message for result in results if result.value[0] < result.value[1] for message in result.msgs}


@pytest.mark.parametrize("name", REFERENCES)
def test_a_record(tmp_path, make_record, name):
    crs = REFERENCES[name]
    make_record(tmp_path / "flow.h5", lambda t, x, y: dict.fromkeys("uvTp", t + x), 3, crs=crs)
    t2f_jax.read_flow(tmp_path / "flow.h5").to_netcdf(tmp_path / "flow.nc")
    for path in tmp_path / "flow.h5", tmp_path / "flow.nc":
        assert objections(path) == (set() if crs.epoch else UNDATED)


@pytest.mark.parametrize("name", ["no units", "equirectangular", "stereographic"])
def test_reconstructed_windows(tmp_path, t2f, name):
    run = Path(shutil.copytree(FORMAT_1 / ("run" if name == "no units" else "geographic/run"), tmp_path / "run"))
    if name == "stereographic":
        stored = json.loads((path := run / "checkpoints/t2f_plus/model.json").read_text())
        stored["spec"]["reference"] = dataclasses.asdict(REFERENCES[name])
        path.write_text(json.dumps(stored))
    t2f("--mode=reconstruct", f"--workdir={run}", f"--input={run / 'track.csv'}", f"--output={tmp_path / 'a.nc'}")
    # ParaView steps through the windows only if their time is marked as an axis, and then CF wants a date.
    assert objections(tmp_path / "a.nc") == (UNDATED | {"time does not have units"} if name == "no units" else set())
    paraview = vtkNetCDFCFReader()
    paraview.SetFileName(str(tmp_path / "a.nc"))
    paraview.UpdateInformation()
    assert paraview.GetOutputInformation(0).Length(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) > 1


@pytest.mark.parametrize("name", ["steady", "no units", "geographic"])
def test_estimated_fields(tmp_path, t2f, name, monkeypatch):
    monkeypatch.setattr("t2f_jax.assimilation.gp.assimilator.CELLS", 10)
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 12))
    log = pd.DataFrame({"vehicle": np.arange(12) // 3, "time": np.arange(12) % 3, "x": x, "y": y, "u": y, "v": -x})
    if name == "geographic":
        log = log.rename(columns={"x": "lon", "y": "lat", "u": "u (m/s)", "v": "v (m/s)"})
        log = log.assign(time=pd.Timestamp(EPOCH) + pd.to_timedelta(log.time, "D"), **{"T (degC)": 10 + x})
    log.drop(columns=["time", "vehicle"] if name == "steady" else []).to_csv(tmp_path / "log.csv", index=False)
    t2f("--mode=estimate", f"--input={tmp_path / 'log.csv'}", f"--output={tmp_path / 'a.nc'}")
    assert objections(tmp_path / "a.nc") == (UNDATED if name == "no units" else set())


@pytest.mark.parametrize(
    ("medium", "degrees", "names"),
    [
        (None, True, ("eastward_sea_water_velocity", "northward_sea_water_velocity", "sea_water_temperature")),
        ("sea_ice", True, ("eastward_sea_ice_velocity", "northward_sea_ice_velocity", None)),
        ("air", True, ("eastward_wind", "northward_wind", "air_temperature")),
        ("air", False, ("x_wind", "y_wind", "air_temperature")),
        ("sea_ice", False, ("sea_ice_x_velocity", "sea_ice_y_velocity", None)),
        ("sea_water", False, ("sea_water_x_velocity", "sea_water_y_velocity", "sea_water_temperature")),
        (None, False, (None, None, None)),
    ],
)
def test_the_standard_names_of_each_medium(tmp_path, medium, degrees, names):
    quantities = ("u", "v", "T", "u_std", "T_std", "vorticity", "divergence")
    fields = xr.Dataset(dict.fromkeys(quantities, (("y", "x"), np.ones((2, 2)))), {"y": [1.0, 2], "x": [3.0, 4]})
    crs = CoordinateSystem(SI | {"divergence": "s-1"}, (0.0, 0.0) if degrees else None)
    cf.write(fields := cf.describe(fields, crs, "A map", degrees, medium), tmp_path / "a.nc")
    assert tuple(fields[name].attrs.get("standard_name") for name in "uvT") == names
    assert objections(tmp_path / "a.nc") == set()


@pytest.mark.parametrize(
    "command", [("drift", "--forecast=1h", "--members=20"), ("route", "--goal=-30,0.6", "--speed=3")]
)
def test_paths(tmp_path, t2f, command, monkeypatch):
    monkeypatch.setattr("t2f_jax.assimilation.gp.assimilator.CELLS", 10)
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 5))
    log = pd.DataFrame({"vehicle": range(5), "time": EPOCH, "lon": x - 30.5, "lat": y, "u (m/s)": y, "v (m/s)": -x})
    log.to_csv(tmp_path / "log.csv", index=False)
    t2f(*command, "--start=-30,0.5", f"--input={tmp_path / 'log.csv'}", f"--output={tmp_path / 'a.nc'}")
    assert objections(tmp_path / "a.nc") == set()
