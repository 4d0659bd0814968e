"""The stages that train the swimmer and record its tracks, in the stored frames and in the running solver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from t2f_jax.core import console, interrupts, storage
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.randomness import named
from t2f_jax.io.record_statistics import Overview
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.data.builder import SETS, TEST_SETS, DatasetBuilder
from t2f_jax.networks.data.solver_readings import NotSolved
from t2f_jax.pipeline.datasets import Datasets
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir import track_file
from t2f_jax.swimmer import rollouts, sac
from t2f_jax.swimmer.environment import Flow, Navigation
from t2f_jax.swimmer.rollouts import SURVEYS, Tracks

ROUND = 50  # iterations in one jitted call
CHECKPOINT_ROUNDS = 10
EPISODES = 500  # behind each arrival rate and travel time
PARTS = {"validation": ("validation",), "test": (*TEST_SETS, *SURVEYS)}


def _coarse_environment(builder: DatasetBuilder, statistics: Overview, key: Array) -> Navigation:
    """The training frames, thinned out to fit on the device. Tracks are rolled out in the full record."""
    world, grid, stride = builder.world, builder.record.grid, statistics.cell_stride
    interpolate = Interpolator((stride * grid.dx, stride * grid.dy), offset=(stride // 2 + 0.5) / stride)
    frames_per_step = world.task.dt / (builder.record.frame_dt * statistics.frame_stride)
    flow = Flow(jnp.asarray(statistics.coarse), jnp.asarray(world.solid), interpolate, frames_per_step)
    latest = builder.order("swimmer", 1, "train", key).latest_launch / statistics.frame_stride
    return jax.device_put(Navigation(flow, world.start, world.target, world.task, latest))


def environment(run: Run) -> Navigation:
    return _coarse_environment(run.builder, run.overview, run.key())


def _evaluate_policy(settings: sac.Settings, env: Navigation, state: sac.State, key: Array) -> dict[str, float]:
    """Totals over episodes that are the same each time."""
    actor, decisions = state.learner.params["actor"], -(-env.task.max_steps // env.task.hold)
    totals = rollouts.tried(settings, env, actor, named(key, "policy"), decisions)
    return {name: float(total) for name, total in totals.items()}


def untrained_score(settings: sac.Settings, env: Navigation, key: Array) -> dict[str, float]:
    """The first point of the learning curve."""
    return {"iteration": 0, **_evaluate_policy(settings, env, sac.init(settings, env, named(key, "agent")), key)}


def learn(
    settings: sac.Settings, env: Navigation, iterations: int, checkpoints: Checkpoints, key: Array
) -> dict[str, Any]:
    """Trains from the last checkpoint on. Returns the totals of each round's episodes, and the learning curve."""
    done, notes = 0, {"rounds": []}  # type: int, dict[str, Any]
    state = sac.init(settings, env, named(key, "agent"))
    leaves, structure = jax.tree.flatten(state)
    if resumed := checkpoints.resume({"state": None}):
        done, trees, notes = resumed
        state = jax.tree.unflatten(structure, [jnp.asarray(trees["state"][str(k)]) for k in range(len(leaves))])
    if "trials" not in notes:
        notes["trials"] = [untrained_score(settings, env, key), *notes["rounds"]]

    with interrupts.deferred() as signals, console.progress("navigate", iterations, done, "iteration") as bar:
        while done < iterations and not signals:
            count = min(ROUND, iterations - done)
            state, totals = sac.train(settings, env, state, named(key, "agent", done), count)
            done += count
            notes["rounds"].append({"iteration": done, **{name: float(total) for name, total in totals.items()}})
            notes["trials"].append({"iteration": done, **_evaluate_policy(settings, env, state, key)})
            bar.set_postfix_str(f"{totals['arrivals'] / max(totals['episodes'], 1):.0%} arrive", refresh=False)
            bar.update(count)
            if signals or done == iterations or done % (ROUND * CHECKPOINT_ROUNDS) == 0:
                flat = {str(k): leaf for k, leaf in enumerate(jax.tree.leaves(state))}
                checkpoints.save(done, {"state": flat, "actor": state.learner.params["actor"]}, notes)
    return notes


def train_agent(run: Run) -> dict[str, Any]:
    agent, path = run.config.agent, run.path("agent")
    notes = learn(run.agent_settings, environment(run), agent.iterations, Checkpoints(path.parent), run.key())
    storage.write_json(path, {"settings": agent.to_dict(), **notes})
    return {}


def _arrivals(tracks: Tracks, dt: float, prefix: str) -> dict[str, float]:
    """The travel time is the mean over the swimmers that arrive."""
    steps = tracks.lengths[tracks.arrived] - 1
    return {
        f"{prefix}arrival_rate": float(tracks.arrived.mean()),
        f"{prefix}travel_time": float(steps.mean() * dt) if len(steps) else np.nan,
    }


def roll_out(datasets: Datasets) -> tuple[dict[str, Tracks], dict[str, float]]:
    """The tracks of the four sets, and how the swimmer and the naive one do with the same starts, targets and times."""
    builder, count = datasets.builder, min(EPISODES, 5 * datasets.counts.test_tracks)
    tests = {
        f"{when}{who}": builder.order(kind, count, block, named(datasets.key, "trials", block))
        for when, block in (("", "same_frames"), ("later_", "later_time"))
        for who, kind in (("", "swimmer"), ("naive_", "naive"))
    }
    tracks = builder.fly(datasets.policy, [*map(datasets.order, SETS), *tests.values()])
    metrics: dict[str, float] = {}
    for prefix, each in zip(tests, tracks[len(SETS) :], strict=True):
        metrics |= _arrivals(each, builder.world.task.dt, prefix)
    return dict(zip(SETS, tracks, strict=False)), metrics


def record_tracks(run: Run) -> dict[str, Any]:
    tracks, metrics = roll_out(run.datasets)
    track_file.write(run.path("tracks"), tracks, run.record, run.world.task.dt)
    console.say(
        "Swimmer: {arrival_rate:.1%} arrive, in {travel_time:.4g} on average; "
        "naive swimmer: {naive_arrival_rate:.1%}, in {naive_travel_time:.4g}".format(**metrics)
    )
    return {"metrics": metrics}


def roll_out_in_solver(datasets: Datasets, part: str) -> tuple[dict[str, Tracks], dict[str, Any]]:
    """Vehicles with the launches, starts and targets of those in tracks.h5, and the source of their readings."""
    builder, orders = datasets.builder, [datasets.order(name) for name in PARTS[part]]
    try:
        tracks, miss = builder.fly_live(datasets.policy, orders)
        results = {"source": "solver", "miss": miss}
    except NotSolved as error:
        console.warn(
            f"The {part} readings are interpolated between frames, because {error}. If the file was changed by "
            "mistake, delete it and the folder readings/, and run again."
        )
        tracks, results = builder.fly(datasets.policy, orders), {"source": "interpolated"}
    return dict(zip(PARTS[part], tracks, strict=True)), results


def record_readings(run: Run, part: str) -> dict[str, Any]:
    """`part` is validation or test."""
    tracks, results = roll_out_in_solver(run.datasets, part)
    track_file.write(run.path(f"{part}_readings"), tracks, run.record, run.builder.sampler.dt)
    return results
