import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2f_jax.physics.derivatives import FiniteDifference, Spectral, with_derived


def errors(back_end, n):
    """The largest errors in f_x, f_y and ∇²f, edges included, for a field that is nowhere periodic."""
    x, y = np.meshgrid(np.arange(n) / n, 0.7 * np.arange(n) / n)
    grow, sin, cos = np.exp(x), np.sin(7 * x + 5 * y), np.cos(7 * x + 5 * y)
    f, d = jnp.asarray(grow * sin + y**2), back_end(0.7 / n, 1 / n)
    exact = grow * (sin + 7 * cos), 5 * grow * cos + 2 * y, grow * (14 * cos - 73 * sin) + 2
    return np.array(
        [np.abs(ours - true).max() for ours, true in zip((d.x(f), d.y(f), d.laplacian(f)), exact, strict=True)]
    )


def test_differences_are_second_order():
    with jax.enable_x64():
        np.testing.assert_allclose(np.log2(errors(FiniteDifference, 64) / errors(FiniteDifference, 128)), 2, atol=0.15)


def test_spectral_is_ten_times_more_accurate():
    assert np.all((errors(FiniteDifference, 64) / errors(Spectral, 64))[:2] > 10)
    with jax.enable_x64():  # in float32, rounding limits a second derivative
        assert np.all(errors(FiniteDifference, 64) / errors(Spectral, 64) > 10)


@pytest.mark.parametrize("back_end", [FiniteDifference, Spectral])
def test_a_hole_spoils_only_its_neighbours(back_end):
    x, y = np.meshgrid(np.arange(16.0), np.arange(16.0))
    f, d = 0.01 * x**2 + y, back_end(1.0, 1.0)
    holes = (x == 8) & (y == 5)
    slope = np.asarray(d.x(jnp.where(holes, jnp.nan, f)))
    spoiled = (abs(x - 8) <= 1) & (y == 5)
    np.testing.assert_array_equal(np.isnan(slope), spoiled)
    np.testing.assert_allclose(slope[~spoiled], 0.02 * x[~spoiled], atol=1e-3)
    # Whatever a network predicts inside the hole has no effect either.
    predicted = d.avoiding(jnp.asarray(holes)).x(jnp.where(holes, 1e3, f))
    np.testing.assert_allclose(predicted[~spoiled], slope[~spoiled], atol=1e-3)


def test_the_matrix_form_has_the_same_stencils():
    f, d = jax.random.normal(jax.random.key(0), (2, 9, 12)), FiniteDifference(0.5, 0.25)
    dense = d.avoiding(jnp.zeros(f.shape, bool))
    for name in ("x", "y", "laplacian"):
        np.testing.assert_allclose(getattr(dense, name)(f), getattr(d, name)(f), atol=1e-4)


def test_derived_quantities_of_a_linear_flow():
    x, y = np.meshgrid(np.arange(6.0), np.arange(5.0))
    gradient = np.array([[1.0, -3.0], [2.0, 0.5]])
    u, v = (jnp.asarray(row[0] * x + row[1] * y) for row in gradient)
    derived = with_derived({"u": u, "v": v, "T": jnp.asarray(4 * x - y)}, FiniteDifference(1.0, 1.0))
    spin, strain = (gradient - gradient.T) / 2, (gradient + gradient.T) / 2
    for name, value in {"vorticity": 5, "dTdx": 4, "Q": (np.sum(spin**2) - np.sum(strain**2)) / 2}.items():
        np.testing.assert_allclose(derived[name], value, rtol=1e-5)
