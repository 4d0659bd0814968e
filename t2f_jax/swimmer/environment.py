"""A point without inertia that steers through the flow: x(t + dt) = x(t) + (u + U_p (cos θ, sin θ)) dt."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from t2f_jax.core import particles
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.interpolation import Interpolator

OBSERVATION_SIZE = 8
ACTION_SIZE = 2
PROGRESS_REWARD = 10.0
ARRIVAL_REWARD = 200.0


@dataclasses.dataclass(frozen=True)
class Task:
    """Offsets are measured from the lower left corner of a domain of `size`.

    Attributes:
      hold: steps for which one heading is kept.
      fatal_edges: leaving the domain or entering a solid cell ends the episode. Otherwise walls stop the
        swimmer, and it crosses cells without data as if the fluid were at rest.
      time_unit: the unit in which the reward counts time, so that a record's units do not matter.
    """

    size: tuple[float, float]
    speed: float
    dt: float
    hold: int
    max_steps: int
    arrival_radius: float
    fatal_edges: bool
    time_unit: float = 1.0


class Region(NamedTuple):
    """Boxes of one size around any of several points."""

    centres: Float[AnyArray, "n 2"]
    half_width: Float[AnyArray, "2"]

    def draw(self, key: Array, count: int) -> Float[Array, "count 2"]:
        which, where = jax.random.split(key)
        jitter = jax.random.uniform(where, (count, 2), minval=-1, maxval=1) * self.half_width[None]
        return jax.random.choice(which, jnp.asarray(self.centres), (count,)) + jitter


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flow:
    """Some frames of velocity, and the cells that are solid."""

    velocity: Float[Array, "channel frame y x"]  # u, v and any others
    solid: Bool[Array, "rows columns"]
    interpolate: Interpolator = dataclasses.field(metadata={"static": True})
    frames_per_step: float = dataclasses.field(metadata={"static": True})

    def at(self, frame: Float[Array, ""], offset: Float[Array, "2"]) -> Float[Array, "2"]:
        """The fluid's velocity, which is 0 where it is not known."""
        return jnp.nan_to_num(self.interpolate(self.velocity, frame, offset)[:2])


class Swimmer(NamedTuple):
    offset: Float[AnyArray, "2"]
    target: Float[AnyArray, "2"]
    launch: Float[AnyArray, ""]  # the frame of step 0
    steps: Int[AnyArray, ""]
    arrived: Bool[AnyArray, ""]
    failed: Bool[AnyArray, ""]


def launch(offset: Array, target: Array, frame: Array) -> Swimmer:
    no = jnp.zeros(frame.shape, bool)
    return Swimmer(offset, target, frame.astype(float), jnp.zeros(frame.shape, int), no, no)


def frame_of(flow: Flow, swimmer: Swimmer) -> Float[Array, ""]:
    """The swimmer's time, in frames."""
    return swimmer.launch + swimmer.steps * flow.frames_per_step


def observe(task: Task, flow: Flow, swimmer: Swimmer) -> Float[Array, "8"]:
    """Position, target minus position, local fluid velocity and target, each scaled to order 1."""
    half, gap = jnp.array(task.size) / 2, swimmer.target - swimmer.offset
    # The square root keeps the last few radii before the target distinguishable.
    gap = gap / jnp.sqrt(half.min() * (jnp.linalg.norm(gap) + task.arrival_radius))
    velocity = flow.at(frame_of(flow, swimmer), swimmer.offset) / task.speed
    return jnp.concatenate([2 * (swimmer.offset / half - 1), gap, velocity, swimmer.target / half - 1])


def heading(swimmer: Swimmer, action: Float[Array, "2"]) -> Float[Array, ""]:
    """An action is a direction relative to the target's bearing, so no two headings have a cliff between them."""
    gap = swimmer.target - swimmer.offset
    return jnp.arctan2(gap[1], gap[0]) + jnp.arctan2(action[1], action[0])


def swim(
    task: Task,
    flow: Flow,
    swimmer: Swimmer,
    theta: Array,
    last_step: Array | int,
    speed: Array | float,
    carried: Array | float = 1.0,
) -> tuple[Swimmer, Float[Array, ""], Float[Array, "hold 2"]]:
    """Holds one heading. Returns the swimmer, its reward, and its path, which is NaN once it has stopped.

    `carried` is 0 for a vehicle that keeps its course over the ground whatever the flow does.
    """
    size, thrust = jnp.array(task.size), speed * jnp.array([jnp.cos(theta), jnp.sin(theta)])
    cells = jnp.array(flow.solid.shape[::-1])

    def current(frame: Array, offset: Array) -> Array:
        return carried * flow.at(frame, offset)

    def step(old: Swimmer, _: None) -> tuple[Swimmer, tuple[Array, Array]]:
        free = particles.step([current, lambda *_: thrust], frame_of(flow, old), old.offset, task.dt, particles.EULER)
        offset = jnp.clip(free, 0, size)
        column, row = jnp.minimum((offset / size * cells).astype(int), cells - 1)
        failed = task.fatal_edges & (jnp.any(free != offset) | flow.solid[row, column])
        before, after = jnp.linalg.norm(old.target - old.offset), jnp.linalg.norm(old.target - offset)
        arrived = (after < task.arrival_radius) & ~failed
        gain = (PROGRESS_REWARD * (before - after) / task.speed - task.dt) / task.time_unit
        active = ~old.arrived & ~old.failed & (old.steps < last_step)
        new = old._replace(offset=offset, steps=old.steps + 1, arrived=arrived, failed=failed)
        new = jax.tree.map(lambda a, b: jnp.where(active, a, b), new, old)
        reward = jnp.where(active, gain + ARRIVAL_REWARD * arrived, 0)
        return new, (reward, jnp.where(active & ~failed, offset, jnp.nan))

    swimmer, (rewards, path) = jax.lax.scan(step, swimmer, length=task.hold)
    return swimmer, rewards.sum(), path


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
        return launch(self.start.draw(start, 1)[0], self.target.draw(target, 1)[0], frame)

    def observe(self, state: Swimmer) -> Array:
        return observe(self.task, self.flow, state)

    def step(self, state: Swimmer, action: Array) -> tuple[Swimmer, Outcome]:
        task = self.task
        theta = heading(state, action)
        state, reward, _ = swim(task, self.flow, state, theta, task.max_steps, task.speed)
        frame = frame_of(self.flow, state)
        timed_out = (state.steps >= task.max_steps) | (frame >= self.flow.velocity.shape[1] - 1)
        return state, Outcome(reward, state.arrived | state.failed, timed_out, state.arrived)
