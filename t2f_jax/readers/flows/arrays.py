"""Finding a flow among the named arrays of a NetCDF, HDF5, MATLAB or NumPy file."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.flows import conventions
from t2f_jax.readers.common import dates, limits, names
from t2f_jax.readers.common.options import FLOW, ImportOptions
from t2f_jax.readers.flows import axes, points
from t2f_jax.readers.flows.axes import Array
from t2f_jax.readers.flows.part import FIELDS, Part, Source, agrees, pick, stored_reference


class _Finder:
    """Looks up arrays by role; each array serves one role."""

    def __init__(self, arrays: Sequence[Array], path: Source, options: ImportOptions) -> None:
        self.free, self.path, self.given = list(arrays), path, options.given_names()
        self.found: dict[str, Array] = {}

    def take(self, role: str, fits: Callable[[Array], bool]) -> Array | None:
        given = self.given.get(role)
        pool = [array for array in self.free if given or fits(array)]
        index = names.find(role, [array.label for array in pool], given, self.path, FLOW + "variables")
        if index is None:
            if given not in (None, "none") and role in ("time", "x", "y"):
                held = names.listing(array.label.name for array in pool)
                raise UserError(f"{self.path} has no variable {given}. Set {FLOW}variables to one of {held}.")
            return None
        self.free = [array for array in self.free if array is not pool[index]]
        self.found[role] = pool[index]
        return pool[index]


@dataclasses.dataclass
class _Space:
    """The coordinates of a file: two axes, two 2D arrays, a list of points, or nothing."""

    x: NDArray | None = None
    y: NDArray | None = None
    dim_roles: dict[str, str] = dataclasses.field(default_factory=dict)
    x_first: bool | None = None
    normal: str = "z"

    @property
    def points(self) -> int:
        """The length of x and y if they could be a list of points, else -1."""
        if self.x is None or self.y is None or self.x.ndim != 1 or self.x.shape != self.y.shape:
            return -1
        return len(self.x)


def _coordinate(array: Array, path: Source) -> NDArray:
    limits.require_grid(math.prod(array.shape), 1, f"{array.label.name} in {path}")
    return array.whole()


def _space(finder: _Finder, selection: dict[str, int]) -> _Space:
    def fits(array: Array) -> bool:
        return len(array.long_shape) in (1, 2) and not {array.label.name, *array.long_dims} & set(selection)

    table = finder.take("position", lambda a: len(a.shape) == 2 and a.shape[1] == 2 and "x" not in finder.given)
    if table:
        xy = _coordinate(table, finder.path)
        finder.found |= {"x": table, "y": finder.found.pop("position")}
        return _Space(xy[:, 0], xy[:, 1], dict.fromkeys((table.dims or ())[:1], "point"))
    first, second, normal = finder.take("x", fits), finder.take("y", fits), "z"
    if bool(first) != bool(second) and (z := finder.take("z", fits)):
        first, second, normal = first or second, z, "y" if first else "x"
        del finder.found["z"]
    if first is None or second is None:
        finder.found.pop("x", None)
        finder.found.pop("y", None)
        return _Space()
    finder.found |= {"x": first, "y": second}
    x, y = _coordinate(first, finder.path), _coordinate(second, finder.path)
    if x.ndim == y.ndim == 1:
        shared = first.long_dims == second.long_dims
        roles = dict(zip(first.long_dims + second.long_dims, ["point"] * 2 if shared else "xy", strict=False))
        return _Space(x, y, roles, normal=normal)
    if x.shape != y.shape:
        raise UserError(
            f"{finder.path}: the coordinates {first.label.name} {x.shape} and {second.label.name} {y.shape} "
            f"do not match. Name others with {FLOW}variables=x=NAME,y=NAME."
        )
    x_first = bool(np.nanmean(abs(np.diff(x, axis=0))) > np.nanmean(abs(np.diff(x, axis=1))))
    roles = dict(zip(first.long_dims, "xy" if x_first else "yx", strict=False))
    return _Space(x.T if x_first else x, y.T if x_first else y, roles, x_first, normal)


def _fields(finder: _Finder, space: _Space, has_time: bool) -> dict[str, tuple[Array, int | None]]:
    """Each field's array, and its component if the array is a vector."""

    def fits(array: Array) -> bool:
        return len(array.long_shape) >= 2 or array.long_shape == (space.points,)

    along = [axis for axis in range(3) if "xyz"[axis] != space.normal]
    fields: dict[str, tuple[Array, int | None]] = {}
    if "velocity" not in finder.given:
        for name, axis in zip("uv", along, strict=True):
            role = name if name in finder.given else "uvw"[axis]
            if array := finder.take(role, fits) or (role == "w" and finder.take("v", fits)):
                fields[name] = array, None
    if "v" not in fields and "u" not in finder.given:
        lone = fields["u"][0] if fields else finder.take("velocity", fits)
        named = lone is not None and names.rank(lone.label, "velocity") is not None
        if lone and (named or "velocity" in finder.given) and (not fields or _is_vector(lone, space, has_time)):
            three = 3 in lone.shape and 2 not in lone.shape
            fields = {name: (lone, along[i] if three else i) for i, name in enumerate("uv")}
    for name in ("T", "p"):
        if array := finder.take(name, fits):
            fields[name] = array, None
    return fields


