"""Reading one frame of a named array, without the values that its masks and flags reject."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import masks
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.arrays.coordinates import Inventory
from t2f_jax.io.fields.part import Window, shift
from t2f_jax.io.parsing import names
from t2f_jax.io.parsing.options import FLOW, ImportOptions

_KEPT = ("y", "x", "point")
# From a frame's index, and optionally a function that is applied before any interpolation, to values.
Reader = Callable[..., NDArray]


@dataclasses.dataclass
class Layer:
    """`order` names the array's axes, and `fixed` has the index along each that a record has no place for."""

    array: Array
    order: list[str]
    fixed: dict[str, int]
    window: Window | None = None

    @property
    def size(self) -> dict[str, int]:
        sizes = dict(zip(self.order, self.array.shape, strict=True))
        return {axis: sizes[axis] for axis in _KEPT if axis in sizes}

    @property
    def frames(self) -> int:
        return self.array.shape[self.order.index("time")] if "time" in self.order else 1

    def read(self, frame: int) -> NDArray:
        block = functools.partial(self._block, frame)
        return self.window.read(block) if self.window else block(slice(None), slice(None))

    def _block(self, frame: int, rows: slice, columns: slice) -> NDArray:
        at: dict[str, Any] = self.fixed | {"time": frame, "y": rows, "x": columns, "point": slice(None)}
        plane = self.array.read(tuple(at[axis] for axis in self.order))
        return plane.T if [axis for axis in self.order if axis in _KEPT] == ["x", "y"] else plane


def _by_shape(array: Array, layer: Layer) -> Layer | None:
    """Without named dimensions, an array must have the field's shape, or that of one frame."""
    for left_out in ("component",), ("component", "time"), {*layer.order} - {*_KEPT}:
        axes = [(a, n) for a, n in zip(layer.order, layer.array.shape, strict=True) if a not in left_out and n != 1]
        if array.long_shape == tuple(n for _, n in axes):
            given = iter(axes)
            return Layer(array, [next(given)[0] if n != 1 else "" for n in array.shape], layer.fixed | {"": 0})
    return None


def reader_on_grid(array: Array, layer: Layer, inventory: Inventory) -> Reader | None:
    """Another array of the file at the positions of a field's values, if it lies on that grid or half a cell off."""
    field, offsets = layer.array, {}
    if array.dims is None or field.dims is None:
        own = _by_shape(array, layer)
    elif (dims := inventory.align(array := array.at(inventory.at, inventory.path), field)) is None:
        return None
    else:
        role = dict(zip(field.dims, layer.order, strict=True))
        offsets = {role[target]: offset for target, offset in dims.values()}
        order = [role[dims[d][0]] if d in dims else "time" if n != 1 else "" for d, n in array.sizes.items()]
        own = Layer(array, order, layer.fixed | {"": 0})
    if own is None or own.size.keys() != layer.size.keys() or own.frames not in (1, layer.frames):
        return None
    if own.size == layer.size and not any(offsets.values()):
        own.window = layer.window

    @functools.lru_cache(maxsize=1)
    def read(frame: int) -> NDArray:
        return own.read(frame)

    def at_field(frame: int, change: Callable[[NDArray], NDArray] = np.asarray) -> NDArray:
        values = np.asarray(change(read(frame if own.frames > 1 else 0)), float)
        if own.window:
            return values
        for axis, (name, count) in enumerate(layer.size.items()):
            values = shift(values, axis, count, offsets.get(name, 0.0))
        return layer.window.cut(values) if layer.window else values

    return at_field


def angle(layer: Layer, inventory: Inventory) -> NDArray | None:
    """From east to the grid's x direction, as ROMS, WRF and MITgcm state it."""
    by_name = {name.rsplit("/", 1)[-1]: array for name, array in inventory.named.items()}
    for cosine, sine in ("COSALPHA", "SINALPHA"), ("CS", "SN"), ("AngleCS", "AngleSN"):
        if cosine in by_name and sine in by_name:
            x, y = reader_on_grid(by_name[cosine], layer, inventory), reader_on_grid(by_name[sine], layer, inventory)
            return np.arctan2(y(0), x(0)) if x and y else None
    if "angle" in by_name and (read := reader_on_grid(by_name["angle"], layer, inventory)):
        scale = np.pi / 180 if by_name["angle"].label.unit.lower().startswith("deg") else 1.0
        return np.arctan2(read(0, lambda a: np.sin(scale * a)), read(0, lambda a: np.cos(scale * a)))
    return None


