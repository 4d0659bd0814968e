"""NetCDF, classic or 4, with or without CF attributes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from t2f_jax.io.fields.arrays import search, times
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import hdf5_storage
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing.files import open_dataset
from t2f_jax.io.parsing.options import ArchiveOptions, ImportOptions


def _guarded_fetch(variable: Any, name: str, path: Path) -> Callable[[tuple], Any]:
    """NetCDF marks what was never written as missing, so only a large variable needs a look beforehand."""

    @functools.cache
    def look() -> None:
        if variable.size * variable.dtype.itemsize > hdf5_storage.LARGE and h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                if name in file:
                    hdf5_storage.guard(file[name], path, marked=True)

    def fetch(index: tuple) -> Any:
        look()
        return variable[index]

    return fetch


def _arrays(group: Any, path: Path, guarded: bool, prefix: str = "") -> Iterator[Array]:
    for name, variable in group.variables.items():
        name, dims = prefix + name, variable.dimensions
        kind = variable.dtype.kind if isinstance(variable.dtype, np.dtype) else "U" if variable.dtype is str else ""
        if kind and kind in "fiu":
            fetch = _guarded_fetch(variable, name, path) if guarded else variable.__getitem__
            yield Array.from_attributes(name, variable.shape, fetch, dims, variable.__dict__)
        elif kind and "grid_mapping_name" in variable.__dict__:  # a grid mapping may be of any type
            yield Array.from_attributes(name, (), lambda _: np.nan, (), variable.__dict__)
        elif kind and times.may_be_text(name, variable.shape):
            variable.set_auto_chartostring(False)
            yield from times.from_text(name, np.ma.getdata(variable[...]), dims)
    for name, child in group.groups.items():
        yield from _arrays(child, path, guarded, f"{prefix}{name}/")


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    dataset = open_dataset(path, stack)
    arrays = list(_arrays(dataset, path, guarded=not isinstance(options, ArchiveOptions)))
    return search.assemble(arrays, path, options, dataset.__dict__)
