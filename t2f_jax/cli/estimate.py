"""t2f estimate: logs in; whole fields over time, a picture and a page that plays them out."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from absl import flags
from numpy.typing import NDArray

from t2f_jax.api.estimator import Opened
from t2f_jax.cli import estimation, outputs, pictures
from t2f_jax.cli.quantities import Quantities, moment, round_duration, with_unit
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.report import maps, player, scene

# Where the interval is left to us, there are at most this many fields, or twice as many to follow a tide.
FIELDS = 30
TIDAL_INTERVAL = 3 * 3600.0  # seconds, at most
# Values in the file: where the interval is left to us, and at most.
VALUES = {"NetCDF": (1e8, 5e8), "CSV": (5e6, 5e7)}
# On the page, by attribute.
HEADINGS = {
    "warnings": "Warnings",
    "notes": "What was understood",
    "self_check": "How good the map is",
    "forecast_check": "How good its forecasts are",
}


def _round_times(opened: Opened, first: float, end: float, interval: float) -> NDArray:
    """With the last reading's time and the end."""
    transform, last = opened.transform, opened.assimilator.last_time or 0.0
    shift = -float(transform.crs.to_seconds(np.datetime64(0, "s"))) if transform.dates else 0.0
    steps = np.arange(math.ceil((first + shift) / interval - 1e-9), math.floor((end + shift) / interval) + 1)
    times = np.maximum(steps * interval - shift, first)
    return np.unique([*times[np.minimum(abs(times - last), abs(times - end)) > 1e-6 * interval], last, end])


def _times(opened: Opened, forecast: float, interval: float, kind: str) -> tuple[NDArray, str]:
    """The times of the fields, and a remark on them or none."""
    transform, read, period = opened.transform, np.unique(opened.readings.time), opened.period
    last, unit = opened.assimilator.last_time or 0.0, transform.crs.units.get("time")
    first = read.min(initial=last)
    end, seconds, remark = last + forecast, unit == "s", ""
    if end <= first:
        return np.array([last]), remark
    values = math.prod(map(len, transform.axes(opened.assimilator.grid))) * (2 * len(opened.assimilator.channels) + 2)
    chosen, most = (max(int(count // values), 1) for count in VALUES[kind])
    if not interval:
        finest = float(np.median(np.diff(read))) if len(read) > 1 else 0.0
        interval = round_duration(max((end - first) / min(chosen, FIELDS), finest), seconds)
        if period:
            longest = min(period / 3, TIDAL_INTERVAL) if seconds else period / 3
            interval = min(interval, round_duration(longest, seconds, down=True))
        if period and first < (start := min(last, end - min(chosen, 2 * FIELDS) * interval)):
            first, step = start, with_unit(interval, unit)
            remark = (
                f"To follow the tide, the fields are {step} apart, and begin only at {moment(transform, first)}. "
                f"--interval={step.replace(' ', '')} gives them from the first reading on."
            )
    elif period and interval > period / 2:
        remark = f"Fields {with_unit(interval, unit)} apart alias a tide of {with_unit(period, unit)}."
    if (end - first) / interval > most:
        raise UserError(
            f"That is {(end - first) / interval:,.0f} fields, more than the {most:,} that are written as {kind}. "
            f"Give at least --interval={round_duration((end - first) / most, seconds):g}{'s' * seconds}."
        )
    return _round_times(opened, first, end, interval), remark


def _best_field(opened: Opened, fields: xr.Dataset, grid: Grid) -> xr.Dataset:
    """One in which the fleet is well spread. It is computed only if the fields begin after all such times."""
    transform, last = opened.transform, opened.assimilator.last_time or 0.0
    times, first = transform.clock(fields.time.values), opened.readings.time.min(initial=last)
    step = max(np.diff(times).max(initial=0), (times[0] - first) / 1000) or 1.0
    earlier = np.arange(times[0] - step, first, -step)[::-1]
    past = np.concatenate([earlier, times[times <= last + 1e-3 * step]])
    best = scene.best_spread(opened.readings, grid, past, pictures.recent_span(opened, grid)[0])
    if best < len(earlier):
        return opened.estimator.field(transform.time(earlier[best]))
    return fields.isel(time=best - len(earlier))


def _write_page(opened: Opened, fields: xr.Dataset, shown: scene.Scene, output: Path) -> Path:
    """It opens at the time that the picture shows."""
    fields, last = fields.isel(time=slice(-player.FRAMES, None)), opened.assimilator.last_time or 0.0
    played = pictures.scene(opened, fields, player.page_grid(shown.grid, fields.sizes["time"]))
    times = opened.transform.clock(fields.time.values)
    labels = [moment(opened.transform, time) + ", forecast" * bool(time > last + 1e-6) for time in times]
    remarks = {heading: fields.attrs.get(name, "") for name, heading in HEADINGS.items()}
    first = int(abs(times - shown.time).argmin())
    page = player.render(played, f"The flow in {output.name}", labels, first, opened.vehicles, remarks)
    return outputs.write_beside(output, ".html", storage.as_unicode(page).encode())


def _draw(opened: Opened, fields: xr.Dataset, of_record: bool, warnings: Sequence[str], output: Path) -> str:
    """Returns what it wrote, in words."""
    grid, steady = opened.assimilator.grid, opened.transform.steady
    lines = [line for line in fields.self_check.splitlines() if line.startswith("The")] + outputs.count_of(warnings)
    if not of_record and len(fleets := pictures.fleets(opened)) > 1:
        grid, lines = Grid.around(fleets[0], pictures.CELLS), [f"This is the largest of {len(fleets)} fleets.", *lines]
    shown = pictures.scene(opened, fields if steady else _best_field(opened, fields, grid), grid)
    heading = "The steady flow" if shown.time is None else f"The flow at {moment(opened.transform, shown.time[0])}"
    picture = outputs.write_picture(maps.estimate(shown, "\n".join([heading, *lines])), output)
    if fields.sizes.get("time", 1) == 1:
        return f"and a picture to {picture}"
    return f"a picture to {picture}, and a page that plays them to {_write_page(opened, fields, shown, output)}"


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, (*outputs.NETCDF, ".csv")), Quantities(given)
    kind = "NetCDF" if output.suffix.lower() in outputs.NETCDF else "CSV"
    with outputs.recorded_warnings() as warnings:
        forecast, interval = (quantities.size(name, "time") or 0.0 for name in ("forecast", "interval"))
        opened, attributes = estimation.open_estimator(given, quantities)
        transform = opened.transform
        if transform.steady and (forecast or interval):
            raise UserError("The logs have no time, so the field is steady. Leave out --forecast and --interval.")
        if transform.steady:
            fields = opened.estimator.field()
        else:
            times, remark = _times(opened, forecast, interval, kind)
            attributes["forecast_check"] = estimation.forecast_check(opened, opened.estimator.check_forecasts())
            if remark:
                console.say(remark)
                attributes["notes"] += f"\n{remark}"
            if opened.vehicles:
                attributes["last_reading"] = moment(transform, opened.assimilator.last_time or 0.0)
            fields = opened.estimator.fields(transform.time(times))
        fields = outputs.with_remarks(fields, attributes, warnings)
        outputs.write(fields, output, "Free some space, or raise --interval.")
        drawn = _draw(opened, fields, bool(given.workdir), warnings, output)
    count, shape = fields.sizes.get("time", 1), f"{fields.sizes['x']} x {fields.sizes['y']}"
    console.say(f"Wrote {count} field(s) of {shape} points to {output}, {drawn}.")
