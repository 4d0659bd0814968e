"""Finding a flow among the named arrays of a NetCDF, Zarr, GRIB, HDF5, MATLAB or NumPy file."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io import cf
from t2f_jax.io.fields.arrays import axes, coordinates, frames, times, variables
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.arrays.coordinates import Inventory, Space, is_degrees, is_rotated
from t2f_jax.io.fields.arrays.frames import Layer
from t2f_jax.io.fields.arrays.variables import Field, Finder
from t2f_jax.io.fields.part import Part, Places, Source, Window, agrees, pick, stagger, stored_crs
from t2f_jax.io.parsing import files, names, units
from t2f_jax.io.parsing.options import FLOW, ArchiveOptions, ImportOptions


def _depth_name(dim: str) -> str:
    """One name for the depthu, depthv and deptht of a C-grid."""
    return dim[:-1] if dim[-1:] in "uvwt" and axes.direction(dim) == axes.direction(dim[:-1]) == "z" else dim


def _surface_levels(arrays: Sequence[Array]) -> dict[str, int]:
    """The index nearest to the surface, along each vertical axis of a 3D field whose values show it."""
    solid = [set(a.long_dims) for a in arrays if {"x", "y", "z"} <= set(map(axes.direction, a.long_dims))]
    levels = {"s_rho": -1} if any("s_rho" in dims for dims in solid) else {}  # ROMS counts up from the bottom
    for array in arrays:
        name = array.label.name
        if array.is_dimension and axes.direction(name) == "z" and any(name in dims for dims in solid):
            if units.parse(array.label.unit, "p"):
                levels[name] = int(np.nanargmax(array.whole()))
            elif units.parse(array.label.unit, "x") or name.startswith("depth"):
                levels[name] = int(np.nanargmin(abs(array.whole())))
    return levels


def _selection(arrays: Sequence[Array], options: ImportOptions) -> dict[str, int]:
    """The option `select`, in which depth, depthu, depthv and deptht stand for one another."""
    given = options.selection()
    levels = {dim for array in arrays for dim in array.dims or () if axes.direction(dim) == "z"}
    if isinstance(options, ArchiveOptions) and not given:
        return _surface_levels(arrays)
    return {
        dim: index for key, index in given.items() for dim in levels if _depth_name(key) in (_depth_name(dim), dim[:-1])
    } | given


def _position_table(arrays: Sequence[Array], path: Source, options: ImportOptions) -> list[Array]:
    """With an array of (x, y) pairs as two arrays."""
    tables = [array for array in arrays if len(array.shape) == 2 and array.shape[1] == 2]
    index = None if "x" in options.given_names() else axes.find("position", [a.label for a in tables], None, path)
    if index is None:
        return list(arrays)
    table = tables[index]
    columns = [table.take({1: column}, names.Label(role, table.label.unit)) for column, role in enumerate("xy")]
    return [array for array in arrays if array is not table and array.label.name not in ("x", "y")] + columns


def _layer(array: Array, space: Space | None, name: str, vector: str, frames: int | None, inventory: Inventory,
           options: ImportOptions) -> Layer:  # fmt: skip
    """`vector` is the direction of the wanted component, if the array holds several."""
    path = inventory.path
    dim_roles = (space.dim_roles if space else {}) | ({inventory.time: "time"} if inventory.time else {})
    if options.axes:
        order = axes.by_option(array, options.axis_order(), bool(vector), path)
    elif not (order := axes.by_name(array, dim_roles, bool(vector), inventory.at) or []):
        if space and array.dims and space.dim_roles:
            raise UserError(
                f"{path}: {array.label.name} lies along {', '.join(array.dims)}, which do not fit the coordinates "
                f"{space.first.label.name} and {space.second.label.name}. Set {FLOW}axes or {FLOW}variables."
            )
        places, x_first = (space.places, space.x_first) if space else (None, None)
        order = axes.by_size(array, places, name, frames, bool(vector), x_first, path)
    sizes = dict(zip(order, array.shape, strict=True))
    further = [axis for axis in order if axis not in ("time", "y", "x", "point", "component")]
    if open_axes := [axis for axis in further if sizes[axis] != 1 and axis.strip("[]") not in inventory.at]:
        listed = " and ".join(f"{sizes[axis]} entries along {axis.strip('[]')}" for axis in open_axes)
        picks = [options.select, *(f"{_depth_name(axis.strip('[]'))}=INDEX" for axis in open_axes)]
        raise UserError(
            f"{path} has {listed}, and a record is 2D. Pick one with {FLOW}select={','.join(filter(None, picks))}, "
            f"counting from 0 or back from -1, or say what the axes are with {FLOW}axes=..."
        )
    fixed = {axis: pick(axis, sizes[axis], inventory.at, path) for axis in further}
    if vector:
        plane = "xyz".replace(space.normal if space else "z", "")
        components = array.attrs.get("component_axes") or ("xyz" if sizes["component"] > 2 else plane)
        if sizes["component"] < 2 or vector not in components:
            raise UserError(f"{path}: {array.label.name} has no component along {vector}. Check {FLOW}axes.")
        fixed["component"] = list(components).index(vector)
    return Layer(array, order, fixed)


def _places(layer: Layer, space: Space, inventory: Inventory) -> Places:
    places, size = space.places, layer.size
    if "point" in size and places.kind != "curved" and places.x.shape == places.y.shape == (size["point"],):
        return dataclasses.replace(places, kind="points")
    shape = size.get("y", -9), size.get("x", -9)
    if places.kind == "points" or any(abs(a - b) > 1 for a, b in zip(shape, places.shape, strict=True)):
        raise UserError(
            f"{inventory.path}: {layer.array.label.name} has {size} but its coordinates have {places.size}. "
            f"Check {FLOW}axes."
        )
    y, x = (space.offsets.get(axis) or (had - size[axis]) / 2 for axis, had in zip("yx", places.shape, strict=True))
    places = stagger(places, shape, (y, x), space.degrees)
    return dataclasses.replace(places, angle=frames.angle(layer, inventory)) if places.kind == "curved" else places


def _without_coordinates(
    layers: Mapping[str, Layer], steps: tuple[float, float], inventory: Inventory
) -> dict[str, Places]:
    """Cells `steps` apart. On a C-grid, u lies at their centres in y, and v in x."""
    lead = next(iter(layers.values()))
    if "point" in lead.size:
        raise UserError(
            f"{inventory.path} has no positions. Name them with {FLOW}variables=x=NAME,y=NAME, "
            f"or their file with {FLOW}grid=FILE."
        )
    ny, nx = layers.get("u", lead).size["y"], layers.get("v", lead).size["x"]
    centres, placed = Places("axes", steps[0] * np.arange(nx), steps[1] * np.arange(ny)), {}
    for name, layer in layers.items():
        shape = layer.size["y"], layer.size["x"]
        dims = dict(zip(layer.order, layer.array.dims or (), strict=False))
        y, x = (
            (n - layer.size[a]) / 2 or inventory.shifts.get(dims.get(a, ""), 0.0) for a, n in (("y", ny), ("x", nx))
        )
        offsets = y, x
        if max(map(abs, offsets)) > 0.5:
            raise UserError(
                f"{inventory.path}: {layer.array.label.name} has {layer.size}, unlike {lead.size}. Set {FLOW}variables."
            )
        placed[name] = stagger(centres, shape, offsets, False)
    for axis in "yx" if {"u", "v"} <= layers.keys() else ():
        u, v = (
            dict(zip(layers[name].order, layers[name].array.dims or (), strict=False)).get(axis, "") for name in "uv"
        )
        own = "u" if axis == "x" else "v"
        unplaced = np.array_equal(getattr(placed["u"], axis), getattr(placed["v"], axis))
        if u != v and unplaced and axes.direction(u) == axes.direction(v) == axis:
            raise UserError(
                f"{inventory.path} has u along {u} and v along {v}, as on a staggered grid, but not the positions of "
                f"{own}. If a grid file has them, give {FLOW}grid=FILE; else bring both to the cells' centres."
            )
    return placed


def _describe(name: str, layer: Layer) -> str:
    sizes = dict(zip(layer.order, layer.array.shape, strict=True))
    fixed = ", ".join(f"{a.strip('[]')}={i}" for a, i in layer.fixed.items() if a != "component" and sizes[a] > 1)
    component = f"[{layer.fixed['component']}]" if "component" in layer.fixed else ""
    return f"{name} is {layer.array.label.name}{component} ({', '.join(layer.order)}){fixed and ' at ' + fixed}."


def _coordinate_unit(array: Array, role: str) -> str:
    if array.label.unit or not (is_degrees(array, role) or is_rotated(array, role)):
        return array.label.unit
    return "degrees"


def _require_alike(layer: Layer, first: Layer, path: Source, by_index: bool) -> None:
    """`by_index` says that there are no coordinates, so the sizes must agree but for staggering."""
    apart = any(abs(layer.size.get(axis, -9) - size) > 1 for axis, size in first.size.items())
    turned = layer.array.dims is None and layer.array.shape == first.array.shape and layer.size != first.size
    if 1 in layer.size.values():
        raise UserError(f"The points of {layer.array.label.name} in {path} lie on one line. Give a 2D field.")
    if layer.frames != first.frames or turned or (by_index and apart):
        raise UserError(
            f"{path}: {layer.array.label.name}, of shape {layer.array.shape}, is not on the grid of "
            f"{first.array.label.name}, {first.array.shape}. Set {FLOW}variables or {FLOW}axes."
        )


def _require_used(layers: Mapping[str, Layer], path: Source, options: ImportOptions) -> None:
    used = {axis.strip("[]") for layer in layers.values() for axis in layer.fixed}
    used |= {axis[:-1] for axis in used}
    if "u" in layers and (unused := {key for key in options.selection() if not {key, _depth_name(key)} & used}):
        raise UserError(
            f"{FLOW}select: {path} has no further axis {names.listing(unused)}. {_describe('u', layers['u'])}"
        )


class _Assembly:
    """The steps from a file's arrays to its Part."""

    def __init__(self, arrays: Sequence[Array], path: Source, options: ImportOptions, attrs: Mapping[str, Any]) -> None:
        self.path, self.options, self.attrs = path, options, attrs
        given, at = options.given_names(), _selection(arrays, options)
        self.crs = crs = stored_crs(attrs, path)
        self.medium = options.medium if isinstance(options, ArchiveOptions) else ""
        finder = Finder(arrays, path, given, self.medium)
        self.lead = lead = finder.lead()
        own = cf.attributes("time", crs).get("units", "") if crs and not options.units else ""
        self.clock = clock = times.find(arrays, lead, path, options, at, own)
        self.frames = len(clock.values) if clock and len(clock.values) != 1 else None
        time = clock.dim if clock and clock.dim in (lead.dims or ()) else None
        time = time or next((dim for dim in lead.dims or () if dim not in at and axes.direction(dim) == "time"), None)
        if lead.long_dims == (time,) or "trajectory" in str(attrs.get("featureType", "")).lower():
            raise UserError(f"{path} is a track, not a flow. A track is the input of --mode=reconstruct.")
        self.inventory = Inventory(
            [a for a in arrays if not clock or a.label.name != clock.name], path, given, at, time
        )
        self.space = self._space(lead)
        self.fields = finder.fields(self.space, (self.frames or 1) > 1, self.inventory)
        self.notes = [*(clock.notes if clock else ()), *finder.notes]
        self.layers: dict[str, Layer] = {}
        self.places: dict[str, Places] = {}
        for name, field in self.fields.items():
            try:
                self._add(name, field)
            except UserError:
                if name in "uv" or name in given or not self.layers:
                    raise
                self.notes.append(
                    f"Left out {field.array.label.name}, of shape {field.array.shape}: it does not fit u."
                )

    def _space(self, array: Array) -> Space | None:
        cartesian = str(self.attrs.get("CoordinateSystem", "")).lower() == "cartesian"  # FVCOM
        return coordinates.with_cells(self.inventory.space(array, cartesian), self.inventory, array, cartesian)

    def _add(self, name: str, field: Field) -> None:
        array, lead, space = field.array, self.lead, self.space
        if (array.dims, array.text("coordinates")) != (lead.dims, lead.text("coordinates")):
            space = self._space(array)
        if self.space and not (space and (space.degrees, space.normal) == (self.space.degrees, self.space.normal)):
            raise UserError(
                f"{self.path}: {array.label.name} lies along {', '.join(array.dims or ())}, and has no coordinates "
                f"like those of {lead.label.name}. If its grid is staggered, add the positions of its points."
            )
        layer = _layer(array, space, name, field.component, self.frames, self.inventory, self.options)
        files.require_grid(1 if self.medium else math.prod(layer.size.values()), layer.frames, self.path)
        _require_alike(layer, next(iter(self.layers.values()), layer), self.path, by_index=not self.space)
        if space and self.space:
            places = _places(layer, space, self.inventory)
            if not (space.degrees or next(iter(self.places.values()), places).covers(places, share=0.1)):
                raise UserError(f"{self.path}: {array.label.name} covers another region than u. Set {FLOW}variables.")
            self.places[name] = places
            if array.dims is None and places.kind != "points" and places.shape != space.places.shape:
                self.notes.append(
                    f"{array.label.name} has {places.size} values for {space.places.size} coordinates, and was taken "
                    "to lie half a cell from them."
                )
        self.layers[name] = layer
        self.notes.append(_describe(name, layer))

    def _add_time(self, part: Part) -> None:
        if self.frames not in (None, part.count):
            raise UserError(
                f"{self.path} has {self.frames} times for {part.count} frames. Name the time with {FLOW}variables="
                f"time=NAME, or give {FLOW}variables=time=none and {FLOW}frame_dt=STEP."
            )
        if (clock := self.clock) and len(clock.values) == part.count:
            part.time, part.rounding, part.calendar = clock.values, clock.rounding, clock.calendar
            part.units["time"] = clock.unit
            part.notes.append(f"time is {clock.name}.")

    def _add_coordinates(self, part: Part) -> None:
        attrs, step = self.attrs, self.options.spacing
        if space := self.space:
            part.units |= {"x": _coordinate_unit(space.first, "x"), "y": _coordinate_unit(space.second, "y")}
            part.senses["x"] = "rotated" if is_rotated(space.first, "x") and "x" not in self.inventory.given else ""
            part.senses["y"] = variables.vertical(space.second)
            part.notes.append(f"x is {space.first.label.name}, y is {space.second.label.name}.")
            part.notes += self.inventory.other_choices(self.lead, space)
        elif {"MAP_PROJ", "DX", "DY"} <= attrs.keys() and not step:  # an idealised run of WRF
            part.places = _without_coordinates(self.layers, (float(attrs["DX"]), float(attrs["DY"])), self.inventory)
            part.units |= {"x": "m", "y": "m"}
        else:
            part.places = _without_coordinates(self.layers, (step or 1.0, step or 1.0), self.inventory)
            part.notes.append(
                f"There are no coordinates: cells are {step or 1:g} apart, which {FLOW}spacing=SIZE sets."
            )
            if not step and ("grd_file" in attrs or any(dim.startswith("eta_") for dim in self.lead.dims or ())):
                part.notes.append(f"Warning: this model keeps its grid in a file of its own. Give {FLOW}grid=FILE.")

    def _reader(self, windows: Mapping[str, Window]) -> Callable[[int], dict[str, NDArray]]:
        layers = {name: dataclasses.replace(layer, window=windows.get(name)) for name, layer in self.layers.items()}
        return frames.masked_reader(layers, self.inventory, self.attrs, self.options, self.notes)

    def part(self) -> Part:
        layers = self.layers
        _require_used(layers, self.path, self.options)
        whole = functools.cache(lambda: self._reader({}))
        if not self.medium:  # masks are checked against the velocity, which an archive reads only on demand
            whole()
        count = next(iter(layers.values())).frames
        part = Part(self.places, count, lambda frame: whole()(frame), notes=self.notes, windowed=self._reader)
        part.units = {name: layer.array.label.unit for name, layer in layers.items()}
        part.senses = {
            name: variables.component_frame(layers[name].array, self.attrs) for name in "uv" if name in layers
        }
        if "v" in layers:
            part.senses["w"] = variables.vertical(layers["v"].array) or ("unknown" if self.fields["v"].vertical else "")
        if "T" in layers and "theta-t0" in layers["T"].array.text("description"):
            part.units["T"] = "K @ 300"  # WRF stores the potential temperature less 300 K
        part.medium = variables.medium_of(self.lead) if layers.keys() & {"u", "v"} else ""
        self._add_time(part)
        self._add_coordinates(part)
        part.crs = self.crs if self.crs and agrees(self.crs, part.units) else None
        return part


def assemble(
    arrays: Sequence[Array], path: Source, options: ImportOptions, attrs: Mapping[str, Any] | None = None
) -> Part:
    """`attrs` are the file's global attributes."""
    return _Assembly(_position_table(arrays, path, options), path, options, attrs or {}).part()
