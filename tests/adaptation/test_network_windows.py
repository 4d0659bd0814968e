"""A network's windows against later readings: noticing a change, and a shifted mean."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax.adaptation import windows
from t2f_jax.io.record import Record
from t2f_jax.io.tracks.track import Track
from t2f_jax.networks.trained import Shifted
from t2f_jax.pipeline.workdir import adapted, model_files
from t2f_jax.swimmer.fleet import Fleet, Patrol


@pytest.fixture(scope="module")
def model(smoke):
    return model_files.read(smoke / "checkpoints" / "t2f_plus")


@pytest.fixture(scope="module")
def log(smoke):
    """Three vehicles in the run's last frames, read as often as the model expects."""
    record = Record.open(smoke / "flow.h5")
    frames = record.read(range(record.frames - 81, record.frames), record.channels).swapaxes(0, 1)
    fleet = Fleet(Patrol(record.grid, np.ones(frames.shape[2:], bool), 0.5, False), 3, jax.random.key(0))
    for k in range(800):
        fleet.visit(0.01 * k, frames[k // 10] + k % 10 / 10 * (frames[k // 10 + 1] - frames[k // 10]))
    time, vehicle, position, values = fleet.log()
    columns = dict(zip("xyuvT", np.concatenate([position, values], 2).reshape(-1, 5).T, strict=True))
    return pd.DataFrame({"vehicle": vehicle.ravel(), "time": time.repeat(3), **columns})


def test_later_readings_are_found_in_a_true_window(model):
    """The velocity is steady, and the temperature is carried by it."""
    spec, time = model.spec, 0.01 * np.arange(120)

    def flow(t, x, y):
        return {"u": 0.4 + 0 * x, "v": -0.2 + 0 * x, "T": (x - 0.4 * t) + 3 * (y + 0.2 * t)}

    x, y, ends = 0.5 + 0.7 * time, 0.4 + 0.1 * time, np.array([60, 80, 110, 119])
    later = windows.onward(spec, Track("", time, x, y, flow(time, x, y), 0 * time), ends)
    corners, cells = spec.grid.window_corner(np.stack([x, y], 1)[ends], spec.window), np.arange(spec.window)
    true = [
        list(flow(time[end], *np.meshgrid(spec.grid.x[column + cells], spec.grid.y[row + cells])).values())
        for end, (column, row) in zip(ends, corners, strict=True)
    ]
    innovation = later.sample(np.array(true)) - later.values
    assert np.isfinite(innovation[:2]).all() and np.isnan(innovation[3]).all() and np.isnan(innovation[2, -1]).all()
    assert np.nanmax(np.abs(innovation)) < 1e-5
    traced = jax.jit(windows.Onward.sample).trace(later, np.float32(true))
    assert "dot_general" not in str(traced.jaxpr), "a GPU would round a matrix product to TF32"
    np.testing.assert_allclose(traced.lower().compile()(later, np.float32(true)), later.sample(np.array(true)), 1e-5)


def test_reconstruct_along_warns_once_and_widens_only_after_the_change(model, log, recwarn, tmp_path):
    """After its 30 steps of training, the model's own error bars are too narrow for these tracks."""
    honest = dataclasses.replace(model, calibration=(np.array(model.calibration) * [4, 4, 1.5]).tolist())
    adapted.write_model(tmp_path / "checkpoints" / "t2f_plus", honest, "key")
    model = t2f_jax.load(tmp_path)
    calm = model.reconstruct_along(log)
    assert not [warning for warning in recwarn if "changed" in str(warning.message)]
    result = model.reconstruct_along(log.assign(T=log["T"] + 0.8 * (log.time > 3)))
    assert len([warning for warning in recwarn if "seems to have changed" in str(warning.message)]) == 1
    np.testing.assert_allclose(result.T_std[result.time < 3], calm.T_std[calm.time < 3], rtol=1e-5)
    assert result.T_std[result.time > 7].mean() > 1.5 * calm.T_std[calm.time > 7].mean()


@pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning")
def test_a_shifted_model_gives_the_shifted_window(smoke, model, log, tmp_path):
    grid, fields = model.spec.grid, {f.name: getattr(model, f.name) for f in dataclasses.fields(model)}
    x, y = np.meshgrid(grid.x, grid.y)
    shifted = Shifted(**fields, shift=np.stack([0.05 * x, 0 * x, -0.03 * y]).astype(np.float32))
    adapted.write_model(tmp_path / "checkpoints" / "t2f_plus", shifted, "key")
    track = log[log.vehicle == 0][:100]
    old = t2f_jax.load(smoke).reconstruct(track)
    new = t2f_jax.load(tmp_path).reconstruct(track.assign(u=track.u + 0.05 * track.x, T=track["T"] - 0.03 * track.y))
    np.testing.assert_allclose(new.u, old.u + 0.05 * old.x, atol=1e-3)
    np.testing.assert_allclose(new["T"], old["T"] - 0.03 * old.y, atol=1e-3)
    (tmp_path / "checkpoints" / "t2f_plus" / "shift.h5").unlink()
    with pytest.raises(t2f_jax.UserError, match="shift.h5"):
        t2f_jax.load(tmp_path)
