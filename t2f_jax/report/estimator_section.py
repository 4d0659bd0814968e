"""The estimator's animation and its section of the report."""

import dataclasses
import math
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import scoring
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.posterior import Posterior
from t2f_jax.assimilation.twin_experiment import TwinExperiment
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core.grid import Grid
from t2f_jax.report import animation, canvas, examples, profiles
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.score_tables import error_table, ratio_table
from t2f_jax.report.units import Units
from t2f_jax.report.verdict import vehicles

FRAMES = 30  # of the animation, at most
TRACK_FRAMES = 3  # of those frames
STD_CELLS = 2048  # at which the error bars are computed: they are smooth, and most of a frame's cost


def _std(rom: ReducedOrderModel, posterior: Posterior, centres: NDArray) -> NDArray:
    """At `centres`, of shape (y, x, 2), between the values at some of the analysis grid's cells."""
    fine = rom.analysis.grid
    step = math.ceil(math.sqrt(fine.nx * fine.ny / STD_CELLS))
    coarse: Grid = dataclasses.replace(
        fine, dx=step * fine.dx, dy=step * fine.dy, nx=len(fine.x[::step]), ny=len(fine.y[::step])
    )
    known = posterior.std(coarse.centres.reshape(-1, 2)).T.reshape(-1, coarse.ny, coarse.nx)
    return np.moveaxis(coarse.sample(known, centres.reshape(-1, 2)), 0, 1).reshape(-1, *centres.shape[:2])


def _recent_tracks(experiment: TwinExperiment, row: int, rows: int) -> NDArray:
    """The last part of each vehicle's track, without that of a vehicle which it replaced."""
    log, recent = experiment.log, slice(max(row - rows, 0), row + 1)
    return np.where((log.vehicle[recent] == log.vehicle[row])[..., None], log.position[recent], np.nan)


def film_timing(rom: ReducedOrderModel, checks: int) -> tuple[int, int]:
    """The animation's number of frames, and the record's frames from one to the next."""
    return min(FRAMES, checks), int(np.clip(rom.decorrelation_steps // 8, 1, 4))


def film(rom: ReducedOrderModel, experiment: TwinExperiment, units: Units, steered: bool) -> Picture:
    grid, thin = rom.grid, examples.cells_shown(rom.grid)
    times, observations = experiment.log.time[experiment.checks], scoring.observations_of(experiment, slice(None))
    centres = grid.centres[thin, thin]
    posteriors = (
        assimilator.posterior(time)
        for assimilator, time in zip(scoring.stream(rom, observations, times), times, strict=True)
    )
    estimate, std = np.stack(
        [(posterior.field()[:, thin, thin], _std(rom, posterior, centres)) for posterior in posteriors], 1
    )
    fluid = np.where(rom.solid, np.nan, 1)[thin, thin].astype(np.float32)
    rows = TRACK_FRAMES * int(np.diff(experiment.checks).max(initial=1))
    truth, mean = (fluid * fields[..., thin, thin] for fields in (experiment.truth, rom.mean))
    tracks = [_recent_tracks(experiment, row, rows) for row in experiment.checks]
    shown = animation.Film(times.tolist(), truth, fluid * estimate, fluid * std, mean, tracks)
    caption = (
        f"The whole domain in frames that the estimator has not seen, with {vehicles(experiment.log.vehicle.shape[1])} "
        f"(white dots) reading once a frame{', and steering to where it expects to learn most' * steered}. Arrows show "
        "the velocity. The fourth and fifth maps take away the time mean, and so show what the readings add."
    ) + " Grey cells hold no data." * bool(np.isnan(truth).any())
    figure, movie = animation.whole_domain(shown, examples.whole_view(grid, units, thin=thin))
    return Picture.of("estimator", caption, figure, movie, animation.TILES)


def _profiles(scores: dict[str, Any], units: Units) -> list[Item]:
    """Scores stored by an earlier version have none."""
    if not scores.get("by_fleet"):
        return []
    largest = int(list(scores["by_fleet"])[-1])
    reaches = {int(size): profile for size, profile in scores["by_distance"].items() if profile["distance"]}
    lines: list[profiles.Curve] = [
        (profile, "estimator", {"color": canvas.shade(rank, len(reaches)), "label": vehicles(size)})
        for rank, (size, profile) in enumerate(reaches.items())
    ]
    lines += [(profile, "own_mean", profiles.style("own_mean")) for profile, *_ in lines[-1:]]
    items: list[Item] = [
        Picture.of(
            "error_by_fleet",
            "The estimator's error over the whole domain against the size of the fleet. Below 1, it beats the time "
            "mean. A size that is not in the tables was flown only once.",
            profiles.by_fleet(scores["by_fleet"], scores["errors"][scoring.row_name(largest)]),
        )
    ]
    if lines:
        caption = (
            "The estimator's rms error against the distance from the nearest reading of the last "
            f"{units.duration(scores['track_time'])}, over that of the time mean at the same places."
        )
        items.append(Picture.of("error_by_distance", caption, profiles.by_distance(lines, units)))
    caption = (
        f"Spectra of kinetic energy over the whole domain, with {vehicles(largest)}. Where the estimator's error meets "
        "mean_field's, the eddies are too small for the readings to tell."
    )
    return [*items, Picture.of("spectra", caption, profiles.spectra(scores["spectra"], units))]


def section(scores: dict[str, Any], config: ConfigDict, units: Units) -> list[Item]:
    flow = "the later frames, at their own times" if is_imported(config) else "a second simulation from another seed"
    moving = "drift" if config.estimator.drifters else "swim between random waypoints"
    setting = f"In the estimator's trial, the vehicles {moving} and read {flow}."
    if not scores["errors"]:
        return [f"{setting} Those frames hold no data to score."]
    errors = {f"{row}: {method}": values for row, table in scores["errors"].items() for method, values in table.items()}
    if any(row.endswith("steered") for row in scores["errors"]):
        setting += " In a steered row they swim instead to where the estimator expects to learn most."
    return [
        f"{setting} Only a smoothed row uses readings later than the time of its map. A forecast reaches "
        f"{units.duration(scores['forecast_time'])} ahead.",
        *_profiles(scores, units),
        Table(
            "estimator_ratios",
            "Each error over that of own_mean, the time mean of the scored frames themselves.",
            *ratio_table(scores),
        ),
        Table("estimator_errors", "The errors themselves.", *error_table(errors), folded=True),
    ]
