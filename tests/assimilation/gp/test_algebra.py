"""The kernel and the kriging, against definitions that share no code with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import utide
from scipy import stats

from t2f_jax.assimilation.gp import hyperparameters, kernel, kriging, sampling, tides
from t2f_jax.assimilation.gp.hyperparameters import SIZE, WHERE, WITHOUT_TIDES, unpack
from t2f_jax.assimilation.gp.kriging import Conditioned, Data, Likelihood, System
from t2f_jax.assimilation.gp.neighbours import Neighbours, partition

FREQUENCIES = np.array([1.3, 0.7, 2.6, 1.1])


def some_vector(seed=0, size=SIZE):
    """Every term matters, and the flow is anisotropic and travels."""
    vector = 0.4 * np.random.default_rng(seed).standard_normal(SIZE)
    vector[[*WHERE.noise, WHERE.slip[0]]] -= 2
    vector[WHERE.rotary] -= 1
    return vector[:size]


def some_block(components, count=12):
    random = np.random.default_rng(1)
    counts = random.integers(0, 4, (count, components)).astype(float)
    points, values = random.normal(size=(count, 3)), random.normal(size=counts.shape)
    return Data(points, np.arange(count) // 4, values, counts, np.tile(FREQUENCIES, (count, 1)))


def covariance(vector, lag):
    phases = [wave(frequency * lag[2]) for wave in (np.cos, np.sin) for frequency in FREQUENCIES]
    return np.array(kernel.covariance(kriging.terms_of(vector, 2), unpack(vector), kernel.Lag(*lag, phases)))


def f(s, e):
    return np.exp(e - np.sqrt(e**2 + (1 + e) * s))


def test_the_covariance_is_that_of_a_stream_function_and_a_potential():
    """With f = exp(ε - R), a potential's covariance is length² (1 + R) f / (1 + ε). JAX differentiates that."""
    vector, lag = some_vector(size=WITHOUT_TIDES), np.array([0.3, -0.5, 0.4])
    h = unpack(vector)
    xx, xy, yy = kernel.metric(h.stretch)

    def potential(part, offset):
        d = (offset - (part < 2) * kernel.travel(h) * lag[2]) / h.length[part]
        s, age = xx * d[0] ** 2 + 2 * xy * d[0] * d[1] + yy * d[1] ** 2, (lag[2] / h.duration[part]) ** 2
        e, fading = h.smoothness[part], 1 if part < 2 else f(age, h.steadiness[0])
        root = jnp.sqrt(e**2 + (1 + e) * (s + age * (part < 2)))
        return (h.amplitude[part] * h.length[part]) ** 2 * fading * (1 + root) * jnp.exp(e - root) / (1 + e)

    turn = np.array([[0, -1], [1, 0]])
    hessians = jax.jit(lambda x: [jax.hessian(lambda x, part=part: -potential(part, x))(x) for part in range(4)])
    wanted = sum(np.array(m) if part % 2 else turn @ np.array(m) @ turn.T for part, m in enumerate(hessians(lag[:2])))
    amplitude, duration, e = h.uniform
    shared = h.constant[0] ** 2 + amplitude**2 * f((lag[2] / duration) ** 2, e)
    np.testing.assert_allclose(covariance(vector, lag), wanted + shared * np.eye(2), atol=1e-5)


def test_a_rotary_line_is_a_circle_that_turns_in_its_sense():
    """The mean over the phase of w(t) = √2 a exp(i (ωt + phase)), for each line."""
    vector, lag, phase = some_vector(), np.array([0.3, -0.5, 0.4]), np.arange(8) * np.pi / 4
    vector[WHERE.tidal_axis], wanted = 0, 0
    h = unpack(vector)
    for amplitude, (group, index, sense) in zip(h.rotary, tides.LINES, strict=True):
        w = np.sqrt(2) * amplitude * np.exp(1j * (sense * FREQUENCIES[index] * np.array([[lag[2]], [0]]) + phase))
        later, earlier = np.stack([w.real, w.imag], 1)
        in_space = f((lag[:2] @ lag[:2]) / h.rotary_length[group] ** 2, h.rotary_smoothness[group])
        wanted += (
            later @ earlier.T / 8 * in_space * f((lag[2] / h.rotary_duration[group]) ** 2, h.rotary_steadiness[group])
        )
    np.testing.assert_allclose(covariance(vector, lag) - covariance(vector[:WITHOUT_TIDES], lag), wanted, atol=1e-12)


def test_the_constituents_are_those_of_utide():
    table = utide.ut_constants.const
    hourly = [table.freq[list(table.name).index(name)] for name in tides.NAMES[:3]]
    np.testing.assert_allclose(tides.CONSTITUENTS * 3600 / (2 * np.pi), hourly, rtol=1e-7)


