"""What the estimate is worth for drift and for steering, in the later frames, which the estimator has never read."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.pod import filled
from t2f_jax.assimilation.twin_experiment import MOST_FRAMES, Schedule
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.core.randomness import generator
from t2f_jax.navigation.missions import scoring
from t2f_jax.navigation.missions.experiment import SPEEDS, Mission, RoutingExperiment, Trajectory
from t2f_jax.navigation.missions.true_flow import TrueFlow
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.report import description, navigation_section
from t2f_jax.report.study_rows import Row
from t2f_jax.studies.common import Study
from t2f_jax.swimmer.fleet import Fleet

POINTS = 64  # in each release
DRAWN = 60  # positions of a path that are kept for the picture


def _check(config: ConfigDict) -> None:
    if not config.estimator.modes:
        raise UserError("--study=navigate steers by the estimator. Leave out --config.estimator.modes=0.")


def _experiment(run: Run, frames: range) -> RoutingExperiment:
    patrol, rom = run.patrol, estimator_file.read_rom(run.path("estimator"))[0]
    true_flow = TrueFlow(run.record, frames, patrol.fluid & ~rom.solid, patrol.open_edges)
    radius = run.config.swimmer.arrival_radius * float(rom.grid.size[1])
    return RoutingExperiment(true_flow, rom, run.overview.rms_speed, radius)


def _fleet_estimates(run: Run, experiment: RoutingExperiment, lead: int) -> Iterator[tuple[int, PODKalmanFilter]]:
    """What the largest fleet knows at each frame. Its log begins `lead` frames before the first."""
    true_flow, assimilator = experiment.true_flow, PODKalmanFilter.of(experiment.rom)
    fleet = Fleet(run.patrol, max(run.given.estimator.fleets), run.key("navigate", "fleet"))
    for frame in range(true_flow.frames.start - lead, true_flow.frames.stop):
        time = float(run.record.time[frame])
        vehicle, position, values = fleet.visit(time, true_flow.measured(frame))
        observations = Observations(vehicle, np.full(len(vehicle), time), position, values)
        if (read := ~np.isnan(values).all(1)).any():
            assimilator = assimilator.update(observations.take(read))[0]
        if frame in true_flow.frames:
            yield frame, assimilator


def _own_mean(true_flow: TrueFlow) -> NDArray:
    total = count = np.zeros(())
    for frame in true_flow.frames:
        velocity = true_flow.measured(frame)[:2]
        total, count = total + np.nan_to_num(velocity), count + np.isfinite(velocity)
    return filled(total / np.where(count > 0, count, np.nan))


def _broadcast_and_drift(run: Run, experiment: RoutingExperiment, lead: int) -> tuple[dict[float, NDArray], Row]:
    """The fleet's estimate at each frame's time, and the score of its drift forecasts."""
    true_flow, dt, random = experiment.true_flow, run.record.frame_dt, generator(run.key("navigate", "releases"))
    duration = experiment.limit / 3 if is_imported(run.given) else min(1.0, experiment.limit / 2)
    grid, span, cells = true_flow.grid, math.ceil(duration / dt), np.argwhere(true_flow.fluid)[:, ::-1]
    starts = true_flow.frames[:-span]
    starts = starts[:: max(math.ceil(span / 2), math.ceil(2 * len(starts) / run.given.study.missions))]
    means, broadcast, releases = {"own_mean": _own_mean(true_flow), "record_mean": experiment.rom.mean[:2]}, {}, []
    with console.progress("drift", len(true_flow.frames), unit="frame") as bar:
        for frame, assimilator in _fleet_estimates(run, experiment, lead):
            time = float(run.record.time[frame])
            broadcast[time] = np.asarray(assimilator.state_at(time).gaussian.mean)
            if frame in starts:
                points = grid.corner + (random.choice(cells, POINTS) + random.random((POINTS, 2))) * grid.cell
                releases.append(scoring.score_release(assimilator, true_flow, means, points, time, duration))
            bar.update()
    settings = {"part": "drift", "vehicles": max(run.given.estimator.fleets), "duration": duration}
    return broadcast, settings | scoring.summary(releases)


def _example(flights: list[tuple[Mission, dict[str, Trajectory]]]) -> dict[str, Any]:
    """The mission with the median gain of the estimate over the mean, among those in which both arrive."""
    gains = np.array([trajectories["estimate"].time / trajectories["mean"].time for _, trajectories in flights])
    mission, trajectories = flights[np.argsort(gains)[np.isfinite(gains).sum() // 2]]
    paths = {}
    for name, trajectory in trajectories.items():
        kept = np.unique(np.linspace(0, len(trajectory.path) - 1, DRAWN).astype(int))
        paths[name] = trajectory.path[kept].T.tolist()
    return {"frame": mission.frames[0], "goal": mission.goal.tolist(), "paths": paths}


def _mission_rows(run: Run, experiment: RoutingExperiment, broadcast: dict[float, NDArray]) -> Iterator[Row]:
    count = run.given.study.missions
    with console.progress("missions", count * len(SPEEDS), unit="mission") as bar:
        for share, speed in zip(SPEEDS, experiment.speeds, strict=True):
            random, flights = generator(run.key("navigate", "missions", str(share))), []
            for index in range(count):
                mission = experiment.mission(speed, (index + 0.5) / count, random)
                flights.append((mission, experiment.fly(mission, broadcast)))
                bar.update()
            times = {name: np.array([trajectories[name].time for _, trajectories in flights]) for name in flights[0][1]}
            settings = {"speed": speed, "relative_speed": share}
            for name, arrivals in times.items():
                yield {
                    "part": "missions",
                    **settings,
                    "method": name,
                    "missions": count,
                    "arrived": int(np.isfinite(arrivals).sum()),
                    "lost": sum(trajectories[name].lost for _, trajectories in flights),
                    **scoring.compare_pairs(arrivals, times["mean"]),
                    "times": arrivals.tolist(),
                }
            yield {"part": "example", **settings, **_example(flights)}


def _rows(run: Run) -> Iterator[Row]:
    blocks = run.blocks()
    later, notes = blocks["later_time"][:MOST_FRAMES], (run.results("flow") or {}).get("notes", ())
    if any("interpolated in time" in note for note in notes):
        console.warn(
            "The import filled missing frames from those on both sides, so a reading in one of them knows a little of "
            "the future. Import with --config.data.max_gap=0 to prevent that."
        )
    experiment, lead = (
        _experiment(run, later),
        Schedule.like(len(later), 1, later.start - blocks["validation"].stop).lead,
    )
    yield {
        "part": "settings",
        "frames": len(later),
        "time_limit": experiment.limit,
        "arrival_radius": experiment.radius,
        "replanning_interval": experiment.every * run.record.frame_dt,
        "units": run.record.crs.units,
    }
    broadcast, drifts = _broadcast_and_drift(run, experiment, lead)
    yield drifts
    yield from _mission_rows(run, experiment, broadcast)


STUDY = Study(
    _rows,
    lambda run, rows: navigation_section.table(rows),
    lambda run, rows: navigation_section.section(rows, run.record, description.units_of(run.given, run.record)),
    check=_check,
)
