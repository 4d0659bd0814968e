"""Finding the time at which each frame of a file holds."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.part import Source
from t2f_jax.io.parsing import dates, files, names, units
from t2f_jax.io.parsing.options import FLOW, ImportOptions

_PERIODS = {"step", "leadtime", "lead", "forecastperiod", "predictiontimedelta", "forecasthour", "forecasttime"}


@dataclasses.dataclass
class TimeAxis:
    """`rounding` is the distance between the numbers that the file could hold, in seconds if they became dates."""

    name: str
    values: NDArray
    dim: str | None
    unit: str = ""
    calendar: str = ""
    rounding: float = 0.0
    notes: list[str] = dataclasses.field(default_factory=list)


def may_be_text(name: str, shape: tuple[int, ...]) -> bool:
    return names.key(name) in ("time", "times", "datetime") and np.prod(shape, dtype=float) < 40 * files.FRAMES


def from_text(name: str, texts: NDArray, dims: tuple[str, ...]) -> list[Array]:
    """The array of dates such as WRF's 2021-07-01_00:00:00, if that is what the strings are."""
    if texts.dtype == "S1" and texts.ndim:
        texts, dims = np.ascontiguousarray(texts).view(f"S{texts.shape[-1]}")[..., 0], dims[:-1]
    cells = [cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in np.ravel(texts)]
    if not all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in cells):
        return []
    try:
        values = np.array([cell.strip("\0 Z").replace("_", "T") for cell in cells], "datetime64[us]")
    except ValueError:
        return []
    return [Array(names.Label(name), np.shape(texts), values.reshape(np.shape(texts)).__getitem__, dims)]


def _is_issue(array: Array) -> bool:
    """The time at which a forecast began."""
    named = names.key(array.label.name) in ("forecastreferencetime", "reftime", "referencetime", "inittime")
    return named or array.label.standard_name == "forecast_reference_time" or "initial time" in array.text("long_name")


def _is_period(array: Array, certain: bool) -> bool:
    """A step may also be a solver's. It is `certain` to be a forecast's beside a time of issue, or as an axis."""
    named = names.key(array.label.name) in _PERIODS and certain
    return (named or array.label.standard_name == "forecast_period") and bool(units.parse(array.label.unit, "time"))


def _could_be(array: Array) -> bool:
    """A single number must be called time outright: a workspace holds many such as max_time."""
    if not array.long_shape:
        outright = names.key(array.label.name) in ("time", "t", "simtime", "times", "validtime", "oceantime")
        return outright or array.label.standard_name == "time"
    return len(array.long_shape) == 1 or names.key(array.label.name) == "validtime"


def _read(array: Array, path: Source, given_unit: str, as_dates: bool = True) -> TimeAxis:
    files.require_grid(1, np.prod(array.shape, dtype=float), path)
    if len(array.long_shape) > 1:
        raise _several_forecasts(path, array.long_dims)
    values, dims = array.whole(), array.long_dims or array.dims or ()
    unit, calendar = units.with_since(array.label.unit), array.text("calendar").lower()
    clock = TimeAxis(array.label.name, values, dims[0] if len(dims) == 1 else None, unit, calendar)
    if values.dtype.kind == "M" or not len(values):
        return clock
    known = values[abs(values) < 1e38]
    if known.size and (known == known.astype(np.float32)).all():
        clock.rounding = float(np.spacing(np.float32(abs(known).max())))
    if calendar == "360_day" and unit.lower().startswith("month"):
        clock.values, clock.unit = 30 * values, re.sub(r"^\w+", "days", unit)
    unit = units.with_since(given_unit) or clock.unit
    if as_dates and (step := units.parse(unit, "time")):
        clock.values = dates.from_numbers(clock.values, unit, calendar)
        clock.rounding *= step.scale if clock.values.dtype.kind == "M" else 1
    return clock


def _several_forecasts(path: Source, dims: Sequence[str]) -> UserError:
    choices = " or ".join(f"{FLOW}select={dim}=0" for dim in dims)
    return UserError(f"{path} holds several forecasts of several steps. Keep one forecast or one step: {choices}.")


