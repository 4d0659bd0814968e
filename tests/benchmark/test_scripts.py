"""Every script of benchmarks/ at a tiny size. A peer is run if it is installed, and else only our side."""

import contextlib
import importlib
import importlib.util
import json
import os
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from t2f_jax.configs import loading
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.convection import Convection
from t2f_jax.physics.solver.cylinder import Cylinder

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
# With the arguments that make each brief. {run} is a smoke run, and {data} a folder with steady cases and a fleet.
SCRIPTS = {
    "drift": "--paths=100",
    "estimate_scaling": "300",
    "estimator": "--workdir={run} --updates=3",
    "forecasts": "{data}/fleet.csv",
    "import_scaling": "0.02",
    "maps": f"{ROOT} {{data}}/fleet.csv",
    "reconstruct": f"{ROOT} {{run}}",
    "run": "--only --output={data}/speed.json --workdir={run}",
    "shred": "--config=rb:smoke --workdir={run}",
    "track_reading": "1000",
    "tracks_alone": "steady {data}",
}
NEEDS = {"drift": "opendrift", "shred": "pyshred"}


def test_no_script_is_left_out():
    scripts = {path.stem for path in ROOT.glob("benchmarks/*.py") if "__main__" in path.read_text("utf-8")}
    assert {name for name in scripts if not name.endswith("_peer")} == set(SCRIPTS)


def circling_fleet():
    """Three drifters in the open Atlantic, for just as long as a forecast needs."""
    hour, vehicle = np.tile(np.arange(0, 112, 2), 3), np.repeat(np.arange(3), 56)
    place = -40 + 40j + 0.05 * vehicle * (1 + 1j) + 0.002 * hour + 0.01 * np.exp(-0.34j * hour)
    time = pd.Timestamp("2026-01-01") + pd.to_timedelta(hour, "h")
    return pd.DataFrame({"vehicle": [f"D{k}" for k in vehicle], "time": time, "lon": place.real, "lat": place.imag})


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_runs(name, smoke_copy, tmp_path):
    if name in NEEDS and not importlib.util.find_spec(NEEDS[name]):
        pytest.skip(f"{NEEDS[name]} is not installed")
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 8))
    for case in "vortex", "divweak", "divstrong", "duffing_divsmall", "duffing_divbig":
        for part in "readings", "truth":
            pd.DataFrame({"x": x, "y": y, "u": -y, "v": x}).to_csv(tmp_path / f"{case}-{part}.csv", index=False)
    circling_fleet().to_csv(tmp_path / "fleet.csv", index=False)
    arguments = [word.format(run=smoke_copy, data=tmp_path) for word in SCRIPTS[name].split()]
    command = [sys.executable, ROOT / "benchmarks" / f"{name}.py", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0, done.stderr
    if name == "run":
        assert json.loads((tmp_path / "speed.json").read_text())["reconstruction"]["latency_ms"] > 0
    else:
        assert any(character.isdigit() for character in done.stdout)


@pytest.fixture
def script(monkeypatch):
    """Imports a module of benchmarks/, with some of its constants changed."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")

    def load(name, **constants):
        module = importlib.import_module(name)
        for constant, value in constants.items():
            monkeypatch.setattr(module, constant, value)
        return module

    return load


def measured(script, module):
    details = {}
    with contextlib.suppress(script("measuring").MissingPeer):
        assert module.measure(details) == pytest.approx(details["peer_seconds"] / details["seconds"])
    return details


def test_the_training_step(script, monkeypatch):
    tiny = loading.changed(loading.load("rb:smoke"), {"network.margin": 0})  # the paper's network has none
    monkeypatch.setattr(loading, "load", lambda name: tiny)
    details = measured(script, script("train_step", ROUNDS=1))
    assert details["seconds"] == min(details["float32"]["seconds"], details["bfloat16"]["seconds"]) > 0


def test_pytorch_is_not_timed_on_another_device_than_ours(script):
    pytest.importorskip("torch")
    same_as = script("torch_peer").same_as
    assert same_as(types.SimpleNamespace(platform="cpu")).type == "cpu"
    with pytest.raises(script("measuring").MissingPeer, match="runs on the TPU v4"):
        same_as(types.SimpleNamespace(platform="tpu", device_kind="TPU v4"))


def test_convection(script):
    script("solver_runs", DURATION=0.3)
    details = measured(script, script("openfoam_peer", CASE=Convection(32, 1e5, 0.71, 2.0), SPIN_UP=5.0))
    assert details["calls"] > 1 and details["fastest_seconds"] <= details["seconds"] <= details["slowest_seconds"]


def test_the_wake(script):
    case, details = Cylinder(48, 100.0), {}
    state = time_stepping.spin_up(case, jax.random.key(0), [(48, 60.0)])
    assert np.isfinite(script("palabos_peer", CASE=case).ours(state, details)).all()
    assert details["seconds"] > 0 and 0.1 < details["strouhal"] < 0.5


def test_the_swimmers(script):
    flow = {"flow.ny": 32, "flow.rayleigh": 1e5, "flow.spinup": 20.0, "flow.frames": 400, "workers": 1}
    details = measured(script, script("swimmer_learning", FLOW=flow, SEEDS=1))
    assert details["seconds"] > details["compile_seconds"] > 0
