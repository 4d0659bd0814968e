"""Ways of steering to a goal, which differ in what they know of the flow."""

import dataclasses
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.sampling import Outlook
from t2f_jax.navigation.planner import Plan, Planner

FORESIGHT = 1.5  # how far a new plan looks ahead, in times to go by the last


@dataclasses.dataclass(frozen=True)
class Straight:
    goal: NDArray

    def read(self, time: float, position: NDArray, values: NDArray) -> None:
        pass

    def heading(self, time: float, position: NDArray) -> NDArray:
        return (self.goal - position) / np.linalg.norm(self.goal - position)


@dataclasses.dataclass(frozen=True)
class Following:
    """A plan holds the best heading from every place, so to follow it is to plan again at every step."""

    plan: Plan

    def read(self, time: float, position: NDArray, values: NDArray) -> None:
        pass

    def heading(self, time: float, position: NDArray) -> NDArray:
        return self.plan.heading(time, position)


class Source(Protocol):
    def read(self, time: float, position: NDArray, values: NDArray) -> None: ...

    def amounts(self, time: float) -> NDArray:
        """Of the modes, as estimated at `time`."""


class OwnReadings:
    def __init__(self, assimilator: PODKalmanFilter):
        self._assimilator = assimilator
        self._unused: list[tuple[float, NDArray, NDArray]] = []

    def read(self, time: float, position: NDArray, values: NDArray) -> None:
        if not np.isnan(values).all():
            self._unused.append((time, position, values))

    def amounts(self, time: float) -> NDArray:
        if self._unused:
            columns = map(np.array, zip(*self._unused, strict=True))
            self._assimilator, self._unused = (
                self._assimilator.update(Observations(np.zeros(len(self._unused), int), *columns))[0],
                [],
            )
        return np.asarray(self._assimilator.state_at(time).gaussian.mean)


@dataclasses.dataclass(frozen=True)
class Broadcast:
    """What other vehicles had estimated by each frame's time."""

    by_time: Mapping[float, NDArray]

    def read(self, time: float, position: NDArray, values: NDArray) -> None:
        pass

    def amounts(self, time: float) -> NDArray:
        return self.by_time[time]


class Replanning:
    """Plans on a new forecast at `every` so many readings. Beyond `reach` ahead, it counts on the `usual` plan."""

    def __init__(self, planner: Planner, usual: Plan, outlook: Outlook, source: Source, every: int, reach: float):
        self._planner, self._usual, self._outlook, self._source = planner, usual, outlook, source
        self._plan, self._every, self._reach, self._count = usual, every, reach, 0

    def read(self, time: float, position: NDArray, values: NDArray) -> None:
        self._source.read(time, position, values)
        if self._count % self._every == 0:
            ahead = min(FORESIGHT * self._plan.time_to_go(time, position[None])[0], self._reach)
            flows = self._outlook.ahead(self._source.amounts(time), self._planner.leads(ahead))
            self._plan = self._planner.unsteady(time, ahead, flows.__getitem__, self._usual)
        self._count += 1

    def heading(self, time: float, position: NDArray) -> NDArray:
        return self._plan.heading(time, position)
