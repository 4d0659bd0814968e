import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from t2f_jax.core.errors import UserError
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.io import record as records
from t2f_jax.networks.data import noise, segments
from t2f_jax.networks.data.builder import Split
from t2f_jax.networks.data.segments import Sampler
from t2f_jax.swimmer.rollouts import Tracks

INTERPOLATE, KEY = Interpolator((1 / 16, 1 / 16)), jax.random.key(0)


def coordinates(t, x, y):
    """Each reading says where and when it was taken."""
    return {"u": x, "v": y, "T": t, "p": 2 * x}


def lines(count=6, steps=120):
    position = np.array([0.2, 0.3]) + np.linspace(0.5, 1, count)[:, None, None] * np.arange(steps)[:, None] * [
        0.0145,
        0.002,
    ]
    return Tracks(3 * np.arange(count), position.astype(np.float32), np.ones(count, bool))


@pytest.mark.parametrize("block_bytes", [1, 10**8])
def test_samples_hold_the_right_places_and_times(make_record, tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr(records, "BLOCK_BYTES", block_bytes)
    record, cuts = make_record(tmp_path / "f.h5", coordinates), segments.cut(lines(), 60, 20, 0.1, 39, KEY)
    s = segments.gather(record, INTERPOLATE, Sampler(20, 0.01, 2, 8, with_rates=True), cuts)
    assert len(s.frame) == 60
    np.testing.assert_allclose(s.points[..., :2], cuts.offset, atol=1e-5)
    np.testing.assert_allclose(s.points[..., 2], 0.1 * cuts.frame[:, None] + 0.01 * np.arange(-19, 1), atol=1e-5)
    np.testing.assert_allclose(s.patches.mean((2, 3)), s.points, atol=1e-5)
    np.testing.assert_allclose(s.patches[:, :, 0, 1, 0] - s.patches[:, :, 0, 0, 0], 1 / 16, atol=1e-5)
    # Centred on the last position, moved inside at a wall, at the time of the last reading.
    centre = np.clip(cuts.offset[:, -1], 0.25, [1.75, 0.75])
    assert cuts.offset[:, -1, 0].max() > 1.78
    np.testing.assert_allclose(s.window.mean((2, 3))[:, :2], centre, atol=1 / 32 + 1e-5)
    np.testing.assert_allclose(s.window[:, 2, 0, 0], 0.1 * cuts.frame, atol=1e-5)
    np.testing.assert_allclose(s.rates.mean((0, 2, 3)), [0, 0, 1], atol=1e-4)
    np.testing.assert_allclose(s.pressure, 2 * s.window[:, 0])


def test_segments_are_distinct_and_shared_evenly():
    cuts = segments.cut(lines(), 24, 20, 0.1, 39, KEY)
    assert len(np.unique(cuts.offset.reshape(24, -1), axis=0)) == 24
    slopes = np.round((cuts.offset[:, -1, 0] - cuts.offset[:, 0, 0]) / 19, 5)
    assert np.unique(slopes, return_counts=True)[1].tolist() == [4] * 6


def test_segments_in_a_hole_are_left_out(make_record, tmp_path):
    record = make_record(tmp_path / "f.h5", lambda t, x, y: {"u": np.where(x > 1, np.nan, x), "v": y})
    s = segments.gather(record, INTERPOLATE, Sampler(20, 0.01, 1, 8), segments.cut(lines(), 60, 20, 0.1, 39, KEY))
    assert 0 < len(s.frame) < 60 and np.isnan(s.window).any()
    assert np.isfinite(s.window[:, 0]).mean((1, 2)).min() >= 0.25


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.sampled_from([0.01, 0.1, 0.25]), st.sampled_from([0.0, 0.1]), st.floats(0.05, 0.4))
def test_later_frames_are_a_gap_away_or_the_needed_length_is_named(frames, frame_dt, validation, later):
    split = Split(5.0, validation, later)
    try:
        blocks = split.blocks(frames, frame_dt, 0.5)
    except UserError as error:
        needed = int(re.search(r"at least (\d+)", str(error))[1])
        assert needed > frames
        blocks = split.blocks(needed, frame_dt, 0.5)
    assert blocks["same_frames"] == blocks["train"]
    assert (blocks["later_time"][0] - blocks["validation"][-1]) * frame_dt >= 5
    assert not validation or (blocks["validation"][0] - blocks["train"][-1]) * frame_dt >= 5


@pytest.mark.parametrize("biased", [True, False])
def test_noise_has_the_papers_mean_and_spread(biased):
    points = np.tile(np.float32([[1, -6], [3, -2]]), (2000, 10, 1))
    clean = segments.Samples(None, None, None, points, points[:, :, None, None], None)
    added = noise.noisy_readings(clean, 0.5, biased, KEY).points - points
    np.testing.assert_allclose(added.mean((0, 1)), np.array([1.0, -2.0]) * biased, atol=0.02)
    np.testing.assert_allclose(added.std((0, 1)), [0.5, 1.0], rtol=0.02)


def test_a_model_that_trusts_wrong_positions_loses_by_them(make_record, tmp_path):
    """The flow is u = x, which this model recalls perfectly around the place of its last reading."""
    record, sampler = make_record(tmp_path / "f.h5", coordinates), Sampler(20, 0.01, 1, 4)
    clean = segments.gather(record, INTERPOLATE, sampler, segments.cut(lines(steps=90), 30, 20, 0.1, 39, KEY))
    noisy = noise.noisy_positions(clean, 2.0, record.grid, KEY)
    moved = noise.recentred(noisy, record, INTERPOLATE, sampler)

    def miss(samples):
        return np.abs(samples.points[:, -1, 0] - samples.window[:, 0].mean((1, 2))).mean() * 16  # in cells

    assert miss(noisy) == miss(clean) < 0.5 and miss(moved) > 1
    np.testing.assert_array_equal(moved.points, clean.points)
    np.testing.assert_array_equal(moved.corner, record.grid.window_corner(noisy.offset[:, -1], 4))
    np.testing.assert_allclose(moved.window[:, 0, 0, 0], record.grid.x[moved.corner[:, 0]], atol=1e-6)
