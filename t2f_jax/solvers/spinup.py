"""Bringing a flow to its settled state cheaply: most of the way on a coarse grid."""

import dataclasses
from collections.abc import Callable

import jax
from jaxtyping import Array

from t2f_jax.solvers import march
from t2f_jax.solvers.convection import Convection
from t2f_jax.solvers.cylinder import Cylinder
from t2f_jax.solvers.projection import State

Case = Convection | Cylinder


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


def spin_up(
    case: Case,
    key: Array,
    plan: list[tuple[int, float]],
    progress: Callable[[float], object] = lambda _: None,
) -> State:
    previous = None
    for ny, duration in plan:
        level = dataclasses.replace(case, ny=ny)
        state, advance = start(level, key, previous), march.make_advance(level.problem())
        for interval in march.pieces(duration):
            state, _ = advance(state, interval)
            progress(interval)
        previous = level, state
    return case.oriented(state)
