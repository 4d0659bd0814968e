"""The buddy check: finding observations, and whole vehicles, that their neighbours contradict."""

import numpy as np
import pandas as pd
from jaxtyping import Bool
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import kriging
from t2f_jax.assimilation.gp.kriging import Data
from t2f_jax.assimilation.gp.neighbours import partition
from t2f_jax.core.land import LandMask
from t2f_jax.core.threads import single_threaded

OUTLYING = 8.0  # standard deviations
DISCORD = 7.0  # times the usual squared error of a vehicle that is left out
PINNED = 0.1  # of the readings' variance
SAMPLED = 200  # blocks
JUDGED = 48  # values, before a vehicle can be called faulty
_MEDIAN_SQUARE = 0.455  # of a standard normal variable


def _contradicted(precision: NDArray, values: NDArray, row: NDArray) -> list[int]:
    """Leaves out the worst observation, since it also accuses the others, until no outlier is left."""
    rejected: list[int] = []
    most = len(np.unique(row)) // 4
    while len(rejected) < most and len(values) > 6:
        dual = precision @ values
        squares = dual**2 / precision.diagonal()  # each value's error when the others predict it, over its variance
        out = row == row[squares.argmax()]
        # A block may be rougher than most. Both measures of that are too high if it holds outliers.
        by_rest = (values @ dual - squares[out].sum()) / np.sum(~out)
        if squares.max() < OUTLYING**2 or squares.max() < OUTLYING**2 * min(
            np.median(squares) / _MEDIAN_SQUARE, by_rest
        ):
            break
        rejected.append(row[out][0])
        across = precision[np.ix_(~out, out)]
        precision = precision[np.ix_(~out, ~out)] - across @ np.linalg.solve(precision[np.ix_(out, out)], across.T)
        values, row = values[~out], row[~out]
    return rejected


@single_threaded
def outliers(
    vector: NDArray, data: Data, pace: float, land: LandMask | None, among: NDArray | None = None
) -> Bool[NDArray, " n"]:
    """Rows that their neighbours contradict. If `among` marks some rows, only those are judged."""
    is_outlier = np.zeros(len(data.point), bool)
    for rows in partition(data.point, pace, land):
        if among is None or among[rows].any():
            system = kriging.System.of(data.take(rows))
            row = rows[system.known % len(rows)]
            is_outlier[_contradicted(system.precision(vector)[0], system.values, row)] = True
    return is_outlier if among is None else is_outlier & among


def _discord(vector: NDArray, block: Data) -> pd.DataFrame:
    """Squared errors of each vehicle when the others predict it, in their variances, or the block's if it is rougher.

    Only values that at least three other vehicles pin down are judged.
    """
    system = kriging.System.of(block)
    vehicle, inverse = block.vehicle[system.known % len(block.vehicle)], system.precision(vector)[0]
    covariance = np.linalg.inv(inverse * (vehicle[:, None] == vehicle))
    squares = (covariance @ inverse @ system.values) ** 2 / covariance.diagonal()
    usual = max(pd.Series(squares).groupby(vehicle).median().median(), 0.1 * _MEDIAN_SQUARE)
    return pd.DataFrame({"vehicle": vehicle, "square": squares / usual})[covariance.diagonal() < PINNED]


def faulty_vehicles(vector: NDArray, data: Data, pace: float, land: LandMask | None) -> NDArray:
    """Vehicles that the fleet contradicts most of the time, as when a clock, compass or unit is wrong."""
    vehicles = len(np.unique(data.vehicle))
    blocks = (
        [rows for rows in partition(data.point, pace, land) if len(set(data.vehicle[rows])) > 3] if vehicles > 4 else []
    )
    blocks, rejected = blocks[:: 1 + len(blocks) // SAMPLED], np.zeros(0, int)
    while blocks and len(rejected) < vehicles // 5:
        judged = pd.concat([_discord(vector, data.take(rows)) for rows in blocks]).groupby("vehicle")["square"]
        scores = judged.median()[judged.size() >= JUDGED]
        if not scores.max() > DISCORD:
            break
        # The worst also accuse their neighbours, who are judged again without them.
        rejected = np.append(
            rejected, scores.nlargest(vehicles // 5 - len(rejected)).loc[lambda s: s > max(DISCORD, s.max() / 2)].index
        )
        blocks = [rows[~np.isin(data.vehicle[rows], rejected)] for rows in blocks]
        blocks = [rows for rows in blocks if len(set(data.vehicle[rows])) > 3]
    return rejected
