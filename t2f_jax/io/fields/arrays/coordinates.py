"""Finding the coordinates of one array, or the cells of its unstructured mesh, among the others in its file."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes
from t2f_jax.io.fields.arrays.axes import Array, align_dimensions
from t2f_jax.io.fields.geometry import triangles
from t2f_jax.io.fields.part import Places, Source, stagger
from t2f_jax.io.parsing import files, names, units
from t2f_jax.io.parsing.options import FLOW

# Names that models give to the positions of centres, faces and corners.
_DEGREES = {
    "x": r"(nav|geo|[tuvx])?(lon|long|longitude)(rho|psi|[a-z])?|glam[tuvf]",
    "y": r"(nav|geo|[tuvx])?(lat|latitude)(rho|psi|[a-z])?|gphi[tuvf]",
}
_ROTATED = {"x": ("grid_longitude", "rlon", "srlon"), "y": ("grid_latitude", "rlat", "srlat")}
_LOOSE = 8  # the rank of such a name, after those in `roles`


@dataclasses.dataclass
class Space:
    """The coordinates of an array.

    Attributes:
      places: those of the coordinates themselves, which may be half a cell from the array's.
      first, second: the coordinates, for the record's x and y.
      dim_roles: which of the array's dimensions are x, y or point.
      offsets: for x and y, the cells from the first coordinate to the array's first value.
      x_first: the order within 2D coordinates without named dimensions.
      normal: the file's direction across the plane.
    """

    places: Places
    first: Array
    second: Array
    dim_roles: dict[str, str] = dataclasses.field(default_factory=dict)
    offsets: dict[str, float] = dataclasses.field(default_factory=dict)
    x_first: bool | None = None
    normal: str = "z"

    @property
    def degrees(self) -> bool:
        return is_degrees(self.first, "x")


class _Candidate(NamedTuple):
    """`dims` leads from its dimensions to the field's, with the offset between them. The other members order the
    candidates, the best first; `moves` counts the dimensions along which it is staggered from the field.
    """

    array: Array
    dims: dict[str, tuple[str, float]]
    unnamed: bool
    index_like: bool
    moves: int
    unlisted: bool
    rank: int


_Pair = tuple[_Candidate, _Candidate]


def _share_dimensions(pair: _Pair) -> bool:
    """Whether both lie along the same dimensions, as the coordinates of points and of curved grids do."""
    return bool(pair[0].dims) and pair[0].dims.keys() == pair[1].dims.keys()


def is_rotated(array: Array, role: str) -> bool:
    return bool({array.label.standard_name, array.label.name} & set(_ROTATED[role]))


def is_degrees(array: Array, role: str) -> bool:
    """Whether it is a true longitude, for x, or latitude, for y."""
    label = array.label
    if role == "z" or is_rotated(array, role):
        return False
    if unit := units.parse(label.unit, "x"):
        return unit.base == "degrees"
    return names.is_degrees(label) or bool(re.fullmatch(_DEGREES[role], names.key(label.name)))


def _rank(array: Array, role: str) -> int | None:
    label = array.label
    common = axes.rank(label, role)
    if common is not None or array.dims is None:
        return common
    if role == "z":
        return (
            _LOOSE if array.text("axis") == "Z" or (array.is_dimension and axes.direction(label.name) == "z") else None
        )
    compass = {"x": "e(ast)?", "y": "n(orth)?"}[role]
    marked = is_rotated(array, role) or re.fullmatch(f"degrees?_?{compass}", label.unit.lower())
    named = re.fullmatch(rf"{_DEGREES[role]}|{role}(rho|psi|[uvtgq])", names.key(label.name))
    return _LOOSE if marked or named or (array.is_dimension and axes.direction(label.name) == role) else None


class Inventory:
    """The arrays of one file, as possible coordinates. `time` is the dimension of its frames."""

    def __init__(
        self, arrays: Sequence[Array], path: Source, given: Mapping[str, str], at: Mapping[str, int], time: str | None
    ) -> None:
        self.path, self.given, self.at, self.time = path, given, at, time
        self.named = {array.label.name: array for array in arrays}
        self.shifts = {a.label.name: float(a.attrs.get("c_grid_axis_shift", 0)) for a in arrays if a.is_dimension}
        self.values = functools.cache(self._values)

    def _values(self, name: str) -> NDArray:
        array = self.named[name].at(self.at, self.path)
        first, last = (array.at({self.time: index} if self.time else {}, self.path) for index in (0, -1))
        files.require_grid(math.prod(first.shape), 1, f"{name} in {self.path}")
        values = first.whole()
        if self.time in array.long_dims and not np.allclose(values, last.whole(), 1e-6, 0, equal_nan=True):
            raise UserError(
                f"{self.path} has a moving mesh or nest: {name} changes with time. Sample it on a fixed grid."
            )
        return np.where(abs(values) > 1e30, np.nan, values)

    def _sizes(self, array: Array) -> dict[str, int]:
        """Of the dimensions that remain in a frame."""
        return {dim: size for dim, size in array.sizes.items() if dim not in (*self.at, self.time) and size != 1}

    def align(self, array: Array, field: Array) -> dict[str, tuple[str, float]] | None:
        """How the dimensions of `array` lie along those of `field`."""
        return align_dimensions(self._sizes(array), self._sizes(field), self.shifts)

    def _is_index(self, array: Array) -> bool:
        if not array.is_dimension or not units.is_blank(array.label.unit) or names.is_degrees(array.label):
            return False
        values = self.values(array.label.name)
        return bool((abs(np.diff(values)) == 1).all() and values[0] % 0.5 == 0)

    def _counts_halves(self, role: str) -> bool:
        """Whether indices along x or y put the faces between the centres, so that they serve as positions."""
        along = [a for a in self.named.values() if a.is_dimension and axes.direction(a.label.name) == role]
        return (
            len({self.values(a.label.name)[0] % 1 for a in along if a.long_shape and a.label.name not in self.at}) > 1
        )

    def _named_by_user(self, role: str) -> Array | None:
        if (given := self.given.get(role, "none")) == "none":
            return None
        arrays = list(self.named.values())
        if (index := axes.find(role, [array.label for array in arrays], given, self.path)) is None:
            held = names.listing(self.named)
            raise UserError(f"{self.path} has no variable {given}. Set {FLOW}variables to one of {held}.")
        return arrays[index]

    def _candidates(self, field: Array, role: str) -> list[_Candidate]:
        chosen, candidates = self._named_by_user(role), []
        for name, array in self.named.items() if self.given.get(role) != "none" else ():
            rank = -1 if array is chosen else _rank(array, role)
            if rank is None or array is field or name in self.at:
                continue
            by_name = None not in (field.dims, array.dims)
            dims = self.align(array, field) if by_name else {}
            if dims is None or len(dims if by_name else array.long_shape) not in (1, 2):
                continue
            index_like = array is not chosen and self._is_index(array)
            if index_like and rank == _LOOSE and not self._counts_halves(role):
                continue
            if dims and not array.is_dimension and not np.nan_to_num(self.values(name)).any():
                continue  # a model writes zeros for the coordinates that its run does not use
            moves = sum(own != target for own, (target, _) in dims.items())
            listed = array.is_dimension or name in field.text("coordinates").split()
            candidates.append(_Candidate(array, dims, array is not chosen, index_like, moves, not listed, rank))
        return sorted(candidates, key=lambda candidate: candidate[2:])

    def other_choices(self, field: Array, space: Space) -> list[str]:
        """A note on the positions at the field's own points that `space` does not use."""
        used = [space.first.label.name, space.second.label.name]
        pool = [c for role in "xy" for c in self._candidates(field, role) if not (c.moves or c.index_like)]
        others = [c.array.label.name for c in pool if c.array.label.name not in used]
        if not others or self.given.keys() & {"x", "y"} or space.places.lonlat or space.normal != "z":
            return []
        return [
            f"{' and '.join(used)} were preferred to {names.listing(others, 6)}; "
            f"{FLOW}variables=x=NAME,y=NAME picks others."
        ]

    def _pair(self, xs: list[_Candidate], ys: list[_Candidate]) -> _Pair | None:
        for role, pool in ("x", xs), ("y", ys):
            tied = [c.array.label.name for c in pool if c[2:] == pool[0][2:] and not c.moves]
            if len(tied) > 1 and xs and ys:
                raise UserError(
                    f"{self.path} has several candidates for {role}: {names.listing(tied)}. "
                    f"Choose one with {FLOW}variables={role}=NAME."
                )
        fitting = ((x, y) for x in xs for y in ys if len(x.dims) == len(y.dims) and x.array is not y.array)
        return next(((x, y) for x, y in fitting if len(x.dims) < 2 or _share_dimensions((x, y))), None)

    def mapping(self, field: Array) -> Mapping[str, Any] | None:
        name = field.text("grid_mapping").split(":")[0].strip()
        variable = self.named.get(name) or self.named.get(f"{field.label.name.rpartition('/')[0]}/{name}")
        return variable.attrs if variable and variable.text("grid_mapping_name") != "latitude_longitude" else None

    def space(self, field: Array, cartesian: bool = False) -> Space | None:
        """Axes in lengths are preferred to degrees, and degrees to a mesh in lengths, unless it is `cartesian`."""
        candidates, mapping = {role: self._candidates(field, role) for role in "xyz"}, self.mapping(field)
        turned = mapping is not None and "rotated" in str(mapping.get("grid_mapping_name"))
        angles, lengths = dict[str, list[_Candidate]](), dict[str, list[_Candidate]]()
        for role, pool in candidates.items():
            true = [is_degrees(c.array, role) and not (turned and c.array.is_dimension) for c in pool]
            angles[role] = list(itertools.compress(pool, true))
            lengths[role] = [c for c, is_true in zip(pool, true, strict=True) if not is_true]
        if any(not c.unnamed for c in candidates["x"] + candidates["y"]) and (
            chosen := self._pair(candidates["x"], candidates["y"])
        ):
            if angles["x"] and chosen[0] is angles["x"][0]:
                return self._space_of(*chosen)
            return self._on_map(chosen, self._pair(angles["x"][:1], angles["y"][:1]), mapping)
        plane = self._pair(lengths["x"], lengths["y"])
        axes = plane is not None and not (_share_dimensions(plane) or plane[0].index_like or plane[1].index_like)
        curved = self._pair(*([c for c in angles[role] if len(c.dims) == 2][:1] for role in "xy"))
        measured = plane is not None and bool(mapping or not curved or units.parse(plane[0].array.label.unit, "x"))
        if plane and ((axes and measured) or cartesian):
            return self._on_map(plane, curved, mapping)
        degrees = self._pair(angles["x"], angles["y"])
        if degrees and curved and not _share_dimensions(degrees) and self._only_nominal(degrees, curved):
            degrees = curved
        if not plane and (not degrees or (_share_dimensions(degrees) and len(degrees[0].dims) == 1)):
            for role, normal in ("x", "y"), ("y", "x"):
                if section := self._pair(lengths[role] if degrees else candidates[role], lengths["z"]):
                    return dataclasses.replace(self._space_of(*section), normal=normal)
        return self._space_of(*degrees) if degrees else self._on_map(plane, None, mapping) if plane else None

    def _only_nominal(self, axes: _Pair, curved: _Pair) -> bool:
        """Whether 1D degrees only label a curved grid, as in the north of a tripolar one."""
        if not (true := self._degrees_on_axes(curved, axes)):
            return False
        lon, lat = np.meshgrid(*(self.values(axis.array.label.name) for axis in axes))
        apart = np.hypot((true[0] - lon + 180) % 360 - 180, true[1] - lat)
        return bool(np.nanmax(apart, initial=0) > 0.1 * abs(np.diff(lat, axis=0)).max())

    def _on_map(self, plane: _Pair, degrees: _Pair | None, mapping: Mapping[str, Any] | None) -> Space:
        space = self._space_of(*plane)
        lonlat = self._degrees_on_axes(degrees, plane) if degrees and space.places.kind == "axes" else None
        space.places = dataclasses.replace(space.places, lonlat=lonlat, mapping=mapping)
        return space

    def _degrees_on_axes(self, degrees: _Pair, plane: _Pair) -> tuple[NDArray, NDArray] | None:
        """2D longitude and latitude as (y, x) on the axes of `plane`, which may be those of faces."""
        sizes = self._sizes(plane[1].array) | self._sizes(plane[0].array)
        dims = align_dimensions(self._sizes(degrees[0].array), sizes, self.shifts)
        if not dims or len(dims) != 2 or degrees[0].dims.keys() != degrees[1].dims.keys():
            return None
        y, x = sorted(dims, key=lambda dim: list(sizes).index(dims[dim][0]))
        lon, lat = (self.values(c.array.label.name).transpose([*map(list(c.dims).index, (y, x))]) for c in degrees)
        rows, columns = sizes.values()
        moved = stagger(Places("curved", lon, lat), (rows, columns), (dims[y][1], dims[x][1]), degrees=True)
        return moved.x, moved.y

    def _space_of(self, first: _Candidate, second: _Candidate) -> Space:
        x, y = self.values(first.array.label.name), self.values(second.array.label.name)
        space = Space(Places("axes", x, y), first.array, second.array)
        order = [*second.dims, *first.dims]
        if x.ndim == y.ndim == 1:
            if _share_dimensions((first, second)):
                space.places, space.dim_roles = Places("points", x, y), {first.dims[order[0]][0]: "point"}
                return space
        else:
            y = y.T if list(first.dims) != list(second.dims) else y
            if x.shape != y.shape:
                raise UserError(
                    f"{self.path}: the coordinates {first.array.label.name} {x.shape} and {second.array.label.name} "
                    f"{y.shape} do not match. Name others with {FLOW}variables=x=NAME,y=NAME."
                )
            order = list(first.dims)
            if order:
                space.x_first = axes.direction(order[0]) == "x" or axes.direction(order[1]) == "y"
            else:
                space.x_first = bool(np.nanmean(abs(np.diff(x, axis=0))) > np.nanmean(abs(np.diff(x, axis=1))))
            x, y, order = (x.T, y.T, order[::-1]) if space.x_first else (x, y, order)
            if space.degrees and (blank := (x == y) & np.isin(x, (0, -1))).sum() > 1:
                x, y = np.where(blank, np.nan, x), np.where(blank, np.nan, y)  # NEMO's blocks of land
            space.places = Places("curved", x, y, signs=self._signs(order))
        for role, own in zip("yx", order, strict=False):
            target, space.offsets[role] = (first.dims | second.dims)[own]
            space.dim_roles[target] = role
        return space

    def _signs(self, dims: list[str]) -> tuple[int, int] | None:
        """Whether the variables of a curved grid's dimensions, y and then x, rise."""
        if not dims or not all(dim in self.named and self.named[dim].is_dimension for dim in dims):
            return None
        y, x = (1 if self.values(dim)[-1] > self.values(dim)[0] else -1 for dim in dims)
        return x, y


