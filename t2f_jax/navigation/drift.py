"""An ensemble of drifting points, in which each member feels one plausible flow throughout."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Assimilator, FlowSamples

FEWEST, MOST = 24, 768  # steps
IN_CELLS, OF_LENGTH = 0.02, 0.005  # how far a path may lie from that with twice its steps
Scale = Callable[[NDArray], NDArray]  # from positions to the map's scale there


class Drift(NamedTuple):
    time: Float[NDArray, " time"]
    position: Float[NDArray, "time member point 2"]
    stopped: Bool[NDArray, "member point"]  # whether it was ever held by land or by the domain's edge


def in_fluid(assimilator: Assimilator, position: NDArray) -> NDArray:
    grid = assimilator.grid
    inside = (abs(position - grid.corner - grid.size / 2) <= grid.size / 2).all(-1)
    return inside & ~assimilator.solid[grid.local.cell_index(position - grid.corner)]


def follow(flow: FlowSamples, start: NDArray, time: NDArray, scale: Scale, walls: Assimilator | None) -> Drift:
    """By the third-order Adams-Bashforth rule, which asks for the flow once a step. Runge-Kutta steps start it."""

    def rate(when: float, position: NDArray) -> NDArray:
        return flow(when, position) * scale(position)[..., None]

    path, rates, stopped, dt = [start], [], np.zeros(start.shape[:-1], bool), time[1] - time[0]
    for now, then in zip(time[:-1], time[1:], strict=True):
        here = path[-1]
        rates.append(rate(now, here))
        if len(rates) < 3:
            middle = rate(now + dt / 2, here + dt / 2 * rates[-1])
            there = here + dt / 6 * (rates[-1] + 4 * middle + rate(then, here + dt * (2 * middle - rates[-1])))
        else:
            there = here + dt / 12 * (23 * rates[-1] - 16 * rates[-2] + 5 * rates[-3])
        if walls:
            stopped |= ~in_fluid(walls, there)
            there = np.clip(there, walls.grid.corner, walls.grid.corner + walls.grid.size * (1 - 1e-9))
            there = np.where(in_fluid(walls, there)[..., None], there, here)
        path.append(there)
    return Drift(time, np.array(path), stopped)


def ensemble(
    assimilator: Assimilator,
    points: Float[NDArray, "point 2"],
    start: float,
    until: float,
    members: int,
    scale: Scale,
    walls: bool,
) -> Drift:
    """Backwards if `until` is the earlier time. With `walls`, nothing leaves the belief's fluid cells."""
    key, steps, bounds = jax.random.key(0), FEWEST, assimilator if walls else None
    probe, some = assimilator.sample_flows(key, 1, start, until), points[None, :: 1 + len(points) // 5]

    def tried(steps: int) -> NDArray:
        return follow(probe, some, np.linspace(start, until, steps + 1), scale, bounds).position

    path = tried(steps)
    while steps < MOST:
        finer = tried(2 * steps)
        length = np.linalg.norm(np.diff(finer, axis=0), axis=-1).sum(0)
        if (
            np.linalg.norm(finer[::2] - path, axis=-1) < IN_CELLS * assimilator.grid.cell.min() + OF_LENGTH * length
        ).all():
            break
        path, steps = finer, 2 * steps
    everyone, time = np.tile(points, (members, 1, 1)), np.linspace(start, until, steps + 1)
    return follow(assimilator.sample_flows(key, members, start, until), everyone, time, scale, bounds)
