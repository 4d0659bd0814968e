"""Maps of the past from later readings too, through t2f_jax.estimate."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.assimilation.kalman import cycle, smoother
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.pipeline.workdir import estimator_file

pytestmark = pytest.mark.filterwarnings("error::t2f_jax.TrackWarning")
NOISE = dict.fromkeys("uvT", 0.05)


@pytest.fixture(scope="module")
def log(waves):
    log = waves.log(waves.history(100)[:21], vehicles=2, noise=0.05, every=0.04)
    log = log[log.time.between(0.25, 1.2) | (log.time > 1.75)]
    return log.assign(v=log.v.where(log.index % 3 > 0))


# Before the first reading, on a step with readings at its very end, between steps, in a gap, in the last step, ahead.
@pytest.mark.parametrize("time", [0.1, 0.8, 0.73, 1.5, 1.9, 1.95, 2.0, 2.6])
def test_a_linear_gaussian_flow_gets_the_exact_answer_given_all_readings(waves, log, folder, time):
    result = t2f_jax.estimate(log, folder, noise=NOISE, smooth=True).field(time)
    mean, std = waves.exact(log, time, 0.05)
    for c, name in enumerate("uvT"):
        np.testing.assert_allclose(result[name].values.ravel(), mean[:, c], atol=2e-4)
        is_on_a_step = round(10 * time, 6) % 1 == 0
        np.testing.assert_allclose(result[f"{name}_std"].values.ravel(), std[:, c], rtol=2e-3 if is_on_a_step else 0.15)


def test_a_stream_that_is_saved_and_restored_gives_the_same_past(log, folder, tmp_path):
    whole = t2f_jax.estimate(log, folder, noise=NOISE, smooth=True)
    early = t2f_jax.estimate(log[log.time < 1], folder, noise=NOISE, smooth=True)
    before = early.field(0.9)
    early.save(tmp_path / "early.npz")
    resumed = t2f_jax.restore(tmp_path / "early.npz").update(log[log.time >= 1])
    xr.testing.assert_allclose(resumed.field(0.9), whole.field(0.9), atol=1e-6)
    assert float(whole.field(0.9).u_std.mean()) < 0.9 * float(before.u_std.mean())
    xr.testing.assert_equal(whole.field(), t2f_jax.estimate(log, folder, noise=NOISE).field())


def test_a_long_log_takes_few_states_and_few_passes(waves, folder, monkeypatch):
    monkeypatch.setattr(smoother, "MOST_CHECKPOINTS", 12)
    amounts = waves.history(150)
    log, times = waves.log(amounts, vehicles=1, noise=0.05, every=0.1), np.arange(0.5, 15, 0.5)
    causal, smoothed = (t2f_jax.estimate(log, folder, noise=NOISE, smooth=each) for each in (False, True))
    backward, held = smoothed._session.assimilator.backward, []

    def counted(rom, *arguments, update=cycle.update):
        held.extend([len(backward.checkpoints)] * (rom.dt < 0))
        return update(rom, *arguments)

    monkeypatch.setattr(cycle, "update", counted)
    assert (waves.error(smoothed, amounts, times) < 0.85 * waves.error(causal, amounts, times)).all()
    assert max(held) == 12 and 145 <= len(held) < 4 * 150


def test_smooth_must_be_a_switch(folder):
    with pytest.raises(t2f_jax.UserError, match="`smooth` must be True or False, not 'no'"):
        t2f_jax.estimate(workdir=folder, smooth="no")


def test_the_smoothers_own_calibration_applies_to_the_past_alone(waves, log, folder, tmp_path):
    tables = np.ones((2, 1, 7))
    tables[:, :, 0], tables[1, :, 1:4] = 1e-6, 0.5  # the smoother's exponents
    rom = dataclasses.replace(waves.rom(), calibration=tables)
    estimator_file.write_rom(tmp_path / "estimator.h5", rom, CoordinateSystem())
    plain, own = (t2f_jax.estimate(log, each, noise=NOISE, smooth=True) for each in (folder, tmp_path))
    np.testing.assert_allclose(own.field().u_std, plain.field().u_std, rtol=1e-3)
    assert (own.field(0.8).u_std > 1.3 * plain.field(0.8).u_std).all()
