"""The CF attributes of everything that this package writes or returns, and the writing of a NetCDF file."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core import storage
from t2f_jax.core.coordinates import CoordinateSystem

if TYPE_CHECKING:
    import xarray as xr

CONVENTIONS = "CF-1.9"
LONG_NAMES = {
    "time": "time",
    "x": "position along x",
    "y": "position along y",
    "u": "velocity along x",
    "v": "velocity along y",
    "T": "temperature",
    "p": "pressure",
    "vorticity": "vorticity",
    "dTdx": "temperature gradient along x",
    "Q": "Q criterion",
}
_EASTWARD = {"u": "eastward velocity", "v": "northward velocity"}
_DEGREES = {
    "lon": {"long_name": "longitude", "standard_name": "longitude", "units": "degrees_east"},
    "lat": {"long_name": "latitude", "standard_name": "latitude", "units": "degrees_north"},
}
# Dimensions, values and attributes.
Variable = tuple[tuple[str, ...], NDArray, dict[str, Any]]


def global_attributes(title: str) -> dict[str, str]:
    """They hold no date, so that equal results give equal files."""
    return {"Conventions": CONVENTIONS, "title": title, "source": "t2f-jax", "history": "Written by t2f-jax."}


def _units(crs: CoordinateSystem) -> dict[str, str]:
    units = dict(crs.units)
    if units.get("u") == "m/s" and units.get("x") == "m":
        units |= {"vorticity": "s-1", "Q": "s-2"}
    if "T" in units and units.get("x") == "m":
        units["dTdx"] = "K m-1" if units["T"] in ("K", "degC") else f"{units['T']} m-1"
    return units


def attributes(name: str, crs: CoordinateSystem, degrees: bool = False) -> dict[str, str]:
    """Of a quantity in LONG_NAMES, of its `_std`, or of `lon` or `lat`. Time is taken to be a number.

    With `degrees`, a geographic record's x and y are longitude and latitude, and u and v point east and north.
    """
    base, geographic = name.removesuffix("_std"), crs.origin is not None
    if name in _DEGREES or (geographic and degrees and name in ("x", "y")):
        return dict(_DEGREES[{"x": "lon", "y": "lat"}.get(name, name)])
    if name == "time" and crs.epoch:
        since = f"seconds since {crs.epoch.replace('T', ' ')}"
        return {"long_name": "time", "standard_name": "time", "units": since, "calendar": "proleptic_gregorian"}
    eastward = geographic and (degrees or not crs.projection)
    meaning = (LONG_NAMES | _EASTWARD if eastward else LONG_NAMES).get(base, base.replace("_", " "))
    found = {"long_name": meaning if base == name else f"standard deviation of the {meaning}"}
    if unit := _units(crs).get(base):
        found["units"] = "K" if unit == "degC" and base != name else unit  # a spread has no offset
    if name in ("x", "y") and (geographic or unit == "m"):
        found["standard_name"] = f"projection_{name}_coordinate"
    return found


def axis(name: str, described: Mapping[str, str]) -> dict[str, str]:
    """The further attribute of a dimension's own variable. In CF, an axis needs a date or a unit of length."""
    is_axis = name in ("time", "y", "x") and "standard_name" in described
    return {"axis": name[0].upper()} if is_axis else {}


def geography(crs: CoordinateSystem, y: NDArray, x: NDArray) -> dict[str, Variable]:
    """`lon` and `lat` of a grid on `y` and `x` in metres, and `crs` if it is projected. Empty if not geographic."""
    if crs.origin is None:
        return {}
    if not crs.projection:
        lon, lat = crs.to_degrees(x, y)
        return {"lon": (("x",), lon, dict(_DEGREES["lon"])), "lat": (("y",), lat, dict(_DEGREES["lat"]))}
    import pyproj

    lon, lat = crs.to_degrees(*np.meshgrid(x, y))
    mapping = {k: v for k, v in pyproj.CRS(crs.projection).to_cf().items() if not _is_a_name(k)}
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        mapping.setdefault("latitude_of_projection_origin", np.copysign(90.0, mapping["standard_parallel"]))
    return {
        "lon": (("y", "x"), lon, dict(_DEGREES["lon"])),
        "lat": (("y", "x"), lat, dict(_DEGREES["lat"])),
        "crs": ((), np.zeros((), np.int32), mapping | {"long_name": "map projection"}),
    }


def _is_a_name(key: str) -> bool:
    """The names of datums and the like, which are "unknown" for a PROJ string."""
    return key.endswith("_name") and key != "grid_mapping_name"


def record_attributes(crs: CoordinateSystem) -> dict[str, Any]:
    """The global attributes by which a record is read back with its map, epoch and units."""
    stored = {"format": storage.FORMAT, "reference": json.dumps(dataclasses.asdict(crs))}
    return global_attributes("A flow record on an even grid") | stored


def describe(dataset: "xr.Dataset", crs: CoordinateSystem, title: str, degrees: bool = False) -> "xr.Dataset":
    """A copy with CF attributes on itself and on every variable. Those that it already has are kept."""
    dataset = dataset.copy()
    dataset.attrs = global_attributes(title) | dataset.attrs
    for name, variable in dataset.variables.items():
        if "grid_mapping_name" in variable.attrs:
            continue
        found = attributes(str(name).removeprefix("track_"), crs, degrees)
        if str(name).startswith("track_") and "projection" in found.get("standard_name", ""):
            del found["standard_name"]  # a grid mapping finds its axes by it
        if variable.dtype.kind == "M":
            found = {"long_name": found["long_name"], "standard_name": "time"}
        if name in dataset.dims:
            found |= axis(str(name), found)
        if "crs" in dataset.variables and name in dataset.data_vars and {"y", "x"} <= set(variable.dims):
            found["grid_mapping"] = "crs"
        variable.attrs = found | variable.attrs
        if name in dataset.dims:
            variable.encoding["_FillValue"] = None
    return dataset


def write(dataset: "xr.Dataset", path: Path, remedy: str = "Free some space.") -> None:
    """Writes a described Dataset as NetCDF, or leaves `path` as it was. `remedy` is for a full disk."""
    dataset = dataset.assign_attrs(format=storage.FORMAT)
    for dim in {"row", "column"} & set(dataset.dims) - set(dataset.coords):  # each window has its own x and y
        index = np.arange(dataset.sizes[dim], dtype=np.int32)
        dataset = dataset.assign_coords({dim: (dim, index, {"long_name": f"{dim} of the window"})})
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        encoding[name] = {"_FillValue": None} if name in dataset.coords else {}
        if variable.dtype.kind == "M":  # ParaView cannot read 64-bit integer times
            start = str(variable.values.min().astype("datetime64[s]")).replace("T", " ")
            encoding[name] |= {"dtype": "float64", "units": f"seconds since {start}"}
    storage.require_space(path, dataset.nbytes, remedy)
    with storage.replacing(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4", encoding=encoding, unlimited_dims={"time"} & set(dataset.dims))
