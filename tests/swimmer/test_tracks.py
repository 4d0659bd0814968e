import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.core.interpolation import Interpolator
from t2f_jax.io import record as records
from t2f_jax.swimmer import environment, sac
from t2f_jax.swimmer.environment import Flow, Region, Task
from t2f_jax.swimmer.rollouts import Order, World, rollout

TASK = Task(size=(2.0, 1.0), speed=0.5, dt=0.01, hold=10, max_steps=300, arrival_radius=1 / 36, fatal_edges=False)
SETTINGS = sac.Settings(width=4)
ACTOR = sac.Network(4, 4).init(jax.random.key(0), jnp.zeros(8))


def swim(start, target, theta, fatal=False, solid=False):
    """One decision in a stream of 0.25 along x, whose right half may be solid."""
    velocity = jnp.zeros((2, 2, 4, 4)).at[0].set(0.25)
    flow = Flow(velocity, jnp.array([[False, solid]]), Interpolator((0.5, 0.25)), 0.01)
    state = environment.launch(jnp.array(start), jnp.array(target), jnp.array(0))
    return environment.swim(dataclasses.replace(TASK, fatal_edges=fatal), flow, state, theta, 100, TASK.speed)


def test_motion_and_reward_are_the_papers():
    state, reward, _ = swim((0.5, 0.5), (1.5, 0.5), 0.0)
    np.testing.assert_allclose(state.offset, (0.575, 0.5), atol=1e-6)
    assert reward == pytest.approx(-0.1 + 10 * 0.075 / 0.5, rel=1e-4)


def test_arrival_pays_once_and_stops_the_swimmer():
    state, reward, path = swim((0.5, 0.5), (0.55, 0.5), 0.0)
    assert state.arrived and state.steps == 3 and np.isnan(path[3:]).all()
    assert reward == pytest.approx(200 - 0.03 + 10 * 0.0225 / 0.5, rel=1e-5)


def test_edges_and_solids_stop_or_end_the_swimmer():
    held = swim((0.5, 0.99), (1.5, 0.5), np.pi / 2)[0]
    assert not held.failed and held.offset[1] == 1
    assert swim((0.5, 0.99), (1.5, 0.5), np.pi / 2, fatal=True)[0].failed
    assert swim((0.98, 0.5), (1.5, 0.5), 0.0, fatal=True, solid=True)[0].failed
    assert not swim((0.98, 0.5), (1.5, 0.5), 0.0, fatal=True)[0].failed


@pytest.fixture
def roll_out(make_record, tmp_path):
    record = make_record(tmp_path / "flow.h5", lambda t, x, y: {"u": 0.1 * t, "v": 0.0})
    start, target = (Region(np.array([point]), np.full(2, 0.1)) for point in ((0.3, 0.5), (1.7, 0.5)))
    world = World(TASK, start, target, start, np.zeros((16, 32), bool), advect=False)
    kinds = ("drifter", "transect", "random_walk", "naive")
    orders = [Order(kind, 120, range(5, 36), 12, 300, jax.random.key(k)) for k, kind in enumerate(kinds)]
    return lambda: dict(zip(kinds, rollout(record, world, SETTINGS, ACTOR, orders), strict=True))


def test_each_kind_moves_as_it_should(roll_out):
    tracks = roll_out()
    drifters = tracks["drifter"]
    t = 0.1 * drifters.launch[:, None] + 0.01 * np.arange(150)
    np.testing.assert_allclose(np.diff(drifters.offset[:, :151, 0]), 0.1 * t * 0.01, atol=1e-6)
    np.testing.assert_allclose(np.diff(tracks["transect"].offset[:, :15], 2, axis=1), 0, atol=1e-6)
    assert np.nanmax(np.abs(np.diff(tracks["random_walk"].offset[:, :30], 2, axis=1))) > 1e-3
    assert tracks["naive"].arrived.mean() > 0.7
    for each in tracks.values():
        assert each.launch.min() >= 5 and np.max(each.launch + 0.1 * (each.lengths - 1)) <= 35 + 1e-6


def test_tracks_do_not_depend_on_how_the_record_is_cut_into_blocks(roll_out, monkeypatch):
    whole = roll_out()
    monkeypatch.setattr(records, "BLOCK_BYTES", 1)
    for kind, tracks in roll_out().items():
        np.testing.assert_allclose(tracks.offset, whole[kind].offset, atol=1e-5)
