"""The covariance of a velocity (two components) or of a temperature (one), as a sum of terms.

A velocity is the sum of rotational and divergent parts (Berlinghieri et al., arXiv:2302.10364), a flow that is the
same everywhere but changes in time, a constant, and at sea rotary terms. Points are (x, y, t), and every quantity is
of order one. A term is a product of factors, each a function of the hyperparameters and the lags in NumPy or JAX.
Derivatives are finite differences of those functions, so a new term needs only a line in `terms`.
"""

import collections
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import hyperparameters, tides
from t2f_jax.assimilation.gp.hyperparameters import EDDIES, PARTS, Hyperparameters
from t2f_jax.core.arrays import AnyArray

# [TT]; or [uu, uv, vv], the symmetric part, and perhaps (uv - vu) / 2.
Entries = Sequence[AnyArray]
STEP = 1e-6  # of first differences


class Lag(NamedTuple):
    """From one point to another. The arrays broadcast against each other."""

    x: AnyArray
    y: AnyArray
    t: AnyArray
    phases: AnyArray = ()  # cos ωt for each frequency, and then sin ωt
    same_vehicle: AnyArray = 0.0
    inverse_count: Sequence[AnyArray] = (0.0, 0.0)  # by component; 0 unless the two are one observation


class Term(NamedTuple):
    scalars: tuple[Callable[[Hyperparameters, Lag], AnyArray], ...]
    entries: Callable[[Hyperparameters, Lag], Entries]
    # For a term that does not separate into place and time: its entries, then the covariances of the vorticity with u
    # and v, then those of the divergence. Differences would take three times as long, and need double precision.
    with_derivatives: Callable[[Hyperparameters, Lag], Entries] | None = None


def phase_lags(frequencies: AnyArray, first: AnyArray, second: AnyArray) -> list[AnyArray]:
    """`Lag.phases` between times that broadcast. Products of each side's phases spare most of the cosines."""
    xp, cosines, sines = first.__array_namespace__(), list[AnyArray](), list[AnyArray]()
    for frequency in frequencies:
        (a, b), (c, d) = ((xp.cos(frequency * time), xp.sin(frequency * time)) for time in (first, second))
        cosines, sines = [*cosines, a * c + b * d], [*sines, b * c - a * d]
    return cosines + sines


def correlation(s: AnyArray, smoothness: AnyArray) -> tuple[AnyArray, AnyArray]:
    """f(s) = exp(ε - R) and R = √(ε² + (1 + ε) s), at the squared distance s and the smoothness ε.

    It runs from exp(-√s) at ε = 0 to exp(-s/2) at infinity. It is a mixture of Gaussians, whose precisions have an
    inverse Gaussian distribution, so it is valid in any number of dimensions.
    """
    xp, spread = s.__array_namespace__(), (1 + smoothness) * s
    root = xp.sqrt(smoothness**2 + spread)
    return xp.exp(spread / (-smoothness - root)), root  # ε - R, without the cancellation


