import os
import re
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.interrupts import Interrupted
from t2f_jax.networks import t2f_cpu, t2f_losses, training
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.model import Spec
from t2f_jax.networks.t2f import Decoder, Upsampler, initial_params
from t2f_jax.physics.derivatives import FiniteDifference, Spectral
from t2f_jax.physics.residuals import Equations, total
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.convection import Convection
from t2f_jax.physics.solver.cylinder import Cylinder
from t2f_jax.swimmer import sac
from t2f_jax.swimmer.environment import Flow, Navigation, Region, Task

KEY = jax.random.key(0)
WEIGHTS = {"continuity": 0.1, "momentum": 0.1, "heat": 0.1}
pytestmark = pytest.mark.usefixtures("unoptimised")


def pinn(back_end=FiniteDifference, dtype="float32", curl_form=False):
    """A small T2F+PINN, and random samples with a solid patch: its loss, data and first variables."""
    network = {"embedding": 16, "heads": 2, "feed_forward": 16, "blocks": 1, "decoder": (8, 4), "dtype": dtype}
    spec = Spec(
        "t2f_pinn",
        Grid(0, 0, 0.1, 0.1, 32, 16),
        CoordinateSystem(),
        ("u", "v", "T"),
        6,
        0.1,
        1,
        12,
        (0, 0, 0),
        (1, 1, 1),
        network,
    )
    random = np.random.default_rng(0)
    window, points = random.standard_normal((8, 3, 12, 12), np.float32), random.standard_normal((8, 6, 3), np.float32)
    window[:4, :, 4:6, 4:6] = np.nan
    samples = Samples(np.arange(8), np.zeros((8, 6, 2)), np.zeros((8, 2)), points, points[:, :, None, None], window)
    physics = t2f_losses.Physics(Equations(0.01, 0.01, 1.0), back_end(0.1, 0.1), curl_form, WEIGHTS)
    loss = t2f_losses.make_loss(spec, physics, physics.scales(samples))
    return loss, t2f_losses.batches(spec, samples, physics), {"params": jax.jit(lambda: initial_params(spec, KEY))()}


def stepper(mesh, shard_parameters=False, **options):
    (loss, data, variables), optimizer = pinn(**options), optax.sgd(0.1, momentum=0.9)
    state = training.TrainState(variables, optimizer.init(variables["params"]))
    sharding = training.state_sharding(state, mesh, shard_parameters)
    arguments = (
        jax.device_put(state, sharding),
        training.put_batch(data, np.arange(8), mesh),
        np.zeros(2, np.uint32),
        np.int32(0),
    )
    return training.make_step(loss, optimizer, mesh, sharding), arguments


def compare_meshes(folder):
    """Runs with four devices; see the test below."""
    results = []
    for count, shard_parameters in ((1, False), (4, False), (4, True)):
        jitted, arguments = stepper(training.make_mesh(jax.devices()[:count]), shard_parameters)
        state, losses = jitted(*arguments)
        assert arguments[1].window.addressable_shards[0].data.shape[0] == 8 // count
        assert jax.tree.leaves(arguments[0])[0].is_deleted()
        assert any(not leaf.is_fully_replicated for leaf in jax.tree.leaves(state.optimizer)) == shard_parameters
        results.append(jax.tree.leaves(jax.device_get((state, losses))))
    for other in results[1:]:
        for a, b in zip(results[0], other, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6)
    Checkpoints(folder, collective=True).save(1, {"state": state}, {})
    _, (like, *_) = stepper(training.make_mesh(jax.devices()[:2]), True)
    restored = jax.tree.leaves(Checkpoints(folder).restore(1, "state", like))
    assert all(len(leaf.devices()) == 2 for leaf in restored)
    np.testing.assert_equal(jax.device_get(restored), jax.device_get(jax.tree.leaves(state)))


def test_four_devices_match_one_and_their_checkpoint_opens_on_two_and_one(tmp_path):
    code = f"import runpy, pathlib; runpy.run_path({__file__!r})['compare_meshes'](pathlib.Path({str(tmp_path)!r}))"
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    environment = {**os.environ, "XLA_FLAGS": flags, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert Checkpoints(tmp_path).restore(1, "state")["variables"]["params"]["Decoder_0"]["Dense_0"]["kernel"].shape == (
        96,
        288,
    )


@pytest.mark.parametrize("options", [{}, {"back_end": Spectral, "curl_form": True}, {"dtype": "bfloat16"}])
def test_solid_cells_reach_neither_the_loss_nor_its_gradient(options):
    loss, data, variables = pinn(**options)
    (value, parts), gradients = jax.jit(jax.value_and_grad(lambda v: loss(v, data, None), has_aux=True))(variables)
    momentum = {"vorticity"} if options.get("curl_form") else {"momentum_x", "momentum_y"}
    assert set(parts) == {"data", "continuity", "heat"} | momentum and value.dtype == jnp.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradients)))


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_network_stays_in_single_precision_when_jax_allows_double(dtype):
    with jax.enable_x64():
        loss, data, variables = pinn(dtype=dtype)
        gradients = jax.eval_shape(
            jax.grad(lambda v: loss(v, data._replace(readings=np.float64(data.readings)), KEY)[0]), variables
        )
    assert {str(leaf.dtype) for leaf in jax.tree.leaves((variables, gradients))} == {"float32"}


