"""Missions drawn by a fixed rule, each flown by every way of steering. The rule reads none of the frames flown in."""

import functools
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.control import pilots
from t2f_jax.control.planner import Board, Plan, Planner
from t2f_jax.estimation.record.belief import RecordBelief
from t2f_jax.estimation.record.prior import Prior
from t2f_jax.estimation.record.scenarios import Outlook
from t2f_jax.vehicles.passage import Mission, Passage, Pilot, Waters, sail

SPEEDS = (0.5, 1.0)  # in rms speeds of the flow
CROSSINGS = 3  # the time limit, in shorter sides of the domain at that rms speed
PLANS = 32  # within the time limit, but at most one a frame
GOALS = 100  # that are tried for one mission


class Contest:
    """`rms_speed` is that of the training frames, and `radius` the distance at which a vehicle has arrived."""

    def __init__(self, waters: Waters, prior: Prior, rms_speed: float, radius: float):
        self.waters, self.prior, self.speeds = waters, prior, [share * rms_speed for share in SPEEDS]
        self._board = Board.over(waters.grid, waters.fluid, waters.open_edges, max(self.speeds))
        self._outlook = Outlook(prior, self._board.centres)
        crossing = waters.grid.size.min() / rms_speed / prior.dt
        self._frames = max(1, min(round(CROSSINGS * crossing), 2 * len(waters.frames) // 3))
        self.limit, self.every = self._frames * prior.dt, max(1, round(self._frames / PLANS))
        self.radius = max(radius, 1.5 * float(self._board.grid.cell.max()))
        self._coarse = functools.cache(lambda k: waters.grid.sample(waters.flow(k), self._board.centres).T.astype("f4"))
        self._usual = functools.lru_cache(1)(self._on_the_mean)

    def _on_the_mean(self, x: float, y: float, speed: float) -> tuple[Planner, Plan]:
        planner = Planner(self._board, np.array([x, y]), speed, self.radius, self.limit)
        return planner, planner.steady(self._outlook.mean)

    def mission(self, speed: float, share: float, random: np.random.Generator) -> Mission:
        """It leaves a `share` of the way from the earliest possible departure to the latest.

        The goal is anywhere in the fluid. The start is anywhere from which the plan on the mean needs between a
        quarter and a half of the time limit; if no start takes that long, then at least half as long as the farthest.
        """
        centres = self._board.centres[self._board.fluid.ravel()]
        first = self.waters.frames[int(share * (len(self.waters.frames) - self._frames))]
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
        frame, share = self.waters.between(time)
        return (1 - share) * self._coarse(frame) + share * self._coarse(frame + 1)

    def fly(self, mission: Mission, broadcast: Mapping[float, NDArray]) -> dict[str, Passage]:
        """`broadcast` has a fleet's estimate of the modes at each frame's time."""
        planner, usual = self._usual(*mission.goal, mission.speed)
        departure = self.waters.record.time[mission.frames[0]]
        future = np.array([self._true(departure + lead) for lead in planner.leads(self.limit)])

        def replanning(source: pilots.Source) -> Pilot:
            return pilots.Replanning(planner, usual, self._outlook, source, self.every, self.limit / 2)

        crew: dict[str, Pilot] = {
            "straight": pilots.Straight(mission.goal),
            "mean": pilots.Following(usual),
            "estimate": replanning(pilots.OwnReadings(RecordBelief.of(self.prior))),
            "fleet": replanning(pilots.Broadcast(broadcast)),
            "truth": pilots.Following(planner.changing(departure, future, usual)),
        }
        return dict(zip(crew, sail(self.waters, mission, list(crew.values()), self._board.dt / 2), strict=True))
