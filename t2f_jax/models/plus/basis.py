"""Proper orthogonal modes of windows: the space in which t2f_plus predicts.

u and v share their modes. Each mode is a sum of true windows, so any linear constraint that the flow obeys,
such as zero divergence, holds for every prediction; where the flow obeys none, none is imposed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.base.arrays import AnyArray
from t2f_jax.base.randomness import generator
from t2f_jax.physics.derivatives import Derivatives

Modes = Float[AnyArray, "mode channel y x"]
Basis = dict[str, Modes]
GROUPS = {"velocity": slice(0, 2), "T": slice(2, 3)}
GAP_FILLING_ROUNDS = 6


def _flat(values: AnyArray) -> AnyArray:
    return values.reshape(len(values), -1)


def _leading(rows: NDArray, count: int, random: np.random.Generator) -> NDArray:
    """The first right singular vectors, by a randomised range finder."""
    span = rows @ (rows.T @ random.standard_normal((len(rows), min(count + 32, *rows.shape)), np.float32))
    small = (np.linalg.qr(span)[0].T @ rows).astype(float)
    energies, turns = np.linalg.eigh(small @ small.T)
    energies, turns = energies[::-1][:count], turns[:, ::-1][:, :count]
    # Directions that the windows do not span are left as zero rows.
    scale = np.where(energies > 1e-11 * energies[0], 1 / np.sqrt(np.maximum(energies, 1e-300)), 0)
    return np.pad((turns * scale).T @ small, ((0, count - len(energies)), (0, 0))).astype(np.float32)


def fit(windows: Float[NDArray, "n channel y x"], counts: dict[str, int], key: Array) -> Basis:
    """Windows count equally whatever their size. Missing cells are filled from the modes themselves."""
    basis, random = {}, generator(key)
    for group, count in counts.items():
        part = windows[:, GROUPS[group]]
        missing = _flat(np.isnan(part))
        rows = _flat(np.where(np.isnan(part), np.nanmean(part, (2, 3), keepdims=True), part))
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        rows /= norms + 0.1 * norms.mean() + 1e-30
        for rank in (8, 32) if missing.any() else ():
            modes = _leading(rows, rank, random)
            rows = np.where(missing, rows @ modes.T @ modes, rows)
        basis[group] = jax.device_put(_leading(rows, count, random).reshape(count, *part.shape[1:]))
    return basis


@jax.jit
def project(basis: Basis, windows: Float[Array, "n channel y x"], offset: Array) -> dict[str, Float[Array, "n mode"]]:
    """Coefficients that fit the known cells of each window, less `offset`."""
    windows = windows - offset

    def coefficients(modes: Array, part: Array) -> Array:
        rows = _flat(part)

        def gappy() -> Array:
            def refit(_: int, found: Array) -> Array:
                return jnp.where(jnp.isnan(rows), found @ modes, rows) @ modes.T

            level = _flat(jnp.where(jnp.isnan(part), jnp.nanmean(part, (2, 3), keepdims=True), part))
            return jax.lax.fori_loop(0, GAP_FILLING_ROUNDS, refit, level @ modes.T)

        direct = rows @ modes.T
        return jax.lax.cond(jnp.isnan(direct).any(), gappy, lambda: direct)

    return {group: coefficients(_flat(modes), windows[:, GROUPS[group]]) for group, modes in basis.items()}


def expand(basis: Basis, coefficients: dict[str, Array]) -> Float[Array, "n channel y x"]:
    highest = jax.lax.Precision.HIGHEST  # rounding here would put ripple into every derivative
    groups = [group for group in GROUPS if group in basis]
    return jnp.concatenate([jnp.tensordot(coefficients[g], basis[g], 1, precision=highest) for g in groups], 1)


def linear_quantities(fields: Basis, d: Derivatives) -> dict[str, dict[str, Array]]:
    """By group, the scored quantities that are linear in its fields."""
    u, v = fields["velocity"][:, 0], fields["velocity"][:, 1]
    strain = jnp.stack([d.x(u) - d.y(v), d.y(u) + d.x(v)], 1)
    quantities = {"velocity": {"u": u, "v": v, "vorticity": d.x(v) - d.y(u), "strain": strain}}
    if "T" in fields:
        quantities["T"] = {"T": fields["T"], "dTdx": d.x(fields["T"])}
    return quantities


def grams(basis: Basis, d: Derivatives) -> dict[str, dict[str, Float[Array, "mode mode"]]]:
    """For each of those quantities q, G with ‖q‖² = cᵀGc: norms without building a window."""
    return jax.tree.map(lambda q: _flat(q) @ _flat(q).T, linear_quantities(basis, d))
