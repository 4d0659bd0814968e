"""The fastest way to a goal, at a fixed speed through the fluid.

A search follows the set of all points that can be reached by each time, as the level sets of Lolla et al. (2014) do.
The first path to come near the goal shows which way to go. Its headings are then optimised until it ends on the goal.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from t2f_jax.assimilation.gp.kriging import single_threaded
from t2f_jax.navigation.flow_table import FlowTable

ACROSS = 64  # the search keeps a point in each of about this many cells across the set
HEADINGS = np.linspace(-np.pi, np.pi, 16, endpoint=False)
STEPS, PATIENCE = 500, 40  # of the search: in all, and without reaching anywhere new
NODES = 41  # headings that are optimised
ATTEMPTS = 4


class Route(NamedTuple):
    """Time counts from departure. The heading changes linearly between its values."""

    time: NDArray
    position: NDArray  # x + iy
    heading: NDArray


class Unreachable(Exception):
    """Its argument is the time up to which the search went."""


def _clear(current: FlowTable, start: NDArray, end: NDArray) -> NDArray:
    """Whether straight lines stay in the fluid."""
    cells, room = abs(end - start) / current.grid.cell.min(), current.room(end)
    clear, close = room >= 0, np.flatnonzero((room >= 0) & (room < cells))
    if len(close):
        shares = np.linspace(0, 1, math.ceil(2 * cells[close].max()) + 1)[1:, None]
        clear[close] = (current.room(start[close] + shares * (end - start)[close]) >= 0).all(0)
    return clear


def _thinned(z: NDArray, cell: float) -> tuple[NDArray, NDArray]:
    """The outermost point of each cell, so that the set loses no ground; and whether it lies on the set's edge."""
    place = np.array([z.imag - z.imag.min(), z.real - z.real.min()]) / cell + 3
    row, column = place.astype(int)
    filled = np.zeros((row.max() + 4, column.max() + 4))
    filled[row, column] = 1
    depth = ndimage.map_coordinates(ndimage.gaussian_filter(filled, 1.5), place - 0.5, order=1)
    order = np.argsort(depth)
    kept = order[np.unique((row * filled.shape[1] + column)[order], return_index=True)[1]]
    return kept, depth[kept] < 0.9


def _approaches(current: FlowTable, start: complex, goal: complex) -> Iterator[Route]:
    """Paths that end near the goal, the earliest first."""
    coarsest = current.grid.size.max() / ACROSS
    z, on_edge, times = np.array([start]), np.array([True]), [0.0]
    layers: list[tuple[NDArray, NDArray, NDArray]] = []  # after each step: the points, their parents and headings
    seen: set[complex] = set()
    latest_news = 0
    while len(layers) < min(STEPS, 2 * latest_news + PATIENCE):
        cell = min(coarsest, max(abs(goal - start) / 16, max(np.ptp(z.real), np.ptp(z.imag)) / ACROSS))
        fastest = np.quantile(abs(current.flow(times[-1], z)), 0.9)
        dt = 1.5 * cell / max(current.speed, fastest / 4)
        # Inside the set, a few headings keep it filled.
        parent, which = np.nonzero(on_edge[:, None] | (np.arange(len(HEADINGS)) % 5 == len(layers) % 5))
        ends, parts = z[parent], math.ceil(dt * (fastest + current.speed) / (2 * cell))
        for part in range(parts):
            before, ends = ends, current.step(times[-1] + part * dt / parts, ends, HEADINGS[which], dt / parts)
            clear = _clear(current, before, ends)
            parent, which, ends = parent[clear], which[clear], ends[clear]
            near = np.flatnonzero(abs(ends - goal) < cell)
            near = near[_clear(current, ends[near], np.full(len(near), goal))]
            if len(near):
                best = near[abs(ends[near] - goal).argmin()]
                path, headings, index = [ends[best]], [HEADINGS[which[best]]] * 2, parent[best]
                for positions, parents, angles in layers[::-1]:
                    path, headings, index = [*path, positions[index]], [*headings, angles[index]], parents[index]
                clock = np.append(times, times[-1] + (part + 1) * dt / parts)
                yield Route(clock, np.array([start, *path[::-1]]), np.array(headings[::-1]))
        if not len(ends):
            break
        kept, on_edge = _thinned(ends, cell)
        z, known = ends[kept], len(seen)
        layers.append((z, parent[kept], HEADINGS[which[kept]]))
        times.append(times[-1] + dt)
        seen.update(np.round(z / coarsest).tolist())
        latest_news = len(layers) if len(seen) > known else latest_news
    raise Unreachable(times[-1])


