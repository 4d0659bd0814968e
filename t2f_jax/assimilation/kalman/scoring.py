"""The estimator's errors in a twin experiment, beside those of the baselines at the same points.

The filter is streamed: when it is asked about a time, it has been given no later observation.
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
from t2f_jax.assimilation.kalman import smoother
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.cycle import State
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.pod import filled
from t2f_jax.assimilation.kalman.posterior import Posterior
from t2f_jax.assimilation.twin_experiment import Once, TwinExperiment, afresh
from t2f_jax.core.calibration import is_covered
from t2f_jax.core.grid import Grid
from t2f_jax.core.randomness import generator, named
from t2f_jax.networks.data.segments import Sampler
from t2f_jax.networks.metrics import sample_errors
from t2f_jax.networks.model import Inputs
from t2f_jax.networks.trained import Trained

QUANTITIES = ("u", "v", "T", "vorticity")
COVERED_POINTS = 64  # in each check
TABLES = ("errors", "coverage", "checks")  # by row

Window = tuple[slice, ...]  # along y and x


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
    assimilator, given = PODKalmanFilter.of(rom, history=math.inf), 0
    for time in times:
        if (known := int(np.searchsorted(observations.time, time + 1e-9 * rom.dt, "right"))) > given:
            assimilator, given = assimilator.update(observations.take(slice(given, known)))[0], known
        yield assimilator


class _Estimate(NamedTuple):
    check: int
    forecast: bool
    assimilator: PODKalmanFilter
    posterior: Posterior
    fields: dict[str, NDArray]  # by method
    recent: Observations


def _estimates(
    rom: ReducedOrderModel,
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
        fields = {"estimator": posterior.field() if reach else now, "nearest_reading": nearest}
        fields |= {"persistence": now} if reach else {}
        yield _Estimate(check, bool(reach), assimilator, posterior, fields, recent)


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


def filter_errors(rom: ReducedOrderModel, experiment: TwinExperiment, places: slice) -> dict[str, float]:
    """The filter's errors alone, with some vehicles of the log."""
    times, observations = experiment.log.time[experiment.checks], observations_of(experiment, places)
    checks = zip(stream(rom, observations, times), times, experiment.truth, strict=True)
    return _means(
        [
            _compare(assimilator.posterior(time).field(), np.where(rom.solid, np.nan, truth), rom.grid)
            for assimilator, time, truth in checks
        ]
    )


class _Tally:
    """Of the rows of one experiment."""

    def __init__(self, rom: ReducedOrderModel, experiment: TwinExperiment, mean: NDArray, key: Array):
        self._rom, self._experiment, self._random = rom, experiment, generator(key)
        self.means = {"mean_field": mean, "own_mean": experiment.own_mean}
        self._of_means: dict[int, dict[str, dict[str, float]]] = {}
        self._errors: dict[str, dict[str, list]] = collections.defaultdict(lambda: collections.defaultdict(list))
        self._covered: dict[str, list[NDArray]] = collections.defaultdict(list)

    def truth(self, check: int) -> NDArray:
        truth, solid = self._experiment.truth[check], self._rom.solid
        return np.where(solid, np.nan, truth) if solid.any() else truth

    def add(
        self, row: str, check: int, posterior: Posterior, fields: Mapping[str, NDArray], window: Window | None = None
    ) -> dict[str, float]:
        """`fields` cover the `window`, or else the whole domain. Returns the estimator's errors."""
        grid, part = self._rom.grid, window or np.s_[0:, 0:]
        truth = self.truth(check)[:, *part]
        if not len(known := np.flatnonzero(np.isfinite(truth).all(0))):
            return {}
        of_means = {} if window else self._of_means.setdefault(check, {})
        for name in self.means.keys() - of_means.keys():
            of_means[name] = _compare(self.means[name][:, *part], truth, grid)
        errors = {method: _compare(field, truth, grid) for method, field in fields.items()}
        for method in dict.fromkeys(["estimator", *self.means, *errors]):
            self._errors[row][method].append((errors | of_means)[method])
        y, x = np.unravel_index(self._random.choice(known, COVERED_POINTS), truth.shape[1:])
        std = posterior.std(np.stack([grid.x[x + part[1].start], grid.y[y + part[0].start]], 1))
        self._covered[row].append(is_covered((fields["estimator"][:, y, x] - truth[:, y, x]).T, std))
        return errors["estimator"]

    def add_smoothed(self, row: str, assimilator: PODKalmanFilter, filtered: Sequence[tuple[State, Any]]) -> None:
        """`assimilator` has the whole log, and `filtered` the filter's state and errors at each check."""
        rom, times = self._rom, self._experiment.log.time[self._experiment.checks]
        backward = smoother.BackwardFilter.of(assimilator)
        for check, (state, errors) in reversed(list(enumerate(filtered))):
            later = backward.after(round((times[check] - rom.origin) / rom.dt))
            posterior = assimilator.posterior_of(smoother.smoothed(rom, state, later), times[check])
            if self.add(row, check, posterior, {"estimator": posterior.field()}):
                self._errors[row]["filter"].append(errors)

    def results(self, order: Sequence[str]) -> dict[str, Any]:
        rows = [row for row in order if row in self._errors]
        shares = {row: np.concatenate(self._covered[row]).mean(0).tolist() for row in rows}
        return {
            "errors": {row: {method: _means(checks) for method, checks in self._errors[row].items()} for row in rows},
            "coverage": {row: dict(zip(self._rom.channels, shares[row], strict=True)) for row in rows},
            "checks": {row: len(self._covered[row]) for row in rows},
        }


