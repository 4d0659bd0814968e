"""From a log's columns to readings: which is which, in what unit, and which the log marks as bad."""

import functools

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names
from t2f_jax.io.tracks.cleaning import geometry
from t2f_jax.io.tracks.columns import depths, flags, positions, sensors, status, times, vehicles, velocities
from t2f_jax.io.tracks.columns.sensors import convert_to_base_unit
from t2f_jax.io.tracks.log import Log, NoLogError, Rank
from t2f_jax.io.tracks.options import TRACK
from t2f_jax.io.tracks.readings import Columns, Needs, Readings, rows, seconds

_FASTEST = 400.0  # m/s
_RANKS: dict[str, Rank] = {
    "time": times.rank,
    "x": functools.partial(positions.rank, role="x"),
    "y": functools.partial(positions.rank, role="y"),
    "u": sensors.velocity_rank,
    "speed": sensors.velocity_rank,
    "T": sensors.temperature_rank,
    "vehicle": vehicles.rank,
}


def _apply_flags(log: Log, columns: Columns) -> NDArray:
    """Blanks the readings that flags reject, and returns the rows whose time or position is rejected."""
    measured = [role for role in "uvT" if role in columns]
    lost = np.zeros(len(columns["x"]), bool)
    for subject, bad in flags.rejected_by_flags(log).items():
        if subject in ("time", "x", "y") or (subject == "row" and (log.options.drifting or not measured)):
            lost |= bad
            continue
        for role in {"row": measured, "speed": "uv", "direction": "uv"}.get(subject, subject):
            columns[role] = np.where(bad.reshape(-1, *[1] * (columns[role].ndim - 1)), np.nan, columns[role])
    return lost


def _check_pace(log: Log, readings: Readings) -> None:
    """Times without a unit are seconds on the Earth, unless no vehicle could be so fast."""
    speed = geometry.middle(abs(velocities.motion(readings.columns)[2]))
    if speed > _FASTEST:
        raise UserError(
            f"{log.source}: if its times are seconds, it moves at {speed:.3g} m/s. Give their unit, as in "
            f"{TRACK}units=time=h or {TRACK}units='time=days since 2024-01-01'. If it holds several vehicles, give "
            f"{TRACK}columns=vehicle=NAME."
        )
    readings.notes.append(f"The times have no unit, and were taken as seconds; {TRACK}units=time=UNIT sets another.")


def _read_temperature(log: Log, readings: Readings, needs: Needs) -> None:
    required = needs.channels is not None or ("u" not in readings.columns and not log.options.drifting)
    if (index := sensors.temperature_column(log, required)) is None:
        return
    if log.depth_averaged and depths.has_depth(log) and not (required or "T" in log.given or log.options.depth):
        log.notes.append(
            f"{log.name(index)} was left out, since it is read at many depths and the current is their mean; "
            f"{TRACK}columns=T={log.name(index)} reads it, and {TRACK}depth=NUMBER keeps one level."
        )
        log.ignored.add(log.roles.pop("T"))
        return
    readings.columns["T"] = flags.mask_fill_values(log, log.numbers(index), "T", readings.geographic)
    stated = log.options.given_units().get("T", sensors.unit_of(log.labels[index], "T"))
    convert_to_base_unit(readings, "T", stated)


def _usable_rows(log: Log, readings: Readings, clock: NDArray | None) -> NDArray:
    """The rows that are at the chosen depth, that the log does not mark as bad, and that lie on one vehicle's path."""
    columns = readings.columns
    usable = np.ones(len(columns["x"]), bool)
    if not log.depth_averaged or (log.options.depth and "T" in columns):
        at_level = np.zeros(len(usable), bool)
        at_level[depths.select_level(log, columns, clock)] = True
        if log.depth_averaged:
            columns["T"] = np.where(at_level, columns["T"], np.nan)
        else:
            usable = at_level
    usable &= ~status.not_adrift(log, readings)
    usable &= ~_apply_flags(log, columns)
    if clock is not None:
        time = np.where(usable, clock, np.nan)
        usable &= ~vehicles.unlinked_readings(log, columns["vehicle"], readings.names, time, columns["point"])
    return usable


