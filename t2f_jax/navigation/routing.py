"""The fastest way to a goal, at a fixed speed through the fluid.

The planner's time-to-go field decides on which side of each island and eddy to pass. The path that follows it is then
optimised until it ends on the goal. The plan's horizon is doubled until that succeeds, and each plan covers only the
area that the vehicle could cross in that time, so a short trip gets fine cells.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.core import particles
from t2f_jax.navigation.flow_table import FlowTable, Forecast, grid_over
from t2f_jax.navigation.planner import COURANT, HEADINGS, Plan, Planner, PlanningGrid
from t2f_jax.navigation.search_area import Rasteriser, SearchArea, search_area
from t2f_jax.navigation.trajectory_optimisation import Path, optimise, thrust

CROSSINGS = 6  # of the estimate's area, after which the search ends
GROWTH = 3  # how far a way round land may lead beyond that area, in lengths of its longer side
DRIFT_RATIO = 3  # how many times farther the flow may go in a step of a plan than a vehicle may swim
FEWEST_STEPS, MOST_STEPS = 32, 2000  # of a plan
FEWEST_LEGS, MOST_LEGS = 96, 256
ARRIVAL = 1.5  # cells from the goal, at which a path is worth optimising
HOPELESS = 0.002  # a path is given up when the plan expects to have less than this share of its time to spare
MISLED = 0.8  # a plan that expected to need less than this share of its route's time is made again
ATTEMPTS = 3  # at optimising, for each plan
SHARP_TURN, TURNING_TIME = 0.1, 0.02  # in radians; and the share of a leg in which such a turn is made
SWEEPS = 4  # of the heading, on a leg that needs less than the full speed
_CONTROLS = np.concatenate([HEADINGS[::2], 0.4 * HEADINGS[::6]])  # the shorter steps fit into narrow bends


class Route(NamedTuple):
    """Time counts from departure. The heading is an angle on the map, and changes linearly between its values."""

    time: Float[NDArray, " n"]
    position: Float[NDArray, "n 2"]
    heading: Float[NDArray, " n"]


class Unreachable(Exception):
    def __init__(self, horizon: float, landlocked: bool):
        self.horizon, self.landlocked = horizon, landlocked


def _plan(table: FlowTable, area: SearchArea, horizon: float, earliest: float) -> Plan:
    grid, centres = area.grid, area.grid.centres.reshape(-1, 2)
    flow, speed = table.at_points(centres), table.vehicle_speed(centres).reshape(area.fluid.shape)
    some = centres[area.fluid.ravel()][:: 1 + area.fluid.sum() // 500]
    fast = np.quantile([np.linalg.norm(table.velocity(time, some), axis=1) for time in table.times], 0.9)
    dt = min(grid.cell.min() * DRIFT_RATIO * COURANT / (fast or 1e-300), np.diff(table.times).min(initial=np.inf))
    dt = min(max(dt, horizon / MOST_STEPS), horizon / FEWEST_STEPS, COURANT * grid.cell.min() / speed.max())
    dt = horizon / math.ceil(horizon / dt) * (1 + 1e-9)
    planner = Planner(PlanningGrid(grid, area.fluid, True, dt), area.gates[1], speed, 0.0, horizon, cautious=False)
    if len(table.times) == 1 and not earliest:
        return planner.steady(flow(0.0), horizon)
    leads = planner.leads(horizon)
    return planner.unsteady(0.0, horizon, lambda step: flow(leads[step]), earliest=earliest)


def _approaches(table: FlowTable, plan: Plan, gates: NDArray, horizon: float) -> Iterator[Path]:
    """The path that follows the plan, up to each time that it comes near the goal."""
    (here, goal), land, dt, earliest = gates, plan.cells.land, plan.cells.dt, 0.0
    path, near = [(*here, 0.0)], ARRIVAL * plan.cells.grid.cell.max()
    for time in dt * np.arange(math.ceil(horizon / dt)):
        speed = table.vehicle_speed(here[None])
        own, starts = speed * _CONTROLS, np.tile(here, (len(_CONTROLS), 1))
        ends = particles.step([table.velocity, lambda *_, own=own: own], time, starts, dt, particles.MIDPOINT)
        if not (clear := land.landfall(starts, ends) > 1).any():
            # The optimisation finds out whether the vehicle can keep off this shore.
            ends, clear = particles.strand(land, starts, starts + dt * own)[0], ~clear
        ends = ends[clear]
        to_go = plan.time_to_go(time + dt, ends)
        if to_go.min() > (1 - HOPELESS) * (horizon if len(plan.values) == 1 else horizon - time - dt) > 4 * dt:
            return
        step = ends[to_go.argmin()] - here
        share = np.clip(step @ (goal - here) / (step @ step or 1), 0.1, 1)
        gap = np.linalg.norm(goal - (closest := here + share * step))
        if time >= earliest and gap < near and land.landfall(closest, goal) > 1:
            arrival, earliest = time + share * dt, 1.25 * (time + dt)
            yield np.array([*path, (*closest, arrival), (*goal, arrival + max(gap / speed[0], dt / 10))])
        here = here + step
        path.append((*here, time + dt))


def _legs(table: FlowTable, area: SearchArea, path: Path) -> Path:
    """The same way in as many legs as the flow needs, and with more where those would cut across land."""
    cells = np.linalg.norm(np.diff(path[:, :2], axis=0) / table.grid.cell, axis=1).sum()
    count = int(np.clip(max(cells, 2 * np.sum(table.times < path[-1, 2])), FEWEST_LEGS, MOST_LEGS))
    times = np.linspace(0, path[-1, 2], count + 1)
    while True:
        position = np.column_stack([np.interp(times, path[:, 2], path[:, axis]) for axis in (0, 1)])
        aground = np.append(area.land.landfall(position[:-1], position[1:]) <= 1, False)
        skipped = path[aground[np.searchsorted(times, path[:, 2], "right") - 1], 2]
        if len(finer := np.union1d(times, skipped)) == len(times):
            return np.column_stack([position, times])
        times = finer


def _join_ends(table: FlowTable, area: SearchArea, path: Path, ends: NDArray) -> tuple[Path, NDArray]:
    """A path between the gates, led on to the ends; and which of its vertices may move."""
    free = np.ones(len(path), bool)
    for end in ends[::-1]:
        for position in area.last_afloat(path[-1, :2], end), end:
            if (gap := np.linalg.norm(position - path[-1, :2])) > 1e-3 * area.raster.cell.min():
                path, free = np.vstack([path, (*position, path[-1, 2] + gap / table.speed)]), np.append(free, False)
            free[-1] = False
        path[-1, :2] = end
        # Backwards for the start, and then forwards again.
        path, free = path[::-1] * (1, 1, -1) + (0, 0, path[-1, 2]), free[::-1]
    return path, free


def _route(table: FlowTable, path: Path) -> Route:
    """The headings that fly the legs. A vehicle that must wait, as for a tide, weaves about its course."""
    own, time, duration = thrust(table, path[:-1], path[1:]), path[:, 2], np.diff(path[:, 2])
    course, effort = np.unwrap(np.arctan2(own[:, 1], own[:, 0])), np.linalg.norm(own, axis=1) / duration
    # A heading that sweeps evenly from -a to a makes good sin(a) / a of the speed.
    sweep = np.linspace(1, 0, 200)
    weave = np.where(effort < 0.995, np.pi * np.interp(effort, np.sinc(sweep), sweep), 0)
    before, after = np.append(course[0], course + weave), np.append(course + weave, course[-1])
    knots, sharp = [*zip(time, (before + after) / 2, strict=True)], abs(after - before) > SHARP_TURN
    shares = np.linspace(TURNING_TIME, 1 - TURNING_TIME, SWEEPS + 1)
    for leg in range(len(course)):
        needed = range(SWEEPS + 1) if weave[leg] else [0] * int(sharp[leg]) + [SWEEPS] * int(sharp[leg + 1])
        knots += [(time[leg] + shares[k] * duration[leg], course[leg] + (-1) ** k * weave[leg]) for k in needed]
    times, heading = np.array(sorted(knots)).T
    return Route(times, np.column_stack([np.interp(times, time, path[:, axis]) for axis in (0, 1)]), heading)


def _search(
    table: FlowTable, area: SearchArea, ends: NDArray, horizon: float, earliest: float
) -> tuple[Path | None, float]:
    """A path that arrives by `horizon`, if the plan leads to one; and the time that the plan expected to need."""
    plan = _plan(table, area, horizon, earliest)
    expected = plan.time_to_go(0.0, area.gates)[0]
    for approach in itertools.islice(_approaches(table, plan, area.gates, horizon), ATTEMPTS):
        path = optimise(table, area, *_join_ends(table, area, _legs(table, area, approach), ends))
        if path is not None and path[-1, 2] <= horizon:
            return path, expected
    return None, expected


def _boxes(forecast: Forecast, ends: NDArray, land: Rasteriser, walls: bool) -> Iterator[tuple[float, NDArray]]:
    """Ever longer horizons, each with the lower and upper corner of the area to search."""
    grid, speeds, distance = forecast.grid, forecast.flow_speeds(), float(np.linalg.norm(ends[1] - ends[0]))
    known = np.array([grid.corner, grid.corner + grid.size])
    if not grid.holds(ends).all():
        known = np.array(
            [np.minimum(known[0], ends.min(0) - distance / 5), np.maximum(known[1], ends.max(0) + distance / 5)]
        )
    side, fast = np.ptp(known, axis=0).max(), float(np.quantile(speeds, 0.9))
    horizon, longest = 1.5 * distance / (forecast.speed + float(speeds.mean())), side / max(forecast.speed, fast / 4)
    while horizon < 2 * CROSSINGS * longest:
        reach = max(horizon * (forecast.speed + fast), 1.5 * distance) / 2
        box = ends.mean(0) + np.array([[-reach], [reach]])
        inside = box.clip(*known)
        # The flow beyond the estimate's grid is hardly known, so only land is a reason to go there.
        coastal = not walls and land(grid_over(inside[0], inside[1], 64**2)).any()
        yield horizon, box.clip(known[0] - GROWTH * side, known[1] + GROWTH * side) if coastal else inside
        horizon *= 2


def fastest(forecast: Forecast, ends: Float[NDArray, "2 2"], land: Rasteriser, walls: bool) -> Route:
    """From the first of `ends` to the second. With `walls`, it stays on the estimate's grid.

    Raises:
      Unreachable: if it finds none.
    """
    horizon, landlocked = 0.0, True
    for horizon, (low, high) in _boxes(forecast, ends, land, walls):
        if area := search_area(ends, low, high, land):
            table, landlocked = forecast.table(low, high, horizon), False
            path, expected = _search(table, area, ends, horizon, 0.0)
            if path is None:
                continue
            if expected < MISLED * path[-1, 2]:
                # The plan's blur made it count on an early arrival that fails, and so it may have spurned a sure way.
                second = _search(table, area, ends, horizon, MISLED * path[-1, 2])[0]
                path = path if second is None or second[-1, 2] > path[-1, 2] else second
            return _route(table, path)
    raise Unreachable(horizon, landlocked)