def joined(*parts: Mapping[str, Any]) -> dict[str, Any]:
    """The rows of several scores as one."""
    return {name: {row: own for part in parts for row, own in part[name].items()} for name in TABLES}


def _to_the_end(assimilator: PODKalmanFilter, observations: Observations) -> PODKalmanFilter:
    rest = observations.take(
        observations.time > (-math.inf if assimilator.last_time is None else assimilator.last_time)
    )
    return assimilator.update(rest)[0] if len(rest.time) else assimilator


def score_fleet(
    rom: ReducedOrderModel, mean: NDArray, experiment: TwinExperiment, places: slice, kind: str, key: Array
) -> dict[str, Any]:
    """The rows of the filter and of the smoother for one fleet. `kind` goes into their names."""
    tally, observations, filtered = _Tally(rom, experiment, filled(mean), key), observations_of(experiment, places), []
    row, times = row_name(places.stop - places.start, kind), experiment.log.time[experiment.checks]
    for check, assimilator in enumerate(stream(rom, observations, times)):
        posterior = assimilator.posterior(times[check])
        filtered.append((posterior.state, tally.add(row, check, posterior, {"estimator": posterior.field()})))
    tally.add_smoothed(f"{row}_smoothed", _to_the_end(assimilator, observations), filtered)
    return tally.results([row, f"{row}_smoothed"])


def _of_one_size(
    rom: ReducedOrderModel,
    tally: _Tally,
    experiment: TwinExperiment,
    fleets: Sequence[slice],
    is_largest: bool,
    sampler: Sampler,
    networks: Mapping[str, Trained],
) -> dict[str, Any]:
    grid, size, span = rom.grid, fleets[0].stop, _span(rom, sampler)
    reach, spectra = Reach(rom.solid.shape, grid.cell), Spectra(rom.solid.shape, grid.cell)
    for places in fleets:
        observations, filtered = observations_of(experiment, places), []
        for check, forecast, assimilator, posterior, fields, recent in _estimates(
            rom, experiment, observations, span, is_largest
        ):
            errors = tally.add(row_name(size, "forecast" if forecast else ""), check, posterior, fields)
            if forecast:
                continue
            if size == 1 and (segment := _segment(experiment, places.start, experiment.checks[check], sampler)):
                corner = grid.window_corner(segment[1][:, -1], sampler.window)
                window = tuple(slice(at, at + sampler.window) for at in corner[0, ::-1])
                inside = {method: field[:, *window] for method, field in fields.items()}
                for name, model in networks.items():
                    inside[name] = model.predict(Inputs(*segment, model.spec.centre(corner)))[0][0]
                tally.add(row_name(size, "window"), check, posterior, inside, window)
            truth, profiled = tally.truth(check), {"estimator": fields["estimator"]} | tally.means
            reach.add(profiled, truth, recent.position - grid.corner)
            if is_largest and places.start == 0:
                spectra.add({name: profiled[name] for name in ("estimator", "mean_field")}, truth)
                filtered.append((posterior.state, errors))
                latest = assimilator
        if filtered:
            tally.add_smoothed(row_name(size, "smoothed"), _to_the_end(latest, observations), filtered)
    order = [row_name(size, where) for where in ("window", "", "forecast", "smoothed")]
    return tally.results(order) | {"reach": reach.results(), "spectra": spectra.results()}


def _span(rom: ReducedOrderModel, sampler: Sampler) -> float:
    """For which a reading counts as recent."""
    return max(sampler.steps * sampler.dt, rom.dt)


def score(
    rom: ReducedOrderModel,
    training_mean: NDArray,
    experiment: TwinExperiment,
    fleets: Sequence[int],
    repeats: int,
    sampler: Sampler,
    networks: Mapping[str, Trained],
    key: Array,
    once: Once = afresh,
) -> dict[str, Any]:
    """Each fleet on the whole domain; one vehicle also in a model's window, and the largest fleet in forecasts.

    The smoother's row and `spectra` are of the first of the largest fleets. `by_fleet` adds the powers of two below
    it, each run once, unless a single repeat asks for the quickest experiment.
    """
    mean, largest, parts = filled(training_mean), max(fleets), {}
    for size in sorted(fleets):
        tally, places = _Tally(rom, experiment, mean, named(key, size)), groups(size, repeats)
        work = functools.partial(_of_one_size, rom, tally, experiment, places, size == largest, sampler, networks)
        parts[size] = once(row_name(size), work)
    results = joined(*parts.values())
    by_fleet = {
        size: results["errors"][row]["estimator"] for size in fleets if (row := row_name(size)) in results["errors"]
    }
    between = (
        {2**power for power in range((largest - 1).bit_length())} - set(fleets) if by_fleet and repeats > 1 else ()
    )
    for size in between:
        by_fleet[size] = once(row_name(size), functools.partial(filter_errors, rom, experiment, slice(size)))
    return results | {
        "forecast_time": experiment.ahead,
        "by_fleet": {str(size): by_fleet[size] for size in sorted(by_fleet)},
        "by_distance": {str(size): part["reach"] for size, part in parts.items()},
        "track_time": _span(rom, sampler),
        "spectra": parts[largest]["spectra"],
    }