def _is_vector(array: Array, space: _Space, has_time: bool) -> bool:
    """Whether a `u` without a `v` holds both components, as opposed to being one file of several."""
    if array.dims is not None:
        return axes.by_name(array, space.dim_roles, vector=True) is not None
    listed = array.long_shape.count(space.points) == 1
    return bool({2, 3} & set(array.shape)) and len(array.long_shape) > (1 if listed else 2) + has_time


def _axes(
    array: Array, vector: bool, space: _Space, frames: int | None, options: ImportOptions, path: Source
) -> list[str]:
    if options.axes:
        return axes.by_option(array, options.axis_order(), vector, path)
    if named := axes.by_name(array, space.dim_roles, vector):
        return named
    sizes: dict[str, int | None] = {"time": frames, "y": None, "x": None}
    if space.x is not None and space.y is not None:
        if array.dims and {"x", "y"} <= set(space.dim_roles.values()):
            raise UserError(
                f"{path}: {array.label.name} lies along {', '.join(array.dims)}, and not on the grid of the "
                f"coordinates. Interpolate a staggered grid to cell centres, or set {FLOW}variables=..."
            )
        sizes |= {"y": len(space.y), "x": space.x.shape[-1]}
        if array.shape.count(space.points) == 1:
            sizes = {"time": frames, "point": len(space.x)}
    return axes.by_size(array, sizes, vector, space.x_first, path)


def _gridding(space: _Space, size: dict[str, int], options: ImportOptions, path: Source) -> points.Gridding:
    x, y = space.x, space.y
    if x is None or y is None:
        if "point" in size:
            raise UserError(f"{path} has no positions. Name them with {FLOW}variables=x=NAME,y=NAME.")
        step = options.spacing or 1.0
        note = f"There are no coordinates: cells are {step:g} apart, which {FLOW}spacing=SIZE sets."
        return points.Gridding(step * np.arange(size["y"]), step * np.arange(size["x"]), np.asarray, [note])
    expected = {"point": len(x)} if "point" in size else {"y": len(y), "x": x.shape[-1]}
    if any(size[axis] != length for axis, length in expected.items()):
        raise UserError(f"{path}: the fields have {size} but the coordinates {expected}. Check {FLOW}axes.")
    if x.ndim == 1 and "point" not in size:
        return points.Gridding(y, x, np.asarray, [])
    if x.ndim == 2 and (x == x[:1]).all() and (y == y[:, :1]).all():
        return points.Gridding(y[:, 0], x[0], np.asarray, [])
    grid = points.gridding(x.ravel(), y.ravel(), options.columns, path)
    return dataclasses.replace(grid, apply=lambda values: grid.apply(values.ravel()))


def _is_clock(array: Array) -> bool:
    """A single number must be called time outright: a workspace holds many such as max_time."""
    if not array.long_shape:
        return names.key(array.label.name) in ("time", "t", "simtime") or array.label.standard_name == "time"
    return len(array.long_shape) == 1 and 0 not in array.shape


