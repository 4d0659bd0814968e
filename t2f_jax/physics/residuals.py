"""The residuals of the Navier-Stokes and Boussinesq equations, in one window or between two that follow each other."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from t2f_jax.physics.derivatives import Derivatives, Field, Fields

Terms = dict[str, dict[str, Field]]


@dataclasses.dataclass(frozen=True)
class Equations:
    """u_t + u·∇u = -∇p + ν∇²u + buoyancy T ŷ and, if the diffusivity is not 0, T_t + u·∇T = κ∇²T."""

    viscosity: float
    diffusivity: float = 0.0
    buoyancy: float = 0.0


def curl(u: Field, v: Field, d: Derivatives) -> Field:
    return d.x(v) - d.y(u)


def spatial_terms(f: Fields, equations: Equations, d: Derivatives, curl_form: bool = False) -> Terms:
    """By equation, the terms that one window determines. The curl form has no pressure to ask for."""

    def transport(q: Field, diffusivity: float) -> dict[str, Field]:
        return {"advection": f["u"] * d.x(q) + f["v"] * d.y(q), "diffusion": -diffusivity * d.laplacian(q)}

    terms = {"continuity": {"u_x": d.x(f["u"]), "v_y": d.y(f["v"])}}
    if curl_form:
        terms["vorticity"] = transport(curl(f["u"], f["v"], d), equations.viscosity)
        if equations.buoyancy:
            terms["vorticity"]["buoyancy"] = -equations.buoyancy * d.x(f["T"])
    else:
        terms["momentum_x"] = transport(f["u"], equations.viscosity)
        terms["momentum_y"] = transport(f["v"], equations.viscosity)
        if equations.buoyancy:
            terms["momentum_y"]["buoyancy"] = -equations.buoyancy * f["T"]
    if equations.diffusivity:
        terms["heat"] = transport(f["T"], equations.diffusivity)
    return terms


def reference_terms(rates: Fields, p: Field | None, d: Derivatives) -> Terms:
    """The terms that need the record: time derivatives and, where there is one, the pressure gradient."""
    terms: Terms = {"heat": {"rate": rates["T"]}} if "T" in rates else {}
    if p is None:
        return {**terms, "vorticity": {"rate": curl(rates["u"], rates["v"], d)}}
    return {
        **terms,
        "momentum_x": {"rate": rates["u"], "pressure": d.x(p)},
        "momentum_y": {"rate": rates["v"], "pressure": d.y(p)},
    }


def all_terms(f: Fields, rates: Fields, equations: Equations, d: Derivatives) -> Terms:
    """Whole equations, in the curl form if `f` has no pressure."""
    reference = reference_terms(rates, f.get("p"), d)
    spatial = spatial_terms(f, equations, d, curl_form="p" not in f)
    return {name: {**terms, **reference.get(name, {})} for name, terms in spatial.items()}


def total(terms: Terms) -> dict[str, Field]:
    return {name: sum(list(parts.values())[1:], next(iter(parts.values()))) for name, parts in terms.items()}


def rms(f: Field) -> float:
    return float(np.sqrt(np.nanmean(np.asarray(f, float) ** 2)))


def imbalance(terms: Terms) -> dict[str, float]:
    """By equation, the rms of the residual over the rms of its largest term."""
    return {
        name: rms(residual) / (max(map(rms, terms[name].values())) or 1.0) for name, residual in total(terms).items()
    }


REACH = 2  # cells: the curl form takes differences of differences


def aligned(earlier: Fields, shift: Int[Array, "batch 2"]) -> tuple[dict[str, Field], Bool[Array, "batch y x"]]:
    """An earlier window on the cells of a later one that lies `shift` columns and rows further on.

    Also gives the cells whose residuals use only values that both windows hold.
    """
    ny, nx = next(iter(earlier.values())).shape[-2:]
    columns, rows = jnp.arange(nx)[None] + shift[:, :1], jnp.arange(ny)[None] + shift[:, 1:]

    def move(f: Field) -> Field:
        # As products, whose gradient is far cheaper than that of a gather.
        pick_x, pick_y = jax.nn.one_hot(columns, nx), jax.nn.one_hot(rows, ny)
        return jnp.einsum("nyj,nji,nxi->nyx", pick_y, f, pick_x, precision=jax.lax.Precision.HIGHEST)

    def shared(index: Array, cells: int, by: Array) -> Array:
        return (index >= REACH * (by < 0)) & (index < cells - REACH * (by > 0))

    inside = shared(rows, ny, shift[:, 1:])[:, :, None] & shared(columns, nx, shift[:, :1])[:, None, :]
    return {name: move(f) for name, f in earlier.items()}, inside


def terms(earlier: Fields, later: Fields, interval: float, equations: Equations, d: Derivatives) -> Terms:
    """Continuity, vorticity and heat halfway between two windows on the same cells, to second order in `interval`."""
    middle = {name: 0.5 * (earlier[name] + later[name]) for name in later if name != "p"}
    rates = {name: (later[name] - earlier[name]) / interval for name in middle}
    return all_terms(middle, rates, equations, d)
