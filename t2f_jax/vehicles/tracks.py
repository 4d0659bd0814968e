"""Flying vehicles through a record at its full resolution, one block of frames at a time."""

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

from t2f_jax.base.arrays import AnyArray
from t2f_jax.base.randomness import generator
from t2f_jax.flows.interpolation import Interpolator
from t2f_jax.flows.record import Record
from t2f_jax.vehicles import sac, swimmer
from t2f_jax.vehicles.swimmer import Flow, Region, Swimmer, Task

FLEET = 100  # vehicles in one vmap
DECISIONS = 5  # in one call


class Kind(NamedTuple):
    """How a vehicle moves. Speeds are multiples of the swimmer's, drawn evenly from a range."""

    steering: int
    speed: tuple[float, float] = (1.0, 1.0)
    carried: float = 1.0
    wander: float = 0.0  # standard deviation of the change of heading at each decision, in radians


POLICY, AT_TARGET, BLIND = range(3)
KINDS = {
    "swimmer": Kind(POLICY),
    "naive": Kind(AT_TARGET),
    "drifter": Kind(BLIND, speed=(0.0, 0.0)),
    "transect": Kind(BLIND, speed=(0.5, 2.0), carried=0.0),
    "random_walk": Kind(BLIND, speed=(0.5, 1.5), wander=0.8),
}
# These start anywhere, and have no target.
SURVEYS = ("drifter", "transect", "random_walk")


class Tracks(NamedTuple):
    launch: Int[NDArray, " track"]  # the frame of step 0
    position: Float[NDArray, "track step 2"]  # from the domain's corner; NaN after the end
    arrived: Bool[NDArray, " track"]

    @property
    def lengths(self) -> Int[NDArray, " track"]:
        return np.isfinite(self.position[..., 0]).sum(1)


class Order(NamedTuple):
    """Vehicles of one kind, launched between two frames, none of which goes beyond `frames`."""

    kind: str
    vehicles: int
    frames: range
    latest_launch: int
    max_steps: int
    key: Array


class Pilot(NamedTuple):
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
    """Everything about flying but the record."""

    task: Task
    start: Region
    target: Region
    anywhere: Region
    solid: Bool[NDArray, "y x"]
    advect: bool

    def interpolator(self, record: Record) -> Interpolator:
        return Interpolator((record.grid.dx, record.grid.dy), record.frame_dt if self.advect else 0.0)


@functools.partial(jax.jit, static_argnames=("task", "settings"))
def _fly(
    task: Task, settings: sac.Settings, actor: sac.Params, flow: Flow, fleet: _Vehicle, stop: Array
) -> tuple[_Vehicle, Float[Array, "fleet steps 2"]]:
    """A vehicle whose next decision falls at or after the frame `stop` waits for the next block."""

    def decide(vehicle: _Vehicle, _: None) -> tuple[_Vehicle, Array]:
        state, kind = vehicle.swimmer, vehicle.kind
        waiting = state.launch + state.steps * flow.frames_per_step >= stop - 1e-3
        learned = sac.best_action(settings, actor, swimmer.observe(task, flow, state))
        aimed = swimmer.heading(state, jnp.where(kind.steering == POLICY, learned, jnp.array([1.0, 0.0])))
        turn = kind.wander * jax.random.normal(jax.random.fold_in(jax.random.wrap_key_data(vehicle.key), state.steps))
        theta = jnp.where(kind.steering == BLIND, vehicle.theta + jnp.where(waiting, 0, turn), aimed)
        last_step = jnp.where(waiting, 0, vehicle.last_step)
        state, _reward, path = swimmer.swim(task, flow, state, theta, last_step, vehicle.speed, kind.carried)
        # A vehicle that does not steer would otherwise slide along the wall that it has met.
        stranded = (kind.steering == BLIND) & jnp.any((state.position == 0) | (state.position == jnp.array(task.size)))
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
    if kind.steering == BLIND:
        position, target = draw(world.anywhere), np.tile(-np.array(world.task.size), (count, 1))
    else:
        position, target = draw(world.start), draw(world.target)
    room = np.floor((order.frames.stop - 1 - frame) / frames_per_step + 1e-6).astype(int)
    no = np.zeros(count, bool)
    return _Vehicle(
        Swimmer(position, target, frame.astype(float), np.zeros(count, int), no, no),
        random.uniform(-np.pi, np.pi, count),
        np.minimum(room, order.max_steps),
        world.task.speed * random.uniform(*kind.speed, count),
        jax.tree.map(lambda value: np.full(count, value), kind),
        random.integers(0, 2**32, (count, 2), np.uint32),
    )


def fly(
    record: Record, world: World, settings: sac.Settings, actor: sac.Params, orders: Sequence[Order]
) -> list[Tracks]:
    """The tracks of each order, from one pass over the record."""
    task, frames_per_step = world.task, world.task.dt / record.frame_dt
    fleet = jax.tree.map(lambda *parts: np.concatenate(parts), *(_launch(world, o, frames_per_step) for o in orders))
    state, launch = fleet.swimmer, fleet.swimmer.launch.astype(int)
    path = np.full((len(launch), fleet.last_step.max() + 1, 2), np.nan, np.float32)
    path[:, 0] = state.position
    solid = jnp.asarray(np.flip(world.solid, record.flipped_axes))

    frames = range(min(o.frames.start for o in orders), max(o.frames.stop for o in orders))
    for block in record.blocks(frames, ("u", "v"), after=math.ceil(task.hold * frames_per_step) + 1):
        flow = Flow(block.values, solid, world.interpolator(record), frames_per_step)
        state.launch[:] = launch - block.first
        while True:
            due = launch + state.steps * frames_per_step < block.owned.stop - 1e-2
            moving = np.flatnonzero(due & ~state.arrived & ~state.failed & (state.steps < fleet.last_step))
            if not len(moving):
                break
            for group in np.array_split(moving, math.ceil(len(moving) / FLEET)):
                part = jax.tree.map(functools.partial(np.take, indices=np.resize(group, FLEET), axis=0), fleet)
                part, piece = jax.device_get(_fly(task, settings, actor, flow, part, block.owned.stop - block.first))
                rows, steps = np.nonzero(np.isfinite(piece[: len(group), :, 0]))
                path[group[rows], state.steps[group[rows]] + 1 + steps] = piece[rows, steps]
                for whole, new in zip(jax.tree.leaves(fleet), jax.tree.leaves(part), strict=True):
                    whole[group] = new[: len(group)]

    edges = np.cumsum([order.vehicles for order in orders])[:-1]
    parts = zip(*(np.split(values, edges) for values in (launch, path, state.arrived)), strict=True)
    return [_trimmed(Tracks(*part)) for part in parts]


def _trimmed(tracks: Tracks) -> Tracks:
    return tracks._replace(position=tracks.position[:, : tracks.lengths.max(initial=1)].copy())
