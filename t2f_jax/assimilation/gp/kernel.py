"""The covariance of a velocity (two components) or of a temperature (one), and the prior of its settings.

A velocity is the sum of rotational and divergent parts (Berlinghieri et al., arXiv:2302.10364), a flow that is the
same everywhere but changes in time, and a constant. Points are (x, y, t). Every quantity is of order one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.arrays import AnyArray

# Eddies and then patterns, each rotational and then divergent. A temperature has one of each. Small eddies fade
# sooner than large ones. A pattern waxes and wanes as a whole: it is the mean flow, or the plates of sea ice.
EDDIES = (0, 1)
PARTS = {2: (0, 1, 2, 3), 1: (0, 2)}


class Hyperparameters(NamedTuple):
    """The first four hold one number a part."""

    amplitude: AnyArray
    length: AnyArray
    duration: AnyArray
    smoothness: AnyArray
    steadiness: AnyArray  # the smoothness in time of the patterns
    uniform: AnyArray  # amplitude, duration and smoothness of the part that is the same everywhere
    constant: AnyArray
    own: AnyArray  # amplitude and duration of what one vehicle shares with no other, such as windage
    noise: AnyArray
    stretch: AnyArray  # the anisotropy, as a traceless symmetric matrix's two numbers
    travel: AnyArray  # the eddies' velocity, in lengths a duration


class Prior(NamedTuple):
    """Independent normal distributions, cut at `low` and `high`, of a vector that `unpack` turns to Settings."""

    centre: NDArray
    width: NDArray
    low: NDArray
    high: NDArray

    def holding(self, where: NDArray | slice, value: float | None = None) -> "Prior":
        centre, low, high = self.centre.copy(), self.low.copy(), self.high.copy()
        centre[where] = low[where] = high[where] = centre[where] if value is None else value
        return Prior(centre, self.width, low, high)

    def penalty(self, vector: NDArray) -> NDArray:
        return 0.5 * (((vector - self.centre) / self.width) ** 2).sum(-1)


# The amplitudes' priors are wide, so that a part which the flow lacks can vanish.
# Rows of (median, standard deviation of the logarithm, least, most). The last two settings are not logarithms.
_PRIORS = Hyperparameters(
    amplitude=[(0.4, 3.5, 1e-4, 50)] * 2 + [(0.02, 3.0, 1e-4, 30)] * 2,
    length=[(2.0, 1.4, 1e-4, 50)] * 2 + [(3.0, 1.2, 1e-3, 100)] * 2,
    duration=[(1.0, 2.0, 1e-3, 1e4)] * 2 + [(20.0, 2.0, 1e-2, 1e4)] * 2,
    smoothness=[(30.0, 2.5, 0.02, 1e3)] * 4,
    steadiness=[(3.0, 2.0, 0.02, 1e3)],
    uniform=[(0.1, 2.0, 1e-3, 10), (1.0, 2.0, 1e-3, 1e3), (2.0, 2.0, 0.02, 1e3)],
    constant=[(0.05, 3.0, 1e-3, 30)],
    own=[(0.01, 1.5, 1e-4, 0.2), (3.0, 2.0, 0.1, 1e3)],
    noise=[(0.02, 2.0, 1e-3, 3)],
    stretch=[(0.0, 0.15, -2, 2)] * 2,
    travel=[(0.0, 1.0, -10, 10)] * 2,
)
_ENDS = np.cumsum([len(rows) for rows in _PRIORS])
WHERE = Hyperparameters(*(np.arange(end - len(rows), end) for rows, end in zip(_PRIORS, _ENDS, strict=True)))
SIZE, _LOGARITHMS = int(_ENDS[-1]), int(WHERE.stretch[0])


def prior(components: int, steady: bool, fleet: bool, noise: float | None) -> Prior:
    """Settings that the readings could say nothing about are held."""
    table = np.concatenate(_PRIORS)
    table[:_LOGARITHMS, [0, 2, 3]] = np.log(table[:_LOGARITHMS, [0, 2, 3]])
    found = Prior(*table.T)
    if components == 1:  # zero means nothing for a temperature, and the readings' own mean is only a guess
        found.centre[WHERE.constant], found.width[WHERE.constant] = 0.0, 1.0
    unused = [part for part in PARTS[2] if part not in PARTS[components]]
    found = found.holding(np.concatenate([where[unused] for where in WHERE[:4]]))
    if steady:
        found = found.holding(np.concatenate([WHERE.duration, WHERE.steadiness, WHERE.travel]))
    if steady or not fleet:  # one vehicle cannot tell what it shares with others
        for where in WHERE.own, WHERE.uniform:
            found = found.holding(where).holding(where[:1], np.log(1e-4))
    return found if noise is None else found.holding(WHERE.noise, np.log(max(noise, 1e-4)))


def unpack(vector: AnyArray) -> Hyperparameters:
    """Further axes of `vector` broadcast against those of the lags."""
    values = np.exp(vector[:_LOGARITHMS])
    return Hyperparameters(*((values if at[0] < _LOGARITHMS else vector)[at[0] : at[-1] + 1] for at in WHERE))


def correlation(s: AnyArray, smoothness: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """f(s) = exp(ε - R), df/ds and R = √(ε² + (1 + ε) s), at the squared distance s and the smoothness ε.

    It runs from exp(-√s) at ε = 0 to exp(-s/2) at infinity.
    It is a mixture of Gaussians, whose precisions have an inverse Gaussian distribution, so it is valid in any
    number of dimensions.
    """
    root = np.sqrt(smoothness**2 + (1 + smoothness) * s)
    f = np.exp(smoothness - root)
    return f, -0.5 * (1 + smoothness) * f / root, root


def curvature(slope: AnyArray, root: AnyArray, smoothness: AnyArray) -> AnyArray:
    """d²f/ds²."""
    return -0.5 * (1 + smoothness) * slope / root * (1 + 1 / root)


def metric(settings: Hyperparameters) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The entries xx, xy and yy of the matrix M, of determinant 1, with which distances are measured."""
    a, b = settings.stretch[0], settings.stretch[1]
    diagonal = (1 + a**2 + b**2) ** 0.5
    return diagonal + a, b, diagonal - a


