"""The convolutions of `t2f.Upsampler` as matrix products, which XLA runs many times faster on a CPU.

Images here are (channel, y, x, batch). With the batch innermost, every shift and shuffle moves long
contiguous runs. Kernels keep Flax's layout, (y, x, in, out), so both forms share their weights.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from t2f_jax.core.fusion import apart
from t2f_jax.networks.precision import matmul

Image = Float[Array, "channel y x batch"]
Layer = dict[str, Array]  # "kernel" and "bias"
HALO = ((0, 0), (1, 1), (1, 1), (0, 0))


def _shifts(image: Array) -> list[Array]:
    ny, nx = image.shape[-3:-1]
    return [image[..., j : j + ny - 1, i : i + nx - 1, :] for j in (0, 1) for i in (0, 1)]


def _rows(values: Array) -> Array:
    return apart(values).reshape(len(values), -1)


@jax.custom_vjp
def _blocks(weights: Float[Array, "out 2 2 in"], image: Image) -> Image:
    """A 2 x 2 convolution without padding. Whichever side has fewer channels is the one that is shifted."""
    (inputs, ny, nx, batch), outputs = image.shape, len(weights)
    if inputs <= outputs:
        return apart(
            matmul(_rows(weights), _rows(jnp.concatenate(apart(_shifts(image))))).reshape(-1, ny - 1, nx - 1, batch)
        )
    products = matmul(weights.transpose(1, 2, 0, 3).reshape(-1, inputs), _rows(image))
    first, *others = (shift[k] for k, shift in enumerate(_shifts(apart(products.reshape(4, -1, ny, nx, batch)))))
    return sum(others, first)


def _blocks_backward(saved: tuple[Array, Image], cotangent: Image) -> tuple[Array, Image]:
    """Left to JAX, each shift would come back as a padding, which XLA does not vectorise."""
    weights, image = saved
    padded = apart(jnp.pad(apart(cotangent), HALO))
    if len(image) <= len(weights):
        for_weights = matmul(_rows(cotangent), _rows(jnp.concatenate(apart(_shifts(image)))).T).reshape(weights.shape)
    else:
        for_weights = matmul(_rows(jnp.concatenate(apart(_shifts(padded)[::-1]))), _rows(image).T)
        for_weights = for_weights.reshape(2, 2, len(weights), -1).transpose(2, 0, 1, 3)
    return for_weights, _blocks(weights[:, ::-1, ::-1].transpose(3, 1, 2, 0), padded)


_blocks.defvjp(lambda weights, image: (_blocks(weights, image), (weights, image)), _blocks_backward)


def _shuffle(blocks: Image) -> Image:
    """(4 channel, y, x) -> (channel, 2 y, 2 x)."""
    _, ny, nx, batch = blocks.shape
    interleaved = apart(apart(blocks).reshape(2, 2, -1, ny, nx, batch).transpose(2, 3, 0, 4, 1, 5))
    return apart(interleaved.reshape(-1, 2 * ny, 2 * nx, batch))


def _transposed_convolution(image: Image, layer: Layer) -> Image:
    """Kernel 4, stride 2, then ReLU, before the shuffle: block k holds pixels 2k - 1 and 2k."""
    kernel, bias = layer["kernel"], layer["bias"]
    inputs, outputs = kernel.shape[2:]
    weights = kernel.reshape(2, 2, 2, 2, inputs, outputs)[:, ::-1, :, ::-1].transpose(1, 3, 5, 0, 2, 4)
    blocks = _blocks(weights.reshape(-1, 2, 2, inputs), apart(jnp.pad(apart(image), HALO)))
    return jax.nn.relu(blocks + jnp.tile(bias, 4)[:, None, None, None])


def _last_convolution(blocks: Image, layer: Layer) -> Image:
    """A 3 x 3 convolution of an unshuffled image. Pixels 2k and 2k + 1 need only blocks k and k + 1."""
    kernel, bias = layer["kernel"], layer["bias"]
    inputs, outputs = kernel.shape[2:]
    _, ny, nx, _ = blocks.shape
    # The outermost pixels lie outside the image, where the convolution expects zeros.
    inside = jnp.pad(jnp.ones((2 * ny - 2, 2 * nx - 2), blocks.dtype), 1).reshape(ny, 2, nx, 2).transpose(1, 3, 0, 2)
    blocks = blocks * jnp.repeat(inside.reshape(4, ny, nx), inputs, 0)[..., None]
    shifted = jnp.stack([jnp.pad(kernel, ((a, 1 - a), (b, 1 - b), (0, 0), (0, 0))) for a in (0, 1) for b in (0, 1)])
    weights = shifted.reshape(4, 2, 2, 2, 2, inputs, outputs).transpose(0, 6, 1, 3, 2, 4, 5)
    summed = _blocks(weights.reshape(4 * outputs, 2, 2, -1), blocks)
    return _shuffle(summed + jnp.tile(bias, 4)[:, None, None, None])


def upsample(variables: dict[str, dict[str, Layer]], image: Float[Array, "batch c y x"]) -> Float[Array, "batch c y x"]:
    """What `t2f.Upsampler.apply` gives for the same arguments."""
    params = variables["params"]
    *inner, outer = (params[f"up{k}"] for k in range(len(params) - 1))
    image = jnp.moveaxis(apart(image), 0, -1)
    for layer in inner:
        image = _shuffle(_transposed_convolution(image, layer))[:, 1:-1, 1:-1]
    image = _last_convolution(_transposed_convolution(image, outer), params["out"])
    return apart(jnp.moveaxis(apart(image), -1, 0))
