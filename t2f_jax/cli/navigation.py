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
from t2f_jax.report import maps

ENDINGS = (*outputs.NETCDF, ".csv", ".geojson")
CSV_PATHS = 50_000  # at most, which are a few million rows
GEOJSON_PATHS = 10_000  # beyond which the file has a sample of them
DRAWN_PATHS = 300
LISTED = 10  # points, of which each gets a sentence and has its regions drawn


def _open(given: flags.FlagValues, quantities: Quantities, output: Path) -> tuple[Opened, dict[str, str]]:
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
        if not getattr(opened, "land", None):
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
            way = np.sign((paths.time[-1] - paths.time[0]).values.astype(float))
            paths = paths.assign(stranded=paths.stranded <= paths.time if way > 0 else paths.stranded >= paths.time)
            paths.stranded.attrs = {}
        outputs.write(paths, output, "Free some space.")
    else:
        outputs.write(search.with_maps(cf.as_trajectories(paths), odds), output, "Free some space.")


def _draw(
    opened: Opened, paths: xr.Dataset, odds: Sequence[search.ProbabilityMap], title: Sequence[str], output: Path
) -> Path:
    transform, some, time = opened.transform, _sample(paths, DRAWN_PATHS), paths.time.values
    position = transform.plane(*(some[name].transpose(..., "time").values.reshape(-1, len(time)) for name in "xy"))
    stranded = some.stranded.notnull().values.ravel() if "stranded" in some else np.zeros(len(position), bool)
    densities = [
        maps.Density(transform.plane(*each.grid.centres.transpose(2, 0, 1)), each.density, each.levels)
        for each in (odds if len(odds) <= LISTED else ())
    ]
    scene = pictures.scene(opened, opened.estimator.field(time[0]))
    drawn = maps.Paths(position, stranded, densities, backward=time[-1] < time[0])
    return outputs.write_picture(maps.paths(scene, drawn, "\n".join(title), pictures.recent_span(opened)[1]), output)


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
        centre = place(transform, *transform.place(middle))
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
            f"{100 * ashore.share:.3g}% of the paths strand, most often near {place(transform, *ashore.position)}: the "
            f"first at {first}, half of them by {half} and the last at {last}."
        )
    return sentences


def _require_room(members: int, points: int, output: Path) -> None:
    if output.suffix.lower() == ".csv" and members * points > CSV_PATHS:
        raise UserError(
            f"--members={members} gives {members * points:,} paths, and CSV takes at most {CSV_PATHS:,}. Write "
            f"NetCDF with --output={output.with_suffix('.nc')}, or give --members={max(CSV_PATHS // points, 1)}."
        )


def drift(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, ENDINGS), Quantities(given)
    _require_room(given.members, 1, output)
    with outputs.recorded_warnings() as warnings:
        start = quantities.point("start")
        if not (forecast := quantities.size("forecast", "time")):
            raise UserError("t2f drift needs --forecast: how long to drift after the last reading, as in 12h.")
        opened, attributes = _open(given, quantities, output)
        transform, end = opened.transform, (opened.assimilator.last_time or 0.0) + forecast
        paths = opened.estimator.drift(*start, None, transform.time(end), given.members)
        if output.suffix.lower() == ".geojson" and (count := paths.x[..., 0].size) > GEOJSON_PATHS:
            warn(f"The GeoJSON has the regions of all {count:,} paths, but only a sample of them. NetCDF has all.")
    odds = search.probability_maps(paths, _land_test(opened))
    summary = _summary(opened, paths, odds)
    _write(outputs.with_remarks(paths, attributes | {"summary": "\n".join(summary)}, warnings), odds, output)
    picture = _draw(opened, paths, odds, [*summary, *outputs.count_of(warnings)], output)
    console.say("\n".join([*summary, f"Wrote {output}, and a picture to {picture}."]))


def route(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, ENDINGS), Quantities(given)
    with outputs.recorded_warnings() as warnings:
        start, goal = quantities.point("start"), quantities.point("goal")
        if not (speed := quantities.size("speed", "u")):
            raise UserError("t2f route needs --speed: the vehicle's speed through the fluid, as in 1kn or 0.5m/s.")
        opened, attributes = _open(given, quantities, output)
        path = opened.estimator.route(start, goal, speed)
    leaves, arrives = (moment(opened.transform, clock) for clock in opened.transform.clock(path.time.values[[0, -1]]))
    summary = [f"The fastest route leaves at {leaves} and arrives at {arrives}."]
    _write(outputs.with_remarks(path, attributes | {"summary": "\n".join(summary)}, warnings), [], output)
    picture = _draw(opened, path, [], [*summary, *outputs.count_of(warnings)], output)
    console.say("\n".join([*summary, f"Wrote {output}, and a picture to {picture}."]))
