"""From readings as logged to tracks: each vehicle's in order of time, each with a position that can be trusted."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names
from t2f_jax.io.tracks.cleaning import adrift, clock, fixes, geometry, velocity
from t2f_jax.io.tracks.columns import vehicles
from t2f_jax.io.tracks.options import TRACK, TrackOptions
from t2f_jax.io.tracks.readings import Readings, by_group, capped, rows, spans

_YEAR = 365.25 * 86400
_OUTLINE = 50  # points of a stretch that is set aside, for pictures


def _drop(readings: Readings, wrong: NDArray, why: str) -> None:
    if wrong.any():
        whose = [readings.names[code] for code in np.unique(readings.columns["vehicle"][wrong])]
        readings.notes.append(
            f"{wrong.sum()} reading(s) {why}{f' ({names.listing(whose, 4)})' * (len(readings.names) > 1)}."
        )
        readings.columns = rows(readings.columns, ~wrong)


def _drop_other_eras(readings: Readings) -> None:
    """A clock that is not yet set gives dates such as 1970 or 2080."""
    time, vehicle = readings.columns["time"], readings.columns["vehicle"]
    if np.ptp(time) < 5 * _YEAR:
        return
    low, high = (by_group(time, vehicle, "quantile", share, "nearest") for share in (0.2, 0.8))
    far = np.maximum(low - time, time - high) > np.maximum(5 * _YEAR, 20 * (high - low))
    _drop(readings, far, "lie years from all the others, and were dropped")
    if (longest := np.diff(np.sort(readings.columns["time"])).max(initial=0) / _YEAR) > 80:
        raise UserError(
            f"{readings.source} has no reading for {longest:,.0f} years between two others. Correct the stray time, or "
            f"the unit with {TRACK}units=time=UNIT."
        )


def _sort_by_time(readings: Readings) -> None:
    """Repairs the vehicles whose times do not ascend, which may prove to be several each."""
    columns = readings.columns
    vehicle = columns["vehicle"]
    faulty = np.unique(vehicle[1:][(np.diff(columns["time"]) <= 0) & (np.diff(vehicle) == 0)])
    if not len(faulty):
        return
    parts, notes = [rows(columns, ~np.isin(vehicle, faulty))], []
    for code, start, stop in zip(
        faulty, *(np.searchsorted(vehicle, faulty, side) for side in ("left", "right")), strict=True
    ):
        own, name = rows(columns, slice(start, stop)), readings.names[code]
        own_notes: list[str] = []
        title = readings.source if len(readings.names) == 1 else f"{name} in {readings.source}"
        if (turn := vehicles.untangled(own["time"], own["point"], title)) is None:
            parts.append(clock.make_ascending(own, own_notes))
        else:
            own_notes.append(
                f"Readings from different places share their times, and were parted into {turn.max() + 1} vehicles."
            )
            order = np.argsort(turn, kind="stable")
            for number, which in enumerate(np.split(order, np.flatnonzero(np.diff(turn[order])) + 1), 1):
                parts.append(
                    clock.make_ascending(
                        rows(own, which) | {"vehicle": np.full(len(which), len(readings.names))}, own_notes
                    )
                )
                readings.names.append(f"{name}/{number}")
        notes += [f"{name}: {note}" if vehicle[0] != vehicle[-1] else note for note in own_notes]
    readings.notes += capped(notes)
    columns = {role: np.concatenate([part[role] for part in parts]) for role in columns}
    readings.columns = rows(columns, np.argsort(columns["vehicle"], kind="stable"))


def _fixes(readings: Readings) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The rows that have a position, with their vehicles, times and points."""
    columns = readings.columns
    known = np.flatnonzero(np.isfinite(columns["point"][:, 0]))
    return known, columns["vehicle"][known], columns["time"][known], columns["point"][known]


def _blank_stale_fixes(readings: Readings) -> None:
    columns, (known, vehicle, time, point) = readings.columns, _fixes(readings)
    stale = np.zeros(len(columns["time"]), bool)
    stale[known] = fixes.is_stale(vehicle, time, columns["x"][known], columns["y"][known], point)
    if stale.any():
        readings.notes.append(f"{stale.sum()} position(s) only repeat the last fix, and count as missing.")
        columns["x"], columns["point"] = (
            np.where(stale, np.nan, columns["x"]),
            np.where(stale[:, None], np.nan, columns["point"]),
        )


def _moment(time: float, origin: np.datetime64 | None) -> str | float:
    return float(time) if origin is None else str((origin + np.timedelta64(round(time), "s")).astype("datetime64[s]"))