def connectivity(inventory: Inventory, field: Array | None = None) -> tuple[Array, str] | None:
    """The array that lists each cell's nodes, and the dimension of the cells."""
    meshes = [array for array in inventory.named.values() if array.text("cf_role") == "mesh_topology"]
    stated = [mesh.text("face_node_connectivity") for mesh in meshes if not field or field.text("mesh") in
              ("", mesh.label.name)]  # fmt: skip
    for name, array in inventory.named.items():
        known = name in stated if meshes else names.key(name) in ("nv", "element", "triangles")
        if (known or (not meshes and array.text("cf_role") == "face_node_connectivity")) and len(array.long_dims) == 2:
            named = {mesh.text("face_dimension") for mesh in meshes} & set(array.long_dims)
            return array, named.pop() if named else max(array.long_dims, key=array.sizes.__getitem__)
    return None


def _nodes(inventory: Inventory, cells: str, cartesian: bool) -> Space | None:
    """Of the lists of points in the file, that of the nodes."""
    edges = {dim for a in inventory.named.values() if "edge_node" in a.text("cf_role") for dim in a.long_dims}
    listed = {a.long_dims[0]: a.sizes for a in inventory.named.values() if len(a.long_dims) == 1}
    for dim in sorted(listed.keys() - {cells, inventory.time, *edges}, key=lambda dim: "nod" not in dim.lower()):
        probe = Array(names.Label(""), (listed[dim][dim],), np.asarray, (dim,))
        if (space := inventory.space(probe, cartesian)) and space.places.kind == "points":
            return space
    return None


