"""t2f drift and t2f route: logs in; paths, and a picture, out."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from absl import flags
from numpy.typing import NDArray

from t2f_jax.api.estimator import Opened
from t2f_jax.cli import estimation, outputs, pictures
from t2f_jax.cli.quantities import Quantities, moment, place, with_unit
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.messages import warn
from t2f_jax.io import cf, geojson
from t2f_jax.navigation import search
from t2f_jax.navigation.drift import require_room
from t2f_jax.report import maps

ENDINGS = (*outputs.NETCDF, ".csv", ".geojson")
CSV_PATHS = 50_000  # at most, which are a few million rows
GEOJSON_PATHS = 10_000  # beyond which the file has a sample of them
DRAWN_PATHS = 300
LEGS = 7  # lines of a route that are printed
LISTED = 10  # points, of which each gets a sentence and has its regions drawn


def open_for(given: flags.FlagValues, quantities: Quantities, output: Path) -> tuple[Opened, dict[str, str]]:
    opened, attributes = estimation.open_estimator(given, quantities)
    if output.suffix.lower() == ".geojson" and not opened.transform.degrees:
        raise UserError("GeoJSON holds only longitude and latitude, and the logs have x and y. Write .nc or .csv.")
    return opened, attributes


def _sample(paths: xr.Dataset, count: int) -> xr.Dataset:
    """Members are drawn at random, so the first are a fair sample. Each point keeps at least one."""
    return paths.isel(member=slice(max(1, count // paths.sizes.get("point", 1))), missing_dims="ignore")


def _land_test(opened: Opened) -> search.LandTest:
    def is_land(centres: NDArray) -> NDArray:
        position, own = opened.transform.plane(centres[..., 0], centres[..., 1]), opened.assimilator.grid
        if not opened.land:
            return opened.assimilator.solid[own.cell_index(position)] & own.holds(position)
        low, high = position.min((0, 1)), position.max((0, 1))
        grid = Grid.from_axes(*np.linspace(low, high, 2 * len(centres)).T[::-1])
        return opened.land(grid)[grid.cell_index(position)]

    return is_land


def _region_features(paths: xr.Dataset, odds: Sequence[search.ProbabilityMap]) -> Iterator[geojson.Feature]:
    for (point, each), percent in itertools.product(enumerate(odds), search.PERCENTS):
        about = {"probability": percent / 100, "point": point, "area_km2": each.region_area(percent) / 1e6}
        about |= {"vehicle": str(paths.vehicle.values[point])} if "vehicle" in paths.coords else {}
        yield geojson.region_feature(each.grid.x, each.grid.y, each.density, each.levels[percent], about)


def _write(paths: xr.Dataset, odds: Sequence[search.ProbabilityMap], output: Path) -> None:
    if output.suffix.lower() == ".geojson":
        lines = geojson.path_features(_sample(paths, GEOJSON_PATHS))
        geojson.write(itertools.chain(lines, _region_features(paths, odds)), output, paths.attrs)
    elif output.suffix.lower() == ".csv":
        if "stranded" in paths:
            backward = paths.time[-1] < paths.time[0]
            ashore = paths.stranded >= paths.time if backward else paths.stranded <= paths.time
            paths = paths.assign(stranded=ashore.drop_attrs()).drop_vars("last_fix", errors="ignore")
        outputs.write(paths, output, "Free some space.")
    else:
        outputs.write(search.with_maps(cf.as_trajectories(paths), odds), output, "Free some space.")


def _finish(
    given: flags.FlagValues, opened: Opened, paths: xr.Dataset, odds: Sequence[search.ProbabilityMap], title: list[str]
) -> None:
    """Writes the paths and their picture."""
    _write(paths, odds, output := Path(given.output))
    transform, some, time = opened.transform, _sample(paths, DRAWN_PATHS), paths.time.values
    position = transform.plane(*(some[name].transpose(..., "time").values.reshape(-1, len(time)) for name in "xy"))
    stranded = some.stranded.notnull().values.ravel() if "stranded" in some else np.zeros(len(position), bool)
    densities = [
        maps.Density(transform.plane(*each.grid.centres.transpose(2, 0, 1)), each.density, each.levels)
        for each in (odds if len(odds) <= LISTED else ())
    ]
    start = paths.last_fix.values.max() if "last_fix" in paths.coords else time[0]
    scene = pictures.scene_around(opened, start, position.reshape(-1, 2), bool(given.workdir))
    figure = maps.paths(scene, maps.Paths(position, stranded, densities, time[-1] < time[0]), "\n".join(title))
    console.say(f"{paths.summary}\nWrote {output}, and a picture to {outputs.write_picture(figure, output)}.")


def _area(area: float, unit: str | None) -> str:
    area, unit = (area / 1e6, "km") if unit == "m" and area >= 1e5 else (area, unit)
    return f"{float(f'{area:.3g}'):g}" + (f" {unit}²" if unit else "")


def _summary(opened: Opened, paths: xr.Dataset, odds: Sequence[search.ProbabilityMap]) -> list[str]:
    """A sentence on where each point's paths end, and one on those that strand."""
    transform, sentences = opened.transform, []
    unit, end = transform.crs.units.get("x"), moment(transform, float(transform.clock(paths.time.values[-1])))
    for point, cloud in enumerate(search.end_positions(paths.isel(point=slice(LISTED)))):
        ends = transform.plane(*cloud.T)
        middle = ends.mean(0)
        radius = np.quantile(np.linalg.norm(ends - middle, axis=1), 0.9) / abs(transform.eastward(middle))
        whose = f" of {paths.vehicle.values[point]}" if "vehicle" in paths.coords else ""
        centre = place(transform, *map(float, transform.place(middle)))
        sentences.append(f"At {end}, 90% of paths{whose} are within {with_unit(radius, unit, 3)} of {centre}.")
    if (more := paths.sizes["point"] - LISTED) > 0:
        sentences.append(f"The file holds {more} more vehicles.")
    if len(odds) == 1:
        sizes = " and ".join(f"the {p}% region {_area(odds[0].region_area(p), unit)}" for p in search.PERCENTS)
        sentences.append(f"The likeliest place is {place(transform, *odds[0].likeliest)}, with {sizes}.")
    elif not odds:
        sentences.append(f"A map of the probability needs --members={search.FEWEST} or more.")
    if ashore := search.stranding(paths):
        first, half, last = (moment(transform, clock) for clock in transform.clock(ashore.times))
        sentences.append(
            f"Of the paths, {100 * ashore.share:.3g}% strand, most often near {place(transform, *ashore.position)}: "
            f"the first at {first}, half of them by {half} and the last at {last}."
        )
    return sentences


