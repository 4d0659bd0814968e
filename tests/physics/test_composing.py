"""The step under jax.vmap and jax.grad."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.physics.solver.boundaries import Boundaries
from t2f_jax.physics.solver.convection import Convection
from t2f_jax.physics.solver.cylinder import Cylinder
from t2f_jax.physics.solver.projection import Fluid, Problem, State, make_step

pytestmark = pytest.mark.usefixtures("unoptimised")
CASES = {
    "rb": (Convection(16, 1e4, 0.7, 1.0, perturbation=0.4), {"rayleigh": 1e5}),
    "cylinder": (Cylinder(16, 20.0, 6.0, 3.0, (1.5, 1.4)), {"reynolds": 50.0}),
}


def marched(problem, steps=4, dt=0.02):
    step = make_step(problem)
    return lambda state, fluid=None: jax.lax.scan(lambda s, _: (step(s, dt, fluid), None), state, length=steps)[0]


def fluid_of(case):
    return Fluid(case.equations.viscosity, case.equations.diffusivity)


@pytest.mark.parametrize("name", CASES)
def test_an_ensemble_equals_its_members_each_with_its_own_fluid(name):
    case, change = CASES[name]
    members = [case, dataclasses.replace(case, **change)]
    states = [jax.jit(member.first_state)(jax.random.key(k)) for k, member in enumerate(members)]
    stacked = jax.tree.map(lambda *parts: jnp.array(parts), *zip(states, map(fluid_of, members), strict=True))
    together = jax.jit(jax.vmap(marched(case.problem())))(*stacked)
    for k, (member, state) in enumerate(zip(members, states, strict=True)):
        alone = jax.jit(marched(member.problem()))(state)
        np.testing.assert_allclose(together.u[k], alone.u, atol=1e-5)
        np.testing.assert_allclose(together.v[k], alone.v, atol=1e-5)
    assert np.abs(together.u[0] - together.u[1]).max() > 1e-4


@pytest.mark.parametrize("name", CASES)
def test_gradients_by_the_state_and_the_viscosity_equal_differences(name):
    case = CASES[name][0]
    with jax.enable_x64():
        march, fluid = marched(case.problem()), fluid_of(case)
        state = jax.jit(case.first_state)(jax.random.key(0))
        push = jax.tree.map(lambda f: np.random.default_rng(0).standard_normal(f.shape), state)

        def energy(state, viscosity):
            last = march(state, fluid._replace(viscosity=viscosity))
            return jnp.sum(last.u**2) + jnp.sum(last.v**2)

        by_state, by_viscosity = jax.jit(jax.grad(energy, (0, 1)))(state, fluid.viscosity)
        moved = jax.jit(lambda a, b: energy(jax.tree.map(lambda f, p: f + a * p, state, push), fluid.viscosity + b))
        h = 1e-7
        along = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, by_state, push)))
        assert float(along) == pytest.approx(float(moved(h, 0.0) - moved(-h, 0.0)) / (2 * h), rel=1e-4)
        assert float(by_viscosity) == pytest.approx(float(moved(0.0, h) - moved(0.0, -h)) / (2 * h), rel=1e-4)


def test_the_gradient_by_the_viscosity_is_that_of_a_decaying_shear_flow():
    """u = sin(y) exp(-νt), so the log of its energy falls by 2t for each unit of ν."""
    periodic, free = Boundaries(None, None), (np.ones((1, 1)),) * 2
    problem = Problem((32, 4), (2 * np.pi, 1.0), 0.1, periodic, periodic, periodic, free)
    start = State(jnp.tile(jnp.sin(problem.centres[0])[:, None], 5), jnp.zeros((33, 4)), jnp.zeros((32, 4)))
    march = marched(problem, steps=20, dt=0.05)
    slope = jax.jit(jax.grad(lambda viscosity: jnp.log(jnp.sum(march(start, Fluid(viscosity)).u ** 2))))(0.05)
    assert slope == pytest.approx(-2.0, rel=0.005)


@pytest.mark.parametrize("perturbation", [0.05, -0.05])
def test_periodic_rolls_that_have_wandered_are_moved_back(perturbation):
    case = Convection(16, 1e4, 0.71, 2.0, True, perturbation)
    wave = np.tile(np.cos(np.pi * (case.problem().centres[1] - 0.375)), (17, 1))
    state = case.oriented(State(np.pad(wave[1:], ((0, 0), (0, 1)), "wrap"), wave, wave[1:], wave[1:]))
    expected = np.sign(perturbation) * np.cos(np.pi * case.problem().centres[1])
    np.testing.assert_allclose([state.v[5], state.T[5], state.u[5, :-1]], [expected] * 3, atol=1e-6)
    np.testing.assert_array_equal(state.u[:, 0], state.u[:, -1])
