"""Telling a log's vehicles apart."""

import re

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.cleaning import geometry
from t2f_jax.io.tracks.cleaning.clock import GAP, usual_step
from t2f_jax.io.tracks.cleaning.geometry import middle, strides
from t2f_jax.io.tracks.log import Log, categories, is_ancillary, words
from t2f_jax.io.tracks.options import TRACK

_VEHICLE_WORDS = {
    "vehicle", "platform", "trajectory", "traj", "drifter", "buoy", "float", "glider", "vessel", "ship", "boat",
    "drone", "auv", "uav", "device", "particle", "balloon", "sonde", "tag", "beacon", "tracker", "deployment", "robot",
    "unit", "asset",
}  # fmt: skip
_NUMBERS = {"imei", "wmo", "mmsi", "ptt", "esn", "argos", "callsign", "serial", "sn", "icao"}
_NAMING = {"id", "name", "number", "no", "num", "nr", "code", "identifier", "index"}
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")
_DOUBTFUL = 8  # the rank from which a name may mean something else, as track may mean the course
_NAME_VEHICLES = f"Add a column that names each reading's vehicle, and give it with {TRACK}columns=vehicle=NAME."


def _has_unit(label: Label) -> bool:
    return bool(label.unit) and bool(re.search("deg|°|%", label.unit) or units.is_unit(label.unit))


def _is_measurement(log: Log, index: int) -> bool:
    """Whether a column holds fractions, and either has a unit or changes too often to name vehicles."""
    titles = log.categories(index)[1]
    fractions = [title for title in titles[:200] if _FRACTION.fullmatch(title)]
    has_unit, varied = not units.is_blank(log.labels[index].unit), 4 * len(titles) > len(log.cells(index))
    return 2 * len(fractions) > len(titles[:200]) and (has_unit or varied)


def rank(label: Label) -> int | None:
    own, key = words(label.name), names.key(label.name)
    if _has_unit(label):
        return None
    if key in ("track", "name", "station", "unit", "tag"):
        return _DOUBTFUL
    if (known := names.rank(label, "vehicle")) is not None and key != "id":
        return known
    if own & (_VEHICLE_WORDS | _NUMBERS) and own <= _VEHICLE_WORDS | _NUMBERS | _NAMING:
        return 7 if "wmo" in own else 5  # not every buoy has a WMO number, and they are used again
    return 6 if key in ("id", "pid") else None


def _by_time(time: NDArray, point: NDArray) -> NDArray:
    known = np.flatnonzero(np.isfinite(time + point[:, 0]))
    return known[np.argsort(time[known], kind="stable")]


def is_interleaved(codes: NDArray, time: NDArray, point: NDArray, ratio: float = 3.0) -> bool:
    """Whether one path through all the fixes would leap away where the code changes, and back where it returns."""
    order = _by_time(time, point)
    codes, point = codes[order], point[order]
    changes, grouped = np.diff(codes) != 0, np.argsort(codes, kind="stable")
    returns = (np.diff(codes[grouped]) == 0) & (np.diff(grouped) > 1)
    if returns.sum() < max(2, 0.1 * len(codes)):
        return False
    return middle(strides(point)[changes]) > ratio * middle(strides(point[grouped])[returns])


def _is_one_path(codes: NDArray, time: NDArray, point: NDArray) -> bool:
    """Whether the path goes on as usual where the code changes."""
    order = _by_time(time, point)
    steps, across, changes = np.diff(time[order]), strides(point[order]), np.diff(codes[order]) != 0
    if not changes.any():
        return False
    usual = (steps > 0) & (steps <= GAP * middle(steps)) & (across <= 3 * middle(across))
    return bool(usual[changes].mean() > 0.5) and not is_interleaved(codes, time, point)


def _column(log: Log, time: NDArray | None, point: NDArray) -> int | None:
    ranked = sorted((fit, index) for index in log.unassigned() if (fit := rank(log.labels[index])) is not None)
    constant = None
    for fit, index in (pair for pair in ranked if log.cells(pair[1]).ndim == 1):
        codes, titles = log.categories(index)
        if fit == 0:
            return index
        if _is_measurement(log, index):
            log.notes.append(f"{log.name(index)} holds measurements, so it names no vehicle.")
        elif len(titles) == 1:
            constant = index if constant is None and fit < _DOUBTFUL else constant
        elif len(titles) == len(codes) and fit > 5 and (time is None or len(np.unique(time)) > 1):
            log.notes.append(f"{log.name(index)} differs in every row, so it was taken for a row number.")
        elif fit >= _DOUBTFUL and time is not None and _is_one_path(codes, time, point):
            log.notes.append(f"{log.name(index)} changes along one unbroken path, so it names no vehicle.")
        else:
            return index
    for index in log.unassigned()[:50] if time is not None and len(time) >= 4 else ():
        label, cells = log.labels[index], log.cells(index)
        if (
            is_ancillary(label)
            or _has_unit(label)
            or cells.ndim > 1
            or any(names.rank(label, role) is not None for role in "uvT")
        ):
            continue
        start = set(cells[:5000].tolist())
        if 4 * len(start) > len(cells[:5000]) or any(_FRACTION.fullmatch(str(cell)) for cell in start):
            continue
        if time is not None and is_interleaved(log.categories(index)[0], time, point):
            return index
    return constant


