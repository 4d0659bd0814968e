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
from t2f_jax.core.errors import UserError

if TYPE_CHECKING:
    import xarray as xr

CONVENTIONS = "CF-1.9"
SOURCE = "t2f-jax"
MARK = f"Written by {SOURCE}."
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
# Standard names by medium. A buoy on ice may read the temperature of the air, the ice or the water, so that has none.
MEDIA = {
    "sea_water": {
        "u": "sea_water_x_velocity",
        "v": "sea_water_y_velocity",
        "eastward u": "eastward_sea_water_velocity",
        "eastward v": "northward_sea_water_velocity",
        "T": "sea_water_temperature",
        "vorticity": "ocean_relative_vorticity",
    },
    "sea_ice": {
        "u": "sea_ice_x_velocity",
        "v": "sea_ice_y_velocity",
        "eastward u": "eastward_sea_ice_velocity",
        "eastward v": "northward_sea_ice_velocity",
        "divergence": "divergence_of_sea_ice_velocity",
    },
    "air": {
        "u": "x_wind",
        "v": "y_wind",
        "eastward u": "eastward_wind",
        "eastward v": "northward_wind",
        "T": "air_temperature",
        "vorticity": "atmosphere_upward_relative_vorticity",
        "divergence": "divergence_of_wind",
    },
}
# Dimensions, values and attributes.
Variable = tuple[tuple[str, ...], NDArray, dict[str, Any]]


def global_attributes(title: str) -> dict[str, str]:
    """They hold no date, so that equal results give equal files."""
    return {"Conventions": CONVENTIONS, "title": title, "source": SOURCE, "history": MARK}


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
    described = {"long_name": meaning if base == name else f"standard deviation of the {meaning}"}
    if unit := _units(crs).get(base):
        described["units"] = "K" if unit == "degC" and base != name else unit  # a spread has no offset
    if name in ("x", "y") and (geographic or unit == "m"):
        described["standard_name"] = f"projection_{name}_coordinate"
    return described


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


def _standard_name(name: str, unit: str | None, medium: str, eastward: bool) -> dict[str, str]:
    """A standard name implies a kind of unit, so a quantity in an unknown unit has none."""
    names, base = MEDIA[medium], name.removesuffix("_std")
    standard = names.get(f"eastward {base}" if eastward and base in ("u", "v") else base)
    if not standard or unit not in ("m/s", "s-1", "K", "degC"):
        return {}
    return {"standard_name": standard if base == name else f"{standard} standard_error"}


def describe(
    dataset: "xr.Dataset", crs: CoordinateSystem, title: str, degrees: bool = False, medium: str | None = None
) -> "xr.Dataset":
    """A copy with CF attributes on itself and on every variable. Those that it already has are kept.

    `medium`, one of MEDIA, gives standard names to the variables that come with no description. For positions in
    `degrees` it is sea water by default.
    """
    if medium is not None and medium not in MEDIA:
        raise UserError(f"--medium must be one of {', '.join(MEDIA)}, not {medium!r}.")
    eastward = degrees and crs.origin is not None
    medium = medium or ("sea_water" if eastward else None)
    dataset = dataset.copy()
    dataset.attrs = global_attributes(title) | dataset.attrs
    for name, variable in dataset.variables.items():
        if "grid_mapping_name" in variable.attrs:
            continue
        described = attributes(str(name).removeprefix("track_"), crs, degrees)
        if str(name).startswith("track_") and "projection" in described.get("standard_name", ""):
            del described["standard_name"]  # a grid mapping finds its axes by it
        if variable.dtype.kind == "M":
            described = {"long_name": described["long_name"]} | ({"standard_name": "time"} if name == "time" else {})
        if medium and "long_name" not in variable.attrs:
            described |= _standard_name(str(name), described.get("units"), medium, eastward)
            if "standard_name" in described and f"{name}_std" in dataset:
                described["ancillary_variables"] = f"{name}_std"
        if name in dataset.dims:
            described |= axis(str(name), described)
        if "crs" in dataset.variables and name in dataset.data_vars and {"y", "x"} <= set(variable.dims):
            described["grid_mapping"] = "crs"
        variable.attrs = described | variable.attrs
        if name in dataset.dims:
            variable.encoding["_FillValue"] = None
    return dataset


def as_trajectories(paths: "xr.Dataset") -> "xr.Dataset":
    """Paths in degrees gain `lon` and `lat` in the layout of CF's chapter 9. Others stay as they are.

    That layout has one axis of trajectories, where `x` and `y` have two. Trajectory k is member k % members of point
    k // members. A route is a single trajectory.
    """
    if paths["x"].attrs.get("units") != _DEGREES["lon"]["units"]:
        return paths
    axes = ("trajectory",) if paths["x"].ndim > 1 else ()
    shape = (-1,) * len(axes) + (paths.sizes["time"],)
    number = np.arange(paths["x"].size // shape[-1], dtype=np.int32).reshape(shape[:-1])
    coordinates = {"trajectory": (axes, number, {"long_name": "number of the path", "cf_role": "trajectory_id"})}
    positions = {
        title: ((*axes, "time"), paths[name].transpose(..., "time").values.reshape(shape), dict(_DEGREES[title]))
        for title, name in (("lon", "x"), ("lat", "y"))
    }
    dated = {"featureType": "trajectory"} if paths["time"].dtype.kind == "M" else {}
    return paths.assign_coords(coordinates).assign(positions).assign_attrs(dated)


def is_ours(path: Path) -> bool:
    """Whether this package wrote the NetCDF file. The first release named only its model."""
    import netCDF4

    try:
        with storage.plain_path(path) as plain, netCDF4.Dataset(plain) as file:
            return str(getattr(file, "source", getattr(file, "model", ""))).startswith("t2f")
    except OSError:
        return False


def write(dataset: "xr.Dataset", path: Path, remedy: str = "Free some space.") -> None:
    """Writes a described Dataset as NetCDF, or leaves `path` as it was. `remedy` is for a full disk."""
    texts = {name: storage.as_unicode(value) for name, value in dataset.attrs.items() if isinstance(value, str)}
    dataset = dataset.assign_attrs(texts, format=storage.FORMAT)
    for dim in {"row", "column"} & set(dataset.dims) - set(dataset.coords):  # each window has its own x and y
        index = np.arange(dataset.sizes[dim], dtype=np.int32)
        dataset = dataset.assign_coords({dim: (dim, index, {"long_name": f"{dim} of the window"})})
    dates = {name: variable.values for name, variable in dataset.variables.items() if variable.dtype.kind == "M"}
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in dataset.coords}
    for name in dates:  # ParaView cannot read 64-bit integer times
        start = str(dates.get("time", dates[name]).min().astype("datetime64[s]")).replace("T", " ")
        encoding[name] = encoding.get(name, {}) | {"dtype": "float64", "units": f"seconds since {start}"}
    # An unlimited axis is stored a step at a time, which suits only the leading one.
    leading = all(variable.dims[0] == "time" for variable in dataset.variables.values() if "time" in variable.dims)
    unlimited = {"time"} & set(dataset.dims) if leading else set()
    storage.require_space(path, dataset.nbytes, remedy)
    with storage.replacing(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4", encoding=encoding, unlimited_dims=unlimited)
