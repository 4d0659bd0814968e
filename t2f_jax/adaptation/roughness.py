"""How rough the readings are along the tracks, in a log and in simulations that the same vehicles pass through.

Plumes and eddies get thinner as the Rayleigh or Reynolds number rises, so the roughness measures that number. The log
is cut into short stretches. A simulated vehicle starts where a stretch starts and repeats its motion through the fluid,
so that a swimmer's copy swims and a drifter's copy drifts.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.core import particles
from t2f_jax.core.grid import Grid

STEPS = 12  # in a stretch
MOST_STRETCHES = 2000
HEUN = particles.Scheme((0.0, 1.0), (0.5, 0.5))  # it needs the flow only at the frames


class Stretches(NamedTuple):
    """At even steps."""

    step: float
    start: Float[NDArray, " n"]
    position: Float[NDArray, "n point 2"]
    values: Float[NDArray, "n point channel"]


def _series(time: NDArray, values: NDArray, clock: NDArray, step: float) -> NDArray:
    """Linear between readings that are at most a step and a half apart, and NaN elsewhere."""
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    if len(time) < 2:
        return np.full(clock.shape, np.nan)
    after = np.clip(np.searchsorted(time, clock), 1, len(time) - 1)
    on_a_reading = np.minimum(abs(time[after] - clock), abs(time[after - 1] - clock)) < 0.05 * step
    between = (time[after] - time[after - 1] <= 1.5 * step) & (clock > time[0]) & (clock < time[-1])
    return np.where(on_a_reading | between, np.interp(clock, time, values), np.nan)


def stretches(observations: Observations, shortest_step: float) -> Stretches:
    """The step is a whole number of the log's own. `observations` ascend in time."""
    tracks = [observations.take(observations.vehicle == number) for number in np.unique(observations.vehicle)]
    gaps = np.concatenate([np.diff(np.unique(track.time)) for track in tracks])
    usual = float(np.median(gaps)) if len(gaps) else shortest_step
    step, parts = usual * max(math.ceil(shortest_step / usual - 0.05), 1), []
    for track in tracks:
        whole = np.unique((track.time - track.time[0]) // (STEPS * step))
        clock = track.time[0] + step * (STEPS * whole[:, None] + np.arange(STEPS + 1))
        columns = (*track.position.T, *track.values.T)
        parts.append(np.stack([clock, *(_series(track.time, column, clock, step) for column in columns)], -1))
    table = np.concatenate(parts)
    table = table[np.isfinite(table[..., 1:3]).all((1, 2))]
    table = table[:: 1 + len(table) // MOST_STRETCHES]
    return Stretches(step, table[:, 0, 0], table[..., 1:3], table[..., 3:])


def sample_copies(
    log: Stretches, grid: Grid, frames: Iterator[NDArray], launches: int
) -> Float[NDArray, "launch n point c"]:
    """What copies of all the stretches read, launched again and again. Each launch takes STEPS + 1 `frames`."""
    flow = 0.5 * (log.values[:, 1:, :2] + log.values[:, :-1, :2])
    ground = np.diff(log.position, axis=1) / log.step
    # Where the log has no velocity, the copy keeps to the logged path.
    carried = np.isfinite(flow).all(2, keepdims=True)
    own = ground - np.where(carried, flow, 0)

    def move(position: NDArray, k: int, before: NDArray, after: NDArray) -> NDArray:
        def current(time: float, at: NDArray) -> NDArray:
            return carried[:, k] * np.nan_to_num(grid.sample((after if time else before)[:2], at))

        free = particles.step([lambda *_: own[:, k], current], 0.0, position, log.step, HEUN)
        return np.clip(free, grid.corner, grid.corner + grid.size)

    samples = []
    for _ in range(launches):
        fields, position = next(frames), log.position[:, 0]
        read = [grid.sample(fields, position)]
        for k in range(STEPS):
            before, fields = fields, next(frames)
            position = move(position, k, before, fields)
            read.append(grid.sample(fields, position))
        samples.append(np.stack(read, 1))
    return np.where(np.isfinite(log.values), np.array(samples), np.nan).astype(np.float32)


def noise(log: Stretches) -> Float[NDArray, " channel"]:
    """The sensors' standard deviation, from the calmest fifth of the fourth differences."""
    columns = np.abs(np.diff(log.values, 4, 1)).reshape(-1, log.values.shape[-1]).T
    known = (column[np.isfinite(column)] for column in columns)
    return np.array([np.quantile(column, 0.2) / (0.2533 * 70**0.5) if len(column) else np.nan for column in known])


def roughness(values: Float[NDArray, "n point channel"]) -> Float[NDArray, "2 channel"]:
    """The log of the typical second difference, over the first and as it is.

    Square roots are averaged, so that a few plumes or spikes do not decide it.
    """

    def typical(order: int) -> NDArray:
        roots = np.sqrt(np.abs(np.diff(values, order, 1)))
        count = np.isfinite(roots).sum((0, 1))
        return 2 * np.log(np.where(count >= 50, np.nansum(roots, (0, 1)) / np.maximum(count, 1), np.nan) + 1e-30)

    return np.stack([typical(2) - typical(1), typical(2)])


def replicas(
    log: Stretches, copies: NDArray, interval: float, random: np.random.Generator
) -> Float[NDArray, "launch 2 channel"]:
    """The roughness of whole logs put together from `copies` launched `interval` apart, with its timing and noise."""
    launches, sensors = len(copies), np.nan_to_num(noise(log))
    due = np.round((log.start - log.start.min()) / interval).astype(int)
    logs = (copies[(first + due) % launches, np.arange(len(due))] for first in range(launches))
    return np.array([roughness(values + sensors * random.standard_normal(values.shape)) for values in logs])
