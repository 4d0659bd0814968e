"""Dedalus 2 and 3 analysis sets: tasks/NAME is (t, [component,] and then the problem's axes in their order)."""

import contextlib
import dataclasses
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import search
from t2f_jax.io.fields.formats import hdf5, hdf5_storage
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing.options import ImportOptions


def _axis_name(dim: Any) -> str:
    """Version 3 stores a grid as scales/x_hash_..., version 2 as scales/x/1.0. Empty along a constant axis."""
    name = dim.label or (re.split(r"_hash_|/", dim[0].name.removeprefix("/scales/"))[0] if len(dim) else "")
    return "" if name == "constant" else name


def _require_whole(tasks: dict[str, h5py.Dataset], path: Path) -> None:
    if virtual := next((task for task in tasks.values() if task.is_virtual), None):
        hdf5_storage.require_sources(virtual, path)
    for task in tasks.values():
        whole = tuple(task.attrs.get("global_shape", task.shape[1:]))
        if np.prod(whole) > np.prod(task.shape[1:]):
            raise UserError(
                f"{path} is a process file, which holds one process's piece of the grid. Give the joint file of its "
                "set. In Dedalus 2, `python -m dedalus merge_procs FOLDER` makes it."
            )


def _cartesian(axes: list[str], path: Path) -> list[str]:
    """x, y and z for the problem's axes, whatever they are called."""
    if {"phi", "theta", "r"} & set(axes):
        raise UserError(f"{path} is in polar or spherical coordinates. Interpolate the tasks to a Cartesian plane.")
    spare = iter(letter for letter in "xyz" if letter not in map(str.lower, axes))
    return [axis.lower() if axis.lower() in ("x", "y", "z") else next(spare, axis) for axis in axes]


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    file = stack.enter_context(h5py.File(path, "r"))
    tasks = hdf5.datasets(file["tasks"])
    _require_whole(tasks, path)
    tasks = {name: task for name, task in tasks.items() if task.ndim > 2 and np.all(task.attrs.get("grid_space", True))}
    clock = file.get("scales/sim_time") or next((t.dims[0][0] for t in tasks.values() if len(t.dims[0])), None)
    # A run that was stopped may have stored the time of a write, but not yet its tasks.
    writes = min((len(item) for item in (clock, *tasks.values()) if item is not None), default=0)
    arrays, scales = [], dict[str, h5py.Dataset]()
    for name, task in tasks.items():
        spatial = np.size(task.attrs.get("grid_space", ())) or sum(len(dim) > 0 for dim in list(task.dims)[1:])
        first = task.ndim - spatial
        axes = _cartesian([_axis_name(dim) for dim in list(task.dims)[first:]], path)
        dims = ["time", *("component" if index == 1 else f"axis{index}" for index in range(1, first))]
        for index, axis in enumerate(axes, first):
            dim, size = task.dims[index], task.shape[index]
            # Each task may be written at a resolution of its own.
            dims.append(axis if len(scales.get(axis, range(size))) == size or size == 1 else f"{axis}_{size}")
            if size > 1 and len(dim) and dim[0].shape == (size,):
                scales[dims[-1]] = dim[0]
        if sum(size > 1 for size in task.shape[first:]) < 2:
            continue
        renamed = name == "b" and "buoyancy" not in tasks and "b" not in options.given_names().values()
        array = hdf5.array(task, "buoyancy" if renamed else name, tuple(dims))
        attrs = {"component_axes": axes} if first > 1 and task.shape[1] == len(axes) else {}
        arrays.append(dataclasses.replace(array, shape=(writes, *task.shape[1:]), attrs=attrs))
    if not arrays:
        raise UserError(f"{path} has no 2D or 3D task in grid space. Have Dedalus write them with layout='g'.")
    arrays += [hdf5.array(scale, name, (name,)) for name, scale in scales.items()]
    if clock is not None:
        time = clock[:writes]
        arrays.append(
            dataclasses.replace(hdf5.array(clock, "time", ("time",)), shape=time.shape, fetch=time.__getitem__)
        )
    return search.assemble(arrays, path, options)
