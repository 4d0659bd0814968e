"""Running the solver again from a stored frame, to see the flow between that frame and the next."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from t2f_jax.flows.gaps import nearest_known
from t2f_jax.solvers import march
from t2f_jax.solvers.case import Case
from t2f_jax.solvers.cylinder import SOLID_FRICTION
from t2f_jax.solvers.projection import State, make_projection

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


def make_restart(case: Case) -> Callable[[march.Fields], State]:
    """Returns a jitted inverse of `march.centred`. The fields may be NaN in solid cells."""
    problem = case.problem()
    project = make_projection(problem)
    free_u, free_v = (jnp.asarray(free) for free in problem.free)
    # A solid cell takes the pressure of the fluid beside it.
    nearest = np.ravel_multi_index(nearest_known(case.solid()), problem.shape)
    # Faces inside a body are at rest.
    open_u, open_v = (rate < SOLID_FRICTION for rate in problem.friction or (np.zeros((1, 1)),) * 2)

    @jax.jit
    def restart(frame: march.Fields) -> State:
        fresh = case.first_state(jax.random.key(0))
        u = _on_faces(frame["u"], fresh.u * open_u, free_u * open_u, problem.u.x is None)
        v = _on_faces(frame["v"].T, (fresh.v * open_v).T, (free_v * open_v).T, problem.v.y is None).T
        u, v, _ = project(u, v)
        return State(u, v, frame["p"].reshape(-1)[nearest], frame.get("T"))

    return restart
