"""Columns of PIV vectors, from any text format, to a frame."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes, masks
from t2f_jax.io.fields.geometry import rectilinear
from t2f_jax.io.fields.part import FIELDS, Part, Places, pick
from t2f_jax.io.parsing import dates, names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, QUANTITIES, ImportOptions

_DATE = re.compile(r"\d[-/:T]\d|\d\.\d\d?\.\d\d|[A-Za-z]{3}\W+\d")


@dataclasses.dataclass(frozen=True)
class Columns:
    """`program` is DaVis or OpenPIV, which write a missing vector as 0, or is empty.

    `shape` is that of the grid, if the file states one. `texts` has the cells as they are written, for dates.
    """

    labels: Sequence[Label]
    numbers: Callable[[int], NDArray]
    program: str = ""
    shape: tuple[int, ...] = ()
    texts: Sequence[Sequence[Any]] = ()


def _roles(labels: Sequence[Label], path: Path, options: ImportOptions, notes: list[str]) -> dict[str, int]:
    given = options.given_names()
    column_of: dict[str, int] = {}
    speeds = axes.magnitudes([label.name for label in labels]) - set(given.values())
    for role in ("x", "y", "u", "v", "time", "date", "T", "p", *(a for a, b in ("zy", "wv") if b not in given)):
        # In a table of vectors, t is the time and T the temperature.
        other = {"time": "T", "T": "t"}.get(role) if role not in given else None
        free = [
            i for i, label in enumerate(labels) if i not in column_of.values() and label.name not in (other, *speeds)
        ]
        if (index := axes.find(role, [labels[i] for i in free], given.get(role), path)) is not None:
            column_of[role] = free[index]
            if role in QUANTITIES and role not in given:
                rivals = [labels[i] for i in free if labels[i].name != "t"]
                notes += axes.other_choices(role, labels[free[index]].name, rivals)
    return column_of


def _has_layers(columns: Columns, column_of: dict[str, int]) -> bool:
    """Whether z picks among whole planes, as opposed to giving the height of one surface."""
    x, y, z = (columns.numbers(column_of[axis]) for axis in "xyz")
    return len(np.unique(z[(x == x[0]) & (y == y[0])])) > 1


def _plane(
    columns: Columns, column_of: dict[str, int], path: Path, options: ImportOptions
) -> tuple[dict[str, int], NDArray | slice]:
    """The columns of the plane's two axes and components as x, y, u and v, and the rows that lie in it."""
    z_name = columns.labels[column_of["z"]].name if "z" in column_of else "z"
    selection, rows = {"z" if key == z_name else key: index for key, index in options.selection().items()}, slice(None)
    if len(selection) > 1 or not set(selection) <= {*"xyz"} & set(column_of):
        raise UserError(f"{FLOW}select for {path} takes one of its columns x, y and z, as in z=0.")
    flat = [axis for axis in "zyx" if axis not in column_of or np.ptp(columns.numbers(column_of[axis])) == 0]
    normal = next(iter(selection or flat), "z")
    if selection or len(columns.shape) == 3 or (not flat and _has_layers(columns, column_of)):
        heights, layer = rectilinear.levels(columns.numbers(column_of[normal]))
        rows = layer == pick(normal, len(heights), selection, path)  # type: ignore[assignment]
    chosen: dict[str, int] = {role: column_of[role] for role in ("T", "p") if role in column_of}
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
    return {role: chosen[role] for role in ("x", "y", "u", "v", "T", "p") if role in chosen}, rows


def _bad_vectors(columns: Columns, speed: NDArray, path: Path, options: ImportOptions, notes: list[str]) -> NDArray:
    """Which vectors are missing or flagged."""
    still = speed == 0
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
        elif (
            not columns.program
            and masks.is_land(label)
            and (by_data := masks.by_stillness(label.name, columns.numbers(index), ~(speed > 0)))
        ):
            apply(index, by_data)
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
    elif (still & ~bad).any() and not options.missing and not any(map(names.is_degrees, columns.labels)):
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


def _written_dates(columns: Columns, column_of: dict[str, int]) -> tuple[list[int], list[str]]:
    """The columns that spell each row's date or time of day, and their joined text. Both are empty if none do."""
    keys = [names.key(label.name) for label in columns.labels]
    if "time" not in column_of and {"year", "month", "day"} <= set(keys):
        indices = [keys.index(key) for key in ("year", "month", "day", "hour", "minute", "second") if key in keys]
        rows = np.column_stack([columns.numbers(index) for index in indices])
        return indices, ["{:04.0f}-{:02.0f}-{:02.0f} {:02.0f}:{:02.0f}:{:02.0f}".format(*row, 0, 0, 0) for row in rows]
    texts = {}
    for role in ("date", "time") if columns.texts else ():
        cells = columns.texts[column_of[role]] if role in column_of else [""]
        if isinstance(cells[0], str) and _DATE.search(cells[0]):
            texts[role] = cells
        elif role == "date" and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\.0)?", str(cells[0])):
            texts[role] = [f"{day[:4]}-{day[4:6]}-{day[6:8]}" for day in map(str, cells)]
    if "time" in column_of and not ("time" in texts and re.match(r"\s*\d\d?:", texts["time"][0])):
        texts.pop("date", None)  # the time is a number, or has its own date
    return [column_of[role] for role in texts], [" ".join(parts) for parts in zip(*texts.values(), strict=True)]


