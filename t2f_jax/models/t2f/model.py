"""T2F and T2F+PINN as lines of the table of models."""

import dataclasses
import functools

import numpy as np
import optax
from jaxtyping import Array

from t2f_jax.models.model import Material, Model, Prediction, Settings, group, validator
from t2f_jax.models.spec import Inputs, Spec
from t2f_jax.models.t2f import balance
from t2f_jax.models.t2f.loss import Physics, batches, make_loss
from t2f_jax.models.t2f.network import initial_params, t2f_window
from t2f_jax.physics.derivatives import BACK_ENDS
from t2f_jax.training import optimizers
from t2f_jax.training.loop import Objective
from t2f_jax.training.step import Variables


def _specify(spec: Spec, settings: Settings) -> Spec:
    network = group(settings, "network")
    del network["balanced"]
    std = np.array(spec.std) / np.sqrt([1, 1, network.pop("temperature_weight")][: len(spec.std)])
    return dataclasses.replace(spec, patch=settings["samples.patch"], std=tuple(std.tolist()), network=network)


def _predict(spec: Spec, variables: Variables, inputs: Inputs) -> Prediction:
    return Prediction(t2f_window(spec, variables["params"], inputs.readings))


def _physics(spec: Spec, settings: Settings, material: Material) -> Physics:
    d = BACK_ENDS[settings["physics.derivatives"]](spec.grid.dy, spec.grid.dx)
    # A pressure in Pa cannot enter the equations without a density.
    curl_form = "p" not in material.courses[0].record.fields or spec.reference.units.get("p") == "Pa"
    lag = settings["physics.lag"] if settings["physics.rates"] == "predictions" else 0
    return Physics(material.equations, d, curl_form or lag > 0, group(settings, "physics"), lag)


def _objective(
    spec: Spec, settings: Settings, material: Material, key: Array, physical: bool = False
) -> tuple[Objective, Inputs]:
    physics = _physics(spec, settings, material) if physical else None
    reference, lead = physical and settings["physics.rates"] == "frames", physics.lag if physics else 0
    samples, watched = material.samples(lead, reference=reference), material.watched(lead, reference=reference)
    loss = make_loss(spec, physics, physics.scales(samples) if physics else None)
    rate = optimizers.schedule(settings["train.learning_rate"], settings["train.steps"], settings["train.decay"])
    balanced = settings["network.balanced"]

    def initial() -> Variables:
        params = initial_params(spec, key)
        return {"params": balance.start(params) if balanced else params}

    objective = Objective(
        initial=lambda: material.parent or initial(),
        loss=loss,
        optimizer=balance.adam(rate) if balanced else optax.adam(rate),
        data=batches(spec, samples, physics),
        validate=validator(_predict, spec, loss, watched.last(spec.steps), batches(spec, watched, physics)),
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
