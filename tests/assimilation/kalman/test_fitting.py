import dataclasses

import jax
import numpy as np
import pytest

from t2f_jax.assimilation.kalman import fitting, pod, scoring, validation
from t2f_jax.assimilation.kalman.model import AnalysisGrid
from t2f_jax.assimilation.twin_experiment import Schedule, conduct
from t2f_jax.core.grid import Grid
from t2f_jax.io.record_statistics import overview
from t2f_jax.networks.data.segments import Sampler
from t2f_jax.report.score_tables import ratios
from t2f_jax.swimmer.fleet import Fleet, Patrol

KEY = jax.random.key(0)
TRAIN, VALIDATION, LATER = range(200), range(205, 250), range(260, 330)


@pytest.fixture(scope="module")
def fitted(waves, make_record, tmp_path_factory):
    """From a record of the waves with an island and lost frames, and from one whose later frames are garbage."""
    amounts, folder = waves.history(330), tmp_path_factory.mktemp("records")

    def fit(poisoned):
        def fields(t, x, y):
            values = waves.truth(amounts, t, x.ravel(), y.ravel()).T.reshape(3, *x.shape)
            values[:, 2:4, 5:8] = np.nan
            values[:, :, 15:] += np.nan if round(10 * t) % 17 == 3 else 0
            return dict(zip("uvT", values * (1e3 if poisoned and t > 24.95 else 1), strict=True))

        record = make_record(folder / f"{poisoned}.h5", fields, frames=330, cells=(20, 10))
        seen = overview(record, TRAIN)
        patrol = Patrol(record.grid, seen.presence > 0, 0.5, True)
        data = fitting.TrainingData(record, TRAIN, VALIDATION, seen.mean_field, seen.std)
        return record, seen, patrol, *fitting.fit(data, patrol, 4, 16, {"damping": (0.5, 1.0)}, KEY)

    return fit(False), fit(True)


def test_the_later_frames_do_not_reach_the_model(fitted):
    (*_, clean, settings), (*_, poisoned, other) = fitted
    np.testing.assert_equal(clean.state(), poisoned.state())
    assert settings == other and settings["damping"] == 1.0


def test_the_waves_speeds_are_learned(waves, fitted):
    eigenvalues = np.linalg.eigvals(fitted[0][3].transition[:16, :16])
    for true in np.linalg.eigvals(waves.A):
        assert abs(eigenvalues - true).min() < 0.06


def test_it_beats_every_baseline_in_later_frames_with_honest_error_bars(fitted):
    record, seen, patrol, rom, _ = fitted[0]
    instants = ((record.time[k], record.read(range(k, k + 1), record.channels)[:, 0]) for k in LATER)
    experiment = conduct(Schedule(10, 60, 3, 20), instants, Fleet(patrol, 4, KEY), 0.1)
    scores = scoring.score(rom, seen.mean_field, experiment, (4,), 2, Sampler(4, 0.1, 1, 4), {}, KEY)
    assert set(scores["errors"]["4_vehicles_forecast"]) == {
        "estimator",
        "mean_field",
        "own_mean",
        "nearest_reading",
        "persistence",
    }
    for row, errors in scores["errors"].items():
        for baseline in errors.keys() - {"estimator", "filter"}:
            assert max(ratios(errors, "estimator", baseline).values()) < 0.9, (row, baseline)
    assert all(0.8 < share < 0.99 for share in scores["coverage"]["4_vehicles"].values())
    by_fleet = [errors["u"] for errors in scores["by_fleet"].values()]
    assert list(scores["by_fleet"]) == ["1", "2", "4"] and by_fleet[0] > by_fleet[1] > by_fleet[2]
    ours, mean = (np.array(scores["by_distance"]["4"]["errors"][m]["velocity"]) for m in ("estimator", "mean_field"))
    assert (ours / mean)[0] < 0.8 * (ours / mean)[-1]
    assert sum(scores["spectra"]["error"]["estimator"]) < 0.8 * sum(scores["spectra"]["error"]["mean_field"])

    # A score at one time must not depend on what is read later.
    early = experiment._replace(checks=experiment.checks[:3], truth=experiment.truth[:3])
    values = np.where(
        experiment.log.time[:, None, None] > experiment.log.time[experiment.checks[2]], 0.3, experiment.log.values
    )
    result = [
        scoring.score(rom, seen.mean_field, each, (4,), 1, Sampler(4, 0.1, 1, 4), {}, KEY)
        for each in (early, early._replace(log=experiment.log._replace(values=values)))
    ]
    smoothed = [each["errors"].pop("4_vehicles_smoothed") for each in result]
    for each in result:
        del each["coverage"]["4_vehicles_smoothed"]
    assert result[0] == result[1] and smoothed[0]["estimator"] != smoothed[1]["estimator"]
    assert all(ratios(scores["errors"]["4_vehicles_smoothed"], "estimator", "filter")[name] < 0.95 for name in "uvT")
    assert all(0.8 < share < 0.99 for share in scores["coverage"]["4_vehicles_smoothed"].values())


