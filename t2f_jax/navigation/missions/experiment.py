"""Vehicles on their way to a goal through the true flow, steered by policies that differ in what they know of it.

Missions are drawn by a fixed rule, which reads none of the frames flown in, and every policy flies each of them.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.sampling import PointForecast
from t2f_jax.core.errors import UserError
from t2f_jax.navigation.flow_table import grid_over
from t2f_jax.navigation.missions.true_flow import TrueFlow
from t2f_jax.navigation.planner import COURANT, Plan, Planner, PlanningGrid
from t2f_jax.navigation.search_area import rasteriser

SPEEDS = (0.5, 1.0)  # in rms speeds of the flow
CROSSINGS = 3  # the time limit, in shorter sides of the domain at that rms speed
PLANS = 32  # within the time limit, but at most one a frame
GOALS = 100  # that are tried for one mission
CELLS = 128 * 64  # of a plan
SETTLING = 2  # time limits for which a steady plan is stepped, so that its first guess is forgotten
FORESIGHT = 1.5  # how far a new plan looks ahead, in times to go by the last


class SteeringPolicy(Protocol):
    def observe(self, time: float, position: Float[NDArray, " 2"], values: Float[NDArray, " channel"]) -> None:
        """Called at each frame's time, with that frame's values at the vehicle. They are NaN in a gap."""

    def heading(self, time: float, position: Float[NDArray, " 2"]) -> Float[NDArray, " 2"]:
        """A unit vector."""


@dataclasses.dataclass(frozen=True)
class DirectPolicy:
    goal: NDArray

    def observe(self, time: float, position: NDArray, values: NDArray) -> None:
        pass

    def heading(self, time: float, position: NDArray) -> NDArray:
        return (self.goal - position) / np.linalg.norm(self.goal - position)


@dataclasses.dataclass(frozen=True)
class FixedPlanPolicy:
    """A plan holds the best heading from every place, so to follow it is to plan again at every step."""

    plan: Plan

    def observe(self, time: float, position: NDArray, values: NDArray) -> None:
        pass

    def heading(self, time: float, position: NDArray) -> NDArray:
        return self.plan.heading(time, position)


class CoefficientSource(Protocol):
    def observe(self, time: float, position: NDArray, values: NDArray) -> None: ...

    def coefficients(self, time: float) -> NDArray:
        """The modes' coefficients, as estimated at `time`."""


class OwnObservations:
    def __init__(self, assimilator: PODKalmanFilter):
        self._assimilator = assimilator
        self._pending: list[tuple[float, NDArray, NDArray]] = []

    def observe(self, time: float, position: NDArray, values: NDArray) -> None:
        if not np.isnan(values).all():
            self._pending.append((time, position, values))

    def coefficients(self, time: float) -> NDArray:
        if self._pending:
            columns = map(np.array, zip(*self._pending, strict=True))
            observations = Observations(np.zeros(len(self._pending), int), *columns)
            self._assimilator, self._pending = self._assimilator.update(observations)[0], []
        return np.asarray(self._assimilator.state_at(time).gaussian.mean)


@dataclasses.dataclass(frozen=True)
class FleetBroadcast:
    """What other vehicles had estimated by each frame's time."""

    by_time: Mapping[float, NDArray]

    def observe(self, time: float, position: NDArray, values: NDArray) -> None:
        pass

    def coefficients(self, time: float) -> NDArray:
        return self.by_time[time]


