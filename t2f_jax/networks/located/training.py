"""t2f_located in the table of models: its samples, and a loss of relative errors plus the paper's residuals."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.randomness import generator, named
from t2f_jax.networks import t2f_losses, t2f_training, training
from t2f_jax.networks.data.segments import Samples, join
from t2f_jax.networks.located import network
from t2f_jax.networks.model import Inputs, Model, Prediction, Settings, Spec, TrainingData, group, validator
from t2f_jax.networks.plus.data import training_mean
from t2f_jax.networks.plus.network import MeanField, background_window, interpolate_spread
from t2f_jax.networks.t2f_losses import Physics
from t2f_jax.networks.training import Loss, Objective, Variables
from t2f_jax.physics.derivatives import FiniteDifference

NETWORK = ("token_steps", "embedding", "heads", "feed_forward", "blocks", "decoder")
WEIGHTS = {"u": 1.0, "v": 1.0, "T": 2.0, "vorticity": 1.0, "dTdx": 0.15}
# A window where a quantity nearly vanishes counts as if its norm were this share of the typical one.
NORM_FLOOR = 0.05
STATISTICS = 1000  # training samples behind the scalings
SPREAD_CELLS = 10  # along a side of the window, at which the error bars are trained


class Batch(NamedTuple):
    paper: t2f_losses.Batch
    offset: Float[AnyArray, "batch step 2"]
    centre: Float[AnyArray, "batch 2"]


def _squared_norms(spec: Spec, window: Array, holes: Array) -> dict[str, Float[Array, " batch"]]:
    """Of each quantity in `WEIGHTS`, in units of the channels' deviations. Cells in `holes` count as zero."""
    d = FiniteDifference(spec.grid.dy / spec.grid.dx, 1.0).avoiding(holes)
    f = (
        jnp.where(holes[:, None], 0, window)
        / np.array([spec.std[0], *spec.std[:1], *spec.std[2:]])[None, :, None, None]
    )
    quantities = {"u": f[:, 0], "v": f[:, 1], "vorticity": d.x(f[:, 1]) - d.y(f[:, 0])}
    if len(spec.channels) > 2:
        quantities |= {"T": f[:, 2], "dTdx": d.x(f[:, 2])}
    return {name: jnp.mean(q**2, (1, 2)) for name, q in quantities.items()}


def make_loss(spec: Spec, floors: Mapping[str, float], physics: Physics | None, scales: Mapping[str, float]) -> Loss:
    cells = np.unique(np.linspace(0, spec.window - 1, SPREAD_CELLS).round().astype(int))

    def loss(variables: Variables, batch: Batch, key: Array | None) -> tuple[Array, dict[str, Array]]:
        def predict(steps: slice, centre: AnyArray) -> tuple[Array, Array]:
            inputs = Inputs(batch.paper.readings[:, steps], batch.offset[:, steps], centre)
            return network.outputs(spec, variables, inputs)

        def earlier() -> Array:
            return predict(slice(spec.steps), batch.centre - batch.paper.shift * spec.grid.cell[None])[0]

        window, spread = predict(slice(-spec.steps, None), batch.centre)
        true = jnp.asarray(batch.paper.window)
        holes = jnp.isnan(true).any(1)
        error = window - jnp.nan_to_num(true)
        squares, sizes = _squared_norms(spec, error, holes), _squared_norms(spec, true, holes)
        parts = {name: jnp.mean(jnp.sqrt((squares[name] + 1e-20) / (sizes[name] + floors[name]))) for name in squares}
        total = jnp.stack([WEIGHTS[name] * part for name, part in parts.items()]).sum()
        if physics is not None:
            total, equations = t2f_losses.with_residuals(spec, physics, scales, batch.paper, window, earlier, total)
            parts |= {f"{name} equation" if name in parts else name: part for name, part in equations.items()}

        # A Laplace likelihood, which rare large errors do not dominate.
        unit = variables["constants"]["anomaly_std"][None, :, None, None]
        size = jnp.abs(jax.lax.stop_gradient(error))[:, :, cells][..., cells] / unit
        log_spread = interpolate_spread(spread, spec.window, cells)
        known = ~holes[:, None, cells][..., cells]
        parts["spread"] = jnp.mean(jnp.where(known, size * jnp.exp(-log_spread) + log_spread, 0))
        return total + parts["spread"] - jax.lax.stop_gradient(parts["spread"]), parts

    return loss


