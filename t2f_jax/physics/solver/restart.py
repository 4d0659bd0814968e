"""Between fields at the centres of any grid and the solver's state, so that it can restart from a stored frame."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import interpolate

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.grid import nearest_known
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.cylinder import SOLID_FRICTION
from t2f_jax.physics.solver.projection import Case, Problem, State, make_projection


@functools.cache
def _matrix(new: int, old: int) -> NDArray:
    """A cubic spline onto a finer axis, and the mean over each cell onto a coarser one."""
    if new > old:
        spline = interpolate.CubicSpline((np.arange(old) + 0.5) / old, np.eye(old))
        weights = spline((np.arange(new) + 0.5) / new)
        return np.where(np.abs(weights) > 1e-7, weights, 0).astype(np.float32)  # subnormal numbers are slow
    edges, cells = np.arange(new + 1)[:, None] * old / new, np.arange(old)
    overlap = np.minimum(edges[1:], cells + 1) - np.maximum(edges[:-1], cells)
    return (np.maximum(overlap, 0) * new / old).astype(np.float32)


def resized(fields: Float[AnyArray, "*batch y x"], shape: tuple[int, int]) -> NDArray:
    """The same domain with another number of cells. Missing values count as 0, as the velocity in a body is."""
    fields = np.nan_to_num(np.asarray(fields, np.float32))
    if fields.shape[-2:] == shape:
        return fields
    return _matrix(shape[0], fields.shape[-2]) @ (fields @ _matrix(shape[1], fields.shape[-1]).T)


def at_centres(state: State) -> Float[Array, "channel y x"]:
    """u, v and, if the flow has one, T."""
    velocity = [0.5 * (state.u[:, 1:] + state.u[:, :-1]), 0.5 * (state.v[1:] + state.v[:-1])]
    return jnp.stack(velocity if state.T is None else [*velocity, state.T])


def on_faces(fields: Float[Array, "channel y x"], periodic: bool) -> tuple[Array, Array]:
    u = jnp.pad(fields[0], ((0, 0), (1, 1)), "wrap" if periodic else "edge")
    v = jnp.pad(fields[1], ((1, 1), (0, 0)), "edge")
    return 0.5 * (u[:, 1:] + u[:, :-1]), 0.5 * (v[1:] + v[:-1])


def placed(fields: Float[Array, "channel y x"], template: State, problem: Problem) -> State:
    """A state with nearly these fields: it has the boundary values of `template`, and no divergence."""
    u, v = on_faces(fields, problem.u.x is None)
    u, v = jnp.where(problem.free[0], u, template.u), jnp.where(problem.free[1], v, template.v)
    u, v, _ = make_projection(problem)(u, v)
    return State(u, v, template.p, None if template.T is None else fields[2]).promote()


def state_of(fields: Float[AnyArray, "channel y x"], case: Case) -> State:
    """From fields on any grid."""
    problem = case.problem()
    return jax.jit(lambda f: placed(f, case.first_state(jax.random.key(0)), problem))(resized(fields, problem.shape))


ROUNDS = 12  # each leaves sin²(kh/2) of the error in a wave of number k


def _on_faces(centres: Array, kept: Array, free: Array, periodic: bool) -> Array:
    """Along the last axis, the face values whose means are `centres`. Faces that are not `free` are `kept`.

    A NaN centre says nothing.
    """

    def spread(values: Array) -> Array:
        padded = jnp.pad(jnp.nan_to_num(values), ((0, 0), (1, 1)), "wrap" if periodic else "edge")
        return 0.5 * (padded[:, 1:] + padded[:, :-1])

    def correct(_: int, faces: Array) -> Array:
        return faces + free * spread(centres - 0.5 * (faces[:, 1:] + faces[:, :-1]))

    return jax.lax.fori_loop(0, ROUNDS, correct, jnp.where(free > 0, spread(centres), kept))


def make_restart(case: Case) -> Callable[[time_stepping.Fields], State]:
    """Returns a jitted inverse of `time_stepping.centred`. The fields may be NaN in solid cells."""
    problem = case.problem()
    project = make_projection(problem)
    free_u, free_v = (jnp.asarray(free) for free in problem.free)
    # A solid cell takes the pressure of the fluid beside it.
    nearest = np.ravel_multi_index(nearest_known(case.solid()), problem.shape)
    # Faces inside a body are at rest.
    open_u, open_v = (rate < SOLID_FRICTION for rate in problem.friction or (np.zeros((1, 1)),) * 2)

    @jax.jit
    def restart(frame: time_stepping.Fields) -> State:
        fresh = case.first_state(jax.random.key(0))
        u = _on_faces(frame["u"], fresh.u * open_u, free_u * open_u, problem.u.x is None)
        v = _on_faces(frame["v"].T, (fresh.v * open_v).T, (free_v * open_v).T, problem.v.y is None).T
        u, v, _ = project(u, v)
        return State(u, v, frame["p"].reshape(-1)[nearest], frame.get("T")).promote()

    return restart
