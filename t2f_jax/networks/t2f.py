"""T2F, the paper's network: a Vision Transformer (ViT) encoder over the readings, and a convolutional decoder.

    readings (step, p, p, channel)    one p x p patch of u, v and T at each step of the track
      -> tokens (step, p² channel)
      -> Encoder -> (step, embedding), flattened
      -> Decoder: a dense layer -> a small image -> Upsampler -> window (channel, y, x)

This is the form that runs on a GPU or TPU. On a CPU, `t2f_cpu.upsample` stands in for `Upsampler`, with the same
parameters.
"""

import functools
import itertools
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from t2f_jax.core.fusion import apart
from t2f_jax.networks import t2f_cpu
from t2f_jax.networks.model import Spec
from t2f_jax.networks.precision import HIGHEST, PRODUCTS


class Encoder(nn.Module):
    """A linear embedding of each token, a learned embedding of its step, and blocks of self-attention."""

    embedding: int
    heads: int
    feed_forward: int
    blocks: int
    dropout: float
    dtype: str = "float32"

    @nn.compact
    def __call__(self, tokens: Float[Array, "batch step token"], training: bool) -> Float[Array, "batch step d"]:
        product = PRODUCTS[self.dtype]
        dense = functools.partial(nn.Dense, dot_general=product)
        x = dense(self.embedding)(tokens)
        x += self.param("positions", nn.initializers.normal(0.02), (1, *x.shape[1:]), jnp.float32)
        for _ in range(self.blocks):
            attention = nn.MultiHeadDotProductAttention(
                self.heads, dropout_rate=self.dropout, qkv_dot_general=product, out_dot_general=product
            )
            attended = attention(x, deterministic=not training).reshape(-1, self.embedding)
            hidden = nn.relu(dense(self.feed_forward)(attended))
            # As the paper writes it, one skip spans both attention and the feed-forward net.
            x = nn.LayerNorm()(x + dense(self.embedding)(hidden).reshape(x.shape))
        return x


class Upsampler(nn.Module):
    """For each of `widths`, a transposed convolution that doubles the image's side; then an ordinary one."""

    widths: tuple[int, ...]
    channels: int

    @nn.compact
    def __call__(self, image: Float[Array, "batch first y0 x0"]) -> Float[Array, "batch channel y x"]:
        x = jnp.moveaxis(image, 1, -1)  # Flax's convolutions take the channel last
        for k, width in enumerate(self.widths):
            x = nn.relu(nn.ConvTranspose(width, (4, 4), strides=(2, 2), precision=HIGHEST, name=f"up{k}")(x))
        return jnp.moveaxis(nn.Conv(self.channels, (3, 3), precision=HIGHEST, name="out")(x), -1, 1)


def _bilinear_kernel(key: Array, shape: tuple[int, int, int, int], dtype: Any) -> Array:
    """A random mix of channels, interpolated bilinearly. Independent random taps would start as a chequerboard."""
    taps = jnp.array([0.25, 0.75, 0.75, 0.25], dtype)
    return jnp.outer(taps, taps)[:, :, None, None] * nn.initializers.he_normal()(key, (1, 1, *shape[2:]), dtype)


class Decoder(nn.Module):
    """`widths` are the channels of the first image and after each transposed convolution.

    The first image has `margin` more pixels a side than the window needs, and the result is cropped: the zeros that
    pad each convolution distort the outermost cells, which a short training does not mend. A `portable` decoder
    keeps to `Upsampler` on a CPU too.
    """

    window: int
    widths: tuple[int, ...]
    channels: int
    margin: int = 0
    dtype: str = "float32"
    portable: bool = False

    def _convolution(self, name: str, init: Any, shape: tuple[int, int, int, int]) -> t2f_cpu.Layer:
        """The decoder holds the upsampler's parameters, since both forms of it use them."""
        return {
            "kernel": self.param(f"{name}_kernel", init, shape, jnp.float32),
            "bias": self.param(f"{name}_bias", nn.initializers.zeros, shape[-1:], jnp.float32),
        }

    @nn.compact
    def __call__(self, features: Float[Array, "batch feature"]) -> Float[Array, "batch channel y x"]:
        side = math.ceil(self.window / 2 ** (len(self.widths) - 1)) + self.margin
        dense = nn.Dense(self.widths[0] * side**2, precision=HIGHEST, dot_general=PRODUCTS[self.dtype])
        image = dense(features).reshape(-1, self.widths[0], side, side)

        pairs = enumerate(itertools.pairwise(self.widths))
        params = {f"up{k}": self._convolution(f"up{k}", _bilinear_kernel, (4, 4, *pair)) for k, pair in pairs}
        # A small last layer keeps the first residuals from swamping the data and killing the ReLUs.
        params["out"] = self._convolution("out", nn.initializers.normal(0.01), (3, 3, self.widths[-1], self.channels))
        upsampler = Upsampler(self.widths[1:], self.channels, parent=None)
        if self.portable:
            image = jnp.asarray(upsampler.apply({"params": params}, image))
        else:
            image = jax.lax.platform_dependent({"params": params}, image, cpu=t2f_cpu.upsample, default=upsampler.apply)

        first = (image.shape[-1] - self.window) // 2
        return apart(image[:, :, first : first + self.window, first : first + self.window])


class T2F(nn.Module):
    """Scaled readings in, a scaled window out. Neither position nor time is an input.

    The defaults are the paper's sizes. `contrast` amplifies the differences of velocity within a patch.
    """

    window: int
    embedding: int = 256
    heads: int = 8
    feed_forward: int = 2048
    blocks: int = 2
    dropout: float = 0.1
    decoder: tuple[int, ...] = (64, 32, 16, 8)
    margin: int = 0
    dtype: str = "float32"
    contrast: float = 1.0
    portable: bool = False

    @nn.compact
    def __call__(
        self, patches: Float[Array, "batch step p p channel"], training: bool = False
    ) -> Float[Array, "batch channel y x"]:
        if self.contrast != 1:  # linear, so the first layer could do the same, but it would take long to learn
            level = jnp.nanmean(patches, (2, 3), keepdims=True)
            factor = jnp.array([self.contrast, self.contrast, 1.0])[: patches.shape[-1]]  # T's fronts are sharp enough
            patches = level + factor.reshape(1, 1, 1, 1, -1) * (patches - level)
        tokens = jnp.nan_to_num(patches).reshape(*patches.shape[:2], -1).astype(jnp.float32)
        encoder = Encoder(self.embedding, self.heads, self.feed_forward, self.blocks, self.dropout, self.dtype)
        features = encoder(tokens, training).reshape(len(tokens), -1)
        decoder = Decoder(self.window, tuple(self.decoder), patches.shape[-1], self.margin, self.dtype, self.portable)
        return decoder(features)


def initial_params(spec: Spec, key: Array) -> Any:
    return T2F(spec.window, **spec.network).init(key, spec.example().readings)["params"]


def t2f_window(spec: Spec, params: Any, readings: Array, dropout: Array | None = None) -> Array:
    """Readings in and a window out, both in the record's units."""
    network, rngs = T2F(spec.window, **spec.network), None if dropout is None else {"dropout": dropout}
    scaled = network.apply({"params": params}, spec.scaled(readings, 4), dropout is not None, rngs=rngs)
    return spec.unscaled(jnp.asarray(scaled), 1)
