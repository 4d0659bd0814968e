"""The stages that fit the estimator, run the twin experiment that tests it, and score it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import fitting, scoring
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.twin_experiment import Schedule, TwinExperiment, conduct
from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console
from t2f_jax.io.record import Record
from t2f_jax.io.record_statistics import Overview, overview
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.physics.solver import time_stepping
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages import simulate
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.swimmer.fleet import Fleet, Patrol

Instants = Iterator[tuple[float, NDArray]]
Blocks = Mapping[str, range]


def fit_rom(
    settings: ConfigDict, record: Record, blocks: Blocks, statistics: Overview, patrol: Patrol, key: Array
) -> tuple[ReducedOrderModel, dict[str, Any]]:
    """The model and its chosen hyperparameters. `statistics` are those of the training frames."""
    train, validation = blocks["train"], blocks["validation"]
    if validation == train:  # error bars need frames that the modes have not seen
        train, validation = train[: len(train) * 3 // 4], train[-max(len(train) // 6, 2) :]
        statistics = overview(record, train)
    data = fitting.Lessons(record, train, validation, statistics.mean_field, statistics.std)
    choices = fitting.choices(len(train), settings.modes) if settings.tune else {}
    with console.progress("estimator", fitting.tries(choices), unit="setting") as bar:
        return fitting.fit(data, patrol, max(settings.fleets), settings.modes, choices, key, bar.update)


def fit(run: Run) -> dict[str, Any]:
    rom, chosen = fit_rom(run.given.estimator, run.record, run.blocks(), run.overview, run.patrol, run.key("estimator"))
    estimator_file.write_rom(run.path("estimator"), rom, run.record.crs)
    return {"settings": chosen}


def _second_simulation(config: ConfigDict, schedule: Schedule, key: Array) -> Instants:
    """The same flow from another seed, read straight from the solver."""
    flow, case = config.flow, derive.case(config)
    (plan, start), solid, dt = simulate.spinup_plan(config, key), case.solid(), flow.frame_dt / schedule.ticks
    moves = time_stepping.schedule(plan, (schedule.frames - 1) * schedule.ticks + 1, dt)
    work = simulate.costs(moves, flow.frame_dt)
    with console.progress("second flow", sum(work) or 1, unit="frame") as bar:
        for move, cost, (_, fields) in zip(moves, work, time_stepping.follow(case, key, moves, 0, start), strict=True):
            simulate.require_finite(fields, case, move.ny)
            bar.update(min(cost, bar.total - bar.n))
            if move.frame is not None:
                frame = simulate.mask_solid({name: fields[name] for name in "uvT" if name in fields}, solid)
                yield flow.spinup + move.frame * dt, np.stack(list(frame.values()))


def _later_frames(record: Record, blocks: Blocks, schedule: Schedule) -> Instants:
    first = blocks["later_time"].start - schedule.lead
    for index in range(first, first + schedule.frames):
        yield record.time[index], record.read(range(index, index + 1), record.channels)[:, 0]


def _later_schedule(blocks: Blocks, checks: int) -> Schedule:
    """The log begins in the gap before the later frames, and holds only what was measured."""
    later = blocks["later_time"]
    return Schedule.like(len(later), checks, longest_lead=later.start - blocks["validation"].stop)


def trial(run: Run) -> dict[str, Any]:
    c = run.given
    if is_imported(c):
        schedule, frame_dt = _later_schedule(run.blocks(), c.estimator.checks), run.record.frame_dt
        instants = _later_frames(run.record, run.blocks(), schedule)
    else:
        frames, frame_dt = len(derive.blocks(c)["later_time"]), c.flow.frame_dt
        schedule = Schedule.like(frames, c.estimator.checks, ticks=derive.steps_per_frame(c))
        instants = _second_simulation(c, schedule, run.key("second flow"))
    vehicles = max(scoring.groups(size, c.estimator.repeats)[-1].stop for size in c.estimator.fleets)
    fleet = Fleet(run.patrol, vehicles, run.key("fleet"))
    estimator_file.write_trial(run.path("trial"), conduct(schedule, instants, fleet, frame_dt))
    return {}


def showing(run: Run, moments: int, stride: int) -> TwinExperiment:
    """The largest fleet in the first of the later frames, with the truth at every `stride`-th, for the animation."""
    blocks = run.blocks()
    frames = min(len(blocks["later_time"]), moments * stride)
    schedule = Schedule(_later_schedule(blocks, moments).lead, frames, 1, moments)
    fleet = Fleet(run.patrol, max(run.given.estimator.fleets), run.key("showing"))
    return conduct(schedule, _later_frames(run.record, blocks, schedule), fleet, run.record.frame_dt)


def single_sensor_models(config: ConfigDict) -> list[str]:
    """The models that read one sensor, as the twin experiment's vehicles do."""
    return [name for name in config.models if config.samples.patch == 1 or not MODELS[name].reads_patches]


def score(run: Run) -> dict[str, Any]:
    settings, rom = run.given.estimator, estimator_file.read_rom(run.path("estimator"))[0]
    models = {name: dataclasses.replace(run.model(name), batch_sizes=(1,)) for name in single_sensor_models(run.given)}
    log = estimator_file.read_trial(run.path("trial"))
    scores = scoring.score(
        rom,
        run.overview.mean_field,
        log,
        settings.fleets,
        settings.repeats,
        run.builder.sampler,
        models,
        run.key("scores"),
    )
    return {"metrics": scores | {"settings": (run.results("estimator") or {})["settings"]}}
