import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.configs import loading as config
from t2f_jax.networks import t2f_cpu
from t2f_jax.networks.t2f import T2F, Upsampler


@pytest.mark.parametrize("widths", [(9, 2, 4, 5), (3, 1)])  # layers that widen and layers that narrow
def test_the_cpus_upsampler_equals_flaxs_in_values_and_gradients(widths):
    random, upsampler = np.random.default_rng(0), Upsampler(widths[1:], 3)

    def draw(like):
        return jnp.asarray(0.3 * random.standard_normal(like.shape))

    image = draw(np.empty((2, widths[0], 3, 4)))
    cotangent, variables = jax.tree.map(draw, jax.eval_shape(upsampler.init_with_output, jax.random.key(0), image))

    def value_and_gradients(f):
        value, pull_back = jax.vjp(f, variables, image)
        return jax.tree.leaves((value, pull_back(cotangent)))

    fast, plain = (jax.jit(value_and_gradients, static_argnums=0)(f) for f in (t2f_cpu.upsample, upsampler.apply))
    for a, b in zip(fast, plain, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)


def test_an_accelerators_form_of_the_network_gives_the_cpus_window_from_the_same_parameters(monkeypatch):
    network = T2F(13, embedding=8, heads=2, feed_forward=8, blocks=1, decoder=(4, 3, 2), margin=1)
    readings = jax.random.normal(jax.random.key(1), (2, 5, 2, 2, 3))
    on_cpu, variables = jax.jit(network.init_with_output)(jax.random.key(0), readings)
    stored = {f"{layer}_{part}" for layer, part in itertools.product(("up0", "up1", "out"), ("kernel", "bias"))}
    assert set(variables["params"]["Decoder_0"]) == {"Dense_0", *stored}

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    elsewhere = jax.jit(network.apply).lower(variables, readings)
    assert elsewhere.as_text().count("stablehlo.convolution") == 3
    np.testing.assert_allclose(elsewhere.compile()(variables, readings), on_cpu, atol=1e-5 * np.abs(on_cpu).max())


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
