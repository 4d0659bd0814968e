"""Vehicles on their way to one goal through a stretch of a record."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.core.grid import nearest_known
from t2f_jax.io.record import Record

KEPT_BYTES = 1e9  # of frames


class TrueFlow:
    """The true flow in some `frames`. It is linear in time between them, and a gap has the nearest measured velocity.

    With `open_edges`, whatever leaves the domain or the `fluid` is lost. Otherwise it is held back.
    """

    def __init__(self, record: Record, frames: range, fluid: Bool[NDArray, "y x"], open_edges: bool):
        self.record, self.grid, self.frames, self.fluid, self.open_edges = (
            record,
            record.grid,
            frames,
            fluid,
            open_edges,
        )
        self._kept = functools.lru_cache(max(3, int(KEPT_BYTES / (20 * fluid.size))))(self._read)

    def _read(self, frame: int) -> tuple[NDArray, NDArray]:
        fields = self.record.read(range(frame, frame + 1), self.record.channels)[:, 0]
        if not (missing := np.isnan(fields[:2]).any(0)).any():
            return fields, fields[:2]
        return fields, np.nan_to_num(fields[:2, *nearest_known(missing)])

    def measured(self, frame: int) -> Float[NDArray, "channel y x"]:
        return self._kept(frame)[0]

    def flow(self, frame: int) -> Float[NDArray, "2 y x"]:
        return self._kept(frame)[1]

    def between(self, time: float) -> tuple[int, float]:
        """The frame before `time`, and the share of the way to the next."""
        at = np.clip((time - self.record.time[0]) / self.record.frame_dt, self.frames[0], self.frames[-1] - 1e-9)
        return int(at), float(at % 1)

    def velocity(self, time: float, position: Float[NDArray, "n 2"]) -> Float[NDArray, "n 2"]:
        frame, share = self.between(time)
        before, after = (self.grid.sample(self.flow(frame + k), position) for k in (0, 1))
        return before + share * (after - before)

    def moved(self, time: float, dt: float, position: NDArray, thrust: NDArray | float) -> tuple[NDArray, NDArray]:
        """Positions after one step of the midpoint rule, and which of them are lost."""
        middle = position + dt / 2 * (self.velocity(time, position) + thrust)
        free = position + dt * (self.velocity(time + dt / 2, middle) + thrust)
        held = np.clip(free, self.grid.corner, self.grid.corner + self.grid.size)
        afloat = self.fluid[self.grid.cell_index(held)]
        return np.where(afloat[:, None], held, position), self.open_edges & ~(afloat & self.grid.holds(free))


class Mission(NamedTuple):
    frames: range  # from that of the departure to that at which time is up
    start: Float[NDArray, " 2"]
    goal: Float[NDArray, " 2"]
    speed: float
    radius: float  # within which a vehicle has arrived


class SteeringPolicy(Protocol):
    def read(self, time: float, position: Float[NDArray, " 2"], values: Float[NDArray, " channel"]) -> None:
        """Called at each frame's time, with that frame's values at the vehicle. They are NaN in a gap."""

    def heading(self, time: float, position: Float[NDArray, " 2"]) -> Float[NDArray, " 2"]:
        """A unit vector."""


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


def sail(
    true_flow: TrueFlow, mission: Mission, pilots: Sequence[SteeringPolicy], longest_step: float
) -> list[Trajectory]:
    """One vehicle for each pilot, which learns of the flow only through `read`."""
    record, steps = true_flow.record, math.ceil(true_flow.record.frame_dt / longest_step)
    dt, position = record.frame_dt / steps, np.tile(mission.start, (len(pilots), 1))
    paths, arrival, lost = [[mission.start] for _ in pilots], np.full(len(pilots), np.nan), np.zeros(len(pilots), bool)
    for tick in range(steps * (len(mission.frames) - 1)):
        if not len(going := np.flatnonzero(np.isnan(arrival) & ~lost)):
            break
        frame, here = mission.frames[tick // steps], position[going]
        time = float(record.time[frame]) + tick % steps * dt
        if tick % steps == 0:
            for index, place, values in zip(
                going.tolist(), here, true_flow.grid.sample(true_flow.measured(frame), here), strict=True
            ):
                pilots[index].read(time, place, values)
        headings = np.array([pilots[index].heading(time, position[index]) for index in going.tolist()])
        position[going], gone = true_flow.moved(time, dt, here, mission.speed * headings)
        arrival[going] = dt * (tick + _entry(here - mission.goal, position[going] - mission.goal, mission.radius))
        lost[going] = gone & np.isnan(arrival[going])
        for index in going.tolist():
            paths[index].append(position[index].copy())
    return [
        Trajectory(float(time), bool(gone), np.array(path))
        for time, gone, path in zip(arrival, lost, paths, strict=True)
    ]