def _optimised(current: FlowTable, guess: Route, goal: complex) -> Route | None:
    """The fastest path near the guess that keeps clear and ends on the goal, if one is found."""
    start, cell = guess.position[0], current.grid.cell.min()
    length = abs(np.diff(guess.position)).sum()
    steps = (NODES - 1) * int(np.clip(length / cell / (NODES - 1) * 1.5, 3, 10))
    nodes, shares = np.linspace(0, 1, NODES), np.linspace(0, 1, 2 * steps + 1)
    spread = np.array([np.interp(shares, nodes, row) for row in np.eye(NODES)])
    best: list[Route] = []

    @functools.lru_cache(1)
    def flown(packed: bytes) -> tuple[NDArray, NDArray]:
        """The miss and the clearances, and their slopes. The variables are the headings and the relative duration."""
        trials = np.frombuffer(packed) + 1e-6 * np.eye(NODES + 2, NODES + 1, -1)
        heading, dt = (trials[:, :-1] @ spread).T, trials[:, -1] * guess.time[-1] / steps
        points = [np.full(len(trials), start)]
        for step in range(steps):
            points.append(current.step(step * dt, points[-1], heading[2 * step + 1], dt))
        path = np.array(points)
        miss, room = (path[-1] - goal) / length, current.room(path[1:])
        valid = abs(path[-1, 0] - goal) < min(cell / 10, 1e-3 * length) and room[:, 0].min() > -0.03
        if valid and (not best or steps * dt[0] < best[-1].time[-1]):
            best.append(Route(dt[0] * np.arange(steps + 1), path[:, 0], heading[::2, 0]))
        values = np.vstack([miss.real, miss.imag, room * cell / length])
        return values[:, 0], (values[:, 1:] - values[:, :1]) / 1e-6

    held = guess.heading[np.searchsorted(guess.time, shares * guess.time[-1], "right").clip(1, len(guess.time)) - 1]
    first = np.append(np.unwrap(np.angle(spread @ np.exp(1j * held))), 1.0)
    constraints = [
        {
            "type": kind,
            "fun": lambda v, r=rows: flown(v.tobytes())[0][r],
            "jac": lambda v, r=rows: flown(v.tobytes())[1][r],
        }
        for kind, rows in (("eq", slice(2)), ("ineq", slice(2, None)))
    ]
    # Scaled so that the curvature along each heading is about one, as the optimiser first assumes.
    slope = NODES / 2 * np.eye(NODES + 1)[-1]
    optimize.minimize(
        lambda v: (slope @ v, slope),
        first,
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * NODES + [(0.5, 1.3)],
        constraints=constraints,
        options={"maxiter": 50, "ftol": 1e-4},
    )
    return best[-1] if best else None


@single_threaded
def fastest(current: FlowTable, start: complex, goal: complex) -> Route:
    """Raises Unreachable if it finds none."""
    attempts, earliest = itertools.count(1), 0.0
    for guess in _approaches(current, start, goal):
        if guess.time[-1] >= earliest:
            if route := _optimised(current, guess, goal):
                return route
            earliest = 1.25 * guess.time[-1]
            if next(attempts) == ATTEMPTS:
                break
    raise Unreachable(guess.time[-1])
