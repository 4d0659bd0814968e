"""One way to call any of the models."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from t2f_jax.models import basis, plus
from t2f_jax.models.spec import Inputs, Spec
from t2f_jax.models.t2f import T2F

# {"params": what training changes, "constants": what is fitted once, before it}
Variables = dict[str, Any]


class Prediction(NamedTuple):
    window: Float[Array, "batch channel y x"]
    std: Float[Array, "batch channel y x"] | None


def t2f_window(spec: Spec, params: Any, readings: Array, dropout: Array | None = None) -> Array:
    network, rngs = T2F(spec.window, **spec.network), None if dropout is None else {"dropout": dropout}
    scaled = network.apply({"params": params}, spec.scaled(readings, 4), dropout is not None, rngs=rngs)
    return spec.unscaled(jnp.asarray(scaled), 1)


def modal_network(spec: Spec) -> plus.Modal:
    return plus.Modal(len(spec.channels), **spec.network)


def modal_outputs(spec: Spec, variables: Variables, inputs: Inputs) -> tuple[dict[str, Array], Array]:
    """Coefficients of the basis, and the log of the spread at the nodes, in each channel's deviations."""
    constants = variables["constants"]
    features = (plus.features(spec, inputs) - constants["feature_mean"][None]) / constants["feature_std"][None]
    scaled, spread = modal_network(spec).apply(
        {"params": variables["params"]}, features, plus.map_weights(spec, inputs)
    )
    coefficients = jax.tree.map(
        lambda c, mean, scale: mean[None] + scale[None] * c,
        scaled,
        constants["mode_mean"],
        constants["mode_scale"],
    )
    return coefficients, jnp.asarray(spread)


def modal_offset(spec: Spec) -> Array:
    """What is taken from a window before it meets the basis: the mean temperature, whose zero is arbitrary."""
    return spec.scaling(1, 4)[0] * (np.arange(len(spec.channels)) >= 2)[None, :, None, None]


def predict(spec: Spec, variables: Variables, inputs: Inputs) -> Prediction:
    """The deviation is not yet calibrated."""
    if spec.name != "t2f_plus":
        return Prediction(t2f_window(spec, variables["params"], inputs.readings), None)
    coefficients, spread = modal_outputs(spec, variables, inputs)
    weights = plus.spread_weights(spec.window)
    std = jnp.exp(jnp.einsum("yj,ncji,xi->ncyx", weights, spread, weights)) * spec.scaling(1, 4)[1]
    return Prediction(basis.expand(variables["constants"]["basis"], coefficients) + modal_offset(spec), std)


def initial_params(spec: Spec, key: Array) -> Any:
    if spec.name == "t2f_plus":
        inputs = spec.example()
        return modal_network(spec).init(key, plus.features(spec, inputs), plus.map_weights(spec, inputs))["params"]
    return T2F(spec.window, **spec.network).init(key, spec.example().readings)["params"]
