"""NetCDF, classic or 4, with or without CF attributes."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.readers.common.netcdf import open_dataset
from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows import arrays
from t2f_jax.readers.flows.axes import Array
from t2f_jax.readers.flows.part import Part


def _arrays(group: Any, prefix: str = "") -> list[Array]:
    found = [
        Array.described(prefix + name, v.shape, v.__getitem__, v.dimensions, v.__dict__)
        for name, v in group.variables.items()
        if isinstance(v.dtype, np.dtype) and v.dtype.kind in "fiu"
    ]
    return found + [a for name, child in group.groups.items() for a in _arrays(child, f"{prefix}{name}/")]


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    dataset = open_dataset(path, stack)
    return arrays.assemble(_arrays(dataset), path, options, dataset.__dict__)
