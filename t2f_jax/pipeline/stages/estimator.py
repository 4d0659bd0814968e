"""The stages that fit the estimator, fly the fleet that tries it, and score it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import fitting, scoring
from t2f_jax.assimilation.twin_experiment import Schedule, TwinExperiment, conduct
from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console
from t2f_jax.io.record_statistics import overview
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.physics.solver import time_stepping
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages import simulate
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.swimmer.fleet import Fleet

Instants = Iterator[tuple[float, NDArray]]


def fit(run: Run) -> dict[str, Any]:
    settings, blocks, seen = run.given.estimator, run.blocks(), run.overview
    train, validation = blocks["train"], blocks["validation"]
    if validation == train:  # error bars need frames that the modes have not seen
        train, validation = train[: len(train) * 3 // 4], train[-max(len(train) // 6, 2) :]
        seen = overview(run.record, train)
    lessons = fitting.Lessons(run.record, train, validation, seen.mean_field, seen.std)
    choices = fitting.choices(len(train), settings.modes) if settings.tune else {}
    with console.progress("estimator", fitting.tries(choices), unit="setting") as bar:
        rom, chosen = fitting.fit(
            lessons, run.patrol, max(settings.fleets), settings.modes, choices, run.key("estimator"), bar.update
        )
    estimator_file.write_rom(run.path("estimator"), rom, run.record.crs)
    return {"settings": chosen}


def _second_simulation(run: Run, schedule: Schedule) -> Instants:
    """The same flow from another seed, read straight from the solver."""
    flow, case, key = run.given.flow, derive.case(run.given), run.key("second flow")
    (plan, start), solid, dt = simulate.beginning(run.given, key), case.solid(), flow.frame_dt / schedule.ticks
    moves = time_stepping.schedule(plan, (schedule.frames - 1) * schedule.ticks + 1, dt)
    work = simulate.costs(moves, flow.frame_dt)
    with console.progress("second flow", sum(work) or 1, unit="frame") as bar:
        for move, cost, (_, fields) in zip(moves, work, time_stepping.follow(case, key, moves, 0, start), strict=True):
            simulate.require_finite(fields, case, move.ny)
            bar.update(min(cost, bar.total - bar.n))
            if move.frame is not None:
                frame = simulate.masked({name: fields[name] for name in "uvT" if name in fields}, solid)
                yield flow.spinup + move.frame * dt, np.stack(list(frame.values()))


def _later_frames(run: Run, schedule: Schedule) -> Instants:
    record, first = run.record, run.blocks()["later_time"].start - schedule.lead
    for index in range(first, first + schedule.frames):
        yield record.time[index], record.read(range(index, index + 1), record.channels)[:, 0]


def trial(run: Run) -> dict[str, Any]:
    c = run.given
    if is_imported(c):  # the log begins in the gap, and holds only what was measured
        blocks, frame_dt = run.blocks(), run.record.frame_dt
        later = blocks["later_time"]
        schedule = Schedule.like(len(later), c.estimator.checks, longest_lead=later.start - blocks["validation"].stop)
        instants = _later_frames(run, schedule)
    else:
        frame_dt = c.flow.frame_dt
        schedule = Schedule.like(len(derive.blocks(c)["later_time"]), c.estimator.checks, ticks=run.ticks)
        instants = _second_simulation(run, schedule)
    vehicles = max(scoring.groups(size, c.estimator.repeats)[-1].stop for size in c.estimator.fleets)
    fleet = Fleet(run.patrol, vehicles, run.key("fleet"))
    estimator_file.write_trial(run.path("trial"), conduct(schedule, instants, fleet, frame_dt))
    return {}


def showing(run: Run, moments: int, stride: int) -> TwinExperiment:
    """The largest fleet in the first of the later frames, with the truth at every `stride`-th, for the animation."""
    later, unseen = run.blocks()["later_time"], run.blocks()["validation"].stop
    lead = Schedule.like(len(later), moments, longest_lead=later.start - unseen).lead
    schedule = Schedule(lead, min(len(later), moments * stride), 1, moments)
    fleet = Fleet(run.patrol, max(run.given.estimator.fleets), run.key("showing"))
    return conduct(schedule, _later_frames(run, schedule), fleet, run.record.frame_dt)


def rivals(run: Run) -> list[str]:
    """The models that read one sensor, as the trial's vehicles do."""
    return [name for name in run.given.models if run.given.samples.patch == 1 or not MODELS[name].reads_patches]


def score(run: Run) -> dict[str, Any]:
    settings, rom = run.given.estimator, estimator_file.read_rom(run.path("estimator"))[0]
    models = {name: dataclasses.replace(run.model(name), batch_sizes=(1,)) for name in rivals(run)}
    log = estimator_file.read_trial(run.path("trial"))
    found = scoring.score(
        rom,
        run.overview.mean_field,
        log,
        settings.fleets,
        settings.repeats,
        run.builder.sampler,
        models,
        run.key("scores"),
    )
    return {"metrics": found | {"settings": (run.results("estimator") or {})["settings"]}}
