"""Which of a file's named arrays are the velocity, temperature and pressure, and which way they point."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes, masks
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.arrays.coordinates import Inventory, Space
from t2f_jax.io.fields.part import Source
from t2f_jax.io.parsing import names
from t2f_jax.io.parsing.options import FLOW


class Field(NamedTuple):
    array: Array
    component: str = ""  # x, y or z, if the array is a vector
    vertical: bool = False  # whether it is the file's w


class Finder:
    """Looks up arrays by role; each array serves one role. The velocity of a `medium`, if given, is preferred."""

    def __init__(self, arrays: Sequence[Array], path: Source, given: Mapping[str, str], medium: str) -> None:
        self.arrays, self.path, self.given = arrays, path, dict(given)
        speeds = axes.magnitudes([array.label.name for array in arrays]) - set(given.values())
        self.free = [array for array in arrays if array.label.name not in speeds]
        self.notes: list[str] = []
        if medium and not given.keys() & {"u", "v", "velocity"}:
            self._prefer(medium)
        lists = [array for array in arrays if len(array.long_shape) == 1]
        x, y = ({array.long_shape for array in lists if self._may_be(array, role)} for role in "xy")
        self._lists = x & y  # the shapes that a list of points could have
        self._lists |= {array.long_shape for array in lists if array.text("location") and array.text("mesh")}

    def _prefer(self, medium: str) -> None:
        components = [a for a in self.free if any(axes.rank(a.label, role) is not None for role in "uv")]
        media = {array.label.name: medium_of(array) for array in components}
        best = next((kind for kind in (medium, "") if kind in media.values()), None)
        others = [name for name, kind in media.items() if kind != best]
        wanted = "wind" if medium == "air" else "current"
        if best is not None and others:
            self.free = [array for array in self.free if array.label.name not in others]
            self.notes.append(f"Left out {names.listing(others)}, since the {wanted} is wanted.")
        elif others and medium == "air":
            self.notes.append(f"Warning: {self.path} holds no wind, so {names.listing(others)} stand for it.")

    def _twin(self, u: Array) -> Array | None:
        """The array whose name is that of u but for the direction, as vcos is to ucos."""
        name, swaps = u.label.name, {"u": "v", "U": "V", "east": "north", "East": "North", "EAST": "NORTH"}
        spellings = {name[: m.start()] + swaps[m[0]] + name[m.end() :] for m in re.finditer("|".join(swaps), name)}
        twins = [array for array in self.free if array.label.name in spellings and array.shape == u.shape]
        return twins[0] if len(twins) == 1 else None

    def _may_be(self, array: Array, role: str) -> bool:
        return array.label.name == self.given.get(role) or axes.rank(array.label, role) is not None

    def _pool(self, role: str) -> list[Array]:
        return [a for a in self.free if role in self.given or len(a.long_shape) >= 2 or a.long_shape in self._lists]

    def _peek(self, role: str) -> Array | None:
        pool, given = self._pool(role), self.given.get(role)
        ranks = [axes.rank(array.label, role) for array in pool]
        least = min((rank for rank in ranks if rank is not None), default=-1)
        tied = [array for array, rank in zip(pool, ranks, strict=True) if rank == least]
        if given is None and len(tied) > 1:
            return self._settle_tie(role, tied)
        index = axes.find(role, [array.label for array in pool], given, self.path)
        return None if index is None else pool[index]

    def _settle_tie(self, role: str, tied: list[Array]) -> Array:
        """Of several with one standard name, the usual name wins: uo over the uos of the surface or a tide's utide."""
        ranks = [axes.rank(names.Label(array.label.name), role) for array in tied]
        least = min((rank for rank in ranks if rank is not None), default=-1)
        if ranks.count(least) == 1 and len({medium_of(array) for array in tied} - {""}) < 2:
            return tied[ranks.index(least)]
        given = self.given | (dict.fromkeys("uv", "NAME") if role in "uv" else {role: "NAME"})
        raise UserError(
            f"{self.path} has several candidates for {role}: {names.listing(array.label.name for array in tied)}. "
            f"Choose one with {FLOW}variables={','.join(f'{key}={name}' for key, name in given.items())}."
        )

    def _take(self, role: str, chosen: Array | None = None) -> Array | None:
        taken = chosen or self._peek(role)
        if taken and role not in self.given and role != "w":
            self.notes += axes.other_choices(role, taken.label.name, [array.label for array in self._pool(role)])
        self.free = [array for array in self.free if array is not taken]
        return taken

    def roles(self) -> set[str]:
        """Those that some array could serve."""
        return {
            role
            for role in ("u", "v", "w", "velocity", "T", "p")
            for array in self._pool(role)
            if (
                names.key(array.label.name) == names.key(self.given[role])
                if role in self.given
                else axes.rank(array.label, role) is not None
            )
        }

    def lead(self) -> Array:
        """The array whose coordinates and times are those of the file."""
        order = ["u", "v", "w"] if "u" in self.given else ["u", "velocity", "v", "w"]
        for role in (*(["velocity"] if "velocity" in self.given else order), "T", "p"):
            if array := self._peek(role):
                return array
        raise self._no_velocity()

    def _no_velocity(self) -> UserError:
        held = names.listing(a.label.name for a in sorted(self.arrays, key=lambda a: -math.prod(a.shape)))
        return UserError(
            f"{self.path} holds no velocity on a grid under a known name; it has {held}. If it is a flow, give "
            f"{FLOW}variables=u=NAME,v=NAME, or {FLOW}variables=velocity=NAME for a vector."
        )

    def fields(self, space: Space | None, has_time: bool, inventory: Inventory) -> dict[str, Field]:
        along = "xyz".replace(space.normal if space else "z", "")
        fields: dict[str, Field] = {}
        if "velocity" not in self.given:
            for name, axis in zip("uv", along, strict=True):
                role = name if name in self.given else "uvw"["xyz".index(axis)]
                twin = self._twin(fields["u"].array) if role == "v" and fields and "v" not in self.given else None
                if array := self._take(role, twin):
                    fields[name] = Field(array, vertical=axis == "z" or axes.rank(array.label, "w") is not None)
                elif role == "w" and "u" in fields and (array := self._take("v")):
                    fields[name] = Field(array, vertical=True)
                    self.notes.append(f"There is no w, so {array.label.name} was taken as the velocity along z.")
        if "v" not in fields and "u" not in self.given:
            lone = (
                fields["u"].array if fields else self._take("velocity") or (self._take("u") if along == "yz" else None)
            )
            named = lone is not None and (axes.rank(lone.label, "velocity") is not None or "velocity" in self.given)
            if lone and named and (not fields or _is_vector(lone, space, has_time, inventory)):
                fields = {name: Field(lone, axis, axis == "z") for name, axis in zip("uv", along, strict=True)}
        for name in ("T", "p"):
            if array := self._take(name):
                fields[name] = Field(array)
        if not fields:
            raise self._no_velocity()
        return fields


