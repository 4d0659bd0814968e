"""Bringing a log into the units and frame of a record."""

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.common import dates, fills, names, units
from t2f_jax.readers.tracks.clock import usual_step
from t2f_jax.readers.tracks.log import Log
from t2f_jax.readers.tracks.options import TRACK, TrackOptions

_UNIX = "seconds since 1970-01-01"


def _convert(values: NDArray, role: str, stated: str, reference: Reference, source: str, notes: list[str]) -> NDArray:
    wanted = reference.units.get(role, "")
    if units.is_blank(stated) or stated == wanted:
        return values
    unit, target = units.parse(stated, role), units.parse(wanted, role)
    if unit and target and unit.base == target.base:
        if unit != target:
            notes.append(f"{role} was converted from {stated} to {wanted}.")
        return units.convert(values, unit, target)
    if not target and (unit is None or unit.scale == 1):
        notes.append(f"The record has no unit for {role}, so the track's {stated} was taken to be the same.")
        return values
    raise UserError(
        f"{source} has {role} in {stated!r}, which cannot be converted to the record's "
        f"{wanted or 'unknown unit'}. Give its unit with {TRACK}units={role}=UNIT, or {TRACK}units={role}=1 "
        "if it is already the record's."
    )


def _is_spreadsheet_date(time: NDArray) -> bool:
    """Days since 1900, from 1954 to 2064, that advance by small fractions."""
    known = time[np.isfinite(time)]
    return bool(((known > 20_000) & (known < 60_000)).all() and 0 < usual_step(known) < 0.3)


def _time(time: NDArray, stated: str, reference: Reference, source: str, notes: list[str]) -> NDArray:
    if time.dtype.kind != "M" and stated:
        time = dates.from_numbers(time, stated)
    if time.dtype.kind != "M":
        if reference.epoch and not stated and _is_spreadsheet_date(time):
            raise UserError(
                f"{source} has times such as {np.nanmax(time):.10g}, which look like a spreadsheet's dates. "
                f"Give {TRACK}units='time=days since 1899-12-30' if so, or {TRACK}units=time=s."
            )
        if reference.epoch:
            notes.append(
                f"The times are not dates, so they count from the record's start, {reference.epoch}; "
                f"{TRACK}units='time={_UNIX}' gives another origin."
            )
        return _convert(time, "time", stated, reference, source, notes)
    if reference.epoch:
        return reference.to_seconds(time)
    known = time[~np.isnat(time)]
    start = known.min() if len(known) else np.datetime64(0, "us")
    notes.append(f"The record has no dates, so time counts from the first reading, {start}.")
    return _convert((time - start) / np.timedelta64(1, "s"), "time", "s", reference, source, notes)


def convert(log: Log, reference: Reference, options: TrackOptions, source: str) -> dict[str, NDArray]:
    """Floats by role, with NaN for missing values."""
    stated = {role: label.unit for role, label in log.labels.items()}
    for role in "xy":
        if not stated[role] and log.labels[role].name != role and names.is_degrees(log.labels[role]):
            stated[role] = "degrees"
    if names.key(log.labels["time"].name) in ("unixtime", "epoch") and stated["time"] in ("", "s"):
        stated["time"] = _UNIX
    stated |= options.given_units()
    parsed = [units.parse(stated[role], role) for role in "xy"]
    degrees = [unit is not None and unit.base == "degrees" for unit in parsed]

    values = {"time": _time(log.values["time"], stated["time"], reference, source, log.notes)}
    for role, column in log.values.items():
        if role in ("time", "vehicle"):
            continue
        marked = fills.marked(column, options.missing, any(degrees) if role in "xy" else role != "p")
        if marked.any():
            column = np.where(marked, np.nan, column)
            log.notes.append(
                f"{marked.sum()} fill values in {role} count as missing; {TRACK}missing=NUMBER or none says "
                "which they are."
            )
        geographic = role in "xy" and any(degrees)
        values[role] = column if geographic else _convert(column, role, stated[role], reference, source, log.notes)
    if any(degrees):
        if reference.origin is None:
            raise UserError(
                f"{source} has positions in degrees, but the record has no place on the Earth. Give x and y "
                "in the record's coordinates, or train on a record with longitude and latitude."
            )
        if not all(degrees) or (abs(values["y"]) > 90).any() or (abs(values["x"]) > 720).any():
            raise UserError(
                f"{source} has positions that are not decimal degrees of longitude and latitude. Check "
                f"{TRACK}columns=x=NAME,y=NAME, {TRACK}units and {TRACK}missing."
            )
        values["x"], values["y"] = reference.to_metres(values["x"], values["y"])
    elif reference.origin and not stated["x"]:
        log.notes.append(f"x and y were taken as the record's metres; if not, give {TRACK}units=x=degrees.")
    return values
