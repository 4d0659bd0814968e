"""Tracks that are already in memory: a mapping of arrays, a DataFrame or an xarray Dataset."""

import dataclasses
import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names
from t2f_jax.io.tracks.columns import positions
from t2f_jax.io.tracks.formats import trajectories
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.io.tracks.readings import Notes

SOURCE = "The track"
_OWN_NAMES = {"vehicle", "time", "x", "y", "lon", "lat", "u", "v", "T"}


def _is_aware(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype)


def _array(values: Any, name: str) -> NDArray:
    if _is_aware(values):
        return pd.DatetimeIndex(values).tz_convert(None).to_numpy()
    if isinstance(values, pd.Series | pd.Index) and pd.api.types.is_numeric_dtype(values) and values.hasnans:
        return values.to_numpy(float, na_value=np.nan)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "fiu":
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise UserError(f"The track's {name} is not an array of numbers ({error}). Convert it first.") from None
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.timedelta):
        return pd.to_timedelta(array.ravel()).to_numpy().reshape(array.shape)
    if array.dtype == object and array.size and not isinstance(array.flat[0], Hashable):
        return np.vectorize(str, [object])(array)
    return array


def _items(source: Any) -> list[tuple[str, Any]]:
    columns = [(str(name), values) for name, values in source.items()]
    if isinstance(source, pd.DataFrame):
        for level in range(source.index.nlevels):
            index = source.index.get_level_values(level)
            title = index.name or ("time" if index.dtype.kind in "Mm" else None)
            if title and title not in source.columns:
                columns.append((str(title), index))
    return columns


def _remaining_options(options: TrackOptions, columns: list[str], units: dict[str, str]) -> TrackOptions:
    """For a table that was read before. The options of that reading may come with it, and must not apply twice."""
    known = {{"lon": "x", "lat": "y"}.get(name, name) for name in units}
    named = {role: name for role, name in options.given_names().items() if name in (*columns, "none")}
    stated = {role: unit for role, unit in options.given_units().items() if role not in known or unit == "1"}
    joined = (",".join(f"{role}={value}" for role, value in each.items()) for each in (named, stated))
    return dataclasses.replace(options, columns=next(joined), units=next(joined), depth="")


def read(source: Any, options: TrackOptions, title: str = SOURCE) -> Log:
    if hasattr(source, "data_vars"):
        return trajectories.from_dataset(source, SOURCE, options)
    if not hasattr(source, "items"):
        raise UserError(
            f"A track is a path, a mapping of arrays, a DataFrame or a Dataset, not {type(source).__name__}."
        )
    columns = _items(source)
    attributes = source.attrs if isinstance(source, pd.DataFrame | pd.Series) else {}
    stated = attributes["units"] if isinstance(attributes.get("units"), dict) else {}
    labels = []
    for name, values in columns:
        own = getattr(values, "attrs", {}).get("units")
        label = names.split(name)
        labels.append(label._replace(unit=own if isinstance(own, str) else label.unit or stated.get(name, "")))

    def cells(index: int) -> NDArray:
        """A single value stands for every reading. A stray entry of another length is blank until it is needed."""
        needed = index in log.roles.values()
        try:
            array = _array(columns[index][1], columns[index][0])
        except UserError:
            if needed:
                raise
            return np.full((count, 0), np.nan)
        if array.ndim == 0:
            return np.repeat(array[None], count)
        if len(array) == count and (array.ndim == 1 or (array.ndim == 3 and index != log.roles.get("time"))):
            return array
        if needed:
            raise UserError(
                f"The track's {columns[index][0]} has shape {array.shape} and its position ({count},). Give 1D arrays "
                "of equal length, with readings of shape (step, p, p) for a patch model."
            )
        return np.full((count, 0), np.nan)

    notes = attributes.get("notes")
    if isinstance(notes, Notes):
        options = _remaining_options(options, [name for name, _ in columns], stated)
    aware = {index: {"zone": True} for index, (_, values) in enumerate(columns) if _is_aware(values)}
    log = Log(
        title,
        labels,
        cells,
        options,
        attributes=aware,
        trusted=title == SOURCE and (isinstance(notes, Notes) or {name for name, _ in columns} <= _OWN_NAMES),
        earlier_notes=notes if isinstance(notes, Notes) else None,
    )
    # The positions settle the number of readings, but choosing among several needs a look at them first.
    lengths = [len(values) for _, values in columns if getattr(values, "ndim", isinstance(values, list | tuple))]
    count = max(lengths, key=lengths.count, default=1)
    shapes = [np.shape(_array(values, name)) for name, values in (columns[i] for i in positions.columns(log))]
    shapes += [np.shape(values) for name, values in columns if name == "time"]
    count = next((shape[0] for shape in shapes if shape), 1)
    return dataclasses.replace(log)  # which forgets the columns that were read with the first count
