"""One training step, jitted over a mesh of devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from t2f_jax.base import fusion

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