def travel(settings: Hyperparameters, part: int) -> AnyArray:
    return settings.travel * (part in EDDIES) * settings.length[0] / settings.duration[0]


def parts(
    settings: Hyperparameters, components: int, lag: NDArray
) -> Iterator[tuple[int, NDArray, NDArray, NDArray, AnyArray]]:
    """Each part with M d, where d is the lag in its own lengths; its squared distance s; and its variance."""
    (x, y, t), (xx, xy, yy) = lag, metric(settings)
    for part in PARTS[components]:
        if part % 2 == 0:  # a rotational part and the divergent one after it travel together
            speed = travel(settings, part)
            dx, dy = x - speed[0] * t, y - speed[1] * t
            mx, my = xx * dx + xy * dy, xy * dx + yy * dy
            square = dx * mx + dy * my
        scale, variance = 1 / settings.length[part], settings.amplitude[part] ** 2
        s, age = scale**2 * square, (t / settings.duration[part]) ** 2
        if part in EDDIES:
            yield part, scale * mx, scale * my, s + age, variance
        else:
            yield part, scale * mx, scale * my, s, variance * correlation(age, settings.steadiness[0])[0]


def covariance(settings: Hyperparameters, components: int, lag: AnyArray) -> list[AnyArray]:
    """Between points that are `lag` = (x, y, t) apart: [uu, uv, vv], or [TT].

    The gradient of a potential has the covariance f M + 2 f' (M d)(M d)ᵀ. A rotational part is that, turned by 90°.
    """
    xx, xy, yy = metric(settings)
    amplitude, duration, smoothness = settings.uniform
    uu = vv = settings.constant[0] ** 2 + amplitude**2 * correlation((lag[2] / duration) ** 2, smoothness)[0]
    uv = 0.0
    for part, mx, my, s, variance in parts(settings, components, lag):
        f, slope, _ = correlation(s, settings.smoothness[part])
        if components == 1:
            uu = uu + variance * f
            continue
        f, slope = variance * f, 2 * variance * slope
        along_x, across, along_y = f * xx + slope * mx**2, f * xy + slope * mx * my, f * yy + slope * my**2
        uu, uv, vv = (
            (uu + along_x, uv + across, vv + along_y) if part % 2 else (uu + along_y, uv - across, vv + along_x)
        )
    return [uu] if components == 1 else [uu, uv, vv]


def error_covariance(
    settings: Hyperparameters, lag: AnyArray, same_vehicle: AnyArray, inverse_count: AnyArray
) -> AnyArray:
    """Between the errors of two readings of one component. `inverse_count` is 0 unless the two are one."""
    own = settings.own[0] ** 2 * np.exp(-abs(lag[2]) / settings.own[1])
    return same_vehicle * own + inverse_count * settings.noise[0] ** 2


def spin_covariance(settings: Hyperparameters, lag: NDArray) -> NDArray:
    """[[vorticity, divergence], [u, v]]: of the first at a point, with the second at the point `lag` before it."""
    (xx, xy, yy), found = metric(settings), np.zeros((2, 2, *lag.shape[1:]))
    for part, mx, my, s, variance in parts(settings, 2, lag):
        _, slope, root = correlation(s, settings.smoothness[part])
        radial = 4 * curvature(slope, root, settings.smoothness[part]) * (mx**2 + my**2) + 2 * (xx + yy) * slope
        x, y = radial * mx + 4 * slope * (xx * mx + xy * my), radial * my + 4 * slope * (xy * mx + yy * my)
        found[part % 2] += variance / settings.length[part] * np.array((x, y) if part % 2 else (-y, x))
    return found


def spin_variances(settings: Hyperparameters) -> NDArray:
    """Of the vorticity and of the divergence: -f'(0) (2 (tr M)² + 4 tr M²) / length², summed over their parts."""
    xx, xy, yy = metric(settings)
    shape = 2 * (xx + yy) ** 2 + 4 * (xx**2 + 2 * xy**2 + yy**2)
    each = shape * (settings.amplitude / settings.length) ** 2 * 0.5 * (1 + 1 / settings.smoothness)
    return each.reshape(2, 2).sum(0)
