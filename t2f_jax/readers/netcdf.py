"""NetCDF, classic or 4, with or without CF attributes."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.readers import arrays, files
from t2f_jax.readers.axes import Array
from t2f_jax.readers.names import Label
from t2f_jax.readers.options import ImportOptions
from t2f_jax.readers.part import Part, stored_reference

_AXIS_NAMES = {"X": "projection_x_coordinate", "Y": "projection_y_coordinate", "T": "time"}


def open_dataset(path: Path, stack: contextlib.ExitStack) -> Any:
    """A netCDF4.Dataset, which unpacks values and masks the missing ones."""
    import netCDF4

    dataset = stack.enter_context(netCDF4.Dataset(path.absolute()))
    if dataset.data_model.startswith("NETCDF3"):
        # The C library reads the lost end of a classic file as zeros.
        declared = sum(math.prod(v.shape) * v.dtype.itemsize for v in dataset.variables.values())
        if declared > path.stat().st_size:
            raise files.damaged(path, "NetCDF", f"it declares {declared:,} bytes and has {path.stat().st_size:,}")
        if dataset.data_model != "NETCDF3_64BIT_DATA":
            import scipy.io

            with path.open("rb") as file:
                scipy.io.netcdf_file(file, mmap=True).close()
    return dataset


def label(name: str, variable: Any) -> Label:
    def text(attribute: str) -> str:
        return str(getattr(variable, attribute, "")).strip()

    standard = text("standard_name") or _AXIS_NAMES.get(text("axis"), "")
    return Label(name, text("units") or text("unit"), standard)


def _arrays(group: Any, prefix: str = "") -> list[Array]:
    found = [
        Array(label(prefix + name, v), v.shape, v.__getitem__, v.dimensions, str(getattr(v, "calendar", "")))
        for name, v in group.variables.items()
        if isinstance(v.dtype, np.dtype) and v.dtype.kind in "fiu"
    ]
    return found + [a for name, child in group.groups.items() for a in _arrays(child, f"{prefix}{name}/")]


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    dataset = open_dataset(path, stack)
    reference = stored_reference(dataset.__dict__, path)
    part = arrays.assemble(_arrays(dataset), path, options)
    part.reference = reference
    return part
