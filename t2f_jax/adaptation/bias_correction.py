"""Bias correction: a new mean and spread from tracks, with no equations.

In each channel, an anomaly about the old mean is a lasting shift plus the flow's usual fluctuation. The shift
is a Gaussian process: a multiple of the old mean, a constant, and a smooth map. Its size and smoothness, and the size
of the fluctuation, are those under which the readings are most likely.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.model import ReducedOrderModel

MOST_READINGS = 500
LENGTHS = (0.06, 0.12, 0.25)  # of the smooth map, in shorter sides of the domain
EDDIES = (0.04, 0.1)  # the size of the fluctuations, likewise
SHIFTS = (0.0, *np.geomspace(0.01, 3e3, 23))  # the shift's variance over the fluctuation's
WHITE = 0.15  # the share of a fluctuation that neighbouring readings do not have in common
EVIDENCE = 3.0  # in log likelihood, which a shift must gain over none
PRIOR_READINGS = 30  # what the old spread counts for


class BiasCorrection(NamedTuple):
    shift: Float[NDArray, "channel y x"]  # of the mean, on the record's grid
    spread: Float[NDArray, " channel"]  # the new over the old


def _squared_distances(a: NDArray, b: NDArray) -> NDArray:
    return np.sum((a[:, None] - b[None]) ** 2, 2)


def _bias_covariance(squares: NDArray, length: float, means: tuple[NDArray, NDArray]) -> NDArray:
    """The shift's covariance between two sets of points. `means` is the old mean at each, of unit size."""
    r = np.sqrt(3 * squares) / length
    return (1 + r) * np.exp(-r) + 0.5 + 2 * np.outer(*means)


def _fit_channel(rom: ReducedOrderModel, c: int, observations: Observations) -> tuple[NDArray, float]:
    """The shift on the analysis grid, and the spread."""
    known = np.flatnonzero(np.isfinite(observations.values[:, c]))
    known = known[np.lexsort((observations.time[known], observations.vehicle[known]))]
    some, analysis = observations.take(known[:: math.ceil(len(known) / MOST_READINGS) or 1]), rom.analysis
    if len(some.time) < 10:
        return np.zeros(analysis.shape), 1.0
    position, side, mean = some.position, rom.grid.size.min(), rom.mean[c : c + 1]
    here, everywhere = (rom.grid.sample(mean, points)[:, 0] for points in (position, analysis.centres))
    anomaly = (some.values[:, c] - here) / (rom.scale[c] * rom.rms_anomaly[c])
    everywhere = np.clip(everywhere, *np.quantile(here, [0.01, 0.99]))  # a wall's layer that no vehicle read stays
    here, everywhere = ((values - mean.mean()) / max(mean.std(), 1e-30) for values in (here, everywhere))
    cells, weights = analysis.grid.neighbours(position)
    own = np.sum(rom.variance[cells, c] * weights, 1) / rom.rms_anomaly[c] ** 2
    # Halfway to an even spread, since the lively places of the old flow need not be those of the new.
    usual = np.sqrt(0.5 + 0.5 * own)
    squares = _squared_distances(position / side, position / side)
    decay = np.exp(-np.abs(some.time[:, None] - some.time) / (2 * rom.decorrelation_steps * rom.dt))
    count, best = len(usual), (-math.inf, np.zeros(len(usual)), LENGTHS[0], 1.0)
    for eddy in EDDIES:
        correlation = (1 - WHITE) * decay * np.exp(-0.5 * squares / eddy**2) + WHITE * np.eye(count)
        root = np.linalg.cholesky(correlation * np.outer(usual, usual))
        whiten = scipy.linalg.solve_triangular(root, np.eye(count), lower=True)
        for length in LENGTHS:
            eigenvalues, vectors = np.linalg.eigh(whiten @ _bias_covariance(squares, length, (here, here)) @ whiten.T)
            projected = vectors.T @ whiten @ anomaly
            for shift in SHIFTS:
                sizes = 1 + shift * np.maximum(eigenvalues, 0)
                variance = (np.sum(projected**2 / sizes) + 1e-12) / count
                likelihood = -0.5 * (count * np.log(variance) + np.log(sizes).sum()) - np.log(np.diag(root)).sum()
                if (score := likelihood - EVIDENCE * (shift > 0)) > best[0]:
                    best = score, shift * (vectors @ (projected / sizes)) @ whiten, length, variance
    _, weights, length, _ = best
    residual = anomaly - _bias_covariance(squares, length, (here, here)) @ weights
    spread = math.sqrt((np.sum(residual**2) + PRIOR_READINGS) / (own.sum() + PRIOR_READINGS))
    shift = (
        _bias_covariance(_squared_distances(analysis.centres / side, position / side), length, (everywhere, here))
        @ weights
    )
    return shift.reshape(analysis.shape) * rom.scale[c] * rom.rms_anomaly[c], spread


def fit(rom: ReducedOrderModel, observations: Observations) -> BiasCorrection:
    shifts, spreads = zip(*(_fit_channel(rom, c, observations) for c in range(len(rom.channels))), strict=True)
    spread = np.array(spreads)
    spread[:2] = np.sqrt(np.mean(spread[:2] ** 2))  # the modes tie u to v
    return BiasCorrection(rom.analysis.refine(np.array(shifts, np.float32)), spread)


def correct(rom: ReducedOrderModel, correction: BiasCorrection) -> ReducedOrderModel:
    largest = rom.largest_anomaly * np.maximum(correction.spread, 1) + np.abs(correction.shift).max((1, 2))
    return dataclasses.replace(
        rom, mean=rom.mean + correction.shift, scale=rom.scale * correction.spread, largest_anomaly=largest
    )


def first_fields(
    rom: ReducedOrderModel, observations: Observations, random: np.random.Generator
) -> Float[NDArray, "channel y x"]:
    """From which to simulate the new flow: its mean as the tracks tell it, and a fluctuation of the old one.

    The flow may have settled into a mirror image of the old, so the image that fits the readings best is taken.
    """
    fluctuation = (rom.modes @ random.standard_normal(len(rom.transition), np.float32) * rom.scale).T
    both = np.stack([rom.mean, rom.analysis.refine(fluctuation.reshape(-1, *rom.analysis.shape).astype(np.float32))])
    left, up = (np.array(signs, np.float32)[: len(rom.channels), None, None] for signs in ((-1, 1, 1), (1, -1, -1)))
    position = observations.position

    def misfit(image: NDArray) -> float:
        innovation = rom.grid.sample(image[0], position) - observations.values[:, : len(rom.channels)]
        return float(np.nansum(np.abs(innovation) / rom.scale))

    upturned = both[..., ::-1, :] * up
    mean, fluctuation = min((both, both[..., ::-1] * left, upturned, upturned[..., ::-1] * left), key=misfit)
    return mean + fit(dataclasses.replace(rom, mean=mean), observations).shift + fluctuation
