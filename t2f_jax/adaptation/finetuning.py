"""The paper's proposal: a network learns from the equations, and from readings that were held out of its input."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy import ndimage

from t2f_jax.adaptation import windows
from t2f_jax.adaptation.windows import LoggedWindows
from t2f_jax.networks import training
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.metrics import named
from t2f_jax.networks.trained import Trained
from t2f_jax.networks.training import Objective, Variables
from t2f_jax.physics import residuals
from t2f_jax.physics import residuals as laws
from t2f_jax.physics.derivatives import FiniteDifference

BATCH = 16  # pairs of windows


def batch() -> int:
    """A size that the devices can share."""
    return -(-BATCH // jax.device_count()) * jax.device_count()


def objective(
    model: Trained, log: LoggedWindows, equations: laws.Equations, steps: int, learning_rate: float, physics: float
) -> Objective:
    """The mean square of the innovations, over that of the frozen model, plus `physics` times that of the residuals.

    Each residual is measured in its equation's largest term, as the frozen model gives it.
    """
    spec, predict = model.spec, MODELS[model.spec.name].predict
    d, interval = FiniteDifference(spec.grid.dy, spec.grid.dx), windows.lag(spec) * spec.dt
    reach = np.ones((1, *(2 * residuals.REACH + 1,) * 2), bool)
    fluid = log.fluid if log.fluid.all() else ndimage.binary_erosion(log.fluid, reach, border_value=1)
    log = log._replace(vehicle=log.vehicle.astype(np.int32), time=np.zeros(len(fluid), np.float32), fluid=fluid)

    def parts(variables: Variables, batch: LoggedWindows) -> tuple[Array, laws.Terms]:
        both = jax.tree.map(lambda *pair: jnp.concatenate(pair), batch.earlier, batch.inputs)
        earlier, window = jnp.split(predict(spec, variables, both).window, 2)
        moved, shared = residuals.aligned(named(earlier), jnp.asarray(batch.shift))
        terms = residuals.terms(moved, named(window), interval, equations, d)
        read = ~jnp.isnan(batch.later.values)
        innovation = jnp.where(read, batch.later.sample(window) - jnp.nan_to_num(batch.later.values), 0)
        return jnp.mean(innovation**2, (0, 1)), jax.tree.map(
            lambda term: jnp.where(shared & batch.fluid, term, 0), terms
        )

    usual = windows.take(log, np.linspace(0, len(fluid) - 1, 128).astype(int))
    frozen, terms = jax.device_get(jax.jit(parts)(model.variables, usual))
    scales = {name: max(map(laws.rms, each.values())) or 1.0 for name, each in terms.items()}

    def loss(variables: Variables, batch: LoggedWindows, key: Array | None) -> tuple[Array, dict[str, Array]]:
        squares, terms = parts(variables, batch)
        losses = {name: jnp.mean((residual / scales[name]) ** 2) for name, residual in laws.total(terms).items()}
        readings = jnp.mean(squares / np.maximum(frozen, 1e-30))
        return readings + physics * sum(losses.values()), losses | {"readings": readings}

    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(training.schedule(learning_rate, steps, True)))
    return Objective(lambda: model.variables, loss, optimizer, log, lambda variables: {})
