"""Rayleigh-Bénard convection between no-slip plates at T = +0.5 and -0.5, in free-fall units."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.physics.residuals import Equations
from t2f_jax.physics.solver.boundaries import ZERO_GRADIENT, Boundaries, Sheet, fixed
from t2f_jax.physics.solver.projection import Problem, State, between_walls

CELLS_IN_BOUNDARY_LAYER = 4


@dataclasses.dataclass(frozen=True)
class Convection:
    """With a positive `perturbation` hot fluid rises at the left side; with a negative one cold sinks."""

    ny: int
    rayleigh: float
    prandtl: float
    aspect: float
    periodic: bool = False
    perturbation: float = 0.05

    @property
    def equations(self) -> Equations:
        return Equations(
            viscosity=math.sqrt(self.prandtl / self.rayleigh),
            diffusivity=1 / math.sqrt(self.prandtl * self.rayleigh),
            buoyancy=1.0,
        )

    def problem(self) -> Problem:
        ny, nx = self.ny, round(self.ny * self.aspect)
        no_slip, insulated = (fixed(0), fixed(0)), (ZERO_GRADIENT, ZERO_GRADIENT)
        velocity = Boundaries(no_slip, None if self.periodic else no_slip)
        sides = None if self.periodic else insulated
        return Problem(
            shape=(ny, nx),
            size=(1.0, self.aspect),
            viscosity=self.equations.viscosity,
            diffusivity=self.equations.diffusivity,
            u=velocity,
            v=velocity,
            p=Boundaries(insulated, sides),
            T=Boundaries((fixed(0.5), fixed(-0.5)), sides),
            free=(np.ones((1, 1)) if self.periodic else between_walls(nx)[None], between_walls(ny)[:, None]),
        )

    @property
    def _roll_count(self) -> int:
        return 2 * max(1, round(self.aspect / 2)) if self.periodic else max(1, round(self.aspect))

    def _rolls(self, x: NDArray) -> NDArray:
        return np.cos(np.pi * self._roll_count * x / self.aspect)

    def first_state(self, key: Array) -> State:
        """Conduction, rolls about one height wide, and a little noise to break the mirror symmetry."""
        problem = self.problem()
        ny, nx = problem.shape
        y, x = np.meshgrid(*problem.centres, indexing="ij")
        shape = self._rolls(x) + 0.1 * jax.random.normal(key, (ny, nx))
        T = 0.5 - y + self.perturbation * np.sin(np.pi * y) * shape
        hydrostatic = jnp.asarray(0.5 * y * (1 - y))
        return State(jnp.zeros((ny, nx + 1)), jnp.zeros((ny + 1, nx)), hydrostatic, T)

    def oriented(self, state: State) -> State:
        """The state or its upside-down twin, whichever turns the way that `perturbation` asks.

        Both solve the equations, and the violent first transient can end in either. Between periodic sides the
        rolls can also wander, and are moved back.
        """
        assert state.T is not None
        if self.periodic:
            problem, k = self.problem(), np.pi * self._roll_count / self.aspect
            wave = self.perturbation * jnp.sum(state.v * np.exp(1j * k * problem.centres[1])[None])
            shift = -jnp.round(jnp.angle(wave) / k / problem.spacing[1]).astype(int)
            u, v, p, T = (jnp.roll(f, shift, 1) for f in (state.u[:, :-1], state.v, state.p, state.T))
            return State(jnp.concatenate([u, u[:, :1]], 1), v, p, T)
        right_way = self.perturbation * jnp.sum(state.v * self._rolls(self.problem().centres[1])) >= 0
        twin = State(state.u[::-1], -state.v[::-1], state.p[::-1], -state.T[::-1])
        return jax.tree.map(lambda a, b: jnp.where(right_way, a, b), state, twin)

    def solid(self) -> NDArray:
        return np.zeros(self.problem().shape, bool)

    def resolving_ny(self) -> int:
        """Enough cells for the thermal boundary layer, 1/(2 Nu), and for Grötzbach's limit, πη."""
        nusselt = max(1.0, 0.14 * self.rayleigh**0.28)
        kolmogorov = math.sqrt(self.prandtl) / (self.rayleigh * nusselt) ** 0.25
        smallest = kolmogorov / max(1.0, math.sqrt(self.prandtl))
        return math.ceil(max(2 * nusselt * CELLS_IN_BOUNDARY_LAYER, 1 / (math.pi * smallest)))

    def probe(self, state: State) -> dict[str, Array]:
        """The Nusselt number three ways. Their time means agree in a resolved, settled flow."""
        assert state.T is not None
        problem, T = self.problem(), state.T
        dy, dx = problem.spacing

        def mean_square(derivative: Array, axis: int | None) -> Array:
            """Derivatives at both ends of `axis` lie on the boundary and count half."""
            square = derivative**2
            return (square.sum() if axis is None else jnp.trapezoid(square, axis=axis).sum()) / T.size

        corners = T.shape[0] + 1, T.shape[1] + 1
        u, v = (Sheet.of(f, 1, problem.u, faces).stencil(corners) for f, faces in ((state.u, 1), (state.v, 0)))
        dissipation = (
            mean_square(jnp.diff(state.u, axis=1) / dx, None)
            + mean_square(jnp.diff(state.v, axis=0) / dy, None)
            + mean_square((u(0, 0) - u(-1, 0))[:, 1:] / dy, 0)
            + mean_square((v(0, 0) - v(0, -1))[1:] / dx, 1)
        )
        flux = jnp.sum(state.v[1:-1] * 0.5 * (T[1:] + T[:-1])) / T.size
        return {
            "nusselt": (1 - T[0].mean() + T[-1].mean()) / dy,
            "nusselt_flux": 1 + flux / problem.diffusivity,
            "nusselt_dissipation": 1 + self.prandtl * dissipation,
        }

    def summary(self, time: NDArray, probes: dict[str, NDArray]) -> dict[str, float]:
        return {name: float(np.mean(values)) for name, values in probes.items()}
