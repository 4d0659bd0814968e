"""A record that misses a whole wave, which only the Gaussian process can then map."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax.assimilation.kalman import blending, fitting
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io.record_statistics import overview
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.swimmer.fleet import Patrol

pytestmark = pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning")


def flow(t, x, y):
    """Its two waves need four modes."""
    waves = [(3, 2, 0.2 * np.cos(3 * x + 2 * y - 0.7 * t)), (-2, 3, 0.15 * np.cos(3 * y - 2 * x - 1.1 * t))]
    return {"u": sum(-m * wave for _, m, wave in waves), "v": sum(k * wave for k, _, wave in waves)}


@pytest.fixture(scope="module")
def folders(make_record, tmp_path_factory):
    """With the blend that validation chooses for two modes, and without it."""
    folders, train = [tmp_path_factory.mktemp(name) for name in ("blended", "plain")], range(60, 80)
    record = make_record(folders[0] / "flow.h5", flow, frames=100, cells=(16, 8))
    seen = overview(record, train)
    data = fitting.TrainingData(record, train, range(82, 94), seen.mean_field, seen.std)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting.validation, "STEPS", 12)
        patrol = Patrol(record.grid, seen.presence > 0, 0.5, False)
        rom, chosen = fitting.fit(data, patrol, 6, 2, {}, jax.random.key(0), may_blend=True)
    assert chosen["process_weight"] == rom.blend.weight > 0.3
    for folder, own in zip(folders, (rom, dataclasses.replace(rom, blend=None)), strict=True):
        estimator_file.write_rom(folder / "estimator.h5", own, CoordinateSystem())
    return folders


@pytest.fixture(scope="module")
def log():
    time, vehicle = (each.ravel() for each in np.meshgrid(20 + 0.1 * np.arange(15), np.arange(6), indexing="ij"))
    x, y = 1 + 0.9 * np.sin(0.6 * time + vehicle), 0.5 + 0.4 * np.cos(time + 2 * vehicle)
    return pd.DataFrame({"vehicle": vehicle, "time": time, "x": x, "y": y, **flow(time, x, y)})


def error(estimator, time):
    field = estimator.field(time)
    return float(np.sqrt(sum(((field[c] - true) ** 2).mean() for c, true in flow(time, field.x, field.y).items())))


def test_the_blend_lowers_the_error_and_fades_in_a_forecast(folders, log):
    blended, plain = (t2f_jax.estimate(log, folder) for folder in folders)
    assert error(blended, 21.4) < 0.8 * error(plain, 21.4)
    assert error(blended, 300.0) == pytest.approx(error(plain, 300.0), rel=1e-4)
    field = blended.field(21.4)
    np.testing.assert_allclose(blended.at(21.4, field.x, field.y[3]).u, field.u[3], atol=1e-5)


def test_it_uses_no_later_reading_unless_it_smooths_and_is_saved(folders, log, tmp_path):
    whole, smoothed = (t2f_jax.estimate(log, folders[0], smooth=smooth) for smooth in (False, True))
    t2f_jax.estimate(log[log.time < 20.55], folders[0]).save(tmp_path / "a.npz")
    np.testing.assert_allclose(t2f_jax.restore(tmp_path / "a.npz").field().u, whole.field(20.5).u, atol=1e-5)
    assert error(smoothed, 20.2) < 0.8 * error(whole, 20.2)


def test_a_spike_does_not_reach_the_map_through_the_process(folders, log):
    spiked = log.assign(u=log.u + 1.5 * (log.index == len(log) - 8))
    clean, dirty = (error(t2f_jax.estimate(each, folders[0]), 21.4) for each in (log, spiked))
    assert dirty < 1.2 * clean


def test_the_weight_is_that_of_least_squares_and_zero_for_a_trifling_gain():
    ours, theirs = np.random.default_rng(0).standard_normal((2, 20_000, 2))
    assert blending.best_weight(ours, 2 * theirs - ours) == pytest.approx(1 / 5, abs=0.01)
    assert blending.best_weight(ours, 10 * theirs - ours) == 0
    assert blending.best_weight(ours, -0.5 * ours) == 1
