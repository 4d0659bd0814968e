"""Rollouts of many vehicles at once through a record, one block of frames at a time, and a policy's scores."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.randomness import generator
from t2f_jax.io.record import Block, Record
from t2f_jax.swimmer import environment, sac
from t2f_jax.swimmer.environment import Environment, Flow, Region, Swimmer, Task

BATCH = 100  # vehicles in one vmap
DECISIONS = 5  # in one call
WAVES = 5


class Kind(NamedTuple):
    """How a vehicle moves. Speeds are multiples of the swimmer's, drawn evenly from a range."""

    steering: int
    speed: tuple[float, float] = (1.0, 1.0)
    carried: float = 1.0
    wander: float = 0.0  # standard deviation of the change of heading at each decision, in radians
    roams: bool = False  # whether its start and its target lie anywhere


POLICY, AT_TARGET, BLIND = range(3)
KINDS = {
    "swimmer": Kind(POLICY),
    "naive": Kind(AT_TARGET),
    "patrol": Kind(AT_TARGET, roams=True),
    "drifter": Kind(BLIND, speed=(0.0, 0.0)),
    "transect": Kind(BLIND, speed=(0.5, 2.0), carried=0.0),
    "random_walk": Kind(BLIND, speed=(0.5, 1.5), wander=0.8),
}
# These start anywhere, and have no target.
SURVEYS = ("drifter", "transect", "random_walk")


class Tracks(NamedTuple):
    launch: Int[NDArray, " track"]  # the frame of step 0
    offset: Float[NDArray, "track step 2"]  # from the domain's corner; NaN after the end
    arrived: Bool[NDArray, " track"]
    # What the vehicles read, if they logged it. Otherwise readings are interpolated from the record.
    points: Float[NDArray, "track step channel"] | None = None
    patches: Float[NDArray, "track step patch patch channel"] | None = None

    @property
    def lengths(self) -> Int[NDArray, " track"]:
        return np.isfinite(self.offset[..., 0]).sum(1)


class Order(NamedTuple):
    """Vehicles of one kind, launched between two frames, none of which goes beyond `frames`.

    With a `crowding` above 1, the launches gather in WAVES even waves, which fill one part in that many of the time.
    """

    kind: str
    vehicles: int
    frames: range
    latest_launch: int
    max_steps: int
    key: Array
    crowding: float = 1.0


class Policy(NamedTuple):
    """The swimmer's learned policy."""

    settings: sac.Settings
    actor: sac.Params


class _Vehicle(NamedTuple):
    swimmer: Swimmer
    theta: AnyArray
    last_step: AnyArray
    speed: AnyArray
    kind: Kind
    key: AnyArray


@dataclasses.dataclass(frozen=True, eq=False)
class World:
    """The vehicles' environment, but for the record."""

    task: Task
    start: Region
    target: Region
    anywhere: Region
    solid: Bool[NDArray, "y x"]
    advect: bool

    def interpolator(self, record: Record) -> Interpolator:
        return Interpolator((record.grid.dx, record.grid.dy), record.frame_dt if self.advect else 0.0)


@functools.partial(jax.jit, static_argnames=("task", "settings"))
def _advance(
    task: Task, settings: sac.Settings, actor: sac.Params, flow: Flow, fleet: _Vehicle, stop: Array
) -> tuple[_Vehicle, Float[Array, "fleet steps 2"]]:
    """A vehicle whose next decision falls at or after the frame `stop` waits for the next block."""

    def decide(vehicle: _Vehicle, _: None) -> tuple[_Vehicle, Array]:
        state, kind = vehicle.swimmer, vehicle.kind
        waiting = environment.frame_of(flow, state) >= stop - 1e-3
        learned = sac.best_action(settings, actor, environment.observe(task, flow, state))
        aimed = environment.heading(state, jnp.where(kind.steering == POLICY, learned, jnp.array([1.0, 0.0])))
        turn = kind.wander * jax.random.normal(jax.random.fold_in(jax.random.wrap_key_data(vehicle.key), state.steps))
        theta = jnp.where(kind.steering == BLIND, vehicle.theta + jnp.where(waiting, 0, turn), aimed)
        last_step = jnp.where(waiting, 0, vehicle.last_step)
        state, _reward, path = environment.swim(task, flow, state, theta, last_step, vehicle.speed, kind.carried)
        # A vehicle that does not steer would otherwise slide along the wall that it has met.
        stranded = (kind.steering == BLIND) & jnp.any((state.offset == 0) | (state.offset == jnp.array(task.size)))
        return vehicle._replace(swimmer=state._replace(failed=state.failed | stranded), theta=theta), path

    fleet, paths = jax.vmap(lambda vehicle: jax.lax.scan(decide, vehicle, length=DECISIONS))(fleet)
    return fleet, paths.reshape(len(paths), -1, 2)


