"""Paths and regions as GeoJSON. As RFC 7946 asks, whatever crosses 180° is cut there."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.core import storage
from t2f_jax.io import cf

DECIMALS = 7  # of a degree, about a centimetre
START = json.dumps({"type": "FeatureCollection", "source": cf.SOURCE})[:-1]  # of every file
Feature = dict[str, Any]


def _feature(kind: str, parts: list[Any], properties: Mapping[str, Any]) -> Feature:
    kind, coordinates = (kind, parts[0]) if len(parts) == 1 else (f"Multi{kind}", parts)
    geometry = {"type": kind, "coordinates": coordinates} if parts else None
    return {"type": "Feature", "geometry": geometry, "properties": dict(properties)}


def _pieces(lon: NDArray, lat: NDArray) -> list[list[list[float]]]:
    lon = np.unwrap(lon, period=360)
    turns = np.floor((lon + 180) / 360)
    cuts = np.flatnonzero(np.diff(turns)) + 1
    pieces = [part.tolist() for part in np.split(np.column_stack([lon - 360 * turns, lat]).round(DECIMALS), cuts)]
    for before, after, k in zip(pieces, pieces[1:], cuts, strict=False):
        edge = 360 * max(turns[k], turns[k - 1]) - 180
        there = round(lat[k - 1] + (lat[k] - lat[k - 1]) * (edge - lon[k - 1]) / (lon[k] - lon[k - 1]), DECIMALS)
        before.append([edge - 360 * turns[k - 1], there])
        after.insert(0, [edge - 360 * turns[k], there])
    return pieces


def _plain(values: NDArray) -> NDArray:
    """Dates as text, and None for what is missing."""
    dates = values.dtype.kind == "M"
    plain = np.datetime_as_string(values, "s", "UTC") if dates else values
    return np.where(np.isnan(values), None, np.asarray(plain, object))  # type: ignore[call-overload]


def path_features(paths: xr.Dataset) -> Iterator[Feature]:
    """A line for a route, or one for each point and member of an ensemble. Its `time` is a list along it."""
    along = {name: _plain(paths[name].values) for name in ("time", "heading", "course") if name in paths.variables}
    x, y = (paths[name].transpose(..., "time").values.astype(float) for name in "xy")
    stranded = _plain(paths["stranded"].values) if "stranded" in paths else None
    vehicles = paths["vehicle"].values if "vehicle" in paths.variables else None
    for index in np.ndindex(x.shape[:-1]):
        known = np.isfinite(x[index] + y[index])
        properties = {"kind": "path"} | {name: values[known].tolist() for name, values in along.items()}
        properties |= dict(zip(("point", "member"), index, strict=False))
        properties |= {} if vehicles is None else {"vehicle": str(vehicles[index[0]])}
        properties |= {} if stranded is None else {"stranded": stranded[index]}
        yield _feature("LineString", _pieces(x[index][known], y[index][known]) if known.sum() > 1 else [], properties)


def plan_features(plan: xr.Dataset) -> Iterator[Feature]:
    """For each vehicle a line with the course to steer at its start, or else a point at which to release it."""
    for point in range(plan.sizes["point"]):
        own = plan.isel(point=point)
        about = {name: own[name].item() for name in ("vehicle", "heading", "course") if name in own.variables}
        lines = _pieces(own["x"].values.ravel(), own["y"].values.ravel())
        if "time" in own.dims:
            yield _feature("LineString", lines, {"kind": "path", "time": _plain(own["time"].values).tolist()} | about)
        else:
            yield _feature("Point", lines[0], {"kind": "release"} | about)


def region_feature(lon: NDArray, lat: NDArray, values: NDArray, level: float, properties: Mapping[str, Any]) -> Feature:
    """Where `values`, on ascending `lat` and `lon`, exceed `level`. Outer rings run anticlockwise."""
    polygons = []
    for turn in range(math.floor((lon[0] + 180) / 360), math.ceil((lon[-1] + 180) / 360)):
        part = np.unique(np.clip(lon, 360 * turn - 180, 360 * turn + 180))
        there = np.array([np.interp(part, lon, row) for row in values])
        contours = contourpy.contour_generator(part - 360 * turn, lat, there, fill_type="OuterOffset")
        for points, offsets in zip(*contours.filled(level, np.inf), strict=True):
            polygons.append([ring.round(DECIMALS).tolist() for ring in np.split(points, offsets[1:-1])])
    return _feature("Polygon", polygons, {"kind": "region", **properties})


def write(features: Iterable[Feature], path: Path, attributes: Mapping[str, str]) -> None:
    """With a Dataset's attributes as members. One feature at a time, since all as lists could fill the memory."""
    kept = (name for name in attributes if name not in ("Conventions", "history", "source"))
    members = "".join(f", {json.dumps(name)}: {json.dumps(attributes[name])}" for name in kept)
    with storage.replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(f'{START}{members}, "features": [')
        for number, feature in enumerate(features):
            file.write(("," if number else "") + "\n" + json.dumps(feature, allow_nan=False))
        file.write("\n]}\n")