@pytest.mark.parametrize("source", pod.SOURCES)
def test_each_source_keeps_the_variance_of_a_record(source):
    frames = np.random.default_rng(0).standard_normal((300, 2, 6, 9), np.float32) * np.float32([1, 2])[:, None, None]
    anomalies = pod.Anomalies(frames, np.ones((2, 6, 9), np.float32), None, None)
    result = pod.fit(anomalies, Grid(0.5, 0.5, 1, 1, 9, 6), {source: 1.0}, 108, KEY)
    np.testing.assert_allclose((result.shapes**2 @ result.variance).mean((1, 2)), [1, 4], rtol=0.05)


def test_a_large_grid_is_thinned_and_a_smooth_field_survives():
    grid = Grid(0.5, 0.5, 1, 1, 301, 150)
    analysis, field = AnalysisGrid(grid), np.sin(grid.x / 20) * np.cos(grid.y[:, None] / 15)
    assert analysis.shape == (50, 101)
    coarse = analysis.coarsen(field)
    np.testing.assert_allclose(analysis.refine(coarse)[12:-12, 12:-12], field[12:-12, 12:-12], atol=2e-3)
    cells, weights = analysis.stencil(np.array([[100.5, 70.5]]))
    assert np.sum(coarse.ravel()[cells] * weights) == pytest.approx(field[70, 100], abs=1e-3)
    assert AnalysisGrid(dataclasses.replace(grid, nx=40, ny=30)).shape == (30, 40)


def test_steered_vehicles_get_error_bars_of_their_own_beyond_or_between_the_others():
    """The modes hold all of a unit variance. Steered vehicles leave the root of the share that their filter says."""

    def checked(shares, excess=1.0):
        left = np.repeat(shares, 4000)[:, None]
        error, anomaly = np.random.default_rng(0).standard_normal((2, *left.shape))
        ones = np.ones(left.shape)
        return validation.Validation(
            0.0, np.array([excess * left**0.5 * error, anomaly, ones, ones, left, 1e-9 * ones]), left[:, 0]
        )

    def calibrated(shares, steered):
        tables = validation.calibrate(checked(shares), checked(shares), lambda size: [steered[size]] * 2, 8)[
            "calibration"
        ]
        np.testing.assert_array_equal(*tables)
        return tables[0, :, :2]

    fleet, single = checked([0.0625], 2.0), checked([0.25], 2.0**0.5)
    np.testing.assert_allclose(
        calibrated([0.2, 0.4, 0.6], {8: fleet}), [[0.0625, 0.5], [0.2, 1], [0.4, 1], [0.6, 1]], 0.12
    )
    with_a_gap = calibrated([0.05, 0.5, 0.6], {8: fleet, 1: single})
    np.testing.assert_allclose(with_a_gap, [[0.05, 1], [0.125, 0.5], [0.25, 0.5], [0.5, 1], [0.6, 1]], 0.12)


def fitted_to(make_record, path, fields, frames, choices):
    record, train = make_record(path, fields, frames=frames, cells=(16, 8)), range(frames * 3 // 4)
    seen = overview(record, train)
    data = fitting.TrainingData(record, train, range(train.stop + 2, train.stop + 22), seen.mean_field, seen.std)
    return data, *fitting.fit(data, Patrol(record.grid, seen.presence > 0, 0.5, False), 4, 8, choices, KEY)


@pytest.mark.slow
def test_a_record_of_less_than_one_cycle_is_continued_and_its_last_frames_are_learned(make_record, tmp_path):
    def fields(t, x, y):
        return {"u": np.sin(3 * x - 0.5 * t) * np.cos(2 * y), "v": -1.5 * np.cos(3 * x - 0.5 * t) * np.sin(2 * y)}

    data, rom, chosen = fitted_to(make_record, tmp_path / "a.h5", fields, 100, {"mixture": ("whole", "regressed")})
    assert chosen["mixture"] == "regressed"
    assert np.angle(np.linalg.eigvals(rom.transition)).max() == pytest.approx(0.05, rel=0.1)
    whole = fitting.refit(data, rom, chosen, 8, KEY)
    np.testing.assert_allclose(whole.mean, data.record.read(range(100), ("u", "v")).mean(1), atol=1e-4)
    np.testing.assert_array_equal(whole.calibration, rom.calibration)


def test_a_place_that_was_calm_in_a_long_record_is_allowed_the_slow_change_of_the_others(make_record, tmp_path):
    eddies = np.random.default_rng(0).standard_normal((400, 2))

    def fields(t, x, y):
        lively = x < 1
        return dict(zip("uv", (lively * (each + 0.4 * (t > 16)) for each in eddies[round(10 * t)]), strict=True))

    _, rom, _ = fitted_to(make_record, tmp_path / "a.h5", fields, 400, {})
    halves = eddies[161:322].mean(0) + 0.4 - eddies[:161].mean(0)
    np.testing.assert_allclose(rom.prior_std(np.array([[1.8, 0.5]]))[0], halves / np.sqrt(2), rtol=0.1)
