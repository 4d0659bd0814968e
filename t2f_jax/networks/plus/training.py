"""t2f_plus in the table of models, and its loss: the reported errors themselves, in the space of POD modes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.core.randomness import generator, named
from t2f_jax.networks import training
from t2f_jax.networks.model import Inputs, Model, Prediction, Settings, Spec, TrainingData, group, validator
from t2f_jax.networks.plus import network
from t2f_jax.networks.plus.data import Batch, Mix, encode, modal_data, training_mean
from t2f_jax.networks.precision import matmul
from t2f_jax.networks.training import Loss, Objective, Variables
from t2f_jax.physics.derivatives import FiniteDifference

# Q is not linear in the fields; vorticity and strain, which make it, stand in for it.
WEIGHTS = {"u": 1.0, "v": 1.0, "vorticity": 1.2, "strain": 0.15, "T": 1.2, "dTdx": 0.15}
SPREAD_WEIGHT = 0.02
# A window where a quantity nearly vanishes counts as if its norm were this share of the typical one.
NORM_FLOOR = 0.05


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """Each fault strikes a `share` of the samples, with a strength drawn evenly up to its limit."""

    share: float
    reading_noise: float  # in standard deviations of the channel
    position_noise: float  # in window widths
    dropped: float

    def __call__(self, spec: Spec, inputs: Inputs, key: Array) -> Inputs:
        which, errors, lost = jax.random.split(key, 3)
        batch, steps, _, _, channels = inputs.readings.shape
        draws = jax.random.uniform(which, (3, batch, 1, 1))
        strength = jnp.where(draws < self.share, draws / max(self.share, 1e-9), 0)
        # Generating fresh noise for every sample would cost as much as a layer of the network.
        distinct = min(batch, 64)
        noise = jnp.resize(jax.random.normal(errors, (distinct, steps, channels + 2)), (batch, steps, channels + 2))
        chance = jnp.resize(jax.random.uniform(lost, (distinct, steps, 1)), (batch, steps, 1))
        readings = inputs.readings[:, :, 0, 0]
        readings += strength[0] * self.reading_noise * spec.scaling(2, 3)[1] * noise[..., :channels]
        readings = jnp.where(chance < strength[1] * self.dropped, jnp.nan, readings)
        reach = self.position_noise * spec.window * spec.grid.cell[None, None]
        offset = inputs.offset + strength[2] * reach * noise[..., channels:]
        return Inputs(readings[:, :, None, None], offset, inputs.centre)


def fit_constants(
    spec: Spec, modes: network.Basis, mean: network.MeanField | None, data: Batch, augment: Augmentation, key: Array
) -> dict[str, Any]:
    """The scaling of the network's inputs and outputs, from a random part of the training data."""
    of_faulty = jax.jit(lambda inputs, key, mean: network.features(spec, augment(spec, inputs, key), mean))
    features = np.asarray(of_faulty(data.inputs, key, mean), float)
    spreads = jax.tree.map(lambda c: c.std(0), data.coefficients)
    return {
        "basis": modes,
        "feature_mean": features.mean(0).astype(np.float32),
        "feature_std": np.maximum(features.std(0), 0.3).astype(np.float32),
        "mode_mean": jax.tree.map(lambda c: c.mean(0), data.coefficients),
        # Halfway between raw and unit variance: weak modes are learned, but do not drown the strong ones.
        "mode_scale": jax.tree.map(lambda s: np.sqrt(s * s.mean()), spreads),
    }


