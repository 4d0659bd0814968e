import numpy as np
import pytest

from t2f_jax.assimilation.error_profiles import Reach, Spectra

SHAPE, CELL = (48, 128), np.array([0.03125, 1 / 24])  # 4 by 2
X, Y = np.meshgrid(*((np.arange(n) + 0.5) * d for n, d in zip(SHAPE[::-1], CELL, strict=True)))


@pytest.mark.parametrize("phase", [8 * np.pi * X, 8 * np.pi * Y])
def test_a_wave_has_its_energy_at_its_wavenumber(phase):
    truth, spectra = np.stack([7 + 2 * np.sin(phase), 0 * X]), Spectra(SHAPE, CELL)
    for _ in range(2):
        spectra.add({"weak": 0.9 * truth}, truth)
    found = spectra.results()
    k, energy = np.array(found["wavenumber"]), np.array(found["energy"]["truth"])
    assert k[energy.argmax()] == pytest.approx(8 * np.pi) and k[-1] == pytest.approx(24 * np.pi)
    assert energy.sum() * k[0] == pytest.approx(2**2 / 4)
    np.testing.assert_allclose(found["error"]["weak"], 0.01 * energy, atol=1e-12)


def test_a_gap_adds_no_energy_to_a_uniform_flow():
    truth, spectra = np.where(np.hypot(X - 2, Y - 1) < 0.3, np.nan, np.ones((2, 1, 1))), Spectra(SHAPE, CELL)
    spectra.add({"wild in the gap": np.nan_to_num(truth, nan=99)}, truth)
    assert np.max(list(spectra.results()["energy"].values())) < 1e-20


def test_an_error_that_grows_with_distance_is_found_to():
    distance, reach = np.minimum(np.hypot(X - 1, Y - 0.5), np.hypot(X - 3, Y - 1.5)), Reach(SHAPE, CELL)
    truth = np.where(X > 3.5, np.nan, np.zeros((3, 1, 1)))
    guess = np.array([3, 4, 2])[:, None, None] * distance
    reach.add({"guess": guess}, truth, np.array([[1, 0.5], [3, 1.5]]))
    reach.add({"guess": 9 * guess}, truth, np.zeros((0, 2)))
    found = reach.results()
    assert len(found["distance"]) > 4
    for part, slope in (("velocity", 5), ("T", 2)):
        np.testing.assert_allclose(found["errors"]["guess"][part], slope * np.array(found["distance"]), rtol=0.03)
