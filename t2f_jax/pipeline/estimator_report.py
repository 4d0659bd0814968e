"""The estimator's section of the report."""

from typing import Any

import numpy as np

from t2f_jax.configs.catalogue import is_imported
from t2f_jax.estimation.record import scoring
from t2f_jax.estimation.record.belief import RecordBelief
from t2f_jax.evaluation.summary import error_table, ratio_table
from t2f_jax.pipeline import examples
from t2f_jax.pipeline.run import Run
from t2f_jax.report import departures
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.workdir import estimator_file

TRAIL = 8  # frames of track in the picture


def _picture(run: Run) -> Picture:
    prior, trial = estimator_file.read_prior(run.path("estimator"))[0], estimator_file.read_trial(run.path("trial"))
    size, check = max(run.given.estimator.fleets), len(trial.checks) // 4
    log, row, corner = trial.log, trial.checks[check], prior.grid.corner
    readings = scoring.readings_of(trial, slice(size), corner)
    belief, known = RecordBelief.of(prior), readings.take(readings.time <= log.time[row])
    found = (belief.update(known)[0] if len(known.time) else belief).field(log.time[row])
    mean = dict(zip(prior.channels, prior.mean, strict=True))
    recent = np.flatnonzero((log.time <= log.time[row]) & (log.time >= log.time[row] - TRAIL * prior.dt))
    same = log.vehicle[recent, :size] == log.vehicle[row, :size]
    figure = departures.whole_domain(
        {name: truth - mean[name] for name, truth in zip(mean, trial.truth[check], strict=True)},
        {name: found[name] - mean[name] for name in mean},
        {name: found[f"{name}_std"] for name in mean},
        examples.domain_view(run),
        np.where(same[..., None], log.position[recent, :size] + corner, np.nan),
    )
    caption = f"One moment of the trial with {size} vehicle{'s' * (size > 1)}, as departures from the record's mean."
    return Picture.of("estimator", caption, figure)


def section(run: Run, scores: dict[str, Any]) -> list[Item]:
    flow = "the later frames, at their own times" if is_imported(run.given) else "a second simulation from another seed"
    moving = "drift" if run.given.estimator.drifters else "swim between random waypoints"
    errors = {f"{row}: {method}": found for row, table in scores["errors"].items() for method, found in table.items()}
    return [
        f"The estimator maps the whole domain from any number of vehicles. Here they {moving} and read {flow}. "
        "No estimate uses a reading later than its own time. The window is the one that the models reconstruct, and "
        f"a forecast reaches {scores['forecast_time']:.4g} time units ahead. nearest_reading takes the closest "
        "recent reading, and persistence keeps the estimate that was made when the forecast began.",
        Table(
            "estimator_ratios",
            "Each error over that of own_mean, the time mean of the scored frames themselves.",
            *ratio_table(scores),
        ),
        _picture(run),
        Table("estimator_errors", "The errors themselves.", *error_table(errors)),
    ]
