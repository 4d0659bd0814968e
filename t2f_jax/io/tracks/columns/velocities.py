"""Reading the flow's velocity, and checking it against the fixes: a name may promise a flow that the values lack."""

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names
from t2f_jax.io.tracks.cleaning import geometry
from t2f_jax.io.tracks.columns import flags, sensors
from t2f_jax.io.tracks.log import Log, NoLogError, words
from t2f_jax.io.tracks.options import TRACK
from t2f_jax.io.tracks.readings import Columns, Needs, Readings, seconds

_SAMPLE = 20_000  # rows, from which to judge how the vehicles move
_POWERED = {"thrust", "throttle", "rpm", "propeller", "motor", "rudder", "gimbal", "takeoff"}
_FASTEST_CURRENT = 3.0  # m/s, as the median along a track
_FEWEST_ZEROS = 10  # readings of one vehicle of a fleet, before they show a dead sensor
Displacements = list[tuple[NDArray, NDArray]]


def motion(columns: Columns) -> tuple[NDArray, NDArray, NDArray]:
    """Pairs of rows in which a vehicle's fixes follow one another, and its velocity between them as u + iv."""
    time = seconds(columns["time"][:_SAMPLE])
    known = np.flatnonzero(np.isfinite(time + columns["point"][:_SAMPLE, 0]))
    order = known[np.lexsort((time[known], columns["vehicle"][known]))]
    # On a clock that is coarser than the fixes, only the first of each tick is a whole step from the last.
    order = order[np.diff(time[order], prepend=np.nan) != 0]
    joined = (np.diff(time[order]) > 0) & (np.diff(columns["vehicle"][order]) == 0)
    a, b = order[:-1][joined], order[1:][joined]
    rate = (columns["point"][b] - columns["point"][a]) / (time[b] - time[a])[:, None]
    u, v = geometry.components(rate, columns["x"][a], columns["y"][a])
    return a, b, u + 1j * v


