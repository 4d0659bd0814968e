"""t2f_plus as a line of the table of models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from t2f_jax.base.randomness import generator, named
from t2f_jax.models.model import Material, Model, Prediction, Settings, group, validator
from t2f_jax.models.plus import basis, network
from t2f_jax.models.plus.data import Mix, encoded, modal_data, training_mean
from t2f_jax.models.plus.loss import Augmentation, fit_constants, make_loss
from t2f_jax.models.spec import Inputs, Spec
from t2f_jax.training import optimizers
from t2f_jax.training.loop import Objective
from t2f_jax.training.step import Variables

STATISTICS = 8000  # training samples behind the scalings
NETWORK = ("width", "depth", "velocity_modes", "temperature_modes", "positions", "detail")


def _specify(spec: Spec, settings: Settings) -> Spec:
    network = {field: settings[f"plus.{field}"] for field in NETWORK}
    departures = settings["plus.departures"] and settings["plus.positions"]
    return dataclasses.replace(spec, network=network | ({"departures": True} if departures else {}))


def _predict(spec: Spec, variables: Variables, inputs: Inputs) -> Prediction:
    coefficients, spread = network.modal_outputs(spec, variables, inputs)
    weights = network.spread_weights(spec.window)
    std = jnp.exp(jnp.einsum("yj,ncji,xi->ncyx", weights, spread, weights)) * spec.scaling(1, 4)[1]
    constants = variables["constants"]
    offset = network.modal_offset(spec, constants.get("mean_field"), inputs.centre)
    return Prediction(basis.expand(constants["basis"], coefficients) + offset, std)


def _steps(settings: Settings) -> int:
    return max(1, round(settings["train.steps"] * settings["plus.step_factor"]))


def _objective(spec: Spec, settings: Settings, material: Material, key: Array) -> tuple[Objective, Inputs]:
    plus, parent, watched = group(settings, "plus"), material.parent, material.watched()
    mix = Mix(plus["samples"], plus["surveys"], plus["mirrors"], plus["patrols"])
    mean = training_mean(material, mix) if spec.network.get("departures") else None
    modes = parent["constants"]["basis"] if parent else None
    modes, data = modal_data(material, mix, spec, modes, mean, named(key, "data"))
    some = generator(key).permutation(len(data.inputs.centre))[:STATISTICS]
    usual = jax.tree.map(lambda values: values[some], data)
    augment = Augmentation(plus["faulty"], plus["reading_noise"], plus["position_noise"], plus["dropped"])
    constants = parent["constants"] if parent else fit_constants(spec, jax.device_get(modes), mean, usual, augment, key)
    constants = constants | ({} if mean is None else {"mean_field": np.asarray(mean)})
    loss = make_loss(spec, modes, usual, augment, plus["drift"], mean)
    objective = Objective(
        initial=lambda: {
            "params": parent["params"] if parent else network.initial_params(spec, key),
            "constants": constants,
        },
        loss=loss,
        optimizer=optimizers.decaying_adamw(plus["learning_rate"], plus["weight_decay"], _steps(settings)),
        data=data,
        validate=validator(_predict, spec, loss, watched, encoded(spec, modes, mean, watched)),
    )
    return objective, data.inputs


MODEL = Model(
    label="t2f_plus",
    colour="#009E73",
    specify=_specify,
    predict=_predict,
    objective=_objective,
    stream="True",  # any other name would change every published result
    groups=("plus",),
    unused=("samples.patch", "train.batch", "train.learning_rate", "train.decay"),
    batch="plus.batch",
    steps=_steps,
    uncertain=True,
)