def _launch(world: World, order: Order, frames_per_step: float) -> _Vehicle:
    """On the host: a fleet of any size would cost a compilation for each size."""
    kind, count = KINDS[order.kind], order.vehicles
    random = generator(order.key)

    def draw(region: Region) -> NDArray:
        jitter = random.uniform(-1, 1, (count, 2)) * np.asarray(region.half_width)
        return np.clip(random.choice(np.asarray(region.centres), count) + jitter, 0, world.task.size)

    frame = random.integers(order.frames.start, order.latest_launch + 1, count)
    if order.crowding > 1:
        late = (frame - order.frames.start) % ((order.latest_launch + 1 - order.frames.start) / WAVES)
        frame = np.round(frame - late * (1 - 1 / order.crowding)).astype(int)
    if kind.steering == BLIND:
        offset, target = draw(world.anywhere), np.tile(-np.array(world.task.size), (count, 1))
    elif kind.roams:
        offset, target = draw(world.anywhere), draw(world.anywhere)
    else:
        offset, target = draw(world.start), draw(world.target)
    room = np.floor((order.frames.stop - 1 - frame) / frames_per_step + 1e-6).astype(int)
    no = np.zeros(count, bool)
    return _Vehicle(
        Swimmer(offset, target, frame.astype(float), np.zeros(count, int), no, no),
        random.uniform(-np.pi, np.pi, count),
        np.minimum(room, order.max_steps),
        world.task.speed * random.uniform(*kind.speed, count),
        jax.tree.map(lambda value: np.full(count, value), kind),
        random.integers(0, 2**32, (count, 2), np.uint32),
    )


class Rollout:
    """The vehicles of some orders on their way. The blocks that carry them have `ticks` instants to a frame."""

    def __init__(self, world: World, policy: Policy, orders: Sequence[Order], frames_per_step: float, ticks: int = 1):
        self._task, self._policy, self._ticks, self._instants_per_step = (
            world.task,
            policy,
            ticks,
            frames_per_step * ticks,
        )
        launched = (_launch(world, order, frames_per_step) for order in orders)
        self._fleet = jax.tree.map(lambda *parts: np.concatenate(parts), *launched)
        self._edges = np.cumsum([0, *(order.vehicles for order in orders)])
        self.launch = self._fleet.swimmer.launch.astype(int)
        self.path = np.full((len(self.launch), self._fleet.last_step.max() + 1, 2), np.nan, np.float32)
        self.path[:, 0] = self._fleet.swimmer.offset

    def advance(self, block: Block, interpolate: Interpolator, solid: NDArray) -> None:
        """Takes every decision that falls in the block's own frames. The block must last until the next ones."""
        fleet, state, launch = self._fleet, self._fleet.swimmer, self.launch * self._ticks
        flow = Flow(block.values, jnp.asarray(solid), interpolate, self._instants_per_step)
        state.launch[:] = launch - block.first
        while True:
            due = launch + state.steps * self._instants_per_step < block.owned.stop - 1e-2
            moving = np.flatnonzero(due & ~state.arrived & ~state.failed & (state.steps < fleet.last_step))
            if not len(moving):
                return
            for group in np.array_split(moving, math.ceil(len(moving) / BATCH)):
                part = jax.tree.map(functools.partial(np.take, indices=np.resize(group, BATCH), axis=0), fleet)
                part, piece = jax.device_get(
                    _advance(self._task, *self._policy, flow, part, block.owned.stop - block.first)
                )
                rows, steps = np.nonzero(np.isfinite(piece[: len(group), :, 0]))
                self.path[group[rows], state.steps[group[rows]] + 1 + steps] = piece[rows, steps]
                for whole, new in zip(jax.tree.leaves(fleet), jax.tree.leaves(part), strict=True):
                    whole[group] = new[: len(group)]

    def tracks(self, *readings: NDArray) -> list[Tracks]:
        """Of each order. `readings` are the points and patches along `path`."""
        by_order = []
        for rows in map(slice, self._edges, self._edges[1:]):
            longest = np.isfinite(self.path[rows, :, 0]).sum(1).max(initial=1)
            path, *logged = (values[rows, :longest].copy() for values in (self.path, *readings))
            for values in logged:
                values[np.isnan(path[..., 0])] = np.nan
            by_order.append(Tracks(self.launch[rows], path, self._fleet.swimmer.arrived[rows], *logged))
        return by_order


def rollout(
    record: Record, world: World, settings: sac.Settings, actor: sac.Params, orders: Sequence[Order]
) -> list[Tracks]:
    """The tracks of each order, from one pass over the record."""
    frames_per_step = world.task.dt / record.frame_dt
    fleet = Rollout(world, Policy(settings, actor), orders, frames_per_step)
    frames = range(min(o.frames.start for o in orders), max(o.frames.stop for o in orders))
    for block in record.blocks(frames, ("u", "v"), after=math.ceil(world.task.hold * frames_per_step) + 1):
        fleet.advance(block, world.interpolator(record), np.flip(world.solid, record.flipped_axes))
    return fleet.tracks()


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
