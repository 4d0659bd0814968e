"""Drift in a user's times and positions."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.api.transform import CoordinateTransform, duration
from t2f_jax.assimilation.interface import Assimilator
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import warn
from t2f_jax.navigation import drift as drifting

LARGEST = 200_000  # members times points
Labelled = tuple[dict[str, Any], dict[str, Any]]  # a Dataset's variables and coordinates


def _placed(
    assimilator: Assimilator, transform: CoordinateTransform, x: NDArray, y: NDArray, walls: bool, name: str
) -> NDArray:
    if "u" not in assimilator.channels:
        raise UserError("The tracks hold no velocity. Give u and v, or --track_drifting if the vehicles drift.")
    position = transform.plane(x, y)
    if not len(position) or not np.isfinite(position).all():
        raise UserError(f"The {name} is missing or not finite. Give its x and y.")
    if not (fluid := drifting.in_fluid(assimilator, position)).all():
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


def drift(
    assimilator: Assimilator,
    transform: CoordinateTransform,
    walls: bool,
    x: NDArray,
    y: NDArray,
    start: Any,
    until: Any,
    members: Any,
) -> Labelled:
    points, first = _placed(assimilator, transform, x, y, walls, "start"), _moment(assimilator, transform, start)
    lasting = isinstance(until, datetime.timedelta | np.timedelta64)
    last = first + duration(until, "until", transform) if lasting else _moment(assimilator, transform, until)
    if first == last:
        raise UserError("The drift would end when it starts. Give it some time.")
    if not isinstance(members, int | np.integer) or not 1 <= members * len(points) <= LARGEST:
        raise UserError(
            f"--members must be a whole number from 1 to {LARGEST // len(points)} for {len(points)} point(s)."
        )
    found = drifting.ensemble(
        assimilator, points, first, last, int(members), lambda at: abs(transform.eastward(at)), walls
    )
    if found.stopped.any():
        warn(f"{found.stopped.mean():.1%} of the paths reach land or the edge of the domain, and are held there.")
    places = transform.place(found.position.transpose(2, 1, 0, 3))
    variables = {name: (("point", "member", "time"), values) for name, values in zip("xy", places, strict=True)}
    return variables, {"time": transform.time(found.time)}