def with_cells(space: Space | None, inventory: Inventory, field: Array, cartesian: bool) -> Space | None:
    """`space` with the mesh's triangles. Values in cells that have no coordinates lie at the mean of the nodes."""
    if (space and space.places.kind != "points") or not (cell_nodes := connectivity(inventory, field)):
        return space
    array, cells = cell_nodes
    nodes = _nodes(inventory, cells, cartesian)
    if nodes is None or (space and space.degrees != nodes.degrees):
        return space
    files.require_grid(array.sizes[cells], 1, inventory.path)
    corners = array.whole() if array.long_dims[0] == cells else array.whole().T
    corners = np.nan_to_num(corners - float(array.attrs.get("start_index", np.nanmin(corners[:, :3]) > 0)), nan=-1)
    corners, x, y = corners.astype(int), nodes.places.x, nodes.places.y
    if corners.max() >= len(x) or corners.shape[1] < 3:
        raise UserError(
            f"{inventory.path}: {array.label.name} does not list cells of the {len(x)} nodes in "
            f"{nodes.first.label.name}. Check its start_index, or set {FLOW}variables=x=NAME,y=NAME."
        )
    mesh = Places("points", x, y, triangles.of_polygons(corners))
    if space and space.dim_roles == nodes.dim_roles:
        return dataclasses.replace(space, places=dataclasses.replace(space.places, triangles=mesh.triangles))
    if space:
        return dataclasses.replace(space, places=dataclasses.replace(space.places, outline=mesh))
    if cells not in field.sizes:
        return None
    east = x[corners] - x[corners[:, :1]]
    east = (east + 180) % 360 - 180 if nodes.degrees else east
    centres = x[corners[:, 0]] + east.mean(1, where=corners >= 0), y[corners].mean(1, where=corners >= 0)
    places = Places("points", *centres, outline=mesh, mapping=inventory.mapping(field))
    return dataclasses.replace(nodes, places=places, dim_roles={cells: "point"})
