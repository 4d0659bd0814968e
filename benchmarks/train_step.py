"""The paper-size training step, here and in PyTorch, both on the first device. `t2f benchmark` times ours alone."""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import measuring
import numpy as np

from t2f_jax.benchmark.train_step import PRECISIONS, Size, Steps, random_batch
from t2f_jax.configs import loading
from t2f_jax.networks import training
from t2f_jax.networks.t2f import t2f_window

CONFIG, ROUNDS = "rb:paper", 5


def peer_steps(size: Size, params: Any, details: dict[str, Any]) -> dict[str, Callable]:
    import torch_peer

    data, device = random_batch(size), jax.devices()[0]
    expected = np.asarray(jax.jit(lambda p: t2f_window(size.spec, p, data.readings[:2]))(params))
    peer = torch_peer.Peer(jax.tree.map(np.array, params), size.spec.network, torch_peer.same_as(device))
    details["peer_device"] = str(peer.device)
    details["peer_from_ours"] = measuring.distance(peer.predict(data.readings[:2]), expected)
    if not details["peer_from_ours"] < (1e-3 if device.platform == "cpu" else 1e-2):  # a GPU rounds the factors
        raise RuntimeError(f"PyTorch computes another network: {details['peer_from_ours']}")
    details["native_bfloat16"] = peer.has_bfloat16()
    return {
        f"{form} {precision}": peer.form(data.readings, data.window, precision == "bfloat16", form == "compiled")
        for form in ("eager", "compiled")
        for precision in (PRECISIONS if details["native_bfloat16"] else PRECISIONS[:1])  # else PyTorch's is very slow
    }


def measure(details: dict[str, Any]) -> float:
    config = loading.load(CONFIG)
    size, works = Size.of(config), {}
    ours = Steps(config, size, training.make_mesh(jax.devices()[:1]))
    for precision in PRECISIONS:
        works[precision], details[precision] = ours.compile("plain", precision)
    if importlib.util.find_spec("torch"):
        works |= peer_steps(size, ours.state.variables["params"], details)
    seconds = measuring.in_turns(works, ROUNDS)
    for precision in PRECISIONS:
        details[precision]["seconds"] = seconds.pop(precision)
    details["seconds"] = min(details[precision]["seconds"] for precision in PRECISIONS)
    measuring.require("pip install torch==2.13.0", modules=("torch",))
    details.update(peer=seconds, peer_seconds=min(seconds.values()))
    return details["peer_seconds"] / details["seconds"]
