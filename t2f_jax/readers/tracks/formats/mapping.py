"""Tracks that are already in memory: a mapping of arrays, or a DataFrame."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import dates, names
from t2f_jax.readers.tracks import log
from t2f_jax.readers.tracks.options import TrackOptions

SOURCE = "The track"


def _numbers(values: Any, name: str) -> NDArray:
    try:
        if hasattr(values, "isna"):  # a pandas column, which may hold pd.NA
            return values.to_numpy(float, na_value=np.nan)
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise UserError(f"The track's {name} is not an array of numbers ({error}). Convert it first.") from None


def _time(values: Any, found: log.Log, options: TrackOptions, dated: bool) -> NDArray:
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return array.astype("datetime64[us]")
    if array.dtype.kind == "m":
        found.labels["time"] = found.labels["time"]._replace(unit="s")
        return array / np.timedelta64(1, "s")
    if array.ndim != 1 or array.dtype.kind not in "OU" or not any(map(_is_date, array[:50])):
        return _numbers(values, "time")
    return dates.from_text([str(item) for item in array], None, options.date_order, SOURCE, dated, found.notes)


def _is_date(item: Any) -> bool:
    return isinstance(item, datetime.date | np.datetime64) or (isinstance(item, str) and dates.is_spelled(item))


def read(source: Any, channels: Sequence[str], options: TrackOptions, dated: bool) -> log.Log:
    if not hasattr(source, "items"):
        raise UserError(f"A track is a path, a mapping of arrays or a DataFrame, not {type(source).__name__}.")
    columns = list(getattr(source, "variables", source).items())  # an xarray.Dataset lists its coordinates there
    if hasattr(source, "columns"):
        index = source.index
        title = index.name or ("time" if index.dtype.kind in "Mm" else None)
        if title and title not in source.columns:
            columns.append((title, index))
    labels = [names.split(str(name)) for name, _ in columns]
    roles = log.roles(labels, channels, options, SOURCE)
    roles.pop("date", None)
    found = log.Log({}, {role: labels[index] for role, index in roles.items()}, [])
    for role, index in roles.items():
        name, values = columns[index]
        if unit := getattr(values, "attrs", {}).get("units"):
            found.labels[role] = found.labels[role]._replace(unit=str(unit))
        if role == "time":
            found.values[role] = _time(values, found, options, dated)
        elif role != "vehicle":
            found.values[role] = _numbers(values, name)
        elif np.ndim(values) == 1:
            found.values[role] = np.asarray(values)
    steps = found.values["time"].shape
    for role, values in found.values.items():
        if len(steps) != 1 or values.shape[:1] != steps or values.ndim not in ((1, 3) if role in channels else (1,)):
            raise UserError(
                f"The track's {role} has shape {values.shape} and its time {steps}. Give 1D arrays of equal "
                "length, with readings of shape (step, p, p) for a patch model."
            )
    return found