def _displacements(columns: Columns) -> Displacements:
    """How far the logged velocity would carry the vehicles, and how far they moved, as u + iv.

    There is one such pair over 1, 10 and 100 steps, since the noise of the fixes cancels over many. Times at which
    the logged velocity is small, as while a drone hovers, say nothing and are left out.
    """
    if "time" not in columns or not all(role in columns and columns[role].ndim == 1 for role in "uv"):
        return []
    a, b, moved = motion(columns)
    logged = (columns["u"][a] + columns["u"][b] + 1j * (columns["v"][a] + columns["v"][b])) / 2
    known = np.isfinite(logged)
    time = seconds(columns["time"][:_SAMPLE])
    steps, pairs = time[b] - time[a], []
    for span in (1, 10, 100):
        if (count := known.sum() // span) >= 3:
            carried, travelled = (
                (w * steps)[known][: count * span].reshape(count, span).sum(1) for w in (logged, moved)
            )
            if (large := abs(carried) > 0.3 * np.quantile(abs(carried), 0.9)).sum() >= 3:
                pairs.append((carried[large], travelled[large]))
    return pairs


def _agree(pairs: Displacements, miss: Callable[[NDArray, NDArray], NDArray], tolerance: float) -> bool:
    return any(geometry.middle(abs(miss(*pair))) < tolerance * geometry.middle(abs(pair[0])) for pair in pairs)


def _is_own_motion(pairs: Displacements, tolerance: float) -> bool:
    """x may also be north and y east, as in a frame whose z points down."""
    return _agree(pairs, np.subtract, tolerance) or _agree(pairs, lambda a, b: 1j * a.conj() - b, tolerance)


def _is_relative(pairs: Displacements, too_fast: bool) -> bool:
    """Whether the velocity is the opposite of the motion. On a straight course, a vehicle may just stem the flow."""
    turning = [(a, b) for a, b in pairs if too_fast or abs(b.mean()) < 0.8 * abs(b).mean()]
    return _agree(turning, np.add, 0.25)


def _read_columns(log: Log, readings: Readings, chosen: dict[str, int]) -> None:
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
            sensors.convert_to_base_unit(readings, role, given.get(role, stated[role] or stated.get(other, "")))


def _forget(log: Log, readings: Readings, chosen: dict[str, int]) -> None:
    for role in chosen:
        log.ignored.add(log.roles.pop(role))
    for role in "uv":
        for entries in readings.columns, readings.units, readings.scaled:
            entries.pop(role, None)


def _zeros(columns: Columns) -> tuple[NDArray, NDArray]:
    """The rows whose velocity is exactly zero, and those that have one at all."""
    parts = [columns[role].reshape(len(columns[role]), -1) for role in "uv" if role in columns]
    values = np.concatenate(parts, 1)
    return (values == 0).all(1), np.isfinite(values).any(1)


def _mask_dead_sensors(log: Log, readings: Readings) -> None:
    """A glider logs zeros until its first dive ends, and so does a vehicle without a sensor among others with one."""
    columns, (zero, known) = readings.columns, _zeros(readings.columns)
    if not log.depth_averaged and zero.any():
        zeros, counts = (np.bincount(columns["vehicle"], rows) for rows in (zero, known))
        zero &= ((zeros == counts) & (counts >= _FEWEST_ZEROS))[columns["vehicle"]]
    if zero.any():
        whose = names.listing((readings.names[code] for code in np.unique(columns["vehicle"][zero])), 4)
        log.notes.append(
            f"{zero.sum()} velocities of {whose} are exactly zero, and count as missing; naming their columns with "
            f"{TRACK}columns=u=NAME,v=NAME keeps them."
        )
        for role in columns.keys() & {"u", "v"}:
            columns[role] = np.where(zero.reshape(-1, *[1] * (columns[role].ndim - 1)), np.nan, columns[role])


def _motion_fault(log: Log, readings: Readings, chosen: dict[str, int], needs: Needs) -> str:
    """What shows that the columns hold the vehicle's motion and not the flow, or "" if nothing does."""
    titles = " and ".join(log.name(index) for index in chosen.values())
    medium = max(sensors.medium(log.labels[index]) for index in chosen.values())
    plain = titles.lower() == "u and v"
    if plain and needs.channels is not None and len(log.labels) <= len(log.roles) + 1:
        return ""  # a model's bare track, for which the check would cost more than the network
    pairs = _displacements(readings.columns)
    if not pairs:
        return ""
    speed = geometry.middle(np.hypot(readings.columns["u"], readings.columns["v"]))
    too_fast = medium == "water" and readings.units.get("u") == "m/s" and speed > _FASTEST_CURRENT
    powered = any(words(label.name) & _POWERED for label in log.labels)
    has_current = plain and any(sensors.medium(log.labels[index]) == "water" for index in log.unassigned())
    if has_current and _agree(pairs, lambda a, b: abs(a) - abs(b), 0.25) and len(sensors.named_flow(log)) == 2:
        return "are the vehicle's own velocity"  # surge and sway, along its own axes
    if (powered or too_fast or not (plain or medium)) and _is_own_motion(pairs, 0.1 if plain or medium else 0.25):
        return "are the rate of change of the position, so they are the vehicle's own velocity"
    if _is_relative(pairs, too_fast):
        return "are the opposite of the vehicle's own velocity, so they are measured relative to it"
    if _agree(pairs, np.subtract, 0.1):
        log.notes.append(f"{titles} follow the vehicle's own motion, so they are the flow's only if it drifts.")
    return ""


def read(log: Log, readings: Readings, needs: Needs) -> UserError | None:
    """Adds u and v to the readings, from the best columns whose values can be a flow.

    Returns:
      If the only columns hold nothing but zeros, the error to raise unless the log has something else to offer.
    """
    named = bool(log.given.keys() & {"u", "v", "speed", "direction"})
    # A table in the layout that we give out may hold velocities that came from fixes which it no longer has.
    ours = {"vehicle", "u", "v"} <= {label.name for label in log.labels} or log.earlier_notes is not None
    if log.options.drifting and not named and not ours:
        return None
    for index in log.unassigned():  # some exports fill a column that they lack with a remark
        sample = log.sample(index) if sensors.velocity_rank(log.labels[index]) is not None else []
        if sample and all(re.match(r"[^\W\d]{3}", cell) and "inf" not in cell.lower() for cell in sample):
            log.ignored.add(index)
            log.notes.append(f"{log.name(index)} holds no numbers, and was not used.")
    chosen, refusal = sensors.velocity_columns(log), None
    while chosen:
        note_count, titles = len(log.notes), " and ".join(log.name(index) for index in chosen.values())
        _read_columns(log, readings, chosen)
        log.depth_averaged |= any(sensors.is_depth_averaged(log.labels[index]) for index in chosen.values())
        if re.match(r"m_(final_|initial_)?water_vx", titles):
            log.notes.append(f"A Slocum glider gives {titles} along magnetic east and north; they were not turned.")
        zero, known = _zeros(readings.columns)
        all_zero = zero.sum() == known.sum() >= (1 if log.depth_averaged else 3)
        if named or log.trusted:
            if all_zero and log.earlier_notes is None:
                log.notes.append(f"{titles} are zero in every reading.")
            return None
        if all_zero:
            fault = "are zero in every reading, as from a sensor that is off"
        elif not known.any() and not log.options.drifting and len(sensors.named_flow(log)) == 2:
            fault = "are empty"
        elif log.options.drifting or not (fault := _motion_fault(log, readings, chosen, needs)):
            _mask_dead_sensors(log, readings)
            return None
        keep = ",".join(f"{role}={log.name(index)}" for role, index in chosen.items())
        refusal = (NoLogError if all_zero else UserError)(
            f"{log.source}: {titles} {fault}. If the vehicle moves with the flow, give {TRACK}drifting. If they are "
            f"the flow after all, give {TRACK}columns={keep}; or do without them with {TRACK}columns=u=none."
        )
        log.notes[note_count:] = [f"{titles} {fault}, and were not used; {TRACK}columns={keep} uses them."]
        _forget(log, readings, chosen)
        flow = {} if log.options.drifting else sensors.named_flow(log)
        chosen = flow if len(flow) == 2 else {}
        if not chosen and not all_zero:
            raise refusal
    return refusal
