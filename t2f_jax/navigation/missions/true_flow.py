"""A stretch of a record, as the flow in which missions and drift forecasts are scored."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.core import particles
from t2f_jax.core.grid import Grid, nearest_known
from t2f_jax.core.land import LandMask
from t2f_jax.io.record import Record

KEPT_BYTES = 1e9  # of frames
INSET = 1e-6  # cells; on the edge itself, a point could slide past land that reaches it


def step_within(
    grid: Grid, land: LandMask, velocities: Sequence[Callable], time: float, position: Float[NDArray, "n 2"], dt: float
) -> tuple[Float[NDArray, "n 2"], Bool[NDArray, " n"]]:
    """Positions after one step, and which of them met land, where they stop, or an edge, along which they slide."""
    free = particles.step(velocities, time, position, dt, particles.MIDPOINT)
    inside = np.clip(free, grid.corner + INSET * grid.cell, grid.corner + grid.size - INSET * grid.cell)
    position, landfall = particles.strand(land, position, inside)
    return position, (landfall <= 1) | ~grid.holds(free)


class TrueFlow:
    """The true flow in some `frames`. It is linear in time between them, and a gap has the nearest measured velocity.

    With `open_edges`, whatever leaves the domain or the `fluid` is lost. Otherwise it is held back.
    """

    def __init__(self, record: Record, frames: range, fluid: Bool[NDArray, "y x"], open_edges: bool):
        self.record, self.grid, self.frames = record, record.grid, frames
        self.fluid, self.open_edges, self._land = fluid, open_edges, LandMask.on(record.grid, ~fluid)
        self._cached = functools.lru_cache(max(3, int(KEPT_BYTES / (20 * fluid.size))))(self._read)

    def _read(self, frame: int) -> tuple[NDArray, NDArray]:
        fields = self.record.read(range(frame, frame + 1), self.record.channels)[:, 0]
        if not (missing := np.isnan(fields[:2]).any(0)).any():
            return fields, fields[:2]
        return fields, np.nan_to_num(fields[:2, *nearest_known(missing)])

    def measured(self, frame: int) -> Float[NDArray, "channel y x"]:
        return self._cached(frame)[0]

    def flow(self, frame: int) -> Float[NDArray, "2 y x"]:
        return self._cached(frame)[1]

    def between(self, time: float) -> tuple[int, float]:
        """The frame before `time`, and the share of the way to the next."""
        at = np.clip((time - self.record.time[0]) / self.record.frame_dt, self.frames[0], self.frames[-1] - 1e-9)
        return int(at), float(at % 1)

    def velocity(self, time: float, position: Float[NDArray, "n 2"]) -> Float[NDArray, "n 2"]:
        frame, share = self.between(time)
        before, after = (self.grid.sample(self.flow(frame + k), position) for k in (0, 1))
        return before + share * (after - before)

    def advance(self, time: float, dt: float, position: NDArray, thrust: NDArray | float) -> tuple[NDArray, NDArray]:
        """Positions after one step with a `thrust` through the fluid, and which of them are lost."""
        position, stopped = step_within(self.grid, self._land, [self.velocity, lambda *_: thrust], time, position, dt)
        return position, stopped & self.open_edges
