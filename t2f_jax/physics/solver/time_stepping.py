"""Advancing a state through an interval of time in stable steps, and spinning a flow up on a coarse grid."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from t2f_jax.core import fusion
from t2f_jax.physics.solver.projection import Case, Problem, State, make_projection, make_step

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
        state = state.promote()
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


EDDIES = 8  # across the height, when a stored state is stirred


class Move(NamedTuple):
    ny: int
    interval: float
    frame: int | None  # the frame that it ends on, once the spin-up is over


def levels(ny: int, coarse_ny: int, duration: float, settle: float) -> list[tuple[int, float]]:
    """(cells across, time spent) for each grid. The last `settle` is on the full one, the one before on half."""
    sizes = [ny]
    while sizes[0] // 2 >= coarse_ny:
        sizes.insert(0, sizes[0] // 2)
    settle = min(settle, duration / len(sizes))
    return [(sizes[0], duration - settle * (len(sizes) - 1)), *((size, settle) for size in sizes[1:])]


def start(case: Case, key: Array, previous: tuple[Case, State] | None) -> State:
    """The first state of `case`: from rest, or refined from the same flow on a coarser grid."""
    if previous is None:
        return jax.jit(case.first_state)(key)
    coarse, state = previous
    return jax.jit(lambda s: refine(coarse.oriented(s), case.first_state(key), case.problem()))(state)


def halved(state: State) -> State:
    """The same flow on a grid with half as many cells each way."""

    def cells(f: Array) -> Array:
        return 0.25 * (f[::2, ::2] + f[1::2, ::2] + f[::2, 1::2] + f[1::2, 1::2])

    u, v = 0.5 * (state.u[::2, ::2] + state.u[1::2, ::2]), 0.5 * (state.v[::2, ::2] + state.v[::2, 1::2])
    return State(u, v, cells(state.p), None if state.T is None else cells(state.T))


def stirred(state: State, key: Array) -> State:
    """With smooth random eddies a quarter as fast as the flow, so that each key leads to a flow of its own.

    They have no divergence and leave the temperature alone, whose level is what takes longest to settle.
    """
    (ny, nx), shape = state.p.shape, (state.p.shape[0] + 1, state.p.shape[1] + 1)
    walls = jnp.outer(jnp.sin(jnp.linspace(0, jnp.pi, ny + 1)), jnp.sin(jnp.linspace(0, jnp.pi, nx + 1)))
    stream = walls * jax.image.resize(jax.random.normal(key, (EDDIES, EDDIES * nx // ny)), shape, "cubic")
    u, v = jnp.diff(stream, axis=0), -jnp.diff(stream, axis=1)
    strength = 0.25 * jnp.std(state.u) / jnp.std(u)
    return state._replace(u=state.u + strength * u, v=state.v + strength * v)


def schedule(plan: list[tuple[int, float]], frames: int, frame_dt: float) -> list[Move]:
    """The spin-up on each grid of `plan`, then the frames on the last."""
    unrecorded = [Move(ny, interval, None) for ny, duration in plan for interval in pieces(duration)]
    return [*unrecorded, *(Move(plan[-1][0], frame_dt if k else 0.0, k) for k in range(frames))]


def follow(
    case: Case, key: Array, moves: Sequence[Move], done: int = 0, state: State | None = None
) -> Iterator[tuple[State, Fields]]:
    """The state after each move, and its fields.

    To resume, give the number `done` and the state after them. A `state` on a coarser grid is refined.
    """
    level, advance = None, None
    for move in moves[done:]:
        if level is None or advance is None or state is None or move.ny != level.ny:
            level = dataclasses.replace(case, ny=move.ny)
            advance = make_advance(level.problem())
            if state is None or len(state.p) != move.ny:
                state = start(level, key, state and (dataclasses.replace(case, ny=len(state.p)), state))
        if move.frame == 0:
            state = level.oriented(state)
        for interval in pieces(move.interval) or [0.0]:
            state, fields = advance(jax.tree.map(jnp.asarray, state), interval)
        yield state, fields


def spin_up(case: Case, key: Array, plan: list[tuple[int, float]]) -> State:
    return collections.deque(follow(case, key, schedule(plan, 1, 0.0)), 1)[0][0]
