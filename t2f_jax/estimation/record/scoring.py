"""The estimator's errors in a trial, beside those of the baselines at the same points.

It is streamed: when it is asked about a time, it has been given no later reading.
"""

import collections
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.base.randomness import generator
from t2f_jax.estimation.belief import Readings
from t2f_jax.estimation.record.belief import RecordBelief
from t2f_jax.estimation.record.departures import filled
from t2f_jax.estimation.record.prior import Prior
from t2f_jax.estimation.record.view import View
from t2f_jax.evaluation.calibration import HALF_WIDTH
from t2f_jax.evaluation.errors import sample_errors
from t2f_jax.evaluation.trial import Trial
from t2f_jax.flows.grid import Grid
from t2f_jax.models.spec import Inputs
from t2f_jax.models.trained import Trained
from t2f_jax.samples.segments import Sampler

QUANTITIES = ("u", "v", "T", "vorticity")
COVERED_POINTS = 64  # in each check


def groups(size: int, repeats: int) -> list[slice]:
    """The places in the log of each independent fleet of one size. A single vehicle's luck varies most."""
    return [slice(k * size, (k + 1) * size) for k in range(repeats if size == 1 else math.ceil(repeats / 3))]


def row_name(size: int, where: str = "") -> str:
    return f"{size}_vehicle{'s' * (size > 1)}{where and '_' + where}"


def readings_of(trial: Trial, places: slice, corner: NDArray) -> Readings:
    """What the estimator is given of one fleet, in order of time."""
    vehicle, position, values = (column[trial.given, places] for column in trial.log[1:])
    time = np.repeat(trial.log.time[trial.given], vehicle.shape[1])
    found = Readings(vehicle.ravel(), time, position.reshape(-1, 2) + corner, values.reshape(len(time), -1))
    return found.take(~np.isnan(found.values).all(1))


def _nearest(prior: Prior, readings: Readings, time: float, span: float) -> NDArray:
    """Everywhere, the closest of the readings from the last `span` up to `time`."""
    recent = readings.take((readings.time <= time) & (readings.time >= time - span))
    recent = recent.take(np.isfinite(recent.values).all(1))
    painted = np.full(prior.mean.shape, np.nan, np.float32)
    painted[:, *prior.grid.cell_index(recent.position - prior.grid.corner)] = recent.values.T
    return filled(painted) if len(recent.time) else prior.mean


class _Moment(NamedTuple):
    check: int
    forecast: bool
    view: View
    fields: dict[str, NDArray]  # by method


def _moments(
    prior: Prior, mean: NDArray, trial: Trial, readings: Readings, span: float, forecasts: bool
) -> Iterator[_Moment]:
    times, belief, given = trial.log.time[trial.checks], RecordBelief.of(prior), 0
    reaches = (0.0, trial.ahead) if forecasts else (0.0,)
    for made, check, reach in sorted(
        (t - reach + 1e-9 * prior.dt, k, reach) for k, t in enumerate(times) for reach in reaches
    ):
        if (known := int(np.searchsorted(readings.time, made, "right"))) > given:
            belief, given = belief.update(readings.take(slice(given, known)))[0], known
        view = belief.view(times[check])
        fields = {"estimator": view.field(), "mean_field": mean, "own_mean": trial.own_mean}
        fields["nearest_reading"] = _nearest(prior, readings, made, span)
        if reach:
            fields["persistence"] = belief.view(made).field()
        yield _Moment(check, bool(reach), view, fields)


def _segment(trial: Trial, place: int, row: int, sampler: Sampler) -> tuple[NDArray, NDArray] | None:
    """A model's readings and positions up to a row of the log, if one vehicle was under way for all of them."""
    time = trial.log.time[: row + 1]
    clock = time[-1] + sampler.dt * np.arange(1 - sampler.steps, 1)
    first = np.searchsorted(time, clock[0] + 1e-6 * sampler.dt, "right") - 1
    if first < 0 or trial.log.vehicle[first, place] != trial.log.vehicle[row, place]:
        return None
    values, position = (
        np.stack([np.interp(clock, time, column) for column in series[: row + 1, place].T], 1).astype(np.float32)
        for series in (trial.log.values, trial.log.position)
    )
    return values[None, :, None, None], position[None]


