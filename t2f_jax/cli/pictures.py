"""From the Datasets that a command writes to the scene that its picture and page show."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.api.estimator import Opened
from t2f_jax.cli.quantities import reading_step, round_duration, with_unit
from t2f_jax.core.grid import Grid, nearest_known
from t2f_jax.report import scene as scenery
from t2f_jax.report.scene import Scene

SHORE = 3  # cells by which a field is continued towards the finer coast that is drawn over it


def recent_span(opened: Opened) -> tuple[float, str]:
    """How far back tracks are drawn, and that in words."""
    readings, unit = opened.readings, opened.transform.crs.units.get("time")
    if opened.transform.steady or not len(readings.time):
        return 0.0, ""
    span = max(scenery.crossing_time(readings, opened.assimilator.grid), 4 * reading_step(readings))
    span = round_duration(min(span, np.ptp(readings.time)) or 1.0, unit == "s")
    return span, with_unit(span, unit or "time units")


def _resampler(opened: Opened, fields: xr.Dataset, grid: Grid) -> Callable[[NDArray], NDArray]:
    """From a field on the user's axes to one on `grid`."""
    x, y = opened.transform.place(grid.centres.reshape(-1, 2))
    index = np.column_stack([np.interp(at, axis, np.arange(len(axis))) for at, axis in ((x, fields.x), (y, fields.y))])
    cells = Grid(0, 0, 1, 1, fields.sizes["x"], fields.sizes["y"])

    def resample(values: NDArray) -> NDArray:
        if getattr(opened, "land", None) and 0 < (missing := np.isnan(values)).mean() < 1:
            nearest = nearest_known(missing)
            near = abs(np.array(nearest) - np.indices(values.shape)).max(0) <= SHORE
            values = np.where(near, values[nearest], np.nan)
        return cells.sample(values[None], np.nan_to_num(index)).reshape(grid.ny, grid.nx)

    return lambda series: np.array([resample(values) for values in series.reshape(-1, cells.ny, cells.nx)])


def scene(opened: Opened, fields: xr.Dataset, grid: Grid | None = None) -> Scene:
    """Of one field or a series, on `grid` or else on the estimator's own."""
    transform, grid = opened.transform, grid or opened.assimilator.grid
    resample, shown = _resampler(opened, fields, grid), {}
    if "u" in fields:
        velocity = resample(fields.u.values) + 1j * resample(fields.v.values)
        velocity *= np.exp(1j * np.angle(transform.eastward(grid.centres)))
        error = resample(np.hypot(fields.u_std.values, fields.v_std.values))
        shown |= {"u": velocity.real, "v": velocity.imag, "velocity_std": error}
    shown |= {name: resample(fields[name].values) for name in ("T", "T_std") if name in fields}
    time = None if transform.steady else np.atleast_1d(transform.clock(fields.time.values))
    x, y = (np.concatenate([[], *(each[name] for each in getattr(opened, "set_aside", []))]) for name in "xy")
    return Scene(
        grid,
        transform.crs,
        shown,
        time,
        opened.readings,
        recent_span(opened)[0],
        getattr(opened, "land", None),
        transform.plane(x, y),
    )