def _describe_choices(log: Log) -> list[str]:
    """Says which column was given each role, and which others might have had it."""
    rivals = {
        role: [log.name(index) for index in log.unassigned() if rank(log.labels[index]) is not None]
        for role, rank in _RANKS.items()
        if role in log.roles and role not in log.given
    }
    passed_over = [f"for {role}, {names.listing(others, 5)}" for role, others in rivals.items() if others]
    if not (passed_over or log.lines or any(log.name(index) != role for role, index in log.roles.items())):
        return []
    roles = ", ".join(f"{role} is {log.name(index)}" for role, index in sorted(log.roles.items(), key=lambda r: r[1]))
    others = f"Other candidates were {'; '.join(passed_over)}. {TRACK}columns=ROLE=NAME chooses one of them."
    return [f"{roles}.", *[others] * bool(passed_over)]


def interpret(log: Log, needs: Needs, default: str) -> Readings:
    """`default` names the vehicle of a log that names none."""
    # A record without dates is a simulation or an experiment, whose x and y are the log's too.
    count = len(log.cells(positions.columns(log, on_earth=needs.on_earth)[0]))
    files.require(count, files.READINGS, f"{log.source} has {{}} readings", "Split it.")
    if not count:
        raise NoLogError(f"{log.source} is empty: it has no readings.")
    columns, stated, geographic = positions.read(log)
    readings = Readings(log.source, columns, [], geographic, {}, {}, log.notes)
    readings.scaled |= getattr(log.earlier_notes, "scaled", {})
    for role in () if geographic else "xy":
        convert_to_base_unit(readings, role, stated[role])
    columns["point"] = geometry.points(columns["x"], columns["y"], geographic)
    time, unit = times.read(log, needs, geographic)
    if time is not None:
        columns["time"] = time
        convert_to_base_unit(readings, "time", "" if time.dtype.kind == "M" else unit)
    clock = None if time is None else seconds(columns["time"])

    columns["vehicle"], titles = vehicles.vehicles(log, clock, columns["point"], default)
    readings.names = [storage.as_unicode(title) for title in titles]  # one may come from a file's name
    if clock is not None and "vehicle" not in log.roles and len(readings.names) == 1:
        vehicles.refuse_alternating_vehicles(clock, columns["point"], log.source)
    wanted = "uvT" if needs.channels is None else needs.channels
    refusal = velocities.read(log, readings, needs) if "u" in wanted or "v" in wanted else None
    if "T" in wanted:
        _read_temperature(log, readings, needs)
    if refusal and not log.options.drifting and ("T" not in columns or needs.channels is not None):
        raise refusal
    _require(log, columns, needs)
    in_seconds = needs.dated is not False or log.options.drifting
    if geographic and time is not None and time.dtype.kind != "M" and not unit and in_seconds:
        _check_pace(log, readings)

    usable = _usable_rows(log, readings, clock)
    readings.columns = columns if usable.all() else rows(columns, usable)
    log.notes[:0] = _describe_choices(log)
    return readings


def _require(log: Log, columns: Columns, needs: Needs) -> None:
    drifting = log.options.drifting
    absent = [role for role in needs.channels or () if role not in columns and not (drifting and role in "uv")]
    if "time" not in columns and (needs.channels is not None or (drifting and "u" not in columns)):
        raise log.missing_error(["time", *absent])
    if absent:
        drift = f". If it moves with the flow, give {TRACK}drifting" * ("u" in absent)
        raise log.missing_error(absent, f", or use a model trained on what the track measures{drift}")
    for role, values in columns.items():
        patch = needs.channels is not None and role in needs.channels and values.ndim == 3
        if role != "point" and (len(values) != len(columns["x"]) or not (values.ndim == 1 or patch)):
            raise UserError(
                f"{log.source}'s {role} has shape {values.shape} and its x {columns['x'].shape}. Give 1D arrays of "
                "equal length, with readings of shape (step, p, p) for a patch model."
            )