@functools.partial(jax.jit, static_argnames="grid")
def _errors(field: Array, truth: Array, grid: Grid) -> dict[str, Array]:
    return {name: error for name, error in sample_errors(field, truth, grid).items() if name in QUANTITIES}


class _Tally:
    def __init__(self, prior: Prior, key: Array):
        self._grid, self._channels, self._random = prior.grid, prior.channels, generator(key)
        self._errors: dict[str, dict[str, list]] = collections.defaultdict(lambda: collections.defaultdict(list))
        self._covered: dict[str, list[NDArray]] = collections.defaultdict(list)

    def add(self, row: str, view: View, fields: Mapping[str, NDArray], truth: NDArray, corner: NDArray) -> None:
        """`corner` is the column and row at which the fields begin."""
        known = np.flatnonzero(np.isfinite(truth).all(0))
        if not len(known):
            return
        for method, field in fields.items():
            found = jax.device_get(_errors(field[None].astype(np.float32), truth[None], self._grid))
            self._errors[row][method].append({name: found[name][0] for name in QUANTITIES if name in found})
        y, x = np.unravel_index(self._random.choice(known, COVERED_POINTS), truth.shape[1:])
        std = view.std((np.stack([x, y], 1) + corner + 0.5) * self._grid.cell)
        self._covered[row].append(HALF_WIDTH * std >= np.abs(fields["estimator"][:, y, x] - truth[:, y, x]).T)

    def results(self, order: Sequence[str]) -> dict[str, Any]:
        rows = [row for row in order if row in self._errors]

        def means(checks: list[dict[str, float]]) -> dict[str, float]:
            known = {name: [each[name] for each in checks if not np.isnan(each[name])] for name in checks[0]}
            return {name: float(np.mean(values or np.nan)) for name, values in known.items()}

        shares = {row: np.concatenate(self._covered[row]).mean(0).tolist() for row in rows}
        return {
            "errors": {row: {method: means(checks) for method, checks in self._errors[row].items()} for row in rows},
            "coverage": {row: dict(zip(self._channels, shares[row], strict=True)) for row in rows},
            "checks": {row: len(self._covered[row]) for row in rows},
        }


def score(
    prior: Prior,
    training_mean: NDArray,
    trial: Trial,
    fleets: Sequence[int],
    repeats: int,
    sampler: Sampler,
    rivals: Mapping[str, Trained],
    key: Array,
) -> dict[str, Any]:
    """Each fleet on the whole domain; one vehicle also in a model's window, and the largest fleet in forecasts."""
    tally, grid, origin = _Tally(prior, key), prior.grid, np.zeros(2, int)
    span, mean = max(sampler.steps * sampler.dt, prior.dt), filled(training_mean)
    for size in sorted(fleets):
        for places in groups(size, repeats):
            readings = readings_of(trial, places, grid.corner)
            for check, forecast, view, fields in _moments(prior, mean, trial, readings, span, size == max(fleets)):
                truth = np.where(prior.solid, np.nan, trial.truth[check])
                if (
                    size == 1
                    and not forecast
                    and (segment := _segment(trial, places.start, trial.checks[check], sampler))
                ):
                    corner = grid.window_corner(segment[1][:, -1], sampler.window)
                    window = np.s_[:, *(slice(at, at + sampler.window) for at in corner[0, ::-1])]
                    inside = {method: field[window] for method, field in fields.items()}
                    for name, model in rivals.items():
                        inside[name] = model.predict(Inputs(*segment, model.spec.centre(corner)))[0][0]
                    tally.add(row_name(size, "window"), view, inside, truth[window], corner[0])
                tally.add(row_name(size, "forecast" if forecast else ""), view, fields, truth, origin)
    order = [row_name(size, where) for size in sorted(fleets) for where in ("window", "", "forecast")]
    return tally.results(order) | {"forecast_time": trial.ahead}