def assemble(
    arrays: Sequence[Array], path: Source, options: ImportOptions, attrs: Mapping[str, Any] | None = None
) -> Part:
    """`attrs` are the file's global attributes."""
    reference = stored_reference(attrs or {}, path)
    finder, selection = _Finder(arrays, path, options), options.selection()
    space = _space(finder, selection)
    clock = finder.take("time", _is_clock)
    frames = math.prod(clock.shape) if clock and clock.long_shape else None
    if clock and clock.long_dims and space.dim_roles.get(clock.long_dims[0]) == "point":
        raise UserError(f"{path} is a track, not a flow. A track is the input of --mode=reconstruct.")
    if clock and clock.dims and len(dims := clock.long_dims or clock.dims) == 1:
        space.dim_roles.setdefault(dims[0], "time")
    fields = _fields(finder, space, (frames or 1) > 1)
    if not fields:
        held = names.listing(a.label.name for a in sorted(arrays, key=lambda a: -math.prod(a.shape)))
        raise UserError(
            f"{path} holds no velocity on a grid under a known name; it has {held}. If it is a flow, give "
            f"{FLOW}variables=u=NAME,v=NAME, or {FLOW}variables=velocity=NAME for a vector."
        )

    orders, notes = {}, []
    size: dict[str, int] = {}
    for name, (array, component) in list(fields.items()):
        try:
            order = _axes(array, component is not None, space, frames, options, path)
            own = {a: n for a, n in zip(order, array.shape, strict=True) if a in ("time", "y", "x", "point")}
            if size and {"time": 1} | own != size:
                raise UserError(f"{path}: {array.label.name} has {own}, unlike {size}. Set {FLOW}variables.")
        except UserError:
            if name in "uv" or name in finder.given or not size:
                raise
            notes.append(f"Left out {array.label.name}, whose shape {array.shape} is not the velocity's.")
            del fields[name]
            continue
        size, orders[name] = {"time": 1} | own, order
        fixed = [f"{a}={pick(a, n, selection, path)}" for a, n in zip(order, array.shape, strict=True)
                 if a not in (*size, "component") and n > 1]  # fmt: skip
        notes.append(
            f"{name} is {array.label.name}{'' if component is None else f'[{component}]'} "
            f"({', '.join(order)}){' at ' + ', '.join(fixed) if fixed else ''}."
        )
    unused = set(selection) - {a.strip("[]") for order in orders.values() for a in order if a not in size}
    if unused and "u" in fields:
        raise UserError(f"{FLOW}select: {path} has no further axis {names.listing(unused)}. {notes[0]}")
    if clock and frames is None and size["time"] > 1:
        clock = None
        del finder.found["time"]
    limits.require_grid(math.prod(n for axis, n in size.items() if axis != "time"), size["time"], path)
    if frames not in (None, size["time"]):
        raise UserError(
            f"{path} has {frames} times for {size['time']} frames. Name the time with {FLOW}variables="
            f"time=NAME, or give {FLOW}variables=time=none and {FLOW}frame_dt=STEP."
        )
    grid = _gridding(space, size, options, path)

    def read(frame: int) -> dict[str, NDArray]:
        values = {}
        for name, (array, component) in fields.items():
            at = {"time": frame, "component": component} | dict.fromkeys(("y", "x", "point"), slice(None))
            order = orders[name]
            index = [at[a] if a in at else pick(a, n, selection, path) for a, n in zip(order, array.shape, strict=True)]
            plane = array.read(tuple(index))
            values[name] = grid.apply(plane.T if "x" in order and order.index("x") < order.index("y") else plane)
        return values

    labels: dict[str, names.Label] = {
        role: finder.found[role].label for role in ("time", "x", "y") if role in finder.found
    }
    if labels:
        notes.append(", ".join(f"{role} is {label.name}" for role, label in labels.items()) + ".")
    labels |= {name: array.label for name, (array, _) in fields.items()}
    units = {
        role: label.unit or ("degrees" if role in "xy" and names.is_degrees(label) else "")
        for role, label in labels.items()
    }
    time = clock.whole() if clock else None
    if reference and not agrees(reference, units):
        reference = None
    counted = (
        reference and not options.units and units.get("time") == conventions.attributes("time", reference).get("units")
    )
    if clock and time is not None and time.dtype.kind != "M" and not counted:
        time = dates.from_numbers(time, options.given_units().get("time", clock.label.unit), clock.text("calendar"))
    held_fields = tuple(name for name in FIELDS if name in fields)
    return Part(grid.y, grid.x, held_fields, size["time"], read, time, units, notes + grid.notes, reference)
