"""From a log's columns to readings: which is which, in what unit, and which the log marks as bad."""

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, units
from t2f_jax.io.tracks.cleaning import geometry
from t2f_jax.io.tracks.columns import depths, flags, positions, sensors, times, vehicles
from t2f_jax.io.tracks.log import Log, words
from t2f_jax.io.tracks.options import TRACK
from t2f_jax.io.tracks.readings import Columns, Needs, Readings, rows, seconds

_FASTEST = 400.0  # m/s
_SAMPLE = 20_000  # rows, from which to judge how the vehicles move
_POWERED = {"thrust", "throttle", "rpm", "propeller", "motor", "rudder"}


def _convert_to_base_unit(readings: Readings, role: str, stated: str) -> None:
    """Brings a column to s, m, m/s, and °C or K."""
    if units.is_blank(stated) or (role == "time" and stated.lower() in ("utc", "gmt")):
        return
    unit = units.parse(stated, role)
    if unit is None:
        if readings.geographic and role != "T":
            raise UserError(
                f"{readings.source} has {role} in {stated!r}, which is unknown. Give {TRACK}units={role}=UNIT."
            )
        readings.units[role] = stated
        readings.notes.append(f"{role} is in {stated!r}, which is not a known unit, and was left as it is.")
        return
    name = "degC" if role == "T" and unit.offset else unit.base
    target = units.parse(name, role)
    assert target is not None
    readings.units[role] = name
    if unit != target:
        readings.columns[role] = units.convert(readings.columns[role], unit, target)
        readings.scaled[role] = stated
        readings.notes.append(f"{role} was converted from {stated} to {name}.")


def _motion(columns: Columns) -> tuple[NDArray, NDArray, NDArray]:
    """Pairs of rows in which a vehicle's fixes follow one another, and its velocity between them as u + iv."""
    time = seconds(columns["time"][:_SAMPLE])
    known = np.flatnonzero(np.isfinite(time + columns["point"][:_SAMPLE, 0]))
    order = known[np.lexsort((time[known], columns["vehicle"][known]))]
    joined = (np.diff(time[order]) > 0) & (np.diff(columns["vehicle"][order]) == 0)
    a, b = order[:-1][joined], order[1:][joined]
    rate = (columns["point"][b] - columns["point"][a]) / (time[b] - time[a])[:, None]
    u, v = geometry.components(rate, columns["x"][a], columns["y"][a])
    return a, b, u + 1j * v


