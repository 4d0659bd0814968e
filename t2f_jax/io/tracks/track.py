"""One track a vehicle, in the coordinates and units of a record, and resampled to a model's time step."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import even_axes, files, units
from t2f_jax.io.tracks import reading
from t2f_jax.io.tracks.cleaning import clock
from t2f_jax.io.tracks.cleaning.clock import GAP, usual_step
from t2f_jax.io.tracks.options import TRACK, TrackOptions
from t2f_jax.io.tracks.readings import CHANNELS, Columns, Needs, Readings, capped, rows


def _convert(readings: Readings, role: str, values: NDArray, stated: str, crs: CoordinateSystem) -> NDArray:
    wanted = crs.units.get(role, "")
    if not stated or stated == wanted:
        return values
    unit, target = units.parse(stated, role), units.parse(wanted, role)
    if unit and target and unit.base == target.base:
        if unit != target:
            readings.notes.append(f"{role} was converted from {stated} to {wanted}.")
        return units.convert(values, unit, target)
    if not target and role not in readings.scaled:
        readings.notes.append(f"The record has no unit for {role}, so the track's {stated} was taken to be the same.")
        return values
    raise UserError(
        f"{readings.source} has {role} in {readings.scaled.get(role, stated)!r}, which cannot be converted to the "
        f"record's {wanted or 'unknown unit'}. Give its unit with {TRACK}units={role}=UNIT, or {TRACK}units={role}=1 "
        "if it is already the record's."
    )


def _time(readings: Readings, crs: CoordinateSystem, start: np.datetime64 | None) -> NDArray:
    time = readings.columns["time"]
    if time.dtype.kind != "M":
        if crs.epoch:
            readings.notes.append(
                f"The times are not dates, so they count from the record's start, {crs.epoch}; "
                f"{TRACK}units='time=seconds since 1970-01-01' gives another origin."
            )
        return _convert(readings, "time", time, readings.units.get("time", ""), crs)
    if crs.epoch:
        return crs.to_seconds(time)
    if start is None:
        start = time.min() if len(time) else np.datetime64(0, "us")
    readings.notes.append(f"The record has no dates, so time counts from the first reading, {start}.")
    return _convert(readings, "time", (time - start) / np.timedelta64(1, "s"), "s", crs)


def _rotate_onto_map(readings: Readings, placed: Columns, crs: CoordinateSystem) -> Columns:
    """East and north components, along the axes of the map."""
    if ("u" in placed) != ("v" in placed):
        raise UserError(f"{readings.source} has only one of u and v, which cannot be turned onto the map. Give both.")
    east = crs.eastward(readings.columns["x"], readings.columns["y"])
    along = (placed["u"] + 1j * placed["v"]) * (east / abs(east)).reshape(-1, *[1] * (placed["u"].ndim - 1))
    return {"u": along.real, "v": along.imag}


def place(readings: Readings, crs: CoordinateSystem, start: np.datetime64 | None = None) -> Columns:
    """As `on_map`. What it does is added to the notes of `readings`."""
    columns = readings.columns
    placed = {"time": _time(readings, crs, start)} if "time" in columns else {}
    if readings.geographic:
        if crs.origin is None:
            raise UserError(
                f"{readings.source} has positions in degrees, but the record has no place on the Earth. Give x and y "
                "in the record's coordinates, or train on a record with longitude and latitude."
            )
        placed["x"], placed["y"] = crs.to_metres(columns["x"], columns["y"])
    elif crs.origin and "x" not in readings.units:
        readings.notes.append(f"x and y were taken as the record's metres; if not, give {TRACK}units=x=degrees.")
    for role in ("x", "y", *CHANNELS):
        if role in columns and role not in placed:
            placed[role] = _convert(readings, role, columns[role], readings.units.get(role, ""), crs)
    if readings.geographic and crs.projection and placed.keys() & {"u", "v"}:
        placed |= _rotate_onto_map(readings, placed, crs)
    return placed


def on_map(
    frame: pd.DataFrame, crs: CoordinateSystem, notes: list[str] | None = None, start: np.datetime64 | None = None
) -> Columns:
    """`x`, `y` and those of `time`, `u`, `v`, `T` that a frame from `read_frame` has, row for row, as the record's.

    A column without a unit is taken to be in the record's. If the tracks have dates and the record has none, time
    counts from `start`, or else from the first reading: a caller that places several frames must give it. What
    was done is added to `notes`.
    """
    roles = {"lon": "x", "lat": "y"}
    wanted = [name for name in ("time", "lon", "lat", "x", "y", *CHANNELS) if name in frame]
    columns = {roles.get(name, name): frame[name].to_numpy() for name in wanted}
    stated, scaled = frame.attrs.get("units", {}), getattr(frame.attrs.get("notes"), "scaled", {})
    readings = Readings("The track", columns, [], "lon" in frame, stated, scaled, [] if notes is None else notes)
    return place(readings, crs, start)


__all__ = ["Track", "TrackLog", "TrackOptions", "read_tracks"]


@dataclasses.dataclass(frozen=True)
class Track:
    """One vehicle's path. Time ascends strictly; a reading is NaN where it was dropped.

    Once it is resampled, `remoteness` says how many steps each step lies from a true reading.
    """

    name: str
    time: NDArray
    x: NDArray
    y: NDArray
    readings: dict[str, NDArray]
    remoteness: NDArray = dataclasses.field(default_factory=lambda: np.zeros(0))


@dataclasses.dataclass(frozen=True)
class TrackLog:
    """One track a vehicle, in order of first appearance, and what was understood."""

    tracks: list[Track]
    notes: list[str]


def read_tracks(
    source: Any,
    crs: CoordinateSystem,
    channels: Sequence[str],
    options: TrackOptions = TrackOptions(),  # noqa: B008
) -> TrackLog:
    """Reads whatever `read_frame` does, and also readings of shape (step, p, p)."""
    readings = reading.read(source, options, Needs(tuple(channels), crs.epoch is not None, crs.origin is not None))
    if blank := [name for name in channels if np.isnan(readings.columns[name]).all()]:
        raise UserError(f"{readings.source} has no values for {', '.join(blank)}: every one is missing. Check the log.")
    reading.warn_of_set_aside(readings.set_aside)
    columns, vehicle = place(readings, crs), readings.columns["vehicle"]
    if len(vehicle) > 1 and np.ptp(columns["time"]) == 0:
        raise UserError(
            f"{readings.source} has the same time in every reading. If it is a track, name its clock with "
            f"{TRACK}columns=time=NAME."
        )
    tracks, notes = [], []
    starts = np.flatnonzero(np.diff(vehicle, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(vehicle)], strict=True):
        own, name = rows(columns, slice(start, stop)), readings.names[vehicle[start]]
        tracks.append(Track(name, own["time"], own["x"], own["y"], {c: own[c] for c in channels}))
        dropped = [f"{count} of {c}" for c in channels if (count := np.isnan(own[c]).sum())]
        own_notes = clock.sampling_notes(own["time"]) + [f"Values are missing: {', '.join(dropped)}."] * bool(dropped)
        notes += [f"{name}: {note}" if len(starts) > 1 else note for note in own_notes]
    return TrackLog(tracks, readings.notes + capped(notes))


# Printed times are off by up to this share of a step.
ROUNDING = 0.05


def _interpolate_readings(time: NDArray, values: NDArray, clock: NDArray, dt: float) -> NDArray:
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
        result[inside] = even_axes.interpolate(known, values[read], clock[inside]) if len(known) > 1 else values[read]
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
    steps = np.zeros(len(clock))
    for values in track.readings.values():
        known = np.concatenate([[-np.inf], time[~np.isnan(values).reshape(len(time), -1).all(axis=1)], [np.inf]])
        after = np.searchsorted(known, clock)
        steps = np.maximum(steps, np.minimum(clock - known[after - 1], known[after] - clock) / dt)
    return steps


def _whole_steps(behind: NDArray) -> NDArray | None:
    """The times before the last reading as whole steps, if every reading lies on a step of its own."""
    whole = behind.round()
    return whole if abs(behind - whole).max() <= ROUNDING and (whole[1:] < whole[:-1]).all() else None


def last_steps(track: Track, dt: float, count: int) -> Track | None:
    """The last `count` steps of `resample`, if each has a full reading of its own; then nothing is interpolated."""
    whole = _whole_steps((track.time[-1] - track.time) / dt)
    if whole is None or len(whole) < count or whole[-count] != count - 1:
        return None
    readings = {name: values[-count:] for name, values in track.readings.items()}
    if np.isnan(sum(readings.values())).any():
        return None
    time = track.time[-1] - dt * whole[-count:]
    return Track(track.name, time, track.x[-count:], track.y[-count:], readings, np.zeros(count))


def resample(track: Track, dt: float, reach: int | None = None) -> Track:
    """The track at steps of `dt` that end at its last reading. Within gaps the readings are NaN.

    With `reach`, the steps that are more than so many from any reading are left out.
    """
    if not 0 < dt < math.inf:
        raise UserError(f"The time step must be a positive number, not {dt}.")
    time = track.time
    behind = (time[-1] - time) / dt
    width = max((math.prod(values.shape[1:]) for values in track.readings.values()), default=1)
    files.require(
        behind[0],
        min(files.READINGS, 10 * files.READINGS // max(width, 1)),
        f"Track {track.name} spans {time[-1] - time[0]:g} time units, or {{}} steps of {dt:g}",
        "Check the unit of its time (--track_units=time=UNIT) and look for a stray time, or split it.",
    )
    if (whole := _whole_steps(behind)) is not None:
        time, behind = time[-1] - dt * whole, whole
    clock = time[-1] - dt * _clock(behind, reach)
    remoteness = _remoteness(track, time, clock, dt)
    if behind is whole and len(clock) == len(time):
        return dataclasses.replace(track, time=clock, remoteness=remoteness)
    readings = {name: _interpolate_readings(time, values, clock, dt) for name, values in track.readings.items()}
    x, y = np.interp(clock, time, track.x), np.interp(clock, time, track.y)
    return Track(track.name, clock, x, y, readings, remoteness)
