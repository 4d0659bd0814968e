"""Optimisers, the sharded training step, and the loop. A step's batch and key depend only on its number."""

import dataclasses
import math
import signal
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from t2f_jax.core import console, fusion, interrupts
from t2f_jax.core.errors import UserError
from t2f_jax.core.randomness import generator, named
from t2f_jax.networks.checkpoints import Checkpoints


def schedule(peak: float, steps: int, decay: bool) -> optax.Schedule:
    """Constant, or a short warm-up and then a straight line to zero."""
    if not decay:
        return optax.constant_schedule(peak)
    warmup = steps // 30 + 1
    return lambda step: peak * jnp.minimum((step + 1) / warmup, (steps - step) / max(steps - warmup, 1))


def decaying_adamw(peak: float, weight_decay: float, steps: int) -> optax.GradientTransformation:
    return optax.adamw(schedule(peak, steps, True), b2=0.98, weight_decay=weight_decay)


AXIS = "devices"
LEAST_SHARDED = 2**14  # smaller arrays are not worth the traffic

# {"params": what training changes, "constants": what is fitted once, before it}
Variables = dict[str, Any]
# (variables, batch, key) -> (the loss, its parts). A key of None turns off dropout and augmentation.
Loss = Callable[[Variables, Any, Array | None], tuple[Array, dict[str, Array]]]


class TrainState(NamedTuple):
    variables: Variables
    optimizer: optax.OptState


def make_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    return Mesh(np.array(devices or jax.devices()), (AXIS,))


def state_sharding(state: TrainState, mesh: Mesh, shard_parameters: bool) -> TrainState:
    """Replicated, or with each large array split along its longest axis that the devices divide."""

    def sharding(array: Any) -> NamedSharding:
        axes = [axis for axis, n in enumerate(array.shape) if n % mesh.size == 0]
        if not (shard_parameters and axes and array.size >= LEAST_SHARDED):
            return NamedSharding(mesh, PartitionSpec())
        longest = max(axes, key=lambda axis: array.shape[axis])
        return NamedSharding(mesh, PartitionSpec(*[None] * longest, AXIS))

    return jax.tree.map(sharding, state)


def put_batch(data: Any, index: np.ndarray, mesh: Mesh) -> Any:
    """The rows `index` of host arrays, spread over the mesh. Each host gathers only its own devices' rows."""
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))

    def put(values: np.ndarray) -> Array:
        shape = (len(index), *values.shape[1:])

        def rows(part: Any) -> np.ndarray:
            return values[index[part[0]]]

        return jax.make_array_from_callback(shape, sharding, rows)

    return jax.tree.map(put, data)


def make_step(loss: Loss, optimizer: optax.GradientTransformation, mesh: Mesh, sharding: TrainState) -> Any:
    """Returns (state, batch, key data, step number) -> (state, losses). The old state is donated."""

    def step(state: TrainState, batch: Any, key: Array, number: Array) -> tuple[TrainState, dict[str, Array]]:
        def objective(params: Any) -> tuple[Array, dict[str, Array]]:
            step_key = jax.random.fold_in(jax.random.wrap_key_data(key), number)
            return loss({**state.variables, "params": params}, batch, step_key)

        params = state.variables["params"]
        (total, parts), gradients = jax.value_and_grad(objective, has_aux=True)(params)
        # Weights that were updated while the backward pass still read them would have to be copied.
        changes, optimizer_state = optimizer.update(fusion.apart(gradients), state.optimizer, params)
        variables = {**state.variables, "params": optax.apply_updates(params, changes)}
        chex.assert_trees_all_equal_shapes_and_dtypes(variables, state.variables)  # or donating would save nothing
        return TrainState(variables, optimizer_state), {"loss": total, **parts}

    everywhere, by_row = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS))
    shardings = (sharding, by_row, everywhere, everywhere)
    return jax.jit(
        step,
        in_shardings=shardings,
        out_shardings=(sharding, everywhere),
        donate_argnums=0,
        compiler_options=fusion.options(),
    )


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
