"""Sensor noise, position errors and dropouts, for test samples."""

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.randomness import generator
from t2f_jax.io.record import Record
from t2f_jax.networks.data.segments import Sampler, Samples, Segments, join, read


def noisy_readings(samples: Samples, eta: float, biased: bool, key: Array) -> Samples:
    """x + η N(mean, max/3), with each channel's mean and largest magnitude over these samples.

    That is the paper's form, which shifts every reading by η mean. Without `biased` the mean is zero.
    """
    random = generator(key)
    mean, largest = np.nanmean(samples.points, (0, 1)), np.nanmax(np.abs(samples.points), (0, 1))

    def add_noise(values: NDArray) -> NDArray:
        return (values + eta * random.normal(biased * mean, largest / 3, values.shape)).astype(np.float32)

    return samples._replace(points=add_noise(samples.points), patches=add_noise(samples.patches))


def noisy_positions(samples: Samples, cells: float, grid: Grid, key: Array) -> Samples:
    """Independent errors of `cells` grid cells in each position. The window stays where it is."""
    error = generator(key).normal(0, cells * grid.cell, samples.offset.shape)
    return samples._replace(offset=(samples.offset + error).astype(np.float32))


def recentred(samples: Samples, record: Record, interpolate: Interpolator, sampler: Sampler) -> Samples | None:
    """With each window around the last reported position, as a user gets it. The readings stay as they were taken.

    A window that stays around the true position tells the model where the vehicle really is.
    """
    index, there = join(list(read(record, interpolate, sampler, Segments(samples.frame, samples.offset))))
    moved = there._replace(points=samples.points[index], patches=samples.patches[index])
    return moved.take(np.argsort(index)) if len(index) else None


def dropped_readings(samples: Samples, share: float, key: Array) -> Samples:
    lost = generator(key).random(samples.points.shape[:2]) < share
    return samples._replace(
        points=np.where(lost[:, :, None], np.nan, samples.points),
        patches=np.where(lost[:, :, None, None, None], np.nan, samples.patches),
    )


def at_frames(samples: Samples, ticks: int) -> Samples:
    """With only the readings that fall on stored frames, `ticks` steps apart, and straight lines between them.

    That is how a log with those readings reaches a model. None of them depends on a later frame.
    """
    steps = np.arange(samples.points.shape[1])
    kept = steps[::-ticks][::-1]
    place = np.interp(steps, kept, np.arange(len(kept)))
    before, after, share = kept[np.floor(place).astype(int)], kept[np.ceil(place).astype(int)], place % 1

    def interpolate(values: NDArray) -> NDArray:
        weight = share.reshape(-1, *[1] * (values.ndim - 2)).astype(np.float32)
        return (1 - weight) * values[:, before] + weight * values[:, after]

    return samples._replace(points=interpolate(samples.points), patches=interpolate(samples.patches))
