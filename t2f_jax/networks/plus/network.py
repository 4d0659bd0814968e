"""t2f_plus: a gated residual MLP from one sensor's readings and positions to a window's POD modes and its spread.

u and v share their modes. Each mode is a sum of true windows, so any linear constraint that the flow obeys, such as
zero divergence, holds for every prediction; where the flow obeys none, none is imposed.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.fusion import apart
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.randomness import generator
from t2f_jax.networks.model import Inputs, Spec
from t2f_jax.networks.precision import HIGHEST, PRODUCTS, matmul
from t2f_jax.networks.training import Variables
from t2f_jax.physics.derivatives import Derivatives

Modes = Float[AnyArray, "mode channel y x"]
Basis = dict[str, Modes]
GROUPS = {"velocity": slice(0, 2), "T": slice(2, 3)}
GAP_FILLING_ROUNDS = 6


def _flat(values: AnyArray) -> AnyArray:
    return values.reshape(len(values), -1)


def _leading(rows: NDArray, count: int, random: np.random.Generator) -> NDArray:
    """The first right singular vectors, by a randomised range finder."""
    span = rows @ (rows.T @ random.standard_normal((len(rows), min(count + 32, *rows.shape)), np.float32))
    small = (np.linalg.qr(span)[0].T @ rows).astype(float)
    energies, rotation = np.linalg.eigh(small @ small.T)
    energies, rotation = energies[::-1][:count], rotation[:, ::-1][:, :count]
    # Directions that the windows do not span are left as zero rows.
    scale = np.where(energies > 1e-11 * energies[0], 1 / np.sqrt(np.maximum(energies, 1e-300)), 0)
    return np.pad((rotation * scale).T @ small, ((0, count - len(energies)), (0, 0))).astype(np.float32)


def fit(windows: Float[NDArray, "n channel y x"], counts: dict[str, int], key: Array) -> Basis:
    """The POD basis. Windows count equally whatever their size. Missing cells are filled from the modes themselves."""
    basis, random = {}, generator(key)
    for group, count in counts.items():
        part = windows[:, GROUPS[group]]
        missing = _flat(np.isnan(part))
        rows = _flat(np.where(np.isnan(part), np.nanmean(part, (2, 3), keepdims=True), part))
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        rows /= norms + 0.1 * norms.mean() + 1e-30
        for rank in (8, 32) if missing.any() else ():
            modes = _leading(rows, rank, random)
            rows = np.where(missing, rows @ modes.T @ modes, rows)
        basis[group] = jax.device_put(_leading(rows, count, random).reshape(count, *part.shape[1:]))
    return basis


@jax.jit
def project(
    basis: Basis, windows: Float[Array, "n channel y x"], background: Array
) -> dict[str, Float[Array, "n mode"]]:
    """Coefficients that fit the known cells of each window, less `background`."""
    windows = windows - background

    def coefficients(modes: Array, part: Array) -> Array:
        rows = _flat(part)

        def gappy_pod() -> Array:
            def refit(_: int, guess: Array) -> Array:
                return matmul(jnp.where(jnp.isnan(rows), matmul(guess, modes), rows), modes.T)

            level = _flat(jnp.where(jnp.isnan(part), jnp.nanmean(part, (2, 3), keepdims=True), part))
            return jax.lax.fori_loop(0, GAP_FILLING_ROUNDS, refit, matmul(level, modes.T))

        direct = matmul(rows, modes.T)
        return jax.lax.cond(jnp.isnan(direct).any(), gappy_pod, lambda: direct)

    return {group: coefficients(_flat(modes), windows[:, GROUPS[group]]) for group, modes in basis.items()}


def expand(basis: Basis, coefficients: dict[str, Array]) -> Float[Array, "n channel y x"]:
    groups = [group for group in GROUPS if group in basis]
    parts = [matmul(coefficients[g], _flat(basis[g])).reshape(-1, *basis[g].shape[1:]) for g in groups]
    return jnp.concatenate(parts, 1)


def linear_quantities(fields: Basis, d: Derivatives) -> dict[str, dict[str, Array]]:
    """By group, the scored quantities that are linear in its fields."""
    u, v = fields["velocity"][:, 0], fields["velocity"][:, 1]
    strain = jnp.stack([d.x(u) - d.y(v), d.y(u) + d.x(v)], 1)
    quantities = {"velocity": {"u": u, "v": v, "vorticity": d.x(v) - d.y(u), "strain": strain}}
    if "T" in fields:
        quantities["T"] = {"T": fields["T"], "dTdx": d.x(fields["T"])}
    return quantities


def grams(basis: Basis, d: Derivatives) -> dict[str, dict[str, Float[Array, "mode mode"]]]:
    """For each of those quantities q, G with ‖q‖² = cᵀGc: norms without building a window."""
    return jax.tree.map(lambda q: matmul(_flat(q), _flat(q).T), linear_quantities(basis, d))


OCTAVES = 5
GAIN = 5.0  # anomalies are small beside the flow, and `fit_constants` does not scale up a small feature
SPREAD_NODES = 8  # log standard deviations on this many nodes a side, interpolated between them
MAP_NODES = (13, 29)  # (y, x) of the learned map of the domain

MeanField = Float[AnyArray, "channel y x"]


def fill_gaps(values: Float[Array, "batch step channel"]) -> Float[Array, "batch step channel"]:
    """Linear across dropped readings, constant beyond the first and last, and 0 if there are none."""
    batch, steps, channels = values.shape
    series, clock = apart(values.swapaxes(0, 1)).reshape(steps, -1), jnp.arange(steps, dtype=values.dtype)[:, None]
    index = jnp.where(jnp.isnan(series), series, clock)
    # The last reading and its step, forwards and backwards. Each round doubles how far back it is looked for.
    last = apart(jnp.stack([series, index, series[::-1], index[::-1]]))
    for shift in (2**k for k in range((steps - 1).bit_length())):
        last = apart(jnp.where(jnp.isnan(last), apart(jnp.concatenate([last[:, :shift], last[:, :-shift]], 1)), last))
    (before, start), (after, stop) = last[:2], apart(last[2:, ::-1])
    filled = before + (after - before) * (clock - start) / jnp.maximum(stop - start, 1)
    for constant in before, after, jnp.zeros_like(filled):
        filled = jnp.where(jnp.isnan(filled), constant, filled)
    return apart(apart(filled).reshape(steps, batch, channels).swapaxes(0, 1))


def asinh(values: Array) -> Array:
    """XLA's own is not vectorised on a CPU. This one has an absolute error of 1e-7."""
    return jnp.sign(values) * jnp.log(abs(values) + jnp.sqrt(values**2 + 1))


