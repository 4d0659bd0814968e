"""The gradient of the kernel with respect to its settings. Compiling an automatic one takes longer than a whole fit."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import kernel
from t2f_jax.assimilation.gp.kernel import WHERE, Hyperparameters


def _chain(
    s: NDArray, smoothness: float, a: NDArray, b: NDArray | float
) -> tuple[NDArray, NDArray, NDArray, NDArray, float]:
    """For C = a f(s) + b f'(s): f, f', C, ∂C/∂s, and the slope of its sum along the smoothness's logarithm."""
    f, slope, root = kernel.correlation(s, smoothness)
    growth, value = (smoothness + s / 2) / root, a * f + b * slope
    by_smoothness = value @ (1 - growth) + (b * slope) @ (1 / (1 + smoothness) - growth / root)
    return f, slope, value, a * slope + b * kernel.curvature(slope, root, smoothness), smoothness * by_smoothness


def _in_time(value: NDArray, age: NDArray, smoothness: float) -> tuple[float, float]:
    """For a `value` with the factor f(age): its sum's slopes along the logarithms of duration and smoothness."""
    root = kernel.correlation(age, smoothness)[2]
    return value @ ((1 + smoothness) * age / root), smoothness * value @ (1 - (smoothness + age / 2) / root)


def of_flow(
    settings: Hyperparameters, lag: Float[NDArray, "3 pairs"], weights: Float[NDArray, "entries pairs"]
) -> NDArray:
    """Of the sum of `weights` times the entries of `kernel.covariance`."""
    found, t, trace = np.zeros(kernel.SIZE), lag[2], weights[::2].sum(0)
    found[WHERE.constant] = 2 * settings.constant[0] ** 2 * trace.sum()
    amplitude, duration, smoothness = settings.uniform
    age = (t / duration) ** 2
    value = amplitude**2 * trace * kernel.correlation(age, smoothness)[0]
    found[WHERE.uniform] = 2 * value.sum(), *_in_time(value, age, smoothness)

    xx, xy, yy = kernel.metric(settings)
    matrix, by_metric, scalar = np.array([[xx, xy], [xy, yy]]), np.zeros((2, 2)), len(weights) == 1
    for part, mx, my, s, variance in kernel.parts(settings, 1 if scalar else 2, lag):
        length, speed, smoothness = settings.length[part], kernel.travel(settings, part), settings.smoothness[part]
        m, d = np.array([mx, my]), (lag[:2] - speed[:, None] * t) / length
        w = variance * weights
        if scalar:
            _, _, value, by_s, by_smoothness = _chain(s, smoothness, w[0], 0.0)
            by_m = np.zeros_like(m)
        else:
            wxx, wxy, wyy = (w[0], w[1] / 2, w[2]) if part % 2 else (w[2], -w[1] / 2, w[0])
            wm = np.array([wxx * mx + wxy * my, wxy * mx + wyy * my])
            f, slope, value, by_s, by_smoothness = _chain(
                s, smoothness, xx * wxx + 2 * xy * wxy + yy * wyy, 2 * (wm * m).sum(0)
            )
            by_m = 4 * slope * wm
            by_metric += [[f @ wxx, f @ wxy], [f @ wxy, f @ wyy]]
        by_metric += (by_s * d + by_m) @ d.T
        by_d = 2 * by_s * m + matrix @ by_m
        found[[WHERE.amplitude[part], WHERE.smoothness[part]]] = 2 * value.sum(), by_smoothness
        found[WHERE.length[part]] -= np.vdot(by_d, d)
        age = (t / settings.duration[part]) ** 2
        if part not in kernel.EDDIES:
            found[[WHERE.duration[part], *WHERE.steadiness]] += _in_time(value, age, settings.steadiness[0])
        else:
            found[WHERE.duration[part]] -= 2 * by_s @ age
            by_speed = -by_d @ t / length
            found[WHERE.travel] += by_speed * settings.length[0] / settings.duration[0]
            found[[WHERE.length[0], WHERE.duration[0]]] += by_speed @ speed * np.array([1, -1])
    (bxx, bxy), (byx, byy) = by_metric
    found[WHERE.stretch] = (bxx + byy) * settings.stretch * 2 / (xx + yy) + (bxx - byy, bxy + byx)
    return found


def of_errors(
    settings: Hyperparameters, lag: NDArray, same_vehicle: NDArray, inverse_count: NDArray, weights: NDArray
) -> NDArray:
    """The same for `kernel.error_covariance`, with one row of `weights` a component."""
    found, own = np.zeros(kernel.SIZE), weights.sum(0) * kernel.error_covariance(settings, lag, same_vehicle, 0.0)
    found[WHERE.own] = 2 * own.sum(), own @ abs(lag[2]) / settings.own[1]
    found[WHERE.noise] = 2 * settings.noise[0] ** 2 * np.vdot(weights, inverse_count)
    return found
