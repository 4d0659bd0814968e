"""An estimate's mean flow, tabulated so that many paths can be tried in it. Times count from the departure."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Assimilator
from t2f_jax.core.grid import Grid, nearest_known

FEWEST, MOST = 8, 128  # intervals between the frames of a filter; MOST is also the limit for any other estimate
TOLERANCE = 0.005  # of the speed over the ground, for interpolating in time
OUTER_CELLS, SCALE_CELLS = 16**2, 64**2
Scale = Callable[[NDArray], NDArray]  # from positions to the map's scale there


def grid_over(low: NDArray, high: NDArray, cells: int | NDArray) -> Grid:
    """The box is filled exactly by about so many nearly square cells, or by a given pair of counts."""
    size = high - low
    counts = (
        cells if isinstance(cells, np.ndarray) else np.round(size / math.sqrt(size.prod() / cells)).clip(2).astype(int)
    )
    (x0, y0), (dx, dy), (nx, ny) = (low + size / counts / 2).tolist(), (size / counts).tolist(), counts.tolist()
    return Grid(x0, y0, dx, dy, nx, ny)


def _fill_land(flow: Float[NDArray, "2 y x"]) -> Float[NDArray, "2 y x"]:
    """A channel that is narrower than a cell has the flow of the nearest cell with an estimate."""
    if (missing := np.isnan(flow).any(0)).any():
        flow = np.nan_to_num(flow[:, *nearest_known(missing)])
    return flow.astype(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class FlowTable:
    """Velocities on the map, linear between `times`. Beyond the estimate's grid, a coarse `outer` grid takes over."""

    times: Float[NDArray, " frame"]
    grid: Grid
    frames: list[Float[NDArray, "2 y x"]]
    outer: tuple[Grid, list[Float[NDArray, "2 y x"]]] | None
    scales: tuple[Grid, Float[NDArray, "1 y x"]]
    speed: float

    def vehicle_speed(self, position: Float[NDArray, "n 2"]) -> Float[NDArray, " n"]:
        return self.speed * self._scale(position)[:, 0]

    def _scale(self, position: NDArray) -> NDArray:
        return self.scales[0].sample(self.scales[1], position)

    def _in_frame(self, frame: int, position: NDArray) -> NDArray:
        frame = min(frame, len(self.times) - 1)
        flow = self.grid.sample(self.frames[frame], position)
        if self.outer:
            grid, frames = self.outer
            beyond = abs(position - self.grid.corner - self.grid.size / 2) - self.grid.size / 2
            if (share := (beyond / grid.cell).max(-1).clip(0, 1)).any():
                flow += share[:, None] * (grid.sample(frames[frame], position) - flow)
        return flow

    def _between(self, time: NDArray | float) -> tuple[NDArray, NDArray]:
        return np.divmod(np.interp(time, self.times, np.arange(len(self.times))), 1)

    def velocity(self, time: NDArray | float, position: Float[NDArray, "n 2"]) -> Float[NDArray, "n 2"]:
        (before, share), flow = self._between(np.broadcast_to(time, len(position))), np.empty(position.shape)
        for frame in np.unique(before).astype(int).tolist():
            here = before == frame
            flow[here] = self._in_frame(frame, position[here])
            if share[here].any():
                flow[here] += share[here, None] * (self._in_frame(frame + 1, position[here]) - flow[here])
        return flow * self._scale(position)

    def at_points(self, position: Float[NDArray, "n 2"]) -> Callable[[float], Float[NDArray, "2 n"]]:
        """The velocity at fixed points, which is quick for times that follow each other closely."""
        scale = self._scale(position)

        @functools.lru_cache(3)
        def in_frame(frame: int) -> NDArray:
            return np.ascontiguousarray((self._in_frame(frame, position) * scale).T, np.float32)

        def velocity(time: float) -> NDArray:
            frame, share = map(float, self._between(time))
            before = in_frame(int(frame))
            return before + share * (in_frame(int(frame) + 1) - before) if share else before

        return velocity


class Forecast:
    """The flow that a vehicle of this `speed` meets between two `ends`. Tables share the fields that they need."""

    def __init__(
        self, assimilator: Assimilator, ends: NDArray, speed: float, departure: float, scale: Scale, steady: bool
    ):
        self._assimilator, self._ends, self._departure, self._scale = assimilator, ends, departure, scale
        self.grid, self.speed, self.steady, mean_flow = assimilator.grid, speed, steady, assimilator.mean_flow()
        self._frame = functools.lru_cache(2 * MOST)(lambda time: _fill_land(mean_flow(departure + time)))

    def flow_speeds(self) -> Float[NDArray, " cell"]:
        """At the departure."""
        return np.hypot(*self._frame(0.0)).ravel()

    def _at(self, times: NDArray, position: Float[NDArray, "n 2"]) -> Float[NDArray, "time 2 n"]:
        time = self._departure + np.repeat(times, len(position))
        estimate = self._assimilator.at(time, np.tile(position, (len(times), 1)))
        return np.stack([estimate[name].reshape(len(times), -1) for name in "uv"], 1)

    def _times(self, horizon: float) -> NDArray:
        """They divide `horizon` by a power of two, so that a table for twice as long meets them again."""
        if self.steady:
            return np.zeros(1)
        if time_step := self._assimilator.time_step:
            count = int(np.clip(2 ** math.ceil(math.log2(horizon / time_step)), FEWEST, MOST))
            return horizon / count * np.arange(count + 1)
        times = horizon / MOST * np.arange(MOST + 1)
        probes = np.nan_to_num(self._at(times, np.linspace(self._ends[0], self._ends[1], 5)))
        tolerance = TOLERANCE * (self.speed + np.linalg.norm(probes, axis=1).mean())

        def needed(first: int, last: int) -> list[int]:
            gaps = np.linspace(probes[first], probes[last], last - first + 1) - probes[first : last + 1]
            if last - first == 1 or np.linalg.norm(gaps, axis=1).mean() < tolerance:
                return [last]
            return needed(first, (first + last) // 2) + needed((first + last) // 2, last)

        return times[[0, *needed(0, MOST // 2), *needed(MOST // 2, MOST)]]

    def table(self, low: NDArray, high: NDArray, horizon: float) -> FlowTable:
        """For the box between two corners."""
        times, outer, scales = self._times(horizon), None, grid_over(low, high, SCALE_CELLS)
        if not self.grid.holds(np.array([low, high])).all():
            grid = grid_over(low, high, OUTER_CELLS)
            flows = self._at(times, grid.centres.reshape(-1, 2)).reshape(-1, 2, grid.ny, grid.nx)
            outer = grid, [_fill_land(flow) for flow in flows]
        frames = [self._frame(time) for time in times.tolist()]
        return FlowTable(times, self.grid, frames, outer, (scales, self._scale(scales.centres)[None]), self.speed)
