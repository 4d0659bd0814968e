"""The estimator's errors in a twin experiment, beside those of the baselines at the same points.

It is streamed: when it is asked about a time, it has been given no later observation.
"""

import collections
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.assimilation.error_profiles import Reach, Spectra
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.pod import filled
from t2f_jax.assimilation.kalman.posterior import Posterior
from t2f_jax.assimilation.twin_experiment import TwinExperiment
from t2f_jax.core.calibration import is_covered
from t2f_jax.core.grid import Grid
from t2f_jax.core.randomness import generator
from t2f_jax.networks.data.segments import Sampler
from t2f_jax.networks.metrics import sample_errors
from t2f_jax.networks.model import Inputs
from t2f_jax.networks.trained import Trained

QUANTITIES = ("u", "v", "T", "vorticity")
COVERED_POINTS = 64  # in each check
PROFILED = ("estimator", "mean_field", "own_mean")


def groups(size: int, repeats: int) -> list[slice]:
    """The places in the log of each independent fleet of one size. A single vehicle's luck varies most."""
    return [slice(k * size, (k + 1) * size) for k in range(repeats if size == 1 else math.ceil(repeats / 3))]


def row_name(size: int, where: str = "") -> str:
    return f"{size}_vehicle{'s' * (size > 1)}{where and '_' + where}"


def observations_of(experiment: TwinExperiment, places: slice) -> Observations:
    """What the estimator is given of one fleet, in order of time."""
    vehicle, position, values = (column[experiment.given, places] for column in experiment.log[1:])
    time = np.repeat(experiment.log.time[experiment.given], vehicle.shape[1])
    observations = Observations(vehicle.ravel(), time, position.reshape(-1, 2), values.reshape(len(time), -1))
    return observations.take(~np.isnan(observations.values).all(1))


def _recent(observations: Observations, time: float, span: float) -> Observations:
    """The complete readings from the last `span` up to `time`."""
    recent = observations.take((observations.time <= time) & (observations.time >= time - span))
    return recent.take(np.isfinite(recent.values).all(1))


def _nearest(rom: ReducedOrderModel, recent: Observations) -> NDArray:
    """Everywhere, the closest reading."""
    sparse = np.full(rom.mean.shape, np.nan, np.float32)
    sparse[:, *rom.grid.cell_index(recent.position)] = recent.values.T
    return filled(sparse) if len(recent.time) else rom.mean


def stream(rom: ReducedOrderModel, observations: Observations, times: Iterable[float]) -> Iterator[PODKalmanFilter]:
    """For each of some ascending times, the filter that has been given the observations up to it, and no more."""
    assimilator, given = PODKalmanFilter.of(rom), 0
    for time in times:
        if (known := int(np.searchsorted(observations.time, time + 1e-9 * rom.dt, "right"))) > given:
            assimilator, given = assimilator.update(observations.take(slice(given, known)))[0], known
        yield assimilator


class _Estimate(NamedTuple):
    check: int
    forecast: bool
    posterior: Posterior
    fields: dict[str, NDArray]  # by method
    recent: Observations


def _estimates(
    rom: ReducedOrderModel,
    mean: NDArray,
    experiment: TwinExperiment,
    observations: Observations,
    span: float,
    forecasts: bool,
) -> Iterator[_Estimate]:
    times, reaches = experiment.log.time[experiment.checks], (0.0, experiment.ahead) if forecasts else (0.0,)
    asked = sorted((t - reach, k, reach) for k, t in enumerate(times) for reach in reaches)
    last = -math.inf
    for (made, check, reach), assimilator in zip(
        asked, stream(rom, observations, (each[0] for each in asked)), strict=True
    ):
        if made > last + 1e-9 * rom.dt:  # a forecast often starts at the time of a check, and shares its work
            last, present, recent = made, assimilator.posterior(made), _recent(observations, made + 1e-9 * rom.dt, span)
            now, nearest = present.field(), _nearest(rom, recent)
        posterior = assimilator.posterior(times[check]) if reach else present
        fields = {"estimator": posterior.field() if reach else now, "mean_field": mean, "own_mean": experiment.own_mean}
        fields |= {"nearest_reading": nearest} | ({"persistence": now} if reach else {})
        yield _Estimate(check, bool(reach), posterior, fields, recent)


def _segment(experiment: TwinExperiment, place: int, row: int, sampler: Sampler) -> tuple[NDArray, NDArray] | None:
    """A network's readings and offsets up to a row of the log, if one vehicle was under way for all of them."""
    time = experiment.log.time[: row + 1]
    clock = time[-1] + sampler.dt * np.arange(1 - sampler.steps, 1)
    first = np.searchsorted(time, clock[0] + 1e-6 * sampler.dt, "right") - 1
    if first < 0 or experiment.log.vehicle[first, place] != experiment.log.vehicle[row, place]:
        return None
    values, offset = (
        np.stack([np.interp(clock, time, column) for column in series[: row + 1, place].T], 1).astype(np.float32)
        for series in (experiment.log.values, experiment.log.position - experiment.grid.corner)
    )
    return values[None, :, None, None], offset[None]


@functools.partial(jax.jit, static_argnames="grid")
def _errors(field: Array, truth: Array, grid: Grid) -> dict[str, Array]:
    return {name: error for name, error in sample_errors(field, truth, grid).items() if name in QUANTITIES}


def _compare(field: NDArray, truth: NDArray, grid: Grid) -> dict[str, float]:
    errors = jax.device_get(_errors(field[None].astype(np.float32), truth[None], grid))
    return {name: errors[name][0] for name in QUANTITIES if name in errors}


