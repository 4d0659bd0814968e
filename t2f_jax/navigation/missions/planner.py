"""The time to a goal from everywhere, which gives a heading wherever a vehicle finds itself.

For a speed s and a flow u, that time V solves V_t + u·∇V - s |∇V| + 1 = 0 backwards from the end of the plan. Each step
is half a step of swimming (Godunov's upwind rule), a step of drifting (semi-Lagrangian), and half a step of swimming.
It is coarser than `route`, and quick enough to be repeated thousands of times. Positions are from the corner.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid

CELLS = 128 * 64
COURANT = 1.4  # cells swum in a step; the two halves are stable up to √2
SETTLING = 2  # limits for which a steady plan is stepped, so that its first guess is forgotten
_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)
HEADINGS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Board:
    """The cells on which plans are made, and their time step."""

    grid: Grid
    fluid: Bool[NDArray, "y x"]
    open_edges: bool
    dt: float

    @classmethod
    def over(cls, domain: Grid, fluid: NDArray, open_edges: bool, fastest: float) -> "Board":
        """For vehicles no faster than `fastest`."""
        nx, ny = np.maximum(np.round(domain.size / math.sqrt(domain.size.prod() / CELLS)), 2).astype(int).tolist()
        dx, dy = (domain.size / (nx, ny)).tolist()
        grid = Grid(dx / 2, dy / 2, dx, dy, nx, ny)
        centres = np.stack(np.meshgrid(grid.x, grid.y), -1)
        return cls(grid, fluid[domain.local.cell_index(centres)], open_edges, COURANT * min(dx, dy) / fastest)

    @functools.cached_property
    def centres(self) -> Float[NDArray, "cell 2"]:
        return np.stack(np.meshgrid(self.grid.x, self.grid.y), -1).reshape(-1, 2)


class _Task(NamedTuple):
    """Lengths are in cells and times in steps. Pairs are (x, y)."""

    per_step: Array  # turns a velocity into those units
    swum: Array  # in half a step
    to_goal: Array
    aim: Array  # the radius about the goal at which the time is zero
    giving_up: Array
    fluid: Array
    wreck: Array


@functools.partial(jax.jit, static_argnames="open_edges")
def _earlier(value: Array, flow: Array, task: _Task, open_edges: bool) -> Array:
    def swim(value: Array) -> Array:
        around = jnp.pad(value, 1, "edge")
        across = jnp.maximum(value - jnp.minimum(around[1:-1, :-2], around[1:-1, 2:]), 0) * task.swum[0]
        up = jnp.maximum(value - jnp.minimum(around[:-2, 1:-1], around[2:, 1:-1]), 0) * task.swum[1]
        return jnp.where(task.fluid, value - jnp.sqrt(across**2 + up**2), task.wreck)

    rows, columns = jnp.indices(value.shape)

    def at(values: Array, shift: Array, margin: int = 0) -> Array:
        return map_coordinates(values, [rows + margin + shift[1], columns + margin + shift[0]], 1, "nearest")

    shift = flow.reshape(2, *value.shape) * task.per_step[:, None, None]
    shift = jnp.stack([at(component, shift / 2) for component in shift])
    swum = swim(value)
    value = 1 + at(jnp.pad(swum, 1, constant_values=task.wreck) if open_edges else swum, shift, int(open_edges))
    # A fast flow may carry a vehicle right across the goal in one step.
    share = jnp.clip(jnp.sum(shift * task.to_goal, 0) / (jnp.sum(shift**2, 0) + 1e-12), 0, 1)
    value = jnp.where(jnp.sum((task.to_goal - share[None] * shift) ** 2, 0) < task.aim**2, share, value)
    return jnp.where(task.fluid, jnp.minimum(swim(value), task.giving_up), task.wreck)


class Plan(NamedTuple):
    """The time to the goal at `start` and at each step after it. The last holds from then on."""

    board: Board
    start: float
    values: Sequence[Array]

    def time_to_go(self, time: float, position: Float[NDArray, "n 2"]) -> Float[NDArray, " n"]:
        index = min(round((time - self.start) / self.board.dt), len(self.values) - 1)
        return self.board.dt * self.board.grid.local.sample(np.asarray(self.values[index])[None], position)[:, 0]

    def heading(self, time: float, position: Float[NDArray, " 2"]) -> Float[NDArray, " 2"]:
        return HEADINGS[self.time_to_go(time, position + self.board.grid.cell.min() * HEADINGS).argmin()]


class Planner:
    """For one goal and speed. It aims within half of `radius`, which leaves room for error.

    Giving up costs `limit` plus the time that the rest would take in still water, so where the goal is out of reach a
    plan leads as close to it as it can. Land and an open edge cost more than giving up anywhere.
    """

    def __init__(self, board: Board, goal: NDArray, speed: float, radius: float, limit: float):
        grid, gap = board.grid, (goal - board.centres).T.reshape(2, *board.fluid.shape)
        giving_up = (limit + np.hypot(*gap) / speed) / board.dt
        self.board, self._steps = board, math.ceil(SETTLING * limit / board.dt)
        self._task = jax.device_put(
            _Task(
                per_step=board.dt / grid.cell,
                swum=speed * board.dt / 2 / grid.cell,
                to_goal=gap / grid.cell[:, None, None],
                aim=jnp.float32(max(radius / 2 / grid.cell.max(), 0.75)),
                giving_up=giving_up,
                fluid=jnp.asarray(board.fluid),
                wreck=jnp.float32(giving_up.max() + 1),
            )
        )

    def steady(self, flow: Float[NDArray, "2 cell"]) -> Plan:
        value, fixed = self._task.giving_up, jnp.asarray(flow)
        for _ in range(self._steps):
            value = _earlier(value, fixed, self._task, self.board.open_edges)
        return Plan(self.board, 0.0, [value])

    def leads(self, duration: float) -> NDArray:
        """The times after its start at which a plan for `duration` needs the flow."""
        return self.board.dt * (np.arange(max(math.ceil(duration / self.board.dt), 1)) + 0.5)

    def changing(self, start: float, flows: Float[NDArray, "lead 2 cell"], afterwards: Plan) -> Plan:
        """`afterwards` is a steady plan for the time beyond the last of `flows`."""
        values = [afterwards.values[-1]]
        for flow in flows[::-1]:
            values.append(_earlier(values[-1], flow, self._task, self.board.open_edges))
        return Plan(self.board, start, values[::-1])
