"""The training loop. A step's batch and key depend only on its number, so a resumed run is the same run."""

import dataclasses
import math
import signal
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
import optax
from jax.experimental import multihost_utils
from jaxtyping import Array

from t2f_jax.base import console, interrupts
from t2f_jax.base.errors import UserError
from t2f_jax.base.randomness import generator, named
from t2f_jax.training.checkpoints import Checkpoints
from t2f_jax.training.step import Loss, TrainState, Variables, make_mesh, make_step, put_batch, state_sharding

VALIDATIONS = 12  # in one run
History = dict[str, Any]  # {"train": {part: one value a step}, "validation": [{"step", name: value}]}


@dataclasses.dataclass(frozen=True)
class Settings:
    steps: int
    batch: int
    checkpoint_every: int
    shard_parameters: bool = False


class Objective(NamedTuple):
    initial: Callable[[], Variables]
    loss: Loss
    optimizer: optax.GradientTransformation
    data: Any  # host arrays with one row a sample
    validate: Callable[[Variables], dict[str, float]]


def _to_this_host(variables: Variables) -> Variables:
    if jax.device_count() == 1:  # without the mesh, which would be part of each compiled program
        return jax.tree.map(lambda leaf: leaf.addressable_data(0), variables)
    whole = (
        jax.device_get(variables)
        if jax.process_count() == 1
        else multihost_utils.process_allgather(variables, tiled=True)
    )
    return jax.device_put(whole, jax.local_devices()[0])


def _must_stop(signals: list[int], step: int) -> bool:
    """Several hosts must agree on the step at which they save."""
    if jax.process_count() == 1:
        return bool(signals)
    if step % 10 or not multihost_utils.process_allgather(np.array(bool(signals))).any():
        return False
    signals.append(signal.SIGTERM)
    return True


def fit(
    label: str, objective: Objective, settings: Settings, checkpoints: Checkpoints, key: Array
) -> tuple[Variables, History]:
    def initial() -> TrainState:
        variables = objective.initial()
        return TrainState(variables, objective.optimizer.init(variables["params"]))

    mesh, shapes = make_mesh(), jax.eval_shape(initial)
    sharding = state_sharding(shapes, mesh, settings.shard_parameters)
    like = jax.tree.map(lambda a, s: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=s), shapes, sharding)
    history: History = {"train": {}, "validation": []}
    if resumed := checkpoints.resume(like._asdict()):
        done, trees, history = resumed
        state = TrainState(**trees)
        console.say(f"{label}: resuming from step {done}")
    else:
        done, state = 0, jax.jit(initial, out_shardings=sharding)()

    step = make_step(objective.loss, objective.optimizer, mesh, sharding)
    samples = len(jax.tree.leaves(objective.data)[0])
    chex.assert_tree_shape_prefix(objective.data, (samples,))
    batch_seed, step_key = int(generator(named(key, "batches")).integers(2**62)), np.asarray(jax.random.key_data(key))

    def draw(number: int) -> Any:
        index = np.random.default_rng([batch_seed, number]).choice(samples, settings.batch, samples < settings.batch)
        return put_batch(objective.data, index, mesh)

    batch = draw(done)
    with interrupts.deferred() as signals, console.progress(label, settings.steps, done) as bar:
        while done < settings.steps:
            state, losses = step(state, batch, step_key, np.int32(done))
            done += 1
            batch = draw(done)  # while the devices work
            for name, value in jax.device_get(losses).items():
                history["train"].setdefault(name, []).append(float(f"{value:.5g}"))
            if not math.isfinite(loss := history["train"]["loss"][-1]):
                raise UserError(
                    f"The loss of {label} became {loss} at step {done}. Lower its learning rate "
                    "(train.learning_rate or plus.learning_rate) or the physics weights, and run again."
                )
            bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
            bar.update()
            if done % max(10, math.ceil(settings.steps / VALIDATIONS)) == 0 or done == settings.steps:
                history["validation"].append({"step": done, **objective.validate(_to_this_host(state.variables))})
            stop = _must_stop(signals, done)
            if stop or done % settings.checkpoint_every == 0 or done == settings.steps:
                checkpoints.save(done, state._asdict(), history)
            if stop:
                break
    return _to_this_host(state.variables), history
