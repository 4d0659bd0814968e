"""Columns of PIV vectors, from any text format, to a frame."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import names
from t2f_jax.readers.common.names import Label
from t2f_jax.readers.common.options import FLOW, ImportOptions
from t2f_jax.readers.flows import points
from t2f_jax.readers.flows.part import FIELDS, Part

_GOOD_IF_POSITIVE = {"chc", "isvalid", "valid", "typevector", "vectortype"}
_FLAGS = {"flag", "flags", "mask", "status", "invalid", "outlier"}


@dataclasses.dataclass(frozen=True)
class Columns:
    """`program` is DaVis or OpenPIV, which write a missing vector as 0, or is empty."""

    labels: Sequence[Label]
    numbers: Callable[[int], NDArray]
    program: str = ""


def _roles(labels: Sequence[Label], path: Path, options: ImportOptions) -> dict[str, int]:
    given = options.given_names()
    roles: dict[str, int] = {}
    for role in ("x", "y", "u", "v", "time", "T", "p"):
        # In a table of vectors, t is the time and T the temperature.
        other = {"time": "T", "T": "t"}.get(role) if role not in given else None
        free = [i for i, label in enumerate(labels) if i not in roles.values() and label.name != other]
        index = names.find(role, [labels[i] for i in free], given.get(role), path, FLOW + "variables")
        if index is not None:
            roles[role] = free[index]
    if absent := [role for role in "xyuv" if role not in roles]:
        raise UserError(
            f"{path} has no column for {', '.join(absent)}; it has {names.listing(a.name for a in labels)}. "
            "If it is a field of vectors, give "
            f"{FLOW}variables={','.join(f'{role}=NAME' for role in absent)}."
        )
    return roles


def _rejected(columns: Columns, still: NDArray, path: Path, options: ImportOptions, notes: list[str]) -> NDArray:
    """Which vectors are missing or flagged. `still` says which are exactly zero."""
    bad = np.zeros_like(still)
    if flag := options.valid_flag():
        index = names.find("u", columns.labels, flag[0], path, FLOW + "valid")
        if index is None:
            held = names.listing(label.name for label in columns.labels)
            raise UserError(f"{path} has no column {flag[0]}. Set {FLOW}valid to one of {held}.")
        bad |= columns.numbers(index) != flag[1]
        notes.append(f"Vectors whose {flag[0]} is not {flag[1]:g} are NaN.")
    if options.missing == "none":
        return bad
    for index, label in enumerate(() if flag else columns.labels):
        if names.key(label.name) in _GOOD_IF_POSITIVE:
            bad |= ~(columns.numbers(index) > 0)
            notes.append(f"Vectors whose {label.name} is not positive are NaN.")
        elif names.key(label.name) in _FLAGS:
            raised = columns.numbers(index) != 0
            if raised.mean() >= 0.5 and not columns.program:
                raise UserError(
                    f"{path}: {label.name} is not 0 for most vectors, so it may mark the good ones or the "
                    f"bad. Give the value of a good one, as in {FLOW}valid={label.name}=1."
                )
            bad |= raised
            notes.append(f"Vectors whose {label.name} is not 0 are NaN; {FLOW}valid={label.name}=N sets another.")
    if columns.program and not options.missing:
        bad |= still
        notes.append(f"{columns.program} writes a missing vector as 0: these are NaN, unless {FLOW}missing=none.")
    elif (still & ~bad).any() and not options.missing:
        notes.append(f"Some vectors are exactly 0 and were kept. If they are missing, give {FLOW}missing=0.")
    return bad


def _refuse_cut(x: NDArray, y: NDArray, path: Path) -> None:
    """A file cut between two lines lists a whole grid but for the end of its last row."""
    for slow in (x, y):
        runs = np.diff(np.flatnonzero(np.concatenate([[True], np.diff(slow) != 0, [True]])))
        if len(runs) > 1 and (runs[:-1] == runs[0]).all() and runs[-1] < runs[0] and runs[0] > 2:
            raise UserError(
                f"{path} is cut short (truncated): the last line of its grid has {runs[-1]} of {runs[0]} "
                "vectors. Copy or export it again."
            )


def assemble(columns: Columns, path: Path, options: ImportOptions, notes: list[str]) -> Part:
    """One frame, or one for each value in a time column."""
    roles = _roles(columns.labels, path, options)
    values = {role: columns.numbers(index) for role, index in roles.items()}
    notes.append(", ".join(f"{role} is {columns.labels[index].name}" for role, index in roles.items()) + ".")
    bad = _rejected(columns, (values["u"] == 0) & (values["v"] == 0), path, options, notes)
    for name in "uv":
        values[name] = np.where(bad, np.nan, values[name])
    time, frame_of = None, np.zeros(len(bad), int)
    if "time" in values:
        time, frame_of = np.unique(values["time"], return_inverse=True)
    rows = np.split(np.argsort(frame_of, kind="stable"), np.cumsum(np.bincount(frame_of))[:-1])
    x, y = values["x"][rows[0]], values["y"][rows[0]]
    if len(x) < 4:
        raise UserError(
            f"{path} has only {len(x)} point(s) at one time, so it is a track or cut short, and not a flow. "
            "A track is the input of --mode=reconstruct."
        )
    _refuse_cut(x, y, path)
    grid = points.gridding(x, y, options.columns, path)
    fields = tuple(name for name in FIELDS if name in roles)

    def read(index: int) -> dict[str, NDArray]:
        at, own = rows[index], grid
        if not (np.array_equal(values["x"][at], x) and np.array_equal(values["y"][at], y)):
            own = points.gridding(values["x"][at], values["y"][at], options.columns, path)
            if not (np.array_equal(own.x, grid.x) and np.array_equal(own.y, grid.y)):
                raise UserError(f"{path}: frame {index} is cut short or on another grid. Export it again.")
        return {name: own.apply(values[name][at]) for name in fields}

    units = {role: columns.labels[index].unit for role, index in roles.items()}
    units |= {r: "degrees" for r in "xy" if not units[r] and names.is_degrees(columns.labels[roles[r]])}
    return Part(grid.y, grid.x, fields, len(rows), read, time, units, notes + grid.notes)
