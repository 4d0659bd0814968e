"""--mode=drift and --mode=route: logs in; paths, and a picture, out."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from absl import flags
from numpy.typing import NDArray

from t2f_jax.api.estimator import Opened
from t2f_jax.cli import common
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError
from t2f_jax.io import cf
from t2f_jax.report import maps

ENDINGS = (*common.NETCDF, ".csv", ".geojson")


def _point(given: flags.FlagValues, name: str) -> tuple[float, float]:
    try:
        x, y = map(float, getattr(given, name).split(","))
    except ValueError:
        raise UserError(f"--mode={given.mode} needs --{name}=X,Y: two numbers, with the longitude first.") from None
    return x, y


def _open(given: flags.FlagValues, output: Path) -> tuple[Opened, dict[str, str]]:
    opened, said = common.open_estimator(given)
    if output.suffix.lower() == ".geojson" and not opened.transform.degrees:
        raise UserError("GeoJSON holds only longitude and latitude, and the logs have x and y. Write .nc or .csv.")
    return opened, said


def _lines(lon: NDArray, lat: NDArray) -> list[list[list[float]]]:
    """A path in pieces that do not cross 180°, as RFC 7946 asks."""
    lon = np.unwrap(lon, period=360)
    turns = np.floor((lon + 180) / 360)
    pieces: list[list[list[float]]] = [[]]
    for k, turn in enumerate(turns):
        if k and turn != turns[k - 1]:
            edge = 360 * max(turn, turns[k - 1]) - 180
            there = lat[k - 1] + (lat[k] - lat[k - 1]) * (edge - lon[k - 1]) / (lon[k] - lon[k - 1])
            pieces[-1].append([edge - 360 * turns[k - 1], there])
            pieces.append([[edge - 360 * turn, there]])
        pieces[-1].append([lon[k] - 360 * turn, lat[k]])
    return pieces


def _geojson(paths: xr.Dataset) -> str:
    dates = paths.time.dtype.kind == "M"
    time = np.datetime_as_string(paths.time.values, "s", "UTC") if dates else paths.time.values
    along = {"time": time.tolist()} | ({"heading": paths.heading.values.tolist()} if "heading" in paths else {})
    features = []
    for x, y in zip(*(np.atleast_2d(paths[name].values) for name in "xy"), strict=True):
        pieces = _lines(x, y)
        kind, coordinates = ("LineString", pieces[0]) if len(pieces) == 1 else ("MultiLineString", pieces)
        features.append(
            {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": along}
        )
    return json.dumps({"type": "FeatureCollection", "features": features})


def _write(paths: xr.Dataset, opened: Opened, output: Path, title: str) -> None:
    if output.suffix.lower() in common.NETCDF:
        cf.write(paths, output)
    elif output.suffix.lower() == ".csv":
        common.write_table(paths, opened, output)
    else:
        with storage.replacing(output) as scratch:
            scratch.write_text(_geojson(paths.isel(point=0, missing_dims="ignore")), "utf-8")
    position = opened.transform.plane(*(paths[name].values.reshape(-1, paths.sizes["time"]) for name in "xy"))
    scene = common.scene(opened, opened.assimilator.last_time or 0.0)
    picture = common.write_picture(maps.paths(scene, position, title), output)
    console.say(f"{title}\nWrote {output}, and a picture to {picture}.")


def drift(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, start = common.checked_output(given, rest, ENDINGS), _point(given, "start")
    if not common.finite_duration(given.forecast or 0, "--forecast", None):
        raise UserError("--mode=drift needs --forecast: how long to drift after the last reading, as in 12h.")
    with common.cautions():
        opened, said = _open(given, output)
        transform = opened.transform
        end = (opened.assimilator.last_time or 0.0) + common.finite_duration(given.forecast, "--forecast", transform)
        paths = opened.estimator.drift(*start, None, transform.time(end), given.members).assign_attrs(said)
    ends = transform.plane(paths.x.values[0, :, -1], paths.y.values[0, :, -1])
    middle = ends.mean(0)
    (x, y), unit = transform.place(middle), transform.crs.units.get("x", "")
    radius = np.quantile(np.linalg.norm(ends - middle, axis=1), 0.9) / abs(transform.eastward(middle))
    within = f"{radius:,.0f} m" if unit == "m" and radius > 10 else f"{radius:.3g} {unit}".strip()
    _write(
        paths,
        opened,
        output,
        f"At {common.moment(opened, end)}, 90% of paths are within {within} of {x:.6g}, {y:.6g}.",
    )


def route(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, start, goal = common.checked_output(given, rest, ENDINGS), _point(given, "start"), _point(given, "goal")
    if not 0 < (given.speed or 0) < np.inf:
        raise UserError("--mode=route needs --speed: the vehicle's speed through the fluid, in the unit of u and v.")
    with common.cautions():
        opened, said = _open(given, output)
        path = opened.estimator.route(start, goal, given.speed).assign_attrs(said)
    leaves, arrives = (
        common.moment(opened, float(clock)) for clock in opened.transform.clock(path.time.values[[0, -1]])
    )
    _write(path, opened, output, f"The fastest route leaves at {leaves} and arrives at {arrives}.")