def _mean_sizes(spec: Spec, mean: network.MeanField) -> dict[str, NDArray]:
    """By quantity, the squared norm of the mean field in the window at each corner."""
    fields = (mean - network.background_window(spec, None, np.zeros((1, 2)))[0])[None]
    groups = {group: jnp.asarray(fields[:, channels]) for group, channels in network.GROUPS.items()}
    if len(mean) < 3:
        del groups["T"]
    quantities = jax.jit(lambda f: network.linear_quantities(f, FiniteDifference(spec.grid.dy, spec.grid.dx)))(groups)
    squares = {name: np.square(q, dtype=float) for part in quantities.values() for name, q in part.items()}
    return {
        name: spec.window**2
        * ndimage.uniform_filter(q.reshape(-1, *q.shape[-2:]).sum(0), spec.window, origin=-(spec.window // 2))
        for name, q in squares.items()
    }


def make_loss(
    spec: Spec,
    modes: network.Basis,
    subset: Batch,
    augment: Augmentation,
    level_noise: float,
    mean: network.MeanField | None = None,
) -> Loss:
    """`subset` holds some training samples. A window's squared norm counts as the `mean`'s plus the anomaly's.

    With `level_noise` (the config's plus.drift), each sample's readings and window gain a random constant of that many
    standard deviations. A short record does not show how its background level wanders, and the network would ignore
    its readings of that level.
    """
    grams = jax.device_get(jax.jit(lambda m: network.grams(m, FiniteDifference(spec.grid.dy, spec.grid.dx)))(modes))
    sizes = {} if mean is None else _mean_sizes(spec, mean)
    # In units of each quantity's typical squared norm.
    columns, rows = np.asarray(network.corners(spec, subset.inputs.centre)).T
    for kind, part in grams.items():
        for name, gram in part.items():
            norm = np.sum(subset.coefficients[kind] @ gram * subset.coefficients[kind], 1).mean() + 1e-30
            if sizes:
                norm += sizes[name][rows, columns].mean()
                sizes[name] = (sizes[name] / norm).astype(np.float32)
            part[name] = (gram / norm).astype(np.float32)
    points = np.unique(np.linspace(0, spec.window - 1, 10).round().astype(int))
    sparse_modes = {group: np.asarray(part)[:, :, points][..., points] for group, part in modes.items()}

    levels = np.diag(spec.std)[:, :, None, None] * np.ones((spec.window, spec.window))
    uniform = jax.device_get(network.project(modes, levels, 0.0))

    def loss(variables: Variables, batch: Batch, key: Array | None) -> tuple[Array, dict[str, Array]]:
        if key is not None and level_noise:
            shift = level_noise * jax.random.normal(
                jax.random.fold_in(key, 1), (len(batch.inputs.centre), len(spec.channels))
            )
            readings = batch.inputs.readings + shift[:, None, None, None] * spec.scaling(4, 5)[1]
            moved = {group: c + matmul(shift, uniform[group]) for group, c in batch.coefficients.items()}
            batch = Batch(batch.inputs._replace(readings=readings), moved)
        inputs = batch.inputs if key is None else augment(spec, batch.inputs, key)
        coefficients, spread = network.modal_outputs(spec, variables, inputs)
        coefficient_errors = jax.tree.map(jnp.subtract, coefficients, batch.coefficients)
        parts = {}
        for kind, part in grams.items():
            error, true = coefficient_errors[kind], batch.coefficients[kind]
            for name, gram in part.items():
                # The gradient of cᵀGc is 2Gc, which the forward pass already has.
                half_gradient = jax.lax.stop_gradient(matmul(error, gram))
                square = jnp.sum(half_gradient * (2 * error - jax.lax.stop_gradient(error)), 1)
                size = jnp.sum(matmul(true, gram) * true, 1) + NORM_FLOOR**2
                if sizes:
                    size += jnp.asarray(sizes[name])[tuple(network.corners(spec, inputs.centre).T[::-1])]
                parts[name] = jnp.mean(jnp.sqrt(jnp.maximum(square, 1e-12) / size))
        total = sum(WEIGHTS[name] * part for name, part in parts.items())

        # A Laplace likelihood, which rare large errors do not dominate.
        errors = (
            jnp.abs(network.expand(sparse_modes, jax.lax.stop_gradient(coefficient_errors))) / spec.scaling(1, 4)[1]
        )
        log_spread = network.interpolate_spread(spread, spec.window, points)
        parts["spread"] = jnp.mean(errors * jnp.exp(-log_spread) + log_spread)
        return total + SPREAD_WEIGHT * (parts["spread"] - jax.lax.stop_gradient(parts["spread"])), parts

    return loss


STATISTICS = 8000  # training samples behind the scalings
NETWORK = ("width", "depth", "velocity_modes", "temperature_modes", "positions", "detail")


def _specify(spec: Spec, settings: Settings) -> Spec:
    network = {field: settings[f"plus.{field}"] for field in NETWORK}
    departures = settings["plus.departures"] and settings["plus.positions"]
    return dataclasses.replace(spec, network=network | ({"departures": True} if departures else {}))


def _predict(spec: Spec, variables: Variables, inputs: Inputs) -> Prediction:
    coefficients, spread = network.modal_outputs(spec, variables, inputs)
    std = jnp.exp(network.interpolate_spread(spread, spec.window)) * spec.scaling(1, 4)[1]
    constants = variables["constants"]
    offset = network.background_window(spec, constants.get("mean_field"), inputs.centre)
    return Prediction(network.expand(constants["basis"], coefficients) + offset, std)


def _steps(settings: Settings) -> int:
    return max(1, round(settings["train.steps"] * settings["plus.step_factor"]))


def _objective(spec: Spec, settings: Settings, training_data: TrainingData, key: Array) -> tuple[Objective, Inputs]:
    plus, parent, validation = group(settings, "plus"), training_data.parent, training_data.watched()
    mix = Mix(plus["samples"], plus["surveys"], plus["mirrors"], plus["patrols"])
    mean = training_mean(training_data, mix.mirrors) if spec.network.get("departures") else None
    modes = parent["constants"]["basis"] if parent else None
    modes, data = modal_data(training_data, mix, spec, modes, mean, named(key, "data"))
    some = generator(key).permutation(len(data.inputs.centre))[:STATISTICS]
    subset = jax.tree.map(lambda values: values[some], data)
    augment = Augmentation(plus["faulty"], plus["reading_noise"], plus["position_noise"], plus["dropped"])
    constants = (
        parent["constants"] if parent else fit_constants(spec, jax.device_get(modes), mean, subset, augment, key)
    )
    constants = constants | ({} if mean is None else {"mean_field": np.asarray(mean)})
    loss = make_loss(spec, modes, subset, augment, plus["drift"], mean)
    objective = Objective(
        initial=lambda: {
            "params": parent["params"] if parent else network.initial_params(spec, key),
            "constants": constants,
        },
        loss=loss,
        optimizer=training.decaying_adamw(plus["learning_rate"], plus["weight_decay"], _steps(settings)),
        data=data,
        validate=validator(_predict, spec, loss, validation, encode(spec, modes, mean, validation)),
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
    reads_positions=True,
)