def _set_aside(readings: Readings, judged: NDArray, origin: np.datetime64 | None) -> None:
    """Leaves out those of the `judged` rows that were not adrift, and starts a new leg after each such stretch."""
    columns, (known, vehicle, time, point) = readings.columns, _fixes(readings)
    stretch = fixes.stretches(vehicle, time)
    trusted = np.zeros(len(judged), bool)
    trusted[known] = judged[known] & ~fixes.spikes(stretch, *fixes.leaps(stretch, time, point, fixes.SLACK), np.inf)
    units = (
        {"x": "m", "time": "s"} if readings.geographic else readings.units | ({} if origin is None else {"time": "s"})
    )
    reason = adrift.classify(columns["vehicle"], columns["time"], columns["point"], trusted, units)
    if not reason.any():
        return
    run = np.cumsum((np.diff(reason, prepend=0) != 0) | (np.diff(columns["vehicle"], prepend=0) != 0))
    aside, notes = np.flatnonzero(reason), []
    for which in np.split(aside, np.flatnonzero(np.diff(run[aside])) + 1):
        name, why = readings.names[columns["vehicle"][which[0]]], adrift.REASONS[reason[which[0]]]
        start, end = (_moment(columns["time"][row], origin) for row in which[[0, -1]])
        drawn = which[trusted[which]]
        drawn = drawn[np.linspace(0, len(drawn) - 1, min(len(drawn), _OUTLINE)).round().astype(int)]
        outline = {axis: columns[axis][drawn].tolist() for axis in "xy"}
        readings.set_aside.append(
            {"vehicle": name, "reason": why, "count": len(which), "start": start, "end": end} | outline
        )
        notes.append(f"{name} was {why} from {start} to {end}: {len(which)} fix(es) were set aside.")
    readings.notes += capped(notes)
    readings.columns = rows(columns | {"leg": run}, reason == adrift.ADRIFT)


def _despike(readings: Readings, strict: bool) -> NDArray:
    """Drops spikes, and numbers the stretches of the remaining fixes between gaps and leaps.

    A velocity from fixes suffers from a spike that a position would not, so `strict` looks for smaller ones.
    """
    at_ends = 1.0 if strict else 5.0 if readings.geographic else np.inf  # a periodic domain has true leaps
    for attempt in range(4):
        known, _, time, point = _fixes(readings)
        stretch = fixes.stretches(readings.columns["leg"][known], time)
        excess, size = fixes.leaps(stretch, time, point, 1.0 if strict else fixes.SLACK)
        wrong = np.zeros(len(readings.columns["time"]), bool)
        wrong[known] = fixes.spikes(stretch, excess, size, at_ends)
        if not wrong.any() or attempt == 3:
            break
        _drop(readings, wrong, "have a fix that leaps off the path, and were dropped")
    return stretch + np.append(0, np.cumsum(size > 5))[: len(stretch)]


def _interpolate_between(time: NDArray, known: NDArray, group: NDArray, values: NDArray) -> NDArray:
    """Spreads values at the rows `known` to the rows between two of them that are of one group."""
    filled = np.full((len(time), values.shape[1]), np.nan)
    filled[known] = values
    if len(known) in (0, len(time)):
        return filled
    rest = np.setdiff1d(np.arange(known[0], known[-1]), known, assume_unique=True)
    after = np.searchsorted(known, rest)
    rest, after = (each[group[after] == group[after - 1]] for each in (rest, after))
    share = (time[rest] - time[known[after - 1]]) / (time[known[after]] - time[known[after - 1]])
    filled[rest] = values[after - 1] + share[:, None] * (values[after] - values[after - 1])
    return filled


def _fill_positions(readings: Readings) -> None:
    """Fills in x and y wherever only the point is known."""
    columns = readings.columns
    blank = np.isnan(columns["x"] + columns["y"]) & np.isfinite(columns["point"][:, 0])
    if blank.any():
        x, y = geometry.places(columns["point"][blank]).T
        columns["x"], columns["y"] = columns["x"].copy(), columns["y"].copy()
        columns["x"][blank] = x % 360 if readings.geographic and (columns["x"] > 180).any() else x
        columns["y"][blank] = y


def _differentiate_fixes(readings: Readings, stretch: NDArray, wanted: NDArray) -> None:
    """Gives the `wanted` rows the velocity of their fixes."""
    columns = readings.columns
    known, vehicle, time, point = _fixes(readings)
    rate, reach = velocity.velocities(vehicle, stretch, time, point)
    columns["rate"] = np.full(columns["point"].shape, np.nan)
    columns["rate"][known] = np.where(wanted[known, None], rate, np.nan)
    low, high = reach.min(initial=999), reach.max(initial=1)
    used = high if low >= high else f"{low} to {high}"
    readings.notes.append(f"u and v come from the fixes: each from {used} before it and as many after.")
    if lone := int(np.isnan(rate[:, 0]).sum()):
        readings.notes.append(f"{lone} fix(es) have too few others near them to give a velocity.")


