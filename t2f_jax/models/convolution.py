"""The decoder's convolutions as matrix products, which XLA runs many times faster on a CPU.

Images here are (channel, y, x, batch). With the batch innermost, every shift and shuffle moves long
contiguous runs. Kernels keep Flax's layout, (y, x, in, out), so both paths share their weights.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Image = Float[Array, "channel y x batch"]
Layer = tuple[Float[Array, "ky kx in out"], Float[Array, " out"]]
HALO = ((0, 0), (1, 1), (1, 1), (0, 0))


def _blocks(weights: Float[Array, "out 2 2 in"], image: Image) -> Image:
    """A 2 x 2 convolution without padding."""
    _, ny, nx, batch = image.shape
    taps = jnp.concatenate([image[:, j : j + ny - 1, i : i + nx - 1] for j in (0, 1) for i in (0, 1)])
    product = weights.reshape(len(weights), -1) @ taps.reshape(len(taps), -1)
    return product.reshape(-1, ny - 1, nx - 1, batch)


def _shuffle(blocks: Image) -> Image:
    """(4 channel, y, x) -> (channel, 2 y, 2 x)."""
    _, ny, nx, batch = blocks.shape
    return (
        blocks.reshape(2, 2, -1, ny, nx, batch).transpose(2, 3, 0, 4, 1, 5).reshape(-1, 2 * ny, 2 * nx, batch)
    )


def _transposed(image: Image, layer: Layer) -> Image:
    """Kernel 4, stride 2, then ReLU, before the shuffle: block k holds pixels 2k - 1 and 2k."""
    kernel, bias = layer
    inputs, outputs = kernel.shape[2:]
    weights = kernel.reshape(2, 2, 2, 2, inputs, outputs)[:, ::-1, :, ::-1].transpose(1, 3, 5, 0, 2, 4)
    blocks = _blocks(weights.reshape(-1, 2, 2, inputs), jnp.pad(image, HALO))
    return jax.nn.relu(blocks + jnp.tile(bias, 4)[:, None, None, None])


def _last(blocks: Image, layer: Layer) -> Image:
    """A 3 x 3 convolution of an unshuffled image. Pixels 2k and 2k + 1 need only blocks k and k + 1."""
    kernel, bias = layer
    inputs, outputs = kernel.shape[2:]
    _, ny, nx, batch = blocks.shape
    # The outermost pixels lie outside the image, where the convolution expects zeros.
    inside = (
        jnp.pad(jnp.ones((2 * ny - 2, 2 * nx - 2), blocks.dtype), 1)
        .reshape(ny, 2, nx, 2)
        .transpose(1, 3, 0, 2)
    )
    blocks = blocks * jnp.repeat(inside.reshape(4, ny, nx), inputs, 0)[..., None]
    shifted = jnp.stack(
        [jnp.pad(kernel, ((a, 1 - a), (b, 1 - b), (0, 0), (0, 0))) for a in (0, 1) for b in (0, 1)]
    )
    weights = shifted.reshape(4, 2, 2, 2, 2, inputs, outputs).transpose(1, 3, 0, 6, 2, 4, 5)
    # Few channels come out, so it is cheaper to shift the products than the inputs.
    taps = weights.reshape(16 * outputs, -1) @ blocks.reshape(len(blocks), -1)
    taps = taps.reshape(2, 2, -1, ny, nx, batch)
    summed = sum(taps[j, i, :, j : j + ny - 1, i : i + nx - 1] for j in (0, 1) for i in (0, 1))
    return _shuffle(summed + jnp.tile(bias, 4)[:, None, None, None])


def decode_by_products(
    image: Float[Array, "batch c y x"], layers: list[Layer]
) -> Float[Array, "batch c y x"]:
    """Transposed convolutions, each with a ReLU, then one ordinary convolution."""
    image = jnp.moveaxis(image, 0, -1)
    for layer in layers[:-2]:
        image = _shuffle(_transposed(image, layer))[:, 1:-1, 1:-1]
    return jnp.moveaxis(_last(_transposed(image, layers[-2]), layers[-1]), -1, 0)


def decode_natively(image: Float[Array, "batch c y x"], layers: list[Layer]) -> Float[Array, "batch c y x"]:
    """The same with XLA's own convolutions, as `nn.ConvTranspose` and `nn.Conv` call them."""
    layout = ("NCHW", "HWIO", "NCHW")
    for kernel, bias in layers[:-1]:
        image = jax.lax.conv_transpose(image, kernel, (2, 2), "SAME", dimension_numbers=layout)
        image = jax.nn.relu(image + bias[None, :, None, None])
    kernel, bias = layers[-1]
    image = jax.lax.conv_general_dilated(image, kernel, (1, 1), "SAME", dimension_numbers=layout)
    return image + bias[None, :, None, None]
