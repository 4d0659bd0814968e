"""A short cut past the reader, for tables in memory of which only the last readings are used.

A table is plain if it has the columns that `read_frame` gives and no others, so that nothing needs guessing, and if
its last readings need no repair. The tests here are quicker and stricter than the reader's. They repair nothing: a
table that fails one goes through the reader, so both ways give the same track.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.tracks.cleaning import fixes, geometry
from t2f_jax.io.tracks.readings import CHANNELS, Columns, Notes, Readings
from t2f_jax.io.tracks.track import Track, TrackLog, place

_MARGIN = 20  # readings before the used ones, from which a spike among those is judged
_ROLES = {"time": "time", "x": "x", "y": "y", "lon": "x", "lat": "y"} | {name: name for name in CHANNELS}
_BASE_UNITS = {"s", "m", "m/s", "K", "degC"}


class _Candidate(NamedTuple):
    """A plain table but for spikes, with the times and points of its last readings."""

    log: TrackLog
    time: NDArray
    point: NDArray


def _readings(source: Any, channels: Sequence[str]) -> Readings | None:
    """The table's columns by role, if their names and types leave nothing open."""
    is_frame = type(source) is pd.DataFrame and source.index.names == [None] and source.columns.is_unique
    if not (is_frame or type(source) is dict):
        return None
    given, geographic = set(source), "lon" in source
    needed = {"time", *(("lon", "lat") if geographic else "xy"), *channels}
    if not needed <= given <= {*needed, *CHANNELS, "vehicle"}:
        return None
    columns, attributes = {}, source.attrs if is_frame else {}
    for name, values in source.items():
        if type(values) is pd.Series and (is_frame or not values.attrs):
            values = values.to_numpy()
        if type(values) is not np.ndarray or values.ndim not in ((1, 3) if name in channels else (1,)):
            return None
        columns[_ROLES.get(name, name)] = values
    vehicle = columns.pop("vehicle", np.array(["track"]))
    if len({len(values) for values in columns.values()}) > 1 or len(columns["time"]) < 3 or not len(vehicle):
        return None
    if not isinstance(vehicle[0], str) or set(vehicle.tolist()) != {vehicle[0]}:
        return None
    units = {role: unit for role, unit in attributes.get("units", {}).items() if role not in ("lon", "lat")}
    if attributes and not (isinstance(attributes.get("notes"), Notes) and set(units.values()) <= _BASE_UNITS):
        return None
    roles = [role for role in ("time", "x", "y", *channels) if not (role == "time" and geographic)]
    if any(columns[role].dtype.kind not in "fi" for role in roles) or (
        geographic and columns["time"].dtype.kind != "M"
    ):
        return None
    numbers = {role: np.asarray(columns[role], float) for role in roles}
    scaled = getattr(attributes.get("notes"), "scaled", {})
    return Readings("The track", {"time": columns["time"]} | numbers, [vehicle[0]], geographic, units, scaled, [])


def _may_be_fill_values(values: NDArray) -> bool:
    """Whether any value is not finite, or is like -9.99, 999, -127 or -32768."""
    size = abs(values)
    if size.max() < 9.9:
        return False
    if not size.max() < 1e15:
        return True
    hundredths = 100 * size[size > 9.9]
    whole = hundredths.round()[abs(hundredths - hundredths.round()) < 1e-6 * hundredths]
    nines = whole >= 0.99 * 10 ** np.ceil(np.log10(whole + 1))
    return bool(nines.any() or np.isin(whole, (12_700, 3_276_700, 3_276_800)).any())


def _has_plain_clock(time: NDArray, steps: NDArray, crs: CoordinateSystem) -> bool:
    """Whether the times ascend, and cannot be dates or hours that are written as numbers."""
    if time.dtype.kind == "M":
        return bool(steps.min() > 0 and steps.sum() < 1e8)
    counts_seconds = not crs.epoch and time[-1] < 1e7 and steps.min() == steps.max() and 1 <= steps[0] < 100
    return bool(steps.min() > 0 and time[0] > -1e4 and (time[-1] < 1e4 or counts_seconds))


def _candidate(source: Any, crs: CoordinateSystem, channels: Sequence[str], duration: float) -> _Candidate | None:
    if (readings := _readings(source, channels)) is None:
        return None
    columns, time = readings.columns, readings.columns["time"]
    steps = np.diff(time) / np.timedelta64(1, "s") if readings.geographic else time[1:] - time[:-1]
    if not _has_plain_clock(time, steps, crs):
        return None
    try:
        placed = place(readings, crs)
    except UserError:
        return None
    start = max(int(placed["time"].searchsorted(placed["time"][-1] - duration)) - _MARGIN, 0)
    tail: Columns = {role: values[start:] for role, values in columns.items() if role != "time"}
    if steps[start:].max() > 1.1 * steps[start:].min() or _may_be_fill_values(np.concatenate([*tail.values()], None)):
        return None
    if any((tail[name][0] == tail[name][-1]).all() for name in channels):  # a dead sensor is for the reader to judge
        return None
    if readings.geographic and (abs(tail["y"]).max() > 90 or abs(tail["x"]).max() > 360 or not tail["x"].all()):
        return None
    track = Track(readings.names[0], placed["time"], placed["x"], placed["y"], {c: placed[c] for c in channels})
    point = geometry.points(tail["x"], tail["y"], readings.geographic)
    return _Candidate(TrackLog([track], readings.notes), placed["time"][start:], point)


def read_plain(
    sources: Sequence[Any], crs: CoordinateSystem, channels: Sequence[str], duration: float
) -> list[TrackLog | None]:
    """For each source, what `track.read_tracks` gives without options, or None if it is not plain.

    Only the last `duration` of a track is checked, and the rest must not be used.
    """
    candidates = [_candidate(source, crs, channels, duration) for source in sources]
    logs = [each and each.log for each in candidates]
    for width in (2, 3):
        chosen = {index: each for index, each in enumerate(candidates) if each and each.point.shape[1] == width}
        if chosen:
            _, times, points = zip(*chosen.values(), strict=True)
            source = np.repeat(list(chosen), [len(time) for time in times])
            for index in fixes.rough_tracks(source, np.concatenate(times), np.concatenate(points)):
                logs[index] = None
    return logs
