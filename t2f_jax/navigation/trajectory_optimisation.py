"""From a rough path to the fastest one near it, by sequential linear programming in a shrinking trust region.

The variables are the position and the time of each vertex. A leg of duration Δt can be flown if |Δx - u Δt| ≤ s Δt,
for the flow u at its middle and the vehicle's speed s. Each linear program replaces that disc by a polygon whose
corners crowd about the present heading. No step that touches land is taken, so every iterate is a way over water.
"""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from scipy import optimize, sparse

from t2f_jax.navigation.flow_table import FlowTable
from t2f_jax.navigation.search_area import SearchArea

Path = Float[NDArray, "vertex 3"]  # x, y and time

ITERATIONS = 40
SHRINKING, PROGRESS = 0.7, 0.002  # the trust region shrinks after a step that gains less than this share of the time
FIRST_RADIUS = 1 / 32  # of the search area
MARGIN = 1.0  # raster cells that a path keeps from land where it has the room
EASING = 0.1  # the margin that it regains in a cell, near an end that is closer than that
SPEEDING_COST, MARGIN_COST, MOVING_COST = 100.0, 5.0, 0.02  # against the time of arrival; the last is for all vertices
TOLERANCE = 2e-4  # of the duration: for the gain of one more iteration, and for the swimming that is missing
_TURNS = np.array([0.005, 0.015, 0.04, 0.1, 0.25, 0.55, 1.1, 2.0])
CORNERS = np.concatenate([[-np.pi], -_TURNS[::-1], [0], _TURNS, [np.pi]])  # angles from the present heading


def thrust(table: FlowTable, start: Path, end: Path) -> Float[NDArray, "leg 2"]:
    """The way through the fluid along each leg, over the vehicle's speed. Its length is the time that this needs."""
    middle, step = (start + end) / 2, end - start
    carried = step[:, 2:] * table.velocity(middle[:, 2], middle[:, :2])
    return (step[:, :2] - carried) / table.vehicle_speed(middle[:, :2])[:, None]


def _shortfall(table: FlowTable, path: Path) -> float:
    """The time of swimming that the legs lack, as a share of the duration."""
    needed = np.linalg.norm(thrust(table, path[:-1], path[1:]), axis=1)
    return float(np.maximum(needed - np.diff(path[:, 2]), 0).sum() / path[-1, 2])


def _rows(leg: NDArray, slopes: Float[NDArray, "row 6"], vertices: int) -> sparse.csr_array:
    """Constraints on the two vertices of a leg each."""
    columns = 3 * leg[:, None] + np.arange(6)
    return sparse.csr_array((slopes.ravel(), columns.ravel(), 6 * np.arange(len(leg) + 1)), (len(leg), 3 * vertices))


def _speed_limits(table: FlowTable, path: Path, unit: NDArray) -> tuple[sparse.csr_array, NDArray, NDArray]:
    """The matrix, the bounds and the leg of each side of each polygon, for moves in `unit`s."""
    legs, nudge = np.hstack([path[:-1], path[1:]]), 1e-4
    trials = (legs + nudge * np.eye(7, 6, -1)[:, None] * np.tile(unit, 2)).reshape(-1, 6)
    own = thrust(table, trials[:, :3], trials[:, 3:]).reshape(7, -1, 2) / unit[2]
    angle = np.arctan2(own[0, :, 1], own[0, :, 0])[:, None] + (CORNERS[1:] + CORNERS[:-1]) / 2
    normal, height = np.stack([np.cos(angle), np.sin(angle)], -1), np.cos(np.diff(CORNERS) / 2)
    slopes = np.einsum("lsc,vlc->lsv", normal, (own[1:] - own[0]) / nudge) - height[:, None] * [0, 0, -1, 0, 0, 1]
    bounds = height * np.diff(path[:, 2])[:, None] / unit[2] - np.einsum("lsc,lc->ls", normal, own[0])
    leg = np.repeat(np.arange(len(legs)), len(height))
    return _rows(leg, slopes.reshape(-1, 6), len(path)), bounds.ravel(), leg


def _land_limits(
    area: SearchArea, path: Path, free: NDArray, unit: NDArray
) -> tuple[sparse.csr_array, NDArray, Float[NDArray, " vertex"]]:
    """The matrix and the bounds for points along the legs that are near land, and each vertex's least clearance."""
    cell, position = area.raster.cell.min(), path[:, :2]
    counts = np.maximum(np.ceil(np.linalg.norm(np.diff(position, axis=0), axis=1) / cell), 1).astype(int)
    leg = np.repeat(np.arange(len(counts)), counts)
    share = np.concatenate([np.arange(count) / count for count in counts])[:, None]
    points = position[leg] + share * (position[leg + 1] - position[leg])
    clearance, least = area.clearance(points), np.full(len(path), np.inf)
    for vertex in leg, leg + 1:
        np.minimum.at(least, vertex, clearance)
    near = clearance < MARGIN + 2
    leg, share, points, clearance = leg[near], share[near], points[near], clearance[near]
    away = np.linalg.norm(points[:, None] - position[~free], axis=-1) / cell
    margin = (area.clearance(position[~free]).clip(0) + EASING * away).min(1).clip(max=MARGIN)
    gradient = [area.clearance(points + step) - area.clearance(points - step) for step in cell / 2 * np.eye(2)]
    slope = np.column_stack([*gradient, np.zeros(len(leg))])
    rows = _rows(leg, -np.hstack([(1 - share) * slope, share * slope]), len(path))
    return rows, (clearance - margin) * cell / unit[0], least


