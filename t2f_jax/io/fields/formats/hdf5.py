"""flow.h5, and other HDF5 files of named arrays."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from t2f_jax.io.fields.arrays import frames, search
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import hdf5_storage
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import fill_values
from t2f_jax.io.parsing.options import ImportOptions
from t2f_jax.io.record_writing import AXES


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def attributes(item: h5py.HLObject) -> dict[str, Any]:
    """Those that hold text or numbers."""
    attrs = {}
    for key in item.attrs:
        if key not in ("DIMENSION_LIST", "REFERENCE_LIST"):
            with contextlib.suppress(OSError, TypeError):  # a type that NumPy lacks
                value = item.attrs[key]
                attrs[key] = text(value) if isinstance(value, bytes) else value
    return attrs


def array(dataset: h5py.Dataset, name: str, dims: tuple[str, ...] | None = None) -> Array:
    attrs = attributes(dataset)

    @functools.cache
    def guard() -> Callable[[tuple], None]:
        marked = bool(
            np.isnan(frames.unpack(np.array(dataset.fillvalue), attrs))
            or abs(float(dataset.fillvalue)) > fill_values.HUGE
        )
        return hdf5_storage.guard(dataset, Path(dataset.file.filename), marked)

    def fetch(index: tuple) -> NDArray:
        guard()(index)
        return frames.unpack(dataset[index], attrs)

    return Array.from_attributes(name, dataset.shape, fetch, dims, attrs)


def datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """The numeric datasets at any depth."""
    numeric = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiub" and item.shape is not None:
            numeric[name] = item

    group.visititems(visit)
    return numeric


def _scale_names(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.lstrip("/"),)
    if dataset.ndim and all(len(dim) for dim in dataset.dims):
        return tuple(dim[0].name.lstrip("/") for dim in dataset.dims)
    return None


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    file = stack.enter_context(h5py.File(path, "r"))
    arrays = {name: array(item, name, _scale_names(item)) for name, item in datasets(file).items()}
    if all(axis in arrays and len(arrays[axis].shape) == 1 for axis in AXES):
        # These names are the layout of flow.h5, which fixes the order of the axes on a square grid too.
        shape = tuple(arrays[axis].shape[0] for axis in AXES)
        for name, item in arrays.items():
            if item.dims is None and (name in AXES or item.shape == shape):
                arrays[name] = dataclasses.replace(item, dims=(name,) if name in AXES else AXES)
    return search.assemble(list(arrays.values()), path, options, attributes(file))
