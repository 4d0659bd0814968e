import flax.linen as nn
import jax
import numpy as np
import pytest

from t2f_jax.models.products import dot_general


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("bfloat16", 2e-2)])
@pytest.mark.parametrize(
    ("shape", "features", "axis"),
    [((2, 12), (9,), -1), ((5, 8, 3), (2, 4), -1), ((5, 8, 2, 4), (3,), (-2, -1))],  # few rows; widening; narrowing
)
def test_dense_layers_equal_flaxs_in_values_and_gradients(shape, features, axis, dtype, tolerance):
    x = jax.random.normal(jax.random.key(0), shape)
    theirs, ours = (
        nn.DenseGeneral(features, axis),
        nn.DenseGeneral(features, axis, dtype=dtype, dot_general=dot_general),
    )
    y, params = theirs.init_with_output(jax.random.key(1), x)
    cotangent = jax.random.normal(jax.random.key(2), y.shape)

    def value_and_gradients(layer):
        value, pull_back = jax.vjp(lambda p, x: layer.apply(p, x).astype("float32"), params, x)
        return jax.tree.leaves((value, pull_back(cotangent)))

    for a, b in zip(*(jax.jit(value_and_gradients, static_argnums=0)(layer) for layer in (ours, theirs)), strict=True):
        assert a.shape == b.shape and np.linalg.norm(a - b) < tolerance * np.linalg.norm(b)
