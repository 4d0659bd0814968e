"""Named arrays: which quantity each holds, and which of its axes is time, y or x."""

import dataclasses
import itertools
import re
import types
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.part import Places, pick
from t2f_jax.io.parsing import files, names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW

_MEDIUM = "(wind|sea_water_velocity|sea_ice_velocity)"
_STANDARD = {
    "u": rf"(\w+_)?(eastward_{_MEDIUM}|sea_(water|ice)_x_velocity|x_wind)(_assuming\w+)?",
    "v": rf"(\w+_)?(northward_{_MEDIUM}|sea_(water|ice)_y_velocity|y_wind)(_assuming\w+)?",
    "w": r"(up|down)ward_(sea_water|air)_velocity",
    "z": r"depth|height|altitude",
}
# Beside the names that logs have too. They match a name in lower case, without its punctuation.
_NAMES = {
    "u": r"uas|u\d\d+m?|ugrd\w+|vozocrtx|uoce|ueastward|ubar|ssu|uice|usurf?|ugosa|ucurr|ocu|uvelmass|"
    r"xvel\w*|velocity0",
    "v": r"vas|v\d\d+m?|vgrd\w+|vomecrty|voce|vnorthward|vbar|ssv|vice|vsurf?|vgosa|vcurr|ocv|vvelmass|"
    r"yvel\w*|velocity1",
    "w": r"vovecrtz|wvelmass|zvel\w*|velocity2",
    "T": r"tas|tos|votemper",
    "x": r"points0",
    "y": r"points1",
    "z": r"points2|depth|height|zpos|posz|zcoord|zcoordinate",
    "time": r"xtime",
    "velocity": r"velocity(vectors?|field)|(fluid|flow)velocity",
}
_SUFFIX = r"([_-]\w+|[a-z]?\d*|[cf]aa|a[cf]a|aa[cf])"
_DIMENSIONS = {
    "x": rf"(x|xi|i|ni|nx|n?r?lon|longitude|west_?east|col|column){_SUFFIX}",
    "y": rf"(y|eta|j|nj|ny|n?r?lat|latitude|south_?north|row){_SUFFIX}",
    "z": rf"(z|k|nk|nz|s_rho|s_w|depth|height|p?lev|level|layer|sigma|sigla[yv]|bottom_top|pressure){_SUFFIX}",
    "time": r"nt|frames?|step|record|snapshot",
}


def rank(label: Label, role: str) -> int | None:
    """How well a label fits a role: 0 is best, None is not at all."""
    common = names.rank(label, role)
    if (common is None or common > 2) and re.fullmatch(_STANDARD.get(role, "-"), label.standard_name):
        return 2
    if (common is None or common > 7) and re.fullmatch(_NAMES.get(role, "-"), names.key(label.name)):
        return 7
    return common


def magnitudes(held: Sequence[str]) -> set[str]:
    """Those names that look like a component but are the speed: |V|, or V beside Vx and Vy."""
    keys = {names.key(name) for name in held if "|" not in name}
    lone = keys & {"u", "v", "w"}
    speed = {key for key in lone if len(lone) == 1 and f"{key}x" in keys and keys & {f"{key}y", f"{key}z"}}
    return {name for name in held if "|" in name or names.key(name) in speed}


def find(role: str, labels: Sequence[Label], given: str | None, source: object) -> int | None:
    """The index of the label that holds `role`, by the user's word if `given`. A tie is an error."""
    if given is not None:
        return names.find(role, labels, given, source, FLOW + "variables")
    ranks = [rank(label, role) for label in labels]
    least = min((own for own in ranks if own is not None), default=-1)
    if ranks.count(least) > 1:
        tied = names.listing(label.name for label, own in zip(labels, ranks, strict=True) if own == least)
        remedy = f"Choose one with {FLOW}variables={role}=NAME."
        raise UserError(f"{source} has several candidates for {role}: {tied}. {remedy}")
    return ranks.index(least) if least >= 0 else None


def other_choices(role: str, chosen: str, labels: Sequence[Label]) -> list[str]:
    """A note on the labels that could hold `role` too, if there are any."""
    others = [label.name for label in labels if label.name != chosen and rank(label, role) is not None]
    if not others:
        return []
    return [
        f"{chosen} was preferred to {names.listing(others, 6)} as {role}; {FLOW}variables={role}=NAME picks another."
    ]


