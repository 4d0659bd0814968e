"""One time step of incompressible flow on a staggered grid, second order in space and time.

    u_t + u·∇u = -∇p + ν∇²u + T ŷ,    T_t + u·∇T = κ∇²T,    ∇·u = 0

The three Runge-Kutta stages use the previous step's pressure, and one projection corrects it afterwards.
That keeps the stability of RK3 at a third of its Poisson solves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.fusion import apart
from t2f_jax.physics.residuals import Equations
from t2f_jax.physics.solver import poisson
from t2f_jax.physics.solver.boundaries import Boundaries, Sheet, Stencil


class State(NamedTuple):
    u: Float[Array, "y x+1"]
    v: Float[Array, "y+1 x"]
    p: Float[Array, "y x"]  # at the middle of the last step
    T: Float[Array, "y x"] | None = None

    def promote(self) -> "State":
        """In the precision in which the solver computes: double with jax_enable_x64, though frames are single."""
        return jax.tree.map(lambda f: jnp.asarray(f, float), self)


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
    def reach(self) -> int:
        """Of the stencils, in cells."""
        return 2 if self.upwind else 1

    @property
    def centres(self) -> tuple[NDArray, NDArray]:
        y, x = ((np.arange(n) + 0.5) * h for n, h in zip(self.shape, self.spacing, strict=True))
        return y, x


class Fluid(NamedTuple):
    """Coefficients that replace the problem's own. They may be traced, to map or differentiate over them."""

    viscosity: AnyArray
    diffusivity: AnyArray = 0.0


def _with_fluid(problem: Problem, fluid: Fluid) -> Problem:
    """An immersed wall's friction is proportional to the viscosity."""
    friction = jax.tree.map(lambda rate: rate * (fluid.viscosity / problem.viscosity), problem.friction)
    return dataclasses.replace(problem, viscosity=fluid.viscosity, diffusivity=fluid.diffusivity, friction=friction)


def between_walls(cells: int) -> NDArray:
    """`Problem.free` along an axis that is closed at both ends."""
    return np.pad(np.ones(cells - 1), 1)


class _Sheets(NamedTuple):
    u: Sheet
    v: Sheet
    p: Sheet
    T: Sheet | None

    @classmethod
    def of(cls, state: State, problem: Problem, margin: int) -> "_Sheets":
        ny, nx = problem.shape
        chex.assert_shape([state.u, state.v, state.p], [(ny, nx + 1), (ny + 1, nx), (ny, nx)])
        chex.assert_shape(jax.tree.leaves(state.T), (ny, nx))
        u, v = Sheet.of(state.u, margin, problem.u, faces=1), Sheet.of(state.v, margin, problem.v, faces=0)
        T = None if state.T is None or problem.T is None else Sheet.of(state.T, margin, problem.T)
        return cls(u, v, Sheet.of(state.p, margin, problem.p), T)


def _transport(f: Stencil, speeds: tuple[Array, Array, Array, Array], diffusivity: float, problem: Problem) -> Array:
    """-u·∇f + diffusivity ∇²f, given the speeds through the south, north, west and east of each cell.

    This is the flux form less f ∇·u, so it conserves f where the velocity has no divergence. Without that
    term the divergence of an unprojected stage would travel at twice the flow's speed and halve the step.
    """

    def along(at: Callable[[int], Array], low: Array, high: Array, h: float) -> Array:
        before, after = at(-1) - at(0), at(1) - at(0)
        rate = (diffusivity / h**2 + low * (0.5 / h)) * before + (diffusivity / h**2 - high * (0.5 / h)) * after
        if not problem.upwind:
            return rate
        bends = at(-2) - at(-1) - before, before + after, at(2) - at(1) - after
        entering, leaving = low * jnp.where(low > 0, *bends[:2]), high * jnp.where(high > 0, *bends[1:])
        return rate + (leaving - entering) * (0.125 / h)

    dy, dx = problem.spacing
    south, north, west, east = speeds
    return along(lambda k: f(k, 0), south, north, dy) + along(lambda k: f(0, k), west, east, dx)


def _gradient(p: Sheet, problem: Problem, margin: int = 0) -> tuple[Array, Array]:
    (dy, dx), (ny, nx) = problem.spacing, problem.shape
    at_u, at_v = p.stencil((ny, nx + 1), margin), p.stencil((ny + 1, nx), margin)
    return (at_u(0, 0) - at_u(0, -1)) * (1 / dx), (at_v(0, 0) - at_v(-1, 0)) * (1 / dy)


def divergence(u: Array, v: Array, problem: Problem) -> Float[Array, "y x"]:
    dy, dx = problem.spacing
    return (u[:, 1:] - u[:, :-1]) * (1 / dx) + (v[1:] - v[:-1]) * (1 / dy)


