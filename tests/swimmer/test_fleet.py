import jax
import numpy as np

from t2f_jax.core.grid import Grid
from t2f_jax.swimmer.fleet import Fleet, Patrol

GRID = Grid(30.05, -6.95, 0.1, 0.1, 20, 10)


def flown(speed, open_edges, flow, steps=300):
    fleet = Fleet(Patrol(GRID, np.ones((10, 20), bool), speed, open_edges), 20, jax.random.key(0))
    for k in range(steps):
        fleet.visit(0.05 * k, np.stack([np.full((10, 20), flow), np.zeros((10, 20)), np.full((10, 20), k)]))
    return fleet.log()


def test_drifters_move_with_the_flow_and_are_replaced_at_the_edge():
    log = flown(0.0, True, 0.4)
    same = np.diff(log.vehicle, axis=0) == 0
    np.testing.assert_allclose(np.diff(log.position, axis=0)[same], np.tile([0.02, 0], (same.sum(), 1)), atol=1e-9)
    assert (~same).any(0).all() and (log.position[:-1][~same][:, 0] > 31.98).all()
    np.testing.assert_allclose(log.values[:, 0, 2], np.arange(300))  # each reading is of its own instant


def test_swimmers_keep_their_speed_and_cover_the_domain():
    log = flown(0.5, False, 0.0)
    assert np.median(np.linalg.norm(np.diff(log.position, axis=0), axis=2)).round(6) == 0.025
    assert np.histogram2d(*log.position.reshape(-1, 2).T, (6, 3), [[30, 32], [-7, -6]])[0].min() > 20
