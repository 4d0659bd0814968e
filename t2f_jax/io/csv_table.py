"""Fields, paths and windows as CSV that pandas and spreadsheets read as it is."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from t2f_jax.core import storage

_FORMULA = re.compile(r"(?![-+]\d+\.?\d*$)\s*[-+=@]|[\t\r]")  # a signed number is none


def as_text(cell: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def from_dataset(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each time and place that has a value, with the units in the header."""
    axes = [axis for axis in ("point", "member", "time", "y", "x") if axis in dataset.dims]
    table = dataset.to_dataframe(axes)
    measured = [name for name, variable in dataset.data_vars.items() if variable.dtype.kind == "f"]
    table = table.dropna(how="all", subset=measured).reset_index()
    titles = {"x": "lon", "y": "lat"} if dataset["x"].attrs.get("units") == "degrees_east" else {}
    for name in table:
        if unit := dataset[name].attrs.get("units"):
            titles[name] = f"{titles.get(name, name)} ({unit})"
    return table.rename(columns=titles)


def write(table: pd.DataFrame, path: Path, warnings: str = "", remedy: str = "Free some space.") -> None:
    """Warnings go into a last column, since a line of comment would break `pandas.read_csv`.

    The first row holds them. The others are not left empty, or `dropna` would take every row.
    """
    table = table.copy(deep=False)
    if warnings:
        table["warnings"] = np.array([" ".join(warnings.split()), "as above"], object)[np.sign(np.arange(len(table)))]
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "timedelta"]):
        codes, texts = pd.factorize(table[name].to_numpy(object), use_na_sentinel=False)
        table[name] = pd.Series(np.array([as_text(str(text)) for text in texts], object)[codes], table.index, object)
    storage.require_space(path, 16 * table.size, remedy)
    with storage.replacing(path) as scratch:
        table.to_csv(scratch, index=False, errors="backslashreplace")
