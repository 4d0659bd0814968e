"""Simulated fleets that an estimator steers, and their rival: a fixed patrol of the most variable places."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Assimilator, Observations
from t2f_jax.assimilation.twin_experiment import Fleets, Schedule
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask
from t2f_jax.navigation import sampling
from t2f_jax.swimmer.fleet import Fleet, Log, Patrol

STOPS = 3  # on each vehicle's circuit; keeping to one place does worse


def _area(patrol: Patrol, assimilator: Assimilator) -> sampling.Area:
    return sampling.Area(patrol.grid, LandMask.on(patrol.grid, ~patrol.fluid), True, assimilator.outlook_points)


class SteeredFleet(Fleet):
    """Its estimator is given the readings as they are taken, and sets the headings every few frames."""

    def __init__(
        self, patrol: Patrol, vehicles: int, key: Array, assimilator: Assimilator, schedule: Schedule, frame_dt: float
    ):
        super().__init__(patrol, vehicles, key)
        self._assimilator, self._area, self._given = assimilator, _area(patrol, assimilator), 0
        self._horizon = sampling.crossing_time(patrol.grid, patrol.speed)
        self._reading_ticks = schedule.reading_ticks
        self._plan_ticks = schedule.ticks * max(
            round(self._horizon * sampling.FIRST_LEG / sampling.STEPS / frame_dt), 1
        )

    def estimator(self) -> Assimilator:
        """With all the readings so far."""
        if rows := self._rows[self._given :: self._reading_ticks]:
            times, vehicle, position, values = zip(*rows, strict=True)
            time = np.repeat(times, len(vehicle[0]))
            new = Observations(np.concatenate(vehicle), time, np.concatenate(position), np.concatenate(values))
            if (is_read := ~np.isnan(new.values).all(1)).any():
                self._assimilator = self._assimilator.update(new.take(is_read))[0]
            self._given += len(rows) * self._reading_ticks
        return self._assimilator

    def visit(self, time: float, fields: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        vehicle, position, values = super().visit(time, fields)
        if (len(self._rows) - 1) % self._plan_ticks == 0:
            speed = np.full(len(position), self._patrol.speed)
            self._heading = sampling.steer(self.estimator(), self._area, position, speed, time, self._horizon).heading
        return vehicle, position, values


def fixed_patrol(patrol: Patrol, vehicles: int, key: Array, assimilator: Assimilator) -> Fleet:
    """Each vehicle keeps to a few neighbouring places, of those that tell most of the flow before any reading."""
    places, circuits = sampling.stations(assimilator, _area(patrol, assimilator), vehicles * STOPS), []
    for _ in range(vehicles):
        nearest = np.argsort(np.linalg.norm(places - places[0], axis=1))
        circuits.append(places[nearest[:STOPS]])
        places = places[np.sort(nearest[STOPS:])]
    return Fleet(patrol, vehicles, key, np.array(circuits))


class Together:
    """Fleets in one flow that know nothing of each other. Their logs stand side by side."""

    def __init__(self, fleets: Sequence[Fleets]):
        self._fleets = fleets

    @property
    def grid(self) -> Grid:
        return self._fleets[0].grid

    def visit(self, time: float, fields: NDArray) -> None:
        for fleet in self._fleets:
            fleet.visit(time, fields)

    def log(self) -> Log:
        time, *columns = zip(*(fleet.log() for fleet in self._fleets), strict=True)
        return Log(time[0], *(np.concatenate(each, 1) for each in columns))

    def state(self) -> list[Any]:
        return [fleet.state() for fleet in self._fleets]

    def restore(self, state: Sequence[Any]) -> None:
        for fleet, own in zip(self._fleets, state, strict=True):
            fleet.restore(own)
