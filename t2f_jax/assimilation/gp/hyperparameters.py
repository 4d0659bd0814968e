"""The kernel's hyperparameters as one vector, and their prior."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import tides
from t2f_jax.core.arrays import AnyArray

# Eddies and then patterns, each rotational and then divergent. A temperature has one of each. Small eddies fade
# sooner than large ones. A pattern waxes and wanes as a whole: it is the mean flow, or the plates of sea ice.
EDDIES = (0, 1)
PARTS = {2: (0, 1, 2, 3), 1: (0, 2)}
ABSENT = -50.0  # the logarithm of the amplitude of a term that the flow lacks


class Hyperparameters(NamedTuple):
    """In the order in which a saved estimator holds them. The first four have one number a part."""

    amplitude: AnyArray
    length: AnyArray
    duration: AnyArray
    smoothness: AnyArray
    steadiness: AnyArray  # the smoothness in time of the patterns
    uniform: AnyArray  # amplitude, duration and smoothness of the part that is the same everywhere
    constant: AnyArray
    slip: AnyArray  # amplitude and duration of what one vehicle shares with no other
    noise: AnyArray
    stretch: AnyArray  # the anisotropy, as a traceless symmetric matrix's two numbers
    travel: AnyArray  # the eddies' velocity, in lengths a duration
    # A vector may end here.
    tidal_axis: AnyArray  # as `stretch`: a tide in a channel runs to and fro along it
    rotary: AnyArray  # the amplitude of each of tides.LINES
    rotary_length: AnyArray  # these four have one number a group
    rotary_duration: AnyArray
    rotary_smoothness: AnyArray
    rotary_steadiness: AnyArray


class Prior(NamedTuple):
    """Independent normal distributions, cut at `low` and `high`, of a vector that `unpack` reads."""

    centre: NDArray
    width: NDArray
    low: NDArray
    high: NDArray

    def holding(self, where: NDArray | slice, value: NDArray | float | None = None) -> "Prior":
        centre, low, high = self.centre.copy(), self.low.copy(), self.high.copy()
        centre[where] = low[where] = high[where] = centre[where] if value is None else value
        return Prior(centre, self.width, low, high)

    def penalty(self, vector: NDArray) -> NDArray:
        return 0.5 * (((vector - self.centre) / self.width) ** 2).sum(-1)


# The amplitudes' priors are wide, so that a part which the flow lacks can vanish.
# Rows of (median, standard deviation of the logarithm, least, most). Those in _LINEAR are not logarithms.
_PRIORS = Hyperparameters(
    amplitude=[(0.4, 3.5, 1e-4, 50)] * 2 + [(0.02, 3.0, 1e-4, 30)] * 2,
    length=[(2.0, 1.4, 1e-4, 50)] * 2 + [(3.0, 1.2, 1e-3, 100)] * 2,
    duration=[(1.0, 2.0, 1e-3, 1e4)] * 2 + [(20.0, 2.0, 1e-2, 1e4)] * 2,
    smoothness=[(30.0, 2.5, 0.02, 1e3)] * 4,
    steadiness=[(3.0, 2.0, 0.02, 1e3)],
    uniform=[(0.1, 2.0, 1e-3, 10), (1.0, 2.0, 1e-3, 1e3), (2.0, 2.0, 0.02, 1e3)],
    constant=[(0.05, 3.0, 1e-3, 30)],
    slip=[(0.01, 1.5, 1e-4, 0.2), (3.0, 2.0, 0.1, 1e3)],
    noise=[(0.02, 2.0, 1e-3, 3)],
    stretch=[(0.0, 0.15, -2, 2)] * 2,
    travel=[(0.0, 1.0, -10, 10)] * 2,
    tidal_axis=[(0.0, 0.7, -5, 5)] * 2,
    rotary=[(0.1, 2.0, 1e-3, 10)] * len(tides.LINES),
    rotary_length=[(metres, 1.0, metres / 30, metres * 300) for metres, _ in tides.GROUPS],
    rotary_duration=[(3600 * hours, 1.0, 3600 * hours / 8, 3600 * hours * 100) for _, hours in tides.GROUPS],
    rotary_smoothness=[(1.0, 1.0, 0.1, 100)] * len(tides.GROUPS),
    rotary_steadiness=[(0.3, 1.0, 0.02, 100)] * len(tides.GROUPS),
)
_ENDS = np.cumsum([len(rows) for rows in _PRIORS])
WHERE = Hyperparameters(*(np.arange(end - len(rows), end) for rows, end in zip(_PRIORS, _ENDS, strict=True)))
SIZE, WITHOUT_TIDES = int(_ENDS[-1]), int(WHERE.tidal_axis[0])
_LINEAR = np.isin(np.arange(SIZE), [*WHERE.stretch, *WHERE.travel, *WHERE.tidal_axis])
_SLICES = [(slice(at[0], at[-1] + 1), _LINEAR[at[0]]) for at in WHERE]


def _table() -> NDArray:
    table = np.concatenate(_PRIORS)
    sizes = np.ix_(np.flatnonzero(~_LINEAR), np.array([0, 2, 3]))
    table[sizes] = np.log(table[sizes])
    return table


def prior(components: int, steady: bool, fleet: bool, noise: float | None) -> Prior:
    """Without rotary terms. Hyperparameters that the observations could say nothing about are held."""
    result = Prior(*_table()[:WITHOUT_TIDES].T)
    if components == 1:  # zero means nothing for a temperature, and the observations' own mean is only a guess
        result.centre[WHERE.constant], result.width[WHERE.constant] = 0.0, 1.0
    unused = [part for part in PARTS[2] if part not in PARTS[components]]
    result = result.holding(np.concatenate([where[unused] for where in WHERE[:4]]))
    if steady:
        result = result.holding(np.concatenate([WHERE.duration, WHERE.steadiness, WHERE.travel]))
    if steady or not fleet:  # one vehicle cannot tell what it shares with others
        for where in WHERE.slip, WHERE.uniform:
            result = result.holding(where).holding(where[:1], np.log(1e-4))
    return result if noise is None else result.holding(WHERE.noise, np.log(max(noise, 1e-4)))


def with_tides(plain: Prior, metres: float, seconds: float, resolved: NDArray) -> Prior:
    """The prior of the whole vector, for points whose units of length and time are so many metres and seconds.

    The lines of the frequencies that are not `resolved` are absent.
    """
    table = _table()
    for where, unit in (WHERE.rotary_length, metres), (WHERE.rotary_duration, seconds):
        table[np.ix_(where, [0, 2, 3])] -= np.log(unit)
    table[:WITHOUT_TIDES] = np.column_stack(plain)
    return Prior(*table.T).holding(WHERE.rotary[[not resolved[line.frequency] for line in tides.LINES]], ABSENT)


def as_correction(whole: Prior, duration: float) -> Prior:
    """For what a background leaves: nothing of it reaches far beyond the tracks, or lasts longer than their log."""
    result, high = whole.holding(np.array([WHERE.constant[0], WHERE.uniform[0]]), ABSENT), whole.high.copy()
    high[WHERE.length], high[WHERE.duration] = np.log(3.0), np.log(duration or 1.0)
    high = np.where(result.high > result.low, np.maximum(high, result.low), result.high)
    return result._replace(centre=np.minimum(result.centre, high), high=high)


def unpack(vector: AnyArray) -> Hyperparameters:
    """Further axes of `vector` broadcast against those of the lags."""
    values = vector.__array_namespace__().exp(vector)
    return Hyperparameters(*((vector if is_linear else values)[where] for where, is_linear in _SLICES))


def present(vector: NDArray, components: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The Helmholtz parts and the rotary groups that are not absent."""
    lines = np.flatnonzero(vector[WHERE.rotary] > ABSENT) if len(vector) == SIZE else ()
    parts = tuple(part for part in PARTS[components] if vector[WHERE.amplitude[part]] > ABSENT)
    return parts, tuple(sorted({tides.LINES[line].group for line in lines}))
