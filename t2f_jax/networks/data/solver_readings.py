"""Vehicles that move in the running solver, and read it at each of their steps.

A reading interpolated between two stored frames depends on the later one, which no vehicle could know and which may
be the very frame that it is asked to reconstruct. So the solver starts again from each stored frame, and runs up to
the next at the vehicles' own time step. Chaos has no time to part it from the record, and frames that no vehicle
crosses cost nothing.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from t2f_jax.core.errors import UserError
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.io.record import Block, Record
from t2f_jax.networks.data.segments import sense
from t2f_jax.physics.solver import restart, time_stepping
from t2f_jax.physics.solver.projection import Case
from t2f_jax.swimmer.rollouts import Order, Policy, Rollout, Tracks, World

LARGEST_ERROR = 0.2  # a frame lacks the cells at a body's surface, so a coarse wake errs by a few percent


class NotSolved(UserError):
    """A stored frame does not follow from the one before it."""


@functools.lru_cache(maxsize=1)
def _solver(case: Case) -> tuple[Callable, Callable]:
    """Compiled once for the validation and the test vehicles."""
    return restart.make_restart(case), time_stepping.make_advance(case.problem())


class Replay:
    """The fields at `ticks` even instants in each interval between frames.

    `error` is the largest rms difference so far between where the solver ended and the stored frame, over that
    frame's standard deviation.
    """

    def __init__(self, record: Record, case: Case, ticks: int):
        self.record, self.ticks, self.error = record, ticks, 0.0
        self._restart, self._advance = _solver(case)
        self._solid = case.solid()
        self._kept: dict[int, list[Array]] = {}

    def _interval(self, frame: int) -> list[Array]:
        record, channels = self.record, len(self.record.channels)
        stored = record.read(range(frame, frame + 2), record.fields)
        instants = [jnp.asarray(stored[:channels, 0])]
        state = self._restart(dict(zip(record.fields, stored[:, 0], strict=True)))
        for _ in range(self.ticks):
            state, fields = self._advance(state, record.frame_dt / self.ticks)
            instants.append(_mask_solid([fields[name] for name in record.channels], self._solid))
        error = float(_relative_error(instants.pop(), stored[:channels, 1], self._solid))
        if not error <= LARGEST_ERROR:
            raise NotSolved(f"frame {frame + 1} of {record.path} does not follow from frame {frame} by the equations")
        self.error = max(self.error, error)
        return instants

    def block(self, frame: int, after: int, stop: int) -> Block:
        """The interval that begins at `frame`, and `after` instants more, numbered in ticks.

        Beyond the frame `stop`, which no vehicle passes, the flow stands still.
        """
        frames = range(frame, min(frame + 1 + math.ceil(after / self.ticks), stop))
        self._kept = {k: self._kept.get(k) or self._interval(k) for k in frames}
        instants = [instant for k in frames for instant in self._kept[k]]
        if len(instants) < self.ticks + after:
            last = jnp.asarray(self.record.read(range(stop, stop + 1), self.record.channels)[:, 0])
            instants += [last] * (self.ticks + after)
        first = frame * self.ticks
        return Block(_stack_instants(instants[: self.ticks + after]), first, range(first, first + self.ticks))


@jax.jit
def _mask_solid(fields: list[Array], solid: Array) -> Float[Array, "channel y x"]:
    return jnp.where(solid[None], jnp.nan, jnp.stack(fields))


@jax.jit
def _stack_instants(instants: list[Array]) -> Float[Array, "channel instant y x"]:
    return jnp.stack(instants, 1)


@jax.jit
def _relative_error(solved: Array, stored: Array, solid: Array) -> Array:
    fluid = ~solid[None]
    squares = jnp.mean((solved - stored) ** 2, (1, 2), where=fluid)
    # A fluid at rest has no spread to compare with. Both flows are scaled to values near 1.
    return jnp.sqrt(jnp.max(squares / jnp.maximum(jnp.var(stored, (1, 2), where=fluid), 1e-4)))


def rollout(
    flow: Replay, world: World, policy: Policy, orders: Sequence[Order], patch: int, tick: Callable[[], object]
) -> list[Tracks]:
    """The tracks of each order, with their readings. `tick` is called after each frame."""
    record, ticks = flow.record, flow.ticks
    interpolate = Interpolator((record.grid.dx, record.grid.dy))
    fleet = Rollout(world, policy, orders, 1 / ticks, ticks)
    shape, channels = fleet.path.shape[:2], len(record.channels)
    points = np.zeros((*shape, channels), np.float32)
    patches = np.zeros((*shape, patch, patch, channels), np.float32)
    read, vehicles = jax.jit(functools.partial(sense, interpolate, patch)), np.arange(shape[0])[:, None]

    stops = np.repeat([order.frames.stop - 1 for order in orders], [order.vehicles for order in orders])
    for frame in range(min(o.frames.start for o in orders), max(o.frames.stop for o in orders)):
        steps = (frame - fleet.launch[:, None]) * ticks + np.arange(ticks)
        within, steps = (steps >= 0) & (steps < shape[1]), steps.clip(0, shape[1] - 1)
        if (under_way := (within & np.isfinite(fleet.path[vehicles, steps, 0])).any(1)).any():
            block = flow.block(frame, world.task.hold + 1, stops[under_way].max())
            fleet.advance(block, interpolate, world.solid)
            offset = fleet.path[vehicles, steps]
            readings = jax.device_get(
                read(block.values, np.arange(ticks) + np.zeros(steps.shape), np.nan_to_num(offset))
            )
            rows, columns = np.nonzero(within & np.isfinite(offset[..., 0]))
            for whole, new in zip((points, patches), readings, strict=True):
                whole[rows, steps[rows, columns]] = new[rows, columns]
        tick()
    return fleet.tracks(points, patches)
