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

from t2f_jax.api import journeys, saving
from t2f_jax.api.chart import Chart, duration, numbers
from t2f_jax.api.intake import Intake
from t2f_jax.base.cautions import warn
from t2f_jax.base.errors import UserError
from t2f_jax.base.spelling import public, spelled
from t2f_jax.estimation.belief import CHANNELS, Belief, Estimate, Readings
from t2f_jax.estimation.process.belief import ProcessBelief
from t2f_jax.flows import conventions
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.common import names
from t2f_jax.readers.tracks.options import TrackOptions


class Estimator:
    """What is known of a flow from the tracks so far. `t2f_jax.estimate` and `t2f_jax.restore` make one.

    Times, positions and velocities go in and come out as `read_tracks` gives them. With degrees, x is longitude
    and u is eastward.
    """

    def __init__(self, belief: Belief, intake: Intake):
        self._belief, self._intake = belief, intake
        self.notes: list[str] = []  # what was understood of the latest tracks

    @property
    def _chart(self) -> Chart:
        if self._intake.chart is None:
            raise UserError("The estimator has no readings yet. Give it tracks with update.")
        return self._intake.chart

    @public
    def update(self, tracks: Any) -> "Estimator":
        """Takes in more readings, and returns itself. If they are refused, it stays as it was."""
        self._take(tracks)
        return self

    def _take(self, tracks: Any) -> Readings:
        intake, readings, notes = self._intake.take(tracks)
        useful = readings.take(np.isfinite(readings.values).any(1) & np.isfinite(readings.position).all(1))
        belief, findings = self._belief.update(useful) if len(useful.time) else (self._belief, [])
        self._belief, self._intake, self.notes = belief, intake, [spelled(note) for note in notes]
        for message, vehicles in findings:
            titles = list(intake.names)
            whose = names.listing((titles[number] for number in np.unique(vehicles)), 5)
            warn(message.replace("{count}", str(len(vehicles))).replace("{vehicles}", whose))
        return readings

    def _clock(self, time: Any) -> NDArray:
        if time is None or self._chart.steady:
            return np.asarray(self._belief.last_time or 0.0)
        return self._chart.clock(time)

    def _timed(self, time: Any) -> bool:
        return not self._chart.steady and (time is not None or self._belief.last_time is not None)

    @public
    def field(self, time: Any = None) -> xr.Dataset:
        """The whole domain on `y` and `x`, at `time` or else at the last reading's. A later time is a forecast."""
        chart, clock = self._chart, self._clock(time)
        if clock.ndim:
            raise UserError(f"A field is for one time, not for {clock.size}. Ask for each in turn.")
        y, x = chart.axes(self._belief.grid)
        xs, ys = np.meshgrid(x, y)
        if chart.projected:
            found = self._at(np.full(xs.size, clock), xs.ravel(), ys.ravel())
        else:
            found = chart.turned(self._belief.field(float(clock)), xs, ys)
        variables = {name: (("y", "x"), np.array(values).reshape(xs.shape)) for name, values in found.items()}
        when = {"time": chart.time(clock)} if self._timed(time) else {}
        return self._dataset(variables, {"y": y, "x": x, **when}, "A flow estimated from tracks")

    @public
    def at(self, time: Any, x: Any, y: Any) -> xr.Dataset:
        """The estimate at points, along the axis `point`. The arguments broadcast; `time` may be None."""
        clock, x, y = self._points(time, x, y)
        variables = {name: ("point", values) for name, values in self._at(clock, x, y).items()}
        when = {"time": ("point", self._chart.time(clock))} if self._timed(time) else {}
        return self._dataset(variables, {"x": ("point", x), "y": ("point", y), **when}, "A flow estimated at points")

    def _points(self, time: Any, x: Any, y: Any) -> list[NDArray]:
        given = self._clock(time), numbers(x, "x"), numbers(y, "y")
        try:
            return [each.flatten() for each in np.broadcast_arrays(*given)]
        except ValueError:
            shapes = ", ".join(str(each.shape) for each in given)
            raise UserError(f"The time, x and y have the shapes {shapes}. Give shapes that broadcast.") from None

    def _at(self, clock: NDArray, x: NDArray, y: NDArray) -> Estimate:
        position = self._chart.plane(x, y)
        known = np.isfinite(position).all(1)
        found = {}
        for name, values in self._chart.turned(
            self._belief.at(clock[known], position[known]), x[known], y[known]
        ).items():
            found[name] = np.full(len(known), np.nan)
            found[name][known] = values
        return found

    def _dataset(self, variables: dict[str, Any], coordinates: dict[str, Any], title: str) -> xr.Dataset:
        chart = self._chart
        units = chart.reference.units
        if (units.get("u"), units.get("x")) == ("m/s", "m"):
            units = units | {"divergence": "s-1"}
        reference = Reference(units, chart.reference.origin if chart.degrees else None)
        dataset = xr.Dataset(variables, coordinates, {"estimator": self._belief.kind})
        return conventions.describe(dataset, reference, title, chart.degrees)

    @public
    def drift(self, x: Any, y: Any, start: Any, until: Any, members: int = 100) -> xr.Dataset:
        """Where the flow carries points, as `x` and `y` on (`point`, `member`, `time`). Each member has its own flow.

        `start` may be None, for the last reading's time. `until` is a time, or a timedelta after the start.
        """
        _, x, y = self._points(None, x, y)
        found = journeys.drift(self._belief, self._chart, self._intake.of_record, x, y, start, until, members)
        return self._dataset(*found, "An ensemble of drifting points")

    @public
    def route(self, start: Any, goal: Any, speed: float, time: Any = None) -> xr.Dataset:
        """The fastest way between two points (x, y) at `speed` through the fluid: `x`, `y` and `heading` along `time`.

        It leaves at `time`, or else at the last reading's. A goal that cannot be reached is a UserError.
        """
        found = journeys.route(self._belief, self._chart, self._intake.of_record, start, goal, speed, time)
        return self._dataset(*found, "The fastest route")

    @public
    def check(self) -> pd.DataFrame:
        """How well vehicles that are left out are predicted: a row for velocity and one for T, where they are read."""
        if not isinstance(self._belief, ProcessBelief):
            raise UserError(
                "Only an estimate from tracks alone checks itself. The work folder's report scores this one."
            )
        rows = {name: found._asdict() | {"skill": found.skill} for name, found in self._belief.checks.items() if found}
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def noise(self) -> dict[str, float]:
        """With a record: each sensor's standard deviation, as given or as estimated so far."""
        if isinstance(self._belief, ProcessBelief):
            raise UserError("From tracks alone, sensor noise is not told apart from small eddies. Use check instead.")
        return self._belief.noise  # type: ignore[attr-defined]

    @public
    def save(self, path: str | os.PathLike) -> None:
        """Its whole state, in one file from which `t2f_jax.restore` continues exactly."""
        saving.write(Path(path).expanduser(), self._belief, self._intake)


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
    belief: Belief
    if workdir is None:
        belief, intake = ProcessBelief(noise, span), Intake(settings)
    else:
        from t2f_jax.workdir.estimator_file import open_belief

        belief, reference = open_belief(Path(workdir).expanduser(), noise, span)
        intake = Intake(settings, Chart.of(reference), of_record=True)
    estimator = Estimator(belief, intake)
    if tracks is not None:
        estimator.update(tracks)
        if history is not None:
            duration(history, "--history", estimator._intake.chart)
    return estimator


@public
def restore(path: str | os.PathLike) -> Estimator:
    """The estimator that `save` wrote. It needs no work folder."""
    return Estimator(*saving.read(Path(path).expanduser()))


class Opened(NamedTuple):
    """An estimator, with what the command line needs to draw it."""

    estimator: Estimator
    belief: Belief
    chart: Chart
    readings: Readings


def opened(tracks: Any, workdir: str | None, **options: Any) -> Opened:
    estimator = estimate(None, workdir, **options)
    readings = estimator._take(tracks)
    if not np.isfinite(readings.values).any():
        raise UserError(f"{tracks} gives no velocity or temperature at any reading. {' '.join(estimator.notes[-2:])}")
    return Opened(estimator, estimator._belief, estimator._chart, readings)
