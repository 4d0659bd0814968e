"""A belief's best guess of the flow, tabulated so that many paths can be tried in it. Positions are x + iy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.assimilation.interface import Assimilator
from t2f_jax.assimilation.kalman import sampling
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.core.grid import Grid, nearest_known

PROBES = 64  # times at which the flow is tried, to learn how often it must be tabulated
TOLERANCE = 0.01  # of the speed over the ground, for interpolating in time
CLEARANCE = 0.4  # cells; enough not to cut the corner of a solid one
EASING, SLACK = 0.05, 0.02  # near an end that is closer than that: the clearance regained in a cell, and forgiven
Scale = Callable[[NDArray], NDArray]  # from positions to the map's scale there


def pairs(z: NDArray) -> NDArray:
    return np.stack([z.real, z.imag], -1)


def _covering(grid: Grid, ends: NDArray) -> Grid:
    """The grid itself, or one with as many cells that also holds the ends."""
    low, high = grid.corner, grid.corner + grid.size
    if ((ends >= low) & (ends <= high)).all():
        return grid
    margin = 0.2 * np.ptp(ends, axis=0).max()
    low, high = np.minimum(low, ends.min(0) - margin), np.maximum(high, ends.max(0) + margin)
    (dx, dy), (x0, y0) = (high - low) / grid.counts, low + (high - low) / grid.counts / 2
    return Grid(x0, y0, dx, dy, grid.nx, grid.ny)


class FlowTable:
    """From `departure` on. A field is asked of the belief when a path first needs it. Times count from departure."""

    def __init__(
        self, assimilator: Assimilator, ends: NDArray, speed: float, departure: float, scale: Scale, steady: bool
    ):
        self._assimilator, self._departure, self.speed = assimilator, departure, speed
        self.grid = _covering(assimilator.grid, pairs(ends))
        self._ends, self._guess = ends, None
        # Not its subclasses, whose states hold no modes.
        if type(assimilator) is PODKalmanFilter and self.grid is assimilator.grid:
            self._guess = sampling.best_guess(assimilator.rom, assimilator.state_at, assimilator.last_time)
        self._centres = np.stack(np.meshgrid(self.grid.x, self.grid.y), -1)
        self._scale, first = scale(self._centres)[None], self._field(0.0)
        fluid = np.pad(np.isfinite(first), 1)
        inside, outside = (ndimage.distance_transform_edt(cells) for cells in (fluid, ~fluid))
        self._clearance = np.where(fluid, inside - 0.5, 0.5 - outside)[None]
        self._at_ends = self._distance(ends)
        self._nearest = nearest_known(np.isnan(first))
        self._times, self._frames = [0.0], first[self._nearest][None]
        self._trip = 1.5 * abs(ends[1] - ends[0]) / (speed + np.nanmean(abs(first)))
        self._interval = np.inf if steady else self._longest_interval(ends)

    def _field(self, time: float) -> NDArray:
        if self._guess:
            u, v = self._guess(self._departure + time)
            return np.where(self._assimilator.solid, np.nan, u + 1j * v).astype(np.complex64)
        if self.grid is self._assimilator.grid:
            found = self._assimilator.field(self._departure + time)
        else:
            points = self._centres.reshape(-1, 2)
            found = self._assimilator.at(np.full(len(points), self._departure + time), points)
        return (found["u"] + 1j * found["v"]).reshape(self._centres.shape[:2])

    def _longest_interval(self, ends: NDArray) -> float:
        if isinstance(self._assimilator, PODKalmanFilter):  # which is linear between its steps
            return float(np.clip(self._assimilator.rom.dt, self._trip / PROBES, self._trip / 8))
        time, z = np.meshgrid(np.linspace(0, self._trip, PROBES + 1), np.linspace(ends[0], ends[1], 5))
        found = self._assimilator.at(self._departure + time.ravel(), pairs(z.ravel()))
        flow, stride = np.nan_to_num(found["u"] + 1j * found["v"]).reshape(time.shape), PROBES // 2
        while stride > 1:
            between = np.array([np.interp(time[0], time[0, ::stride], row[::stride]) for row in flow])
            if abs(between - flow).mean() < TOLERANCE * (self.speed + abs(flow).mean()):
                break
            stride //= 2
        return self._trip * stride / PROBES

    def _sample(self, table: NDArray, frame: NDArray | int, z: NDArray, pad: int = 0) -> NDArray:
        """Bilinear."""
        grid, (ny, nx) = self.grid, table.shape[1:]
        x = ((z.real - grid.x0) / grid.dx + pad).clip(0, nx - 1 - 1e-9)
        y = ((z.imag - grid.y0) / grid.dy + pad).clip(0, ny - 1 - 1e-9)
        column, row = x.astype(int), y.astype(int)
        a, b, c, d = table.take(np.add.outer((0, 1, nx, nx + 1), (frame * ny + row) * nx + column))
        x, y = x - column, y - row
        return (a + (b - a) * x) * (1 - y) + (c + (d - c) * x) * y

    def _distance(self, z: NDArray) -> NDArray:
        """To land or to the domain's edge, in cells. It is negative beyond them."""
        grid = self.grid
        beyond = (abs(pairs(z) - grid.corner - grid.size / 2) / grid.cell - grid.counts / 2 - 0.5).max(-1)
        return self._sample(self._clearance, 0, z, pad=1) - beyond.clip(0)

    def room(self, z: NDArray) -> NDArray:
        """In cells, how much closer to land or the edge a path may go. It may go closest near an end that is close."""
        margin: NDArray | float = CLEARANCE
        for end, distance in zip(self._ends, self._at_ends, strict=True):
            if distance < CLEARANCE + SLACK:
                away = np.linalg.norm(pairs(z - end) / self.grid.cell, axis=-1)
                # In a corner the interpolated distance is negative, and the margin must soon leave that behind.
                margin = np.minimum(margin, np.minimum(distance + 0.7 * away, max(distance, 0) + EASING * away) - SLACK)
        return self._distance(z) - margin

    def flow(self, time: NDArray | float, z: NDArray) -> NDArray:
        if self._interval == np.inf:
            return self._sample(self._frames, 0, z)
        while self._times[-1] <= np.max(time):
            # A trip that takes far longer than expected gets ever fewer fields.
            self._times.append(self._times[-1] + self._interval * max(1, self._times[-1] / (3 * self._trip)))
            if len(self._times) > len(self._frames):
                self._frames = np.concatenate([self._frames, np.zeros_like(self._frames)])
            self._frames[len(self._times) - 1] = np.nan_to_num(self._field(self._times[-1])[self._nearest])
        frame, share = np.divmod(np.interp(time, self._times, np.arange(len(self._times))), 1)
        before, after = (self._sample(self._frames, frame.astype(int) + k, z) for k in (0, 1))
        return before + share * (after - before)

    def step(self, time: NDArray | float, z: NDArray, heading: NDArray, dt: NDArray | float) -> NDArray:
        """Where a vehicle is after `dt`, by the midpoint rule. Headings are angles on the plane."""
        own = self.speed * np.exp(1j * heading)
        dt_map = dt * self._sample(self._scale, 0, z)
        return z + dt_map * (own + self.flow(time + dt / 2, z + dt_map / 2 * (own + self.flow(time, z))))
