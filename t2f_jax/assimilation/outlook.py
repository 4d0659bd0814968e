"""Outlooks for estimates that have no model of how their errors change: those are taken to stay where they are."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # it imports each of its parts on first use
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Assimilator, Estimate, Outlook

POINTS = 512  # the cost grows with the cube of their number
FADING = 0.3  # of a point's variance: what a reading at the last time loses, since the errors change on the way
JITTER = 1e-4  # of the largest variance, which keeps a covariance positive in single precision
OWN_ERROR = 0.1  # of a reading, as a share of the mean variance
WIDEST = 1 / 5  # of the domain's shorter side. The errors of wider structures are soon known, and leave narrower ones.


def from_covariance(
    velocity: Float[NDArray, "time n 2"],
    covariance: Float[NDArray, "n channel n channel"],
    noise: Float[NDArray, "n channel"],
    read: list[int],
) -> Outlook:
    matrix = covariance.reshape(noise.size, noise.size).astype(np.float32)
    variance, share = matrix.diagonal().reshape(noise.shape).copy(), np.array(read) / (max(read) or 1)
    matrix[np.diag_indices(noise.size)] += JITTER * variance.max() + 1e-30
    root = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    errors = np.ascontiguousarray(root).reshape(*noise.shape, -1)
    return Outlook(
        velocity, np.broadcast_to(errors, (len(read), *errors.shape)), noise + FADING * share[:, None, None] * variance
    )


def from_error_bars(
    assimilator: Assimilator,
    times: Float[NDArray, " time"],
    position: Float[NDArray, "n 2"],
    read: list[int],
    length: float = math.inf,
    longest_step: float = math.inf,
    at: Callable[[NDArray, NDArray], Estimate] | None = None,
) -> Outlook:
    """`length` is the size of the flow's structures, and over `longest_step` the flow is about linear in time.

    The errors' correlation is taken to depend on distance alone. Where none is stated, it is the same everywhere.
    `at` is a cheaper stand-in for the estimator's own.
    """
    asked = np.linspace(times[0], times[-1], min(max(math.ceil(np.ptp(times) / longest_step) + 1, 3), len(times)))
    estimate = (at or assimilator.at)(np.repeat(asked, len(position)), np.tile(position, (len(asked), 1)))
    velocity = np.stack([estimate[name] for name in "uv"], -1).reshape(len(asked), -1, 2)
    velocity = np.tensordot([np.interp(times, asked, hat) for hat in np.eye(len(asked))], velocity, (0, 0))
    mean, std = (
        np.stack([estimate[name + end][: len(position)] for name in assimilator.channels], 1) for end in ("", "_std")
    )
    std = np.where(np.isnan(mean), 0, np.nan_to_num(std, nan=1.0))
    for quantity in np.split(std, [2], 1):  # the velocity and the temperature count alike
        quantity /= np.sqrt(np.sum(quantity**2) / max(quantity.size, 1)) or 1.0
    x, y = ((position - position.mean(0)) / min(length, WIDEST * assimilator.grid.size.min())).T.astype(np.float32)
    distance = np.sqrt(3 * ((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2))
    correlation = (1 + distance) * np.exp(-distance)  # Matérn 3/2
    covariance = np.zeros((*std.shape, *std.shape), np.float32)
    for c, column in enumerate(std.T):
        covariance[:, c, :, c] = correlation * np.outer(column, column)
    return from_covariance(velocity, covariance, np.full(std.shape, OWN_ERROR), read)
