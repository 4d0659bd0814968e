"""The positions, angles and masks that a model keeps in a file of their own, joined to the arrays of its output."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from t2f_jax.io.fields.arrays import axes, coordinates
from t2f_jax.io.fields.arrays.axes import Array


def _dimension_names(own: dict[str, int], other: dict[str, int]) -> dict[str, str]:
    """The output's names for the grid file's dimensions, as depthu for the z of NEMO's mesh_mask.

    If both files share a name along a direction, the other names there are those of a staggered grid, and stay.
    """
    shared = {axes.direction(dim) for dim in own.keys() & other.keys()}
    renamed = {}
    for dim, size in other.items():
        way = "z" if dim == "nav_lev" else axes.direction(dim)
        alike = [name for name, count in own.items() if count == size and axes.direction(name) == way]
        if way in {"x", "y", "z"} - shared and len(alike) == 1:
            renamed[dim] = alike[0]
    return renamed


def _fetch_reversed(array: Array, axis: int, index: tuple) -> Any:
    wanted = range(array.shape[axis])[::-1][index[axis]]
    if isinstance(wanted, int):
        return array.fetch((*index[:axis], wanted, *index[axis + 1 :]))
    block = array.fetch((*index[:axis], slice(wanted[-1], wanted[0] + 1), *index[axis + 1 :]))
    return np.flip(block, sum(isinstance(at, slice) for at in index[:axis]))


def _is_position(array: Array) -> bool:
    return any(coordinates.is_degrees(array, role) for role in "xy")


def usable_arrays(own: Sequence[Array], grid: Sequence[Array]) -> list[Array]:
    """Those of a grid file that lie on the grid of the output's `own`, and add to them."""
    grid = [array.take({axis: 0 for axis, size in enumerate(array.shape) if size == 1}) for array in grid]
    own_sizes, grid_sizes = ({d: n for array in arrays for d, n in array.sizes.items()} for arrays in (own, grid))
    renamed = _dimension_names(own_sizes, grid_sizes)
    unfit = {
        dim for dim, size in grid_sizes.items() if own_sizes.get(dim, size) != size or axes.direction(dim) == "time"
    }
    own_axes, backward = {array.label.name: array for array in own if array.is_dimension}, set[str]()
    for array in grid:
        dim = array.label.name
        if array.is_dimension and axes.direction(dim) in ("x", "y") and dim not in unfit:
            theirs, ours = array.whole(), own_axes.get(renamed.get(dim, dim), array).whole()
            slack = 0.1 * abs(np.diff(ours)).min()
            forward, reverse = (
                abs((values - ours + 180) % 360 - 180).max() <= slack for values in (theirs, theirs[::-1])
            )
            if not forward:
                (backward if reverse else unfit).add(dim)
    held, has_degrees, usable = {array.label.name for array in own}, any(map(_is_position, own)), []
    for array in grid:
        dims = array.dims or ()
        repeats = array.label.name in {*held, *renamed} or (has_degrees and _is_position(array))
        if repeats or unfit & set(dims) or axes.rank(array.label, "time") is not None:
            continue
        for axis in (axis for axis, dim in enumerate(dims) if dim in backward):
            array = dataclasses.replace(array, fetch=functools.partial(_fetch_reversed, array, axis))
        usable.append(dataclasses.replace(array, dims=tuple(renamed.get(dim, dim) for dim in dims)))
    return usable