class ReplanningPolicy:
    """Plans on a new forecast at `every` so many observations. Beyond `reach` ahead, it counts on the `mean_plan`."""

    def __init__(
        self,
        planner: Planner,
        mean_plan: Plan,
        outlook: PointForecast,
        source: CoefficientSource,
        every: int,
        reach: float,
    ):
        self._planner, self._mean_plan, self._outlook, self._source = planner, mean_plan, outlook, source
        self._plan, self._every, self._reach, self._count = mean_plan, every, reach, 0

    def observe(self, time: float, position: NDArray, values: NDArray) -> None:
        self._source.observe(time, position, values)
        if self._count % self._every == 0:
            ahead = min(FORESIGHT * self._plan.time_to_go(time, position[None])[0], self._reach)
            flows = self._outlook.ahead(self._source.coefficients(time), self._planner.leads(ahead))
            self._plan = self._planner.unsteady(time, ahead, flows.__getitem__, self._mean_plan)
        self._count += 1

    def heading(self, time: float, position: NDArray) -> NDArray:
        return self._plan.heading(time, position)


class Mission(NamedTuple):
    frames: range  # from that of the departure to that at which time is up
    start: Float[NDArray, " 2"]
    goal: Float[NDArray, " 2"]
    speed: float
    radius: float  # within which a vehicle has arrived


class Trajectory(NamedTuple):
    time: float  # from departure to arrival; NaN if it did not arrive
    lost: bool
    path: Float[NDArray, "step 2"]


def _entry(before: NDArray, after: NDArray, radius: float) -> NDArray:
    """The share of each step at which it comes within `radius` of the origin, or NaN."""
    step = after - before
    a, b, c = np.maximum(np.sum(step**2, 1), 1e-300), np.sum(before * step, 1), np.sum(before**2, 1) - radius**2
    share = (-b - np.sqrt(np.maximum(b**2 - a * c, 0))) / a
    return np.where((b**2 >= a * c) & (share >= 0) & (share <= 1), share, np.nan)


