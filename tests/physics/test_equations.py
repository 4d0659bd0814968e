import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.physics import residuals
from t2f_jax.physics.derivatives import FiniteDifference, Spectral

NU = 0.05
BOUSSINESQ = residuals.Equations(viscosity=NU, diffusivity=NU, buoyancy=1.0)


def taylor_green(t, x, y):
    """With a temperature that is a function of the stream function, and is not buoyant."""
    decay = jnp.exp(-2 * NU * t)
    u, v = jnp.sin(x) * jnp.cos(y), -jnp.cos(x) * jnp.sin(y)
    p = decay**2 * (jnp.cos(2 * x) + jnp.cos(2 * y)) / 4
    return {"u": decay * u, "v": decay * v, "T": decay * jnp.sin(x) * jnp.sin(y), "p": p}


def gravity_wave(t, x, y):
    """A plane wave in a stable stratification T = y, exact at any amplitude when ν = κ."""
    kx, ky = 2.0, 1.0
    k = np.hypot(kx, ky)
    phase, amplitude = kx * x + ky * y - kx / k * t, 0.3 * jnp.exp(-NU * k**2 * t)
    return {
        "u": -ky / kx * amplitude * jnp.cos(phase),
        "v": amplitude * jnp.cos(phase),
        "T": y + amplitude * k / kx * jnp.sin(phase),
        "p": y**2 / 2 - amplitude * ky / (kx * k) * jnp.cos(phase),
    }


SOLUTIONS = {
    "taylor_green": (taylor_green, dataclasses.replace(BOUSSINESQ, buoyancy=0.0)),
    "wave": (gravity_wave, BOUSSINESQ),
}


def terms(solution, equations, n, back_end=FiniteDifference, pressure=True):
    x, y = jnp.meshgrid(0.3 + 2 * jnp.arange(n) / n, 0.1 + 1.5 * jnp.arange(n) / n)
    fields, rates = jax.jvp(lambda t: solution(t, x, y), (0.4,), (1.0,))
    if not pressure:
        del fields["p"]
    return residuals.all_terms(fields, rates, equations, back_end(1.5 / n, 2 / n))


@pytest.mark.parametrize("pressure", [True, False])
@pytest.mark.parametrize("name", SOLUTIONS)
def test_residuals_shrink_at_second_order(name, pressure):
    with jax.enable_x64():
        coarse, fine = (residuals.total(terms(*SOLUTIONS[name], n, pressure=pressure)) for n in (32, 64))
        assert ("vorticity" in fine) != pressure
        for equation in fine:
            # The curl form differentiates twice over, which costs an order in the outer two cells.
            edge = 2 if equation == "vorticity" else 0
            sizes = [
                residuals.rms(
                    r[equation][k * edge : len(r[equation]) - k * edge, k * edge : len(r[equation]) - k * edge]
                )
                for k, r in ((1, coarse), (2, fine))
            ]
            assert 1.8 < np.log2(sizes[0] / sizes[1]) < 2.6, equation


@pytest.mark.parametrize("pressure", [True, False])
@pytest.mark.parametrize("back_end", [FiniteDifference, Spectral])
@pytest.mark.parametrize("wrong", [{}, {"viscosity": 2 * NU}, {"buoyancy": -1.0}, {"diffusivity": 2 * NU}])
def test_only_the_right_equations_balance(back_end, wrong, pressure):
    with jax.enable_x64():
        shares = residuals.imbalance(
            terms(gravity_wave, dataclasses.replace(BOUSSINESQ, **wrong), 64, back_end, pressure)
        )
    assert (max(shares.values()) < 0.05) == (not wrong), shares


def test_spectral_residuals_can_be_jitted_and_differentiated():
    def loss(viscosity):
        by_equation = terms(gravity_wave, dataclasses.replace(BOUSSINESQ, viscosity=viscosity), 32, Spectral)
        return jnp.mean(residuals.total(by_equation)["momentum_y"] ** 2)

    slope = jax.jit(jax.grad(loss))
    assert slope(0.8 * NU) < 0 < slope(1.2 * NU)
