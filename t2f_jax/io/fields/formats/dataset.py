"""An xarray.Dataset, whether or not xarray has decoded it."""

import contextlib
import functools
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.io.fields.arrays import frames, search, times
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.part import InMemory, Part
from t2f_jax.io.parsing.options import ImportOptions


def _fetch(variable: xr.Variable, index: tuple) -> NDArray:
    values = variable[index].values
    return values if values.dtype.kind in "MSUO" else frames.unpack(values, variable.attrs, variable.encoding)


def _numbers(variable: xr.Variable) -> xr.Variable:
    """Durations, and dates of a model's calendar, as numbers with a unit."""
    if variable.dtype.kind == "m":
        return xr.Variable(variable.dims, variable.values / np.timedelta64(1, "s"), variable.attrs | {"units": "s"})
    if variable.dtype.kind == "M" and variable.encoding.get("dtype") == "float32" and "units" in variable.encoding:
        # Counted as in their file again, they show how far they were rounded.
        numbers, unit, calendar = xr.coding.times.encode_cf_datetime(
            variable.values, variable.encoding["units"], variable.encoding.get("calendar"), np.dtype(float)
        )
        return xr.Variable(variable.dims, numbers, variable.attrs | {"units": unit, "calendar": calendar})
    if variable.dtype.kind == "O" and variable.ndim <= 2 and variable.size:
        first = variable.values.flat[0]
        if hasattr(first, "calendar"):
            seconds = np.vectorize(lambda date: (date - first).total_seconds(), otypes=[float])(variable.values)
            attrs = {"units": f"seconds since {first}", "calendar": first.calendar}
            return xr.Variable(variable.dims, seconds, variable.attrs | attrs)
    return variable


def _arrays(dataset: xr.Dataset) -> list[Array]:
    arrays = []
    for name, stored in dataset.variables.items():
        variable = _numbers(stored)
        links = {key: stored.encoding[key] for key in ("coordinates", "grid_mapping") if key in stored.encoding}
        attrs: dict[str, Any] = links | variable.attrs
        if "grid_mapping" not in attrs and "spatial_ref" in dataset.coords:  # as rioxarray has it
            attrs["grid_mapping"] = "spatial_ref"
        if variable.dtype.kind in "fiubM" or "grid_mapping_name" in attrs:
            fetch, dims = functools.partial(_fetch, variable), tuple(map(str, variable.dims))
            arrays.append(Array.from_attributes(str(name), variable.shape, fetch, dims, attrs))
        elif times.may_be_text(str(name), variable.shape):
            arrays += times.from_text(str(name), variable.values, tuple(map(str, variable.dims)))
    return arrays


def read(source: InMemory, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    return search.assemble(_arrays(source.dataset), source, options, source.dataset.attrs)