def masked_reader(
    layers: Mapping[str, Layer],
    inventory: Inventory,
    attrs: Mapping[str, Any],
    options: ImportOptions,
    notes: list[str],
) -> Callable[[int], dict[str, NDArray]]:
    """Reads all fields of a frame. A value between two cells is rejected if either cell is."""
    arrays, lead = list(inventory.named.values()), next(iter(layers.values()))
    claimed = {name for array in arrays for name in masks.ancillary(array)}
    checks: dict[str, list[tuple[Reader, Callable[[NDArray], NDArray]]]] = {name: [] for name in layers}
    rules: dict[str, masks.Rule | None] = {}
    chosen = None
    if given := masks.user_rule([array.label for array in arrays], inventory.path, options):
        chosen = arrays[given[0]]
        rules[chosen.label.name] = given[1]

    def sample(read: Reader, layer: Layer) -> tuple[NDArray, NDArray]:
        for frame in layer.frames // 2, layer.frames - 1, 0:  # the flow may be at rest for a while
            values = layer.read(frame)
            if (moves := (abs(values) > 0) & (abs(values) < 999)).any():
                break
        marker = read(frame, np.nan_to_num)
        between = marker % 1 != 0  # a face on the coast
        return marker[~between], ~moves[~between]

    for role, layer in layers.items():
        for marker in arrays:
            offered = options.missing != "none" and layer.frames and masks.concerns(marker, layer.array, role, claimed)
            if marker is not chosen and not (offered and (not chosen or masks.is_land(marker.label))):
                continue
            if not (read := reader_on_grid(marker, layer, inventory)):
                if marker is chosen and role in "uv":
                    raise UserError(
                        f"{inventory.path}: {marker.label.name} has shape {marker.shape}, and is not on the grid of "
                        f"{layer.array.label.name}, {layer.array.shape}. Name another with {FLOW}valid."
                    )
                continue
            if marker.label.name not in rules:
                air = masks.is_air(lead.array, attrs)
                rules[marker.label.name] = masks.rule(
                    marker, air, functools.cache(functools.partial(sample, read, layer))
                )
            if (rule := rules[marker.label.name]) and rule.bad:
                checks[role].append((read, rule.bad))
    notes += [rule.note for rule in rules.values() if rule]
    stated = {name for layer in layers.values() for name in masks.ancillary(layer.array)}
    absent = sorted(stated - {name.rsplit("/", 1)[-1] for name in inventory.named})
    if lost := [name for name in absent if re.search("(?i)qc|flag|mask", name)]:
        notes.append(f"Warning: the flags {names.listing(lost)} are not in the file as numbers, and were not applied.")
    together = "u" in layers and "v" in layers and layers["u"].array.dims == layers["v"].array.dims

    def read_frame(frame: int) -> dict[str, NDArray]:
        values = {name: layer.read(frame) for name, layer in layers.items()}
        for name, field_checks in checks.items():
            for read, bad in field_checks:
                rejected = read(frame, bad) > 0
                for each in "uv" if name in "uv" and together and values["u"].shape == values["v"].shape else [name]:
                    values[each] = np.where(rejected, np.nan, values[each])
        return values

    return read_frame


def _numbers(attrs: Mapping[str, Any], key: str) -> NDArray:
    try:
        return np.asarray(attrs.get(key, ()), float).ravel()
    except ValueError:
        return np.empty(0)


def _apply_scale(values: NDArray, attrs: Mapping[str, Any]) -> NDArray:
    return np.asarray(values, float) * _numbers(attrs, "scale_factor").prod() + _numbers(attrs, "add_offset").sum()


def unpack(stored: NDArray, attrs: Mapping[str, Any], undone: Mapping[str, Any] | None = None) -> NDArray:
    """NaN where a value is missing or outside its valid range. `undone` is packing that a library has removed."""
    stored = np.asarray(stored)
    missing = np.zeros(stored.shape, bool)
    for key in attrs.keys() & {"_FillValue", "missing_value"}:
        fills = _numbers(attrs, key)
        with np.errstate(over="ignore"):
            missing |= np.isin(stored, fills.astype(stored.dtype) if stored.dtype.kind == "f" else fills)
    if stored.dtype.kind == "i" and str(attrs.get("_Unsigned", "")).lower() == "true":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    values, packing = _apply_scale(stored, attrs), {**(undone or {}), **attrs}
    for key, sides in ("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,)):
        if len(bounds := _numbers(attrs, key)) == len(sides) and (np.diff(bounds) > 0).all():
            # CF gives the range as it is stored, but many files give that of whole numbers as it is unpacked.
            whole = np.dtype(packing.get("dtype", stored.dtype)).kind in "iu"
            if not whole or np.asarray(attrs[key]).dtype.kind in "iu":
                bounds = _apply_scale(bounds, packing)
            for side, bound in zip(sides, bounds, strict=True):
                missing |= side * (values - bound) > 1e-6 * abs(bound)
    return np.where(missing, np.nan, values)
