"""The flows that the estimator is tested in, tick by tick, and flying through one so that a kill loses little."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.assimilation.twin_experiment import Flight, Schedule
from t2f_jax.configs import derive
from t2f_jax.core import console, interrupts
from t2f_jax.io.record import Record
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.projection import State
from t2f_jax.pipeline.stages import simulate
from t2f_jax.pipeline.workdir.progress import Progress

CHECKPOINT_SECONDS = 30.0

Bookmark = Mapping[str, Any]  # the ticks that are `done`, and the solver's fields after them; empty at the beginning
Tick = tuple[Bookmark, tuple[float, NDArray] | None]  # with its time and its fields, unless it is of the spin-up


class UnseenFlow(NamedTuple):
    schedule: Schedule
    frame_dt: float
    ticks: Callable[[Bookmark], Iterator[Tick]]  # those after a bookmark


def _simulated(config: ConfigDict, schedule: Schedule, key: Array, after: Bookmark) -> Iterator[Tick]:
    flow, case, done = config.flow, derive.case(config), int(after.get("done", 0))
    (plan, start), solid, dt = simulate.spinup_plan(config, key), case.solid(), flow.frame_dt / schedule.ticks
    moves = time_stepping.schedule(plan, (schedule.frames - 1) * schedule.ticks + 1, dt)
    work = simulate.costs(moves, flow.frame_dt)
    start = State(after["u"], after["v"], after["p"], after.get("T")) if done else start
    states = time_stepping.follow(case, key, moves, done, start)
    with console.progress("second flow", sum(work) or 1, sum(work[:done]), "frame") as bar:
        for index, (state, fields) in enumerate(states, done):
            simulate.require_finite(fields, case, moves[index].ny)
            bar.update(min(work[index], bar.total - bar.n))
            bookmark = {"done": index + 1} | {name: f for name, f in state._asdict().items() if f is not None}
            if (tick := moves[index].frame) is None:
                yield bookmark, None
            else:
                frame = simulate.mask_solid({name: fields[name] for name in "uvT" if name in fields}, solid)
                yield bookmark, (flow.spinup + tick * dt, np.stack(list(frame.values())))


def second_simulation(config: ConfigDict, key: Array) -> UnseenFlow:
    """The same flow from another seed, read straight from the solver."""
    frames = len(derive.blocks(config)["later_time"])
    schedule = Schedule.like(frames, config.estimator.checks, ticks=derive.steps_per_frame(config))
    return UnseenFlow(schedule, config.flow.frame_dt, functools.partial(_simulated, config, schedule, key))


def later_frames(record: Record, blocks: Mapping[str, range], checks: int, most: int | None = None) -> UnseenFlow:
    """The log begins in the gap before them, and holds only what was measured. At `most` so many are scored."""
    later = blocks["later_time"]
    schedule = Schedule.like(len(later), checks, longest_lead=later.start - blocks["validation"].stop)
    schedule = schedule._replace(scored=min(schedule.scored, most or schedule.scored))

    def ticks(after: Bookmark) -> Iterator[Tick]:
        for done in range(int(after.get("done", 0)), schedule.frames):
            index = later.start - schedule.lead + done
            yield {"done": done + 1}, (record.time[index], record.read(range(index, index + 1), record.channels)[:, 0])

    return UnseenFlow(schedule, record.frame_dt, ticks)


def fly(flow: UnseenFlow, flight: Flight, progress: Progress, start: Bookmark | None = None) -> Bookmark:
    """From where `progress` was last saved, or else from `start`. Returns the end of the spin-up, as such a start."""
    after = start = start or {}
    if saved := progress.load("flight"):
        after, start, state = saved
        flight.restore(state)
        console.say("The twin experiment resumes from its checkpoint.")
    saved_at = time.monotonic()
    with interrupts.deferred() as signals:
        for bookmark, instant in flow.ticks(after):
            if instant:
                flight.add(*instant)
            else:
                start = bookmark
            if signals or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                progress.save("flight", [bookmark, start, flight.state()])
                saved_at = time.monotonic()
                if signals:
                    break
    return start
