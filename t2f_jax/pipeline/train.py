"""The stage that trains one model."""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

from t2f_jax.base.errors import UserError
from t2f_jax.base.randomness import generator, named
from t2f_jax.configs import derive
from t2f_jax.evaluation import calibration
from t2f_jax.evaluation.errors import mean_errors
from t2f_jax.models import envelope
from t2f_jax.models.predict import Variables, initial_params, modal_network, predict
from t2f_jax.models.spec import Inputs, Spec
from t2f_jax.models.trained import Trained
from t2f_jax.physics.derivatives import BACK_ENDS
from t2f_jax.pipeline import training_data
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.segments import Samples
from t2f_jax.training import loop, optimizers, plus_loss, t2f_loss
from t2f_jax.training.checkpoints import Checkpoints
from t2f_jax.training.step import Loss
from t2f_jax.workdir import model_files, stages

WATCHED = 200  # validation samples behind the learning curves
STATISTICS = 8000  # training samples behind the scalings
PLUS_NETWORK = ("width", "depth", "velocity_modes", "temperature_modes", "positions", "detail")


def make_spec(run: Run, name: str) -> Spec:
    c, record, seen = run.config, run.record, run.overview
    mean, std = seen.mean, seen.std
    if name == "t2f_plus":
        network = {field: c.plus[field] for field in PLUS_NETWORK}
    else:
        network = {field: value for field, value in c.network.items() if field != "temperature_weight"}
        std = std / np.sqrt([1, 1, c.network.temperature_weight][: len(std)])
    return Spec(
        name=name,
        grid=record.grid,
        reference=record.reference,
        channels=record.channels,
        steps=c.samples.steps,
        dt=c.swimmer.dt,
        patch=1 if name == "t2f_plus" else c.samples.patch,
        window=c.samples.window,
        mean=tuple(mean.tolist()),
        std=tuple(std.tolist()),
        network={**network, "dtype": c.train.precision},
    )


def _source(run: Run, spec: Spec) -> tuple[Spec, Variables | None]:
    """For fine-tuning: the other folder's weights, with the network and the scaling that they belong to."""
    if not run.config.train.init_from:
        return spec, None
    source = model_files.read(Path(run.config.train.init_from) / "checkpoints" / spec.name)
    for field in ("channels", "steps", "patch", "window"):
        if getattr(source.spec, field) != getattr(spec, field):
            raise UserError(
                f"train.init_from: that {spec.name} has {field} = {getattr(source.spec, field)}, and this run has "
                f"{getattr(spec, field)}. Use the same samples.steps, samples.patch, samples.window and fields."
            )
    network = {**source.spec.network, "dtype": spec.network["dtype"]}
    return dataclasses.replace(spec, mean=source.spec.mean, std=source.spec.std, network=network), source.variables


def _validator(spec: Spec, loss: Loss, samples: Samples, batch: Any) -> Callable[[Variables], dict[str, float]]:
    forward = jax.jit(functools.partial(predict, spec))
    mean_loss = jax.jit(lambda variables, batch: loss(variables, batch, None)[0])

    def validate(variables: Variables) -> dict[str, float]:
        errors = mean_errors(lambda part: forward(variables, spec.inputs(part)).window, samples, spec.grid)
        return {"loss": float(mean_loss(variables, batch)), **errors}

    return validate


def _paper_objective(run: Run, spec: Spec, source: Variables | None, key: Array) -> tuple[loop.Objective, Inputs]:
    c, grid, physics, scales = run.config, spec.grid, None, None
    reference = spec.name == "t2f_pinn" and c.physics.rates == "frames"
    samples = training_data.paper_samples(run, reference)
    watched = run.gather(run.segments("validation").take(slice(WATCHED)), "validation", reference=reference)
    if spec.name == "t2f_pinn":
        d = BACK_ENDS[c.physics.derivatives](grid.dy, grid.dx)
        # A pressure in Pa cannot enter the equations without a density.
        curl_form = "p" not in run.record.fields or spec.reference.units.get("p") == "Pa"
        physics = t2f_loss.Physics(derive.equations(c), d, curl_form, c.physics.to_dict())
        scales = physics.scales(samples)
    loss = t2f_loss.make_loss(spec, physics, scales)
    objective = loop.Objective(
        initial=lambda: source or {"params": initial_params(spec, key)},
        loss=loss,
        optimizer=optax.adam(optimizers.schedule(c.train.learning_rate, c.train.steps, c.train.decay)),
        data=t2f_loss.batches(spec, samples, physics),
        validate=_validator(spec, loss, watched, t2f_loss.batches(spec, watched, physics)),
    )
    return objective, spec.inputs(samples)


def _plus_objective(run: Run, spec: Spec, source: Variables | None, key: Array) -> tuple[loop.Objective, Inputs]:
    plus, watched = run.config.plus, run.samples("validation").take(slice(WATCHED))
    known = source and source["constants"]["basis"]
    modes, data = training_data.modal_data(run, spec, modal_network(spec).modes, known or None, named(key, "data"))
    some = generator(key).permutation(len(data.inputs.centre))[:STATISTICS]
    usual = jax.tree.map(lambda values: values[some], data)
    augment = plus_loss.Augmentation(plus.faulty, plus.reading_noise, plus.position_noise, plus.dropped)
    constants = None if source else plus_loss.fit_constants(spec, jax.device_get(modes), usual, augment, key)
    loss = plus_loss.make_loss(spec, modes, usual.coefficients, augment, plus.drift)
    objective = loop.Objective(
        initial=lambda: source or {"params": initial_params(spec, key), "constants": constants},
        loss=loss,
        optimizer=optimizers.for_plus(plus.learning_rate, plus.weight_decay, stages.steps(run.config, spec.name)),
        data=data,
        validate=_validator(spec, loss, watched, training_data.encoded(spec, modes, watched)),
    )
    return objective, data.inputs


def model_key(run: Run, name: str) -> Array:
    """T2F and T2F+PINN start from the same weights and see the same batches."""
    return run.key("model", name == "t2f_plus", run.given.train.seed)


def train(run: Run, name: str) -> dict[str, Any]:
    """Every host runs this together."""
    c, folder = run.config, run.path(name).parent
    spec, source = _source(run, make_spec(run, name))
    key = model_key(run, name)
    objective, inputs = (_plus_objective if name == "t2f_plus" else _paper_objective)(run, spec, source, key)
    batch = c.plus.batch if name == "t2f_plus" else c.train.batch
    settings = loop.Settings(stages.steps(c, name), batch, c.train.checkpoint_every, c.train.shard_parameters)
    began = time.perf_counter()
    variables, _ = loop.fit(name, objective, settings, Checkpoints(folder, collective=True), key)
    seconds = time.perf_counter() - began

    if jax.process_index() == 0:
        model = Trained(spec, variables, envelope.measure(spec, inputs, run.world.solid))
        if name == "t2f_plus":
            validation = run.samples("validation")
            window, std = model.predict(spec.inputs(validation))
            model = dataclasses.replace(
                model, calibration=calibration.factors(window, np.asarray(std), validation.window)
            )
        model_files.write(folder, model, settings.steps, run.stages[name].key)
    parameters = sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
    return {"parameters": parameters, "samples": len(inputs.centre), "fit_seconds": seconds}
