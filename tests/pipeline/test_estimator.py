"""The estimator's stages, the settled start and the warning of drift, through the command line."""

import collections
import json
import signal

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from t2f_jax.assimilation.kalman import scoring, validation
from t2f_jax.assimilation.twin_experiment import Flight
from t2f_jax.io import record_statistics

BRIEF = ("--config=rb", "--mode=simulate", "--config.flow.frames=1", "--config.flow.spinup=0", "--config.quick_compile")


def test_the_scores_have_every_baseline_at_the_same_points(smoke):
    scores = json.loads((smoke / "metrics.json").read_text())["estimator"]
    means = {"estimator", "mean_field", "own_mean"}
    shared = means | {"nearest_reading"}
    assert {row: set(table) for row, table in scores["errors"].items()} == {
        "1_vehicle_window": shared | {"t2f_plus"},
        "1_vehicle": shared,
        "8_vehicles": shared,
        "8_vehicles_forecast": shared | {"persistence"},
        "8_vehicles_smoothed": means | {"filter"},
        "8_vehicles_steered": means | {"fixed_patrol"},
        "8_vehicles_steered_smoothed": means | {"filter"},
    }
    for table in scores["errors"].values():
        assert table["estimator"]["u"] < 0.5 * table["own_mean"]["u"] < 0.5 * table["mean_field"]["u"]
    steered, on_waypoints = (scores["errors"][row]["own_mean"] for row in ("8_vehicles_steered", "8_vehicles"))
    assert steered == on_waypoints, "the steered fleet meets the very flow of the trial"
    assert "own_mean" in (smoke / "tables" / "estimator_errors.csv").read_text()


def test_the_trial_reads_a_second_simulation_between_its_frames(smoke):
    with h5py.File(smoke / "trial.h5") as trial, h5py.File(smoke / "flow.h5") as flow:
        time, check = trial["time"][:], trial["checks"][0]
        np.testing.assert_allclose(np.diff(time), 0.01)
        same_time = flow["u"][np.abs(flow["time"][:] - time[check]).argmin()]
        assert np.abs(trial["truth"][0, 0] - same_time).max() > 1e-5


@pytest.mark.slow
def test_the_estimators_stages_go_on_from_where_they_were_stopped(t2f, smoke, smoke_copy, monkeypatch):
    calls = collections.Counter()

    def count(owner, name, stops):
        def counted(*arguments, original=getattr(owner, name)):  # noqa: B008
            calls[name] += 1
            if calls[name] in stops:
                signal.raise_signal(signal.SIGTERM)
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)

    ticks = 711  # of one flight. The second stop is in that of the steered fleet.
    count(validation, "validate", [2])
    count(Flight, "add", [400, ticks + 400])
    count(scoring, "_of_one_size", [2])
    for stage in "estimator", "trial", "steering", "estimates":
        (smoke_copy / "stages" / f"{stage}.json").unlink()
    run = "--config=rb:smoke", f"--workdir={smoke_copy}", "--mode=evaluate"
    for stage in "estimator", "trial", "steering", "estimates":
        t2f(*run, status=128 + signal.SIGTERM)
        assert list((smoke_copy / "checkpoints" / stage).glob("*.npz"))
    t2f(*run)
    assert calls == {"validate": 3, "add": 2 * ticks, "_of_one_size": 3} and not list(smoke_copy.rglob("*.npz"))
    resumed, whole = (json.loads((each / "metrics.json").read_text())["estimator"] for each in (smoke_copy, smoke))
    assert resumed == whole


def test_the_default_flow_starts_settled_and_differs_by_seed_but_an_old_folder_keeps_its_own(t2f, tmp_path):
    def first(name, *flags):
        text = t2f(*BRIEF, f"--workdir={tmp_path / name}", *flags)
        with h5py.File(tmp_path / name / "flow.h5") as flow:
            return text, np.stack([flow[name][0] for name in "uvT"])

    (_, one), (_, two) = first("one"), first("two", "--config.seed=1")
    assert one[2].mean() == pytest.approx(-0.055, abs=0.005)
    assert 0.1 < np.std(one[0] - two[0]) / np.std(one[0]) < 0.6
    assert not first("old", "--config.flow.start=conduction")[1][:2].any()
    text, again = first("old")
    assert "moves to" not in text and not again[:2].any()


@pytest.mark.parametrize(
    ("growth", "warming", "message"),
    [(0.1, 0.0, "kinetic energy changes by +4"), (0.0, 0.1, "mean T changes by +0.2"), (0.0, 0.0, "")],
)
def test_a_record_that_drifts_is_named(t2f, make_record, tmp_path, growth, warming, message):
    def fields(t, x, y):
        return {"u": (1 + growth * t) * np.sin(np.pi * (x - t)), "v": 0 * x, "T": np.cos(np.pi * x) + warming * t}

    record = make_record(tmp_path / "source.h5", fields, frames=30)
    text = t2f("--mode=import", f"--input={record.path}", f"--workdir={tmp_path / 'run'}")
    assert message in text and ("The record drifts" in text) == bool(message)
    assert record_statistics.trend(record)["mean_T"] == pytest.approx(2 * warming, abs=1e-6)


def test_the_modes_that_estimate_use_the_folders_record(t2f, smoke, tmp_path):
    log = pd.read_csv(smoke / "track.csv")
    given, last = (f"--workdir={smoke}", f"--input={smoke / 'track.csv'}"), log.iloc[-1]
    t2f("--mode=estimate", *given, "--forecast=0.5", "--interval=1", f"--output={tmp_path / 'map.nc'}")
    with xr.open_dataset(tmp_path / "map.nc") as found, xr.open_dataset(smoke / "flow.h5") as flow:
        assert float(found.time[-1]) == pytest.approx(last.time + 0.5) and (tmp_path / "map.png").exists()
        ours, true = (each.u.sel(time=last.time, method="nearest").values for each in (found, flow))
        assert np.linalg.norm(ours - true) < 0.5 * np.linalg.norm(flow.u[:100].mean("time").values - true)
    t2f("--mode=drift", *given, "--start=0.5,0.3", "--forecast=0.3", "--members=4", f"--output={tmp_path / 'drift.nc'}")
    with xr.open_dataset(tmp_path / "drift.nc") as paths, xr.open_dataset(smoke / "flow.h5") as flow:
        speed = float(flow.u.sel(time=last.time, method="nearest").interp(x=0.5, y=0.3))
        assert float(paths.x.isel(time=-1).mean()) == pytest.approx(0.5 + 0.3 * speed, abs=0.02)
