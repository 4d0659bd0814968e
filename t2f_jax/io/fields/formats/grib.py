"""GRIB 1 and 2. Each message is one field at one time and level, and is decoded only when its frame is read."""

import collections
import contextlib
import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes, search
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.part import Part, pick
from t2f_jax.io.parsing import files, names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ArchiveOptions, ImportOptions

_FURTHER = ("level", "member", "forecast")
_ATTRIBUTES = {"units": "units", "long_name": "name", "GRIB_uvRelativeToGrid": "uvRelativeToGrid"}


class _Message(NamedTuple):
    offset: Any
    time: np.datetime64
    level: float
    member: int
    forecast: np.datetime64


def _date(message: Any, day: str, clock: str) -> np.datetime64:
    d, t = f"{message[day]:08}", f"{message[clock]:04}"
    return np.datetime64(f"{d[:4]}-{d[4:6]}-{d[6:]}T{t[:2]}:{t[2:]}", "us")


def _scan(stream: Any) -> dict[str, list[_Message]]:
    """By a name such as isobaricInhPa/u."""
    messages = collections.defaultdict(list)
    for offset, message in stream.items():
        name = next((n for key in ("cfVarName", "shortName") if (n := message.get(key, "unknown")) != "unknown"), None)
        if name:
            kind = message["typeOfLevel"] + (
                "" if (step := message.get("stepType", "instant")) == "instant" else f"_{step}"
            )
            time, issue = _date(message, "validityDate", "validityTime"), _date(message, "dataDate", "dataTime")
            level, member = message.get("level:float", 0.0), message.get("number", 0)
            messages[f"{kind}/{name}"].append(_Message(offset, time, level, member, issue))
    return messages


def _find(role: str, pool: list[str], given: str | None, path: Path) -> int | None:
    """A name without its kind of level must fit only one."""
    given = given and re.sub(r"(?<![^/])(\d+)([uv])$", r"\2\1", given).replace("2t", "t2m")  # as grib_ls lists them
    fitting = [name for name in pool if name.partition("/")[2] == given]
    if len(fitting) > 1:
        raise UserError(f"{path} has {names.listing(fitting)}. Choose one with {FLOW}variables={role}={fitting[0]}.")
    return axes.find(role, [Label(name) for name in pool], given, path)


def _choose_fields(held: dict[str, list[_Message]], path: Path, options: ImportOptions) -> dict[str, str]:
    """The other fields come from the same kind of level as u, unless the user names them."""
    given, chosen = options.given_names(), dict[str, str]()
    if isinstance(options, ArchiveOptions) and "u" not in given:
        wanted = ("u10", "v10") if options.medium == "air" else ("ocu", "ocv")
        nearest = {name: messages for name, messages in held.items() if name.partition("/")[2] in wanted}
        held = nearest or held
    for role in ("u", "v", "T", "p"):
        kind = next(iter(chosen.values()), "").partition("/")[0]
        near = [name for name in held if name.partition("/")[0] == kind]
        for pool in ([near, list(held)] if role in given else [near]) if kind else [list(held)]:
            if role not in chosen and (index := _find(role, pool, given.get(role), path)) is not None:
                chosen[role] = pool[index]
    if not chosen:
        raise UserError(
            f"{path} holds no velocity under a known name; it has {names.listing(held)}. "
            f"Give {FLOW}variables=u=NAME,v=NAME."
        )
    return chosen


def _grid(message: Any, path: Path) -> tuple[list[Array], tuple[str, ...], tuple[int, ...]]:
    """The coordinates, and the dimensions and shape of a message's values."""
    if message["gridType"] == "sh":
        raise UserError(f"{path} holds spherical harmonics. Have them transformed to a grid.")
    files.require_grid(message["numberOfPoints"], 1, path)
    lon, lat = np.asarray(message["longitudes"]), np.asarray(message["latitudes"])
    sizes = {"y": message.get("Ny", message.get("Nj", 0)), "x": message.get("Nx", message.get("Ni", 0))}
    dims = ("x", "y") if message.get("jPointsAreConsecutive") else ("y", "x")
    shape = tuple(sizes[dim] for dim in dims)
    coordinates = []
    if not all(isinstance(size, int) for size in shape) or shape[0] * shape[1] != lon.size:
        dims, shape = ("point",), lon.shape  # type: ignore[assignment]
    else:
        rising = {"x": not message.get("iScansNegatively"), "y": bool(message.get("jScansPositively"))}
        coordinates = [_whole(dim, np.arange(sizes[dim]) * (1 if rising[dim] else -1), (dim,)) for dim in dims]
    coordinates += [
        _whole("longitude", lon.reshape(shape), dims, "degrees_east"),
        _whole("latitude", lat.reshape(shape), dims, "degrees_north"),
    ]
    return coordinates, dims, shape


