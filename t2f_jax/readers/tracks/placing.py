"""Bringing tracks into the clock, map and units of a record."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.common import units
from t2f_jax.readers.tracks.options import TRACK
from t2f_jax.readers.tracks.readings import CHANNELS, Columns, Readings


def _convert(found: Readings, role: str, values: NDArray, stated: str, reference: Reference) -> NDArray:
    wanted = reference.units.get(role, "")
    if not stated or stated == wanted:
        return values
    unit, target = units.parse(stated, role), units.parse(wanted, role)
    if unit and target and unit.base == target.base:
        if unit != target:
            found.notes.append(f"{role} was converted from {stated} to {wanted}.")
        return units.convert(values, unit, target)
    if not target and role not in found.scaled:
        found.notes.append(f"The record has no unit for {role}, so the track's {stated} was taken to be the same.")
        return values
    raise UserError(
        f"{found.source} has {role} in {found.scaled.get(role, stated)!r}, which cannot be converted to the record's "
        f"{wanted or 'unknown unit'}. Give its unit with {TRACK}units={role}=UNIT, or {TRACK}units={role}=1 "
        "if it is already the record's."
    )


def _time(found: Readings, reference: Reference, start: np.datetime64 | None) -> NDArray:
    time = found.columns["time"]
    if time.dtype.kind != "M":
        if reference.epoch:
            found.notes.append(
                f"The times are not dates, so they count from the record's start, {reference.epoch}; "
                f"{TRACK}units='time=seconds since 1970-01-01' gives another origin."
            )
        return _convert(found, "time", time, found.units.get("time", ""), reference)
    if reference.epoch:
        return reference.to_seconds(time)
    if start is None:
        start = time.min() if len(time) else np.datetime64(0, "us")
    found.notes.append(f"The record has no dates, so time counts from the first reading, {start}.")
    return _convert(found, "time", (time - start) / np.timedelta64(1, "s"), "s", reference)


def _turned(found: Readings, placed: Columns, reference: Reference) -> Columns:
    """East and north components, along the axes of the map."""
    if ("u" in placed) != ("v" in placed):
        raise UserError(f"{found.source} has only one of u and v, which cannot be turned onto the map. Give both.")
    east = reference.eastward(found.columns["x"], found.columns["y"])
    along = (placed["u"] + 1j * placed["v"]) * (east / abs(east)).reshape(-1, *[1] * (placed["u"].ndim - 1))
    return {"u": along.real, "v": along.imag}


def place(found: Readings, reference: Reference, start: np.datetime64 | None = None) -> Columns:
    """As `on_map`. What it does is added to the notes of `found`."""
    columns = found.columns
    placed = {"time": _time(found, reference, start)} if "time" in columns else {}
    if found.geographic:
        if reference.origin is None:
            raise UserError(
                f"{found.source} has positions in degrees, but the record has no place on the Earth. Give x and y "
                "in the record's coordinates, or train on a record with longitude and latitude."
            )
        placed["x"], placed["y"] = reference.to_metres(columns["x"], columns["y"])
    elif reference.origin and "x" not in found.units:
        found.notes.append(f"x and y were taken as the record's metres; if not, give {TRACK}units=x=degrees.")
    for role in ("x", "y", *CHANNELS):
        if role in columns and role not in placed:
            placed[role] = _convert(found, role, columns[role], found.units.get(role, ""), reference)
    if found.geographic and reference.projection and placed.keys() & {"u", "v"}:
        placed |= _turned(found, placed, reference)
    return placed


def on_map(
    frame: pd.DataFrame, reference: Reference, notes: list[str] | None = None, start: np.datetime64 | None = None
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
    found = Readings("The track", columns, [], "lon" in frame, stated, scaled, [] if notes is None else notes)
    return place(found, reference, start)
