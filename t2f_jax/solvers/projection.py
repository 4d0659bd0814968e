"""One time step of incompressible flow on a staggered grid, second order in space and time.

    u_t + u·∇u = -∇p + ν∇²u + T ŷ,    T_t + u·∇T = κ∇²T,    ∇·u = 0

The three Runge-Kutta stages use the previous step's pressure, and one projection corrects it afterwards.
That keeps the stability of RK3 at a third of its Poisson solves.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.base.arrays import AnyArray
from t2f_jax.solvers import poisson
from t2f_jax.solvers.boundaries import Boundaries, pad


class State(NamedTuple):
    u: Float[Array, "y x+1"]
    v: Float[Array, "y+1 x"]
    p: Float[Array, "y x"]  # at the middle of the last step
    T: Float[Array, "y x"] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A domain, its fluid and its boundary conditions.

    Attributes:
      free: for u and v, 1 on the faces that evolve and 0 on those that keep their first value (walls and an
        inlet). Broadcasts against the component.
      friction: for u and v, the rate at which an immersed wall slows the faces next to it and inside it.
      upwind: advect with the QUICK scheme, for flows whose sharpest layers the grid does not resolve.
    """

    shape: tuple[int, int]
    size: tuple[float, float]
    viscosity: float
    u: Boundaries
    v: Boundaries
    p: Boundaries
    free: tuple[NDArray, NDArray]
    T: Boundaries | None = None
    diffusivity: float = 0.0
    friction: tuple[NDArray, NDArray] | None = None
    upwind: bool = False

    @property
    def spacing(self) -> tuple[float, float]:
        return self.size[0] / self.shape[0], self.size[1] / self.shape[1]

    @property
    def centres(self) -> tuple[NDArray, NDArray]:
        y, x = ((np.arange(n) + 0.5) * h for n, h in zip(self.shape, self.spacing, strict=True))
        return y, x


class Fluid(NamedTuple):
    """Coefficients that replace the problem's own. They may be traced, to map or differentiate over them."""

    viscosity: AnyArray
    diffusivity: AnyArray = 0.0


def _filled_with(problem: Problem, fluid: Fluid) -> Problem:
    """An immersed wall's friction is proportional to the viscosity."""
    friction = jax.tree.map(lambda rate: rate * (fluid.viscosity / problem.viscosity), problem.friction)
    return dataclasses.replace(problem, viscosity=fluid.viscosity, diffusivity=fluid.diffusivity, friction=friction)


def between_walls(cells: int) -> NDArray:
    """`Problem.free` along an axis that is closed at both ends."""
    return np.pad(np.ones(cells - 1), 1)


Stencil = Callable[[int, int], Array]


def _stencil(padded: Array, width: int, shape: tuple[int, ...]) -> Stencil:
    """(j, i) -> the block of `shape` that starts j rows and i columns from the first real value."""
    return lambda j, i: padded[width + j : width + j + shape[0], width + i : width + i + shape[1]]


def _transport(f: Stencil, speeds: tuple[Array, Array, Array, Array], diffusivity: float, problem: Problem) -> Array:
    """-u·∇f + diffusivity ∇²f, given the speeds through the south, north, west and east of each cell.

    This is the flux form less f ∇·u, so it conserves f where the velocity has no divergence. Without that
    term the divergence of an unprojected stage would travel at twice the flow's speed and halve the step.
    """

    def along(at: Callable[[int], Array], low: Array, high: Array, h: float) -> Array:
        def flux(speed: Array, k: int) -> Array:
            mean = 0.5 * (at(k) + at(k + 1))
            if problem.upwind:
                mean -= 0.125 * jnp.where(
                    speed > 0, at(k - 1) - 2 * at(k) + at(k + 1), at(k) - 2 * at(k + 1) + at(k + 2)
                )
            return speed * (mean - at(0))

        return (flux(low, -1) - flux(high, 0)) * (1 / h) + (at(-1) - 2 * at(0) + at(1)) * (diffusivity / h**2)

    dy, dx = problem.spacing
    south, north, west, east = speeds
    return along(lambda k: f(k, 0), south, north, dy) + along(lambda k: f(0, k), west, east, dx)


