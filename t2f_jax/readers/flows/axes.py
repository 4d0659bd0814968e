"""Named arrays, and which axis of each is time, y or x."""

import dataclasses
import itertools
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import names, netcdf
from t2f_jax.readers.common.names import Label
from t2f_jax.readers.common.options import FLOW

_BARE_DIMS = {
    "time": {"nt", "frame", "frames", "step", "record", "snapshot"},
    "x": {"nx", "ni", "nlon", "col", "column", "westeast"},
    "y": {"ny", "nj", "nlat", "row", "southnorth"},
}


@dataclasses.dataclass(frozen=True)
class Array:
    """An array that is still in its file. `fetch` takes an integer or a slice for each axis."""

    label: Label
    shape: tuple[int, ...]
    fetch: Callable[[tuple], Any]
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def described(
        cls,
        name: str,
        shape: tuple[int, ...],
        fetch: Callable[[tuple], Any],
        dims: tuple[str, ...] | None,
        attrs: Mapping[str, Any],
    ) -> "Array":
        """Labelled by its CF attributes."""
        return cls(
            netcdf.label(name, types.SimpleNamespace(**{str(k): v for k, v in attrs.items()})),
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

    def read(self, index: tuple) -> NDArray:
        values = self.fetch(index)
        if np.asarray(values).dtype.kind == "M":
            return np.asarray(values, "datetime64[us]")
        return np.ma.filled(np.ma.asarray(values, float), np.nan)

    def whole(self) -> NDArray:
        return self.read((slice(None),) * len(self.shape)).reshape(self.long_shape or (1,))


def by_name(array: Array, dim_roles: Mapping[str, str], vector: bool) -> list[str] | None:
    """From the names of the dimensions. `dim_roles` has those that the coordinates lie along."""
    if array.dims is None:
        return None
    # In an x-z plane z plays the part of y, and the file's own y must not be confused with it.
    axes = [dim_roles.get(dim, f"[{dim}]" if dim in dim_roles.values() else dim) for dim in array.dims]
    for role, bare in _BARE_DIMS.items():
        for index, dim in enumerate(axes):
            free = role not in axes and role not in dim_roles.values() and dim not in dim_roles.values()
            if free and (names.key(dim) in bare or names.rank(Label(dim), role) is not None):
                axes[index] = role
    if vector and "component" not in axes:
        spare = [i for i, axis in enumerate(axes) if axis not in _BARE_DIMS and array.shape[i] in (2, 3)]
        spare = [i for i in spare if axes[i] != "point"]
        if len(spare) != 1:
            return None
        axes[spare[0]] = "component"
    return axes if {"x", "y"} <= set(axes) or "point" in axes else None


def by_size(
    array: Array, sizes: Mapping[str, int | None], vector: bool, x_first: bool | None, source: object
) -> list[str]:
    """The one order of axes that fits the lengths of the coordinates; None in `sizes` fits any length.

    `x_first` is the order within 2D coordinates, which settles a square grid.
    """
    long = [index for index, size in enumerate(array.shape) if size != 1]
    roles = [role for role in sizes if role != "time"] + ["component"] * vector
    if len(long) > len(roles) or (sizes["time"] or 1) > 1:
        roles.append("time")
    orders = [
        order
        for order in itertools.permutations(roles)
        if len(order) == len(long)
        and all(
            array.shape[index] in ((2, 3) if role == "component" else (sizes[role] or array.shape[index],))
            for index, role in zip(long, order, strict=True)
        )
    ]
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
    placed = dict(zip(long, orders[0], strict=True))
    return [placed.get(index, f"axis{index}") for index in range(len(array.shape))]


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
