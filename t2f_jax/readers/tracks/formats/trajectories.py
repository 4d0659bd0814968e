"""CF trajectories: single, (trajectory, obs) arrays, contiguous ragged and indexed ragged."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import dates, limits, netcdf
from t2f_jax.readers.tracks import log
from t2f_jax.readers.tracks.options import TRACK, TrackOptions


def _names(variable: Any) -> NDArray:
    values = variable[...]
    if getattr(values, "dtype", None) == "S1":
        import netCDF4

        values = netCDF4.chartostring(np.ma.filled(values, b""))
    return np.char.strip(np.asarray(values).astype(str)).ravel()


def _vehicles(dataset: Any, named: Any, sizes: dict[str, int], path: Path) -> NDArray | None:
    """The vehicle of each reading."""
    variables, count = list(dataset.variables.values()), math.prod(sizes.values())
    if named is None:
        named = next((v for v in variables if getattr(v, "cf_role", "") == "trajectory_id"), None)
    if named is not None:
        limits.require(math.prod(named.shape), 20 * limits.READINGS, f"{path} declares {{}} names", "Split it.")
    titles = None if named is None else _names(named)
    lengths = next((v for v in variables if getattr(v, "sample_dimension", None) in sizes), None)
    owners = next((v for v in variables if hasattr(v, "instance_dimension")), None)
    if lengths is not None:
        rows = np.ma.filled(lengths[:], 0)
        if rows.sum() != count:
            raise UserError(f"{path}: {lengths.name} counts {rows.sum()} of {count} readings. Export it again.")
        index = np.repeat(np.arange(len(rows)), rows)
    elif owners is not None:
        index = np.ma.filled(owners[:], 0)
    elif titles is not None and len(titles) == count:
        return titles
    elif len(sizes) == 2:
        vehicles, steps = sizes.values()
        index = np.repeat(np.arange(vehicles), steps)
    else:
        index = np.zeros(count, int)
        if titles is None:
            return None
    return titles[index] if titles is not None and len(titles) > index.max(initial=0) else index


def read(path: Path, channels: Sequence[str], options: TrackOptions, dated: bool) -> log.Log:
    with contextlib.ExitStack() as stack:
        dataset = netcdf.open_dataset(path, stack)
        variables = list(dataset.variables.values())
        labels = [netcdf.label(variable.name, variable) for variable in variables]

        def fits(role: str, index: int) -> bool:
            return role != "date" and (role != "time" or variables[index].ndim > 0)

        roles = log.roles(labels, channels, options, str(path), fits)
        named = variables[roles.pop("vehicle")] if "vehicle" in roles else None
        long = {
            role: {d: n for d, n in zip(variables[i].dimensions, variables[i].shape, strict=True) if n != 1}
            for role, i in roles.items()
        }
        sizes = max(long.values(), key=len)
        gridded = long["x"] and long["y"] and long["x"] != long["y"]
        if len(sizes) > 2 or gridded or any(not set(own) <= set(sizes) for own in long.values()):
            raise UserError(
                f"{path} is not a track: its variables lie along {', '.join(sizes)}. A gridded flow is the "
                f"input of --mode=import; for a track, name variables along one axis with {TRACK}columns=..."
            )
        limits.require(math.prod(sizes.values()), limits.READINGS, f"{path} declares {{}} readings", "Split it.")
        instances = {d for v in variables if getattr(v, "cf_role", "") == "trajectory_id" for d in v.dimensions}
        clock_only = list(long["time"]) if len(long["time"]) == 1 else []
        sizes = dict(sorted(sizes.items(), key=lambda item: (item[0] not in instances, item[0] in clock_only)))

        values = {}
        for role, index in roles.items():
            own = long[role]
            array = np.ma.filled(np.ma.asarray(variables[index][...], float), np.nan).reshape(tuple(own.values()))
            array = array.transpose([list(own).index(dim) for dim in sizes if dim in own])
            array = array.reshape([own.get(dim, 1) for dim in sizes])
            values[role] = np.broadcast_to(array, tuple(sizes.values())).ravel()
        unit = options.given_units().get("time", labels[roles["time"]].unit)
        values["time"] = dates.from_numbers(values["time"], unit, getattr(variables[roles["time"]], "calendar", ""))
        found = log.Log(values, {role: labels[index] for role, index in roles.items()}, [])
        unwanted = options.given_names().get("vehicle") == "none"
        if not unwanted and (vehicles := _vehicles(dataset, named, sizes, path)) is not None:
            values["vehicle"] = vehicles
        return found