def vehicles(log: Log, time: NDArray | None, point: NDArray, default: str) -> tuple[NDArray, list[str]]:
    """Each reading's place in a list of names. `time` is in seconds."""
    if "vehicle" not in log.given and log.vehicle_ids is None and (index := _column(log, time, point)) is not None:
        log.roles["vehicle"] = index
    if "vehicle" in log.roles:
        codes, titles = log.categories(log.roles["vehicle"])
    elif (
        owners := log.parts if log.vehicle_ids is None else log.vehicle_ids
    ) is not None and "vehicle" not in log.given:
        codes, titles = categories(owners)
    else:
        return np.zeros(len(point), int), [default]
    if "" in titles and titles[0] and np.count_nonzero(named := codes != titles.index("")) == len(titles) - 1:
        codes = codes[np.maximum.accumulate(np.where(named, np.arange(len(codes)), 0))]  # named once, above each block
    return codes, [title or default for title in titles]


def unlinked_readings(log: Log, codes: NDArray, titles: list[str], time: NDArray, point: NDArray) -> NDArray:
    """The readings of a fleet that belong to no one path: those of a track that splits, and spots in no track.

    If most vehicles are in several places at once, the names are at fault, which `untangled` will say.
    """
    unlinked = np.zeros(len(codes), bool)
    named = "vehicle" in log.roles or log.vehicle_ids is not None
    if not named or len(titles) < 2:
        return unlinked
    strays = [code for code, title in enumerate(titles) if title == "-1"]
    if "vehicle" in log.roles:
        strays += [code for code, title in enumerate(log.categories(log.roles["vehicle"])[1]) if not title]
    in_order = ((np.diff(codes) > 0) | ((np.diff(codes) == 0) & (np.diff(time) > 0))).all()
    if in_order and not strays:
        return unlinked
    order = np.lexsort((time, codes))
    same = (np.diff(codes[order]) == 0) & (np.diff(time[order]) == 0)
    shared = np.zeros(len(codes), bool)
    shared[order[1:][same]] = shared[order[:-1][same]] = True
    # Without a name, a reading still tells the flow where it was taken, but no velocity can come from its fix.
    stray = np.isin(codes, strays) & np.isfinite(time)
    if len(titles) - len(strays) > 1 and stray.any() and (log.options.drifting or shared[stray].any()):
        unlinked |= stray
        log.notes.append(f"{stray.sum()} reading(s) belong to no named vehicle, and were left out.")
    split, sorted_codes = [], codes[order]
    for code in np.unique(codes[shared & ~unlinked]):
        own = np.sort(order[slice(*np.searchsorted(sorted_codes, [code, code + 1]))])
        own = own[np.isfinite(time[own])]
        try:
            untangled(time[own], point[own], log.source)
        except UserError:
            split.append(code)
    if split and len(split) <= 0.75 * len(titles):
        branches = shared & np.isin(codes, split)
        unlinked |= branches
        log.notes.append(
            f"{branches.sum()} reading(s) were left out where a track splits and is in several places at once "
            f"({names.listing((titles[code] for code in split), 4)})."
        )
    return unlinked


def untangled(time: NDArray, point: NDArray, source: str) -> NDArray | None:
    """Numbers the vehicles, if readings under one name are of several: one after another, or in turn."""
    known = np.flatnonzero(np.isfinite(point[:, 0]))
    if len(known) < 2:
        return None
    order = known[np.argsort(time[known], kind="stable")]
    logged, by_time = strides(point[known]), strides(point[order])
    near = geometry.receiver_error(point)
    restarts = (np.diff(time[known]) < 0) & (logged > max(3 * middle(logged), near))
    if restarts.any() and 3 * restarts.sum() < len(known) and by_time.sum() > 1.5 * logged.sum():
        return np.cumsum(np.isin(np.arange(len(time)), known[1:][restarts]))
    same = np.diff(time[order]) == 0
    starts = np.flatnonzero(np.append(True, ~same))
    counts = np.diff(starts, append=len(order))
    centres = np.add.reduceat(point[order], starts) / counts[:, None]
    apart = middle(by_time[same])
    if same.sum() < 0.2 * len(same) or apart <= max(0.75 * middle(strides(centres)), near):
        return None
    turn = np.zeros(len(time), int)
    turn[order] = np.arange(len(order)) - np.repeat(starts, counts)
    if len(known) == len(time) and np.ptp(counts) == 0 and (len(starts) == 1 or is_interleaved(turn, time, point, 1.5)):
        return turn
    if near or apart > 0.01 * np.ptp(point[known], axis=0).max():
        step = f" (its usual step is {usual_step(time[order]):g})" * (len(starts) > 1)
        raise UserError(
            f"{source} has readings from different places at the same time{step}. {_NAME_VEHICLES} If it is one track "
            "that splits, give each branch a name of its own."
        )
    return None


def refuse_alternating_vehicles(time: NDArray, point: NDArray, source: str) -> None:
    """Refuses a path that leaps away and soon comes back, time after time: vehicles that report in turn."""
    known = np.flatnonzero(np.isfinite(time + point[:, 0]))[:2000]
    point = point[known]
    if len(point) < 12 or np.mean(np.diff(time[known]) == 0) > 0.2:  # `untangled` parts those that share their times
        return
    count = len(point) - 5
    away, *later = (geometry.length(point[lag : lag + count] - point[:count]) for lag in range(1, 6))
    back = np.min(later, 0)
    if np.mean((back > 0) & (back < 0.08 * away) & (away > geometry.receiver_error(point))) > 0.3:
        raise UserError(
            f"{source} leaps to and fro between different places, as if of several vehicles. {_NAME_VEHICLES}"
        )
