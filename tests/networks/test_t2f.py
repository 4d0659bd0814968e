import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.configs import loading as config
from t2f_jax.networks.t2f import T2F
from t2f_jax.networks.t2f_cpu import decode_by_products, decode_natively


def decode_with_flax(image, layers):
    image = jnp.moveaxis(image, 1, -1)
    for kernel, bias in layers[:-1]:
        image = nn.relu(
            nn.ConvTranspose(len(bias), (4, 4), (2, 2)).apply({"params": {"kernel": kernel, "bias": bias}}, image)
        )
    kernel, bias = layers[-1]
    return jnp.moveaxis(nn.Conv(len(bias), (3, 3)).apply({"params": {"kernel": kernel, "bias": bias}}, image), -1, 1)


@pytest.mark.parametrize("widths", [(9, 2, 4, 5), (3, 1)])  # layers that widen and layers that narrow
@pytest.mark.parametrize("decode", [decode_by_products, decode_natively])
def test_the_decoder_equals_flax_in_values_and_gradients(decode, widths):
    def draw(*shape, random=np.random.default_rng(0)):  # noqa: B008
        return jnp.asarray(0.3 * random.standard_normal(shape))

    layers = [(draw(4, 4, a, b), draw(b)) for a, b in zip(widths, widths[1:], strict=False)]
    arguments = draw(2, widths[0], 3, 4), [*layers, (draw(3, 3, widths[-1], 3), draw(3))]
    cotangent = draw(*jax.eval_shape(decode_with_flax, *arguments).shape)

    def value_and_gradients(f):
        value, pull_back = jax.vjp(f, *arguments)
        return jax.tree.leaves((value, pull_back(cotangent)))

    ours, theirs = (jax.jit(value_and_gradients, static_argnums=0)(f) for f in (decode, decode_with_flax))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)


def test_the_paper_preset_has_the_papers_size():
    sizes = config.load("rb:paper").network.to_dict()
    del sizes["temperature_weight"], sizes["balanced"]
    network = T2F(128, **sizes)
    output, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), jnp.zeros((1, 50, 2, 2, 3)))
    assert output.shape == (1, 3, 128, 128)
    assert sum(leaf.size for leaf in jax.tree.leaves(variables)) == pytest.approx(2.1e8, rel=0.02)


def test_any_window_size_and_missing_readings_work():
    network = T2F(13, embedding=8, heads=2, feed_forward=8, blocks=1, decoder=(4, 4, 4), margin=1)
    output, _ = jax.jit(network.init_with_output)(jax.random.key(0), jnp.ones((2, 5, 1, 1, 2)).at[0, 2].set(jnp.nan))
    assert output.shape == (2, 2, 13, 13) and np.isfinite(output).all()
