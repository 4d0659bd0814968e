"""Routes in a user's times and positions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.api.transform import CoordinateTransform, numbers
from t2f_jax.assimilation.interface import Assimilator
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import warn
from t2f_jax.navigation import routing
from t2f_jax.navigation.flow_table import FlowTable, pairs

Labelled = tuple[dict[str, Any], dict[str, Any]]  # a Dataset's variables and coordinates


def _in_fluid(assimilator: Assimilator, position: NDArray) -> NDArray:
    grid = assimilator.grid
    inside = (abs(position - grid.corner - grid.size / 2) <= grid.size / 2).all(-1)
    return inside & ~assimilator.solid[grid.local.cell_index(position - grid.corner)]


def _placed(
    assimilator: Assimilator, transform: CoordinateTransform, x: NDArray, y: NDArray, walls: bool, name: str
) -> NDArray:
    if "u" not in assimilator.channels:
        raise UserError("The tracks hold no velocity. Give u and v, or --track_drifting if the vehicles drift.")
    position = transform.plane(x, y)
    if not len(position) or not np.isfinite(position).all():
        raise UserError(f"The {name} is missing or not finite. Give its x and y.")
    if not (fluid := _in_fluid(assimilator, position)).all():
        where = f"The {name} {x[~fluid][0]:g}, {y[~fluid][0]:g} is"
        if walls:
            raise UserError(f"{where} on land or outside the record's domain. Give a point in the fluid.")
        warn(f"{where} outside the area that the tracks cover, where the flow is hardly known.")
    return position


def _moment(assimilator: Assimilator, transform: CoordinateTransform, time: Any) -> float:
    clock = np.asarray(assimilator.last_time or 0.0) if time is None else transform.clock(time)
    if clock.ndim:
        raise UserError(f"Give one time, not {clock.size}.")
    return float(clock)


def _lasting(time: float, transform: CoordinateTransform) -> str:
    unit = transform.crs.units.get("time", "time units")
    for name, seconds in ("days", 86400), ("hours", 3600):
        if unit == "s" and time >= 2 * seconds:
            return f"{time / seconds:.3g} {name}"
    return f"{time:.3g} {unit}"


def route(
    assimilator: Assimilator, transform: CoordinateTransform, walls: bool, start: Any, goal: Any, speed: Any, time: Any
) -> Labelled:
    ends = []
    for name, given in ("start", start), ("goal", goal):
        if (pair := numbers(given, f"The {name}")).shape != (2,):
            raise UserError(f"The {name} must be one x and one y, not {given!r}.")
        ends.append(complex(*_placed(assimilator, transform, pair[:1], pair[1:], walls, name)[0]))
    if not isinstance(speed, int | float | np.number) or not 0 < float(speed) < math.inf:
        raise UserError(f"--speed must be a positive number, in the unit of u and v, not {speed!r}.")
    if ends[0] == ends[1]:
        raise UserError("The goal is the start. Give another goal.")
    departure = 0.0 if transform.steady else _moment(assimilator, transform, time)
    current = FlowTable(
        assimilator, np.array(ends), float(speed), departure, lambda at: abs(transform.eastward(at)), transform.steady
    )
    try:
        found = routing.fastest(current, *ends)
    except routing.Unreachable as search:
        raise UserError(
            f"The goal cannot be reached at a speed of {speed:g} in the estimated flow, without crossing land or "
            f"leaving the map. The search went {_lasting(search.args[0], transform)} ahead. "
            "Give a higher --speed or another goal."
        ) from None
    position = pairs(found.position)
    heading = np.unwrap(np.angle(np.exp(1j * found.heading) / transform.eastward(position)))
    about = {"long_name": "heading through the fluid, anticlockwise from +x or east", "units": "radian"}
    variables = {name: ("time", values) for name, values in zip("xy", transform.place(position), strict=True)}
    return variables | {"heading": ("time", heading, about)}, {"time": transform.time(departure + found.time)}
