"""t2f_located: the paper's ViT encoder and convolutional decoder, from anomalies and positions to a window's anomaly.

readings (step, p, p, channel) and positions (step, 2)
  -> tokens (token, feature), each of a few steps: anomalies from the time mean, their gradients, and the place
  -> Encoder -> Decoder -> the anomaly (channel, y, x), to which the time mean in the window is added
             -> a dense layer -> the log of the standard deviation, on a few nodes
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from t2f_jax.core.interpolation import Interpolator
from t2f_jax.networks.model import Inputs, Spec
from t2f_jax.networks.plus.network import SPREAD_NODES, MeanField, asinh, background_window, fill_gaps
from t2f_jax.networks.t2f import Decoder, Encoder
from t2f_jax.networks.training import Variables

OCTAVES = 5
# By channel. Temperature is intermittent: asinh of a multiple keeps faint anomalies visible beside a plume.
GAINS = (1.0, 1.0, 5.0)
Series = Float[Array, "batch step feature"]


def signals(spec: Spec, mean: MeanField, inputs: Inputs) -> dict[str, Series]:
    """Along the track, in the record's units: the time mean, the anomaly from it, and how the anomaly varies."""
    line = np.arange(spec.patch) - (spec.patch - 1) / 2
    stencil = (np.stack(np.meshgrid(line, line), -1) * spec.grid.cell).astype(np.float32)
    sensors = jnp.asarray(inputs.offset)[:, :, None, None] + stencil[None, None]
    interpolate = Interpolator((spec.grid.dx, spec.grid.dy))
    time_mean = jnp.moveaxis(interpolate.in_frame(mean[:, None], jnp.array(0), sensors[..., 0], sensors[..., 1]), 0, -1)
    anomaly = inputs.readings - time_mean
    anomaly = fill_gaps(anomaly.reshape(*anomaly.shape[:2], -1)).reshape(anomaly.shape)
    level = anomaly.mean((2, 3))
    series = {
        "mean": spec.scaled(time_mean.mean((2, 3)), 2),
        "anomaly": level,
        "change": level - jnp.concatenate([level[:, :1], level[:, :-1]], 1),
    }
    if spec.patch > 1:
        series["across"] = (anomaly[:, :, :, -1] - anomaly[:, :, :, 0]).mean(2)
        series["up"] = (anomaly[:, :, -1] - anomaly[:, :, 0]).mean(2)
    return series


def tokens(spec: Spec, constants: dict[str, Any], inputs: Inputs) -> Float[Array, "batch token feature"]:
    """Each holds the signals of `token_steps` steps, and where the last of them is, in the window and in the domain."""
    size, series = spec.network["token_steps"], signals(spec, constants["mean_field"], inputs)
    steps = np.maximum(np.arange(-(-spec.steps % size), spec.steps), 0).reshape(-1, size)
    gain = np.array(GAINS[: len(spec.channels)], np.float32)
    scaled = [asinh(series[name] * (gain / rms)[None, None]) for name, rms in sorted(constants["scales"].items())]
    readings = jnp.concatenate(scaled, 2)[:, steps]
    offset, centre = jnp.asarray(inputs.offset)[:, steps[:, -1]], jnp.asarray(inputs.centre)[:, None]
    place = (2 * offset - spec.grid.size[None, None]) / spec.grid.size.min()
    phases = place[..., None] * (np.pi / 2 * 2.0 ** np.arange(OCTAVES))[None, None, None]
    in_window = 2 * (offset - centre) / (spec.window * spec.grid.cell)[None, None]
    parts = readings, series["mean"][:, steps[:, -1]], in_window, place, jnp.sin(phases), jnp.cos(phases)
    return jnp.concatenate([part.reshape(*offset.shape[:2], -1) for part in parts], 2).astype(jnp.float32)


class Located(nn.Module):
    """Tokens in; the scaled anomaly and the log spread at the nodes out."""

    window: int
    channels: int
    token_steps: int
    embedding: int
    heads: int
    feed_forward: int
    blocks: int
    decoder: tuple[int, ...]
    dtype: str = "float32"
    portable: bool = False

    @nn.compact
    def __call__(self, tokens: Float[Array, "batch token feature"]) -> tuple[Array, Array]:
        encoder = Encoder(self.embedding, self.heads, self.feed_forward, self.blocks, 0.0, self.dtype)
        features = encoder(tokens, False).reshape(len(tokens), -1)
        anomaly = Decoder(self.window, tuple(self.decoder), self.channels, 1, self.dtype, self.portable)(features)
        # The error bars learn from the features, and do not change them.
        hidden = nn.silu(nn.Dense(self.embedding, name="spread_hidden")(0.25 * jax.lax.stop_gradient(features)))
        spread = nn.Dense(self.channels * SPREAD_NODES**2, kernel_init=nn.initializers.zeros, name="spread")(hidden)
        return anomaly, spread.reshape(len(tokens), self.channels, SPREAD_NODES, SPREAD_NODES) - 1


def _module(spec: Spec) -> Located:
    return Located(spec.window, len(spec.channels), **spec.network)


def initial_params(spec: Spec, constants: dict[str, Any], key: Array) -> Any:
    return _module(spec).init(key, tokens(spec, constants, spec.example()))["params"]


def outputs(spec: Spec, variables: Variables, inputs: Inputs) -> tuple[Float[Array, "batch channel y x"], Array]:
    """The window in the record's units, and the log spread at the nodes, in units of `constants["anomaly_std"]`."""
    constants = variables["constants"]
    anomaly, spread = _module(spec).apply({"params": variables["params"]}, tokens(spec, constants, inputs))
    time_mean = background_window(spec, constants["mean_field"], inputs.centre)
    return time_mean + anomaly * constants["anomaly_std"][None, :, None, None], jnp.asarray(spread)
