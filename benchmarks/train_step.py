"""The paper-size training step: plain, with the physics loss, in bfloat16, and in PyTorch."""

import dataclasses
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import measuring
import numpy as np
import optax

from t2f_jax.configs import derive
from t2f_jax.configs import loading as config
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.networks import t2f_losses, training
from t2f_jax.networks.model import Spec
from t2f_jax.networks.t2f import initial_params, t2f_window
from t2f_jax.physics.derivatives import FiniteDifference

ROUNDS = 3
PRECISIONS = ("float32", "bfloat16")
RESIDUALS = ("continuity", "momentum_x", "momentum_y", "heat")


def useful_gflop(spec: Spec, batch: int) -> float:
    """Of the products in the forward and the backward pass."""
    n, d, widths = spec.network, spec.network["embedding"], spec.network["decoder"]
    side = spec.window // 2 ** (len(widths) - 1)
    encoder = n["blocks"] * spec.steps * (4 * d * d + 2 * d * n["feed_forward"] + 2 * spec.steps * d)
    decoder = sum(16 * (side * 2**k) ** 2 * widths[k] * widths[k + 1] for k in range(len(widths) - 1))
    dense, last = spec.steps * d * widths[0] * side**2, 9 * spec.window**2 * widths[-1] * len(spec.channels)
    return 6 * batch * (encoder + dense + decoder + last) / 1e9


class Ours:
    """The variants share one state, so that all of them fit in memory together."""

    def __init__(self, spec: Spec):
        self.mesh, self.optimizer, self.key = training.make_mesh(), optax.adam(1e-4), jax.random.key(0)

        def initial() -> training.TrainState:
            params = initial_params(spec, self.key)
            return training.TrainState({"params": params}, self.optimizer.init(params))

        self.sharding = training.state_sharding(jax.eval_shape(initial), self.mesh, False)
        self.state = jax.jit(initial, out_shardings=self.sharding)()

    def variant(
        self, spec: Spec, data: t2f_losses.Batch, physics: t2f_losses.Physics | None, details: dict[str, float]
    ) -> Callable[[], Any]:
        batch = training.put_batch(
            data if physics else data._replace(forcing={}), np.arange(len(data.window)), self.mesh
        )
        loss = t2f_losses.make_loss(spec, physics, dict.fromkeys(RESIDUALS, 1.0))
        jitted = training.make_step(loss, self.optimizer, self.mesh, self.sharding)
        rest = batch, np.asarray(jax.random.key_data(self.key)), np.int32(0)
        details["compile_seconds"], compiled = measuring.once(lambda: jitted.lower(self.state, *rest).compile())
        memory = compiled.memory_analysis()
        details["gib"] = (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 2**30

        def work() -> Any:
            self.state, losses = compiled(self.state, *rest)
            return self.state, losses

        return work


def peer_steps(spec: Spec, params: Any, data: t2f_losses.Batch, details: dict[str, Any]) -> dict[str, Callable]:
    import torch_peer

    expected = np.asarray(jax.jit(lambda p: t2f_window(spec, p, data.readings[:2]))(params))
    peer = torch_peer.Peer(jax.tree.map(np.array, params), spec.network)
    details["peer_from_ours"] = measuring.distance(peer.predict(data.readings[:2]), expected)
    if not details["peer_from_ours"] < 1e-3:
        raise RuntimeError(f"PyTorch computes another network: {details['peer_from_ours']}")
    return {
        f"{form} {precision}": peer.form(data.readings, data.window, precision == "bfloat16", form == "compiled")
        for form in ("eager", "compiled")
        for precision in (PRECISIONS if details["native_bfloat16"] else PRECISIONS[:1])  # else PyTorch's is very slow
    }


def measure(details: dict[str, Any]) -> float:
    c = config.load("rb:paper")
    network = {field: value for field, value in c.network.items() if field not in ("temperature_weight", "balanced")}
    grid = Grid(0.0, 0.0, 1 / 512, 1 / 512, 1024, 512)
    spec = Spec("t2f", grid, CoordinateSystem(), ("u", "v", "T"), 50, 0.01, 2, 128, (0.0,) * 3, (1.0,) * 3, network)
    random, batch = np.random.default_rng(0), c.train.batch
    data = t2f_losses.Batch(
        random.standard_normal((batch, 50, 2, 2, 3), np.float32),
        random.standard_normal((batch, 3, 128, 128), np.float32),
        {name: random.standard_normal((batch, 128, 128), np.float32) for name in RESIDUALS},
    )
    physics = t2f_losses.Physics(derive.equations(c), FiniteDifference(grid.dy, grid.dx), False, c.physics.to_dict())
    half = dataclasses.replace(spec, network={**spec.network, "dtype": "bfloat16"})
    variants = {"float32": (spec, data, None), "physics": (spec, data, physics), "bfloat16": (half, data, None)}
    ours, details["native_bfloat16"] = Ours(spec), measuring.has_bfloat16()
    works = {name: ours.variant(*arguments, details.setdefault(name, {})) for name, arguments in variants.items()}
    if importlib.util.find_spec("torch"):
        works |= peer_steps(spec, ours.state.variables["params"], data, details)

    seconds, gflop = measuring.in_turns(works, ROUNDS), useful_gflop(spec, batch)
    for name in variants:
        details[name].update(seconds=seconds[name], over_float32=seconds[name] / seconds["float32"])
    for name in PRECISIONS:
        details[name]["share_of_ceiling"] = gflop / measuring.matmul_ceiling(name) / seconds[name]
    measuring.require("pip install torch==2.13.0", modules=("torch",))
    details["peer"] = {name: spent for name, spent in seconds.items() if name not in variants}
    details.update(seconds=min(seconds[name] for name in PRECISIONS), peer_seconds=min(details["peer"].values()))
    return details["peer_seconds"] / details["seconds"]
