"""Steering a fleet and releasing drifters, in a user's times and positions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.api import drifting, routing
from t2f_jax.api.drifting import Labelled
from t2f_jax.api.session import Session
from t2f_jax.api.transform import duration, numbers
from t2f_jax.assimilation.interface import require_velocity
from t2f_jax.core.errors import UserError
from t2f_jax.core.land import LandMask
from t2f_jax.core.messages import warn
from t2f_jax.io.parsing import names
from t2f_jax.navigation import sampling
from t2f_jax.navigation.flow_table import grid_over
from t2f_jax.navigation.sampling import Area

LAND_CELLS = 192**2
BERTH = 0.04  # of the map's shorter side, which vehicles keep from land if they can
MOST_VEHICLES = 1000


def _area(session: Session, position: NDArray, margin: float) -> Area:
    """Its land reaches `margin` beyond the map and the vehicles. A vehicle's own cell always counts as water."""
    domain = raster = session.assimilator.grid
    if not session.walls:
        corners = np.concatenate([position, [domain.corner, domain.corner + domain.size]])
        raster = grid_over(corners.min(0) - margin, corners.max(0) + margin, LAND_CELLS)
    elif session.land:
        raster = grid_over(domain.corner, domain.corner + domain.size, LAND_CELLS)
    is_land = np.array(routing.obstacles(session.assimilator, session.walls, session.land)(raster))
    is_land[raster.cell_index(position)] = False
    near = ndimage.distance_transform_edt(~is_land, raster.cell[::-1]) < BERTH * domain.size.min()
    shallows = LandMask.on(raster, near) if is_land.any() else None
    area = Area(domain, LandMask.on(raster, is_land), session.walls, session.assimilator.outlook_points, shallows)
    if not area.is_water.any():
        raise UserError("The map holds next to no water. Give other --land, such as none.")
    return area


def _horizon(session: Session, horizon: Any, speed: float, share: float) -> float:
    """By default, the time to cross a `share` of the map at `speed` or with the flow, whichever is faster."""
    assimilator = session.assimilator
    if horizon is not None:
        if not 0 < (length := duration(horizon, "--horizon", session.transform)) < math.inf:
            raise UserError(f"--horizon must be a length of time above 0, not {horizon!r}.")
        return length
    velocity = assimilator.observations.values[:, :2]
    if not np.isfinite(velocity).any():
        velocity = assimilator.mean_flow()(drifting.moment(session, None))
    if not (fastest := max(speed, math.sqrt(2 * np.nanmean(velocity**2)))):
        raise UserError("The flow is at rest, so it sets no time to plan for. Give a --horizon.")
    return sampling.crossing_time(assimilator.grid, fastest, share)


def steer(session: Session, x: NDArray, y: NDArray, speed: Any, horizon: Any) -> Labelled:
    position, speeds = drifting.afloat(session, x, y, "vehicle"), numbers(speed, "--speed").ravel()
    if len(speeds) not in (1, len(position)) or not np.all((speeds > 0) & (speeds < math.inf)):
        raise UserError(
            f"--speed must be a positive number in the unit of u and v, or one for each vehicle, not {speed!r:.60}."
        )
    if len(position) > MOST_VEHICLES:
        raise UserError(f"That is {len(position)} vehicles, and at most {MOST_VEHICLES} are steered. Give fewer.")
    eastward, domain = session.transform.eastward(position), session.assimilator.grid
    speeds = speeds * abs(eastward)
    length, now = (
        _horizon(session, horizon, float(np.median(speeds)), sampling.STEERING),
        drifting.moment(session, None),
    )
    area = _area(session, position, min(speeds.max() * length, domain.size.min() / 2))
    plan = sampling.steer(session.assimilator, area, position, speeds, now, length)
    if not plan.afloat.all():
        which = names.listing((f"{x[k]:g}, {y[k]:g}" for k in np.flatnonzero(~plan.afloat)), 3)
        warn(
            f"No course was found that keeps the vehicle at {which} off the land and the domain's edge until the "
            "horizon. Its heading is the one that does so longest. Give a higher --speed or a shorter --horizon."
        )
    heading = np.angle(np.exp(1j * plan.heading) / eastward)
    places = zip("xy", session.transform.place(plan.position), strict=True)
    variables: dict[str, Any] = {name: (("point", "time"), values) for name, values in places}
    variables["heading"] = "point", heading, routing.HEADING
    variables["course"] = "point", (90 - np.rad2deg(heading)) % 360, routing.COURSE
    return variables, {"time": session.transform.time(now + plan.time)}


def deploy(session: Session, count: Any, horizon: Any) -> Labelled:
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise UserError(f"--count must be a whole number from 1 upwards, not {count!r}.")
    domain = session.assimilator.grid
    require_velocity(session.assimilator)
    drifters = session.adrift if session.stream.options.drifting else []
    adrift = np.reshape([session.last_fixes[name] for name in drifters], (-1, 2))
    area = _area(session, np.zeros((0, 2)), domain.size.min() / 4)
    if count > len(area.points):
        raise UserError(f"--count={count} is more than the {len(area.points)} places that are weighed. Give fewer.")
    now, length = drifting.moment(session, None), _horizon(session, horizon, 0.0, sampling.DRIFTING)
    places = session.transform.place(sampling.deploy(session.assimilator, area, int(count), adrift, now, length))
    return {name: ("point", values) for name, values in zip("xy", places, strict=True)}, {}