def metric(stretch: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The entries xx, xy and yy of the symmetric matrix of determinant 1 whose traceless part is `stretch`."""
    diagonal = (1 + stretch[0] ** 2 + stretch[1] ** 2) ** 0.5
    return diagonal + stretch[0], stretch[1], diagonal - stretch[0]


def travel(h: Hyperparameters) -> AnyArray:
    """The eddies' velocity."""
    return h.travel * h.length[0] / h.duration[0]


def _helmholtz(h: Hyperparameters, lag: Lag, part: int, components: int, derivatives: bool = False) -> Entries:
    """The gradient of a potential has the covariance f M + 2 f' (M d)(M d)ᵀ, where d is the lag in its own lengths.

    A rotational part is that, turned by 90°. A temperature has f itself.
    """
    (xx, xy, yy), (x, y), scale = metric(h.stretch), lag[:2], h.length[part] ** -2
    if part in EDDIES:
        x, y = x - travel(h)[0] * lag.t, y - travel(h)[1] * lag.t
    mx, my = xx * x + xy * y, xy * x + yy * y
    s = scale * (x * mx + y * my)
    f, root = correlation(s + (lag.t / h.duration[part]) ** 2 if part in EDDIES else s, h.smoothness[part])
    if components == 1:
        return [f]
    slope = scale * (1 + h.smoothness[part]) * f / root
    along_x, along_y = f * xx - slope * mx**2, f * yy - slope * my**2
    entries = [along_x, f * xy - slope * mx * my, along_y] if part % 2 else [along_y, slope * mx * my - f * xy, along_x]
    if not derivatives:
        return entries
    bend = scale * (1 + h.smoothness[part]) * (1 + root) / root**2 * (mx**2 + my**2) - (xx + yy)
    d_x, d_y = slope * ((bend - 2 * xx) * mx - 2 * xy * my), slope * ((bend - 2 * yy) * my - 2 * xy * mx)
    return [*entries, 0.0, 0.0, d_x, d_y] if part % 2 else [*entries, -d_y, d_x, 0.0, 0.0]


def _part(part: int, components: int) -> Term:
    def variance(h: Hyperparameters, lag: Lag) -> AnyArray:
        return h.amplitude[part] ** 2

    def fading(h: Hyperparameters, lag: Lag) -> AnyArray:
        return correlation((lag.t / h.duration[part]) ** 2, h.steadiness[0])[0]

    entries = functools.partial(_helmholtz, part=part, components=components)
    if part in EDDIES:
        return Term((variance,), entries, functools.partial(entries, derivatives=True))
    return Term((variance, fading), entries)


def _isotropic(components: int, function: Callable[[Hyperparameters, Lag], AnyArray]) -> Term:
    return Term((function,), lambda h, lag: [1.0, 0.0, 1.0][: 2 * components - 1])


def _uniform(h: Hyperparameters, lag: Lag) -> AnyArray:
    amplitude, duration, smoothness = h.uniform
    return h.constant[0] ** 2 + amplitude**2 * correlation((lag.t / duration) ** 2, smoothness)[0]


def _slip(h: Hyperparameters, lag: Lag) -> AnyArray:
    return lag.same_vehicle * h.slip[0] ** 2 * lag.t.__array_namespace__().exp(-abs(lag.t) / h.slip[1])


def _rotary(group: int) -> Term:
    """For w = u + iv, each of the group's lines adds a² exp(iωt) to the covariance of w with its conjugate."""

    def in_space(h: Hyperparameters, lag: Lag) -> AnyArray:
        return correlation((lag.x**2 + lag.y**2) * h.rotary_length[group] ** -2, h.rotary_smoothness[group])[0]

    def in_time(h: Hyperparameters, lag: Lag) -> AnyArray:
        return correlation((lag.t / h.rotary_duration[group]) ** 2, h.rotary_steadiness[group])[0]

    def turning(h: Hyperparameters, lag: Lag) -> Entries:
        even = odd = 0.0
        for index in {line.frequency for line in tides.LINES if line.group == group}:
            own = [(k, line.sense) for k, line in enumerate(tides.LINES) if line[:2] == (group, index)]
            even = even + sum(h.rotary[k] ** 2 for k, _ in own) * lag.phases[index]
            odd = odd - sum(sense * h.rotary[k] ** 2 for k, sense in own) * lag.phases[len(tides.NAMES) + index]
        return [*(entry * even for entry in metric(h.tidal_axis * (group != tides.INERTIAL))), odd]

    return Term((in_space, in_time), turning)


@functools.cache
def terms(components: int, parts: tuple[int, ...] | None = None, groups: tuple[int, ...] = ()) -> tuple[Term, ...]:
    """Those of the flow, with some of the Helmholtz `parts` and the rotary `groups`."""
    helmholtz = (_part(part, components) for part in (PARTS[components] if parts is None else parts))
    return _isotropic(components, _uniform), *helmholtz, *map(_rotary, groups)


@functools.cache
def error_terms(components: int) -> tuple[Term, Term]:
    """What one vehicle shares with no other, such as its windage; and the noise of one observation."""

    def noise(h: Hyperparameters, lag: Lag) -> Entries:
        return [lag.inverse_count[0], 0.0, lag.inverse_count[-1]][: 2 * components - 1]

    return _isotropic(components, _slip), Term((lambda h, lag: h.noise[0] ** 2,), noise)


def _matrix(entries: Entries) -> list[list[AnyArray]]:
    if len(entries) == 1:
        return [list(entries)]
    uu, uv, vv, *odd = entries
    return [[uu, uv + odd[0] if odd else uv], [uv - odd[0] if odd else uv, vv]]


def covariance(some: Sequence[Term], h: Hyperparameters, lag: Lag) -> list[list[AnyArray]]:
    """[[TT]] or [[uu, uv], [vu, vv]], of the first component at a point with the second at the point `lag` before."""
    total: list[AnyArray] = []
    for term in some:
        weight = functools.reduce(operator.mul, (scalar(h, lag) for scalar in term.scalars))
        for k, entry in enumerate(term.entries(h, lag)):
            total[k : k + 1] = [weight * entry + total[k] if k < len(total) else weight * entry]
    return _matrix(total)


def _differenced(values: NDArray, precision: type) -> NDArray:
    """Along the last axis but one, values that are a step to the right and above become derivatives."""
    result: NDArray = np.empty(values.shape, precision)
    result[..., 0, :], result[..., 1:, :] = values[..., 0, :], (values[..., 1:, :] - values[..., :1, :]) / STEP
    return result


def _separated(some: Sequence[Term], h: Hyperparameters, lag: Lag, precision: type) -> list[list[NDArray]]:
    """`covariance`, `_differenced`, for places of shape (n, 1, a, b) and times of shape (n, time, 1, 1).

    Each term is a function of the place times one of the time, so that their sum is a product of matrices.
    """
    places, times, products = lag.x.shape, lag.t.shape, collections.defaultdict(list)

    def split(factors: Sequence[AnyArray], before: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        in_time, in_space = before
        for factor in factors:
            if math.prod(np.shape(factor)[2:]) == 1:
                in_time = in_time * factor
            else:
                in_space = factor if in_space is one else in_space * factor
        return in_time, in_space

    one, total, rows = np.ones(places), [], dict[int, NDArray]()
    for term in some:
        weight = split([scalar(h, lag) for scalar in term.scalars], (np.ones(times), one))
        for k, entry in enumerate(term.entries(h, lag)):
            products[k].append(split([entry], weight))
    for pairs in products.values():
        rows |= {id(own): _differenced(own, precision) for _, own in pairs if id(own) not in rows}
        left: NDArray = np.concatenate([in_time for in_time, _ in pairs], 2, dtype=precision)[..., 0]
        right = np.concatenate([rows[id(own)] for _, own in pairs], 1).reshape(places[0], len(pairs), -1)
        total.append((left @ right).reshape(*times[:2], *places[2:]))
    return _matrix(total)


def with_block(
    some: Sequence[Term], h: Hyperparameters, lag: Lag, derivatives: bool, precision: type = np.float64
) -> NDArray:
    """The covariance of a block's values with those at other points, as (component, n, time, quantity, place).

    The lag's places have the shape (n, 1, 1, place), and its times (n, time, 1, 1) or (n, 1, 1, place). The quantities
    are the components, and with `derivatives` the vorticity and the divergence.
    """
    separable, moved = [term for term in some if not term.with_derivatives], lag
    if derivatives:
        moved = lag._replace(x=lag.x + [[0], [STEP], [0]], y=lag.y + [[0], [0], [STEP]])
    if lag.t.shape[1] > 1:
        rows = _separated(separable, h, moved, precision)
    else:
        shape = np.broadcast_shapes(moved.x.shape, lag.t.shape)
        whole = covariance(separable, h, moved)
        rows = [[_differenced(np.broadcast_to(entry, shape), precision) for entry in row] for row in whole]
    table = np.empty((len(rows), *lag.t.shape[:2], len(rows) + 2 * derivatives, lag.x.shape[-1]), precision)
    quantities = [[entry[:, :, 0] for entry in row] for row in rows]
    if derivatives:
        quantities.append([v[:, :, 1] - u[:, :, 2] for u, v in zip(*rows, strict=True)])
        quantities.append([u[:, :, 1] + v[:, :, 2] for u, v in zip(*rows, strict=True)])
    h = Hyperparameters(*(np.asarray(each, precision) for each in h))
    lag = Lag(*(each[:, :, 0].astype(precision) for each in lag[:3]))
    for term in some:
        if term.with_derivatives:
            weight = math.prod(scalar(h, lag) for scalar in term.scalars)
            entries = [weight * entry for entry in (term.with_derivatives if derivatives else term.entries)(h, lag)]
            for row, own in zip(quantities, [*_matrix(entries[:3]), entries[3:5], entries[5:]], strict=False):
                row[:] = [a + b if np.ndim(b) else a for a, b in zip(row, own, strict=True)]
    for quantity, row in enumerate(quantities):
        for component, values in enumerate(row):
            table[component, :, :, quantity] = values
    return table


def derivative_variances(some: Sequence[Term], h: Hyperparameters, still: Lag) -> NDArray:
    """Of the vorticity and the divergence, from central differences. `still` is the lag from a point to itself."""
    step = 3e-4
    points = step / 2 * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    along_x, along_y = points / (step**2 / 2)
    lag = still._replace(x=points[0, :, None] - points[0], y=points[1, :, None] - points[1])
    weights = np.array([[*-along_y, *along_x], [*along_x, *along_y]])
    return np.einsum("ai,ij,aj->a", weights, np.block(covariance(some, h, lag)), weights)


@functools.cache
def _arguments(factor: Callable[[Hyperparameters, Lag], AnyArray]) -> NDArray:
    """Which hyperparameters a factor depends on, by trying each."""
    random, size = np.random.default_rng(0), hyperparameters.SIZE
    vectors = random.uniform(-0.3, 0.3, (size, 1)) + 0.1 * np.eye(size, size + 1)
    x, y, t = random.random((3, 1))
    lag = Lag(x, y, t, [*random.random((2 * len(tides.NAMES), 1))], 1.0, (1.0, 1.0))
    value = factor(hyperparameters.unpack(vectors), lag)
    values = np.array([np.broadcast_to(entry, size + 1) for entry in (value if isinstance(value, list) else [value])])
    return np.flatnonzero((abs(values[:, :-1] - values[:, -1:]) > 1e-12).any(0))


def gradient(some: Sequence[Term], vector: NDArray, free: NDArray, pairs: Sequence[tuple[Lag, NDArray]]) -> NDArray:
    """Of the sum of weights times `Entries`, over the `free` hyperparameters. `pairs` holds lags with their weights.

    Only the factor that depends on a hyperparameter is evaluated again, which costs about as much as a formula.
    """
    slope, h = np.zeros(len(vector)), hyperparameters.unpack(vector)
    moved = {k: hyperparameters.unpack(vector + STEP * (np.arange(len(vector)) == k)) for k in np.flatnonzero(free)}

    def dot(weight: AnyArray, value: AnyArray) -> float:
        return weight @ value if np.ndim(value) else value and value * weight.sum()

    for lag, weights in pairs:
        for term in some:
            scalars, entries = [scalar(h, lag) for scalar in term.scalars], term.entries(h, lag)
            weighted = math.prod(scalars) * weights[: len(entries)]
            before = sum(map(dot, weighted, entries))
            for k in moved.keys() & _arguments(term.entries):
                slope[k] += sum(map(dot, weighted, term.entries(moved[k], lag))) - before
            contracted = sum(weight * entry for weight, entry in zip(weights, entries, strict=False))
            for index, scalar in enumerate(term.scalars):
                others = math.prod(scalars[:index] + scalars[index + 1 :], start=contracted)
                for k in moved.keys() & _arguments(scalar):
                    slope[k] += dot(others, scalar(moved[k], lag) - scalars[index])
    return slope / STEP


@functools.lru_cache(4096)
def depending_on(some: tuple[Term, ...], index: int) -> list[Term]:
    return [term for term in some if any(index in _arguments(factor) for factor in (*term.scalars, term.entries))]