def simulate(
    true_flow: TrueFlow, mission: Mission, policies: Sequence[SteeringPolicy], longest_step: float
) -> list[Trajectory]:
    """One vehicle for each policy, which learns of the flow only through `observe`."""
    record, steps = true_flow.record, math.ceil(true_flow.record.frame_dt / longest_step)
    dt, position = record.frame_dt / steps, np.tile(mission.start, (len(policies), 1))
    paths = [[mission.start] for _ in policies]
    arrival, lost = np.full(len(policies), np.nan), np.zeros(len(policies), bool)
    for tick in range(steps * (len(mission.frames) - 1)):
        if not len(under_way := np.flatnonzero(np.isnan(arrival) & ~lost)):
            break
        frame, here = mission.frames[tick // steps], position[under_way]
        time = float(record.time[frame]) + tick % steps * dt
        if tick % steps == 0:
            for index, place, values in zip(
                under_way.tolist(), here, true_flow.grid.sample(true_flow.measured(frame), here), strict=True
            ):
                policies[index].observe(time, place, values)
        headings = np.array([policies[index].heading(time, position[index]) for index in under_way.tolist()])
        position[under_way], gone = true_flow.advance(time, dt, here, mission.speed * headings)
        share = _entry(here - mission.goal, position[under_way] - mission.goal, mission.radius)
        arrival[under_way] = dt * (tick + share)
        lost[under_way] = gone & np.isnan(arrival[under_way])
        for index in under_way.tolist():
            paths[index].append(position[index].copy())
    return [
        Trajectory(float(time), bool(gone), np.array(path))
        for time, gone, path in zip(arrival, lost, paths, strict=True)
    ]


def planning_grid(true_flow: TrueFlow, fastest: float) -> PlanningGrid:
    """For vehicles no faster than `fastest`."""
    grid = grid_over(true_flow.grid.corner, true_flow.grid.corner + true_flow.grid.size, CELLS)
    fluid = ~rasteriser(true_flow.grid, ~true_flow.fluid)(grid)
    return PlanningGrid(grid, fluid, true_flow.open_edges, COURANT * grid.cell.min() / fastest)


class RoutingExperiment:
    """`rms_speed` is that of the training frames, and `radius` the distance at which a vehicle has arrived."""

    def __init__(self, true_flow: TrueFlow, rom: ReducedOrderModel, rms_speed: float, radius: float):
        self.true_flow, self.rom, self.speeds = true_flow, rom, [share * rms_speed for share in SPEEDS]
        self._cells = planning_grid(true_flow, max(self.speeds))
        self._outlook = PointForecast(rom, self._cells.centres - rom.grid.corner)
        crossing = true_flow.grid.size.min() / rms_speed / rom.dt
        self._frames = max(1, min(round(CROSSINGS * crossing), 2 * len(true_flow.frames) // 3))
        self.limit, self.every = self._frames * rom.dt, max(1, round(self._frames / PLANS))
        self.radius = max(radius, 1.5 * float(self._cells.grid.cell.max()))
        self._coarse_frame = functools.cache(
            lambda k: true_flow.grid.sample(true_flow.flow(k), self._cells.centres).T.astype("f4")
        )
        self._mean_plan = functools.lru_cache(1)(self._plan_on_mean)

    def _plan_on_mean(self, x: float, y: float, speed: float) -> tuple[Planner, Plan]:
        planner = Planner(self._cells, np.array([x, y]), speed, self.radius, self.limit, cautious=True)
        return planner, planner.steady(self._outlook.mean, SETTLING * self.limit)

    def mission(self, speed: float, share: float, random: np.random.Generator) -> Mission:
        """It leaves a `share` of the way from the earliest possible departure to the latest.

        The goal is anywhere in the fluid. The start is anywhere from which the plan on the mean needs between a
        quarter and a half of the time limit; if no start takes that long, then at least half as long as the farthest.
        """
        centres = self._cells.centres[self._cells.fluid.ravel()]
        first = self.true_flow.frames[int(share * (len(self.true_flow.frames) - self._frames))]
        for goal in random.choice(centres, GOALS):
            time_to_go = self._mean_plan(*goal, speed)[1].time_to_go(0.0, centres)
            possible = (time_to_go <= self.limit / 2) & (np.linalg.norm(centres - goal, axis=1) > 2 * self.radius)
            if possible.any():
                longest = time_to_go[possible].max()
                least = self.limit / 4 if longest > self.limit / 4 else longest / 2
                start = random.choice(centres[possible & (time_to_go >= least)])
                return Mission(range(first, first + self._frames + 1), start, goal, speed, self.radius)
        raise UserError(
            f"The record's later frames are too short for a mission: in {self.limit / 2:.3g} time units, a vehicle "
            "hardly leaves its start. Use a longer record, or raise --config.split.later."
        )

    def _true_velocity(self, time: float) -> NDArray:
        frame, share = self.true_flow.between(time)
        return (1 - share) * self._coarse_frame(frame) + share * self._coarse_frame(frame + 1)

    def fly(self, mission: Mission, broadcast: Mapping[float, NDArray]) -> dict[str, Trajectory]:
        """`broadcast` has a fleet's estimate of the modes at each frame's time."""
        planner, mean_plan = self._mean_plan(*mission.goal, mission.speed)
        departure = self.true_flow.record.time[mission.frames[0]]
        future = np.array([self._true_velocity(departure + lead) for lead in planner.leads(self.limit)])

        def replanning(source: CoefficientSource) -> SteeringPolicy:
            return ReplanningPolicy(planner, mean_plan, self._outlook, source, self.every, self.limit / 2)

        policies: dict[str, SteeringPolicy] = {
            "straight": DirectPolicy(mission.goal),
            "mean": FixedPlanPolicy(mean_plan),
            "estimate": replanning(OwnObservations(PODKalmanFilter.of(self.rom))),
            "fleet": replanning(FleetBroadcast(broadcast)),
            "truth": FixedPlanPolicy(planner.unsteady(departure, self.limit, future.__getitem__, mean_plan)),
        }
        trajectories = simulate(self.true_flow, mission, list(policies.values()), self._cells.dt / 2)
        return dict(zip(policies, trajectories, strict=True))
