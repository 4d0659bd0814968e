"""The parts of adapting that need no simulation, on flows whose answers are known."""

import numpy as np
import pytest

from t2f_jax.adaptation import holdout, parameters, roughness
from t2f_jax.assimilation.interface import Observations
from t2f_jax.core.grid import Grid
from t2f_jax.physics.solver import restart

GRID = Grid(0.005, 0.005, 0.01, 0.01, 400, 100)


def stream(wavenumber, speed):
    """A uniform current that carries waves of temperature, as a function of time, x and y."""
    return lambda t, x, y: np.stack([speed + 0 * x, 0 * y, np.sin(wavenumber * (x - speed * t))])


def log_of(flow, speed):
    time = np.tile(np.arange(0, 2.0, 0.01), 6)
    vehicle = np.repeat(np.arange(6), 200)
    x, y = 0.2 + 0.13 * vehicle + speed * time, 0.1 + 0.1 * vehicle
    return Observations(vehicle, time, np.stack([x, y], 1), flow(time, x, y).T)


def test_roughness_is_the_wavenumber_times_the_step():
    log = roughness.stretches(log_of(stream(20, 0.3), 0.8), 0.03)
    assert log.step == pytest.approx(0.03)
    assert np.exp(roughness.roughness(log.values)[0, 2]) == pytest.approx(20 * 0.5 * 0.03, rel=0.05)


def test_a_copy_keeps_its_speed_through_the_fluid_and_not_its_path():
    log = roughness.stretches(log_of(stream(20, 0.3), 0.8), 0.03)
    frames = (stream(20, 0.7)(k * log.step, *np.meshgrid(GRID.x, GRID.y)) for k in range(100))
    result = roughness.replicas(log, roughness.sample_copies(log, GRID, frames, 3), 0.39, np.random.default_rng(0))
    assert result[:, 0, 2] == pytest.approx(roughness.roughness(log.values)[0, 2], abs=0.08)


def test_sensor_noise_is_measured():
    log = log_of(stream(3, 0.3), 0.8)
    log = log._replace(values=log.values + [0.01, 0.02, 0.05] * np.random.default_rng(0).standard_normal((1200, 3)))
    assert roughness.noise(roughness.stretches(log, 0.01)) == pytest.approx([0.01, 0.02, 0.05], rel=0.25)


@pytest.mark.parametrize("true", [2e6, 3e7, 1e8, 2e9])
def test_the_search_finds_a_parameter_on_either_side(true):
    random = np.random.default_rng(0)

    def roughness(rayleigh):
        level = np.log(rayleigh / 1e8)
        return np.outer([0.25, 0.45], np.ones(3)) * (level + 0.03 * level**2)

    def simulate(values):
        return roughness(values["rayleigh"]) + 0.02 * random.standard_normal((20, 2, 3))

    result = parameters.estimate({"rayleigh": 1e8}, roughness(true), simulate)["rayleigh"]
    assert result.value == pytest.approx(true, rel=0.15)
    assert true / 2 < result.interval[0] < true < result.interval[1] < 2 * true


def test_a_parameter_that_changes_nothing_keeps_a_wide_interval():
    random = np.random.default_rng(0)
    result = parameters.estimate(
        {"reynolds": 800}, np.zeros((2, 2)), lambda _: 0.01 * random.standard_normal((20, 2, 2))
    )
    assert result["reynolds"].interval[0] < 200 and result["reynolds"].interval[1] > 3000


def innovations(sizes, seed, blocks=40):
    innovation = np.random.default_rng(seed).standard_normal((5 * blocks, 3)) * sizes
    return holdout.Innovations(np.repeat(np.arange(blocks), 5), innovation, np.ones(innovation.shape))


def test_a_winner_must_be_clearly_better_and_no_worse_in_the_velocity():
    frozen = {"frozen": innovations(1, 0)}
    assert holdout.winner(frozen | {"good": innovations(0.7, 1), "best": innovations(0.4, 2)}) == "best"
    assert holdout.winner(frozen | {"heat": innovations([1.2, 1.2, 0.1], 1)}) == "frozen"
    assert (
        sum(
            holdout.winner({"frozen": innovations(1, 2 * k), "twin": innovations(1, 2 * k + 1)}) == "twin"
            for k in range(60)
        )
        < 9
    )


def test_inflation_restores_the_coverage_and_counts_what_was_lacking_several_times():
    wider = np.sqrt(1 + holdout.ELSEWHERE * (2**2 - 1))
    assert holdout.inflation(innovations([2, 2, 0.5], 0, blocks=1000)) == pytest.approx([wider, wider, 0.5], rel=0.05)


def test_resizing_keeps_a_smooth_field():
    def field(ny):
        y, x = np.meshgrid((np.arange(ny) + 0.5) / ny, (np.arange(2 * ny) + 0.5) / ny, indexing="ij")
        return np.sin(3 * y) * np.cos(2 * x)

    np.testing.assert_allclose(restart.resized(field(24), (64, 128)), field(64), atol=1e-4)
    np.testing.assert_allclose(restart.resized(field(64), (24, 48)), field(24), atol=5e-3)