def _times(
    columns: Columns, column_of: dict[str, int], path: Path, options: ImportOptions, notes: list[str]
) -> NDArray | None:
    """Of each row, as numbers or dates."""
    indices, cells = _written_dates(columns, column_of)
    distinct = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    if not indices and "time" in column_of:
        label = columns.labels[column_of["time"]]
        notes.append(f"time is {label.name}.")
        unit = "" if "time" in options.given_units() else units.with_since(label.unit)
        return dates.from_numbers(columns.numbers(column_of["time"]), unit)
    if not indices or options.given_names().get("time") == "none" or (options.frame_dt and len(distinct) == 1):
        return None
    remarks = [f"time is {' and '.join(columns.labels[index].name for index in indices)}."]
    try:
        moments = dates.clock_seconds(list(distinct))
        if moments is None:
            moments = dates.from_text(list(distinct), None, options.date_order, str(path), True, remarks)
    except UserError as error:
        raise UserError(str(error).replace("--track_", FLOW)) from None
    notes += [remark.replace("--track_", FLOW) for remark in remarks]
    return moments[[distinct[cell] for cell in cells]]


def _common_grid(x: NDArray, y: NDArray, rows: list[NDArray], path: Path) -> tuple[rectilinear.Sorted, NDArray] | None:
    """The grid of all frames, and each row's point in it, if the frames leave out different points of one grid.

    A last frame that alone is shorter is left to be refused as cut short.
    """
    position = x + 1j * y
    if all(np.array_equal(position[at], position[rows[0]][: len(at)]) for at in rows[1:]) and all(
        len(at) == len(rows[0]) for at in rows[1:-1]
    ):
        return None
    points, point_of = np.unique(position, return_inverse=True)
    if len(points) > len(x) / 1.2 or any(len(np.unique(point_of[at])) < len(at) for at in rows):
        return None
    grid = rectilinear.lattice(Places("points", points.real, points.imag), path)
    return grid and (grid, point_of)


def assemble(columns: Columns, path: Path, options: ImportOptions, notes: list[str]) -> Part:
    """One frame, or one for each value in a time column."""
    column_of = _roles(columns.labels, path, options, notes)
    chosen, kept = _plane(columns, column_of, path, options)
    labels = {role: columns.labels[index] for role, index in chosen.items()}
    values = {role: columns.numbers(index) for role, index in chosen.items()}
    notes.append(", ".join(f"{role} is {label.name}" for role, label in labels.items()) + ".")
    bad = _bad_vectors(columns, np.hypot(values["u"], values["v"]), path, options, notes)
    values = {role: (np.where(bad, np.nan, v) if role in ("u", "v") else v)[kept] for role, v in values.items()}
    time, frame_of = None, np.zeros(len(values["x"]), int)
    if (row_times := _times(columns, column_of, path, options, notes)) is not None:
        time, frame_of = np.unique(row_times[kept], return_inverse=True)
    rows = np.split(np.argsort(frame_of, kind="stable"), np.cumsum(np.bincount(frame_of))[:-1])
    x, y = values["x"][rows[0]], values["y"][rows[0]]
    common = _common_grid(values["x"], values["y"], rows, path)
    first = common[0] if common else _locate(x, y, columns.shape, path)
    fields = tuple(name for name in FIELDS if name in chosen)
    if holes := int(np.prod(first[0].shape)) - len(x):
        notes.append(f"{holes} grid points are not listed and are NaN.")

    @functools.lru_cache(maxsize=1)
    def placed(index: int) -> rectilinear.Sorted:
        at = rows[index]
        if common or (np.array_equal(values["x"][at], x) and np.array_equal(values["y"][at], y)):
            return first
        own = _locate(values["x"][at], values["y"][at], columns.shape, path)
        if "axes" in (own[0].kind, first[0].kind) and not own[0].same(first[0]):
            raise UserError(f"{path}: frame {index} is cut short or on another grid. Export it again.")
        return own

    def read(index: int) -> dict[str, NDArray]:
        listed = np.array([values[name][rows[index]] for name in fields])
        if common:
            listed, own = np.full((len(fields), common[1].max() + 1), np.nan), listed
            listed[:, common[1][rows[index]]] = own
        return dict(zip(fields, map(placed(index)[1], listed), strict=True))

    stated = {role: label.unit for role, label in labels.items()}
    stated |= {role: "degrees" for role in "xy" if not stated[role] and names.is_degrees(labels[role])}
    if time is not None and time.dtype.kind != "M":
        stated["time"] = columns.labels[column_of["time"]].unit if "time" in column_of else "s"
    part = Part(dict.fromkeys(fields, first[0]), len(rows), read, time, stated, notes)
    part.remeshed = lambda index: dict.fromkeys(fields, placed(index)[0])
    if names.key(labels["y"].name) == "depth":
        part.senses = {"y": "down", "w": "unknown"}
    return part
