"""t2f drift and t2f route: logs in; paths, and a picture, out."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from absl import flags

from t2f_jax.api.estimator import Opened
from t2f_jax.cli import estimation, outputs
from t2f_jax.cli.quantities import Quantities, moment, place, with_unit
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.io import cf, geojson
from t2f_jax.report import maps

ENDINGS = (*outputs.NETCDF, ".csv", ".geojson")


def _open(given: flags.FlagValues, quantities: Quantities, output: Path) -> tuple[Opened, dict[str, str]]:
    opened, attributes = estimation.open_estimator(given, quantities)
    if output.suffix.lower() == ".geojson" and not opened.transform.degrees:
        raise UserError("GeoJSON holds only longitude and latitude, and the logs have x and y. Write .nc or .csv.")
    return opened, attributes


def _write(paths: xr.Dataset, opened: Opened, output: Path, title: str) -> None:
    if output.suffix.lower() == ".geojson":
        geojson.write(geojson.path_features(paths), output, paths.attrs)
    else:
        outputs.write(
            paths if output.suffix.lower() == ".csv" else cf.as_trajectories(paths), output, "Free some space."
        )
    position = opened.transform.plane(*(paths[name].values.reshape(-1, paths.sizes["time"]) for name in "xy"))
    scene = estimation.scene(opened, opened.assimilator.last_time or 0.0)
    picture = outputs.write_picture(maps.paths(scene, position, title), output)
    console.say(f"{title}\nWrote {output}, and a picture to {picture}.")


def drift(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, ENDINGS), Quantities(given)
    with outputs.recorded_warnings() as warnings:
        start = quantities.point("start")
        if not (forecast := quantities.size("forecast", "time")):
            raise UserError("t2f drift needs --forecast: how long to drift after the last reading, as in 12h.")
        opened, attributes = _open(given, quantities, output)
        transform, end = opened.transform, (opened.assimilator.last_time or 0.0) + forecast
        paths = opened.estimator.drift(*start, None, transform.time(end), given.members)
    ends = transform.plane(paths.x.values[0, :, -1], paths.y.values[0, :, -1])
    middle = ends.mean(0)
    radius = np.quantile(np.linalg.norm(ends - middle, axis=1), 0.9) / abs(transform.eastward(middle))
    within, centre = with_unit(radius, transform.crs.units.get("x")), place(transform, *transform.place(middle))
    title = f"At {moment(transform, end)}, 90% of paths are within {within} of {centre}."
    _write(outputs.with_remarks(paths, attributes, warnings), opened, output, title)


def route(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, ENDINGS), Quantities(given)
    with outputs.recorded_warnings() as warnings:
        start, goal = quantities.point("start"), quantities.point("goal")
        if not (speed := quantities.size("speed", "u")):
            raise UserError("t2f route needs --speed: the vehicle's speed through the fluid, as in 1kn or 0.5m/s.")
        opened, attributes = _open(given, quantities, output)
        path = opened.estimator.route(start, goal, speed)
    leaves, arrives = (moment(opened.transform, clock) for clock in opened.transform.clock(path.time.values[[0, -1]]))
    title = f"The fastest route leaves at {leaves} and arrives at {arrives}."
    _write(outputs.with_remarks(path, attributes, warnings), opened, output, title)
