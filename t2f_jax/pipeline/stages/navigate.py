"""The stages that train the swimmer and record its tracks, in the stored frames and in the running solver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from t2f_jax.core import console, interrupts, storage
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.data.builder import SETS, TEST_SETS
from t2f_jax.networks.data.solver_readings import NotSolved
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir import track_file
from t2f_jax.swimmer import rollouts, sac
from t2f_jax.swimmer.environment import Flow, Navigation
from t2f_jax.swimmer.rollouts import SURVEYS, Tracks

ROUND = 50  # iterations in one jitted call
CHECKPOINT_ROUNDS = 10
TRIALS = 500  # episodes behind each figure of merit


def environment(run: Run) -> Navigation:
    """The training frames, thinned out to fit on the device. Tracks are flown through the full record."""
    seen, world, grid = run.overview, run.world, run.record.grid
    stride = seen.cell_stride
    interpolate = Interpolator((stride * grid.dx, stride * grid.dy), offset=(stride // 2 + 0.5) / stride)
    frames_per_step = world.task.dt / (run.record.frame_dt * seen.frame_stride)
    flow = Flow(jnp.asarray(seen.coarse), jnp.asarray(world.solid), interpolate, frames_per_step)
    latest = run.builder.order("swimmer", 1, "train", run.key()).latest_launch / seen.frame_stride
    return jax.device_put(Navigation(flow, world.start, world.target, world.task, latest))


def _tried(run: Run, task: Navigation, state: sac.State, iteration: int) -> dict[str, float]:
    """The policy of `state` on episodes that are the same each time."""
    actor, decisions = state.learner.params["actor"], -(-task.task.max_steps // task.task.hold)
    totals = rollouts.tried(run.agent_settings, task, actor, run.key("policy"), decisions)
    return {"iteration": iteration, **{name: float(total) for name, total in totals.items()}}


def learning_curve(run: Run) -> list[dict[str, float]]:
    """From the untrained policy on. An older release kept only the totals of the episodes that it learned from."""
    notes = storage.read_json(run.path("agent"))
    if "trials" in notes:
        return notes["trials"]
    task = environment(run)
    return [_tried(run, task, sac.init(run.agent_settings, task, run.key("agent")), 0), *notes["rounds"]]


def train_agent(run: Run) -> dict[str, Any]:
    task, iterations = environment(run), run.config.agent.iterations
    checkpoints = Checkpoints(run.path("agent").parent)
    done, notes = 0, {"rounds": []}  # type: int, dict[str, Any]
    state = sac.init(run.agent_settings, task, run.key("agent"))
    untrained = _tried(run, task, state, 0)
    leaves, structure = jax.tree.flatten(state)
    if resumed := checkpoints.resume({"state": None}):
        done, trees, notes = resumed
        state = jax.tree.unflatten(structure, [jnp.asarray(trees["state"][str(k)]) for k in range(len(leaves))])
    notes.setdefault("trials", [untrained, *notes["rounds"]])

    with interrupts.deferred() as signals, console.progress("navigate", iterations, done, "iteration") as bar:
        while done < iterations and not signals:
            count = min(ROUND, iterations - done)
            state, totals = sac.train(run.agent_settings, task, state, run.key("agent", done), count)
            done += count
            notes["rounds"].append({"iteration": done, **{name: float(total) for name, total in totals.items()}})
            notes["trials"].append(_tried(run, task, state, done))
            bar.set_postfix_str(f"{totals['arrivals'] / max(totals['episodes'], 1):.0%} arrive", refresh=False)
            bar.update(count)
            if signals or done == iterations or done % (ROUND * CHECKPOINT_ROUNDS) == 0:
                flat = {str(k): leaf for k, leaf in enumerate(jax.tree.leaves(state))}
                checkpoints.save(done, {"state": flat, "actor": state.learner.params["actor"]}, notes)
    storage.write_json(run.path("agent"), {"settings": run.config.agent.to_dict(), **notes})
    return {}


def _merit(tracks: Tracks, dt: float, prefix: str) -> dict[str, float]:
    """The travel time is the mean over the swimmers that arrive."""
    steps = tracks.lengths[tracks.arrived] - 1
    return {
        f"{prefix}arrival_rate": float(tracks.arrived.mean()),
        f"{prefix}travel_time": float(steps.mean() * dt) if len(steps) else np.nan,
    }


def record_tracks(run: Run) -> dict[str, Any]:
    counts, dt = run.config.samples, run.world.task.dt
    orders = [run.order(name) for name in SETS]
    # The two swimmers get the same starts, targets and launch times.
    trials = {
        f"{when}{who}": run.builder.order(kind, min(TRIALS, 5 * counts.test_tracks), block, run.key("trials", block))
        for when, block in (("", "same_frames"), ("later_", "later_time"))
        for who, kind in (("", "swimmer"), ("naive_", "naive"))
    }
    flown = run.builder.fly(run.pilot, [*orders, *trials.values()])
    track_file.write(run.path("tracks"), dict(zip(SETS, flown, strict=False)), run.record, dt)
    merit: dict[str, float] = {}
    for prefix, tracks in zip(trials, flown[len(SETS) :], strict=True):
        merit |= _merit(tracks, dt, prefix)
    console.say(
        "Swimmer: {arrival_rate:.1%} arrive, in {travel_time:.4g} on average; "
        "naive swimmer: {naive_arrival_rate:.1%}, in {naive_travel_time:.4g}".format(**merit)
    )
    return {"metrics": merit}


PARTS = {"validation": ("validation",), "test": (*TEST_SETS, *SURVEYS)}


def record(run: Run, part: str) -> dict[str, Any]:
    """The vehicles have the launches, starts and targets of those in tracks.h5."""
    orders, path = [run.order(name) for name in PARTS[part]], run.path(f"{part}_readings")
    try:
        flown, miss = run.builder.fly_live(run.pilot, orders)
        results = {"source": "solver", "miss": miss}
    except NotSolved as error:
        console.warn(
            f"The {part} readings are interpolated between frames, because {error}. If the file was changed by "
            "mistake, delete it and the folder readings/, and run again."
        )
        flown, results = run.builder.fly(run.pilot, orders), {"source": "interpolated"}
    path.parent.mkdir(exist_ok=True)
    track_file.write(path, dict(zip(PARTS[part], flown, strict=True)), run.record, run.builder.sampler.dt)
    return results
