"""T2F and T2F+PINN in the table of models, with a start and learning rates that suit a few thousand steps."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

from t2f_jax.networks import training
from t2f_jax.networks.model import Inputs, Model, Prediction, Settings, Spec, TrainingData, group, validator
from t2f_jax.networks.t2f import initial_params, t2f_window
from t2f_jax.networks.t2f_losses import Physics, batches, make_loss
from t2f_jax.networks.training import Objective, Variables
from t2f_jax.physics.derivatives import BACK_ENDS

# Adam moves every weight about equally far, so a layer's output moves in proportion to its number of inputs. At the
# encoder's rate the wide layer would shake the whole image, and the kernels would draw chequerboards.
WIDE_RATE = 0.15
DECODER_RATE = 0.3


def balance(params: Any) -> Any:
    """A blank first image, ReLUs that are open, and steps that attention can tell apart from the beginning."""
    encoder, decoder = dict(params["Encoder_0"]), dict(params["Decoder_0"])
    encoder["positions"] *= 25
    decoder["Dense_0"] = {**decoder["Dense_0"], "kernel": 0.01 * decoder["Dense_0"]["kernel"]}
    decoder |= {name: bias + 0.5 for name, bias in decoder.items() if name.startswith("up") and name.endswith("bias")}
    return {**params, "Encoder_0": encoder, "Decoder_0": decoder}


def adam(rate: optax.Schedule) -> optax.GradientTransformation:
    def slow_decoder(updates: Any, _: Any) -> Any:
        decoder = jax.tree.map(lambda change: DECODER_RATE * change, updates["Decoder_0"])
        decoder["Dense_0"]["kernel"] = WIDE_RATE * updates["Decoder_0"]["Dense_0"]["kernel"]
        return {**updates, "Decoder_0": decoder}

    return optax.chain(optax.adam(rate, b2=0.97), optax.stateless(slow_decoder))


def _specify(spec: Spec, settings: Settings) -> Spec:
    network = group(settings, "network")
    del network["balanced"]
    std = np.array(spec.std) / np.sqrt([1, 1, network.pop("temperature_weight")][: len(spec.std)])
    return dataclasses.replace(spec, patch=settings["samples.patch"], std=tuple(std.tolist()), network=network)


def _predict(spec: Spec, variables: Variables, inputs: Inputs) -> Prediction:
    return Prediction(t2f_window(spec, variables["params"], inputs.readings))


def physics_of(spec: Spec, settings: Settings, training_data: TrainingData) -> Physics:
    d = BACK_ENDS[settings["physics.derivatives"]](spec.grid.dy, spec.grid.dx)
    # A pressure in Pa cannot enter the equations without a density.
    curl_form = "p" not in training_data.builders[0].record.fields or spec.crs.units.get("p") == "Pa"
    lag = settings["physics.lag"] if settings["physics.rates"] == "predictions" else 0
    return Physics(training_data.equations, d, curl_form or lag > 0, group(settings, "physics"), lag)


def _objective(
    spec: Spec, settings: Settings, training_data: TrainingData, key: Array, physical: bool = False
) -> tuple[Objective, Inputs]:
    physics = physics_of(spec, settings, training_data) if physical else None
    with_rates, lead = physical and settings["physics.rates"] == "frames", physics.lag if physics else 0
    samples = training_data.samples(lead, with_rates=with_rates)
    validation = training_data.watched(lead, with_rates=with_rates)
    loss = make_loss(spec, physics, physics.scales(samples) if physics else None)
    rate = training.schedule(settings["train.learning_rate"], settings["train.steps"], settings["train.decay"])
    balanced = settings["network.balanced"]

    def initial() -> Variables:
        params = initial_params(spec, key)
        return {"params": balance(params) if balanced else params}

    objective = Objective(
        initial=lambda: training_data.parent or initial(),
        loss=loss,
        optimizer=adam(rate) if balanced else optax.adam(rate),
        data=batches(spec, samples, physics),
        validate=validator(_predict, spec, loss, validation.last(spec.steps), batches(spec, validation, physics)),
    )
    return objective, spec.inputs(samples.last(spec.steps))


PLAIN = Model(
    label="T2F",
    colour="#0072B2",
    specify=_specify,
    predict=_predict,
    objective=_objective,
    stream="False",  # any other name would change every published result
    groups=("network",),
    reads_patches=True,
)
PHYSICAL = dataclasses.replace(
    PLAIN,
    label="T2F+PINN",
    colour="#E69F00",
    objective=functools.partial(_objective, physical=True),
    groups=("network", "physics"),
    needs_equations=True,
)
