"""Seconds of compiling and learning until 95% of swimmers arrive, here and in Stable-Baselines3."""

import functools
import importlib.util
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import measuring
import numpy as np

from t2f_jax.configs import loading as config
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages import navigate
from t2f_jax.pipeline.workdir import keys
from t2f_jax.pipeline.workdir.folder import Folder
from t2f_jax.swimmer import sac
from t2f_jax.swimmer.environment import Navigation

ROUND, MOST_ROUNDS, EPISODES, SEEDS = 10, 100, 200, 5
FLOW = {"flow.ny": 128, "flow.spinup": 60.0, "flow.frames": 400, "workers": 1}
Policy = Callable[[np.ndarray], np.ndarray]


@functools.partial(jax.jit, static_argnums=2)
def reset(task: Navigation, seed: int, count: int) -> tuple[Any, jax.Array]:
    episodes = jax.vmap(task.reset)(jax.random.split(jax.random.key(seed), count))
    return episodes, jax.vmap(task.observe)(episodes)


@jax.jit
def step(task: Navigation, episodes: Any, actions: np.ndarray) -> tuple[Any, jax.Array, Any]:
    episodes, outcome = jax.vmap(task.step)(episodes, actions)
    return episodes, jax.vmap(task.observe)(episodes), outcome


@jax.jit
def restart(task: Navigation, episodes: Any, ended: np.ndarray, seed: int) -> tuple[Any, jax.Array]:
    fresh, _ = reset(task, seed, len(ended))
    episodes = jax.tree.map(lambda new, old: jax.vmap(jnp.where)(ended, new, old), fresh, episodes)
    return episodes, jax.vmap(task.observe)(episodes)


def arrival_rate(task: Navigation, policy: Policy) -> float:
    episodes, observation = reset(task, 2**30, EPISODES)
    for _ in range(task.task.max_steps // task.task.hold):
        episodes, observation, _ = step(task, episodes, policy(np.array(observation)))
    return float(episodes.arrived.mean())


def time_to_arrive(task: Navigation, learn: Callable[[], Any], policy: Policy) -> tuple[float, int]:
    """Seconds and iterations. The checks between rounds are not counted."""
    seconds = 0.0
    for done in range(1, MOST_ROUNDS + 1):
        seconds += measuring.once(learn)[0]
        if arrival_rate(task, policy) >= 0.95:
            return seconds, done * ROUND
    raise RuntimeError("the swimmer did not learn to arrive")


def ours(task: Navigation, settings: sac.Settings, seed: int) -> tuple[float, int]:
    state, keys = (
        sac.init(settings, task, jax.random.key(seed)),
        iter(list(jax.random.split(jax.random.key(seed), MOST_ROUNDS))),
    )
    act = jax.jit(sac.best_action, static_argnums=0)

    def learn() -> Any:
        nonlocal state
        state, _ = sac.train(settings, task, state, next(keys), ROUND)
        return state

    return time_to_arrive(task, learn, lambda observation: act(settings, state.learner.params["actor"], observation))


def measure(details: dict[str, Any]) -> float:
    c = config.changed(config.load("rb"), FLOW)
    with tempfile.TemporaryDirectory() as name:
        run = Run(c, Folder(Path(name)), keys.flow_key(c))
        execute.reconcile(run, overwrite=False)
        execute.execute(run, "simulate")
        task, settings = navigate.environment(run), run.agent_settings
    key = jax.random.key(0)
    compiling = measuring.once(lambda: sac.train(settings, task, sac.init(settings, task, key), key, ROUND))[0]
    if not importlib.util.find_spec("stable_baselines3"):
        details.update(compile_seconds=compiling, seconds=compiling + ours(task, settings, 0)[0])
        raise measuring.MissingPeer("pip install stable-baselines3")
    import sb3_peer

    # In turns, so that a busy machine slows both alike.
    pairs = [(ours(task, settings, seed), sb3_peer.time_to_arrive(task, settings, seed)) for seed in range(SEEDS)]
    own, theirs = zip(*pairs, strict=True)
    details.update(seconds_and_iterations=own, peer_seconds_and_iterations=theirs, compile_seconds=compiling)
    seconds, peer = (statistics.mean(seconds for seconds, _ in runs) for runs in (own, theirs))
    details.update(seconds=compiling + seconds, peer_seconds=peer, once_compiled=peer / seconds)
    return peer / (compiling + seconds)
