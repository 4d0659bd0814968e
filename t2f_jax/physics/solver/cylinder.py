"""The wake of a cylinder of unit diameter in a stream of unit mean speed.

The wall is immersed. Faces inside it are held at rest. For a face outside whose neighbour is inside, the
viscous term uses the true distance δ to the wall in place of the spacing h, which adds a friction
ν (1/δ - 1/h) / h. It is applied implicitly, so a small δ does not shorten the step.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.physics.residuals import Equations
from t2f_jax.physics.solver.boundaries import ZERO_GRADIENT, Boundaries, fixed
from t2f_jax.physics.solver.projection import Problem, State, between_walls, make_projection, tendencies
from t2f_jax.physics.solver.time_stepping import stable_step

RADIUS = 0.5
SOLID_FRICTION = 1e12


def _friction(y: NDArray, x: NDArray, spacing: tuple[float, float], viscosity: float) -> NDArray:
    """At the grid of points (y, x), measured from the cylinder's centre."""
    y, x = np.meshgrid(y, x, indexing="ij")
    rate = np.zeros_like(x)
    for along, across, h in ((y, x, spacing[0]), (x, y, spacing[1])):
        gap = np.abs(along) - np.sqrt(np.maximum(RADIUS**2 - across**2, 0))
        beside = np.hypot(np.abs(along) - h, across) <= RADIUS
        rate += np.where(beside, viscosity * (1 / np.maximum(gap, 1e-6 * h) - 1 / h) / h, 0)
    return np.where(np.hypot(y, x) <= RADIUS, SOLID_FRICTION, rate)


def frequency(time: NDArray, signal: NDArray) -> float:
    """From the upward crossings of the mean; NaN if there are fewer than two."""
    signal = signal - np.mean(signal)
    # A crossing counts only on the way from a deep trough to a high crest, so ripples add none.
    marked = np.flatnonzero(np.abs(signal) > 0.5 * np.std(signal))
    troughs = marked[:-1][(signal[marked[:-1]] < 0) & (signal[marked[1:]] > 0)]
    after = np.array([i + np.argmax(signal[i:] > 0) for i in troughs], int)
    if len(after) < 2 or np.std(signal) < 1e-4:
        return math.nan
    crossings = time[after] - signal[after] * (time[after] - time[after - 1]) / (signal[after] - signal[after - 1])
    return float((len(crossings) - 1) / (crossings[-1] - crossings[0]))


@dataclasses.dataclass(frozen=True)
class Cylinder:
    """`channel` gives no-slip sides and a parabolic inflow; otherwise the sides slip and the inflow is even."""

    ny: int
    reynolds: float
    length: float = 12.0
    height: float = 6.0
    centre: tuple[float, float] = (1.0, 3.0)
    channel: bool = False

    @property
    def equations(self) -> Equations:
        return Equations(viscosity=1 / self.reynolds)

    def problem(self) -> Problem:
        ny, nx = self.ny, round(self.ny * self.length / self.height)
        spacing = self.height / ny, self.length / nx
        y_faces = np.arange(ny + 1) * spacing[0] - self.centre[1]
        x_faces = np.arange(nx + 1) * spacing[1] - self.centre[0]
        y, x = y_faces[:-1] + spacing[0] / 2, x_faces[:-1] + spacing[1] / 2
        side, viscosity = fixed(0) if self.channel else ZERO_GRADIENT, self.equations.viscosity
        return Problem(
            shape=(ny, nx),
            size=(self.height, self.length),
            viscosity=viscosity,
            u=Boundaries((side, side), (ZERO_GRADIENT, ZERO_GRADIENT)),
            v=Boundaries((fixed(0), fixed(0)), (fixed(0), ZERO_GRADIENT)),
            p=Boundaries((ZERO_GRADIENT, ZERO_GRADIENT), (ZERO_GRADIENT, fixed(0))),
            free=((np.arange(nx + 1) > 0)[None].astype(float), between_walls(ny)[:, None]),
            friction=(_friction(y, x_faces, spacing, viscosity), _friction(y_faces, x, spacing, viscosity)),
            upwind=True,
        )

    def first_state(self, key: Array) -> State:
        """The inflow everywhere, with a sideways push behind the cylinder to start the shedding."""
        problem = self.problem()
        (ny, nx), (y, x) = problem.shape, problem.centres
        inflow = 6 * y * (self.height - y) / self.height**2 if self.channel else np.ones(ny)
        y_faces = np.linspace(0, self.height, ny + 1)[:, None]
        push = np.exp(-2 * ((x - self.centre[0] - 1.5) ** 2 + (y_faces - self.centre[1]) ** 2))
        v = jax.random.uniform(key, minval=0.3, maxval=0.5) * (push * problem.free[1])
        u, v, _ = make_projection(problem)(jnp.broadcast_to(inflow[:, None], (ny, nx + 1)), v)
        return State(u, v, jnp.zeros((ny, nx)))

    def oriented(self, state: State) -> State:
        """The wake has one settled state."""
        return state

    def solid(self) -> NDArray:
        y, x = self.problem().centres
        return np.hypot(y[:, None] - self.centre[1], x - self.centre[0]) <= RADIUS

    def resolving_ny(self) -> int:
        """Cells no larger than the boundary layer's scale, D/sqrt(Re), and ten or more to the diameter."""
        return math.ceil(self.height * max(10, math.sqrt(self.reynolds)))

    def probe(self, state: State) -> dict[str, Array]:
        """Force coefficients, from the momentum that the wall would take out of the fluid in one step."""
        problem = self.problem()
        assert problem.friction is not None
        dt = stable_step(state, problem)
        u_t, v_t, _ = tendencies(state, problem)
        parts = zip(("drag", "lift"), (state.u, state.v), (u_t, v_t), problem.friction, strict=True)
        return {
            name: 2 * math.prod(problem.spacing) * jnp.sum((f + dt * f_t) * rate / (1 + dt * rate))
            for name, f, f_t, rate in parts
        }

    def summary(self, time: NDArray, probes: dict[str, NDArray]) -> dict[str, float]:
        return {
            "strouhal": frequency(time, probes["lift"]),
            "mean_drag": float(np.mean(probes["drag"])),
            "peak_drag": float(np.max(probes["drag"])),
            "peak_lift": float(np.max(probes["lift"])),
        }
