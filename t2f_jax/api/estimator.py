"""An estimator in a user's hands: tracks in, labelled maps out, whatever kind of belief stands behind it."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.api import navigation, routing, saving
from t2f_jax.api.stream import StreamState
from t2f_jax.api.transform import CoordinateTransform, duration, numbers
from t2f_jax.assimilation.gp.assimilator import GaussianProcess
from t2f_jax.assimilation.interface import CHANNELS, Assimilator, Estimate, Observations
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import public, spelled, warn
from t2f_jax.io import cf
from t2f_jax.io.parsing import names
from t2f_jax.io.tracks.options import TrackOptions


class Estimator:
    """What is known of a flow from the tracks so far. `t2f_jax.estimate` and `t2f_jax.restore` make one.

    Times, positions and velocities go in and come out as `read_tracks` gives them. With degrees, x is longitude
    and u is eastward.
    """

    def __init__(self, assimilator: Assimilator, stream: StreamState):
        self._assimilator, self._stream = assimilator, stream
        self.notes: list[str] = []  # what was understood of the latest tracks

    @property
    def _transform(self) -> CoordinateTransform:
        if self._stream.transform is None:
            raise UserError("The estimator has no readings yet. Give it tracks with update.")
        return self._stream.transform

    @public
    def update(self, tracks: Any) -> "Estimator":
        """Takes in more readings, and returns itself. If they are refused, it stays as it was."""
        self._take(tracks)
        return self

    def _take(self, tracks: Any) -> Observations:
        stream, readings, notes = self._stream.take(tracks)
        useful = readings.take(np.isfinite(readings.values).any(1) & np.isfinite(readings.position).all(1))
        assimilator, findings = self._assimilator.update(useful) if len(useful.time) else (self._assimilator, [])
        self._assimilator, self._stream, self.notes = assimilator, stream, [spelled(note) for note in notes]
        for message, vehicles in findings:
            titles = list(stream.names)
            whose = names.listing((titles[number] for number in np.unique(vehicles)), 5)
            warn(message.replace("{count}", str(len(vehicles))).replace("{vehicles}", whose))
        return readings

    def _clock(self, time: Any) -> NDArray:
        if time is None or self._transform.steady:
            return np.asarray(self._assimilator.last_time or 0.0)
        return self._transform.clock(time)

    def _timed(self, time: Any) -> bool:
        return not self._transform.steady and (time is not None or self._assimilator.last_time is not None)

    @public
    def field(self, time: Any = None) -> xr.Dataset:
        """The whole domain on `y` and `x`, at `time` or else at the last reading's. A later time is a forecast."""
        transform, clock = self._transform, self._clock(time)
        if clock.ndim:
            raise UserError(f"A field is for one time, not for {clock.size}. Ask for each in turn.")
        y, x = transform.axes(self._assimilator.grid)
        xs, ys = np.meshgrid(x, y)
        if transform.projected:
            found = self._at(np.full(xs.size, clock), xs.ravel(), ys.ravel())
        else:
            found = transform.turned(self._assimilator.field(float(clock)), xs, ys)
        variables = {name: (("y", "x"), np.array(values).reshape(xs.shape)) for name, values in found.items()}
        when = {"time": transform.time(clock)} if self._timed(time) else {}
        return self._dataset(variables, {"y": y, "x": x, **when}, "A flow estimated from tracks")

    @public
    def at(self, time: Any, x: Any, y: Any) -> xr.Dataset:
        """The estimate at points, along the axis `point`. The arguments broadcast; `time` may be None."""
        clock, x, y = self._points(time, x, y)
        variables = {name: ("point", values) for name, values in self._at(clock, x, y).items()}
        when = {"time": ("point", self._transform.time(clock))} if self._timed(time) else {}
        return self._dataset(variables, {"x": ("point", x), "y": ("point", y), **when}, "A flow estimated at points")

    def _points(self, time: Any, x: Any, y: Any) -> list[NDArray]:
        given = self._clock(time), numbers(x, "x"), numbers(y, "y")
        try:
            return [each.flatten() for each in np.broadcast_arrays(*given)]
        except ValueError:
            shapes = ", ".join(str(each.shape) for each in given)
            raise UserError(f"The time, x and y have the shapes {shapes}. Give shapes that broadcast.") from None

    def _at(self, clock: NDArray, x: NDArray, y: NDArray) -> Estimate:
        position = self._transform.plane(x, y)
        known = np.isfinite(position).all(1)
        found = {}
        for name, values in self._transform.turned(
            self._assimilator.at(clock[known], position[known]), x[known], y[known]
        ).items():
            found[name] = np.full(len(known), np.nan)
            found[name][known] = values
        return found

    def _dataset(self, variables: dict[str, Any], coordinates: dict[str, Any], title: str) -> xr.Dataset:
        transform = self._transform
        units = transform.crs.units
        if (units.get("u"), units.get("x")) == ("m/s", "m"):
            units = units | {"divergence": "s-1"}
        crs = CoordinateSystem(units, transform.crs.origin if transform.degrees else None)
        dataset = xr.Dataset(variables, coordinates, {"estimator": self._assimilator.kind})
        return cf.describe(dataset, crs, title, transform.degrees)

    @public
    def drift(self, x: Any, y: Any, start: Any, until: Any, members: int = 100) -> xr.Dataset:
        """Where the flow carries points, as `x` and `y` on (`point`, `member`, `time`). Each member has its own flow.

        `start` may be None, for the last reading's time. `until` is a time, or a timedelta after the start.
        """
        _, x, y = self._points(None, x, y)
        found = navigation.drift(
            self._assimilator, self._transform, self._stream.of_record, x, y, start, until, members
        )
        return self._dataset(*found, "An ensemble of drifting points")

    @public
    def route(self, start: Any, goal: Any, speed: float, time: Any = None) -> xr.Dataset:
        """The fastest way between two points (x, y) at `speed` through the fluid: `x`, `y` and `heading` along `time`.

        It leaves at `time`, or else at the last reading's. A goal that cannot be reached is a UserError.
        """
        found = routing.route(self._assimilator, self._transform, self._stream.of_record, start, goal, speed, time)
        return self._dataset(*found, "The fastest route")

    @public
    def check(self) -> pd.DataFrame:
        """How well vehicles that are left out are predicted: a row for velocity and one for T, where they are read."""
        if not isinstance(self._assimilator, GaussianProcess):
            raise UserError(
                "Only an estimate from tracks alone checks itself. The work folder's report scores this one."
            )
        rows = {
            name: found._asdict() | {"skill": found.skill} for name, found in self._assimilator.checks.items() if found
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def noise(self) -> dict[str, float]:
        """With a record: each sensor's standard deviation, as given or as estimated so far."""
        if isinstance(self._assimilator, GaussianProcess):
            raise UserError("From tracks alone, sensor noise is not told apart from small eddies. Use check instead.")
        return self._assimilator.noise  # type: ignore[attr-defined]

    @public
    def save(self, path: str | os.PathLike) -> None:
        """Its whole state, in one file from which `t2f_jax.restore` continues exactly."""
        saving.write(Path(path).expanduser(), self._assimilator, self._stream)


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
    **options: Any,
) -> Estimator:
    """An estimator from the record in `workdir`, or else from tracks alone. docs/estimate.md describes both.

    Args:
      tracks: whatever `read_tracks` takes or gives. More can be given later, with `update`.
      noise: the sensors' standard deviation: a number for u and v, or a mapping by channel. By default it is estimated.
      history: how much of the past a streamed estimator keeps, as a number, a timedelta or a text such as "6h".
      **options: those of `read_tracks`, for these tracks and all later ones.
    """
    settings, noise = TrackOptions.of(**options), _noise(noise)
    span = None if history is None else duration(history, "--history", None)
    assimilator: Assimilator
    if workdir is None:
        assimilator, stream = GaussianProcess(noise, span), StreamState(settings)
    else:
        from t2f_jax.pipeline.workdir.estimator_file import open_assimilator  # it imports JAX

        assimilator, crs = open_assimilator(Path(workdir).expanduser(), noise, span)
        stream = StreamState(settings, CoordinateTransform.of(crs), of_record=True)
    estimator = Estimator(assimilator, stream)
    if tracks is not None:
        estimator.update(tracks)
        if history is not None:
            duration(history, "--history", estimator._stream.transform)
    return estimator


@public
def restore(path: str | os.PathLike) -> Estimator:
    """The estimator that `save` wrote. It needs no work folder."""
    return Estimator(*saving.read(Path(path).expanduser()))


class Opened(NamedTuple):
    """An estimator, with what the command line needs to draw it."""

    estimator: Estimator
    assimilator: Assimilator
    transform: CoordinateTransform
    readings: Observations


def opened(tracks: Any, workdir: str | None, **options: Any) -> Opened:
    estimator = estimate(None, workdir, **options)
    readings = estimator._take(tracks)
    if not np.isfinite(readings.values).any():
        raise UserError(f"{tracks} gives no velocity or temperature at any reading. {' '.join(estimator.notes[-2:])}")
    return Opened(estimator, estimator._assimilator, estimator._transform, readings)
