"""Timing a compiled program, and the ceiling that large matrix products set."""

import contextlib
import dataclasses
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from t2f_jax.networks.training import AXIS

MOST_CALLS = 1000
# The type of the factors and the precision that is asked for. "default" lets an accelerator round float32 factors.
PRODUCTS = {"float32": ("float32", "highest"), "default": ("float32", "default"), "bfloat16": ("bfloat16", "default")}


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until the result is ready, and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


@dataclasses.dataclass(frozen=True)
class Timer:
    """Repeats a call for about `duration` seconds. With `trace`, one more call is profiled into that folder."""

    duration: float
    trace: Path | None = None

    def __call__(self, name: str, work: Callable[[], Any], collective: bool = False) -> dict[str, float]:
        """The median and the range, after one call that is not counted. All hosts make a `collective` call together."""
        first = once(work)[0]
        if collective and jax.process_count() > 1:
            first = float(multihost_utils.broadcast_one_to_all(np.float32(first)))
        seconds = [once(work)[0] for _ in range(min(math.ceil(self.duration / first), MOST_CALLS))]
        if self.trace:
            with jax.profiler.trace(self.trace / name) if jax.process_index() == 0 else contextlib.nullcontext():
                once(work)
        return {
            "seconds": statistics.median(seconds),
            "fastest_seconds": min(seconds),
            "slowest_seconds": max(seconds),
            "calls": len(seconds),
        }


def matmul_ceiling(product: str, side: int, mesh: Mesh, duration: float) -> float:
    """GFLOP/s with all devices at once, each on its own square product. Its sums are in float32."""
    dtype, precision = PRODUCTS[product]
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))

    def factor() -> jax.Array:
        """Not a constant, on which a chip draws less power and runs faster."""
        return jnp.sin(jnp.arange(mesh.size * side**2, dtype=jnp.float32)).reshape(-1, side).astype(dtype)

    def square(a: jax.Array) -> jax.Array:
        return jnp.matmul(a, a, precision=precision, preferred_element_type=jnp.float32)

    a = jax.jit(factor, out_shardings=sharding)()
    program = jax.jit(jax.shard_map(square, mesh=mesh, in_specs=sharding.spec, out_specs=sharding.spec))
    once(lambda: program(a))  # compiles
    seconds = Timer(duration)(product, lambda: program(a), collective=True)["fastest_seconds"]
    return mesh.size * 2 * side**3 / seconds / 1e9
