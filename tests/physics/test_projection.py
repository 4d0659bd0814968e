import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax import validation
from t2f_jax.physics.solver import poisson, time_stepping
from t2f_jax.physics.solver.boundaries import ZERO_GRADIENT, Boundaries, fixed
from t2f_jax.physics.solver.convection import Convection
from t2f_jax.physics.solver.cylinder import Cylinder, frequency
from t2f_jax.physics.solver.projection import Problem, State, divergence

WALLS, OUTLET = (ZERO_GRADIENT, ZERO_GRADIENT), (ZERO_GRADIENT, fixed(0))


@pytest.mark.parametrize("shape", [(12, 20), (21, 8)])
@pytest.mark.parametrize("sides", [(WALLS, WALLS), (WALLS, None), (WALLS, OUTLET), (None, None)])
def test_poisson_inverts_the_laplacian(shape, sides, unoptimised):
    boundaries, (dy, dx) = Boundaries(*sides), (0.1, 0.07)
    phi = 1 + jax.random.normal(jax.random.key(0), shape)
    padded = phi
    for axis, ends in enumerate(sides):
        widths = [(int(axis == k),) * 2 for k in (0, 1)]
        padded = jnp.pad(padded, widths, "edge" if ends else "wrap")
    padded = padded.at[:, -1].multiply(-1 if OUTLET in sides else 1)
    f = jnp.diff(padded, 2, axis=0)[:, 1:-1] / dy**2 + jnp.diff(padded, 2, axis=1)[1:-1] / dx**2
    miss = jax.jit(poisson.make_solver(shape, (dy, dx), boundaries))(f) - phi
    np.testing.assert_allclose(miss, 0 if OUTLET in sides else miss.mean(), atol=1e-3)


def test_the_accelerators_poisson_path_equals_the_cpus():
    matrix, shifts = poisson.second_difference(17, 0.1, OUTLET), -np.arange(5.0)
    f = jax.random.normal(jax.random.key(1), (17, 5))
    np.testing.assert_allclose(
        poisson.by_eigenvectors(matrix, shifts)(f), poisson.by_elimination(matrix, shifts)(f), atol=1e-5
    )


@pytest.mark.parametrize("upwind", [False, True])
def test_a_drifting_taylor_green_vortex_converges_at_second_order(upwind):
    def error(n):
        periodic, nu, h = Boundaries(None, None), 0.01, 2 * np.pi / n
        free = (np.ones((1, 1)),) * 2
        problem = Problem((n, n), (2 * np.pi,) * 2, nu, periodic, periodic, periodic, free, upwind=upwind)
        faces, centres = h * np.arange(n + 1), h * (np.arange(n) + 0.5)

        def exact(t):
            decay = np.exp(-2 * nu * t)
            u = 1 + decay * np.outer(np.cos(centres - t / 2), np.sin(faces - t))
            v = 0.5 - decay * np.outer(np.sin(faces - t / 2), np.cos(centres - t))
            p = decay**2 * np.add.outer(np.cos(2 * centres - t), np.cos(2 * centres - 2 * t)) / 4
            return State(*map(jnp.asarray, (u, v, p)))

        state, fields = time_stepping.make_advance(problem)(exact(0), 1.0)
        return np.array([np.abs(state.u - exact(1).u).max(), np.abs(fields["p"] - exact(1).p).max()])

    assert np.all(np.log2(error(32) / error(64)) > 1.8)


@pytest.mark.parametrize(
    "case", [Convection(24, 1e5, 0.71, 1.3), Convection(24, 1e5, 2.0, 2.0, periodic=True), Cylinder(48, 100.0)]
)
def test_refined_flows_have_no_divergence(case, unoptimised):
    state = time_stepping.spin_up(case, jax.random.key(0), [(case.ny * 2 // 3, 10.0), (case.ny, 1.0)])
    assert np.abs(state.v).max() > 0.1
    assert np.abs(divergence(state.u, state.v, case.problem())).max() < 1e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_the_perturbation_decides_which_way_the_rolls_turn(sign, unoptimised):
    state = time_stepping.spin_up(Convection(16, 2e4, 0.71, 2.0), jax.random.key(0), [(16, 30.0)])
    turned = Convection(16, 2e4, 0.71, 2.0, perturbation=0.05 * sign).oriented(state)
    assert np.sign(turned.v[8, 2]) == sign == -np.sign(turned.v[8, 16])
    assert turned.T[0].mean() > 0.3


def test_a_runaway_ends_in_nan_instead_of_ever_smaller_steps(unoptimised):
    case = Convection(16, 1e5, 0.71, 1.0)
    state = case.first_state(jax.random.key(0))
    _, fields = time_stepping.make_advance(case.problem())(state._replace(u=state.u + 1e4), 1.0)
    assert np.isnan(fields["u"]).all()


def test_frequency_ignores_ripples():
    time = np.arange(0, 40, 0.05)
    assert frequency(time, np.sin(2 * np.pi * 0.23 * time) + 0.2 * np.sin(25 * time)) == pytest.approx(0.23, rel=0.01)
    assert np.isnan(frequency(time, np.zeros_like(time)))


@pytest.mark.parametrize(
    "name", [*validation.QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in validation.SLOW)]
)
def test_published_values(name):
    rows = list({**validation.QUICK, **validation.SLOW}[name]())
    assert rows and all(row.passed for row in rows), rows


def test_heat_is_conserved(unoptimised):
    case = Convection(32, 1e6, 0.71, 2.0)
    problem, state = case.problem(), time_stepping.start(case, jax.random.key(0), None)
    advance = time_stepping.make_advance(problem)
    for _ in range(15):
        state, _ = advance(state, 1.0)
    state, inflow = state._replace(T=state.T - 0.1), []
    first = state.T.mean()
    for _ in range(101):
        last, inflow = state.T.mean(), [*inflow, -2 * 32 * problem.diffusivity * (state.T[0] + state.T[-1]).mean()]
        state, _ = advance(state, 0.05)
    assert last - first == pytest.approx(np.trapezoid(inflow, dx=0.05), rel=0.02)
