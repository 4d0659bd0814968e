"""The matrix products of dense layers, in the forms that XLA runs fastest on a CPU."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from t2f_jax.fusion import apart


def _stored(values: Array) -> Array:
    """As integers, since XLA widens bfloat16 to float32 around a barrier or a transpose."""
    return apart(values.view(jnp.uint16)).view(values.dtype)


def matmul(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """Half-precision factors are summed in float32: only that form uses the CPU's bfloat16 instructions.

    In that case it cannot be differentiated, so it belongs under a `custom_vjp`.
    """
    if a.dtype != jnp.bfloat16:
        return a @ b
    return apart(jnp.matmul(_stored(a), _stored(b), preferred_element_type=jnp.float32)).astype(a.dtype)


@jax.custom_vjp
def _dense(x: Float[Array, "row in"], kernel: Float[Array, "in out"]) -> Float[Array, "row out"]:
    return matmul(x, kernel)


def _by_transposed(a: Float[Array, "m k"], large: Float[Array, "n k"]) -> Float[Array, "m n"]:
    return matmul(large, a.T).T if a.dtype == jnp.bfloat16 else a @ large.T


def _dense_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """With many rows, it pays to turn the kernel first, and to have the wider factor on the right."""
    x, kernel = saved
    if len(x) <= max(kernel.shape):
        return _by_transposed(cotangent, kernel), matmul(x.T, cotangent)
    narrows = kernel.shape[1] < kernel.shape[0]
    return matmul(cotangent, apart(kernel.T)), apart(matmul(cotangent.T, x)).T if narrows else matmul(x.T, cotangent)


_dense.defvjp(lambda x, kernel: (_dense(x, kernel), (x, kernel)), _dense_backward)


def dot_general(x: Array, kernel: Array, dimensions: Any, **_: Any) -> Array:
    """For Flax's dense layers, which contract the last axes of the input with the first of the kernel."""
    axes = len(dimensions[0][0])
    inputs = math.prod(kernel.shape[:axes])
    return _dense(x.reshape(-1, inputs), kernel.reshape(inputs, -1)).reshape(*x.shape[:-axes], *kernel.shape[axes:])
