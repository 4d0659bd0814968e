import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.core.grid import Grid
from t2f_jax.networks import baselines
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.model import Inputs, Spec
from t2f_jax.networks.plus import network
from t2f_jax.networks.plus import training as plus
from t2f_jax.networks.plus.data import Batch
from t2f_jax.physics.derivatives import FiniteDifference

D = FiniteDifference(0.1, 0.2)


@pytest.fixture(scope="module")
def windows():
    """Mixtures of five flows without divergence."""
    random = np.random.default_rng(0)
    x, y = np.meshgrid(np.arange(12), np.arange(12))
    psi = jnp.asarray([np.sin(a * x + b * y + c) for a, b, c in random.uniform(-1, 1, (5, 3))])
    return np.tensordot(random.standard_normal((60, 5)), np.stack([D.y(psi), -D.x(psi), psi], 1), 1).astype(np.float32)


@pytest.fixture(scope="module")
def modes(windows):
    return network.fit(windows, {"velocity": 5, "T": 5}, jax.random.key(0))


def test_the_basis_reproduces_what_it_spans(windows, modes):
    np.testing.assert_allclose(network.expand(modes, network.project(modes, windows, 0.0)), windows, atol=1e-3)


def test_any_coefficients_give_a_flow_without_divergence(modes):
    field = network.expand(modes, dict.fromkeys(modes, jax.random.normal(jax.random.key(1), (3, 5))))
    assert np.abs(D.x(field[:, 0]) + D.y(field[:, 1])).max() < 1e-4 * np.abs(D.x(field[:, 0])).max()


def test_coefficients_come_from_the_known_cells_alone(windows, modes):
    holed = windows.copy()
    holed[:, :, 3:7, 2:8] = np.nan
    np.testing.assert_allclose(network.expand(modes, network.project(modes, holed, 0.0)), windows, atol=0.03)


def test_more_modes_than_windows_is_no_error(windows):
    many = network.fit(windows[:8], {"velocity": 20}, jax.random.key(0))
    np.testing.assert_allclose(network.expand(many, network.project(many, windows, 0.0)), windows[:, :2], atol=1e-2)


def test_gram_matrices_give_the_norms_of_derivatives(windows, modes):
    c = network.project(modes, windows, 0.0)["velocity"][0]
    vorticity = D.x(jnp.asarray(windows[0, 1])) - D.y(jnp.asarray(windows[0, 0]))
    assert c @ network.grams(modes, D)["velocity"]["vorticity"] @ c == pytest.approx(
        float(jnp.sum(vorticity**2)), rel=1e-3
    )


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_rounds_no_product_but_those_of_the_dense_layers(windows, modes, platform):
    sizes = {"width": 4, "depth": 1, "velocity_modes": 5, "temperature_modes": 5, "positions": True}
    sizes["dtype"] = "bfloat16"  # which tells the dense layers' products from the others
    spec = Spec("t2f_plus", Grid(0, 0, 0.2, 0.1, 32, 16), None, "uvT", 4, 0.1, 1, 12, (0,) * 3, (1,) * 3, sizes)
    key, augment = jax.random.key(0), plus.Augmentation(0.5, 0.1, 0.1, 0.1)
    batch = Batch(spec.example(), jax.device_get(network.project(modes, windows[:1], 0.0)))
    variables = {
        "params": jax.eval_shape(lambda: network.initial_params(spec, key)),
        "constants": plus.fit_constants(spec, modes, None, batch, augment, key),
    }
    loss = plus.make_loss(spec, modes, batch, augment, 0.1)

    def every_product(variables):
        return (
            jax.value_and_grad(lambda variables: loss(variables, batch, key)[0])(variables),
            tuple(plus.MODEL.predict(spec, variables, batch.inputs)),
            network.project(variables["constants"]["basis"], windows, 0.0),
            network.grams(variables["constants"]["basis"], D),
        )

    program = jax.export.export(jax.jit(every_product), platforms=[platform])(variables).mlir_module()
    products = [line for line in re.findall(r"stablehlo\.dot_general.*", program) if "bf16" not in line]
    assert len(products) > 20 and all(line.count("HIGHEST") == 2 for line in products)


def test_dropped_readings_are_interpolated():
    values = jnp.array([[np.nan, 1, np.nan, np.nan, 4, np.nan], [np.nan] * 6]).T[None]
    np.testing.assert_allclose(network.fill_gaps(values)[0].T, [[1, 1, 2, 3, 4, 4], [0] * 6], atol=1e-6)


