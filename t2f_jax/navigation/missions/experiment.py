"""Missions drawn by a fixed rule, each flown by every way of steering. The rule reads none of the frames flown in."""

import functools
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.sampling import Outlook
from t2f_jax.core.errors import UserError
from t2f_jax.navigation.flow_table import grid_over
from t2f_jax.navigation.missions import policies
from t2f_jax.navigation.missions.true_flow import Mission, SteeringPolicy, Trajectory, TrueFlow, sail
from t2f_jax.navigation.planner import COURANT, Plan, Planner, PlanningGrid

SPEEDS = (0.5, 1.0)  # in rms speeds of the flow
CROSSINGS = 3  # the time limit, in shorter sides of the domain at that rms speed
PLANS = 32  # within the time limit, but at most one a frame
GOALS = 100  # that are tried for one mission
CELLS = 128 * 64  # of a plan
SETTLING = 2  # time limits for which a steady plan is stepped, so that its first guess is forgotten


def planning_grid(true_flow: TrueFlow, fastest: float) -> PlanningGrid:
    """For vehicles no faster than `fastest`."""
    grid = grid_over(true_flow.grid.corner, true_flow.grid.corner + true_flow.grid.size, CELLS)
    fluid = true_flow.fluid[true_flow.grid.cell_index(grid.centres)]
    return PlanningGrid(grid, fluid, true_flow.open_edges, COURANT * grid.cell.min() / fastest)


class RoutingExperiment:
    """`rms_speed` is that of the training frames, and `radius` the distance at which a vehicle has arrived."""

    def __init__(self, true_flow: TrueFlow, rom: ReducedOrderModel, rms_speed: float, radius: float):
        self.true_flow, self.rom, self.speeds = true_flow, rom, [share * rms_speed for share in SPEEDS]
        self._board = planning_grid(true_flow, max(self.speeds))
        self._outlook = Outlook(rom, self._board.centres - rom.grid.corner)
        crossing = true_flow.grid.size.min() / rms_speed / rom.dt
        self._frames = max(1, min(round(CROSSINGS * crossing), 2 * len(true_flow.frames) // 3))
        self.limit, self.every = self._frames * rom.dt, max(1, round(self._frames / PLANS))
        self.radius = max(radius, 1.5 * float(self._board.grid.cell.max()))
        self._coarse = functools.cache(
            lambda k: true_flow.grid.sample(true_flow.flow(k), self._board.centres).T.astype("f4")
        )
        self._usual = functools.lru_cache(1)(self._on_the_mean)

    def _on_the_mean(self, x: float, y: float, speed: float) -> tuple[Planner, Plan]:
        planner = Planner(self._board, np.array([x, y]), speed, self.radius, self.limit, cautious=True)
        return planner, planner.steady(self._outlook.mean, SETTLING * self.limit)

    def mission(self, speed: float, share: float, random: np.random.Generator) -> Mission:
        """It leaves a `share` of the way from the earliest possible departure to the latest.

        The goal is anywhere in the fluid. The start is anywhere from which the plan on the mean needs between a
        quarter and a half of the time limit; if no start takes that long, then at least half as long as the farthest.
        """
        centres = self._board.centres[self._board.fluid.ravel()]
        first = self.true_flow.frames[int(share * (len(self.true_flow.frames) - self._frames))]
        for goal in random.choice(centres, GOALS):
            needs = self._usual(*goal, speed)[1].time_to_go(0.0, centres)
            possible = (needs <= self.limit / 2) & (np.linalg.norm(centres - goal, axis=1) > 2 * self.radius)
            if possible.any():
                least = self.limit / 4 if needs[possible].max() > self.limit / 4 else needs[possible].max() / 2
                start = random.choice(centres[possible & (needs >= least)])
                return Mission(range(first, first + self._frames + 1), start, goal, speed, self.radius)
        raise UserError(
            f"The record's later frames are too short for a mission: in {self.limit / 2:.3g} time units, a vehicle "
            "hardly leaves its start. Use a longer record, or raise --config.split.later."
        )

    def _true(self, time: float) -> NDArray:
        frame, share = self.true_flow.between(time)
        return (1 - share) * self._coarse(frame) + share * self._coarse(frame + 1)

    def fly(self, mission: Mission, broadcast: Mapping[float, NDArray]) -> dict[str, Trajectory]:
        """`broadcast` has a fleet's estimate of the modes at each frame's time."""
        planner, usual = self._usual(*mission.goal, mission.speed)
        departure = self.true_flow.record.time[mission.frames[0]]
        future = np.array([self._true(departure + lead) for lead in planner.leads(self.limit)])

        def replanning(source: policies.Source) -> SteeringPolicy:
            return policies.Replanning(planner, usual, self._outlook, source, self.every, self.limit / 2)

        crew: dict[str, SteeringPolicy] = {
            "straight": policies.Straight(mission.goal),
            "mean": policies.Following(usual),
            "estimate": replanning(policies.OwnReadings(PODKalmanFilter.of(self.rom))),
            "fleet": replanning(policies.Broadcast(broadcast)),
            "truth": policies.Following(planner.unsteady(departure, self.limit, future.__getitem__, usual)),
        }
        return dict(zip(crew, sail(self.true_flow, mission, list(crew.values()), self._board.dt / 2), strict=True))
