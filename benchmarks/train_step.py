"""The paper-size training step: plain, with the physics loss, in bfloat16, and in PyTorch."""

import dataclasses
from typing import Any

import jax
import measuring
import numpy as np
import optax

from t2f_jax.flows.grid import Grid
from t2f_jax.flows.reference import Reference
from t2f_jax.models.predict import initial_params, t2f_window
from t2f_jax.models.spec import Spec
from t2f_jax.physics.derivatives import FiniteDifference
from t2f_jax.pipeline import config, derive
from t2f_jax.training import step, t2f_loss

REPEATS = 3
RESIDUALS = ("continuity", "momentum_x", "momentum_y", "heat")


def useful_gflop(spec: Spec, batch: int) -> float:
    """Of the products in the forward and the backward pass."""
    n, d, widths = spec.network, spec.network["embedding"], spec.network["decoder"]
    side = spec.window // 2 ** (len(widths) - 1)
    encoder = n["blocks"] * spec.steps * (4 * d * d + 2 * d * n["feed_forward"] + 2 * spec.steps * d)
    decoder = sum(16 * (side * 2**k) ** 2 * widths[k] * widths[k + 1] for k in range(len(widths) - 1))
    dense, last = spec.steps * d * widths[0] * side**2, 9 * spec.window**2 * widths[-1] * len(spec.channels)
    return 6 * batch * (encoder + dense + decoder + last) / 1e9


def ours(spec: Spec, data: t2f_loss.Batch, physics: t2f_loss.Physics | None) -> dict[str, float]:
    mesh, optimizer, key = step.make_mesh(), optax.adam(1e-4), jax.random.key(0)

    def initial() -> step.TrainState:
        params = initial_params(spec, key)
        return step.TrainState({"params": params}, optimizer.init(params))

    sharding = step.state_sharding(jax.eval_shape(initial), mesh, False)
    state = jax.jit(initial, out_shardings=sharding)()
    batch = step.put_batch(data if physics else data._replace(forcing={}), np.arange(len(data.window)), mesh)
    jitted = step.make_step(t2f_loss.make_loss(spec, physics, dict.fromkeys(RESIDUALS, 1.0)), optimizer, mesh, sharding)
    rest = batch, np.asarray(jax.random.key_data(key)), np.int32(0)
    compiling, compiled = measuring.once(lambda: jitted.lower(state, *rest).compile())

    def work() -> Any:
        nonlocal state
        state, losses = compiled(state, *rest)
        return state, losses

    seconds = measuring.median(work, REPEATS)
    rate = useful_gflop(spec, len(data.window)) / seconds
    return {"seconds": seconds, "compile_seconds": compiling, "gflops": rate, "peak_gib": measuring.peak_gib()}


def measure(details: dict[str, Any]) -> float:
    c = config.load("rb:paper")
    network = {field: value for field, value in c.network.items() if field != "temperature_weight"}
    grid = Grid(0.0, 0.0, 1 / 512, 1 / 512, 1024, 512)
    spec = Spec("t2f", grid, Reference(), ("u", "v", "T"), 50, 0.01, 2, 128, (0.0,) * 3, (1.0,) * 3, network)
    random, batch = np.random.default_rng(0), c.train.batch
    data = t2f_loss.Batch(
        random.standard_normal((batch, 50, 2, 2, 3), np.float32),
        random.standard_normal((batch, 3, 128, 128), np.float32),
        {name: random.standard_normal((batch, 128, 128), np.float32) for name in RESIDUALS},
    )
    physics = t2f_loss.Physics(derive.equations(c), FiniteDifference(grid.dy, grid.dx), False, c.physics.to_dict())
    half = dataclasses.replace(spec, network={**spec.network, "dtype": "bfloat16"})
    details.update(float32=ours(spec, data, None), physics=ours(spec, data, physics), bfloat16=ours(half, data, None))
    for variant in ("physics", "bfloat16"):
        details[f"{variant}_over_float32"] = details[variant]["seconds"] / details["float32"]["seconds"]
    details["share_of_ceiling"] = details["float32"]["gflops"] / measuring.matmul_ceiling()

    measuring.require("pip install torch==2.13.0", modules=("torch",))
    import torch_peer

    params = jax.jit(lambda: initial_params(spec, jax.random.key(0)))()
    expected = np.asarray(jax.jit(lambda p: t2f_window(spec, p, data.readings[:2]))(params))
    peer = torch_peer.Peer(jax.device_get(params), spec.network)
    del params
    details["peer_from_ours"] = measuring.distance(peer.predict(data.readings[:2]), expected)
    if not details["peer_from_ours"] < 1e-3:
        raise RuntimeError(f"PyTorch computes another network: {details['peer_from_ours']}")
    details["peer_seconds"] = measuring.median(lambda: peer.step(data.readings, data.window), REPEATS)
    return details["peer_seconds"] / details["float32"]["seconds"]
