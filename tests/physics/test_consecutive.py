import numpy as np
import pytest

from t2f_jax.physics import residuals
from t2f_jax.physics.derivatives import FiniteDifference

H, NU, KAPPA, CELLS = 0.05, 0.2, 0.3, 24
STREAM = (0.7, -0.4)


def carried_vortices(time, corners):
    """Taylor-Green vortices in a uniform stream, and a temperature that follows their stream function."""
    line = np.arange(CELLS)
    x = H * (corners[:, 0, None, None] + line[None, None, :]) - STREAM[0] * time
    y = H * (corners[:, 1, None, None] + line[None, :, None]) - STREAM[1] * time
    decay = np.exp(-2 * NU * time)
    return {
        "u": STREAM[0] + decay * np.sin(x) * np.cos(y),
        "v": STREAM[1] - decay * np.cos(x) * np.sin(y),
        "T": np.exp(-2 * KAPPA * time) * np.sin(x) * np.sin(y),
    }


def imbalance(equations, shift_error=0):
    first, shift = np.array([[3, 5], [9, 2], [0, 7]]), np.array([[4, -3], [-2, 5], [0, 0]])
    earlier, inside = residuals.aligned(carried_vortices(0.0, first), shift + shift_error)
    later = carried_vortices(0.1, first + shift)
    terms = residuals.terms(earlier, later, 0.1, equations, FiniteDifference(H, H))
    inside = np.asarray(inside)[:, 2:-2, 2:-2]
    assert 0.6 < inside.mean() < 1
    return residuals.imbalance({n: {k: f[:, 2:-2, 2:-2][inside] for k, f in t.items()} for n, t in terms.items()})


def test_an_exact_solution_seen_through_a_moving_window_leaves_no_residual():
    shares = imbalance(residuals.Equations(NU, KAPPA))
    assert set(shares) == {"continuity", "vorticity", "heat"} and max(shares.values()) < 0.01


@pytest.mark.parametrize(
    ("name", "equations", "shift_error"),
    [("vorticity", (2 * NU, KAPPA), 0), ("heat", (NU, 2 * KAPPA), 0), ("heat", (NU, KAPPA), 1)],
)
def test_a_wrong_coefficient_or_shift_leaves_one(name, equations, shift_error):
    assert imbalance(residuals.Equations(*equations), shift_error)[name] > 0.1
