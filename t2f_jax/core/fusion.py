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


def options_for_sums() -> dict[str, Any]:
    """As `options`, for long sums of formulas. XLA would hand the sums to a library, and store their terms for it.

    It refuses an option that it does not know, so this is limited to the release on which it was checked.
    """
    is_checked = jax.default_backend() == "cpu" and jax.__version_info__[:2] == (0, 10)
    return options() | ({"xla_cpu_experimental_ynn_fusion_type": ""} if is_checked else {})