@pytest.mark.parametrize("curl_form", [False, True])
def test_rates_from_frames_balance_a_true_flow(curl_form):
    x, y = np.meshgrid(0.05 * np.arange(32), 0.05 * np.arange(32))
    window = np.float32([[np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]])
    samples = Samples(*[None] * 5, window, -0.2 * window, np.float32([np.cos(2 * x) + np.cos(2 * y)]) / 4)
    physics = t2f_losses.Physics(Equations(0.1), FiniteDifference(0.05, 0.05), curl_form, WEIGHTS)
    forcing = physics.forcing(samples)
    for name, spatial in total(physics.terms(jnp.asarray(window))).items():
        assert np.abs(spatial + forcing[name])[:, 2:-2, 2:-2].max() < 2e-3
        assert name == "continuity" or np.abs(forcing[name]).max() > 0.1


def fit(folder, rate=0.1, validate=lambda variables: {}):
    def loss(variables, batch, key):
        return jnp.mean((variables["params"] * batch - 3 * batch + 0.1 * jax.random.normal(key)) ** 2), {}

    objective = training.Objective(
        lambda: {"params": jnp.zeros(())}, loss, optax.sgd(rate, 0.5), np.linspace(0, 1, 50), validate
    )
    return training.fit("line", objective, training.Settings(24, 8, 7), Checkpoints(folder, collective=True), KEY)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_resumed_run_is_the_same_run(tmp_path, number):
    whole = fit(tmp_path / "whole")
    assert whole[0]["params"] == pytest.approx(3, abs=0.3)
    with pytest.raises(Interrupted):
        fit(tmp_path / "cut", validate=lambda _: os.kill(os.getpid(), number) or {})
    assert Checkpoints(tmp_path / "cut").steps() == [7, 10]
    assert fit(tmp_path / "cut") == whole


def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, capsys):
    whole = fit(tmp_path)
    for path in (tmp_path / "24" / "variables").rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:20])
    assert fit(tmp_path) == whole
    assert "damaged" in capsys.readouterr().err


def test_a_loss_that_is_not_finite_stops_the_run(tmp_path):
    with pytest.raises(UserError, match="Lower its learning rate"):
        fit(tmp_path, rate=1e12)
    assert Checkpoints(tmp_path).steps() == []


def lowered(jitted, platform, *arguments):
    text = jax.export.export(jitted, platforms=[platform])(*arguments).mlir_module()
    assert "callback" not in text
    return text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
class TestAccelerators:
    def test_the_training_step_uses_native_convolutions(self, platform):
        jitted, arguments = stepper(training.make_mesh())
        assert "stablehlo.convolution" in lowered(jitted, platform, *arguments)

    @pytest.mark.parametrize("case", [Convection(16, 1e5, 0.71, 2.0), Cylinder(24, 100.0)])
    def test_the_solver_keeps_full_precision(self, platform, case):
        text = lowered(time_stepping.make_advance(case.problem()), platform, jax.eval_shape(case.first_state, KEY), 1.0)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("HIGHEST" in product for product in products)

    @pytest.mark.parametrize("back_end", [FiniteDifference, Spectral])
    def test_the_residuals_keep_full_precision(self, platform, back_end):
        physics = t2f_losses.Physics(Equations(0.1, 0.1, 1.0), back_end(0.1, 0.1), False, WEIGHTS)
        gradient = jax.grad(lambda w: sum(jnp.sum(r**2) for r in total(physics.terms(w, w[:, 0] > 1)).values()))
        products = re.findall(r"stablehlo\.dot_general.*", lowered(jax.jit(gradient), platform, jnp.ones((2, 3, 8, 8))))
        assert products and all("HIGHEST" in product for product in products)

    def test_the_decoder_keeps_full_precision(self, platform):
        decoder, features = Decoder(8, (8, 4), 3), np.ones((2, 5), np.float32)
        image = np.ones((2, 2, 4, 4), np.float32)
        for decode, arguments, kinds in (
            (decoder.apply, (jax.eval_shape(decoder.init, KEY, features), features), {"dot_general", "convolution"}),
            (t2f_cpu.upsample, (jax.eval_shape(Upsampler((4,), 3).init, KEY, image), image), {"dot_general"}),
        ):
            gradient = jax.jit(jax.grad(lambda *values, f=decode: jnp.sum(f(*values) ** 2), (0, 1)))
            products = re.findall(r"stablehlo\.(dot_general|convolution)(.*)", lowered(gradient, platform, *arguments))
            assert {kind for kind, _ in products} == kinds and all(rest.count("HIGHEST") == 2 for _, rest in products)

    def test_acting_and_learning_are_one_loop(self, platform):
        flow = Flow(jnp.zeros((2, 3, 4, 4)), jnp.zeros((4, 4), bool), Interpolator((1.0, 1.0)), 0.1)
        region, settings = Region(jnp.ones((1, 2)), jnp.ones(2)), sac.Settings(environments=4, capacity=16)
        task = Navigation(flow, region, region, Task((4.0, 4.0), 1.0, 0.1, 2, 10, 0.1, True), 0.0)
        train = jax.jit(lambda: sac.train(settings, task, sac.init(settings, task, KEY), KEY, 2)[1])
        assert "stablehlo.while" in lowered(train, platform)
