"""Finding readings that cannot be believed."""

import numpy as np
import pandas as pd
from jaxtyping import Bool
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import kernel, kriging
from t2f_jax.assimilation.gp.kernel import Hyperparameters
from t2f_jax.assimilation.gp.kriging import Data
from t2f_jax.assimilation.gp.neighbours import partition

WILD = 8.0  # standard deviations
DISCORD = 7.0  # times the usual squared error of a vehicle that is left out
PINNED = 0.1  # of the readings' variance
SAMPLED = 200  # blocks
JUDGED = 48  # values, before a vehicle can be called discordant
_MEDIAN_SQUARE = 0.455  # of a standard normal variable


def _contradicted(precision: NDArray, values: NDArray, row: NDArray) -> list[int]:
    """Leaves out the worst reading, since it also accuses the others, until no wild one is left."""
    found: list[int] = []
    most = len(np.unique(row)) // 4
    while len(found) < most and len(values) > 6:
        dual = precision @ values
        squares = dual**2 / precision.diagonal()  # each value's error when the others predict it, over its variance
        out = row == row[squares.argmax()]
        # A block may be rougher than most. Both measures of that are too high if it holds wild values.
        by_rest = (values @ dual - squares[out].sum()) / np.sum(~out)
        if squares.max() < WILD**2 or squares.max() < WILD**2 * min(np.median(squares) / _MEDIAN_SQUARE, by_rest):
            break
        found.append(row[out][0])
        across = precision[np.ix_(~out, out)]
        precision = precision[np.ix_(~out, ~out)] - across @ np.linalg.solve(precision[np.ix_(out, out)], across.T)
        values, row = values[~out], row[~out]
    return found


@kriging.single_threaded
def wild(vector: NDArray, data: Data, pace: float, among: NDArray | None = None) -> Bool[NDArray, " n"]:
    """Rows that their neighbours contradict. If `among` marks some rows, only those are judged."""
    settings, found = kernel.unpack(vector), np.zeros(len(data.point), bool)
    for rows in partition(data.point, pace):
        if among is None or among[rows].any():
            system = kriging.System.of(data.take(rows))
            row = rows[system.known % len(rows)]
            found[_contradicted(kriging.precision(settings, system)[0], system.values, row)] = True
    return found if among is None else found & among


def _discord(settings: Hyperparameters, block: Data) -> pd.DataFrame:
    """Squared errors of each vehicle when the others predict it, in their variances, or the block's if it is rougher.

    Only values that at least three other vehicles pin down are judged.
    """
    system = kriging.System.of(block)
    vehicle, inverse = block.vehicle[system.known % len(block.vehicle)], kriging.precision(settings, system)[0]
    covariance = np.linalg.inv(inverse * (vehicle[:, None] == vehicle))
    squares = (covariance @ inverse @ system.values) ** 2 / covariance.diagonal()
    usual = max(pd.Series(squares).groupby(vehicle).median().median(), 0.1 * _MEDIAN_SQUARE)
    return pd.DataFrame({"vehicle": vehicle, "square": squares / usual})[covariance.diagonal() < PINNED]


def discordant(vector: NDArray, data: Data, pace: float) -> NDArray:
    """Vehicles that the fleet contradicts most of the time, as when a clock, compass or unit is wrong."""
    settings, vehicles = kernel.unpack(vector), len(np.unique(data.vehicle))
    blocks = [rows for rows in partition(data.point, pace) if len(set(data.vehicle[rows])) > 3] if vehicles > 4 else []
    blocks, found = blocks[:: 1 + len(blocks) // SAMPLED], np.zeros(0, int)
    while blocks and len(found) < vehicles // 5:
        judged = pd.concat([_discord(settings, data.take(rows)) for rows in blocks]).groupby("vehicle")["square"]
        scores = judged.median()[judged.size() >= JUDGED]
        if not scores.max() > DISCORD:
            break
        # The worst also accuse their neighbours, who are judged again without them.
        found = np.append(
            found, scores.nlargest(vehicles // 5 - len(found)).loc[lambda s: s > max(DISCORD, s.max() / 2)].index
        )
        blocks = [rows[~np.isin(data.vehicle[rows], found)] for rows in blocks]
        blocks = [rows for rows in blocks if len(set(data.vehicle[rows])) > 3]
    return found
