"""The Well: t0_fields/NAME is (trajectory, t, x, y), and t1_fields/NAME adds a component axis."""

import contextlib
import dataclasses
from pathlib import Path

import h5py

from t2f_jax.io.fields.arrays import search
from t2f_jax.io.fields.formats import hdf5
from t2f_jax.io.fields.part import Part, pick
from t2f_jax.io.parsing.options import ImportOptions


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    file = stack.enter_context(h5py.File(path, "r"))
    scales = hdf5.datasets(file["dimensions"])
    space = file["dimensions"].attrs.get("spatial_dims", sorted(set(scales) - {"time"}))
    arrays = []
    for name, scale in scales.items():
        array = hdf5.array(scale, name, (name,))
        if scale.ndim == 2:  # one axis a trajectory
            row = scale[pick("trajectory", len(scale), options.selection(), path)]
            array = dataclasses.replace(array, shape=row.shape, fetch=row.__getitem__)
        arrays.append(array)
    for group, tail in ("t0_fields", []), ("t1_fields", ["component"]):
        for name, field in hdf5.datasets(file[group]).items() if group in file else ():
            varies = {"trajectory": "sample_varying", "time": "time_varying"}
            dims = [dim for dim, key in varies.items() if field.attrs.get(key, True)]
            dims += [*map(hdf5.text, space), *tail]
            if len(dims) == field.ndim:
                array = hdf5.array(field, name, tuple(dims))
                order = [*map(hdf5.text, space)]
                stated = {"component_axes": order} if set(order) <= set("xyz") else {}
                arrays.append(dataclasses.replace(array, attrs={**array.attrs, **stated}))
    return search.assemble(arrays, path, options)
