"""The stage that trains one model."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from t2f_jax.configs import derive
from t2f_jax.core import calibration, storage
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.record import Record
from t2f_jax.networks import envelope, training
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.data.builder import commensurate
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.model import Spec, TrainingData
from t2f_jax.networks.trained import Trained
from t2f_jax.networks.training import Variables
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir import keys, model_files

SPACING_TOLERANCE = 0.01  # allows for rounded axes, and for a width that is no whole number of cells


def make_spec(run: Run, name: str) -> Spec:
    c, record, statistics = run.config, run.record, run.overview
    bare = Spec(
        name=name,
        grid=record.grid,
        crs=record.crs,
        channels=record.channels,
        steps=c.samples.steps,
        dt=c.swimmer.dt,
        patch=1,
        window=c.samples.window,
        mean=tuple(statistics.mean.tolist()),
        std=tuple(statistics.std.tolist()),
        network={},
    )
    spec = MODELS[name].specify(bare, derive.settings_of(c, name))
    return dataclasses.replace(spec, network={**spec.network, "dtype": c.train.precision})


def _require_same_units(other: str, theirs: CoordinateSystem, ours: CoordinateSystem, fields: Sequence[str]) -> None:
    for name in ("time", "x", "y", *fields):
        given, wanted = (crs.units.get(name) or "no stated unit" for crs in (theirs, ours))
        if given != wanted:
            raise UserError(
                f"{other} has {name} in {given}, and this run's record has it in {wanted}. Import both in the same "
                "units; --config.data.units states those that the files leave out."
            )


def starting_point(spec: Spec, init_from: str) -> tuple[Spec, Variables | None]:
    """For fine-tuning: the other folder's weights, with the network and the scaling that they belong to."""
    if not init_from:
        return spec, None
    source = model_files.read(storage.user_path(init_from) / "checkpoints" / spec.name)
    for field in ("channels", "steps", "patch", "window"):
        if getattr(source.spec, field) != getattr(spec, field):
            raise UserError(
                f"train.init_from: that {spec.name} has {field} = {getattr(source.spec, field)}, and this run has "
                f"{getattr(spec, field)}. Use the same samples.steps, samples.patch, samples.window and fields."
            )
    other = f"train.init_from: that {spec.name}"
    _require_same_units(other, source.spec.crs, spec.crs, spec.channels)
    theirs, ours = source.spec.grid, spec.grid
    if not np.allclose(theirs.cell, ours.cell, rtol=SPACING_TOLERANCE, atol=0):
        raise UserError(
            f"{other} learned on cells of {theirs.dx:g} x {theirs.dy:g}, and this run has {ours.dx:g} x {ours.dy:g}. "
            "Use a record with the same spacing, or leave out train.init_from."
        )
    network = {**source.spec.network, "dtype": spec.network["dtype"]}
    return dataclasses.replace(spec, mean=source.spec.mean, std=source.spec.std, network=network), source.variables


def extra_records(names: Sequence[str], own: Record, dt: float) -> list[Record]:
    """Refuses a record that the vehicles of `own`, which step by `dt`, could not cross in the same way."""
    records = [Record.open(keys.flow_file(name)) for name in names]
    for record in records:
        _require_same_units(f"train.extra_flows: {record.path}", record.crs, own.crs, own.fields)
        same_grid = np.allclose(dataclasses.astuple(record.grid), dataclasses.astuple(own.grid), rtol=1e-6, atol=0)
        if not (same_grid and record.fields == own.fields and math.isclose(commensurate(dt, record.frame_dt), dt)):
            raise UserError(
                f"train.extra_flows: {record.path} has the fields {record.fields} on {record.grid}, with frames "
                f"{record.frame_dt:g} apart. It must have {own.fields} on {own.grid}, and frames a whole multiple "
                f"or fraction of swimmer.dt = {dt:g} apart."
            )
    return records


def calibrate(model: Trained, validation: Samples) -> Trained:
    """Scales the model's error bars so that they hold on the validation samples."""
    window, std = model.predict(model.spec.inputs(validation))
    return dataclasses.replace(model, calibration=calibration.factors(window, np.asarray(std), validation.window))


def training_data(run: Run, parent: Variables | None = None) -> TrainingData:
    extra = extra_records(run.config.train.extra_flows, run.record, run.config.swimmer.dt)
    return run.datasets.training_data(extra, derive.equations(run.config), parent)


def model_key(run: Run, name: str) -> Array:
    return run.key("model", MODELS[name].stream, run.given.train.seed)


def train(run: Run, name: str) -> dict[str, Any]:
    """Every host runs this together."""
    c, folder, model, key = run.config, run.path(name).parent, MODELS[name], model_key(run, name)
    spec, parent = starting_point(make_spec(run, name), c.train.init_from)
    objective, inputs = model.objective(spec, derive.settings_of(c, name), training_data(run, parent), key)
    settings = training.Settings(
        keys.steps(c, name), c[model.batch], c.train.checkpoint_every, c.train.shard_parameters
    )
    began = time.perf_counter()
    variables, _ = training.fit(name, objective, settings, Checkpoints(folder, collective=True), key)
    seconds = time.perf_counter() - began

    if jax.process_index() == 0:
        trained = Trained(spec, variables, envelope.measure(spec, inputs, run.world.solid))
        if model.uncertain:
            trained = calibrate(trained, run.samples("validation"))
        model_files.write(folder, trained, settings.steps, run.stages[name].key)
    parameters = sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
    return {"parameters": parameters, "samples": len(inputs.centre), "fit_seconds": seconds}
