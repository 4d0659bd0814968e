"""Adapting rb:smoke, trained at Ra 1e5, to a simulation at Ra 1e6 on another grid."""

import json
import signal
import time

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.adaptation import simulation
from t2f_jax.physics.solver import restart
from t2f_jax.physics.solver.convection import Convection
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.swimmer.fleet import Fleet, Patrol

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning")]


@pytest.fixture(scope="module")
def flown(smoke):
    """A log of 12 time units, and the true field at its end."""
    case = Convection(48, 1e6, 0.71, 2.0)
    fleet = Fleet(Patrol(simulation.grid_of(case), np.ones((48, 96), bool), 0.5, False), 4, jax.random.key(0))
    frames = simulation.frames(case, estimator_file.read_rom(smoke / "estimator.h5")[0].mean, 15.0, 0.01)
    for k in range(1201):
        fleet.visit(0.01 * k, last := next(frames))
    clock, vehicle, position, values = fleet.log()
    columns = dict(zip("xyuvT", np.concatenate([position, values], 2).reshape(-1, 5).T, strict=True))
    return pd.DataFrame({"vehicle": vehicle.ravel(), "time": clock.repeat(4), **columns}), restart.resized(
        last, (32, 64)
    )


def error(estimator, truth):
    return np.linalg.norm(estimator.field()[list("uvT")].to_array().values - truth)


def test_the_command_finds_the_rayleigh_number_and_survives_a_kill(smoke, flown, spawn, t2f, snapshot, tmp_path):
    (log, truth), before, new = flown, snapshot(smoke), tmp_path / "new"
    log[log.time < 10].to_csv(tmp_path / "log.csv", index=False)
    command = "--mode=adapt", f"--workdir={smoke}", f"--input={tmp_path}/log.csv", f"--output={new}"
    process = spawn(*command)
    while process.poll() is None and len(list(new.glob(".adapting/roughness_*"))) < 2:
        time.sleep(0.05)
    process.send_signal(signal.SIGKILL)
    assert "Trying rayleigh = 6.25e+03" in process.communicate()[0]
    assert "Trying rayleigh = 6.25e+03" not in t2f(*command)
    result = json.loads((new / "adaptation.json").read_text())["found"]
    assert (
        5e5 < result["rayleigh"] < 2e6 and 1e5 < result["rayleigh_interval"][0] < 1e6 < result["rayleigh_interval"][1]
    )
    assert set(result["held_out"]["estimator"]) == {"frozen", "mean", "simulation", "solver"}
    assert set(result["held_out"]["t2f_plus"]) == {"frozen", "mean", "physics_loss", "simulation"}
    assert snapshot(smoke) == before and not (new / ".adapting").exists()
    later = log[log.time > 9]
    assert error(t2f_jax.estimate(later, new), truth) < error(t2f_jax.estimate(later, smoke), truth)
    assert np.isfinite(t2f_jax.load(new).reconstruct(later[later.vehicle == 0]).T_std).all()
    assert t2f_jax.load(new, "t2f_pinn").channels == ("u", "v", "T")


def test_the_ensemble_filter_serves_like_any_estimator(smoke, flown, tmp_path):
    log, truth = flown
    settings = {"flow.rayleigh": 1e6, "adapt.methods": "solver", "models": "t2f_plus", "adapt.coarse_ny": 32}
    result = t2f_jax.adapt(smoke, log[log.time < 10], tmp_path / "new", settings | {"adapt.members": 16})
    assert result["rayleigh"] == 1e6 and result["chosen"]["estimator"] == "solver"
    later = log[log.time > 7]
    whole = t2f_jax.estimate(later, tmp_path / "new")
    assert whole.field().attrs["estimator"] == "solver"
    assert error(whole, truth) < 0.6 * error(t2f_jax.estimate(later, smoke), truth)
    t2f_jax.estimate(later[later.time < 9.53], tmp_path / "new").save(tmp_path / "saved.npz")
    streamed = t2f_jax.restore(tmp_path / "saved.npz").update(later[later.time >= 9.53])
    xr.testing.assert_allclose(streamed.field(12.7), whole.field(12.7), atol=1e-5)
    paths, start = whole.drift(0.7, 0.3, None, 12.05, members=20), whole.at(None, 0.7, 0.3)
    assert float(paths.x[0, :, -1].mean() - 0.7) / 0.05 == pytest.approx(start.u.item(), abs=0.05)
    assert np.isfinite(whole.field(1e4).u_std).all()


def test_the_study_compares_every_method(smoke_copy, t2f):
    t2f("--config=rb:smoke", f"--workdir={smoke_copy}", "--mode=study", "--study=adapt")
    rows = json.loads((smoke_copy / "studies" / "adapt.json").read_text())["rows"]
    assert [row["rayleigh"] for row in rows if "found" in row] == [1e4, 3e4, 1e5, 3e5]
    own = {row["method"]: row for row in rows if row["rayleigh"] == 1e4 and row.get("model") == "estimator"}
    assert {*own, own["adapt"]["chosen"]} >= {"frozen", "mean", "simulation", "solver", "retrained", "own_mean"}
    assert own["retrained"]["errors"]["u"] < own["frozen"]["errors"]["u"] > own["adapt"]["errors"]["u"]
    assert "Study: adapt" in (smoke_copy / "report.html").read_text("utf-8")
