"""Routes in a user's times and positions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.api.transform import CoordinateTransform, numbers
from t2f_jax.assimilation.interface import Assimilator, require_velocity
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.messages import warn
from t2f_jax.navigation import routing, search_area
from t2f_jax.navigation.flow_table import Forecast
from t2f_jax.navigation.search_area import Rasteriser

SHORE = 1e-5  # of the estimate's cells: a point that is closer to land lies on it
HEADING = {"long_name": "heading through the fluid, anticlockwise from +x or east", "units": "radian"}
COURSE = {"long_name": "course to steer through the fluid, clockwise from +y or north", "units": "degree"}


def obstacles(assimilator: Assimilator, walls: bool, coast: Rasteriser | None) -> Rasteriser:
    """Without walls, the estimate's solid cells are only a coarse picture of the coast, which would close channels."""
    if coast and not walls:
        return coast
    solid = search_area.rasteriser(assimilator.grid, assimilator.solid)

    def land(grid: Grid) -> NDArray:
        return solid(grid) | coast(grid) if coast else solid(grid)

    return land


def _end(name: str, given: Any, grid: Grid, transform: CoordinateTransform, walls: bool, land: Rasteriser) -> NDArray:
    if (pair := numbers(given, f"The {name}")).shape != (2,):
        raise UserError(f"The {name} must be one x and one y, not {given!r}.")
    position, where = transform.plane(pair[:1], pair[1:])[0], f"The {name} {pair[0]:g}, {pair[1]:g} is"
    if not np.isfinite(position).all():
        raise UserError(f"The {name} is missing or not finite. Give its x and y.")
    if search_area.on_land(land, position, SHORE * grid.cell.min()):
        raise UserError(f"{where} on land. Give a point in the fluid.")
    if not grid.holds(position):
        if walls:
            raise UserError(f"{where} outside the record's domain. Give a point in the fluid.")
        warn(f"{where} outside the area that the tracks cover, where the flow is hardly known.")
    return position


def _departure(assimilator: Assimilator, transform: CoordinateTransform, time: Any) -> float:
    return 0.0 if transform.steady else transform.moment(time, assimilator.last_time)


def _duration_text(time: float, transform: CoordinateTransform) -> str:
    unit = transform.crs.units.get("time", "time units")
    for name, seconds in ("days", 86400), ("hours", 3600):
        if unit == "s" and time >= 2 * seconds:
            return f"{time / seconds:.3g} {name}"
    return f"{time:.3g} {unit}"


def route(
    assimilator: Assimilator,
    transform: CoordinateTransform,
    walls: bool,
    start: Any,
    goal: Any,
    speed: Any,
    time: Any,
    land: Rasteriser | None = None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A Dataset's variables and coordinates. `land` marks the cells of any grid that the coast touches."""
    require_velocity(assimilator)
    grid, land = assimilator.grid, obstacles(assimilator, walls, land)
    ends = np.array([_end(*end, grid, transform, walls, land) for end in (("start", start), ("goal", goal))])
    if not isinstance(speed, int | float | np.number) or not 0 < float(speed) < math.inf:
        raise UserError(f"--speed must be a positive number, in the unit of u and v, not {speed!r}.")
    if (ends[0] == ends[1]).all():
        raise UserError("The goal is the start. Give another goal.")
    departure = _departure(assimilator, transform, time)
    forecast = Forecast(
        assimilator, ends, float(speed), departure, lambda at: abs(transform.eastward(at)), transform.steady
    )
    try:
        way = routing.fastest(forecast, ends, land, walls)
    except routing.Unreachable as search:
        if search.landlocked:
            raise UserError(
                "The goal cannot be reached: land lies between it and the start, and no way round or through was "
                "found. Give another goal, or plan a passage through a very narrow channel in shorter parts."
            ) from None
        raise UserError(
            f"The goal cannot be reached at a speed of {speed:g} in the estimated flow, without crossing land or "
            f"leaving the map. The search went {_duration_text(search.horizon, transform)} ahead. "
            "Give a higher --speed or another goal."
        ) from None
    if not walls and grid.holds(ends).all() and not grid.holds(way.position).all():
        warn("The way round the land leaves the area that the tracks cover, where the flow is hardly known.")
    heading = way.heading - np.unwrap(np.angle(transform.eastward(way.position)))
    heading -= 2 * np.pi * np.round(heading[0] / (2 * np.pi))
    variables = {name: ("time", values) for name, values in zip("xy", transform.place(way.position), strict=True)}
    angles = {"heading": ("time", heading, HEADING), "course": ("time", (90 - np.rad2deg(heading)) % 360, COURSE)}
    return variables | angles, {"time": transform.time(departure + way.time)}
