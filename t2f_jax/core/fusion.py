"""Keeping XLA's CPU back end from fusing what it then cannot vectorise.

A transpose, reshape or padding that is fused into arithmetic turns every load into index calculations,
which can be ten times slower than doing the two apart.
"""

from typing import Any, TypeVar

import jax

Tree = TypeVar("Tree")


def apart(values: Tree) -> Tree:
    """Stores `values` in memory, in the forward and the backward pass. Only effective under `options()`."""
    return jax.lax.optimization_barrier(values)


def options() -> dict[str, Any]:
    """For `jax.jit`. The CPU compiler otherwise drops barriers before it fuses, and leaves AVX-512 half used."""
    settings = {"xla_disable_hlo_passes": "cse_barrier_expander", "xla_cpu_prefer_vector_width": 512}
    return settings if jax.default_backend() == "cpu" else {}