def _tendencies(fields: _Sheets, problem: Problem, margin: int) -> tuple[Array, Array, Array | None]:
    def stencils(shape: tuple[int, ...]) -> tuple[Stencil, Stencil]:
        return fields.u.stencil(shape, margin), fields.v.stencil(shape, margin)

    p_x, p_y = _gradient(fields.p, problem, margin)
    u, v = stencils(fields.u.shape)
    sums = v(0, -1) + v(0, 0), v(1, -1) + v(1, 0), u(0, -1) + u(0, 0), u(0, 0) + u(0, 1)
    u_t = _transport(u, jax.tree.map(lambda s: 0.5 * s, sums), problem.viscosity, problem) - p_x

    u, v = stencils(fields.v.shape)
    sums = v(-1, 0) + v(0, 0), v(0, 0) + v(1, 0), u(-1, 0) + u(0, 0), u(-1, 1) + u(0, 1)
    v_t = _transport(v, jax.tree.map(lambda s: 0.5 * s, sums), problem.viscosity, problem) - p_y

    if fields.T is None:
        return u_t, v_t, None
    (u, v), T = stencils(problem.shape), fields.T.stencil(fields.v.shape, margin)
    speeds = v(0, 0), v(1, 0), u(0, 0), u(0, 1)
    T_t = _transport(fields.T.stencil(problem.shape, margin), speeds, problem.diffusivity, problem)
    return u_t, v_t + 0.5 * (T(-1, 0) + T(0, 0)), T_t


def tendencies(state: State, problem: Problem) -> tuple[Array, Array, Array | None]:
    """u_t, v_t and T_t, before walls and bodies have their say."""
    return _tendencies(_Sheets.of(state, problem, problem.reach), problem, 0)


def make_projection(problem: Problem) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
    """Returns (u, v) -> (u - φ_x, v - φ_y, φ), whose velocity has no divergence."""
    solve = poisson.make_solver(problem.shape, problem.spacing, problem.p)

    def project(u: Array, v: Array) -> tuple[Array, Array, Array]:
        phi = solve(divergence(u, v, problem))
        phi_x, phi_y = _gradient(Sheet.of(phi, 1, problem.p), problem)
        return u - phi_x, v - phi_y, phi

    return project


def _stage(start: _Sheets, current: _Sheets, h: Array, problem: Problem) -> _Sheets:
    """It uses up some of the margins."""
    margin = current.u.margin - problem.reach

    def widen(values: NDArray) -> Array | NDArray:
        pad = np.pad if isinstance(values, np.ndarray) else jnp.pad  # XLA is slow to pad a constant
        return pad(values, [(margin * (n > 1),) * 2 for n in values.shape])

    def advance(f: Sheet, rate: Array, component: int | None = None) -> Sheet:
        free = 1 if component is None else widen(problem.free[component])
        values = f.stencil(f.shape, margin)(0, 0) + h * free * rate
        if component is not None and problem.friction is not None:
            values /= 1 + h * widen(problem.friction[component])
        return dataclasses.replace(f, values=apart(values), margin=margin)

    u_t, v_t, T_t = _tendencies(current, problem, margin)
    T = None if start.T is None or T_t is None else advance(start.T, T_t)
    return _Sheets(advance(start.u, u_t, 0), advance(start.v, v_t, 1), start.p, T)


def make_step(problem: Problem) -> Callable[..., State]:
    """Returns (state, dt, fluid=None) -> state, which composes with `jax.vmap`, `jax.grad` and `jax.lax.scan`."""
    project = make_projection(problem)

    def step(state: State, dt: Array, fluid: Fluid | None = None) -> State:
        in_fluid = problem if fluid is None else _with_fluid(problem, fluid)
        current = start = _Sheets.of(state, problem, 3 * problem.reach)
        for fraction in (1 / 3, 1 / 2, 1.0):
            current = _stage(start, current, fraction * dt, in_fluid)
        u, v, phi = project(current.u.values, current.v.values)
        return State(u, v, state.p + phi * (1 / dt), None if current.T is None else current.T.values)

    return step


class Case(Protocol):
    """A frozen dataclass, so that the spin-up can replace its `ny`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __hash__(self) -> int: ...

    @property
    def ny(self) -> int: ...

    @property
    def equations(self) -> Equations: ...

    def problem(self) -> Problem: ...

    def first_state(self, key: Array) -> State: ...

    def oriented(self, state: State) -> State:
        """Of the settled states that mirror one another, the wanted one."""

    def solid(self) -> NDArray: ...

    def resolving_ny(self) -> int: ...

    def probe(self, state: State) -> dict[str, Array]:
        """Numbers to keep from each frame."""

    def summary(self, time: NDArray, probes: dict[str, NDArray]) -> dict[str, float]: ...
