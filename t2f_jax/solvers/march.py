"""Advancing a state through an interval of time in stable steps, and moving it to a finer grid."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from t2f_jax.base import fusion
from t2f_jax.solvers.projection import Problem, State, make_projection, make_step

# RK3 is stable up to sqrt(3) on the imaginary axis (advection) and 2.51 on the real axis (diffusion).
CFL = 1.5
DIFFUSION_LIMIT = 2.2
# Both flows are scaled to speeds near 1, so a faster state has blown up.
RUNAWAY_SPEED = 100.0

Fields = dict[str, Array]


def stable_step(state: State, problem: Problem, cfl: float = CFL) -> Array:
    """The longest safe step, or NaN once the state has blown up."""
    dy, dx = problem.spacing
    crossing = jnp.max(jnp.abs(state.u[:, 1:]) / dx + jnp.abs(state.v[1:]) / dy)
    diffusion = 4 * max(problem.viscosity, problem.diffusivity) * (1 / dx**2 + 1 / dy**2)
    # A fluid at rest can reach a speed near 1 within a few steps.
    rate = jnp.maximum(crossing, 0.25 / min(dx, dy)) / cfl + diffusion / DIFFUSION_LIMIT
    return jnp.where(crossing * min(dx, dy) < RUNAWAY_SPEED, 1 / rate, jnp.nan)


def centred(state: State, problem: Problem) -> Fields:
    """The fields at the cell centres."""
    p = state.p if problem.p.x and problem.p.x[1].sign < 0 else state.p - state.p.mean()
    fields = {"u": 0.5 * (state.u[:, 1:] + state.u[:, :-1]), "v": 0.5 * (state.v[1:] + state.v[:-1]), "p": p}
    return fields if state.T is None else {**fields, "T": state.T}


def make_advance(problem: Problem, cfl: float = CFL) -> Callable[[State, float], tuple[State, Fields]]:
    """Returns a jitted (state, interval) -> (state, its centred fields). A blow-up gives NaN fields."""
    step = make_step(problem)

    def one_step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, _, remaining = carry
        dt = remaining / jnp.ceil(remaining / stable_step(state, problem, cfl))
        return step(state, dt), state.p, remaining - dt

    @functools.partial(jax.jit, compiler_options=fusion.options())
    def advance(state: State, interval: float) -> tuple[State, Fields]:
        start = state, state.p, jnp.asarray(interval, state.p.dtype)
        state, previous, _ = jax.lax.while_loop(lambda carry: carry[2] > 0, one_step, start)
        # The state's pressure lags its velocity by half a step.
        return state, centred(state._replace(p=1.5 * state.p - 0.5 * previous), problem)

    return advance


def refine(coarse: State, fresh: State, problem: Problem) -> State:
    """Interpolates onto the grid of `problem`, whose first state `fresh` gives the boundary values."""

    def resize(f: Array, like: Array, faces: int | None = None) -> Array:
        indices = [
            jnp.linspace(0, old - 1, new) if axis == faces else (jnp.arange(new) + 0.5) * old / new - 0.5
            for axis, (old, new) in enumerate(zip(f.shape, like.shape, strict=True))
        ]
        return jax.scipy.ndimage.map_coordinates(f, jnp.meshgrid(*indices, indexing="ij"), 1, mode="nearest")

    u = jnp.where(problem.free[0], resize(coarse.u, fresh.u, faces=1), fresh.u)
    v = jnp.where(problem.free[1], resize(coarse.v, fresh.v, faces=0), fresh.v)
    u, v, _ = make_projection(problem)(u, v)
    return State(u, v, resize(coarse.p, fresh.p), None if coarse.T is None else resize(coarse.T, fresh.p))


def pieces(duration: float) -> list[float]:
    """Equal intervals of at most one time unit: longer ones would lose steps to float32 rounding."""
    count = math.ceil(duration - 1e-9)
    return [duration / max(count, 1)] * count
