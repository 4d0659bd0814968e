"""Reading a vehicle's log into tracks in the units and frame of a record."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.common import files, limits, names
from t2f_jax.readers.tracks import clock, conversion
from t2f_jax.readers.tracks.formats import delimited, mapping, trajectories
from t2f_jax.readers.tracks.log import Log
from t2f_jax.readers.tracks.options import TrackOptions

__all__ = ["Track", "TrackLog", "TrackOptions", "read_tracks"]

# By the first bytes of the file; the first that matches is used.
_FORMATS = (
    ("NetCDF", (b"CDF\1", b"CDF\2", b"CDF\5", files.HDF5), trajectories.read),
    ("a table of text", (b"",), delimited.read),
)


@dataclasses.dataclass(frozen=True)
class Track:
    """One vehicle's path. Time ascends strictly; a reading is NaN where it was dropped."""

    name: str
    time: NDArray
    x: NDArray
    y: NDArray
    readings: dict[str, NDArray]


@dataclasses.dataclass(frozen=True)
class TrackLog:
    """One track a vehicle, in order of first appearance, and what was understood."""

    tracks: list[Track]
    notes: list[str]


def _read_file(path: Path, channels: Sequence[str], options: TrackOptions, dated: bool) -> Log:
    start = files.head(path)
    if kind := files.foreign(start):
        raise UserError(f"{path} is {kind}, which is not read as a track. Save it as CSV or NetCDF.")
    kind, _, read = next(known for known in _FORMATS if start.startswith(known[1]))
    with files.reading(path, kind):
        log = read(path, channels, options, dated)
    log.notes.insert(0, ", ".join(f"{role} is {label.name}" for role, label in log.labels.items()) + ".")
    return log


def _vehicles(log: Log, default: str) -> dict[str, NDArray | slice]:
    """The rows of each vehicle."""
    if "vehicle" not in log.values:
        return {default: slice(None)}
    titles, first, owner = np.unique(log.values["vehicle"].astype(str), return_index=True, return_inverse=True)
    if len(titles) == len(owner) > 1:
        log.notes.append("The vehicle column differs in every row, so it was taken for a row number.")
        return {default: slice(None)}
    rows = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    if len(titles) > 1:
        log.notes.append(f"There are {len(titles)} vehicles: {names.listing(titles[np.argsort(first)], 8)}.")
    return {str(titles[index]) or default: rows[index] for index in np.argsort(first)}


def read_tracks(
    source: Any,
    reference: Reference,
    channels: Sequence[str],
    options: TrackOptions = TrackOptions(),  # noqa: B008
) -> TrackLog:
    """Reads a path (text table or CF trajectory NetCDF), a mapping of arrays or a DataFrame."""
    dated = reference.epoch is not None
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        log, title, default = _read_file(path, channels, options, dated), str(path), path.stem
    else:
        log, title, default = (
            mapping.read(source, channels, options, dated),
            mapping.SOURCE,
            "track",
        )
    limits.require(len(log.values["time"]), limits.READINGS, f"{title} has {{}} readings", "Split it.")
    columns = conversion.convert(log, reference, options, title)
    if not len(columns["time"]):
        raise UserError(f"{title} is empty: it has no readings.")
    blank = [name for name, values in columns.items() if np.isnan(values).all()]
    if blank:
        raise UserError(f"{title} has no values for {', '.join(blank)}: every one is missing. Check the log.")

    if len(columns["time"]) > 1 and np.nanmin(columns["time"]) == np.nanmax(columns["time"]):
        raise UserError(
            f"{title} has the same time in every reading. If it is a track, name its clock with "
            "--track_columns=time=NAME."
        )

    tracks, vehicles = [], _vehicles(log, default)
    for name, rows in vehicles.items():
        notes: list[str] = []
        own = clock.tidy({role: values[rows] for role, values in columns.items()}, notes)
        if len(own["time"]):
            tracks.append(Track(name, own["time"], own["x"], own["y"], {c: own[c] for c in channels}))
            dropped = [f"{count} of {c}" for c in channels if (count := np.isnan(own[c]).sum())]
            notes += [f"Values are missing: {', '.join(dropped)}."] if dropped else []
        else:
            notes.append("No reading has both a time and a position, so it was left out.")
        log.notes.extend(f"{name}: {note}" if len(vehicles) > 1 else note for note in notes)
    if not tracks:
        raise UserError(f"{title} has no reading with both a time and a position. Check the log.")
    return TrackLog(tracks, log.notes)
