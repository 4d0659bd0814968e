"""What the estimate is worth for drift and for steering, in the later frames, which the estimator has never read."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.base import console
from t2f_jax.base.errors import UserError
from t2f_jax.base.randomness import generator
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.control import scoring
from t2f_jax.control.missions import SPEEDS, Contest
from t2f_jax.estimation.belief import Readings
from t2f_jax.estimation.record.belief import RecordBelief
from t2f_jax.estimation.record.departures import filled
from t2f_jax.evaluation.trial import MOST_FRAMES, Schedule
from t2f_jax.pipeline.run import Run
from t2f_jax.studies import navigate_report
from t2f_jax.studies.common import Study
from t2f_jax.studies.rows import Row
from t2f_jax.vehicles.fleet import Fleet
from t2f_jax.vehicles.passage import Mission, Passage, Waters
from t2f_jax.workdir import estimator_file

POINTS = 64  # in each release
DRAWN = 60  # positions of a path that are kept for the picture


def _check(config: ConfigDict) -> None:
    if not config.estimator.modes:
        raise UserError("--study=navigate steers by the estimator. Leave out --config.estimator.modes=0.")


def contest_in(run: Run, frames: range) -> Contest:
    patrol, prior = run.patrol, estimator_file.read_prior(run.path("estimator"))[0]
    waters = Waters(run.record, frames, patrol.fluid & ~prior.solid, patrol.open_edges)
    radius = run.config.swimmer.arrival_radius * float(prior.grid.size[1])
    return Contest(waters, prior, run.overview.rms_speed, radius)


def _streamed(run: Run, contest: Contest, lead: int) -> Iterator[tuple[int, RecordBelief]]:
    """What the largest fleet knows at each frame. Its log begins `lead` frames before the first."""
    waters, belief = contest.waters, RecordBelief.of(contest.prior)
    fleet = Fleet(run.patrol, max(run.given.estimator.fleets), run.key("navigate", "fleet"))
    for frame in range(waters.frames.start - lead, waters.frames.stop):
        time = float(run.record.time[frame])
        vehicle, position, values = fleet.visit(time, waters.measured(frame))
        readings = Readings(vehicle, np.full(len(vehicle), time), position + waters.grid.corner, values)
        if (read := ~np.isnan(values).all(1)).any():
            belief = belief.update(readings.take(read))[0]
        if frame in waters.frames:
            yield frame, belief


def _own_mean(waters: Waters) -> NDArray:
    total = count = np.zeros(())
    for frame in waters.frames:
        velocity = waters.measured(frame)[:2]
        total, count = total + np.nan_to_num(velocity), count + np.isfinite(velocity)
    return filled(total / np.where(count > 0, count, np.nan))


def fleet_and_drift(run: Run, contest: Contest, lead: int) -> tuple[dict[float, NDArray], Row]:
    """The fleet's estimate at each frame's time, and the score of its drift forecasts."""
    waters, dt, random = contest.waters, run.record.frame_dt, generator(run.key("navigate", "releases"))
    duration = contest.limit / 3 if is_imported(run.given) else min(1.0, contest.limit / 2)
    span, cells = math.ceil(duration / dt), np.argwhere(waters.fluid)[:, ::-1]
    starts = waters.frames[:-span]
    starts = starts[:: max(math.ceil(span / 2), math.ceil(2 * len(starts) / run.given.study.missions))]
    means, broadcast, releases = {"own_mean": _own_mean(waters), "record_mean": contest.prior.mean[:2]}, {}, []
    with console.progress("drift", len(waters.frames), unit="frame") as bar:
        for frame, belief in _streamed(run, contest, lead):
            time = float(run.record.time[frame])
            broadcast[time] = np.asarray(belief.state_at(time).gaussian.mean)
            if frame in starts:
                points = (random.choice(cells, POINTS) + random.random((POINTS, 2))) * waters.grid.cell
                releases.append(scoring.release(belief, waters, means, points, time, duration))
            bar.update()
    settings = {"part": "drift", "vehicles": max(run.given.estimator.fleets), "duration": duration}
    return broadcast, settings | scoring.summary(releases)


def _example(flown: list[tuple[Mission, dict[str, Passage]]], corner: NDArray) -> dict[str, Any]:
    """The mission with the median gain of the estimate over the mean, among those in which both arrive."""
    gains = np.array([passages["estimate"].time / passages["mean"].time for _, passages in flown])
    mission, passages = flown[np.argsort(gains)[np.isfinite(gains).sum() // 2]]
    paths = {}
    for name, passage in passages.items():
        kept = np.unique(np.linspace(0, len(passage.path) - 1, DRAWN).astype(int))
        paths[name] = (passage.path[kept] + corner).T.tolist()
    return {"frame": mission.frames[0], "goal": (mission.goal + corner).tolist(), "paths": paths}


def mission_rows(run: Run, contest: Contest, broadcast: dict[float, NDArray]) -> Iterator[Row]:
    count = run.given.study.missions
    with console.progress("missions", count * len(SPEEDS), unit="mission") as bar:
        for share, speed in zip(SPEEDS, contest.speeds, strict=True):
            random, flown = generator(run.key("navigate", "missions", str(share))), []
            for index in range(count):
                mission = contest.mission(speed, (index + 0.5) / count, random)
                flown.append((mission, contest.fly(mission, broadcast)))
                bar.update()
            times = {name: np.array([passages[name].time for _, passages in flown]) for name in flown[0][1]}
            settings = {"speed": speed, "relative_speed": share}
            for name, found in times.items():
                yield {
                    "part": "missions",
                    **settings,
                    "method": name,
                    "missions": count,
                    "arrived": int(np.isfinite(found).sum()),
                    "lost": sum(passages[name].lost for _, passages in flown),
                    **scoring.paired(found, times["mean"]),
                    "times": found.tolist(),
                }
            yield {"part": "example", **settings, **_example(flown, contest.waters.grid.corner)}


def _rows(run: Run) -> Iterator[Row]:
    blocks = run.blocks()
    later, notes = blocks["later_time"][:MOST_FRAMES], (run.results("flow") or {}).get("notes", ())
    if any("interpolated in time" in note for note in notes):
        console.warn(
            "The import filled missing frames from those on both sides, so a reading in one of them knows a little of "
            "the future. Import with --config.data.max_gap=0 to prevent that."
        )
    contest, lead = contest_in(run, later), Schedule.like(len(later), 1, later.start - blocks["validation"].stop).lead
    yield {
        "part": "settings",
        "frames": len(later),
        "time_limit": contest.limit,
        "arrival_radius": contest.radius,
        "replanning_interval": contest.every * run.record.frame_dt,
        "units": run.record.reference.units,
    }
    broadcast, drifts = fleet_and_drift(run, contest, lead)
    yield drifts
    yield from mission_rows(run, contest, broadcast)


STUDY = Study(_rows, navigate_report.table, navigate_report.section, check=_check)
