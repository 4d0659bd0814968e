"""How well a swimmer's policy does on whole episodes."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from t2f_jax.vehicles import sac
from t2f_jax.vehicles.environment import Environment


@functools.partial(jax.jit, static_argnames=("settings", "decisions"))
def tried(
    settings: sac.Settings, environment: Environment, actor: sac.Params, key: Array, decisions: int
) -> dict[str, Array]:
    """One episode in each environment, without exploration. The totals are named as those of `sac.train`."""
    count = settings.environments

    def decide(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        episodes, running = carry
        action = sac.best_action(settings, actor, jax.vmap(environment.observe)(episodes))
        episodes, outcome = jax.vmap(environment.step)(episodes, action)
        ended = outcome.terminal | outcome.timed_out
        return (episodes, running & ~ended), (running * outcome.reward, running & outcome.success)

    start = jax.vmap(environment.reset)(jax.random.split(key, count)), jnp.ones(count, bool)
    _, (rewards, arrivals) = jax.lax.scan(decide, start, length=decisions)
    return {"episodes": jnp.asarray(count), "return": rewards.sum(), "arrivals": arrivals.sum()}
