"""The time to a goal from everywhere, which gives a heading wherever a vehicle finds itself.

For a speed s and a flow u, that time V solves the Hamilton-Jacobi equation V_t + u·∇V - s |∇V| + 1 = 0 backwards from
the end of the plan. Each step is half a step of swimming (Godunov's upwind rule), a step of drifting (semi-Lagrangian),
and half a step of swimming. Both go along rows and columns and end at the shore, so neither crosses thin land.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask

COURANT = 1.4  # cells swum in a step; the two halves are stable up to √2
SIGHT = 16  # cells about the goal from which a step may reach it
KEPT_BYTES = 2e8  # of one plan
_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)
HEADINGS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1)


def _free_run(fluid: Bool[NDArray, "y x"], axis: int, open_edges: bool) -> Float[NDArray, "2 y x"]:
    """How many cells one can go backwards and forwards along `axis` before land, or an open edge."""
    index = np.indices(fluid.shape)[axis]
    edge = -1.0 if open_edges else -np.inf
    backwards, forwards = (
        index - 1 - np.maximum.accumulate(np.where(cells, edge, index), axis) for cells in (fluid, np.flip(fluid, axis))
    )
    return np.maximum([backwards, np.flip(forwards, axis)], 0)


@dataclasses.dataclass(frozen=True, eq=False)
class PlanningGrid:
    """The cells on which plans are made, and their time step. A vehicle may be lost over `open_edges`."""

    grid: Grid
    fluid: Bool[NDArray, "y x"]
    open_edges: bool
    dt: float

    @functools.cached_property
    def centres(self) -> Float[NDArray, "cell 2"]:
        return self.grid.centres.reshape(-1, 2)

    @functools.cached_property
    def land(self) -> LandMask:
        return LandMask.on(self.grid, ~self.fluid, walled=True)

    @functools.cached_property
    def free_runs(self) -> Float[NDArray, "2 2 y x"]:
        return np.array([_free_run(self.fluid, axis, self.open_edges) for axis in (1, 0)])


class _Problem(NamedTuple):
    """Lengths are in cells and times in steps. Pairs are (x, y)."""

    per_step: Array  # turns a velocity into those units
    swum: Array  # in half a step
    to_goal: Array
    aim: Array  # the radius about the goal at which the time is zero; it is zero for cells that cannot see the goal
    fluid: Array
    free_runs: Array
    resisted: Array  # how far the flow may push towards land without a wreck
    give_up_cost: Array
    wreck_cost: Array


@jax.jit
def _shift(flow: Array, problem: _Problem) -> Float[Array, "2 y x"]:
    """By the midpoint rule. A path goes along its row first, so the move along a column starts a `u` downstream."""
    (u, v), (rows, columns) = flow.reshape(problem.to_goal.shape) * problem.per_step, jnp.indices(problem.fluid.shape)
    across = map_coordinates(u, [rows + v / 2, columns + u / 2], 1, "nearest")
    return jnp.stack([across, map_coordinates(v, [rows + v / 2, columns - u / 2], 1, "nearest")])


@jax.jit
def _step_back(value: Array, shift: Array, problem: _Problem, ceiling: float, may_arrive: bool) -> Array:
    rows, columns = jnp.indices(value.shape)
    wreck_cost = jnp.minimum(problem.wreck_cost, ceiling)

    def swim(value: Array) -> Array:
        around = jnp.pad(value, 1, "edge")
        across = jnp.maximum(value - jnp.minimum(around[1:-1, :-2], around[1:-1, 2:]), 0) * problem.swum[0]
        up = jnp.maximum(value - jnp.minimum(around[:-2, 1:-1], around[2:, 1:-1]), 0) * problem.swum[1]
        return jnp.where(problem.fluid, value - jnp.sqrt(across**2 + up**2), wreck_cost)

    def drift(value: Array, shift: Array, component: int) -> Array:
        axis, (backwards, forwards) = 1 - component, problem.free_runs[component]
        held = jnp.clip(shift, -backwards, forwards)
        index = jnp.clip((rows, columns)[axis] + held, 0, value.shape[axis] - 1)
        low, high = (jnp.take_along_axis(value, f(index).astype(int), axis, mode="clip") for f in (jnp.floor, jnp.ceil))
        value = low + (index - jnp.floor(index)) * (high - low)
        wrecked = jnp.clip(abs(shift - held) - problem.resisted[component], 0, 1)
        return value + wrecked * (wreck_cost - value)

    value = 1 + drift(drift(swim(value), shift[1], 1), shift[0], 0)
    # A fast flow may carry a vehicle right across the goal in one step.
    share = jnp.clip(jnp.sum(shift * problem.to_goal, 0) / (jnp.sum(shift**2, 0) + 1e-12), 0, 1)
    arrives = may_arrive & (jnp.sum((problem.to_goal - share[None] * shift) ** 2, 0) < problem.aim**2)
    value = jnp.where(arrives, share, value)
    return jnp.where(problem.fluid, jnp.minimum(swim(value), problem.give_up_cost).clip(max=ceiling), wreck_cost)


class Plan(NamedTuple):
    """The steps to the goal at `start`, and at each `interval` after it. The last values hold from then on."""

    cells: PlanningGrid
    start: float
    interval: float
    values: Sequence[Array]
    cautious: bool

    def time_to_go(self, time: float, position: Float[NDArray, "n 2"]) -> Float[NDArray, " n"]:
        values = np.asarray(self.values[min(round((time - self.start) / self.interval), len(self.values) - 1)])
        if not self.cautious:
            values = np.where(self.cells.fluid, values, np.nan)
        return self.cells.dt * np.nan_to_num(self.cells.grid.sample(values[None], position)[:, 0], nan=np.inf)

    def heading(self, time: float, position: Float[NDArray, " 2"]) -> Float[NDArray, " 2"]:
        return HEADINGS[self.time_to_go(time, position + self.cells.grid.cell.min() * HEADINGS).argmin()]


class Planner:
    """For one goal, and a speed that may differ from cell to cell. It aims within half of `radius`.

    A `cautious` plan is for a flow that is not known exactly. Giving up costs `limit` plus the time that the rest would
    take in still water, so where the goal is out of reach it leads as close as it can. A wreck, on land or over an open
    edge, costs more than giving up anywhere, and any push towards the shore is a risk of one.

    In any other plan, a failure costs just the time that the plan has left, and only a push that the vehicle cannot
    swim against is a wreck. Interpolation blurs the cost of failure into its neighbours, so a higher one would hide
    narrow channels and ways that only just succeed.
    """

    def __init__(
        self, cells: PlanningGrid, goal: NDArray, speed: NDArray | float, radius: float, limit: float, cautious: bool
    ):
        self.cells, self._cautious = cells, cautious
        grid, cell = cells.grid, cells.grid.cell[:, None, None]
        gap = np.moveaxis(goal - grid.centres, -1, 0)
        give_up_cost, swum = (limit + np.hypot(*gap) / speed) / cells.dt, speed * cells.dt / 2 / cell
        aim = max(radius / 2 / grid.cell.max(), 0.75)
        in_sight = np.hypot(*gap / cell) < aim + SIGHT
        in_sight[in_sight] = cells.land.landfall(goal, grid.centres[in_sight]) > 1
        self._problem = jax.device_put(
            _Problem(
                per_step=cells.dt / cell,
                swum=swum,
                to_goal=gap / cell,
                aim=jnp.asarray(aim * in_sight),
                fluid=jnp.asarray(cells.fluid),
                free_runs=jnp.asarray(cells.free_runs),
                resisted=(0 if cautious else 2) * swum,
                give_up_cost=give_up_cost,
                wreck_cost=jnp.float32(give_up_cost.max() + 1),
            )
        )

    def _last_values(self) -> Array:
        return self._problem.give_up_cost * self._cautious

    def _step_back(self, value: Array, shift: Array, steps_left: int, may_arrive: bool = True) -> Array:
        return _step_back(value, shift, self._problem, math.inf if self._cautious else float(steps_left), may_arrive)

    def leads(self, duration: float) -> NDArray:
        """The times after its start at which a plan for `duration` needs the flow."""
        return self.cells.dt * (np.arange(max(math.ceil(duration / self.cells.dt), 1)) + 0.5)

    def steady(self, flow: Float[NDArray, "2 cell"], duration: float) -> Plan:
        """It knows of the ways that take no longer than `duration`."""
        value, shift = self._last_values(), _shift(flow, self._problem)
        for left in range(len(self.leads(duration))):
            value = self._step_back(value, shift, left + 1)
        return Plan(self.cells, 0.0, self.cells.dt, [value], self._cautious)

    def unsteady(
        self,
        start: float,
        duration: float,
        flow: Callable[[int], Float[NDArray, "2 cell"]],
        afterwards: Plan | None = None,
        earliest: float = 0.0,
    ) -> Plan:
        """`flow(k)` is the flow at the k-th of `leads`. `afterwards` is a steady plan for the time beyond them.

        An arrival less than `earliest` after the start does not count.
        """
        value = afterwards.values[-1] if afterwards else self._last_values()
        values, steps = [value], len(self.leads(duration))
        stride = math.ceil(steps * value.nbytes / KEPT_BYTES)
        for step in reversed(range(steps)):
            shift = _shift(flow(step), self._problem)
            value = self._step_back(value, shift, steps - step, bool(step * self.cells.dt >= earliest))
            if step % stride == 0:
                values.append(value.block_until_ready())
        return Plan(self.cells, start, stride * self.cells.dt, values[::-1], self._cautious)
