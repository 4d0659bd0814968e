"""Making one vehicle's readings ascend strictly in time, and saying what that took."""

import numpy as np
from numpy.typing import NDArray

# A step is a gap if it is this many times the usual one.
GAP = 4.5
Columns = dict[str, NDArray]


def usual_step(time: NDArray) -> float:
    steps = np.diff(time)
    steps = np.sort(steps[steps > 0])
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0


def _rows(columns: Columns, rows: NDArray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def _strides(columns: Columns, order: NDArray | slice) -> NDArray:
    x, y = columns["x"][order], columns["y"][order]
    known = np.isfinite(x + y)
    return np.hypot(np.diff(x[known]), np.diff(y[known]))


def _forwards(columns: Columns, notes: list[str]) -> Columns:
    """Rows that are merely out of order are sorted. Sorting after a reset of the clock would shuffle two
    stretches of the path together, which shows in a longer path; then the order of the rows is trusted.
    """
    time = columns["time"]
    order, back = np.argsort(time, kind="stable"), np.flatnonzero(np.diff(time) < 0)
    before, after = time[back[0] : back[0] + 2]
    said = f"The clock runs backwards {len(back)} time(s), first from {before:.10g} to {after:.10g}"
    strides = _strides(columns, slice(None))
    slack = 0.5 * np.median(strides) if len(strides) else 0.0
    if 4 * len(back) > len(time) or _strides(columns, order).sum() <= strides.sum() + slack:
        notes.append(f"{said}: the readings were sorted by time.")
        return _rows(columns, order)
    stray = np.zeros(len(time), bool)
    stray[1:-1] = (time[:-2] < time[2:]) & ((time[1:-1] < time[:-2]) | (time[1:-1] > time[2:]))
    columns = _rows(columns, ~stray)
    steps = np.diff(columns["time"])
    shifts = np.where(steps < 0, usual_step(time) - steps, 0)
    done = [f"{stray.sum()} reading(s) with a stray time were dropped"] if stray.any() else []
    if shifts.any():
        columns["time"] = columns["time"] + np.concatenate([[0], np.cumsum(shifts)])
        done.append("the path goes on, so later times were shifted to follow one usual step after")
    notes.append(f"{said}: {'; '.join(done)}.")
    return columns


def _merge_duplicates(columns: Columns, notes: list[str]) -> Columns:
    time = columns["time"]
    starts = np.flatnonzero(np.diff(time, prepend=-np.inf) > 0)
    notes.append(f"{len(time) - len(starts)} reading(s) have a duplicate time, and were averaged.")
    merged = {}
    for name, values in columns.items():
        count = np.add.reduceat(np.isfinite(values).astype(int), starts)
        merged[name] = np.add.reduceat(np.nan_to_num(values), starts) / np.where(count, count, np.nan)
    return merged | {"time": time[starts]}


def _place(columns: Columns, notes: list[str]) -> Columns:
    """Interpolates between fixes, and drops readings before the first and after the last."""
    time, known = columns["time"], np.isfinite(columns["x"] + columns["y"])
    for name in "xy" if known.any() else ():
        columns[name] = np.interp(time, time[known], columns[name][known], left=np.nan, right=np.nan)
    placed = np.isfinite(columns["x"] + columns["y"])
    notes.append(
        f"{(~known).sum()} reading(s) have no position: {(placed & ~known).sum()} were placed between fixes "
        f"and {(~placed).sum()} dropped."
    )
    return _rows(columns, placed)


def tidy(columns: Columns, notes: list[str]) -> Columns:
    """Readings with a position each, at strictly ascending times."""
    timed = np.isfinite(columns["time"])
    if not timed.all():
        # Rows with nothing in them are only padding.
        if lost := int((~timed & np.isfinite(columns["x"])).sum()):
            notes.append(f"{lost} reading(s) have no time, and were dropped.")
        columns = _rows(columns, timed)
    if (np.diff(columns["time"]) <= 0).any():
        if (np.diff(columns["time"]) < 0).any():
            columns = _forwards(columns, notes)
        if (np.diff(columns["time"]) == 0).any():
            columns = _merge_duplicates(columns, notes)
    if not np.isfinite(columns["x"] + columns["y"]).all():
        columns = _place(columns, notes)
    time = columns["time"]
    steps, step = np.diff(time), usual_step(time)
    if (gaps := steps > GAP * step).any():
        notes.append(
            f"{gaps.sum()} gap(s) in time, the longest {steps.max():g} after time "
            f"{time[steps.argmax()]:.10g}, where the usual step is {step:g}. Readings within a gap count as "
            "missing."
        )
    if (abs(steps[~gaps] - step) > 0.1 * step).any():
        notes.append(f"The time steps are uneven ({steps.min():g} to {steps[~gaps].max():g}) and are resampled.")
    return columns
