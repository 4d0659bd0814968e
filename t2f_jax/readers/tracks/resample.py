"""Putting a track on a model's clock."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import grid, limits
from t2f_jax.readers.tracks.clock import GAP, usual_step
from t2f_jax.readers.tracks.track import Track

# Printed times are off by up to this share of a step.
ROUNDING = 0.05


def _readings(time: NDArray, values: NDArray, clock: NDArray, dt: float) -> NDArray:
    """Interpolates between the readings that are there, so a slower sensor in the same log is not lost."""
    read = ~np.isnan(values).reshape(len(time), -1).all(axis=1)
    result = np.full((len(clock), *values.shape[1:]), np.nan)
    if read.any():
        known = time[read]
        tolerance = 1e-6 * dt
        low = np.searchsorted(known, clock + tolerance) - 1
        high = np.searchsorted(known, clock - tolerance)
        inside = (low >= 0) & (high < len(known))
        inside[inside] = known[high[inside]] - known[low[inside]] <= GAP * max(usual_step(known), dt)
        result[inside] = grid.interpolate(known, values[read], clock[inside]) if len(known) > 1 else values[read]
        # A dropped reading that falls on the clock stays dropped.
        nearest = np.searchsorted(time, clock - tolerance).clip(max=len(time) - 1)
        if usual_step(time) > dt / 2:
            result[(abs(time[nearest] - clock) <= tolerance) & ~read[nearest]] = np.nan
    return result


def _clock(behind: NDArray, reach: int | None) -> NDArray:
    """Whole steps before the last reading, in descending order: all of them, or those within `reach` of a reading."""
    first = int(behind[0] + 1e-6)
    if reach is None or first < 4 * reach:
        return np.arange(first, -1, -1)
    whole = behind.round().astype(int)
    breaks = np.flatnonzero(-np.diff(whole) > 2 * reach)
    starts, stops = np.append(first, whole[breaks + 1] + reach), np.append(whole[breaks] - reach, 0)
    return np.concatenate([np.arange(start, stop - 1, -1) for start, stop in zip(starts, stops, strict=True)])


def _remoteness(track: Track, time: NDArray, clock: NDArray, dt: float) -> NDArray:
    """For each step, how many steps away the nearest true reading is, in the channel for which that is most."""
    found = np.zeros(len(clock))
    for values in track.readings.values():
        known = np.concatenate([[-np.inf], time[~np.isnan(values).reshape(len(time), -1).all(axis=1)], [np.inf]])
        after = np.searchsorted(known, clock)
        found = np.maximum(found, np.minimum(clock - known[after - 1], known[after] - clock) / dt)
    return found


def resample(track: Track, dt: float, reach: int | None = None) -> Track:
    """The track at steps of `dt` that end at its last reading. Within gaps the readings are NaN.

    With `reach`, the steps that are more than so many from any reading are left out.
    """
    if not 0 < dt < math.inf:
        raise UserError(f"The time step must be a positive number, not {dt}.")
    time = track.time
    behind = (time[-1] - time) / dt
    width = max((math.prod(values.shape[1:]) for values in track.readings.values()), default=1)
    limits.require(
        behind[0],
        min(limits.READINGS, 10 * limits.READINGS // max(width, 1)),
        f"Track {track.name} spans {time[-1] - time[0]:g} time units, or {{}} steps of {dt:g}",
        "Check the unit of its time (--track_units=time=UNIT) and look for a stray time, or split it.",
    )
    whole = behind.round()
    if abs(behind - whole).max() <= ROUNDING and (np.diff(whole) < 0).all():
        time, behind = time[-1] - dt * whole, whole
    clock = time[-1] - dt * _clock(behind, reach)
    remoteness = _remoteness(track, time, clock, dt)
    if behind is whole and len(clock) == len(time):
        return dataclasses.replace(track, time=clock, remoteness=remoteness)
    readings = {name: _readings(time, values, clock, dt) for name, values in track.readings.items()}
    x, y = np.interp(clock, time, track.x), np.interp(clock, time, track.y)
    return Track(track.name, clock, x, y, readings, remoteness)
