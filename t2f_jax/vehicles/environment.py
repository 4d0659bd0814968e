"""The swimmer's task as the learner sees it."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array

from t2f_jax.vehicles import swimmer
from t2f_jax.vehicles.swimmer import Flow, Region, Swimmer, Task


class Outcome(NamedTuple):
    reward: Array
    terminal: Array  # nothing follows this state
    timed_out: Array  # the episode is cut short, but the state has a future
    success: Array


class Environment(Protocol):
    """One episode at a time, in pure functions. It is a pytree, so its arrays are arguments of the jitted loop."""

    def reset(self, key: Array) -> Any: ...
    def observe(self, state: Any) -> Array: ...
    def step(self, state: Any, action: Array) -> tuple[Any, Outcome]: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Navigation:
    flow: Flow
    start: Region
    target: Region
    task: Task = dataclasses.field(metadata={"static": True})
    latest_launch: float = dataclasses.field(metadata={"static": True})

    def reset(self, key: Array) -> Swimmer:
        start, target, when = jax.random.split(key, 3)
        frame = self.latest_launch * jax.random.uniform(when)
        return swimmer.launch(self.start.draw(start, 1)[0], self.target.draw(target, 1)[0], frame)

    def observe(self, state: Swimmer) -> Array:
        return swimmer.observe(self.task, self.flow, state)

    def step(self, state: Swimmer, action: Array) -> tuple[Swimmer, Outcome]:
        task = self.task
        theta = swimmer.heading(state, action)
        state, reward, _ = swimmer.swim(task, self.flow, state, theta, task.max_steps, task.speed)
        frame = state.launch + state.steps * self.flow.frames_per_step
        timed_out = (state.steps >= task.max_steps) | (frame >= self.flow.velocity.shape[1] - 1)
        return state, Outcome(reward, state.arrived | state.failed, timed_out, state.arrived)
