"""Stable-Baselines3 SAC with our settings, on our own vectorised simulator, so that only the learners differ."""

from typing import Any

import jax
import numpy as np
import swimmer_learning as shared
import torch
from gymnasium.spaces import Box
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecEnv

from t2f_jax.swimmer.environment import Navigation
from t2f_jax.swimmer.sac import Settings


class Swimmers(VecEnv):
    def __init__(self, task: Navigation, settings: Settings, seed: int):
        self.task, self.settings, self.random = task, settings, np.random.default_rng(seed)
        super().__init__(settings.environments, Box(-np.inf, np.inf, (8,)), Box(-1, 1, (2,)))

    def reset(self) -> np.ndarray:
        self.episodes, observation = shared.reset(self.task, int(self.random.integers(2**30)), self.num_envs)
        return np.array(observation)

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        episodes, *rest = shared.step(self.task, self.episodes, self.actions)
        last, outcome = jax.device_get(rest)
        ended, cut = outcome.terminal | outcome.timed_out, outcome.timed_out & ~outcome.terminal
        notes = [
            {"terminal_observation": last[k], "TimeLimit.truncated": cut[k]} if ended[k] else {}
            for k in range(self.num_envs)
        ]
        self.episodes, observation = shared.restart(self.task, episodes, ended, int(self.random.integers(2**30)))
        return np.array(observation), self.settings.reward_scale * outcome.reward, ended, notes

    def get_attr(self, *_: Any, **__: Any) -> list[None]:
        return [None] * self.num_envs

    close = set_attr = env_method = env_is_wrapped = get_attr


def time_to_arrive(task: Navigation, settings: Settings, seed: int) -> tuple[float, int]:
    torch.set_num_threads(1)  # faster than more, for networks this small
    swimmers = Swimmers(task, settings, seed)
    swimmers.reset()
    swimmers.step(np.zeros((settings.environments, 2), np.float32))  # compiles the simulator
    learner = SAC(
        "MlpPolicy",
        swimmers,
        learning_rate=settings.learning_rate,
        buffer_size=settings.capacity,
        learning_starts=0,
        batch_size=settings.batch,
        tau=settings.target_rate,
        gamma=settings.discount,
        gradient_steps=settings.updates,
        ent_coef="auto_0.05",
        policy_kwargs={"net_arch": [settings.width] * 2},
        seed=seed,
    )

    def learn() -> None:
        learner.learn(shared.ROUND * settings.environments, log_interval=None, reset_num_timesteps=False)

    return shared.time_to_arrive(task, learn, lambda observation: learner.predict(observation, deterministic=True)[0])
