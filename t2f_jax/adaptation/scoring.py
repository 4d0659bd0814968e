"""An estimator's and a network's errors in a twin experiment whose first part was given to adapt on."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.adaptation import windows
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import innovations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.twin_experiment import TwinExperiment
from t2f_jax.core.calibration import coverage, is_covered
from t2f_jax.core.grid import Grid
from t2f_jax.networks.model import Inputs
from t2f_jax.networks.trained import Trained

COVERED_POINTS = 128  # in each check
LEAD_IN = 5  # forecasts' spans of the log that an estimator is given before the first check


class Evaluation(NamedTuple):
    """The first `vehicles` give the log up to the time `split`, and the checks up to `end` are scored."""

    experiment: TwinExperiment
    vehicles: int
    split: float
    end: float

    def log(self, until: float) -> Observations:
        time, *columns = self.experiment.log
        vehicle, position, values = (column[time <= until, : self.vehicles] for column in columns)
        time = np.repeat(time[time <= until], vehicle.shape[1])
        return Observations(vehicle.ravel(), time, position.reshape(-1, 2), values.reshape(len(time), -1).astype(float))

    @property
    def checks(self) -> list[tuple[int, NDArray]]:
        """The row of the log, and the true fields."""
        pairs = zip(self.experiment.checks, self.experiment.truth, strict=True)
        return [(row, truth) for row, truth in pairs if self.split < self.experiment.log.time[row] <= self.end]

    @property
    def own_mean(self) -> Float[NDArray, "channel y x"]:
        return np.mean([truth for _, truth in self.checks], 0)


def _errors(estimate: NDArray, true: NDArray) -> NDArray:
    return np.linalg.norm(estimate - true, axis=(-2, -1)) / np.linalg.norm(true, axis=(-2, -1))


def _scores(errors: Any, covered: Any = None) -> dict[str, dict[str, float]]:
    scores = {"errors": np.mean(errors, 0), **({} if covered is None else {"coverage": covered})}
    return {name: dict(zip("uvT", map(float, values), strict=False)) for name, values in scores.items()}


def whole_domain(
    assimilator: PODKalmanFilter | None, evaluation: Evaluation, time_warning: bool = False
) -> dict[str, Any]:
    """With no filter, the scores of `own_mean`. With `time_warning`, the filter gets the whole log."""
    if assimilator is None:
        mean = evaluation.own_mean
        return _scores([_errors(mean, truth) for _, truth in evaluation.checks])
    log, rom, time, random = (
        evaluation.log(evaluation.end),
        assimilator.rom,
        evaluation.experiment.log.time,
        np.random.default_rng(0),
    )
    checks = {float(time[row]): truth for row, truth in evaluation.checks}
    early = np.arange(time[0], evaluation.split, 2 * rom.dt).tolist() if time_warning else []
    given = (
        0
        if time_warning
        else int(np.searchsorted(log.time, evaluation.split - LEAD_IN * innovations.forecast_steps(rom) * rom.dt))
    )
    errors, covered, warned = [], [], None
    for now in [*early, *checks]:
        if (known := int(np.searchsorted(log.time, now, "right"))) > given:
            assimilator, given = assimilator.update(log.take(slice(given, known)))[0], known
        warned = now - time[0] if warned is None and assimilator.warned else warned
        if now in checks:
            posterior, points = (
                assimilator.posterior(now),
                rom.grid.corner + random.random((COVERED_POINTS, 2)) * rom.grid.size,
            )
            errors.append(_errors(field := posterior.field(), checks[now]))
            covered.append(is_covered(rom.grid.sample(field - checks[now], points), posterior.std(points)))
    return _scores(errors, np.mean(covered, (0, 1))) | ({"warned_after": warned} if time_warning else {})


def _cut(grid: Grid, field: NDArray, offset: NDArray, window: int) -> NDArray:
    return np.array([field[:, y : y + window, x : x + window] for x, y in grid.window_corner(offset, window)])


def in_windows(model: Trained, evaluation: Evaluation, own_mean: bool = False) -> dict[str, Any]:
    """Along all of the experiment's vehicles, whose log must be at the model's own step."""
    spec, log = model.spec, evaluation.experiment.log
    offsets = log.position - spec.grid.corner
    rows = np.array([row for row, _ in evaluation.checks])
    true = np.concatenate([_cut(spec.grid, truth, offsets[row], spec.window) for row, truth in evaluation.checks])
    values, offset = (
        np.moveaxis(column[rows[:, None] + np.arange(1 - spec.steps, 1)], 2, 1).reshape(len(true), spec.steps, -1)
        for column in (log.values.astype(np.float32), offsets.astype(np.float32))
    )
    if own_mean:
        return _scores(_errors(_cut(spec.grid, evaluation.own_mean, offsets[rows].reshape(-1, 2), spec.window), true))
    centre = spec.centre(spec.grid.window_corner(offsets[rows].reshape(-1, 2), spec.window))
    window, std = model.predict(Inputs(values[:, :, None, None], offset, centre))
    return _scores(_errors(window, true), None if std is None else coverage(window, std, true))


def warned_after(model: Trained, evaluation: Evaluation) -> float | None:
    """When `reconstruct_along` has seen enough of the log to warn."""
    spec, some = (
        model.spec,
        windows.logged_windows(model, evaluation.log(evaluation.end), max(model.spec.steps // 5, 1)),
    )
    if some is None:
        return None
    raised = windows.watched(spec, *model.predict(some.inputs), some.later, some.time)[1]
    first = some.time[raised].min(initial=math.inf) - evaluation.experiment.log.time[0]
    return float(first) if raised.any() else None
