"""The precision of products.

A GPU or TPU rounds float32 factors to 10 or 7 bits unless it is told not to. Only the layers that yield features may do
so. Every product that makes a window, a POD coefficient, a loss or a baseline asks for `HIGHEST`: rounding there would
put ripple into the derivatives.

With mixed precision, dense layers multiply bfloat16 factors, and sum, store and return float32. The convolutions stay
in float32, since they are little of the work.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.fusion import apart

HIGHEST = jax.lax.Precision.HIGHEST
TALL = 8192  # rows, as in a batch of the paper's tokens


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """`a @ b` in full precision on every device."""
    return jnp.matmul(a, b, precision=HIGHEST)


def _stored(values: Array) -> Array:
    """Row by row. XLA's CPU back end multiplies in bfloat16 only if neither factor is a transposed view."""
    return apart(values.reshape(-1)).reshape(values.shape)


def _half(values: Array) -> Array:
    return _stored(values.astype(jnp.bfloat16))


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, preferred_element_type=jnp.float32)


def _forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    factors = _half(x), _half(kernel)
    return _product(*factors), factors


def _backward(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """A product is quickest with no factor transposed. Each transpose is a copy, so the largest array gets none."""
    x, kernel = factors
    by_row = _half(cotangent)
    by_column = _stored(by_row.T)
    for_x = _product(by_row, _stored(kernel.T)) if len(x) > len(kernel) else _stored(_product(kernel, by_column)).T
    return for_x, _product(_stored(x.T), by_row) if x.size <= by_row.size else _stored(_product(by_column, x)).T


@jax.custom_vjp
def _dense(x: Float[Array, "row in"], kernel: Float[Array, "in out"]) -> Float[Array, "row out"]:
    return _forward(x, kernel)[0]


_dense.defvjp(_forward, _backward)


@jax.custom_vjp
def _tall_dense(x: Float[Array, "row in"], kernel: Float[Array, "in out"]) -> Float[Array, "row out"]:
    return x @ kernel


def _tall_backward(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """On a CPU, a long sum over the rows takes half the time once the narrower factor is stored transposed."""
    x, kernel = factors
    for_kernel = _stored(x.T) @ cotangent if x.size <= cotangent.size else _stored(_stored(cotangent.T) @ x).T
    return cotangent @ kernel.T, for_kernel


_tall_dense.defvjp(lambda x, kernel: (x @ kernel, (x, kernel)), _tall_backward)


def _as_matrices(product: Callable[[Array, Array], Array], x: Array, kernel: Array, dimensions: Any, **_: Any) -> Array:
    """Flax's dense layers contract the last axes of the input with the first of the kernel."""
    axes = len(dimensions[0][0])
    inputs = math.prod(kernel.shape[:axes])
    return product(x.reshape(-1, inputs), kernel.reshape(inputs, -1)).reshape(*x.shape[:-axes], *kernel.shape[axes:])


def _single(x: Array, kernel: Array, dimensions: Any, **options: Any) -> Array:
    rows = math.prod(x.shape[: -len(dimensions[0][0])])
    if rows < TALL or jax.default_backend() != "cpu":
        return jax.lax.dot_general(x, kernel, dimensions, **options)
    return _as_matrices(_tall_dense, x, kernel, dimensions)


# For the `dot_general` of Flax's layers, by train.precision.
PRODUCTS: dict[str, Any] = {"float32": _single, "bfloat16": functools.partial(_as_matrices, _dense)}
