"""Making the predicted standard deviation mean what it says, and checking that it does."""

import statistics

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

LEVEL = 0.9
HALF_WIDTH = statistics.NormalDist().inv_cdf(0.5 + LEVEL / 2)  # of the interval, in standard deviations

Windows = Float[NDArray, "n channel y x"]


def _by_channel(predicted: Windows, std: Windows, true: Windows) -> list[tuple[NDArray, NDArray]]:
    """The size of the error and the deviation, at the known points."""
    known = ~np.isnan(true)
    return [(np.abs(predicted[:, c] - true[:, c])[known[:, c]], std[:, c][known[:, c]]) for c in range(true.shape[1])]


def is_covered(error: NDArray, std: NDArray) -> NDArray:
    """Whether each error lies inside its interval."""
    return np.abs(error) <= HALF_WIDTH * std


def interval_score(error: NDArray, std: NDArray) -> float:
    """The mean half-width plus a penalty on misses, which the true quantiles make least."""
    return float(np.mean(HALF_WIDTH * std + np.maximum(np.abs(error) - HALF_WIDTH * std, 0) / (1 - LEVEL)))


def sufficient(needs: NDArray) -> float:
    """The least correction with which the interval holds, given the one that each error alone needs."""
    return float(np.quantile(needs, LEVEL))


def inflation(scores: NDArray) -> float:
    """The factor on standard deviations with which the interval covers errors that are `scores` of them in size."""
    return sufficient(scores) / HALF_WIDTH


def shortfall(error: NDArray, std: NDArray) -> NDArray:
    """What each standard deviation needs added in quadrature for its interval to cover the error."""
    return np.sqrt(np.maximum((error / HALF_WIDTH) ** 2 - std**2, 0))


def factors(predicted: Windows, std: Windows, true: Windows) -> list[float]:
    """By channel, the multiple of `std` whose interval covers 90% of these values."""
    return [inflation(error / s) for error, s in _by_channel(predicted, std, true)]


def coverage(predicted: Windows, std: Windows, true: Windows) -> list[float]:
    return [float(np.mean(is_covered(error, s))) for error, s in _by_channel(predicted, std, true)]


def reliability(predicted: Windows, std: Windows, true: Windows, bins: int = 10) -> list[dict[str, list[float]]]:
    """By channel, the rms deviation and the rms error of points grouped by their deviation."""
    curves = []
    for error, s in _by_channel(predicted, std, true):
        thinned = slice(None, None, 1 + 2 * (len(s) // 400_000))
        groups = np.array_split(np.argsort(s[thinned]), bins)
        series = {"std": s[thinned], "error": error[thinned]}
        curves.append({name: [float(np.sqrt(np.mean(v[g] ** 2))) for g in groups] for name, v in series.items()})
    return curves