def _best_move(
    table: FlowTable, area: SearchArea, path: Path, free: NDArray, radius: NDArray, delay: float, first: NDArray
) -> Path:
    """Each vertex moves at most by its `radius` and by `delay`. Legs stay near their `first` durations."""
    count, cell, raster = len(path), area.raster.cell.min(), area.raster
    unit = first.mean() * np.array([table.speed, table.speed, 1])
    speed_rows, speed_bounds, leg = _speed_limits(table, path, unit)
    land_rows, land_bounds, clearance = _land_limits(area, path, free, unit)
    duration_rows = _rows(np.arange(count - 1), np.tile([0, 0, -1.0, 0, 0, 1.0], (count - 1, 1)), count)
    durations = np.diff(path[:, 2])
    moves = sparse.vstack([speed_rows, land_rows, duration_rows, -duration_rows])
    stretch = 5 * delay / path[-1, 2] * first
    longer, shorter = (np.minimum(room, stretch) / unit[2] for room in (2.5 * first - durations, durations - first / 8))
    bounds = [speed_bounds, land_bounds, longer, shorter]
    # Speeding and closeness to land are allowed at a cost, so that the program always has a solution.
    slack = np.concatenate([leg, count - 1 + np.arange(len(land_bounds))])
    slacks = sparse.csr_array((-np.ones(len(slack)), (np.arange(len(slack)), slack)), (moves.shape[0], slack[-1] + 1))

    reach = (free * np.minimum(radius, cell * np.maximum(0.6 * clearance, 1)))[:, None]
    inset, delays = cell / 2, delay * (np.arange(count) > 0)
    room = raster.corner + raster.size - inset - path[:, :2], path[:, :2] - raster.corner - inset
    most = [(np.column_stack([side.clip(0, reach), delays]) / unit).ravel() for side in room]
    # A move is a forward part less a backward one. Their small cost keeps vertices from sliding along the path.
    arrival, moving = np.eye(1, 3 * count, 3 * count - 1)[0], MOVING_COST / count
    solution = optimize.linprog(
        np.concatenate(
            [moving + arrival, moving - arrival, [SPEEDING_COST] * len(first), [MARGIN_COST] * len(land_bounds)]
        ),
        sparse.hstack([moves, -moves, slacks]),
        np.concatenate(bounds),
        bounds=np.concatenate([*most, np.full(slacks.shape[1], np.inf)])[:, None].clip([0, 0], [0, np.inf]),
        options={"presolve": False},
    ).x
    return np.zeros_like(path) if solution is None else np.subtract(*solution[: 6 * count].reshape(2, -1, 3)) * unit


def optimise(table: FlowTable, area: SearchArea, path: Path, free: Bool[NDArray, " vertex"]) -> Path | None:
    """The fastest path near this one that can be flown, if one is found. Only the `free` vertices change place."""
    first, best, cell = np.diff(path[:, 2]), None, area.raster.cell.min()
    length = np.linalg.norm(np.diff(path[:, :2], axis=0), axis=1).sum()
    radius = np.full(len(path), min(FIRST_RADIUS * np.sqrt(area.raster.size.prod()), length / 8))
    delay, least_cost = path[-1, 2] / 10, np.inf
    for _ in range(ITERATIONS):
        move, blocked = _best_move(table, area, path, free, radius, delay, first), np.zeros(len(path), bool)
        while True:
            position = (path + move)[:, :2]
            moving = abs(move[:, :2]).max(1) > 0
            aground = (area.land.landfall(position[:-1], position[1:]) <= 1) & (moving[:-1] | moving[1:])
            if not aground.any():
                break
            vertices = np.append(aground, False) | np.append(False, aground)
            move[vertices, :2] *= np.where(abs(move[vertices, :2]) > cell / 64, 0.5, 0)
            blocked |= vertices
        path = path + move
        shortfall = _shortfall(table, path)
        cost = path[-1, 2] * (1 + shortfall)
        factor, least_cost = 1 if cost < (1 - PROGRESS) * least_cost else SHRINKING, min(cost, least_cost)
        radius, delay = np.where(blocked, np.minimum(radius, cell) / 2, factor * radius), factor * delay
        if shortfall < TOLERANCE:
            best = path if best is None or path[-1, 2] < best[-1, 2] else best
            if abs(move[-1, 2]) < TOLERANCE * path[-1, 2]:
                break
        if delay < TOLERANCE * path[-1, 2] / 10:
            break
    return best
