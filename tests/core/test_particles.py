import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.core import particles
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask

GRID = Grid(100.5, -19.0, 1.0, 2.0, 40, 30)


@pytest.mark.parametrize(("scheme", "order"), [(particles.EULER, 1), (particles.MIDPOINT, 2), (particles.RK4, 4)])
def test_a_sum_of_velocities_converges_at_the_schemes_order(scheme, order):
    """x' = ix + exp(2it) from x = -i has the solution -i exp(2it)."""
    velocities = [lambda t, p: p[::-1] * (-1, 1), lambda t, p: np.array([np.cos(2 * t), np.sin(2 * t)])]

    def error(steps):
        position = np.array([0.0, -1.0])
        for k in range(steps):
            position = particles.step(velocities, k / steps, position, 1 / steps, scheme)
        return abs(complex(*position) + 1j * np.exp(2j))

    assert np.log2(error(20) / error(40)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("walled", [False, True])
def test_landfall_is_where_dense_sampling_first_meets_land(walled):
    random = np.random.default_rng(0)
    land = LandMask.on(GRID, random.random((30, 40)) < 0.02, walled)
    start, end = GRID.corner + GRID.size * random.uniform(-0.3, 1.3, (2, 300, 2))
    end[:20, 0] = start[:20, 0]
    shares = np.linspace(0, 1, 20_001)
    met = land.holds(start[:, None] + shares[:, None] * (end - start)[:, None])
    expected = np.where(met.any(1), shares[met.argmax(1)], np.inf)
    assert 50 < np.isinf(expected).sum() + 50 * walled < 280
    share = land.landfall(start, end)
    grazing = share < expected - 1e-4  # a corner may lie between two samples
    assert (share <= expected).all() and grazing.sum() < 3
    assert land.holds(start + (np.minimum(share, 1) + 1e-9)[:, None] * (end - start))[np.isfinite(share)].all()
    np.testing.assert_allclose(jax.jit(LandMask.landfall)(land, jnp.array(start), jnp.array(end)), share, atol=1e-4)


def test_nothing_slips_through_a_diagonal_that_is_one_cell_wide():
    land = LandMask.on(GRID, np.eye(30, 40, dtype=bool))
    corners = GRID.corner + GRID.cell * np.arange(5, 25)[:, None]
    start = corners + GRID.cell * (3, -3)
    stop, share = particles.strand(land, start, corners - GRID.cell * (3, -3))
    np.testing.assert_allclose(share, 0.5)
    assert not land.holds(stop).any() and abs(stop - corners).max() < 0.1
