"""Making one vehicle's readings ascend strictly in time, and saying what that took."""

import numpy as np
from numpy.typing import NDArray

from t2f_jax.io.tracks.cleaning import geometry
from t2f_jax.io.tracks.readings import Columns, rows, spans

# A step is a gap if it is this many times the usual one.
GAP = 4.5


def usual_step(time: NDArray) -> float:
    steps = np.diff(time)
    steps = np.sort(steps[steps > 0])
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0


def _strides(point: NDArray) -> NDArray:
    return geometry.strides(point[np.isfinite(point[:, 0])])


def _is_out_of_line(time: NDArray) -> NDArray:
    """The single times without which their neighbours would ascend."""
    stray, offset = np.zeros(len(time), bool), np.zeros(len(time))
    stray[1:-1] = (time[:-2] < time[2:]) & ((time[1:-1] < time[:-2]) | (time[1:-1] > time[2:]))
    # Of two readings that have changed places, the wrong one is that whose other step is unusual.
    offset[:-1] = abs(np.diff(time) - usual_step(time))
    pairs = np.flatnonzero(stray[:-1] & stray[1:])
    stray[pairs + (offset[pairs - 1] > offset[pairs + 1])] = False
    stray[0], stray[-1] = time[0] > time[1] and not stray[1], time[-1] < time[-2] and not stray[-2]
    return stray


def is_isolated(vehicle: NDArray, time: NDArray, point: NDArray) -> NDArray:
    """A first or last reading that lies far from the others in time, though it is on their path.

    A vehicle that was merely silent for so long would be elsewhere.
    """
    isolated, (first, last) = np.zeros(len(time), bool), spans(vehicle)
    starts = np.unique(first[last - first >= 10])
    stops = last[starts]
    for end, near, far in ((starts, starts + 1, stops), (stops, stops - 1, starts)):
        for row in end[abs(time[end] - time[near]) > 2 * abs(time[near] - time[far])]:
            others = np.delete(point[first[row] : last[row] + 1], row - first[row], 0)
            reach = max(2 * geometry.middle(_strides(others)), geometry.receiver_error(point))
            isolated[row] = (geometry.length(others - point[row]) <= reach).any()
    return isolated


def _repair_order(columns: Columns, notes: list[str]) -> Columns:
    """Rows that are merely out of order are sorted. Sorting after a reset of the clock would shuffle two
    stretches of the path together, which shows in a longer path; then the order of the rows is trusted.
    """
    time = columns["time"]
    order, back = np.argsort(time, kind="stable"), np.flatnonzero(np.diff(time) < 0)
    fault = f"The clock runs backwards {len(back)} time(s), first at reading {back[0] + 1}"
    strides = _strides(columns["point"])
    slack = geometry.middle(strides) / 2
    if near := geometry.receiver_error(columns["point"]):  # the path of a moored buoy is noise, in any order
        slack = max(slack, near, 0.1 * strides.sum())
    if 4 * len(back) > len(time) or _strides(columns["point"][order]).sum() <= strides.sum() + slack:
        notes.append(f"{fault}: the readings were sorted by time.")
        return rows(columns, order)
    stray = _is_out_of_line(time)
    columns = rows(columns, ~stray)
    steps = np.diff(columns["time"])
    shifts = np.where(steps < 0, usual_step(time) - steps, 0)
    done = [f"{stray.sum()} reading(s) with a stray time were dropped"] if stray.any() else []
    if shifts.any():
        columns["time"] = columns["time"] + np.concatenate([[0], np.cumsum(shifts)])
        done.append("the path goes on, so later times were shifted to follow one usual step after")
    notes.append(f"{fault}: {'; '.join(done)}.")
    return columns


def _drop_conflicting_fixes(columns: Columns, notes: list[str]) -> Columns:
    """Of readings at one time that are far apart, keeps those nearest the path."""
    time, point = columns["time"], columns["point"]
    starts = np.flatnonzero(np.diff(time, prepend=-np.inf) > 0)
    counts = np.diff(starts, append=len(time))
    spread = geometry.length(np.fmax.reduceat(point, starts) - np.fmin.reduceat(point, starts))
    usual = geometry.middle(geometry.strides(np.fmin.reduceat(point, starts)))
    near = max(3 * usual, 3 * geometry.middle(spread), geometry.receiver_error(point))
    disputed = np.repeat(spread > near, counts)
    sure = ~disputed & np.isfinite(point[:, 0])
    if not disputed.any() or not sure.any():
        return columns
    off = geometry.length(point - np.stack([np.interp(time, time[sure], axis[sure]) for axis in point.T], 1))
    conflicting = disputed & (off > np.repeat(np.fmin.reduceat(off, starts), counts))
    notes.append(f"{conflicting.sum()} reading(s) repeat a time at a place off the path, and were dropped.")
    return rows(columns, ~conflicting)


def _merge_duplicates(columns: Columns, notes: list[str]) -> Columns:
    time = columns["time"]
    starts = np.flatnonzero(np.diff(time, prepend=-np.inf) > 0)
    if len(starts) < len(time):
        notes.append(f"{len(time) - len(starts)} reading(s) have a duplicate time, and were averaged.")
    merged = rows(columns, starts)
    for name in columns.keys() - {"time", "vehicle"}:
        values = columns[name]
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        count = np.add.reduceat(np.isfinite(values).astype(int), starts)
        mean = np.add.reduceat(np.nan_to_num(values), starts) / np.where(count, count, np.nan)
        # Longitudes cannot be averaged. A blank x or y is filled in from the point.
        merged[name] = np.where(low == high, low, np.nan if name in "xy" else mean)
    return merged


def make_ascending(columns: Columns, notes: list[str]) -> Columns:
    if (np.diff(columns["time"]) < 0).any():
        columns = _repair_order(columns, notes)
    if (np.diff(columns["time"]) == 0).any():
        columns = _merge_duplicates(_drop_conflicting_fixes(columns, notes), notes)
    return columns


def sampling_notes(time: NDArray) -> list[str]:
    """Notes on what resampling will have to do."""
    steps, step = np.diff(time), usual_step(time)
    notes = []
    if (gaps := steps > GAP * step).any():
        notes.append(
            f"{gaps.sum()} gap(s) in time, the longest {steps.max():g} after time "
            f"{time[steps.argmax()]:.10g}, where the usual step is {step:g}. Readings within a gap count as "
            "missing."
        )
    if (abs(steps[~gaps] - step) > 0.1 * step).any():
        notes.append(f"The time steps are uneven ({steps.min():g} to {steps[~gaps].max():g}) and are resampled.")
    return notes
