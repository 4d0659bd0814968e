"""Soft actor-critic with twin critics and a learned temperature. Acting and learning are one jitted loop."""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from t2f_jax.swimmer.environment import Environment


class Transition(NamedTuple):
    observation: Array
    action: Array
    reward: Array
    next_observation: Array
    terminal: Array


class Buffer(NamedTuple):
    data: Transition
    added: Array

    @classmethod
    def empty(cls, capacity: int, observation_size: int, action_size: int) -> "Buffer":
        shapes = (observation_size,), (action_size,), (), (observation_size,), ()
        return cls(Transition(*(jnp.zeros((capacity, *shape)) for shape in shapes)), jnp.zeros((), int))

    def add(self, batch: Transition) -> "Buffer":
        count = len(batch.reward)
        slots = (self.added + jnp.arange(count)) % len(self.data.reward)
        data = jax.tree.map(lambda old, new: old.at[slots].set(new.astype(old.dtype)), self.data, batch)
        return Buffer(data, self.added + count)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Transition:
        slots = jax.random.randint(key, shape, 0, jnp.minimum(self.added, len(self.data.reward)))
        return jax.tree.map(lambda values: values[slots], self.data)


Params = Any


@dataclasses.dataclass(frozen=True)
class Settings:
    """One iteration is one decision in each of `environments`, then `updates` gradient steps."""

    environments: int = 100
    updates: int = 8
    batch: int = 128
    width: int = 64
    capacity: int = 100_000
    learning_rate: float = 2e-3
    discount: float = 0.98
    target_rate: float = 0.02
    reward_scale: float = 0.05
    action_size: int = 2


class Network(nn.Module):
    width: int
    outputs: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for _ in range(2):
            x = nn.relu(nn.Dense(self.width)(x))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.normal(0.01))(x)


class Learner(NamedTuple):
    params: dict[str, Params]  # actor, critics, log_temperature
    targets: Params
    optimizer: optax.OptState


class State(NamedTuple):
    learner: Learner
    buffer: Buffer
    episodes: Any
    returns: Array


def _apply(settings: Settings, outputs: int, params: Params, x: Array) -> Array:
    return jnp.asarray(Network(settings.width, outputs).apply(params, x))


def _gaussian(settings: Settings, actor: Params, observation: Array) -> tuple[Array, Array]:
    mean, spread = jnp.split(_apply(settings, 2 * settings.action_size, actor, observation), 2, -1)
    return mean, -5 + 6 * nn.sigmoid(spread + 1.5)


def best_action(settings: Settings, actor: Params, observation: Array) -> Array:
    return jnp.tanh(_gaussian(settings, actor, observation)[0])


def sample_action(settings: Settings, actor: Params, observation: Array, noise: Array) -> tuple[Array, Array]:
    """A tanh-squashed Gaussian action, from standard normal `noise`, and its log density."""
    mean, log_std = _gaussian(settings, actor, observation)
    raw = mean + jnp.exp(log_std) * noise
    log_slope = 2 * (jnp.log(2) - raw - nn.softplus(-2 * raw))
    return jnp.tanh(raw), jnp.sum(jax.scipy.stats.norm.logpdf(noise) - log_std - log_slope, -1)


def values(settings: Settings, critics: Params, observation: Array, action: Array) -> Array:
    inputs = jnp.concatenate([observation, action], -1)
    return jnp.stack([_apply(settings, 1, critic, inputs)[..., 0] for critic in critics])


def _loss(params: Params, settings: Settings, targets: Params, batch: Transition, noise: Array) -> Array:
    """The three losses in one sum; each reaches only its own parameters."""
    fixed = jax.lax.stop_gradient(params)
    temperature = jnp.exp(fixed["log_temperature"])

    action, log_density = sample_action(settings, fixed["actor"], batch.next_observation, noise[0])
    future = values(settings, targets, batch.next_observation, action).min(0) - temperature * log_density
    wanted = settings.reward_scale * batch.reward + settings.discount * (1 - batch.terminal) * future
    critic = jnp.mean((values(settings, params["critics"], batch.observation, batch.action) - wanted[None]) ** 2)

    action, log_density = sample_action(settings, params["actor"], batch.observation, noise[1])
    actor = jnp.mean(temperature * log_density - values(settings, fixed["critics"], batch.observation, action).min(0))

    surplus_entropy = jax.lax.stop_gradient(settings.action_size - log_density.mean())
    return critic + actor + params["log_temperature"] * surplus_entropy