def _is_vector(array: Array, space: Space | None, has_time: bool, inventory: Inventory) -> bool:
    """Whether a `u` without a `v` holds both components, as opposed to being one file of several."""
    if array.dims is not None:
        dim_roles = (space.dim_roles if space else {}) | ({inventory.time: "time"} if inventory.time else {})
        return axes.by_name(array, dim_roles, True, inventory.at) is not None
    places = space.places if space else None
    listed = places is not None and places.x.shape == places.y.shape and array.long_shape.count(len(places.x)) == 1
    return bool({2, 3} & set(array.shape)) and len(array.long_shape) > (1 if listed else 2) + has_time


def _words(array: Array) -> str:
    return " ".join([array.label.name, *map(array.text, ("long_name", "description"))]).lower().replace("_", " ")


def medium_of(array: Array) -> str:
    """Whether a velocity is that of "air", "ice" or "water"; empty if the file does not say."""
    words = f"{array.label.standard_name.replace('_', ' ')} {_words(array)}"
    if re.search(r"\b([uv]?ice|si[uv])\b", words):
        return "ice"
    if re.search(r"water|current|\bocean|momentum component|^[uv]o\b", words):
        return "water"
    return "air" if masks.is_air(array, {}) else ""


def component_frame(array: Array, attrs: Mapping[str, Any]) -> str:
    """Whether a component lies along the "grid" or to the "east" or north; empty if the file does not say."""
    if "GRIB_uvRelativeToGrid" in array.attrs:  # converters give these the standard name eastward_wind regardless
        return "grid" if int(array.attrs["GRIB_uvRelativeToGrid"]) else "east"
    standard, words = array.label.standard_name, _words(array)
    if re.search(r"grid_(east|north)ward|(^|_)[xy]_(wind|velocity)", standard):
        return "grid"
    if re.search("(east|north)ward", standard):
        return "east"
    if re.search(r"grid[- ](relative|eastward|northward|[xy]\b)|(relative to|along)( the)?( model)? grid", words):
        return "grid"
    if re.search(r"(east|north)ward|earth[- ](rotated|relative)|true (east|north)", words):
        return "east"
    along = re.search(r"\b(xi|eta|[ijxy])[- ](wind|direction|axis)|momentum component", words)
    return "grid" if along or "MAP_PROJ" in attrs else ""  # WRF turns nothing


def vertical(array: Array) -> str:
    """Whether an axis or a component is positive "up" or "down"; empty if the file does not say."""
    if (stated := array.text("positive").lower()) in ("up", "down"):
        return stated
    words = f"{array.label.standard_name.replace('_', ' ')} {_words(array)}"
    if match := re.search(r"\b(up|down)wards?\b|positive[ :=]+(up|down)", words):
        return match[1] or match[2]
    return "down" if "depth" in (array.label.standard_name, names.key(array.label.name)) else ""
