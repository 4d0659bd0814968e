"""An estimator in a user's hands: tracks in, labelled maps out, whatever method stands behind it."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.api import drifting, saving
from t2f_jax.api.session import Session
from t2f_jax.api.stream import StreamState
from t2f_jax.api.surroundings import Sources
from t2f_jax.api.transform import CoordinateTransform, duration, numbers
from t2f_jax.assimilation.gp.assimilator import GaussianProcess
from t2f_jax.assimilation.interface import CHANNELS, Assimilator, Estimate, Observations
from t2f_jax.core import console
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.messages import public, spelled
from t2f_jax.core.storage import user_path
from t2f_jax.io import cf
from t2f_jax.io.tracks.options import TrackOptions

TOGETHER = 250_000  # points of several fields that are worked out at once


class Estimator:
    """What is known of a flow from the tracks so far. `t2f_jax.estimate` and `t2f_jax.restore` make one.

    Times, positions and velocities go in and come out as `read_tracks` gives them. With degrees, x is longitude
    and u is eastward.
    """

    def __init__(self, session: Session):
        self._session = session

    @property
    def notes(self) -> list[str]:
        """What was understood of the latest tracks, and what they show of the tides, the background and the wind."""
        return [spelled(note) for note in self._session.notes]

    @public
    def update(self, tracks: Any) -> "Estimator":
        """Takes in more readings, and returns itself. If they are refused, it stays as it was."""
        self._session = self._session.update(tracks)[0]
        return self

    def _when(self, time: Any, clock: NDArray, dimensions: tuple[str, ...] = ()) -> dict[str, Any]:
        session = self._session
        is_timed = not session.transform.steady and (time is not None or session.assimilator.last_time is not None)
        return {"time": (dimensions, session.transform.time(clock))} if is_timed else {}

    @public
    def field(self, time: Any = None) -> xr.Dataset:
        """The whole domain on `y` and `x`, at `time` or else at the last reading's. A later time is a forecast."""
        if (clock := self._session.clock(time)).ndim:
            raise UserError(f"A field is for one time, not for {clock.size}. Ask for each in turn, or for `fields`.")
        variables = {name: (("y", "x"), values[0]) for name, values in self._session.fields(clock[None]).items()}
        axes = dict(zip("yx", self._session.axes, strict=True))
        return self._dataset(variables, axes | self._when(time, clock), "A flow estimated from tracks")

    @public
    def fields(self, times: Iterable[Any]) -> xr.Dataset:
        """As `field`, on (`time`, `y`, `x`) and in single precision. The times share their work."""
        session = self._session
        if session.transform.steady:
            raise UserError("The tracks have no time, so the flow is steady. Ask for its `field`.")
        clock, arrays = session.transform.clock(times if isinstance(times, np.ndarray) else list(times)).ravel(), {}
        if not len(clock):
            raise UserError("There are no times. Give at least one.")
        count = max(TOGETHER // math.prod(map(len, session.axes)), 1)
        with console.progress("Fields", len(clock), unit="field", after=3.0) as bar:
            for first in range(0, len(clock), count):
                for name, values in session.fields(clock[first : first + count]).items():
                    if name not in arrays:
                        arrays[name] = np.empty((len(clock), *values.shape[1:]), np.float32)
                    arrays[name][first : first + count] = values
                bar.update(len(values))
        variables = {name: (("time", "y", "x"), values) for name, values in arrays.items()}
        coordinates = self._when(times, clock, ("time",)) | dict(zip("yx", session.axes, strict=True))
        return self._dataset(variables, coordinates, "A flow estimated from tracks")

    @public
    def at(self, time: Any, x: Any, y: Any) -> xr.Dataset:
        """The estimate at points, along the axis `point`. The arguments broadcast; `time` may be None."""
        clock, x, y = self._points(time, x, y)
        estimate: Estimate = self._session.at(clock, x, y)
        variables = {name: ("point", values) for name, values in estimate.items()}
        coordinates = {"x": ("point", x), "y": ("point", y)} | self._when(time, clock, ("point",))
        return self._dataset(variables, coordinates, "A flow estimated at points")

    def _points(self, time: Any, x: Any, y: Any) -> list[NDArray]:
        given = self._session.clock(time), numbers(x, "x"), numbers(y, "y")
        try:
            return [each.flatten() for each in np.broadcast_arrays(*given)]
        except ValueError:
            shapes = ", ".join(str(each.shape) for each in given)
            raise UserError(f"The time, x and y have the shapes {shapes}. Give shapes that broadcast.") from None

    def _dataset(self, variables: dict[str, Any], coordinates: dict[str, Any], title: str) -> xr.Dataset:
        session = self._session
        transform, units = session.transform, session.transform.crs.units
        if (units.get("u"), units.get("x")) == ("m/s", "m"):
            units = units | {"divergence": "s-1"}
        crs = CoordinateSystem(units, transform.crs.origin if transform.degrees else None)
        dataset = xr.Dataset(variables, coordinates, {"estimator": session.assimilator.kind})
        return cf.describe(dataset, crs, title, transform.degrees, session.sources.medium)

    @public
    def drift(
        self, x: Any, y: Any, start: Any, until: Any, members: int = 100, *, radius: float = 0, windage: Any = 0
    ) -> xr.Dataset:
        """Where the flow carries points, as `x` and `y` on (`point`, `member`, `time`). Each member has its own flow.

        `stranded` is the time at which each path met land, where it then stays.

        Args:
          start: a time, or None for the last reading's.
          until: a time, or a timedelta after the start. An earlier one gives the drift backwards.
          radius: within which each member starts; in metres if the points are in degrees.
          windage: the share of the wind that the objects follow, or a range (low, high) from which members draw.
        """
        _, x, y = self._points(None, x, y)
        with self._session.sources.kept_open():
            paths = drifting.drift(self._session, x, y, start, until, members, radius, windage)
        return self._dataset(*paths, "An ensemble of drifting points")

    @public
    def forecast_tracks(self, until: Any, vehicles: Any = None, members: int = 100) -> xr.Dataset:
        """Where the fleet's own drifters go from their last fixes, each with its own slip and windage.

        It is laid out as `drift` gives it, with one `point` for each of `vehicles`. A timedelta counts from the last
        reading. Until the time `last_fix`, a vehicle's paths stay at that fix.
        """
        with self._session.sources.kept_open():
            paths = drifting.forecast_tracks(self._session, until, vehicles, members)
        return self._dataset(*paths, "A forecast of the fleet's own tracks")

    @public
    def route(self, start: Any, goal: Any, speed: float, time: Any = None) -> xr.Dataset:
        """The fastest way between two points (x, y) at `speed` through the fluid: `x`, `y` and `heading` along `time`.

        It leaves at `time`, or else at the last reading's. A goal that cannot be reached is a UserError.
        """
        from t2f_jax.api import routing  # it imports JAX, which a map does not need

        session = self._session
        way = routing.route(
            session.assimilator, session.transform, session.walls, start, goal, speed, time, session.land
        )
        return self._dataset(*way, "The fastest route")

    @public
    def steer(self, x: Any, y: Any, speed: Any, horizon: Any = None) -> xr.Dataset:
        """For vehicles that are here at the last reading's time, the `heading` along `point` that helps the map most.

        `x` and `y` on (`point`, `time`) are the planned paths. Plan again within a third of the horizon.

        Args:
          speed: through the fluid, for all vehicles or for each.
          horizon: how far to plan ahead, as a number, a timedelta or a text such as "6h". By default it is the time
            that it takes to cross 0.28 of the map's shorter side.
        """
        from t2f_jax.api import steering  # as for `route`

        _, x, y = self._points(None, x, y)
        return self._dataset(*steering.steer(self._session, x, y, speed, horizon), "A plan for a fleet")

    @public
    def deploy(self, count: int, horizon: Any = None) -> xr.Dataset:
        """Where to release drifters now, as `x` and `y` along `point`, for the best maps until the `horizon`.

        The most useful comes first. It allows for where they will go, and for those that are already adrift.
        """
        from t2f_jax.api import steering

        return self._dataset(*steering.deploy(self._session, count, horizon), "Places to release drifters")

    @public
    def check(self) -> pd.DataFrame:
        """How well vehicles that are left out are predicted: a row for velocity and one for T, where they are read."""
        rows = {name: (*score, score.skill) for name, score in self._session.assimilator.check().items()}
        columns = ["left_out", "readings", "error", "nearest", "fleet_mean", "coverage", "widening", "skill"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    @public
    def check_forecasts(self) -> pd.DataFrame:
        """How far forecasts from earlier times of the log missed its drifters, beside three simple rules.

        There is a row for each `lead` and `method`, and none if the vehicles do not drift or their log is too short.
        """
        return drifting.scores(self._session)

    @property
    def noise(self) -> dict[str, float]:
        """With a record: each sensor's standard deviation, as given or as estimated so far."""
        return self._session.assimilator.noise

    @public
    def save(self, path: str | os.PathLike) -> None:
        """Its whole state, in one file from which `t2f_jax.restore` continues exactly."""
        saving.write(user_path(path), self._session)


def _noise(noise: Any) -> dict[str, float]:
    if noise is None:
        return {}
    given = dict(noise) if isinstance(noise, Mapping) else dict.fromkeys("uv", noise)
    for name, value in given.items():
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if name not in CHANNELS or not is_number or not 0 <= float(value) < math.inf:
            raise UserError(
                f"--noise must be a standard deviation for u and v, or one for each of u, v and T, not {noise!r}."
            )
    return {name: float(value) for name, value in given.items()}


@public
def estimate(
    tracks: Any = None,
    workdir: str | os.PathLike | None = None,
    *,
    noise: float | Mapping[str, float] | None = None,
    history: Any = None,
    background: Any = None,
    land: Any = "auto",
    wind: Any = None,
    medium: str | None = None,
    smooth: bool = False,
    **options: Any,
) -> Estimator:
    """An estimator from the record in `workdir`, or else from tracks alone. docs/map-a-fleet.md describes both.

    Args:
      tracks: whatever `read_tracks` takes or gives. More can be given later, with `update`.
      noise: the sensors' standard deviation: a number for u and v, or a mapping by channel. By default it is estimated.
      history: how much of the past a streamed estimator keeps, as a number, a timedelta or a text such as "6h".
      background: a first guess for the same times, which the tracks correct: whatever `read_flow` takes.
      land: "auto" for the world's coast, "none", a GeoJSON file of polygons, or a boolean DataArray on y and x.
      wind: a flow, or a constant (u, v).
      medium: "sea_water", "sea_ice" or "air", for the standard names of the results.
      smooth: whether, with a record, maps of the past use later readings too. Without one they always do.
      **options: those of `read_tracks`, for these tracks and all later ones.
    """
    settings, noise = TrackOptions.of(**options), _noise(noise)
    span = None if history is None else duration(history, "--history", None)
    if not isinstance(smooth, bool | np.bool_):
        raise UserError(f"--smooth must be True or False, not {smooth!r}.")
    if workdir is not None and background is not None:
        raise UserError("The record in --workdir is the first guess itself. Leave out either it or --background.")
    sources = Sources.open(land, background, wind, medium)
    if workdir is None:
        session = Session(GaussianProcess(noise, span), StreamState(settings), sources).without_tracks()
    else:
        from t2f_jax.pipeline.workdir.estimator_file import open_assimilator  # it imports JAX

        assimilator, crs = open_assimilator(user_path(workdir), noise, span, smooth)
        session = Session(assimilator, StreamState(settings, CoordinateTransform.of(crs), of_record=True), sources)
    estimator = Estimator(session)
    if tracks is not None:
        estimator.update(tracks)
        if history is not None:
            duration(history, "--history", estimator._session.stream.transform)
    return estimator


@public
def restore(path: str | os.PathLike) -> Estimator:
    """The estimator that `save` wrote. It needs no work folder."""
    return Estimator(saving.read(user_path(path)))


class Opened(NamedTuple):
    """An estimator, with what the command line needs to draw it."""

    estimator: Estimator
    assimilator: Assimilator
    transform: CoordinateTransform
    readings: Observations
    land: Callable[[Grid], NDArray] | None
    set_aside: list[dict[str, Any]]
    vehicles: list[str]
    period: float | None  # of the fastest oscillation that the tracks show

    def last_fixes(self) -> dict[str, NDArray]:
        return self.estimator._session.last_fixes


def opened(tracks: Any, workdir: str | None, **options: Any) -> Opened:
    session, readings = estimate(None, workdir, **options)._session, Observations.none()
    if tracks or not (options.get("background") or workdir):
        session, readings = session.update(tracks)
        if not np.isfinite(readings.values).any():
            raise UserError(f"{tracks} gives no velocity or temperature at any reading. {' '.join(session.notes[-2:])}")
    periods = [ellipse.period for ellipse in session.description.ellipses]
    parts = (
        session.land,
        session.stream.set_aside,
        list(session.stream.names),
        min(periods, default=None),
    )
    return Opened(Estimator(session), session.assimilator, session.transform, readings, *parts)