def _whole(name: str, values: NDArray, dims: tuple[str, ...], unit: str = "") -> Array:
    return Array(Label(name, unit), values.shape, values.__getitem__, dims)


def _values(message: Any, shape: tuple[int, ...], path: Path) -> NDArray:
    if message["numberOfPoints"] != np.prod(shape):
        raise UserError(f"{path} has messages on different grids. Keep one grid, as with grib_copy.")
    message["missingValue"] = missing = 9.999e20
    values = np.array(message["values"], float).reshape(shape)
    if message.get("alternativeRowScanning") and len(shape) == 2:
        values[1::2] = values[1::2, ::-1]
    return np.where(np.isclose(values, missing), np.nan, values)


def _field(name: str, messages: list[_Message], time: NDArray | None, stream: Any, grid: tuple, path: Path) -> Array:
    """A time that has no message is NaN. Without `time`, it is the one message."""
    dims, shape = grid
    offsets, first = {message.time: message.offset for message in messages}, stream[messages[0].offset]
    attrs = {attribute: first[key] for attribute, key in _ATTRIBUTES.items() if first.get(key) is not None}

    def fetch(index: tuple) -> NDArray:
        offset = messages[0].offset if time is None else offsets.get(time[index[0]])
        return (np.full(shape, np.nan) if offset is None else _values(stream[offset], shape, path))[index[1:]]

    return Array.from_attributes(name, (1 if time is None else len(time), *shape), fetch, ("time", *dims), attrs)


def _pick_indices(messages: list[_Message], path: Path, options: ImportOptions) -> dict[str, Any]:
    """The level, member and forecast, where there is a choice. Forecasts that do not overlap join into one record."""
    picked, selection = {}, options.selection()
    overlap = len({message[1:] for message in messages}) > len({message[1:4] for message in messages})
    if unknown := set(selection) - set(_FURTHER):
        raise UserError(f"{FLOW}select for {path} takes {', '.join(_FURTHER)}, not {names.listing(unknown)}.")
    for key in _FURTHER:
        values = sorted({getattr(message, key) for message in messages})
        if key in selection:
            picked[key] = values[pick(key, len(values), selection, path)]
        elif len(values) > 1 and (key != "forecast" or overlap):
            listed = names.listing(f"{index}: {_format_value(value)}" for index, value in enumerate(values))
            raise UserError(f"{path} has {len(values)} {key}s ({listed}). Pick one with {FLOW}select={key}=INDEX.")
    return picked


def _format_value(value: Any) -> str:
    return str(value.astype("datetime64[m]")) if isinstance(value, np.datetime64) else f"{value:g}"


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    stream = files.library("cfgrib", "GRIB files").FileStream(str(path), errors="raise")
    held, flag = _scan(stream), options.valid_flag()
    chosen = _choose_fields(held, path, options)
    leading = [name for role, name in chosen.items() if role in "uv"] or list(chosen.values())[:1]
    markers = [name for name in held if flag and names.key(name) == names.key(flag[0])]
    picked = _pick_indices([message for name in leading for message in held[name]], path, options)
    notes = [
        f"The {key} is {_format_value(value)}."
        for key, value in ({"level": held[leading[0]][0].level} | picked).items()
    ]
    for role, name in chosen.items():
        notes += [] if role in options.given_names() else axes.other_choices(role, name, [*map(Label, held)])
    first = stream[held[leading[0]][0].offset]
    kept = {}
    for name in [*chosen.values(), *markers]:
        # A field of another kind of level, such as the temperature at 2 m, need not have the velocity's.
        keys = [key for key in picked if key != "level" or name.partition("/")[0] == leading[0].partition("/")[0]]
        own = [message for message in held[name] if all(getattr(message, key) == picked[key] for key in keys)]
        one = len({message[2:4] for message in own}) == 1
        if one and stream[own[0].offset]["md5GridSection"] == first["md5GridSection"]:
            kept[name] = own
        elif name in leading:
            raise UserError(f"{path} has u and v on different grids or levels. Keep one of each, as with grib_copy.")
        else:
            notes.append(f"Left out {name}, which is on other levels or another grid than the velocity.")
    time = np.unique([message.time for name in leading for message in kept[name]])
    arrays, dims, shape = _grid(first, path)
    arrays.append(_whole("time", time, ("time",)))
    for name, own in kept.items():
        arrays.append(
            _field(name, own, None if name in markers and len(own) == 1 else time, stream, (dims, shape), path)
        )
    named = ",".join(f"{role}={chosen[role] if chosen.get(role) in kept else 'none'}" for role in ("u", "v", "T", "p"))
    part = search.assemble(arrays, path, dataclasses.replace(options, variables=named, select=""))
    part.notes += notes
    return part
