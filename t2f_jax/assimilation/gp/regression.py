"""What a background and the wind explain of the observed velocities. The process is fitted to the rest."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation import cross_validation
from t2f_jax.assimilation.interface import Observations

# The prior of the background's weight and of the fleet's windage, and the spread of one drifter's windage about that.
CENTRE, WIDTH, AMONG_DRIFTERS = np.array([1.0, 0.0]), np.array([0.5, 0.03]), 0.007
MOST = np.array([3.0, 0.1])
PIECES = 4  # of time, into which each fold is cut to tell how well the slopes are known


class Regression(NamedTuple):
    """velocity = weight background + windage wind + the rest."""

    weight: float = 0.0
    windage: float = 0.0
    windage_by_vehicle: Float[NDArray, " vehicle"] = np.zeros(0)

    def windages(self, vehicle: NDArray) -> NDArray:
        """The fleet's, for a vehicle that has come since the fit."""
        known = self.windage_by_vehicle
        return np.append(known, self.windage)[np.minimum(vehicle, len(known))]

    def explained(self, vehicle: NDArray, forcing: Float[NDArray, "n 2 2"]) -> Float[NDArray, "n 2"]:
        return self.weight * forcing[:, 0] + self.windages(vehicle)[:, None] * forcing[:, 1]


def _slope(x: NDArray, y: NDArray, piece: NDArray, centre: float, width: float) -> float:
    """The posterior mean for y = slope x. Errors within one piece count as one, since they are not independent."""
    squares, products = (np.bincount(piece, np.sum(x * other, 1)) for other in (x, y))
    pieces = int(np.count_nonzero(squares > 1e-6 * squares.max()))
    if pieces < 2 or squares.sum() < 1e-6 * np.sum(y**2):
        return centre
    slope = products.sum() / squares.sum()
    variance = np.sum((products - slope * squares) ** 2) / squares.sum() ** 2 * pieces / max(pieces - 3, 0.5)
    return float(centre + (slope - centre) * width**2 / (width**2 + variance))


def _less_means(values: NDArray, group: NDArray) -> NDArray:
    means = np.stack([np.bincount(group, column) for column in values.T], 1) / np.bincount(group).clip(1)[:, None]
    return values - means[group]


def fit(observations: Observations, forcing: Float[NDArray, "n 2 2"], has_background: bool) -> Regression:
    """`forcing` holds the background and the wind at each observation. The slopes come from anomalies, since a mean
    current would pass for either. Those of a wind are about the mean of each piece of track, which also leaves out
    the slow eddies.
    """
    usable = np.isfinite(observations.values).all(1)
    if usable.any():
        speed = np.linalg.norm(observations.values, axis=1)
        usable &= speed <= 4 * np.quantile(speed[usable], 0.9)
    if usable.sum() < 2 * PIECES or not forcing.any():
        return Regression(float(has_background))
    observations, (background, wind) = observations.take(usable), forcing[usable].swapaxes(0, 1)
    vehicle, time, _, values = observations
    rank = np.argsort(np.argsort(time, kind="stable"))
    quarter, covered = rank * PIECES // len(rank), background.any(1).astype(int)
    piece = cross_validation.folds(observations)[1] * PIECES + quarter
    weight, windage, gusts = float(has_background), 0.0, _less_means(wind, vehicle * PIECES + quarter)
    for _ in range(2):  # each slope in turn
        if has_background:
            first_guess, seen = (_less_means(each, covered) for each in (background, values - windage * wind))
            weight = float(np.clip(_slope(first_guess, seen, piece, CENTRE[0], WIDTH[0]), 0, MOST[0]))
        rest = _less_means(values - weight * background, vehicle * PIECES + quarter)
        windage = float(np.clip(_slope(gusts, rest, piece, CENTRE[1], WIDTH[1]), 0, MOST[1]))
    own = np.full(vehicle.max() + 1, windage)
    for rows in cross_validation.by_vehicle(observations) if gusts.any() else ():
        eighth = np.arange(len(rows)) * 2 * PIECES // len(rows)
        own[vehicle[rows[0]]] = np.clip(_slope(gusts[rows], rest[rows], eighth, windage, AMONG_DRIFTERS), 0, MOST[1])
    return Regression(weight, windage, own)
