import re

import flax.linen as nn
import jax
import numpy as np
import pytest

from t2f_jax.core import fusion
from t2f_jax.networks.precision import PRODUCTS, TALL


@pytest.mark.parametrize(
    ("shape", "features", "axis"),
    [((2, 12), (9,), -1), ((5, 8, 3), (2, 4), -1), ((5, 8, 2, 4), (3,), (-2, -1))],  # few rows; widening; narrowing
)
def test_mixed_layers_are_flaxs_but_for_rounding(shape, features, axis):
    x = jax.random.normal(jax.random.key(0), shape)
    theirs, ours = (
        nn.DenseGeneral(features, axis),
        nn.DenseGeneral(features, axis, dot_general=PRODUCTS["bfloat16"]),
    )
    y, params = theirs.init_with_output(jax.random.key(1), x)
    cotangent = jax.random.normal(jax.random.key(2), y.shape)

    def value_and_gradients(layer):
        value, pull_back = jax.vjp(layer.apply, params, x)
        return jax.tree.leaves((value, pull_back(cotangent)))

    for a, b in zip(*(jax.jit(value_and_gradients, static_argnums=0)(layer) for layer in (ours, theirs)), strict=True):
        assert a.shape == b.shape and np.linalg.norm(a - b) < 1e-2 * np.linalg.norm(b)
        assert a.dtype == "float32" and (a.ndim == len(features) or not np.allclose(a, b, 1e-5))  # biases are exact


@pytest.mark.parametrize("shape", [(64, 256, 128), (256, 64, 128), (256, 128, 64)])
def test_no_product_of_the_backward_pass_is_widened_where_the_forward_one_is_not(shape):
    def widened(function):
        factors = np.ones(shape[:2], np.float32), np.ones(shape[1:], np.float32)
        program = jax.jit(function, compiler_options=fusion.options()).lower(*factors).compile().as_text()
        return len(re.findall(r"= f32\S+ convert\(", program))

    def loss(x, kernel):
        return (PRODUCTS["bfloat16"](x, kernel, (((1,), (0,)), ((), ()))) ** 2).sum()

    if widened(loss):
        pytest.skip("this processor or version of XLA does not multiply in bfloat16")
    assert widened(jax.grad(loss, (0, 1))) == 0


@pytest.mark.parametrize("outputs", [2, 9])
def test_a_tall_layer_has_the_gradients_of_a_plain_product(outputs):
    draw = np.random.default_rng(0).standard_normal
    x, kernel, weights = (draw(s, np.float32) for s in ((TALL, 2, 3), (2, 3, outputs), (TALL, outputs)))

    def total(x, kernel):
        return (weights * PRODUCTS["float32"](x, kernel, (((1, 2), (0, 1)), ((), ())))).sum()

    for_x, for_kernel = jax.jit(jax.grad(total, (0, 1)))(x, kernel)
    np.testing.assert_allclose(for_x, np.einsum("ro,abo->rab", weights, kernel), atol=1e-4)
    np.testing.assert_allclose(for_kernel, np.einsum("rab,ro->abo", x, weights), atol=1e-2)
