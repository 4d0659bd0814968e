"""Matrix products in bfloat16, in the one form for which XLA uses a CPU's bfloat16 instructions."""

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
    """Sums in float32. In bfloat16 it has no derivative, so it belongs under a `custom_vjp`."""
    if a.dtype != jnp.bfloat16:
        return a @ b
    return apart(jnp.matmul(_stored(a), _stored(b), preferred_element_type=jnp.float32)).astype(a.dtype)


@jax.custom_vjp
def _dense(x: Float[Array, "row in"], kernel: Float[Array, "in out"]) -> Float[Array, "row out"]:
    return matmul(x, kernel)


def _dense_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """Each transpose is a copy, so the largest array is spared one."""
    x, kernel = saved
    for_x = matmul(cotangent, kernel.T) if len(x) > len(kernel) else matmul(kernel, cotangent.T).T
    return for_x, matmul(x.T, cotangent) if x.size <= cotangent.size else matmul(cotangent.T, x).T


_dense.defvjp(lambda x, kernel: (_dense(x, kernel), (x, kernel)), _dense_backward)


def dot_general(x: Array, kernel: Array, dimensions: Any, **options: Any) -> Array:
    """For Flax's dense layers, which contract the last axes of the input with the first of the kernel."""
    if x.dtype != jnp.bfloat16:
        return jax.lax.dot_general(x, kernel, dimensions, **options)
    axes = len(dimensions[0][0])
    inputs = math.prod(kernel.shape[:axes])
    return _dense(x.reshape(-1, inputs), kernel.reshape(inputs, -1)).reshape(*x.shape[:-axes], *kernel.shape[axes:])
