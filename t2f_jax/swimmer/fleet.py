"""Fleets that roam the whole domain and log what they read, one instant at a time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.core import particles
from t2f_jax.core.grid import Grid
from t2f_jax.core.randomness import generator

ARRIVAL = 1 / 36  # of the domain's shorter side
LONGEST_LEG = 2.0  # a waypoint is given up after the time that it takes to swim this many shorter sides
_CHANGING = ("position", "waypoint", "vehicle", "distance_swum", "legs", "heading", "velocity")


@dataclasses.dataclass(frozen=True, eq=False)
class Patrol:
    """Vehicles that the flow carries while they swim at `speed` to one random waypoint after another.

    With no speed they are drifters. Walls stop a vehicle. With `open_edges`, one that leaves the domain, runs
    aground or meets a gap in the record is lost instead. A new one is then launched at a random place, so that the
    fleet keeps its size.
    """

    grid: Grid
    fluid: Bool[NDArray, "y x"]
    speed: float
    open_edges: bool


class Log(NamedTuple):
    time: Float[NDArray, " step"]
    vehicle: Int[NDArray, "step place"]  # changes when a vehicle is replaced
    position: Float[NDArray, "step place 2"]
    values: Float[NDArray, "step place channel"]  # NaN where the flow has no value


class Fleet:
    """Each reading comes from the fields of its own instant, so it is one that a vehicle could have had."""

    def __init__(
        self, patrol: Patrol, vehicles: int, key: Array, circuits: Float[NDArray, "place stop 2"] | None = None
    ):
        """With `circuits`, each vehicle goes round its own waypoints again and again."""
        self._patrol, self._random, self._cells = patrol, generator(key), np.argwhere(patrol.fluid)[:, ::-1].copy()
        self._position, self._waypoint = self._anywhere(vehicles), self._anywhere(vehicles)
        self._vehicle, self._distance_swum = np.arange(vehicles), np.zeros(vehicles)
        self._circuits, self._legs = circuits, np.zeros(vehicles, int)
        self._waypoint = self._waypoint if circuits is None else circuits[:, 0].copy()
        self._heading = np.full(vehicles, np.nan)  # where it is set, it is held instead of the way to a waypoint
        self._velocity: NDArray | None = None
        self._rows: list[tuple] = []

    @property
    def grid(self) -> Grid:
        return self._patrol.grid

    def _anywhere(self, count: int) -> NDArray:
        grid = self._patrol.grid
        return grid.corner + (self._random.choice(self._cells, count) + self._random.random((count, 2))) * grid.cell

    def _move(self, before: NDArray, after: NDArray, duration: float) -> None:
        """Between two frames of the velocity that lie `duration` apart."""
        patrol, grid = self._patrol, self._patrol.grid
        held = np.column_stack([np.cos(self._heading), np.sin(self._heading)])

        def flow(time: float, position: NDArray) -> NDArray:
            share = time / duration if duration else 0.0
            return (1 - share) * grid.sample(before, position) + share * grid.sample(after, position)

        def swim(_: float, position: NDArray) -> NDArray:
            gap = np.where(np.isnan(held), self._waypoint - position, held)
            return patrol.speed * gap / np.maximum(np.linalg.norm(gap, axis=1), 1e-30)[:, None]

        velocities = [lambda time, position: np.nan_to_num(flow(time, position)), swim]
        reach = np.nan_to_num(np.abs(grid.sample(before, self._position)) + patrol.speed) * duration / grid.cell
        steps = int(np.clip(reach.max() / 4, 0, 15)) + 1
        dt = duration / steps
        for time in (np.arange(steps) + 0.5) * dt:  # each step takes the flow at its middle
            start, distance = self._position, np.linalg.norm(self._waypoint - self._position, axis=1)
            free = particles.step(velocities, time, start, dt, particles.EULER)
            self._position = np.clip(free, grid.corner, grid.corner + grid.size)
            self._distance_swum += patrol.speed * duration / steps
            lost = np.zeros(len(free), bool)
            if patrol.open_edges:
                afloat = patrol.fluid[grid.cell_index(self._position)] & np.isfinite(flow(time, start)).all(1)
                lost = ~(grid.holds(free) & afloat)
            self._position[lost] = self._anywhere(lost.sum())
            self._vehicle = np.where(lost, self._vehicle + len(lost), self._vehicle)
            done = lost | (distance < ARRIVAL * grid.size.min()) | (self._distance_swum > LONGEST_LEG * grid.size.min())
            self._legs += done
            self._waypoint[done], self._distance_swum[done] = self._next_waypoints(done), 0

    def _next_waypoints(self, which: NDArray) -> NDArray:
        if self._circuits is None:
            return self._anywhere(which.sum())
        return self._circuits[which, self._legs[which] % self._circuits.shape[1]]

    def visit(self, time: float, fields: Float[NDArray, "channel y x"]) -> tuple[NDArray, NDArray, NDArray]:
        """Moves on to `time`, and reads. Returns the vehicles, their positions and their readings."""
        if self._velocity is not None:
            self._move(self._velocity, fields[:2], time - self._rows[-1][0])
        self._velocity = fields[:2]
        self._rows.append((time, self._vehicle, self._position, self._patrol.grid.sample(fields, self._position)))
        return self._rows[-1][1:]

    def log(self) -> Log:
        return Log(*map(np.array, zip(*self._rows, strict=True)))

    def state(self) -> dict[str, Any]:
        """As plain values and arrays, from which a new fleet of the same making goes on exactly."""
        arrays = {name: getattr(self, f"_{name}") for name in _CHANGING}
        return arrays | {"log": list(self.log()) if self._rows else [], "random": self._random.bit_generator.state}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name in _CHANGING:
            setattr(self, f"_{name}", state[name])
        self._rows, self._random.bit_generator.state = list(zip(*state["log"], strict=True)), state["random"]
