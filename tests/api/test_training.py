import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import t2f_jax
from t2f_jax.configs import loading
from t2f_jax.configs.catalogue import FLOWS

DOCS = Path(__file__).parents[2] / "docs"


def test_ten_lines_go_from_a_dataset_to_a_window(tmp_path, monkeypatch, snapshot):
    monkeypatch.chdir(tmp_path)
    own = FLOWS["own_data"]
    small = loading.changed(own.get_config("smoke"), {"estimator.fleets": (30,)})
    monkeypatch.setitem(FLOWS, "own_data", dataclasses.replace(own, get_config=lambda: loading.changed(small, {})))
    # The walk-through in tests/docs draws the report of an imported record.
    monkeypatch.setattr("t2f_jax.report.run_report.report", lambda run, **_: run.path("report").touch() or {})
    code = re.search(r"```python\n(.*?)```", (DOCS / "python.md").read_text("utf-8"), re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 10
    exec(code, names := {})
    window, flow = names["window"], names["flow"]
    true = flow.u.sel(time=window.time, x=window.x, y=window.y, method="nearest")
    assert np.abs(window.u.values - true.transpose("y", "x").values).max() < 0.4
    assert 0 < names["metrics"]["errors"]["later_time"]["t2f_plus"]["u"] < 1
    # The eddies repeat exactly, so a forecast must carry them on without fading.
    ahead = names["metrics"]["estimator"]["errors"]["30_vehicles_forecast"]
    assert ahead["estimator"]["u"] < 0.2 * ahead["persistence"]["u"]

    before = snapshot(Path("runs/eddies/checkpoints"))
    exec(code, {})
    assert snapshot(Path("runs/eddies/checkpoints")) == before, "the same Dataset is recognised"
    with pytest.raises(t2f_jax.UserError, match="too short"):
        t2f_jax.train(flow.isel(time=slice(5)), "runs/eddies")


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        ("a.nc", {"train.step": 5}, "Did you mean train.steps"),
        ("a.nc", {"train.steps": 0}, 'Set "train.steps" in overrides'),
        ("a.nc", {"train.steps": 2.5}, "train.steps"),
        ("a.nc", {"nonsense": 1}, "docs/configuration.md"),
        ("a.nc", {"data.frames": "all"}, 'overrides={"data.frames": "all"}'),
        ("a.nc", {"models": ["t2f_pinn"]}, '"physics.viscosity" in overrides'),
        ("a.nc", None, "does not exist. Check `source`"),
        (np.zeros(3), None, "not ndarray"),
    ],
)
def test_mistakes_are_named_by_keyword(tmp_path, source, overrides, message):
    with pytest.raises(t2f_jax.UserError, match=re.escape(message)) as caught:
        t2f_jax.train(source, tmp_path / "run", overrides)
    assert "--" not in str(caught.value) and not list(tmp_path.iterdir())


SCRIPT = """
import sys, jax, t2f_jax
from t2f_jax.configs import loading
jax.config.update("jax_enable_x64", sys.argv[2] == "double")
print("the script begins")
small = {field: value for field, value in loading.leaves(loading.load("own_data:smoke")) if field != "flow.kind"}
t2f_jax.train("source.h5", sys.argv[1], small | {"workers": int(sys.argv[3]), "estimator.fleets": (1, 3)})
assert jax.numpy.ones(1).dtype == ("float64" if sys.argv[2] == "double" else "float32")
"""


@pytest.mark.slow
def test_a_plain_script_trains_alike_in_double_precision_with_workers_and_under_any_path(make_record, tmp_path):
    make_record(tmp_path / "source.h5", lambda t, x, y: {"u": np.sin(3 * x - t), "v": np.cos(3 * y + t)}, frames=200)
    (tmp_path / "script.py").write_text(SCRIPT)
    awkward = "K\udcfcste [2024]" if sys.platform == "linux" else "Küste [2024]"
    runs = {"plain": ("single", "1"), f"~/{awkward}": ("double", "1"), "workers": ("double", "2")}
    settings, metrics = os.environ | {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path), "JAX_ENABLE_X64": "1"}, []
    for name, options in runs.items():
        command = [sys.executable, "script.py", name, *options]
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0 and done.stdout.count("the script begins") == 1, done.stderr
        metrics.append(json.loads((tmp_path / name.removeprefix("~/") / "metrics.json").read_text()) | {"seconds": 0})
    assert metrics[1] == metrics[0] and metrics[2]["agent"] == pytest.approx(metrics[0]["agent"], rel=0.05)
    for folder in awkward, "workers":
        window = t2f_jax.load(tmp_path / folder).reconstruct(tmp_path / "plain" / "track.csv")
        assert window.u.dtype == np.float32 and np.isfinite(window.u).all()
