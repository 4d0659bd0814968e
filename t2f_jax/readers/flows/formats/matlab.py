"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5 with the axes reversed."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from t2f_jax.readers.common import limits
from t2f_jax.readers.common.names import Label
from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows import arrays
from t2f_jax.readers.flows.axes import Array
from t2f_jax.readers.flows.formats import hdf5
from t2f_jax.readers.flows.part import Part

_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def _members(name: str, value: Any) -> Iterator[Array]:
    """The numeric arrays in a struct, named struct/field."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _members(f"{name}/{field}", value.flat[0][field])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        yield Array(Label(name), value.shape, value.__getitem__)


def _version_5(path: Path) -> Iterator[Array]:
    import scipy.io

    listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path, appendmat=False)}

    @functools.cache
    def load(name: str) -> Any:
        """The format compresses a variable as a whole, so there is no reading one frame."""
        size = 8 * math.prod(listed[name][0])
        limits.require(size, limits.ARRAY_BYTES, f"{name} in {path} declares {{}} bytes", "Save it with -v7.3.")
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]

    def fetch(name: str, index: tuple) -> Any:
        return load(name)[index]

    if listed:
        load(list(listed)[-1])  # a file that is cut short still lists its last variable
    for name, (shape, kind) in listed.items():
        if kind in _NUMERIC:
            yield Array(Label(name), shape, functools.partial(fetch, name))
        elif kind == "struct":
            yield from _members(name, load(name))


def _version_73(file: h5py.File) -> Iterator[Array]:
    def fetch(dataset: h5py.Dataset, index: tuple) -> Any:
        return np.transpose(dataset[index[::-1]])

    for name, dataset in hdf5.datasets(file).items():
        numeric = hdf5.text(dataset.attrs.get("MATLAB_class", "double")) in _NUMERIC
        if numeric and not name.startswith("#") and not dataset.attrs.get("MATLAB_empty", 0):
            yield Array(Label(name), dataset.shape[::-1], functools.partial(fetch, dataset))


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    found = _version_73(stack.enter_context(h5py.File(path, "r"))) if h5py.is_hdf5(path) else _version_5(path)
    return arrays.assemble(list(found), path, options)