def direction(dimension: str) -> str:
    """x, y, z or time if the name of a dimension says so, as xi_u, Yp1 and depthu do; else empty."""
    name = names.split(dimension.rsplit("/", 1)[-1]).name.lower()
    by_pattern = next((role for role, pattern in _DIMENSIONS.items() if re.fullmatch(pattern, name)), "")
    return by_pattern or next((role for role in ("time", "x", "y") if names.rank(Label(name), role) is not None), "")


@dataclasses.dataclass(frozen=True)
class Array:
    """An array that is still in its file. `fetch` takes an integer or a slice for each axis."""

    label: Label
    shape: tuple[int, ...]
    fetch: Callable[[tuple], Any]
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_attributes(
        cls,
        name: str,
        shape: tuple[int, ...],
        fetch: Callable[[tuple], Any],
        dims: tuple[str, ...] | None,
        attrs: Mapping[str, Any],
    ) -> "Array":
        """Labelled by its CF attributes."""
        return cls(
            files.label(name, types.SimpleNamespace(**{str(k): v for k, v in attrs.items()})),
            shape,
            fetch,
            dims,
            attrs,
        )

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip()

    @property
    def long_shape(self) -> tuple[int, ...]:
        """Without the axes of length 1, which MATLAB gives to every vector."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def long_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim, size in zip(self.dims or (), self.shape, strict=False) if size != 1)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims or (), self.shape, strict=False))

    @property
    def is_dimension(self) -> bool:
        """Whether it is the variable of the dimension that has its name."""
        return self.dims is not None and self.dims in ((self.label.name,), (self.label.name.rsplit("/", 1)[-1],))

    def take(self, indices: Mapping[int, int], label: Label | None = None) -> "Array":
        """With one index along some of its axes."""
        kept = [axis for axis in range(len(self.shape)) if axis not in indices]

        def fetch(index: tuple) -> Any:
            whole = dict(zip(kept, index, strict=True)) | dict(indices)
            return self.fetch(tuple(whole[axis] for axis in range(len(self.shape))))

        dims = None if self.dims is None else tuple(self.dims[axis] for axis in kept)
        return Array(label or self.label, tuple(self.shape[axis] for axis in kept), fetch, dims, self.attrs)

    def at(self, selection: Mapping[str, int], source: object) -> "Array":
        """With one index along each of its dimensions that `selection` names."""
        chosen = {axis: dim for axis, dim in enumerate(self.dims or ()) if dim in selection}
        indices = {axis: pick(dim, self.shape[axis], selection, source) for axis, dim in chosen.items()}
        return self.take(indices) if indices else self

    def read(self, index: tuple) -> NDArray:
        values = self.fetch(index)
        if np.asarray(values).dtype.kind == "M":
            return np.asarray(values, "datetime64[us]")
        return np.ma.filled(np.ma.asarray(values, float), np.nan)

    def whole(self) -> NDArray:
        return self.read((slice(None),) * len(self.shape)).reshape(self.long_shape or (1,))


def align_dimensions(
    own: Mapping[str, int], target: Mapping[str, int], shifts: Mapping[str, float]
) -> dict[str, tuple[str, float]] | None:
    """For each dimension in `own`, that in `target` which runs along it, and how many cells later that one starts.

    The faces of a staggered grid have their own dimensions, which are one longer or shorter than those of the
    centres, or else have a stated shift.
    """
    counterparts = {}
    for dim, size in own.items():
        way = direction(dim)
        along = [d for d, n in target.items() if way in ("x", "y") and direction(d) == way and abs(n - size) < 2]
        if dim in target:
            counterparts[dim] = dim, 0.0
        elif len(along) == 1 and along[0] not in own:
            counterparts[dim] = (
                along[0],
                (size - target[along[0]]) / 2 or shifts.get(along[0], 0.0) - shifts.get(dim, 0.0),
            )
        else:
            return None
    renamed = any(dim != other for dim, (other, _) in counterparts.items())
    return None if renamed and not any(offset for _, offset in counterparts.values()) else counterparts


def by_name(array: Array, dim_roles: Mapping[str, str], vector: bool, selected: Collection[str]) -> list[str] | None:
    """From the names of the dimensions. `dim_roles` has those that the coordinates and the time lie along."""
    if array.dims is None:
        return None
    taken, axes = set(dim_roles.values()), []
    for dim in array.dims:
        guess = direction(dim)
        if dim in dim_roles:
            axes.append(dim_roles[dim])
        elif guess in ("time", "y", "x") and guess not in taken and dim not in selected:
            axes.append(guess)
            taken.add(guess)
        else:  # in an x-z plane z plays the part of y, and the file's own y must not be confused with it
            axes.append(f"[{dim}]" if dim in ("time", "y", "x", "point") else dim)
    if vector and "component" not in axes:
        spare = [
            index
            for index, (axis, dim) in enumerate(zip(axes, array.dims, strict=True))
            if axis == dim
            and axis not in (*taken, *selected)
            and array.shape[index] in (2, 3)
            and direction(dim) != "z"
        ]
        if len(spare) != 1:
            return None
        axes[spare[0]] = "component"
    return axes if {"x", "y"} <= set(axes) or "point" in axes else None


# How many more values than coordinates a staggered field may have, along y and x.
_STAGGERINGS = {"u": [(0, 1), (0, -1), (-1, 0), (-1, -1)], "v": [(1, 0), (-1, 0), (0, -1), (-1, -1)]}


def _orders(array: Array, sizes: Mapping[str, int | None], vector: bool) -> list[tuple[str, ...]]:
    """Those of its long axes that fit; None in `sizes` fits any length."""
    wanted = [role for role in sizes if role != "time"] + ["component"] * vector
    if len(array.long_shape) > len(wanted) or (sizes["time"] or 1) > 1:
        wanted.append("time")
    return [
        order
        for order in itertools.permutations(wanted)
        if len(order) == len(array.long_shape)
        and all(
            length in ((2, 3) if role == "component" else (sizes[role] or length,))
            for length, role in zip(array.long_shape, order, strict=True)
        )
        and (order[0] == "time" or not array.attrs.get("frames_first"))
    ]


def by_size(
    array: Array,
    places: Places | None,
    name: str,
    frames: int | None,
    vector: bool,
    x_first: bool | None,
    source: object,
) -> list[str]:
    """The one order of axes that fits the lengths of the coordinates, for the field `name`.

    `x_first` is the order within 2D coordinates, which settles a square grid.
    """
    sizes: dict[str, int | None] = {"time": frames, "y": None, "x": None}
    if places:
        sizes |= dict(zip("yx", places.shape, strict=True))
        if places.x.ndim == 1 and len(places.x) == len(places.y) and array.shape.count(len(places.x)) == 1:
            listed: dict[str, int | None] = {"time": frames, "point": len(places.x)}
            ordered = all(abs(np.sign(np.diff(c)).sum()) == len(c) - 1 for c in (places.x, places.y))
            staggered = ordered and sum(abs(length - len(places.x)) <= 1 for length in array.long_shape) > 1
            sizes = sizes if staggered else listed
    orders = _orders(array, sizes, vector)
    for more_y, more_x in _STAGGERINGS.get(name, [(-1, -1)]) if places and "x" in sizes else ():
        assert places
        orders = orders or _orders(
            array, sizes | {"y": places.shape[0] + more_y, "x": places.shape[1] + more_x}, vector
        )
    if len(orders) > 1 and x_first is not None:
        orders = [order for order in orders if (order.index("x") < order.index("y")) == x_first]
    if len(orders) != 1:
        known = ", ".join(f"{size} along {role}" for role, size in sizes.items() if size) or "none"
        choices = " or ".join(f"{FLOW}axes={','.join(order)}" for order in orders[:2])
        raise UserError(
            f"{source}: {array.label.name} has shape {array.shape}, which fits its coordinates ({known}) in "
            + (
                f"more than one way. Give the order of its axes, such as {choices}."
                if orders
                else f"no way. Name every axis, as in {FLOW}axes=time,z,y,x with {FLOW}select=z=0, or name "
                f"other variables with {FLOW}variables=x=NAME,y=NAME,time=NAME."
            )
        )
    return by_option(array, list(orders[0]), vector, source)


def by_option(array: Array, order: list[str], vector: bool, source: object) -> list[str]:
    order = [axis for axis in order if vector or axis != "component"]
    if len(order) == len(array.long_shape) != len(array.shape):
        given = iter(order)
        order = [next(given) if size != 1 else f"axis{index}" for index, size in enumerate(array.shape)]
    if len(order) != len(array.shape) or (vector and "component" not in order):
        raise UserError(
            f"{FLOW}axes={','.join(order)} does not fit {array.label.name} in {source}, which has shape "
            f"{array.shape}. Name every axis; that of a vector's components is called component."
        )
    return order