def _means(checks: Sequence[Mapping[str, float]]) -> dict[str, float]:
    known = {name: [each[name] for each in checks if not np.isnan(each[name])] for name in checks[0]}
    return {name: float(np.mean(values or np.nan)) for name, values in known.items()}


def _one_fleet(rom: ReducedOrderModel, experiment: TwinExperiment, size: int) -> dict[str, float]:
    """The estimator's errors alone, with the first `size` vehicles of the log."""
    times, observations = experiment.log.time[experiment.checks], observations_of(experiment, slice(size))
    checks = zip(stream(rom, observations, times), times, experiment.truth, strict=True)
    return _means(
        [
            _compare(assimilator.posterior(time).field(), np.where(rom.solid, np.nan, truth), rom.grid)
            for assimilator, time, truth in checks
        ]
    )


class _Tally:
    def __init__(self, rom: ReducedOrderModel, key: Array):
        self._grid, self._channels, self._random = rom.grid, rom.channels, generator(key)
        self._errors: dict[str, dict[str, list]] = collections.defaultdict(lambda: collections.defaultdict(list))
        self._covered: dict[str, list[NDArray]] = collections.defaultdict(list)

    def add(
        self, row: str, posterior: Posterior, fields: Mapping[str, NDArray], truth: NDArray, corner: NDArray
    ) -> None:
        """`corner` is the column and row at which the fields begin."""
        known = np.flatnonzero(np.isfinite(truth).all(0))
        if not len(known):
            return
        for method, field in fields.items():
            self._errors[row][method].append(_compare(field, truth, self._grid))
        y, x = np.unravel_index(self._random.choice(known, COVERED_POINTS), truth.shape[1:])
        std = posterior.std(np.stack([self._grid.x[x + corner[0]], self._grid.y[y + corner[1]]], 1))
        self._covered[row].append(is_covered((fields["estimator"][:, y, x] - truth[:, y, x]).T, std))

    def results(self, order: Sequence[str]) -> dict[str, Any]:
        rows = [row for row in order if row in self._errors]
        shares = {row: np.concatenate(self._covered[row]).mean(0).tolist() for row in rows}
        return {
            "errors": {row: {method: _means(checks) for method, checks in self._errors[row].items()} for row in rows},
            "coverage": {row: dict(zip(self._channels, shares[row], strict=True)) for row in rows},
            "checks": {row: len(self._covered[row]) for row in rows},
        }


def score(
    rom: ReducedOrderModel,
    training_mean: NDArray,
    experiment: TwinExperiment,
    fleets: Sequence[int],
    repeats: int,
    sampler: Sampler,
    networks: Mapping[str, Trained],
    key: Array,
) -> dict[str, Any]:
    """Each fleet on the whole domain; one vehicle also in a model's window, and the largest fleet in forecasts.

    `spectra` are of the largest fleet. `by_fleet` adds the powers of two below it, each run once, unless a single
    repeat asks for the quickest experiment.
    """
    tally, grid, origin = _Tally(rom, key), rom.grid, np.zeros(2, int)
    span, mean = max(sampler.steps * sampler.dt, rom.dt), filled(training_mean)
    reaches = {size: Reach(rom.solid.shape, grid.cell) for size in sorted(fleets)}
    spectra = Spectra(rom.solid.shape, grid.cell)
    for size in sorted(fleets):
        for places in groups(size, repeats):
            observations = observations_of(experiment, places)
            for check, forecast, posterior, fields, recent in _estimates(
                rom, mean, experiment, observations, span, size == max(fleets)
            ):
                truth = np.where(rom.solid, np.nan, experiment.truth[check])
                if (
                    size == 1
                    and not forecast
                    and (segment := _segment(experiment, places.start, experiment.checks[check], sampler))
                ):
                    corner = grid.window_corner(segment[1][:, -1], sampler.window)
                    window = np.s_[:, *(slice(at, at + sampler.window) for at in corner[0, ::-1])]
                    inside = {method: field[window] for method, field in fields.items()}
                    for name, model in networks.items():
                        inside[name] = model.predict(Inputs(*segment, model.spec.centre(corner)))[0][0]
                    tally.add(row_name(size, "window"), posterior, inside, truth[window], corner[0])
                tally.add(row_name(size, "forecast" if forecast else ""), posterior, fields, truth, origin)
                if not forecast:
                    reaches[size].add({name: fields[name] for name in PROFILED}, truth, recent.position - grid.corner)
                if not forecast and size == max(fleets) and places.start == 0:
                    spectra.add({name: fields[name] for name in ("estimator", "mean_field")}, truth)
    order = [row_name(size, where) for size in sorted(fleets) for where in ("window", "", "forecast")]
    results = tally.results(order)
    by_fleet = {
        size: results["errors"][row]["estimator"] for size in fleets if (row := row_name(size)) in results["errors"]
    }
    between = (
        {2**power for power in range((max(fleets) - 1).bit_length())} - set(fleets) if by_fleet and repeats > 1 else ()
    )
    by_fleet |= {size: _one_fleet(rom, experiment, size) for size in between}
    return results | {
        "forecast_time": experiment.ahead,
        "by_fleet": {str(size): by_fleet[size] for size in sorted(by_fleet)},
        "by_distance": {str(size): reach.results() for size, reach in reaches.items()},
        "track_time": span,
        "spectra": spectra.results(),
    }