def _add_period(start: TimeAxis, period: Array, path: Source) -> TimeAxis:
    """`start` plus a duration."""
    lead, step = _read(period, path, "", as_dates=False), units.parse(period.label.unit.split(" since")[0], "time")
    seconds = lead.values * (step.scale if step else 1e-3)
    if min(len(lead.values), len(start.values)) > 1 and lead.dim != start.dim:
        raise _several_forecasts(path, [str(start.dim), str(lead.dim)])
    if start.values.dtype.kind == "M":
        values = start.values + np.round(seconds * 1e6).astype("timedelta64[us]")
    else:
        values = start.values + seconds / (units.parse(start.unit, "time") or units.Unit("s")).scale
    dim = lead.dim if len(lead.values) > 1 else start.dim
    return dataclasses.replace(start, name=f"{start.name} + {lead.name}", values=values, dim=dim)


def _without_twins(candidates: list[Array], field: Array) -> list[Array]:
    """Without a clock that repeats its dimension's own. NEMO's fields name the one of its three that is theirs."""
    by_name = {array.label.name: array for array in candidates}
    for name in {"time_centered", "time_instant"} & by_name.keys() & set(field.text("coordinates").split()):
        return [by_name[name]]

    def is_twin(array: Array) -> bool:
        own = by_name.get((array.dims or ("",))[0])
        if own is None or own is array or axes.rank(own.label, "time") is None or own.label.unit != array.label.unit:
            return False
        return axes.rank(array.label, "time") is not None and np.array_equal(own.whole(), array.whole())

    return [array for array in candidates if not is_twin(array)]


def find(
    arrays: Sequence[Array], field: Array, path: Source, options: ImportOptions, at: Mapping[str, int], own: str = ""
) -> TimeAxis | None:
    """The valid times of `field`. `own` is a unit in which a record of this package already counts seconds."""
    given, unit = options.given_names().get("time"), options.given_units().get("time", "")
    pool = [array.at(at, path) for array in arrays if array is not field]
    if given is not None:
        index = axes.find("time", [array.label for array in pool], given, path)
        if index is None and given != "none":
            held = names.listing(array.label.name for array in pool)
            raise UserError(f"{path} has no variable {given}. Set {FLOW}variables to one of {held}.")
        return None if index is None else _read(pool[index], path, unit)
    beside = [array for array in pool if set(array.long_dims) <= set(field.dims or array.long_dims)]
    by_key = {names.key(array.label.name): array for array in beside}
    if "validtime" in by_key:
        return _read(by_key["validtime"], path, unit)
    if "itime" in by_key and "itime2" in by_key:  # FVCOM's days and milliseconds, beside a float32 time
        return dataclasses.replace(
            _add_period(_read(by_key["itime"], path, unit), by_key["itime2"], path), rounding=0.0
        )
    issue = next((array for array in beside if _is_issue(array) and len(array.long_shape) < 2), None)
    period = next((a for a in beside if _is_period(a, bool(issue) or a.label.name in (field.dims or ()))), None)
    best, others = None, []
    for among in beside, pool:
        among = [a for a in among if _could_be(a) and not _is_issue(a) and a is not period]
        labels, among = [array.label for array in among], _without_twins(among, field)
        if best is None and (index := axes.find("time", [a.label for a in among], None, path)) is not None:
            best, others = among[index], axes.other_choices("time", among[index].label.name, labels)
    start = best or issue
    if period and start and (best is None or not set(period.long_dims) <= set(best.long_dims)):
        return _add_period(_read(issue or start, path, unit), period, path)
    if (chosen := start or period) is None:
        return None
    clock = _read(chosen, path, unit, as_dates=not own or chosen.label.unit != own)
    clock.notes += others
    if chosen is issue:
        clock.notes.append(f"Warning: {clock.name} is when a forecast began, and the file has no valid time.")
    if clock.rounding and "times" in by_key and (spelled := _read(by_key["times"], path, "")).values.dtype.kind == "M":
        return spelled
    return clock


def rebase_times(values: NDArray, unit: str, calendar: str, first_unit: str) -> NDArray:
    """Numbers in a model's calendar, counted as in the first file of a series, since each may have its own epoch."""
    if unit == first_unit or not (units.has_epoch(unit) and units.has_epoch(first_unit)):
        return values
    import netCDF4

    kind = calendar or "standard"
    return np.asarray(netCDF4.date2num(netCDF4.num2date(values, unit, kind), first_unit, kind), float)  # type: ignore
