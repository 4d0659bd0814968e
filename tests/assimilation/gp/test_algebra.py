"""The kernel and the kriging, against definitions that share no code with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from t2f_jax.assimilation.gp import kernel, kriging, sampling
from t2f_jax.assimilation.gp.kriging import Data, System
from t2f_jax.assimilation.gp.neighbours import Neighbours, partition


def some_vector(seed=0):
    """Every part matters, and the flow is anisotropic and travels."""
    vector = 0.4 * np.random.default_rng(seed).standard_normal(kernel.SIZE)
    vector[[*kernel.WHERE.noise, kernel.WHERE.own[0]]] -= 2
    return vector


def some_block(components, count=12):
    random = np.random.default_rng(1)
    counts = random.integers(0, 4, (count, components)).astype(float)
    return Data(random.normal(size=(count, 3)), np.arange(count) // 4, random.normal(size=counts.shape), counts)


def test_the_covariance_is_that_of_a_stream_function_and_a_potential():
    """With f = exp(ε - R), a potential's covariance is length² (1 + R) f / (1 + ε). JAX differentiates that."""
    settings, lag = kernel.unpack(some_vector()), np.array([0.3, -0.5, 0.4])
    xx, xy, yy = kernel.metric(settings)

    def potential(part, offset):
        d = (offset - kernel.travel(settings, part) * lag[2]) / settings.length[part]
        s, age = xx * d[0] ** 2 + 2 * xy * d[0] * d[1] + yy * d[1] ** 2, (lag[2] / settings.duration[part]) ** 2
        e, slow = settings.smoothness[part], settings.steadiness[0]
        root = jnp.sqrt(e**2 + (1 + e) * (s + age * (part < 2)))
        fading = 1 if part < 2 else np.exp(slow - np.sqrt(slow**2 + (1 + slow) * age))
        return (
            (settings.amplitude[part] * settings.length[part]) ** 2 * fading * (1 + root) * jnp.exp(e - root) / (1 + e)
        )

    turn = np.array([[0, -1], [1, 0]])
    hessians = jax.jit(lambda x: [jax.hessian(lambda x, part=part: -potential(part, x))(x) for part in range(4)])
    wanted = sum(np.array(h) if part % 2 else turn @ np.array(h) @ turn.T for part, h in enumerate(hessians(lag[:2])))
    amplitude, duration, e = settings.uniform
    shared = settings.constant[0] ** 2 + amplitude**2 * np.exp(e - np.sqrt(e**2 + (1 + e) * (lag[2] / duration) ** 2))
    uu, uv, vv = kernel.covariance(settings, 2, lag)
    np.testing.assert_allclose([[uu, uv], [uv, vv]], wanted + shared * np.eye(2), atol=1e-5)


@pytest.mark.parametrize("components", [1, 2])
def test_the_likelihood_and_its_slope(components):
    vector, system = some_vector(), System.of(some_block(components))
    other = some_vector(2)
    values = [kriging.surprise_and_slope(v, system, 5.0)[0] for v in (vector, other)]
    logs = [
        stats.multivariate_t(shape=system.matrix(kernel.unpack(v)), df=5).logpdf(system.values) for v in (vector, other)
    ]
    assert values[0] - values[1] == pytest.approx(logs[1] - logs[0])
    rise = [
        [kriging.surprise_and_slope(vector + s, system, 5.0)[0] for s in (e, -e)] for e in 1e-5 * np.eye(kernel.SIZE)
    ]
    np.testing.assert_allclose(
        kriging.surprise_and_slope(vector, system, 5.0)[1], -np.diff(rise)[:, 0] / 2e-5, atol=1e-6
    )


def test_predictions_equal_the_textbook_formula_and_its_differences():
    settings, block, step = kernel.unpack(some_vector()), some_block(2), 1e-3
    points = np.array([0.2, 0.1, -0.3]) + step * np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    every = np.vstack([points, block.point])
    uu, uv, vv = kernel.covariance(settings, 2, (every[:, None] - every).transpose(2, 0, 1))
    joint, asked = np.block([[uu, uv], [uv, vv]]), np.tile(np.arange(17) < 5, 2)
    time, known = block.point[:, 2], block.counts.T.ravel() > 0
    own = (
        settings.own[0] ** 2
        * (block.vehicle[:, None] == block.vehicle)
        * np.exp(-abs(time[:, None] - time) / settings.own[1])
    )
    errors = np.kron(np.eye(2), own) + np.diag(settings.noise[0] ** 2 / np.maximum(block.counts.T.ravel(), 1))
    cross = joint[asked][:, ~asked][:, known]
    gain = cross @ np.linalg.inv((joint[~asked][:, ~asked] + errors)[known][:, known])
    along_x, along_y, here = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1], [2 * step, 0, 0, 0, 0]]) / (2 * step)
    rows = np.block([[here, 0 * here], [0 * here, here], [-along_y, along_x], [along_x, along_y]])
    covariance = rows @ (joint[asked][:, asked] - gain @ cross.T) @ rows.T

    found = kriging.predict(settings, block, points[:1], spin=True)
    np.testing.assert_allclose(found.mean[0], rows @ gain @ block.values.T.ravel()[known], rtol=1e-4)
    np.testing.assert_allclose([*found.variance[0], *found.covariance], [*np.diag(covariance), covariance[0, 1]], 1e-4)


def test_drawn_flows_have_the_kernels_covariance():
    vector, random, points = some_vector(), np.random.default_rng(0), np.array([[0.5, -0.4, 0.6], [0, 0, 0]])
    flows = [sampling.draw(vector, random) for _ in range(400)]
    # The mean over the waves' phases, which is known exactly.
    found = np.mean([(f.velocity.T * np.cos(points @ f.number)[:, None]) @ f.velocity / 2 for f in flows], 0)
    uu, uv, vv = kernel.covariance(kernel.unpack(vector), 2, points.T)
    np.testing.assert_allclose(found, np.array([[uu, uv], [uv, vv]]).transpose(2, 0, 1), atol=0.08)


def test_a_dense_track_does_not_hide_the_other_vehicles():
    along = np.linspace(0, 1, 3000)
    points = np.vstack([np.column_stack([along, 0 * along, 0 * along]), [[0.5, 0.2, 0]]])
    (block,) = Neighbours(points, 1.0).around(np.array([[0.5, 0.07, 0]]))
    assert {1500, 3000} <= set(block) and len(set(block)) == kriging.BLOCK
    blocks = list(partition(points, 1.0))
    assert sorted(np.concatenate(blocks)) == list(range(3001)) and max(map(len, blocks)) <= kriging.BLOCK