def features(spec: Spec, inputs: Inputs, mean: MeanField | None = None) -> Float[Array, "batch feature"]:
    """Readings and their changes; the track relative to the window; where that is; how noisy and full all are.

    With a `mean`, the readings are mostly given as their anomalies from it.
    """

    def pairs(series: Array) -> Array:
        """Neighbouring steps are nearly equal; averaging them halves the first layer."""
        return 0.5 * (series[:, spec.steps % 2 :: 2] + series[:, spec.steps % 2 + 1 :: 2])

    def roughness(series: Array) -> Array:
        return jnp.log(jnp.mean(jnp.abs(jnp.diff(series, 2, axis=1)), 1) + 1e-2)

    scaled = spec.scaled(inputs.readings[:, :, 0, 0], axis=2)
    if mean is not None:
        offset = jnp.asarray(inputs.offset)
        at = Interpolator((spec.grid.dx, spec.grid.dy)).in_frame(
            mean[:, None], jnp.array(0), offset[..., 0], offset[..., 1]
        )
        time_mean = spec.scaled(jnp.moveaxis(at, 0, -1), axis=2)
        scaled -= time_mean
    filled = fill_gaps(scaled)
    readings = pairs(filled)
    # Gradients and temperature are intermittent: asinh keeps the faint ones visible beside a plume.
    changes, temperature = asinh(20 * jnp.diff(readings, axis=1)), asinh(4 * readings[..., 2:])
    parts = [
        readings[..., :2],
        temperature,
        changes,
        filled[:, -1],
        roughness(filled),
        jnp.isnan(scaled).mean(1),
    ]
    if mean is not None:
        parts = [GAIN * parts[0], *parts[1:], time_mean[:, ::-12]]
    if spec.network.get("detail"):
        parts.append(asinh(150 * jnp.diff(readings, 2, axis=1)))
    if spec.network["positions"]:
        relative = (inputs.offset - inputs.centre[:, None]) / (spec.window * spec.grid.cell)[None, None]
        place = (2 * inputs.centre - spec.grid.size[None]) / spec.grid.size.min()
        phases = place[:, :, None] * (np.pi / 2 * 2.0 ** np.arange(OCTAVES))[None, None]
        parts += [pairs(relative), roughness(2 * relative), place, jnp.sin(phases), jnp.cos(phases)]
    return jnp.concatenate([part.reshape(len(scaled), -1) for part in parts], 1)


