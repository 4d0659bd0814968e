import dataclasses
import re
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
    monkeypatch.setattr("t2f_jax.report.run_report.report", lambda run, more: run.path("report").touch() or {})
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
