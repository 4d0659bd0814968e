"""Dedalus 2 and 3 analysis sets: tasks/NAME is (t, [component,] x, [y,] z)."""

import contextlib
import re
from pathlib import Path

import h5py
import numpy as np

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows import arrays
from t2f_jax.readers.flows.formats import hdf5
from t2f_jax.readers.flows.part import Part


def _axis_name(dim: h5py._hl.dims.DimensionProxy) -> str:
    """Version 3 stores a grid as scales/x_hash_..., version 2 as scales/x/1.0."""
    return dim.label or re.split(r"_hash_|/", dim[0].name.removeprefix("/scales/"))[0]


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    file = stack.enter_context(h5py.File(path, "r"))
    tasks = hdf5.datasets(file["tasks"])
    found = []
    scales: dict[str, h5py.Dataset] = {}
    for name, task in tasks.items():
        if not np.all(task.attrs.get("grid_space", True)):
            continue
        dims = ["time"]
        for index, dim in list(enumerate(task.dims))[1:]:
            if task.shape[index] > 1 and len(dim) and dim[0].shape == (task.shape[index],):
                dims.append(_axis_name(dim))
                scales.setdefault(dims[-1], dim[0])
            else:
                dims.append("component" if task.shape[index] > 1 and "component" not in dims else f"axis{index}")
        if "time" not in scales and len(task.dims[0]):
            scales["time"] = dict(task.dims[0].items()).get("sim_time", task.dims[0][0])
        renamed = name == "b" and "buoyancy" not in tasks and "b" not in options.given_names().values()
        found.append(hdf5.array(task, "buoyancy" if renamed else name, tuple(dims)))
    if not found:
        raise UserError(f"{path} has no task in grid space. Have Dedalus write them with layout='g'.")
    if "scales/sim_time" in file:
        scales["time"] = file["scales/sim_time"]
    found += [hdf5.array(scale, name, (name,)) for name, scale in scales.items()]
    return arrays.assemble(found, path, options)
