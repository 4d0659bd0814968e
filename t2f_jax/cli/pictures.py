"""From the Datasets that a command writes to the scene that its picture and page show."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.api.estimator import Opened
from t2f_jax.cli.quantities import reading_step, round_duration, with_unit
from t2f_jax.core.grid import Grid, nearest_known, regions
from t2f_jax.report import scene as scenery
from t2f_jax.report.scene import Scene

SHORE = 3  # cells by which a field is continued towards the finer coast that is drawn over it
DAY = 86400.0
CELLS = 48  # a picture that needs a grid of its own has about the square of this


def fleets(opened: Opened) -> list[NDArray]:
    """The positions of each fleet, the largest first. There are several if they are far apart."""
    position = opened.readings.position[np.isfinite(opened.readings.position).all(1)]
    return sorted((position[rows] for rows in regions(position)), key=len, reverse=True)


def recent_span(opened: Opened, grid: Grid) -> tuple[float, str]:
    """How far back tracks are drawn, and that in words."""
    readings, unit = opened.readings, opened.transform.crs.units.get("time")
    if opened.transform.steady or not len(readings.time):
        return 0.0, ""
    longest = 3 * opened.period if opened.period and unit == "s" else np.inf  # more would be a tangle
    span = max(min(scenery.crossing_time(readings, grid), max(longest, DAY)), 4 * reading_step(readings))
    span = round_duration(min(span, np.ptp(readings.time)) or 1.0, unit == "s")
    return span, with_unit(span, unit or "time units")


def _resampler(opened: Opened, fields: xr.Dataset, grid: Grid) -> Callable[[NDArray], NDArray]:
    """From fields on the user's axes, or at the centres of `grid`, to (time, y, x) on `grid`."""
    cells, index = Grid(0, 0, 1, 1, grid.nx, grid.ny), None
    if "point" not in fields.dims:
        x, y = opened.transform.place(grid.centres.reshape(-1, 2))
        along = [np.interp(at, axis, np.arange(len(axis))) for at, axis in ((x, fields.x), (y, fields.y))]
        cells, index = Grid(0, 0, 1, 1, fields.sizes["x"], fields.sizes["y"]), np.nan_to_num(np.column_stack(along))

    def resample(values: NDArray) -> NDArray:
        if opened.land and 0 < (missing := np.isnan(values)).mean() < 1:
            nearest = nearest_known(missing)
            near = abs(np.array(nearest) - np.indices(values.shape)).max(0) <= SHORE
            values = np.where(near, values[nearest], np.nan)
        return values if index is None else cells.sample(values[None], index).reshape(grid.ny, grid.nx)

    return lambda series: np.array([resample(values) for values in series.reshape(-1, cells.ny, cells.nx)])


def scene(opened: Opened, fields: xr.Dataset, grid: Grid) -> Scene:
    """Of one field or a series."""
    transform, resample, shown = opened.transform, _resampler(opened, fields, grid), dict[str, NDArray]()
    if "u" in fields:
        velocity = resample(fields.u.values) + 1j * resample(fields.v.values)
        velocity *= np.exp(1j * np.angle(transform.eastward(grid.centres)))
        error = resample(np.hypot(fields.u_std.values, fields.v_std.values))
        shown |= {"u": velocity.real, "v": velocity.imag, "velocity_std": error}
    shown |= {name: resample(fields[name].values) for name in ("T", "T_std") if name in fields}
    time = None if transform.steady else np.unique(transform.clock(fields.time.values))
    aside = transform.plane(*(np.concatenate([[], *(each[name] for each in opened.set_aside)]) for name in "xy"))
    return Scene(grid, transform.crs, shown, time, opened.readings, *recent_span(opened, grid), opened.land, aside)


def scene_around(opened: Opened, time: NDArray, position: NDArray, of_record: bool) -> Scene:
    """Of one time, on a map that holds some positions and their nearest fleet. A record is shown whole."""
    if of_record:
        return scene(opened, opened.estimator.field(time), opened.assimilator.grid)
    middle, fleet = position.mean(0), 2 * position - position.mean(0)
    if opened.vehicles:
        fleet = min(fleets(opened), key=lambda each: float(np.linalg.norm(each.mean(0) - middle)))
    grid = Grid.around(np.concatenate([fleet, position]), CELLS)
    return scene(opened, opened.estimator.at(time, *opened.transform.place(grid.centres)), grid)
