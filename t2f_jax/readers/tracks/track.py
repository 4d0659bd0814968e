"""Reading logs into one track a vehicle, in the units and frame of a record."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.tracks import clock, placing, sources
from t2f_jax.readers.tracks.options import TRACK, TrackOptions
from t2f_jax.readers.tracks.readings import Needs, capped, rows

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
    reference: Reference,
    channels: Sequence[str],
    options: TrackOptions = TrackOptions(),  # noqa: B008
) -> TrackLog:
    """Reads whatever `read_frame` does, and also readings of shape (step, p, p)."""
    found = sources.read(source, options, Needs(tuple(channels), reference.epoch is not None))
    if blank := [name for name in channels if np.isnan(found.columns[name]).all()]:
        raise UserError(f"{found.source} has no values for {', '.join(blank)}: every one is missing. Check the log.")
    columns, vehicle = placing.place(found, reference), found.columns["vehicle"]
    if len(vehicle) > 1 and np.ptp(columns["time"]) == 0:
        raise UserError(
            f"{found.source} has the same time in every reading. If it is a track, name its clock with "
            f"{TRACK}columns=time=NAME."
        )
    tracks, notes = [], []
    starts = np.flatnonzero(np.diff(vehicle, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(vehicle)], strict=True):
        own, name = rows(columns, slice(start, stop)), found.names[vehicle[start]]
        tracks.append(Track(name, own["time"], own["x"], own["y"], {c: own[c] for c in channels}))
        dropped = [f"{count} of {c}" for c in channels if (count := np.isnan(own[c]).sum())]
        said = clock.unevenness(own["time"]) + [f"Values are missing: {', '.join(dropped)}."] * bool(dropped)
        notes += [f"{name}: {note}" if len(starts) > 1 else note for note in said]
    return TrackLog(tracks, found.notes + capped(notes))
