import json
import re

import h5py
import numpy as np
import xarray as xr

QUANTITIES = {"u", "v", "T", "vorticity", "dTdx", "Q"}
METHODS = {"t2f", "t2f_pinn", "t2f_plus", "mean_field", "own_mean", "nearest", "ridge"}
METHODS |= {"nearest_positions", "ridge_positions", "ridge_patches_positions"}


def stored(folder, name="metrics.json"):
    return json.loads((folder / name).read_text())


def test_metrics(smoke):
    metrics = stored(smoke)
    assert metrics["format"] == 1 and 3 < metrics["flow"]["nusselt"] < 6
    assert {"arrival_rate", "travel_time", "naive_arrival_rate", "naive_travel_time"} <= set(metrics["agent"])
    assert {"simulate", "navigate", "train", "evaluate", "report"} <= set(metrics["seconds"])
    for test_set in ("same_frames", "later_time"):
        assert set(metrics["errors"][test_set]) == METHODS
        assert all(set(row) == QUANTITIES and min(row.values()) > 0 for row in metrics["errors"][test_set].values())
        assert all(0.7 < share <= 1 for share in metrics["coverage"][test_set]["t2f_plus"].values())
    assert stored(smoke, "config.json")["config"]["samples"]["window"] == 8


def test_later_tracks_lie_beyond_all_that_training_saw(smoke):
    with h5py.File(smoke / "tracks.h5") as file:
        times = {name: group["time"][:] for name, group in file.items()}
        assert not np.isin(file["same_frames/x"][:, 0], file["train/x"][:, 0]).any()
    assert np.nanmin(times["validation"]) >= np.nanmax(times["train"]) + 5
    assert np.nanmin(times["later_time"]) >= np.nanmax(times["validation"]) + 5


def test_the_report_stands_alone(smoke):
    page = (smoke / "report.html").read_text("utf-8")
    sources = re.findall(r'(?:src|href)="(.{5})', page)
    assert sources.count("data:") >= 8 and set(sources) == {"data:", "#sect"}
    assert f"{stored(smoke)['errors']['later_time']['ridge']['u']:.3f}" in page
    assert (smoke / "figures" / "tracks.pdf").read_bytes().startswith(b"%PDF")
    assert (smoke / "tables" / "errors_later_time.csv").read_text().startswith("method,u,v,T")


def test_a_second_run_repeats_nothing(t2f, smoke_copy, snapshot):
    before = snapshot(smoke_copy)
    assert "t2f_pinn" in t2f("--config=rb:smoke", f"--workdir={smoke_copy}")
    assert {path.name for path, mark in snapshot(smoke_copy).items() if before[path] != mark} <= {
        "config.json",
        "metrics.json",
    }


def test_other_settings_set_results_aside_and_bring_them_back(t2f, smoke_copy):
    first, run = stored(smoke_copy), ("--config=rb:smoke", f"--workdir={smoke_copy}")
    t2f(*run, "--mode=navigate", "--config.physics.heat=0.5")
    assert "errors" not in stored(smoke_copy) and not (smoke_copy / "report.html").exists()
    assert sorted(path.name for path in (smoke_copy / "checkpoints").iterdir()) == ["agent", "t2f", "t2f_plus"]
    assert "comes back" in t2f(*run)
    assert stored(smoke_copy) == first
    t2f(*run, "--mode=navigate", "--config.physics.heat=0.5", "--overwrite")
    assert not list((smoke_copy / "superseded").iterdir())


def test_the_recorded_frames_obey_the_equations(t2f, tmp_path):
    from t2f_jax.physics import residuals
    from t2f_jax.physics.derivatives import FiniteDifference
    from t2f_jax.physics.solver.convection import Convection

    sizes = ("--config.flow.ny=64", "--config.flow.frames=3", "--config.flow.frame_dt=0.01", "--config.flow.spinup=12")
    t2f("--config=rb:smoke", f"--workdir={tmp_path}", "--mode=simulate", "--config.flow.sides=periodic", *sizes)
    with xr.open_dataset(tmp_path / "flow.h5") as flow:
        fields = {name: flow[name].values[1] for name in flow}
        rates = {name: flow[name].differentiate("time").values[1] for name in flow}
    terms = residuals.all_terms(
        fields, rates, Convection(64, 1e5, 0.71, 2.0).equations, FiniteDifference(1 / 64, 1 / 64)
    )
    assert max(residuals.imbalance(terms).values()) < 0.05


def test_a_coarse_grid_warns(t2f, tmp_path):
    flags = ("--config.flow.rayleigh=1e9", "--config.flow.frames=2", "--config.flow.spinup=1", "--mode=simulate")
    assert "under-resolves" in t2f("--config=rb:smoke", f"--workdir={tmp_path}", *flags)


def test_a_blow_up_stops_with_advice(t2f, tmp_path, monkeypatch):
    monkeypatch.setattr("t2f_jax.physics.solver.time_stepping.RUNAWAY_SPEED", 0.1)
    text = t2f("--config=rb:smoke", f"--workdir={tmp_path}", status=1)
    assert "blew up" in text and "flow.ny" in text and not (tmp_path / "flow.h5").exists()


def test_the_cylinder_with_spectral_residuals(t2f, tmp_path):
    t2f(
        "--config=cylinder:smoke",
        f"--workdir={tmp_path}",
        "--config.physics.derivatives=spectral",
        "--config.models=t2f_pinn",
    )
    metrics = stored(tmp_path)
    assert 0.2 < metrics["flow"]["strouhal"] < 0.4
    assert set(metrics["errors"]["later_time"]["t2f_pinn"]) == {"u", "v", "vorticity", "Q"}
    with xr.open_dataset(tmp_path / "flow.h5") as flow:
        np.testing.assert_array_equal(flow.u[0].isnull(), np.hypot(flow.y - 3, flow.x - 1) <= 0.5)


def test_training_on_several_records(t2f, smoke, smoke_copy, make_record, tmp_path):
    run = ("--config=rb:smoke", f"--workdir={smoke_copy}", "--mode=train", "--config.models=t2f")
    t2f(*run, f"--config.train.extra_flows={smoke}")
    assert (
        stored(smoke_copy, "stages/t2f.json")["results"]["samples"]
        == 2 * stored(smoke, "stages/t2f.json")["results"]["samples"]
    )
    other = make_record(tmp_path / "other.h5", lambda t, x, y: {"u": x, "v": y})
    assert "It must have" in t2f(*run, f"--config.train.extra_flows={other.path}", status=1)
