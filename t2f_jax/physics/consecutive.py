"""The equations between two windows that follow one another. They need no true field and no pressure."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from t2f_jax.physics import equations as laws
from t2f_jax.physics.derivatives import Derivatives, Field

REACH = 2  # cells: the curl form takes differences of differences


def aligned(earlier: laws.Fields, shift: Int[Array, "batch 2"]) -> tuple[dict[str, Field], Bool[Array, "batch y x"]]:
    """An earlier window on the cells of a later one that lies `shift` columns and rows further on.

    Also gives the cells whose residuals use only values that both windows hold.
    """
    ny, nx = next(iter(earlier.values())).shape[-2:]
    columns, rows = jnp.arange(nx)[None] + shift[:, :1], jnp.arange(ny)[None] + shift[:, 1:]

    def moved(f: Field) -> Field:
        # As products, whose gradient is far cheaper than that of a gather.
        pick_x, pick_y = jax.nn.one_hot(columns, nx), jax.nn.one_hot(rows, ny)
        return jnp.einsum("nyj,nji,nxi->nyx", pick_y, f, pick_x, precision=jax.lax.Precision.HIGHEST)

    def shared(index: Array, cells: int, by: Array) -> Array:
        return (index >= REACH * (by < 0)) & (index < cells - REACH * (by > 0))

    inside = shared(rows, ny, shift[:, 1:])[:, :, None] & shared(columns, nx, shift[:, :1])[:, None, :]
    return {name: moved(f) for name, f in earlier.items()}, inside


def terms(
    earlier: laws.Fields, later: laws.Fields, interval: float, equations: laws.Equations, d: Derivatives
) -> laws.Terms:
    """Continuity, vorticity and heat halfway between two windows on the same cells, to second order in `interval`."""
    middle = {name: 0.5 * (earlier[name] + later[name]) for name in later if name != "p"}
    rates = {name: (later[name] - earlier[name]) / interval for name in middle}
    return laws.all_terms(middle, rates, equations, d)
