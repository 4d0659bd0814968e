"""Bringing a flow to its settled state cheaply: most of the way on a coarse grid."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from t2f_jax.solvers import march
from t2f_jax.solvers.case import Case
from t2f_jax.solvers.projection import State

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
    return jax.jit(lambda s: march.refine(coarse.oriented(s), case.first_state(key), case.problem()))(state)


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
    unrecorded = [Move(ny, interval, None) for ny, duration in plan for interval in march.pieces(duration)]
    return [*unrecorded, *(Move(plan[-1][0], frame_dt if k else 0.0, k) for k in range(frames))]


def follow(
    case: Case, key: Array, moves: Sequence[Move], done: int = 0, state: State | None = None
) -> Iterator[tuple[State, march.Fields]]:
    """The state after each move, and its fields.

    To resume, give the number `done` and the state after them. A `state` on a coarser grid is refined.
    """
    level, advance = None, None
    for move in moves[done:]:
        if level is None or advance is None or state is None or move.ny != level.ny:
            level = dataclasses.replace(case, ny=move.ny)
            advance = march.make_advance(level.problem())
            if state is None or len(state.p) != move.ny:
                state = start(level, key, state and (dataclasses.replace(case, ny=len(state.p)), state))
        if move.frame == 0:
            state = level.oriented(state)
        for interval in march.pieces(move.interval) or [0.0]:
            state, fields = advance(jax.tree.map(jnp.asarray, state), interval)
        yield state, fields


def spin_up(case: Case, key: Array, plan: list[tuple[int, float]]) -> State:
    return collections.deque(follow(case, key, schedule(plan, 1, 0.0)), 1)[0][0]
