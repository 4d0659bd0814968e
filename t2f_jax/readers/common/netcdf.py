"""Opening a NetCDF file, and what its variables say of themselves."""

import contextlib
import math
from pathlib import Path
from typing import Any

from t2f_jax.readers.common import files
from t2f_jax.readers.common.names import Label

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
