"""An outlook for an estimate that gives only error bars: their correlation is taken to depend on distance alone."""

import math

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Assimilator, Outlook

OWN_ERROR = 0.1  # of a reading, as a share of the mean variance
WIDEST = 1 / 5  # of the domain's shorter side. The errors of wider structures are soon known, and leave narrower ones.


def from_error_bars(
    assimilator: Assimilator,
    times: Float[NDArray, " time"],
    position: Float[NDArray, "n 2"],
    length: float = math.inf,
    longest_step: float = math.inf,
) -> Outlook:
    """`length` is the size of the flow's structures, and over `longest_step` the flow is about linear in time.

    Where no error is stated, it is taken to be the same everywhere.
    """
    asked = np.linspace(times[0], times[-1], min(max(math.ceil(np.ptp(times) / longest_step) + 1, 3), len(times)))
    estimate = assimilator.at(np.repeat(asked, len(position)), np.tile(position, (len(asked), 1)))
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
    return Outlook(velocity, covariance, np.full(std.shape, OWN_ERROR))