def map_weights(spec: Spec, inputs: Inputs) -> Float[Array, "batch node"]:
    """Bilinear interpolation from nodes that span every place where a window can lie."""
    size = spec.window * spec.grid.cell
    place = (jnp.asarray(inputs.centre) - size[None] / 2) / np.maximum(spec.grid.size - size, spec.grid.cell)[None]
    y, x = (
        jnp.maximum(1 - jnp.abs(at[:, None] * (nodes - 1) - np.arange(nodes)[None]), 0)
        for at, nodes in zip(place.T[::-1], MAP_NODES, strict=True)
    )
    return (y[:, :, None] * x[:, None, :]).reshape(len(place), -1)


def interpolate_spread(
    spread: Float[Array, "batch channel node node"], window: int, cells: NDArray | slice = slice(None)
) -> Float[Array, "batch channel y x"]:
    """Bilinear interpolation from the nodes to the window's rows and columns `cells`."""
    at = np.linspace(0, SPREAD_NODES - 1, window)[cells]
    weights = np.maximum(1 - np.abs(at[:, None] - np.arange(SPREAD_NODES)), 0).astype(np.float32)
    return jnp.einsum("yj,ncji,xi->ncyx", weights, spread, weights, precision=HIGHEST)


class Modal(nn.Module):
    """Standardised features in; scaled coefficients and the log spread at the nodes out."""

    channels: int
    width: int
    depth: int
    velocity_modes: int
    temperature_modes: int
    positions: bool = True
    detail: bool = False
    departures: bool = False  # whether it works with anomalies; the name is that of the config and of model.json
    dtype: str = "float32"

    @property
    def modes(self) -> dict[str, int]:
        return {
            "velocity": self.velocity_modes,
            **({"T": self.temperature_modes} if self.channels > 2 else {}),
        }

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch feature"], place: Float[Array, "batch node"]
    ) -> tuple[dict[str, Array], Array]:
        def dense(size: int, x: Array, scale: float = 1.0, name: str | None = None) -> Array:
            init = nn.initializers.variance_scaling(scale, "fan_in", "normal")
            return nn.Dense(size, kernel_init=init, dot_general=PRODUCTS[self.dtype], name=name)(x.astype(jnp.float32))

        x = dense(self.width, x)
        if self.detail and self.positions:
            x += dense(self.width, 4 * place, name="map")
        for _ in range(self.depth):
            normed = nn.RMSNorm(use_scale=False)(x)
            x += dense(self.width, nn.silu(dense(self.width, normed)) * dense(self.width, normed), 0.25)
        coefficients = {group: dense(count, x, 1e-3, group) for group, count in self.modes.items()}
        spread = dense(self.channels * SPREAD_NODES**2, nn.RMSNorm(use_scale=False)(x), 1e-3, "spread")
        return coefficients, spread.reshape(len(x), self.channels, SPREAD_NODES, SPREAD_NODES) - 1


def modal_network(spec: Spec) -> Modal:
    return Modal(len(spec.channels), **spec.network)


def initial_params(spec: Spec, key: Array) -> Any:
    inputs = spec.example()
    mean = jnp.zeros((len(spec.channels), 2, 2)) if spec.network.get("departures") else None
    return modal_network(spec).init(key, features(spec, inputs, mean), map_weights(spec, inputs))["params"]


def modal_outputs(spec: Spec, variables: Variables, inputs: Inputs) -> tuple[dict[str, Array], Array]:
    """Coefficients of the basis, and the log of the spread at the nodes, in each channel's deviations."""
    constants = variables["constants"]
    raw = features(spec, inputs, constants.get("mean_field"))
    standard = (raw - constants["feature_mean"][None]) / constants["feature_std"][None]
    scaled, spread = modal_network(spec).apply({"params": variables["params"]}, standard, map_weights(spec, inputs))
    coefficients = jax.tree.map(
        lambda c, mean, scale: mean[None] + scale[None] * c,
        scaled,
        constants["mode_mean"],
        constants["mode_scale"],
    )
    return coefficients, jnp.asarray(spread)


def corners(spec: Spec, centre: Float[AnyArray, "batch 2"]) -> Int[Array, "batch 2"]:
    return jnp.round(centre / spec.grid.cell[None] - spec.window / 2).astype(int)


def background_window(spec: Spec, mean: MeanField | None, centre: Float[AnyArray, "batch 2"]) -> Array:
    """What is taken from a window before it meets the basis: `mean`, or else only T's arbitrary level."""
    if mean is None:
        return spec.scaling(1, 4)[0] * (np.arange(len(spec.channels)) >= 2)[None, :, None, None]

    def cut(at: Array) -> Array:
        return jax.lax.dynamic_slice(mean, (0, at[1], at[0]), (len(mean), spec.window, spec.window))

    # Under vmap a slice becomes a gather, which is slow in an exported graph.
    return cut(corners(spec, centre)[0])[None] if len(centre) == 1 else jax.vmap(cut)(corners(spec, centre))