@pytest.mark.parametrize("window", [4, 10])  # the second is as tall as the domain
def test_the_map_interpolates_the_windows_place(window):
    spec = Spec("t2f_plus", Grid(0, 0, 0.1, 0.1, 32, 10), None, ("u", "v"), 4, 0.1, 1, window, (0, 0), (1, 1), {})
    corner = np.array([[0, 0], [5, (10 - window) // 2], [32 - window, 10 - window]])
    weights = np.reshape(network.map_weights(spec, Inputs(None, None, spec.centre(corner))), (3, *network.MAP_NODES))
    np.testing.assert_allclose(weights.sum((1, 2)), 1, atol=1e-5)
    for axis, nodes in enumerate(np.meshgrid(*(np.linspace(0, 1, n) for n in network.MAP_NODES[::-1]))):
        np.testing.assert_allclose((weights * nodes).sum((1, 2)) * corner[2, axis], corner[:, axis], atol=1e-4)


GRID = Grid(0.5, 0.5, 1.0, 1.0, 24, 12)
MEAN = np.stack(np.meshgrid(np.sin(GRID.x), np.cos(GRID.y))).astype(np.float32) * 10


def linear_samples(seed, count, about_the_mean):
    """Windows that are linear in the readings, or whose anomalies from MEAN are linear in the readings' anomalies."""
    random = np.random.default_rng(seed)
    points, offset = random.standard_normal((count, 4, 2)), random.uniform(2, 10, (count, 4, 2))
    window = (points.reshape(count, 8) @ np.random.default_rng(9).standard_normal((8, 32))).reshape(-1, 2, 4, 4)
    corner = GRID.window_corner(offset[:, -1], 4)
    if about_the_mean:
        points += GRID.sample(MEAN, offset.reshape(-1, 2)).reshape(points.shape)
        window += [MEAN[:, y : y + 4, x : x + 4] for x, y in corner]
    else:
        window += 5
    return Samples(np.zeros(count), offset, corner, *map(np.float32, (points, points[:, :, None, None], window)))


@pytest.mark.parametrize(("about_the_mean", "suffix"), [(False, ""), (True, "_positions")])
def test_baselines(about_the_mean, suffix):
    train, validation, test = (linear_samples(seed, n, about_the_mean) for seed, n in enumerate((200, 50, 20)))
    fitted = baselines.fitted(train, validation, MEAN, GRID)
    np.testing.assert_allclose(fitted[f"ridge{suffix}"](test), test.window, atol=1e-2)
    np.testing.assert_allclose(fitted[f"nearest{suffix}"](train.take(slice(7, 9))), train.window[7:9], atol=1e-5)
    assert (np.abs(fitted["ridge"](test) - test.window).max() > 1) == about_the_mean
    x, y = test.corner[0]
    np.testing.assert_array_equal(baselines.mean_field(MEAN, 4)(test)[0], MEAN[:, y : y + 4, x : x + 4])


def test_the_regressions_ignore_a_devices_default_precision():
    train, validation, test = (linear_samples(seed, n, False) for seed, n in enumerate((200, 50, 20)))
    exact = baselines.fitted(train, validation, MEAN, GRID)["ridge"](test)
    with jax.default_matmul_precision("TF32_TF32_F32"):  # a GPU's default, which a CPU refuses to lower
        with pytest.raises(ValueError, match="TF32"):
            jnp.asarray(MEAN[0]) @ MEAN[0].T
        np.testing.assert_array_equal(baselines.fitted(train, validation, MEAN, GRID)["ridge"](test), exact)


def test_long_gaps_are_filled_as_numpy_interpolates_them():
    random, clock = np.random.default_rng(0), np.arange(50)
    values = np.where(random.random((6, 50, 2)) < 0.9, np.nan, random.normal(size=(6, 50, 2))).astype(np.float32)
    values[:, 0, 0], values[:, 49, 1], values[0, 1:, 0] = 1, 2, np.nan
    wanted = np.apply_along_axis(lambda v: np.interp(clock, clock[v == v], v[v == v]), 1, values)
    np.testing.assert_allclose(jax.jit(network.fill_gaps)(values), wanted, atol=1e-6)
    np.testing.assert_allclose(network.asinh(jnp.sinh(clock / 5 - 5)), clock / 5 - 5, atol=1e-6)
