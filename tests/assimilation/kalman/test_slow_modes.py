import numpy as np

from t2f_jax.assimilation.kalman import slow_modes
from t2f_jax.core.grid import Grid

GRID = Grid(1 / 80, 1 / 80, 1 / 40, 1 / 40, 80, 40)
X, Y = np.meshgrid(np.pi * GRID.x, np.pi * GRID.y)
ROLLS = np.array([np.sin(X) * np.cos(Y), -np.cos(X) * np.sin(Y), 5 + 0 * X])
VARIANCE, EVERYWHERE = np.full(ROLLS.shape, 0.04), np.ones(X.shape, bool)


def test_each_roll_may_spin_faster_along_its_own_streamlines():
    left, right = np.moveaxis(slow_modes.spins(ROLLS, VARIANCE, EVERYWHERE, GRID), -1, 0)
    assert not left[..., 40:].any() and not right[..., :40].any() and not left[2].any()
    np.testing.assert_allclose(np.hypot(*left[:2]).max(), 0.2, rtol=1e-5)
    np.testing.assert_allclose(left[0] * ROLLS[1], left[1] * ROLLS[0], atol=1e-7)
    u_x, v_y = np.gradient(left[0], axis=1), np.gradient(left[1], axis=0)
    assert np.linalg.norm(u_x + v_y) < 0.1 * np.linalg.norm(u_x)


def test_open_streamlines_and_a_roll_about_land_have_none():
    assert slow_modes.spins(ROLLS + [[[1.5]], [[0]], [[0]]], VARIANCE, EVERYWHERE, GRID).shape == (*ROLLS.shape, 0)
    assert slow_modes.spins(0 * ROLLS, VARIANCE, EVERYWHERE, GRID).shape[-1] == 0
    island = np.hypot(X - np.pi / 2, Y - np.pi / 2) < 0.3
    assert not slow_modes.spins(ROLLS, VARIANCE, ~island, GRID)[:, :, :40].any()