def _store_velocity(readings: Readings, dated: bool) -> None:
    columns = readings.columns
    rate = columns.pop("rate")
    for role, values in zip("uv", geometry.components(rate, columns["x"], columns["y"]), strict=True):
        columns[role] = np.where(np.isnan(values), columns.get(role, np.nan), values)
    if readings.geographic or (readings.units.get("x") == "m" and (dated or readings.units.get("time") == "s")):
        readings.units |= dict.fromkeys("uv", "m/s")


def _clean_tracks(readings: Readings, options: TrackOptions, origin: np.datetime64 | None) -> None:
    """Here the time is a number: for dates, the seconds since `origin`."""
    drifting, dated = options.drifting, origin is not None
    if dated or readings.units.get("time") == "s":
        _drop_other_eras(readings)
    _sort_by_time(readings)
    isolated = clock.is_isolated(*(readings.columns[role] for role in ("vehicle", "time", "point")))
    _drop(readings, isolated, "have a stray time, far from all the others, and were dropped")

    def lacking() -> NDArray:
        u = readings.columns.get("u", np.full(len(readings.columns["x"]), np.nan))
        return by_group(np.isnan(u.reshape(len(u), -1)).all(1), readings.columns["vehicle"], "all")

    derive = drifting and bool(lacking().any())
    if strict := derive and bool(lacking().all()):
        _blank_stale_fixes(readings)
    readings.columns["leg"] = readings.columns["vehicle"]
    if derive and not options.keep_all:
        _set_aside(readings, lacking(), origin)
    stretch = _despike(readings, strict)
    if derive:
        _differentiate_fixes(readings, stretch, lacking())
    elif drifting:
        readings.notes.append(f"The log's u and v were kept; {TRACK}columns=u=none takes them from the fixes.")
    columns, (known, _, _, point) = readings.columns, _fixes(readings)
    leg = columns.pop("leg")
    if blank := len(columns["time"]) - len(known):
        columns["point"] = _interpolate_between(columns["time"], known, leg[known], point)
        if placed := blank - int(np.isnan(columns["point"][:, 0]).sum()):
            readings.notes.append(f"{placed} reading(s) have no position, and were placed between fixes.")
    _fill_positions(readings)
    if derive:
        _store_velocity(readings, dated)


def tidy(readings: Readings, options: TrackOptions) -> Readings:
    columns = readings.columns
    if (np.diff(columns["vehicle"]) < 0).any():
        readings.columns = columns = rows(columns, np.argsort(columns["vehicle"], kind="stable"))
    if readings.geographic:
        zero = fixes.is_unlocked(columns["vehicle"], columns["x"], columns["y"], columns["point"])
        _drop(readings, zero, "are at 0°, 0°, as from a receiver without a fix, and were dropped")
    if "time" in columns:
        untimed = np.isnan(readings.columns["time"])
        # Rows with nothing in them are only padding.
        readings.columns = (
            rows(readings.columns, ~(untimed & np.isnan(readings.columns["x"]))) if untimed.any() else readings.columns
        )
        _drop(readings, np.isnan(readings.columns["time"]), "have no time, and were dropped")
    else:  # readings with a time are merged when they are sorted
        table = np.column_stack(list(readings.columns.values()))
        _drop(readings, pd.DataFrame(table).duplicated().to_numpy(), "repeat another exactly, and were dropped")
    if "time" in columns and len(time := readings.columns["time"]):
        origin = None
        if time.dtype.kind == "M":
            origin = np.partition(time, len(time) // 2)[len(time) // 2]
            readings.columns["time"] = (time - origin) / np.timedelta64(1, "s")
        _clean_tracks(readings, options, origin)
        if origin is not None:
            readings.columns["time"] = origin + np.round(readings.columns["time"] * 1e6).astype("timedelta64[us]")
    _drop(readings, np.isnan(readings.columns.pop("point")[:, 0]), "have no position, and were dropped")
    vehicle = readings.columns["vehicle"]
    if not len(vehicle):
        both = "both a time and a position" if "time" in columns else "a position"
        raise UserError(f"{readings.source} has no reading with {both}. {' '.join(readings.notes[-2:])} Check the log.")
    present = vehicle[np.unique(spans(vehicle)[0])]
    if len(present) > 1:
        readings.notes.append(
            f"There are {len(present)} vehicles: {names.listing((readings.names[i] for i in present), 8)}."
        )
    return readings
