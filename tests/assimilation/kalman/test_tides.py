"""Three weeks of hourly frames of a tide over slow eddies."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import fitting, harmonics, pod, preprocessing
from t2f_jax.assimilation.kalman.model import AnalysisGrid
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io.record_statistics import overview
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.swimmer.fleet import Patrol

HOUR, M2, S2 = 3600.0, 12.4206012, 12.0
SI = CoordinateSystem({"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s"})
TRAIN, VALIDATION = range(440), range(454, 504)


def sea(amplitude, ellipticity):
    """(time, x, y) -> u and v. With no ellipticity the tide floods and ebbs along one line, everywhere at once."""
    random = np.random.default_rng(0)
    k, m, phase, rate = random.standard_normal((4, 12)) * [[2.5e-4], [2.5e-4], [3], [0.02 / HOUR]]

    def velocity(t, x, y):
        eddies = 0.03 * np.cos(k * x[..., None] + m * y[..., None] + phase + rate * t) / np.hypot(k, m)
        turns = 2j * np.pi * t / HOUR
        tide = amplitude * (1 + y / 4e4) * (np.exp(turns / M2) + 0.35 * np.exp(turns / S2 + 1j))
        return np.stack([tide.real + eddies @ m, 0.3 * tide.real + ellipticity * tide.imag - eddies @ k])

    return velocity


def record_of(velocity, make_record, path):
    """With noise, and with gaps in a fifth of the cells of each frame."""
    random = np.random.default_rng(1)

    def fields(t, x, y):
        measured = velocity(t, x, y) + 0.02 * random.standard_normal((2, *x.shape))
        return dict(zip("uv", np.where(random.random(x.shape) < 0.2, np.nan, measured), strict=True))

    return make_record(path, fields, 504, HOUR, (12, 10), (24e3, 20e3), SI)


@pytest.mark.parametrize(("amplitude", "ellipticity"), [(0.5, 0.0), pytest.param(0.1, 0.5, marks=pytest.mark.slow)])
def test_a_forecast_keeps_the_tides_amplitude_and_phase(make_record, tmp_path, amplitude, ellipticity):
    velocity = sea(amplitude, ellipticity)
    record = record_of(velocity, make_record, tmp_path / "flow.h5")
    seen, random = overview(record, TRAIN), np.random.default_rng(2)
    data = fitting.TrainingData(record, TRAIN, VALIDATION, seen.mean_field, seen.std)
    rom = fitting.fit(data, Patrol(record.grid, seen.presence > 0, 0.0, True), 4, 24, {}, jax.random.key(0))[0]
    estimator_file.write_rom(tmp_path / "estimator.h5", rom, SI)

    estimator, position = t2f_jax.estimate(workdir=tmp_path), random.uniform(8e3, 12e3, (4, 2))
    for time in HOUR * np.arange(600, 660):
        (x, y), current = position.T, velocity(time, *position.T)
        u, v = current + 0.02 * random.standard_normal((2, 4))
        estimator.update(pd.DataFrame({"vehicle": list("abcd"), "time": time, "x": x, "y": y, "u": u, "v": v}))
        position = np.clip(position + HOUR * current.T, 1e3, 19e3)

    hours = 659 + np.arange(18, 31)  # one period, about a lead of 24 hours
    x, y = record.grid.centres.reshape(-1, 2).T
    forecast = [estimator.at(HOUR * hour, x, y).u.values for hour in hours]
    truth = [velocity(HOUR * hour, x, y)[0] for hour in hours]
    ours, true = (np.exp(-2j * np.pi * hours / M2) @ (u - np.mean(u, 0)) for u in (forecast, truth))
    gain = np.vdot(true, ours) / np.vdot(true, true)
    assert abs(gain) == pytest.approx(1, abs=0.15) and abs(np.angle(gain, deg=True)) < 12


@pytest.mark.parametrize(("amplitude", "periods"), [(0.5, [M2, S2]), (0.0, [])])
def test_only_the_constituents_that_are_there_are_found(make_record, tmp_path, amplitude, periods):
    record = record_of(sea(amplitude, 0.0), make_record, tmp_path / "flow.h5")
    anomalies = pod.read(record, TRAIN, overview(record, TRAIN).mean_field, AnalysisGrid(record.grid))
    tides = harmonics.analyse(anomalies, HOUR)
    assert 2 * np.pi / tides.frequency == pytest.approx(periods)
    for pair, share in zip(tides.patterns.reshape(-1, 2, 2, 10, 12), (1, 0.35), strict=False):
        np.testing.assert_allclose(np.hypot(*pair[:, 0]).mean(1), share * amplitude * (1 + record.grid.y / 4e4), 0.03)
    assert not len(harmonics.analyse(anomalies, None).frequency)


def test_the_share_that_differences_of_fixes_lose_of_an_oscillation(waves):
    turn, time = 0.5, 0.1 * np.arange(5)  # radians in a step of the model, which is also that of the fixes
    rom = dataclasses.replace(waves.rom(), interpolation_error=np.full(3, (1 - np.cos(turn)) ** 2 / 3))
    fixes = Observations(np.zeros(5, int), time, np.zeros((5, 2)), np.zeros((5, 3)))
    assert preprocessing.lost_between_fixes(rom, fixes) == pytest.approx(1 - np.sin(turn) / turn, rel=0.02)
