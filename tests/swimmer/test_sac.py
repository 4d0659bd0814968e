"""Probe environments whose values are known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.swimmer import sac
from t2f_jax.swimmer.environment import Outcome
from t2f_jax.swimmer.sac import Buffer, Transition

SETTINGS = sac.Settings(environments=16, updates=4, batch=64, width=32, discount=0.5, reward_scale=1.0, action_size=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Probe:
    """One step from a state of ±0.5. The reward is 1, less `strictness` times the squared miss of that state."""

    terminal: bool
    strictness: float

    def reset(self, key):
        return jnp.where(jax.random.bernoulli(key), 0.5, -0.5)

    def observe(self, state):
        return state[None]

    def step(self, state, action):
        terminal = jnp.asarray(self.terminal)
        return state, Outcome(1 - self.strictness * (action[0] - state) ** 2, terminal, ~terminal, terminal)


def learned(probe):
    state, _ = sac.train(SETTINGS, probe, sac.init(SETTINGS, probe, jax.random.key(0)), jax.random.key(1), 500)
    params, states = state.learner.params, jnp.array([[-0.5], [0.5]])
    actions = sac.best_action(SETTINGS, params["actor"], states)
    return actions, sac.values(SETTINGS, params["critics"], states, actions), jnp.exp(params["log_temperature"])


@pytest.mark.parametrize(("terminal", "value"), [(True, 1.0), (False, 2.0)])
def test_a_time_out_is_bootstrapped_and_an_end_is_not(terminal, value):
    np.testing.assert_allclose(learned(Probe(terminal, 0.0))[1], value, atol=0.06)


def test_the_policy_finds_the_best_action_and_the_temperature_falls():
    actions, _, temperature = learned(Probe(True, 1.0))
    np.testing.assert_allclose(actions[:, 0], [-0.5, 0.5], atol=0.1)
    assert temperature < 0.04


def test_the_density_of_an_action_integrates_to_one():
    actor = sac.init(SETTINGS, Probe(True, 0.0), jax.random.key(0)).learner.params["actor"]
    noise = jnp.linspace(-5, 5, 4001)[:, None]
    action, log_density = sac.sample_action(SETTINGS, actor, jnp.ones_like(noise), noise)
    assert jnp.trapezoid(jnp.exp(log_density), action[:, 0]) == pytest.approx(1, abs=0.01)


def test_the_buffer_keeps_the_newest_and_samples_only_what_it_holds():
    def batch(values):
        return Transition(values[:, None], values[:, None], values, values[:, None], values)

    buffer = Buffer.empty(5, 1, 1).add(batch(jnp.array([1.0, 2, 3])))
    assert set(buffer.sample(jax.random.key(0), (100,)).reward.tolist()) == {1, 2, 3}
    buffer = buffer.add(batch(jnp.array([4.0, 5, 6, 7])))
    assert set(buffer.sample(jax.random.key(0), (100,)).reward.tolist()) == {3, 4, 5, 6, 7}