def _require_room(members: int, points: int, output: Path) -> None:
    require_room(members, points)
    if output.suffix.lower() == ".csv" and members * points > CSV_PATHS:
        raise UserError(
            f"--members={members} gives {members * points:,} paths, and CSV takes at most {CSV_PATHS:,}. Write "
            f"NetCDF with --output={output.with_suffix('.nc')}, or give --members={max(CSV_PATHS // points, 1)}."
        )


def _duration(given: flags.FlagValues, quantities: Quantities) -> float:
    """Negative for a drift backward. It first refuses flags that do not go together."""
    if given.start and given.vehicles:
        raise UserError("--vehicles drift from their own last fixes. Leave out either it or --start.")
    if not given.start:
        extra = [name for name in ("backward", "time", "radius", "windage") if getattr(given, name)]
        if extra or not given.input:
            cause = f"--{extra[0]}" if extra else "Without --input, t2f drift"
            raise UserError(f"{cause} needs --start=X,Y. Without one, the fleet drifts on from its own last fixes.")
    forecast, backward = quantities.size("forecast", "time"), quantities.size("backward", "time")
    if bool(forecast) == bool(backward):
        raise UserError(
            "t2f drift needs --forecast, how long to drift, as in 12h; or else --backward, to trace it back."
        )
    return forecast or -(backward or 0.0)


def drift(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, ENDINGS), Quantities(given)
    vehicles = [name.strip() for name in given.vehicles.split(",")] if given.vehicles else None
    _require_room(given.members, len(vehicles or [None]), output)
    with outputs.recorded_warnings() as warnings:
        start = quantities.point("start") if given.start else None
        time, duration = quantities.time(), _duration(given, quantities)
        radius, windage = quantities.size("radius", "x") or 0.0, quantities.windage()
        opened, attributes = open_for(given, quantities, output)
        transform, latest = opened.transform, opened.assimilator.last_time or 0.0
        end = (latest if time is None else float(transform.clock(time))) + duration
        if opened.vehicles and not transform.steady:
            lead = min(max(end - latest, 0), abs(duration))
            attributes["forecast_check"] = estimation.forecast_check(opened, opened.estimator.check_forecasts(), lead)
        if start:
            (x, y), until = start, transform.time(end)
            paths = opened.estimator.drift(x, y, time, until, given.members, radius=radius, windage=windage)
        else:
            _require_room(given.members, len(vehicles or opened.vehicles), output)
            paths = opened.estimator.forecast_tracks(transform.time(end), vehicles, given.members)
        if output.suffix.lower() == ".geojson" and (count := paths.x[..., 0].size) > GEOJSON_PATHS:
            warn(f"The GeoJSON has the regions of all {count:,} paths, but only a sample of them. NetCDF has all.")
        odds = search.probability_maps(paths, _land_test(opened))
        title = summary = _summary(opened, paths, odds)
        if (points := paths.sizes["point"]) > 1:
            heading = f"Where {points} vehicles may be at {moment(transform, end)}"
            title = [heading, *(sentence for sentence in summary if sentence.startswith("Of the paths"))]
        paths = outputs.with_remarks(paths, attributes | {"summary": "\n".join(summary)}, warnings)
        _finish(given, opened, paths, odds, title + outputs.count_of(warnings))


def _legs(opened: Opened, path: xr.Dataset) -> str:
    """The course at a few places along a route."""
    transform, some = opened.transform, np.unique(np.linspace(0, path.sizes["time"] - 1, LEGS).round().astype(int))
    columns = transform.clock(path.time.values), path.x.values, path.y.values, path.course.values
    rows = [
        [moment(transform, clock), place(transform, x, y), f"{round(course) % 360:03d}°"]
        for clock, x, y, course in zip(*(column[some] for column in columns), strict=True)
    ]
    return console.table(
        ["", "", f"course to steer, clockwise from {'true north' if transform.degrees else '+y'}"], rows
    )


def route(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, ENDINGS), Quantities(given)
    with outputs.recorded_warnings() as warnings:
        start, goal, time = quantities.point("start"), quantities.point("goal"), quantities.time()
        if not (speed := quantities.size("speed", "u")):
            raise UserError("t2f route needs --speed: the vehicle's speed through the fluid, as in 1kn or 0.5m/s.")
        opened, attributes = open_for(given, quantities, output)
        path, transform = opened.estimator.route(start, goal, speed, time), opened.transform
        leaves, arrives = (moment(transform, clock) for clock in transform.clock(path.time.values[[0, -1]]))
        title = f"The fastest route leaves at {leaves} and arrives at {arrives}."
        path = outputs.with_remarks(path, attributes | {"summary": f"{title}\n{_legs(opened, path)}"}, warnings)
        _finish(given, opened, path, [], [title, *outputs.count_of(warnings)])