def _optimizer(settings: Settings) -> optax.GradientTransformation:
    # As one vector, the update is a few kernels instead of a few for each small array.
    return optax.flatten(optax.adam(settings.learning_rate))


@functools.partial(jax.jit, static_argnames="settings")
def init(settings: Settings, environment: Environment, key: Array) -> State:
    actor_key, first, second, reset = jax.random.split(key, 4)
    episodes = jax.vmap(environment.reset)(jax.random.split(reset, settings.environments))
    size = jax.vmap(environment.observe)(episodes).shape[1]
    critic_input = jnp.zeros(size + settings.action_size)
    params = {
        "actor": Network(settings.width, 2 * settings.action_size).init(actor_key, jnp.zeros(size)),
        "critics": [Network(settings.width, 1).init(k, critic_input) for k in (first, second)],
        "log_temperature": jnp.log(jnp.float32(0.05)),
    }
    learner = Learner(params, params["critics"], _optimizer(settings).init(params))
    buffer = Buffer.empty(settings.capacity, size, settings.action_size)
    return State(learner, buffer, episodes, jnp.zeros(settings.environments))


@functools.partial(jax.jit, static_argnames=("settings", "iterations"), donate_argnames="state")
def train(
    settings: Settings, environment: Environment, state: State, key: Array, iterations: int
) -> tuple[State, dict[str, Array]]:
    """Also returns, over the episodes that ended, their count and the sums of their returns and successes."""

    def update(learner: Learner, inputs: tuple[Transition, Array]) -> tuple[Learner, None]:
        gradients = jax.grad(_loss)(learner.params, settings, learner.targets, *inputs)
        changes, optimizer = _optimizer(settings).update(gradients, learner.optimizer)
        params = optax.apply_updates(learner.params, changes)
        targets = optax.incremental_update(params["critics"], learner.targets, settings.target_rate)
        return Learner(params, targets, optimizer), None

    def chance(key: Array) -> tuple[Array, Any, Array, Array]:
        """An iteration's random numbers. Drawing those of all iterations together is several times quicker."""
        act, reset, draw, explore = jax.random.split(key, 4)
        return (
            jax.random.normal(act, (settings.environments, settings.action_size)),
            jax.vmap(environment.reset)(jax.random.split(reset, settings.environments)),
            draw,
            jax.random.normal(explore, (settings.updates, 2, settings.batch, settings.action_size)),
        )

    def iteration(state: State, drawn: tuple[Array, Any, Array, Array]) -> tuple[State, dict[str, Array]]:
        noise, fresh, draw, update_noise = drawn
        observation = jax.vmap(environment.observe)(state.episodes)
        action, _ = sample_action(settings, state.learner.params["actor"], observation, noise)
        episodes, outcome = jax.vmap(environment.step)(state.episodes, action)
        # Stored before the reset: a time-out is bootstrapped from where the episode stood.
        following = jax.vmap(environment.observe)(episodes)
        buffer = state.buffer.add(Transition(observation, action, outcome.reward, following, outcome.terminal))

        ended, returns = outcome.terminal | outcome.timed_out, state.returns + outcome.reward
        episodes = jax.tree.map(lambda new, old: jax.vmap(jnp.where)(ended, new, old), fresh, episodes)

        batches = buffer.sample(draw, (settings.updates, settings.batch))
        learner, _ = jax.lax.scan(update, state.learner, (batches, update_noise))
        totals = {"episodes": ended, "return": ended * returns, "arrivals": outcome.success}
        return State(learner, buffer, episodes, jnp.where(ended, 0, returns)), totals

    state, totals = jax.lax.scan(iteration, state, jax.vmap(chance)(jax.random.split(key, iterations)))
    return state, jax.tree.map(jnp.sum, totals)