def _is_own_motion(columns: Columns, in_any_direction: bool = False) -> bool:
    """Whether u and v are the rate of change of the position, or at least as large."""
    if "time" not in columns or not all(role in columns and columns[role].ndim == 1 for role in "uv"):
        return False
    a, b, moved = _motion(columns)
    logged = (columns["u"][a] + columns["u"][b] + 1j * (columns["v"][a] + columns["v"][b])) / 2
    known = np.isfinite(logged)
    time = seconds(columns["time"][:_SAMPLE])
    steps = time[b] - time[a]
    for span in (1, 10, 100):  # noise in the fixes cancels over many steps
        if (count := known.sum() // span) < 3:
            break
        told, true = ((w * steps)[known][: count * span].reshape(count, span).sum(1) for w in (logged, moved))
        # x may be north and y east, as in a frame whose z points down.
        misses = [abs(told) - abs(true)] if in_any_direction else [told - true, 1j * told.conj() - true]
        if min(geometry.middle(abs(miss)) for miss in misses) < (0.25 if in_any_direction else 0.1) * geometry.middle(
            abs(true)
        ):
            return True
    return False


def _read_velocity(log: Log, readings: Readings, chosen: dict[str, int]) -> None:
    log.roles |= chosen
    raw = {
        role: flags.mask_fill_values(
            log, (sensors.bearing if role == "direction" else Log.numbers)(log, i), role, readings.geographic
        )
        for role, i in chosen.items()
    }
    stated = {role: sensors.unit_of(log.labels[i], "u") for role, i in chosen.items() if role != "direction"}
    if "speed" in raw:
        raw = dict(zip("uv", sensors.from_polar(log, raw["speed"], raw["direction"]), strict=True))
        stated = dict.fromkeys("uv", stated["speed"])
    given = log.options.given_units()
    if len(raw) == 1:
        readings.notes.append(f"Only {min(raw)} was found; {TRACK}columns=u=NAME,v=NAME names both components.")
    for role, other in ("uv", "vu"):
        if role in raw:
            readings.columns[role] = raw[role]
            if role not in given and not stated[role] and stated.get(other):
                readings.notes.append(f"{role} has no unit, and was taken to be in {stated[other]}, as {other} is.")
            _convert_to_base_unit(readings, role, given.get(role, stated[role] or stated.get(other, "")))


def _velocity(log: Log, readings: Readings) -> None:
    named = bool(log.given.keys() & {"u", "v", "speed", "direction"})
    # A table in the layout that we give out may hold velocities that came from fixes which it no longer has.
    ours = {"vehicle", "u", "v"} <= {label.name for label in log.labels} or log.earlier_notes is not None
    if log.options.drifting and not named and not ours:
        return
    chosen, said = sensors.velocity_columns(log), len(log.notes)
    _read_velocity(log, readings, chosen)
    if named or not chosen or log.options.drifting or any(sensors.medium(log.labels[i]) for i in chosen.values()):
        return
    titles = " and ".join(log.name(index) for index in chosen.values())
    plain = titles.lower() == "u and v"
    if (
        plain
        and any(sensors.medium(log.labels[i]) == "water" for i in log.unassigned())
        and _is_own_motion(readings.columns, True)
    ):
        if len(flow := sensors.named_flow(log)) == 2:
            del log.notes[said:], log.roles["u"], log.roles["v"]
            for role in "uv":
                readings.units.pop(role, None)
                readings.scaled.pop(role, None)
            log.notes.append(f"{titles} are the vehicle's own velocity, and were not used.")
            _read_velocity(log, readings, flow)
    elif (not plain or any(words(label.name) & _POWERED for label in log.labels)) and _is_own_motion(readings.columns):
        raise UserError(
            f"{log.source}: {titles} are the rate of change of the position, so they are the vehicle's own velocity. "
            f"If it moves with the flow, give {TRACK}drifting. Otherwise name the flow's velocity with "
            f"{TRACK}columns=u=NAME,v=NAME, or do without it with {TRACK}columns=u=none."
        )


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
    speed = geometry.middle(abs(_motion(readings.columns)[2]))
    if speed > _FASTEST:
        raise UserError(
            f"{log.source}: if its times are seconds, it moves at {speed:.3g} m/s. Give their unit, as in "
            f"{TRACK}units=time=h or {TRACK}units='time=days since 2024-01-01'. If it holds several vehicles, give "
            f"{TRACK}columns=vehicle=NAME."
        )
    readings.notes.append(f"The times have no unit, and were taken as seconds; {TRACK}units=time=UNIT sets another.")


def interpret(log: Log, needs: Needs, default: str) -> Readings:
    """`default` names the vehicle of a log that names none."""
    count = len(log.cells(positions.columns(log)[0]))
    files.require(count, files.READINGS, f"{log.source} has {{}} readings", "Split it.")
    if not count:
        raise UserError(f"{log.source} is empty: it has no readings.")
    columns, stated, geographic = positions.read(log)
    readings = Readings(log.source, columns, [], geographic, {}, {}, log.notes)
    readings.scaled |= getattr(log.earlier_notes, "scaled", {})
    for role in () if geographic else "xy":
        _convert_to_base_unit(readings, role, stated[role])
    columns["point"] = geometry.points(columns["x"], columns["y"], geographic)
    time, unit = times.read(log, needs, geographic)
    if time is not None:
        columns["time"] = time
        _convert_to_base_unit(readings, "time", "" if time.dtype.kind == "M" else unit)
    clock = None if time is None else seconds(columns["time"])

    wanted = "uvT" if needs.channels is None else needs.channels
    columns["vehicle"], readings.names = vehicles.vehicles(log, clock, columns["point"], default)
    if clock is not None and "vehicle" not in log.roles and len(readings.names) == 1:
        vehicles.refuse_alternating_vehicles(clock, columns["point"], log.source)
    if "u" in wanted or "v" in wanted:
        _velocity(log, readings)
    alone = "u" not in columns and not log.options.drifting
    if "T" in wanted and (index := sensors.temperature_column(log, alone or needs.channels is not None)) is not None:
        columns["T"] = flags.mask_fill_values(log, log.numbers(index), "T", geographic)
        _convert_to_base_unit(
            readings, "T", log.options.given_units().get("T", sensors.unit_of(log.labels[index], "T"))
        )
    _require(log, columns, needs)
    in_seconds = needs.dated is not False or log.options.drifting
    if geographic and time is not None and time.dtype.kind != "M" and not unit and in_seconds:
        _check_pace(log, readings)

    kept = np.zeros(count, bool)
    kept[depths.select_level(log, columns, clock)] = True
    kept &= ~_apply_flags(log, columns)
    readings.columns = columns if kept.all() else rows(columns, kept)
    if any(log.name(index) != role for role, index in log.roles.items()) or log.lines:
        log.notes.insert(
            0, ", ".join(f"{role} is {log.name(i)}" for role, i in sorted(log.roles.items(), key=lambda r: r[1])) + "."
        )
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
