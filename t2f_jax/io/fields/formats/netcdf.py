"""NetCDF, classic or 4, with or without CF attributes."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes, grid_files, masks, search, times, variables
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import hdf5_storage
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files, names, units
from t2f_jax.io.parsing.options import FLOW, ArchiveOptions, ImportOptions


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


def roles_held(path: Path, options: ImportOptions) -> set[str]:
    """Which of u, v, w, velocity, T and p the file has an array for."""
    with files.reading(path, "NetCDF"), contextlib.ExitStack() as stack:
        arrays = list(_arrays(files.open_dataset(path, stack), path, guarded=False))
        return variables.Finder(arrays, path, options.given_names(), "").roles()


def holds_grid(path: Path) -> bool:
    """Whether the file has a mask, or is tied to no time."""
    with files.reading(path, "NetCDF"), contextlib.ExitStack() as stack:
        arrays = list(_arrays(files.open_dataset(path, stack), path, guarded=False))
    changes = any(axes.direction(dim) == "time" for array in arrays for dim in array.long_dims)
    is_dated = any(units.has_epoch(array.label.unit) for array in arrays)
    return any(masks.is_land(array.label) for array in arrays) or not (changes or is_dated)


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack, grids: Sequence[Path] = ()) -> Part:
    """`grids` are files whose positions, angles and masks count as the file's own."""
    dataset, notes = files.open_dataset(path, stack), []
    arrays = list(_arrays(dataset, path, guarded=not isinstance(options, ArchiveOptions)))
    for grid in grids:
        with files.reading(grid, "NetCDF"):
            held = list(_arrays(files.open_dataset(grid, stack), grid, guarded=False))
            added = grid_files.usable_arrays(arrays, held)
        if any(array.dims for array in added):
            arrays += added
            notes.append(f"Any positions, angles and masks that the output lacks come from {grid.name}.")
        elif options.grid and any(map(grid.samefile, files.matching_paths(options.grid))):
            raise UserError(f"{grid} adds nothing on the grid of {path}. Give this run's own file in {FLOW}grid.")
        elif lost := [
            array.label.name
            for array in held
            if masks.is_land(array.label) and array.label.name not in dataset.variables
        ]:
            notes.append(f"Warning: {grid.name} is on another grid, so its {names.listing(lost)} was not applied.")
    part = search.assemble(arrays, path, options, dataset.__dict__)
    part.notes += notes
    return part
