"""A folder in which the pages' commands can run: a clone's examples and scripts, and stand-ins for a reader's files."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from t2f_jax.pipeline.workdir.estimator_file import read_trial

ROOT = Path(__file__).parents[2]


def fleet(smoke):
    """The vehicles of the smoke run's trial, in its second simulation."""
    log = read_trial(smoke / "trial.h5").log
    numbers = np.concatenate([log.position, log.values], -1).reshape(log.vehicle.size, -1)
    table = pd.DataFrame(numbers, columns=["x", "y", "u", "v", "T"])
    return table.assign(vehicle=log.vehicle.ravel(), time=np.repeat(log.time, log.vehicle.shape[1]))


def stand_ins(smoke):
    """By the name that a page gives the file. Add one here when a page names a file that nothing has made."""
    bay, log = pd.read_csv(ROOT / "examples" / "drifters.csv"), pd.read_csv(smoke / "track.csv")
    early = bay.groupby("vehicle").head(6)
    polar = early.assign(lon=115 + 10 * (early.lon + 2.6), lat=early.lat + 35.4).groupby("vehicle")
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 8))
    vortex = pd.DataFrame({"x": x, "y": y, "u": -y, "v": x})
    ice = {"time": "datetime", "lon": "longitude", "lat": "latitude"}
    cases = ("vortex", "divweak", "divstrong", "duffing_divsmall", "duffing_divbig")
    axes = {"time": np.arange(3.0), "depth": [0.0, 5.0], "y": np.arange(8.0), "x": np.arange(9.0)}
    flow = xr.Dataset(coords=axes)
    flow["u"] = flow["v"] = np.sin(flow.time + flow.depth + flow.y + flow.x)
    sea = xr.Dataset(coords={"time": pd.date_range("2026-01-11", periods=20, freq="3h")})
    sea = sea.assign_coords(lat=np.linspace(50.1, 50.8, 8), lon=np.linspace(-3.2, -1.9, 9))
    wave = np.sin(1.5 * xr.DataArray(np.arange(20), dims="time") + sea.lat + sea.lon)
    return {
        "track.csv": log,
        "logs/one.csv": log,
        "changed/fleet.csv": fleet(smoke),
        "ocean.nc": sea.assign(u=0.4 * wave, v=0.1 * wave),
        "wind.nc": sea.assign(u10=8 * wave**2, v10=3 + 0 * wave),
        "currents/one.nc": flow,
        **{f"buoys/{name}.csv": own for name, own in polar},
        **{f"ice-buoys/{name}.csv": own.assign(time=own.time.str[:-1]).rename(columns=ice) for name, own in polar},
        **{f"steady-drifters/{case}-{part}.csv": vortex for case in cases for part in ("readings", "truth")},
    }


@pytest.fixture
def project(smoke, tmp_path, monkeypatch):
    """It is the current folder, and its runs/rb is the session's smoke run."""
    for name in "configs", "examples":
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copytree(smoke, tmp_path / "runs" / "rb")
    monkeypatch.chdir(tmp_path)
    for name, content in stand_ins(smoke).items():
        Path(name).parent.mkdir(exist_ok=True)
        if isinstance(content, xr.Dataset):
            content.to_netcdf(name)
        else:
            content.to_csv(name, index=False)
    return tmp_path
