import json
import re

import numpy as np
import pytest
import xarray as xr

import t2f_jax


@pytest.fixture
def vortices(make_record, tmp_path):
    """An exact solution without a pressure, around a cell that is never measured."""

    def fields(t, x, y):
        hole = np.where((abs(x - 3.0) < 0.2) & (abs(y - 1.5) < 0.2), np.nan, np.exp(-0.02 * t))
        return {"u": 1 + hole * np.sin(x - t) * np.cos(y), "v": -hole * np.cos(x - t) * np.sin(y)}

    return make_record(tmp_path / "source.h5", fields, frames=80, size=(2 * np.pi, np.pi)).path


def test_the_physics_loss_needs_parameters_and_no_pressure(t2f, vortices, tmp_path):
    run = (
        "--config=own_data:smoke",
        f"--input={vortices}",
        f"--workdir={tmp_path / 'run'}",
        "--config.models=t2f_pinn",
        "--config.estimator.modes=0",
    )
    assert "physics.viscosity" in t2f(*run, status=1)
    assert "--config.swimmer.dt=" in t2f(*run, "--mode=evaluate", "--config.physics.viscosity=0.01")
    history = json.loads((tmp_path / "run/checkpoints/t2f_pinn/30/notes.json").read_text())
    assert set(history["train"]) == {"loss", "data", "continuity", "vorticity"}
    steps = np.arange(200)
    track = {"time": 0.01 * steps, "x": 0.6 + 0.012 * steps, "y": 1.1 + 0 * steps, "u": 1 + 0 * steps, "v": 0 * steps}
    window = t2f_jax.load(tmp_path / "run", "t2f_pinn").reconstruct(track)
    np.testing.assert_array_equal(window.u.isnull(), (abs(window.y - 1.5) < 0.2) & (abs(window.x - 3.0) < 0.2))
    assert window.u.isnull().any()


def test_a_short_record_imports_but_does_not_train(t2f, vortices, tmp_path):
    run = ("--config=own_data", f"--input={vortices}", f"--workdir={tmp_path / 'run'}", "--config.data.frames=0:3")
    t2f(*run, "--mode=import")
    needed = int(re.search(r"needs at least (\d+)", t2f(*run, status=1))[1])
    with xr.open_dataset(tmp_path / "run" / "flow.h5") as flow:
        assert flow.sizes["time"] == 3
    t2f(
        *run,
        f"--config.data.frames=0:{needed}",
        "--mode=navigate",
        "--config.agent.iterations=1",
        "--config.samples.tracks=5",
        "--config.quick_compile",
    )


@pytest.mark.parametrize("kind", ["truncated", "empty", "picture", "absent", "short"])
def test_bad_files_leave_the_folder_as_it_was(t2f, vortices, tmp_path, snapshot, kind):
    bad, folder = tmp_path / "bad.h5", tmp_path / "run"
    content = {
        "truncated": vortices.read_bytes()[:9000],
        "empty": b"",
        "picture": b"\x89PNG\r\n\x1a\n" + bytes(99),
        "short": vortices.read_bytes(),
    }
    if kind in content:
        bad.write_bytes(content[kind])
    attempt = ("--config=own_data", f"--input={bad}", f"--workdir={folder}", "--config.data.frames=0:5")
    assert ("too short" if kind == "short" else "bad.h5") in t2f(*attempt, status=1) and not folder.exists()
    t2f("--mode=import", f"--input={vortices}", f"--workdir={folder}")
    before, names = snapshot(folder), sorted(folder.iterdir())
    t2f(*attempt, status=1)
    assert snapshot(folder) == before and sorted(folder.iterdir()) == names


def test_names_from_files_stay_text_in_the_report():
    from t2f_jax.report import page

    html = page.render("<i>", {"<b>": ["<script>", page.Table("t", "<u>", ["<s>"], [["<img>"]])]})
    assert not re.search("<(i|b|script|u|s|img)>", html) and "&lt;script&gt;" in html