def _gradient(p: Array, problem: Problem) -> tuple[Array, Array]:
    dy, dx = problem.spacing
    p = pad(p, problem.p)
    return (p[1:-1, 1:] - p[1:-1, :-1]) * (1 / dx), (p[1:, 1:-1] - p[:-1, 1:-1]) * (1 / dy)


def divergence(u: Array, v: Array, problem: Problem) -> Float[Array, "y x"]:
    dy, dx = problem.spacing
    return (u[:, 1:] - u[:, :-1]) * (1 / dx) + (v[1:] - v[:-1]) * (1 / dy)


def tendencies(state: State, problem: Problem) -> tuple[Array, Array, Array | None]:
    """u_t, v_t and T_t, before walls and bodies have their say."""
    w = 2 if problem.upwind else 1
    U, V = pad(state.u, problem.u, w, faces=1), pad(state.v, problem.v, w, faces=0)
    p_x, p_y = _gradient(state.p, problem)

    u, v = _stencil(U, w, state.u.shape), _stencil(V, w, state.u.shape)
    sums = v(0, -1) + v(0, 0), v(1, -1) + v(1, 0), u(0, -1) + u(0, 0), u(0, 0) + u(0, 1)
    u_t = _transport(u, jax.tree.map(lambda s: 0.5 * s, sums), problem.viscosity, problem) - p_x

    u, v = _stencil(U, w, state.v.shape), _stencil(V, w, state.v.shape)
    sums = v(-1, 0) + v(0, 0), v(0, 0) + v(1, 0), u(-1, 0) + u(0, 0), u(-1, 1) + u(0, 1)
    v_t = _transport(v, jax.tree.map(lambda s: 0.5 * s, sums), problem.viscosity, problem) - p_y

    if state.T is None or problem.T is None:
        return u_t, v_t, None
    padded = pad(state.T, problem.T, w)
    T = _stencil(padded, w, state.v.shape)
    u, v = _stencil(U, w, problem.shape), _stencil(V, w, problem.shape)
    speeds = v(0, 0), v(1, 0), u(0, 0), u(0, 1)
    T_t = _transport(_stencil(padded, w, problem.shape), speeds, problem.diffusivity, problem)
    return u_t, v_t + 0.5 * (T(-1, 0) + T(0, 0)), T_t


def make_projection(problem: Problem) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
    """Returns (u, v) -> (u - φ_x, v - φ_y, φ), whose velocity has no divergence."""
    solve = poisson.make_solver(problem.shape, problem.spacing, problem.p)

    def project(u: Array, v: Array) -> tuple[Array, Array, Array]:
        phi = solve(divergence(u, v, problem))
        phi_x, phi_y = _gradient(phi, problem)
        return u - phi_x, v - phi_y, phi

    return project


def _stage(start: State, current: State, h: Array, problem: Problem) -> State:
    u_t, v_t, T_t = tendencies(current, problem)
    u, v = start.u + h * problem.free[0] * u_t, start.v + h * problem.free[1] * v_t
    if problem.friction is not None:
        u, v = u / (1 + h * problem.friction[0]), v / (1 + h * problem.friction[1])
    return State(u, v, start.p, None if T_t is None or start.T is None else start.T + h * T_t)


def make_step(problem: Problem) -> Callable[..., State]:
    """Returns (state, dt, fluid=None) -> state, which composes with `jax.vmap`, `jax.grad` and `jax.lax.scan`."""
    project = make_projection(problem)

    def step(state: State, dt: Array, fluid: Fluid | None = None) -> State:
        current, filled = state, problem if fluid is None else _filled_with(problem, fluid)
        for fraction in (1 / 3, 1 / 2, 1.0):
            current = _stage(state, current, fraction * dt, filled)
        u, v, phi = project(current.u, current.v)
        return State(u, v, state.p + phi / dt, current.T)

    return step
