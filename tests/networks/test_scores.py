import numpy as np
import pytest

from t2f_jax.core import calibration
from t2f_jax.core.grid import Grid
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.metrics import mean_errors

GRID = Grid(0.0, 0.0, 1.0, 1.0, 8, 8)


@pytest.fixture
def samples():
    window = np.random.default_rng(0).standard_normal((130, 3, 8, 8)).astype(np.float32)
    window[:, :, 3, 3] = np.nan
    return Samples(np.arange(130), None, None, None, None, window)


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_an_error_is_the_mean_of_relative_norms_over_known_cells(samples, scale):
    def reconstruct(part):
        return np.nan_to_num(part.window, nan=1e6) * np.where(part.frame < 13, 2, 1)[:, None, None, None]

    errors = mean_errors(reconstruct, samples._replace(window=scale * samples.window), GRID)
    assert errors == pytest.approx({"u": 0.1, "v": 0.1, "T": 0.1, "vorticity": 0.1, "dTdx": 0.1, "Q": 0.3}, rel=1e-4)


def test_a_prediction_of_nan_is_not_masked_away(samples):
    assert mean_errors(lambda part: part.window * np.nan, samples, GRID)["u"] == np.inf


def test_calibration_recovers_a_known_deviation(samples):
    zero, std = np.zeros_like(samples.window), np.full_like(samples.window, 0.25)
    np.testing.assert_allclose(calibration.factors(zero, std, samples.window), 4, rtol=0.03)
    np.testing.assert_allclose(calibration.coverage(zero, 4 * std, samples.window), 0.9, atol=0.01)