def fit_constants(spec: Spec, mean: MeanField, some: Samples) -> dict[str, Any]:
    """The scaling of the network's inputs and outputs."""
    inputs = spec.inputs(some)
    series = jax.device_get(jax.jit(functools.partial(network.signals, spec))(mean, inputs))
    anomalies = some.window - np.asarray(background_window(spec, mean, inputs.centre))
    least = 1e-6 * np.array(spec.std)

    def rms(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        return np.maximum(np.sqrt(np.nanmean(np.square(values, dtype=float), axes)), least).astype(np.float32)

    scales = {name: rms(values, (0, 1)) for name, values in series.items() if name != "mean"}
    return {"scales": scales, "anomaly_std": rms(anomalies, (0, 2, 3))}


def _specify(spec: Spec, settings: Settings) -> Spec:
    sizes = {field: settings[f"located.{field}"] for field in NETWORK}
    return dataclasses.replace(spec, patch=settings["samples.patch"], network=sizes)


def _predict(spec: Spec, variables: Variables, inputs: Inputs) -> Prediction:
    window, spread = network.outputs(spec, variables, inputs)
    unit = variables["constants"]["anomaly_std"][None, :, None, None]
    return Prediction(window, jnp.exp(interpolate_spread(spread, spec.window)) * unit)


def _steps(settings: Settings) -> int:
    return max(1, round(settings["train.steps"] * settings["located.step_factor"]))


def _physics(spec: Spec, settings: Settings, training_data: TrainingData) -> Physics | None:
    """None also for a record whose equations are not known."""
    if not (settings["located.physics"] and training_data.equations.viscosity):
        return None
    physics = t2f_training.physics_of(spec, settings, training_data)
    weights = {name: settings["located.physics"] * physics.weights[name] for name in t2f_losses.WEIGHT_OF.values()}
    return dataclasses.replace(physics, weights=weights)


def _samples(settings: Settings, training_data: TrainingData, key: Array, lead: int, with_rates: bool) -> Samples:
    """Those of T2F, and as many from new swimmers in each mirror image of the run's record."""
    parts, own = [training_data.samples(lead, with_rates=with_rates)], training_data.builders[0]
    for mirror in settings["located.mirrors"]:
        builder = own.through(dataclasses.replace(own.record, mirror=mirror))
        counts = settings["samples.tracks"], settings["samples.per_track"]
        cuts = builder.swum(training_data.policy, *counts, "train", named(key, "mirror", mirror), lead)
        parts.append(builder.gather(cuts, "train", with_rates=with_rates))
    return join(parts) if len(parts) > 1 else parts[0]


def _objective(spec: Spec, settings: Settings, training_data: TrainingData, key: Array) -> tuple[Objective, Inputs]:
    located, parent, physics = group(settings, "located"), training_data.parent, _physics(spec, settings, training_data)
    lead, with_rates = physics.lag if physics else 0, physics is not None and settings["physics.rates"] == "frames"
    samples = _samples(settings, training_data, key, lead, with_rates)
    validation = training_data.watched(lead, with_rates=with_rates)
    some = samples.take(generator(key).permutation(len(samples.frame))[:STATISTICS]).last(spec.steps)
    mean = np.asarray(training_mean(training_data, located["mirrors"]))
    constants = (parent["constants"] if parent else fit_constants(spec, mean, some)) | {"mean_field": mean}
    norms = jax.jit(functools.partial(_squared_norms, spec))(some.window, np.isnan(some.window).any(1))
    floors = {name: NORM_FLOOR**2 * float(np.mean(norm)) + 1e-20 for name, norm in norms.items()}
    loss = make_loss(spec, floors, physics, physics.scales(some) if physics else {})

    def batches(part: Samples) -> Batch:
        return Batch(t2f_losses.batches(spec, part, physics), part.offset, spec.centre(part.corner))

    def initial() -> Variables:
        params = parent["params"] if parent else t2f_training.balance(network.initial_params(spec, constants, key))
        return {"params": params, "constants": constants}

    rate = training.schedule(located["learning_rate"], _steps(settings), True)
    objective = Objective(
        initial=initial,
        loss=loss,
        optimizer=t2f_training.adam(rate),
        data=batches(samples),
        validate=validator(_predict, spec, loss, validation.last(spec.steps), batches(validation)),
    )
    return objective, spec.inputs(samples.last(spec.steps))


MODEL = Model(
    label="t2f_located",
    colour="#D55E00",
    specify=_specify,
    predict=_predict,
    objective=_objective,
    stream="located",
    groups=("located", "physics"),
    unused=("train.learning_rate", "train.decay"),
    steps=_steps,
    uncertain=True,
    reads_patches=True,
    reads_positions=True,
    optional=True,
)