@pytest.mark.parametrize(("components", "size"), [(1, WITHOUT_TIDES), (2, SIZE)])
def test_the_likelihood_and_its_gradient(components, size):
    vectors, system = (some_vector(0, size), some_vector(2, size)), System.of(some_block(components))

    def cost(vector):
        return Likelihood([system], 5.0, vector).cost

    shapes = (system.matrix(kriging.terms_of(vector, components), unpack(vector)) for vector in vectors)
    logs = [stats.multivariate_t(shape=shape, df=5).logpdf(system.values) for shape in shapes]
    assert cost(vectors[0]) - cost(vectors[1]) == pytest.approx(logs[1] - logs[0])
    wanted = [(cost(vectors[0] + step) - cost(vectors[0] - step)) / 2e-5 for step in 1e-5 * np.eye(size)]
    np.testing.assert_allclose(Likelihood([system], 5.0, vectors[0]).gradient(np.ones(size, bool)), wanted, atol=2e-5)


def test_predictions_equal_the_textbook_formula_and_its_differences():
    vector, block, step = some_vector(), some_block(2), 1e-3
    points = np.array([0.2, 0.1, -0.3]) + step * np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    every, h = np.vstack([points, block.point]), unpack(vector)
    joint = np.block([list(row) for row in covariance(vector, (every[:, None] - every).transpose(2, 0, 1))])
    time, known, asked = block.point[:, 2], block.counts.T.ravel() > 0, np.tile(np.arange(17) < 5, 2)
    slip = h.slip[0] ** 2 * (block.vehicle[:, None] == block.vehicle) * np.exp(-abs(time[:, None] - time) / h.slip[1])
    errors = np.kron(np.eye(2), slip) + np.diag(h.noise[0] ** 2 / np.maximum(block.counts.T.ravel(), 1))
    cross = joint[asked][:, ~asked][:, known]
    gain = cross @ np.linalg.inv((joint[~asked][:, ~asked] + errors)[known][:, known])
    along_x, along_y, here = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1], [2 * step, 0, 0, 0, 0]]) / (2 * step)
    rows = np.block([[here, 0 * here], [0 * here, here], [-along_y, along_x], [along_x, along_y]])
    wanted = rows @ (joint[asked][:, asked] - gain @ cross.T) @ rows.T

    kriged = Conditioned(vector, block).predict(points[:1], derivatives=True)
    np.testing.assert_allclose(kriged.mean[0], rows @ gain @ block.values.T.ravel()[known], rtol=2e-4)
    np.testing.assert_allclose([*kriged.variance[0], *kriged.covariance], [*np.diag(wanted), wanted[0, 1]], 2e-4)


@pytest.mark.parametrize(("noise", "tolerance"), [(0.1, 1e-4), (1e-3, 1e-7)])
def test_a_series_of_maps_equals_its_points_and_is_exact_where_the_readings_are(noise, tolerance):
    vector, places = some_vector(), np.random.default_rng(0).normal(size=(5, 2))
    vector[WHERE.noise] = np.log(noise)
    given, points = Conditioned(vector, some_block(2)), np.array([[*at, time] for at in places for time in (0, 0.4, 1)])
    singly = zip(*(given.predict(point[None], True) for point in points), strict=True)
    for together, alone in zip(given.predict(points, True), singly, strict=True):
        np.testing.assert_allclose(together, np.concatenate(alone), atol=tolerance)


def test_drawn_flows_have_the_kernels_covariance():
    vector, lag = some_vector(), np.array([0.5, -0.4, 0.6])
    waves = sampling.draw(vector, np.random.default_rng(0), 1500)
    angle = (lag @ waves.number + lag[2] * FREQUENCIES @ waves.line)[:, None]
    # The mean over the waves' phases, which is known exactly.
    cosine = waves.cosine * np.cos(angle) + waves.sine * np.sin(angle)
    sine = waves.sine * np.cos(angle) - waves.cosine * np.sin(angle)
    drawn = (cosine @ waves.cosine.swapaxes(1, 2) + sine @ waves.sine.swapaxes(1, 2)).mean(0) / 2
    wanted = covariance(vector, lag)
    assert abs(wanted[0, 1] - wanted[1, 0]) > 0.15
    np.testing.assert_allclose(drawn, wanted, atol=0.05)


def test_the_polynomials_are_a_cosine_and_a_sine():
    angle = np.linspace(-30, 30, 1001, dtype=np.float32)
    np.testing.assert_allclose(sampling._cos_sin(jnp.asarray(angle)), [np.cos(angle), np.sin(angle)], atol=1e-5)


def test_a_dense_track_does_not_hide_the_other_vehicles():
    along = np.linspace(0, 1, 3000)
    points = np.vstack([np.column_stack([along, 0 * along, 0 * along]), [[0.5, 0.2, 0]]])
    (block,) = Neighbours(Data(points, *[points] * 4), 1.0).around(np.array([[0.5, 0.07, 0]]))
    assert {1500, 3000} <= set(block) and len(set(block)) == kriging.BLOCK
    blocks = list(partition(points, 1.0))
    assert sorted(np.concatenate(blocks)) == list(range(3001)) and max(map(len, blocks)) <= kriging.BLOCK


def test_a_correction_has_no_part_that_is_the_same_everywhere():
    prior = hyperparameters.as_correction(hyperparameters.prior(2, False, True, None), 5.0)
    assert covariance(prior.high, np.array([30.0, 0, 0])).max() < 1e-6 * covariance(prior.high, np.zeros(3)).max()
