"""The error of a window: ‖predicted - true‖₂ / ‖true‖₂ over its known cells, then the mean over samples."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.networks.data.segments import Samples
from t2f_jax.physics.derivatives import FiniteDifference, with_derived

CHANNELS = ("u", "v", "T")
QUANTITIES = (*CHANNELS, "vorticity", "dTdx", "Q")
CHUNK = 100


def named(window: Float[Array, "batch channel y x"]) -> dict[str, Array]:
    return {name: window[:, c] for c, name in enumerate(CHANNELS[: window.shape[1]])}


@functools.partial(jax.jit, static_argnames="grid")
def quantities(window: Float[Array, "batch channel y x"], grid: Grid) -> dict[str, Array]:
    return with_derived(named(window), FiniteDifference(grid.dy, grid.dx))


@functools.partial(jax.jit, static_argnames="grid")
def sample_errors(predicted: Array, true: Array, grid: Grid) -> dict[str, Float[Array, " batch"]]:
    """NaN where the truth is zero or missing throughout, and infinite where the prediction is not finite."""

    def error(prediction: Array, truth: Array) -> Array:
        known = ~jnp.isnan(truth)
        # Scaled first, since squares of quantities in SI units can leave the range of float32.
        scale = jnp.max(jnp.abs(jnp.where(known, truth, 0)), (1, 2), keepdims=True)
        squared_error, size = (
            jnp.sum(jnp.where(known, f / scale, 0) ** 2, (1, 2)) for f in (prediction - truth, truth)
        )
        return jnp.where(
            scale[:, 0, 0] > 0, jnp.nan_to_num(jnp.sqrt(squared_error / size), nan=jnp.inf, posinf=jnp.inf), jnp.nan
        )

    return jax.tree.map(error, quantities(predicted, grid), quantities(true, grid))


def chunks(samples: Samples) -> Iterator[tuple[Samples, int]]:
    """Chunks of one size, to compile once, and how many samples of each count."""
    count = len(samples.frame)
    for first in range(0, count, CHUNK):
        whole = first + CHUNK <= count
        yield (
            samples.take(slice(first, first + CHUNK) if whole else np.arange(first, first + CHUNK) % count),
            min(CHUNK, count - first),
        )


def mean_errors(reconstruct: Callable[[Samples], NDArray | Array], samples: Samples, grid: Grid) -> dict[str, float]:
    errors: dict[str, list[float]] = {}
    for part, count in chunks(samples):
        for name, values in jax.device_get(sample_errors(reconstruct(part), part.window, grid)).items():
            errors.setdefault(name, []).extend(values[:count][~np.isnan(values[:count])])
    return {name: float(np.mean(errors[name] or np.nan)) for name in QUANTITIES if name in errors}


def divergence(window: NDArray | Array, true: NDArray, grid: Grid) -> float:
    """The rms of ∇·u over the rms of its two terms, on the cells where the truth is known."""
    d, f = FiniteDifference(grid.dy, grid.dx), jnp.where(np.isnan(true), jnp.nan, window)
    u_x, v_y = d.x(f[:, 0]), d.y(f[:, 1])
    return float(jnp.sqrt(jnp.nanmean((u_x + v_y) ** 2) / jnp.nanmean(u_x**2 + v_y**2)))
