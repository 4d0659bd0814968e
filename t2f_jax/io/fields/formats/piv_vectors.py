"""Columns of PIV vectors, from any text format, to a frame."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes, masks
from t2f_jax.io.fields.geometry import rectilinear
from t2f_jax.io.fields.part import FIELDS, Part, Places, pick
from t2f_jax.io.parsing import names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ImportOptions


@dataclasses.dataclass(frozen=True)
class Columns:
    """`program` is DaVis or OpenPIV, which write a missing vector as 0, or is empty.

    `shape` is that of the grid, if the file states one.
    """

    labels: Sequence[Label]
    numbers: Callable[[int], NDArray]
    program: str = ""
    shape: tuple[int, ...] = ()


def _roles(labels: Sequence[Label], path: Path, options: ImportOptions) -> dict[str, int]:
    given = options.given_names()
    column_of: dict[str, int] = {}
    speeds = axes.magnitudes([label.name for label in labels]) - set(given.values())
    for role in ("x", "y", "u", "v", "time", "T", "p", *(a for a, b in ("zy", "wv") if b not in given)):
        # In a table of vectors, t is the time and T the temperature.
        other = {"time": "T", "T": "t"}.get(role) if role not in given else None
        free = [
            i for i, label in enumerate(labels) if i not in column_of.values() and label.name not in (other, *speeds)
        ]
        if (index := axes.find(role, [labels[i] for i in free], given.get(role), path)) is not None:
            column_of[role] = free[index]
    return column_of


def _plane(
    columns: Columns, column_of: dict[str, int], path: Path, options: ImportOptions
) -> tuple[dict[str, int], NDArray | slice]:
    """The columns of the plane's two axes and components as x, y, u and v, and the rows that lie in it."""
    selection, rows = options.selection(), slice(None)
    if len(selection) > 1 or not set(selection) <= {*"xyz"} & set(column_of):
        raise UserError(f"{FLOW}select for {path} takes one of its columns x, y and z, as in z=0.")
    flat = [axis for axis in "zyx" if axis not in column_of or np.ptp(columns.numbers(column_of[axis])) == 0]
    normal = next(iter(selection or flat), "z")
    if selection or len(columns.shape) == 3:
        heights, layer = rectilinear.levels(columns.numbers(column_of[normal]))
        rows = layer == pick(normal, len(heights), selection, path)  # type: ignore[assignment]
    chosen: dict[str, int] = {role: column_of[role] for role in ("time", "T", "p") if role in column_of}
    for position, component, axis in zip("xy", "uv", "xyz".replace(normal, ""), strict=True):
        own = component if component in options.given_names() else "uvw"["xyz".index(axis)]
        chosen |= {
            role: column_of[source] for role, source in ((position, axis), (component, own)) if source in column_of
        }
    if absent := [role for role in "xyuv" if role not in chosen]:
        raise UserError(
            f"{path} has no column for {', '.join(absent)}; it has {names.listing(a.name for a in columns.labels)}. "
            "If it is a field of vectors, give "
            f"{FLOW}variables={','.join(f'{role}=NAME' for role in absent)}."
        )
    return {role: chosen[role] for role in ("x", "y", "u", "v", "time", "T", "p") if role in chosen}, rows


def _bad_vectors(columns: Columns, still: NDArray, path: Path, options: ImportOptions, notes: list[str]) -> NDArray:
    """Which vectors are missing or flagged. `still` says which are exactly zero."""
    bad = np.zeros_like(still)

    def apply(index: int, rule: masks.Rule) -> None:
        assert rule.bad
        bad[rule.bad(columns.numbers(index))] = True
        notes.append(rule.note)

    if flag := masks.user_rule(list(columns.labels), path, options):
        apply(*flag)
    if options.missing == "none":
        return bad
    for index, label in enumerate(() if flag else columns.labels):
        if names.key(label.name) in masks.GOOD_IF_POSITIVE:
            apply(index, masks.positive(label.name))
        elif names.key(label.name) in masks.GOOD_IF_ZERO:
            if (columns.numbers(index) != 0).mean() >= 0.5 and not columns.program and names.key(label.name) != "isnan":
                raise UserError(
                    f"{path}: {label.name} is not 0 for most vectors, so it may mark the good ones or the "
                    f"bad. Give the value of a good one, as in {FLOW}valid={label.name}=1."
                )
            apply(index, masks.nonzero(label.name))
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


def _locate(x: NDArray, y: NDArray, shape: tuple[int, ...], path: Path) -> rectilinear.Sorted:
    if len(x) < 4:
        raise UserError(
            f"{path} has only {len(x)} point(s) at one time, so it is a track or cut short, and not a flow. "
            "A track is the input of --mode=reconstruct."
        )
    _refuse_cut(x, y, path)
    if on_lattice := rectilinear.lattice(Places("points", x, y), path):
        return on_lattice
    if len(shape) == 2 and shape[0] * shape[1] == len(x):
        return Places("curved", x.reshape(shape), y.reshape(shape)), lambda values: values.reshape(shape)
    return Places("points", x, y), np.asarray


def assemble(columns: Columns, path: Path, options: ImportOptions, notes: list[str]) -> Part:
    """One frame, or one for each value in a time column."""
    column_of = _roles(columns.labels, path, options)
    chosen, kept = _plane(columns, column_of, path, options)
    labels = {role: columns.labels[index] for role, index in chosen.items()}
    values = {role: columns.numbers(index) for role, index in chosen.items()}
    notes.append(", ".join(f"{role} is {label.name}" for role, label in labels.items()) + ".")
    bad = _bad_vectors(columns, (values["u"] == 0) & (values["v"] == 0), path, options, notes)
    values = {role: (np.where(bad, np.nan, v) if role in ("u", "v") else v)[kept] for role, v in values.items()}
    time, frame_of = None, np.zeros(len(values["x"]), int)
    if "time" in values:
        time, frame_of = np.unique(values["time"], return_inverse=True)
    rows = np.split(np.argsort(frame_of, kind="stable"), np.cumsum(np.bincount(frame_of))[:-1])
    x, y = values["x"][rows[0]], values["y"][rows[0]]
    first = _locate(x, y, columns.shape, path)
    fields = tuple(name for name in FIELDS if name in chosen)
    if holes := int(np.prod(first[0].shape)) - len(x):
        notes.append(f"{holes} grid points are not listed and are NaN.")

    @functools.lru_cache(maxsize=1)
    def placed(index: int) -> rectilinear.Sorted:
        at = rows[index]
        if np.array_equal(values["x"][at], x) and np.array_equal(values["y"][at], y):
            return first
        own = _locate(values["x"][at], values["y"][at], columns.shape, path)
        if "axes" in (own[0].kind, first[0].kind) and not own[0].same(first[0]):
            raise UserError(f"{path}: frame {index} is cut short or on another grid. Export it again.")
        return own

    def read(index: int) -> dict[str, NDArray]:
        return {name: placed(index)[1](values[name][rows[index]]) for name in fields}

    units = {role: label.unit for role, label in labels.items()}
    units |= {role: "degrees" for role in "xy" if not units[role] and names.is_degrees(labels[role])}
    part = Part(dict.fromkeys(fields, first[0]), len(rows), read, time, units, notes)
    part.remeshed = lambda index: dict.fromkeys(fields, placed(index)[0])
    if names.key(labels["y"].name) == "depth":
        part.senses = {"y": "down", "w": "unknown"}
    return part
