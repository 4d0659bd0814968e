"""Drift in a user's times and positions."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.api.session import Session
from t2f_jax.api.transform import duration, numbers
from t2f_jax.assimilation.gp.regression import Regression
from t2f_jax.assimilation.interface import require_velocity
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import warn
from t2f_jax.core.particles import Release
from t2f_jax.io.parsing import names
from t2f_jax.navigation import drift as ensembles

MOST_WINDAGE = 0.2
Labelled = tuple[dict[str, Any], dict[str, Any]]  # a Dataset's variables and coordinates


def afloat(session: Session, x: NDArray, y: NDArray, name: str) -> NDArray:
    """The positions on the plane, which must be in the fluid."""
    require_velocity(session.assimilator)
    position, grid = session.transform.plane(x, y), session.assimilator.grid
    if not len(position) or not np.isfinite(position).all():
        raise UserError(f"The {name} is missing or not finite. Give its x and y.")

    def first(which: NDArray) -> str:
        return f"The {name} {x[which][0]:g}, {y[which][0]:g} is"

    if (on_land := session.is_on_land(x, y)).any():
        raise UserError(f"{first(on_land)} on land. Give a point in the water, or other --land, such as none.")
    outside, background = ~grid.holds(position), session.settled.surroundings.background
    if session.stream.of_record:
        if (outside := outside | session.assimilator.solid[grid.cell_index(position)]).any():
            raise UserError(f"{first(outside)} on land or outside the record's domain. Give a point in the fluid.")
    elif background and not session.stream.names:
        if (outside := background.is_missing(position)).any():
            raise UserError(f"{first(outside)} on land or outside the background. Give a point where it has values.")
    elif outside.any() and not background:
        warn(f"{first(outside)} outside the area that the tracks cover, where the flow is hardly known.")
    return position


def moment(session: Session, time: Any) -> float:
    return session.transform.moment(time, session.assimilator.last_time)


def _end(session: Session, start: float, until: Any) -> float:
    if not isinstance(until, datetime.timedelta | np.timedelta64):
        return moment(session, until)
    return start + math.copysign(duration(abs(until), "until", session.transform), pd.Timedelta(until).total_seconds())


def _warn_of_forcing(session: Session, release: Release, ends: NDArray) -> None:
    around, has_windage = session.settled.surroundings, np.any(release.windage)
    some, background = release.points[:: 1 + len(release.points) // 1000], session.stream.names and around.background
    for name, forcing in ("background", background), ("wind", around.wind if has_windage else None):
        if forcing and min(forcing.at(np.full(len(some), end), some)[1].min() for end in ends) < 1:
            warn(f"The drift goes beyond the times or the area of the {name}, which is left out there.")


def _paths(session: Session, release: Release, first: float, last: float, members: Any) -> Labelled:
    if first == last:
        raise UserError("The drift would end when it starts. Give it some time.")
    if not isinstance(members, int | np.integer) or members < 1:
        raise UserError(f"--members must be a whole number from 1 upwards, not {members!r}.")
    ensembles.require_room(int(members), len(release.points))
    _warn_of_forcing(session, release, np.array([first, last]))
    around, transform, latest = session.settled.surroundings, session.transform, session.assimilator.last_time or 0.0
    replay = session.replay if max(first, last) > latest and members > 1 and not session.walls else None
    if around.background and not session.stream.names and members > 1:
        warn("Without tracks the background's error is unknown, so the members differ only by radius and windage.")

    def gain(time: float) -> float:
        return replay.gain(time - latest) if replay and time > latest else 1.0

    arguments = session.assimilator, release, first, last, int(members), session.scale, session.walls
    paths = ensembles.ensemble(*arguments, session.land, around.wind, gain)
    if (stopped := paths.at_edge | np.isfinite(paths.stranded)).any():
        warn(f"{stopped.mean():.1%} of the paths reach land or the edge of the domain, and are held there.")
    places = (values.transpose(2, 1, 0) for values in transform.place_many(paths.position))
    variables: dict[str, Any] = {
        name: (("point", "member", "time"), values) for name, values in zip("xy", places, strict=True)
    }
    stranded = transform.time(np.nan_to_num(paths.stranded.T))
    stranded[np.isnan(paths.stranded.T)] = np.datetime64("NaT", "us") if transform.dates else np.nan
    variables["stranded"] = ("point", "member"), stranded, {"long_name": "time at which the path met land"}
    return variables, {"time": transform.time(paths.time)}


def _windage(session: Session, windage: Any) -> tuple[float, float]:
    shares = numbers(windage, "--windage").ravel()
    if len(shares) not in (1, 2) or not 0 <= shares[0] <= shares[-1] <= MOST_WINDAGE:
        raise UserError(
            f"--windage must be a share of the wind from 0 to {MOST_WINDAGE}, such as 0.02 for 2%, or a range of two "
            f"such, not {windage!r}."
        )
    if shares.any() and session.sources.wind is None:
        raise UserError("--windage is a share of the wind, and there is none. Give the estimate a --wind.")
    return shares[0], shares[-1]


def drift(
    session: Session, x: NDArray, y: NDArray, start: Any, until: Any, members: Any, radius: Any, windage: Any
) -> Labelled:
    points, first = afloat(session, x, y, "start"), moment(session, start)
    if (size := numbers(radius, "--radius")).ndim or not 0 <= size < math.inf:
        raise UserError(f"--radius must be one length, of 0 or more, not {radius!r}.")
    release = Release(points, float(size), _windage(session, windage))
    return _paths(session, release, first, _end(session, first, until), members)


def forecast_tracks(session: Session, until: Any, vehicles: Any, members: Any) -> Labelled:
    known, transform = session.stream.names, session.transform
    if not known or transform.steady:
        raise UserError("A forecast of tracks needs tracks with times. For other points, use drift with a --start.")
    require_velocity(session.assimilator)
    latest = moment(session, None)
    fixes = session.stream.last_fixes(session.assimilator.observations, latest)
    titles = session.adrift if vehicles is None else np.ravel(vehicles).tolist()
    if not titles or (unknown := [str(title) for title in titles if known.get(str(title)) not in fixes]):
        wrong = f"There is no recent fix of the vehicle {unknown[0]}" if titles else "No vehicle is named or adrift"
        raise UserError(f"{wrong}. Name some of {names.listing(name for name in known if known[name] in fixes)}.")
    if doubtful := sorted(session.stream.not_adrift.intersection(known if vehicles is None else map(str, titles))):
        outcome = "are left out" if vehicles is None else "drift on in the forecast all the same"
        warn(f"At their last fixes, {names.listing(doubtful)} seemed aboard or aground. They {outcome}.")
    if not session.stream.options.drifting:
        warn("The forecast takes the vehicles to drift with the flow from their last fixes on.")
    chosen = np.array([known[str(title)] for title in titles])
    held, x, y = np.array([fixes[number] for number in chosen.tolist()]).T
    if (last := _end(session, latest, until)) <= held.max():
        raise UserError("The forecast would end before the last fix. Give a later time.")
    windage = np.outer(Regression(*session.description[2:]).windages(chosen), (1, 1))
    release = Release(np.column_stack([x, y]), 0.0, windage, chosen, held, session.patience)
    variables, coordinates = _paths(session, release, float(held.min()), last, members)
    coordinates["vehicle"] = "point", np.array(titles), {"long_name": "vehicle"}
    return variables, coordinates | {"last_fix": ("point", transform.time(held), {"long_name": "time of the last fix"})}


def scores(session: Session) -> pd.DataFrame:
    rows, columns = [], ["lead", "method", "separation", "liu_weisberg", "coverage", "forecasts"]
    if replay := session.replay:
        for index, lead in enumerate(replay.leads):
            if (scored := np.isfinite(replay.miss[:, index])).any():
                coverage = np.mean(replay.miss[scored, index] < 1)
                means = (each[scored, :, index].mean(0) for each in (replay.separation, replay.skill))
                for method, *both in zip(replay.methods, *means, strict=True):
                    rows.append((lead, method, *both, coverage if method == "ours" else np.nan, scored.sum()))
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])
