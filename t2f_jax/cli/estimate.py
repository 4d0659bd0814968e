"""t2f estimate: logs in; whole fields over time, a picture and a page that plays them out."""

import math
from collections.abc import Mapping, Sequence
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
from t2f_jax.report import maps, player, scene

# Where the interval is left to us, there are at most this many fields, or twice as many to follow a tide.
FIELDS = 30
TIDAL_INTERVAL = 3 * 3600.0  # seconds, at most
# Values in the file: where the interval is left to us, and at most.
VALUES = {"NetCDF": (1e8, 5e8), "CSV": (5e6, 5e7)}


def _round_times(opened: Opened, first: float, end: float, interval: float) -> NDArray:
    """With the last reading's time and the end."""
    transform, last = opened.transform, opened.assimilator.last_time or 0.0
    shift = -float(transform.crs.to_seconds(np.datetime64(0, "s"))) if transform.dates else 0.0
    steps = np.arange(math.ceil((first + shift) / interval - 1e-9), math.floor((end + shift) / interval) + 1)
    times = np.maximum(steps * interval - shift, first)
    return np.unique([*times[np.minimum(abs(times - last), abs(times - end)) > 1e-6 * interval], last, end])


def _times(opened: Opened, forecast: float, interval: float, kind: str) -> tuple[NDArray, str]:
    """The times of the fields, and a remark on them or none."""
    transform, read, period = opened.transform, np.unique(opened.readings.time), getattr(opened, "period", None)
    first, last, unit = read[0], opened.assimilator.last_time or 0.0, transform.crs.units.get("time")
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


def _series(opened: Opened, times: NDArray) -> xr.Dataset:
    latest = opened.estimator.field()
    series = latest.drop_vars("time").expand_dims(time=opened.transform.time(times)).astype(np.float32)
    series = series.map(lambda variable: variable.copy(data=np.array(variable, order="C")), keep_attrs=True)
    with console.progress("Fields", len(times), unit="field") as bar:
        for index, time in enumerate(series.time.values):
            for name, values in (latest if time == latest.time else opened.estimator.field(time)).items():
                series[name].values[index] = values
            bar.update()
    series.time.attrs = latest.time.attrs | ({"axis": "T"} if opened.transform.dates else {})
    return series


def _best_field(opened: Opened, fields: xr.Dataset) -> xr.Dataset:
    """One in which the fleet is well spread. It is computed only if the fields begin after all such times."""
    transform, first = opened.transform, opened.readings.time.min()
    times = transform.clock(fields.time.values)
    step = max(np.diff(times).max(initial=0), (times[0] - first) / 1000) or 1.0
    earlier = np.arange(times[0] - step, first, -step)[::-1]
    past = np.concatenate([earlier, times[times <= opened.readings.time.max() + 1e-6 * step]])
    best = scene.best_spread(opened.readings, opened.assimilator.grid, past, pictures.recent_span(opened)[0])
    if best < len(earlier):
        return opened.estimator.field(transform.time(earlier[best]))
    return fields.isel(time=best - len(earlier))


def _write_page(opened: Opened, fields: xr.Dataset, shown: float, output: Path, remarks: Mapping[str, str]) -> Path:
    fields, last = fields.isel(time=slice(-player.FRAMES, None)), opened.assimilator.last_time or 0.0
    played = pictures.scene(opened, fields, player.page_grid(opened.assimilator.grid, fields.sizes["time"]))
    times = opened.transform.clock(fields.time.values)
    labels = [moment(opened.transform, time) + ", forecast" * bool(time > last + 1e-6) for time in times]
    first = int(abs(times - shown).argmin())
    page = player.render(
        played,
        f"The flow in {output.name}",
        labels,
        first,
        opened.vehicles,
        remarks,
    )
    return outputs.write_beside(output, ".html", storage.as_unicode(page).encode())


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
            fields = best = opened.estimator.field()
        else:
            times, remark = _times(opened, forecast, interval, kind)
            if remark:
                console.say(remark)
                attributes["notes"] += f"\n{remark}"
            attributes["last_reading"] = moment(transform, opened.assimilator.last_time or 0.0)
            best = _best_field(opened, fields := _series(opened, times))
    outputs.write(outputs.with_remarks(fields, attributes, warnings), output, "Free some space, or raise --interval.")

    shown = pictures.scene(opened, best)
    title = ["The steady flow" if shown.time is None else f"The flow at {moment(transform, shown.time[0])}"]
    title += [line for line in attributes.get("self_check", "").splitlines() if line.startswith("The map")]
    figure = maps.estimate(shown, "\n".join([*title, *outputs.count_of(warnings)]), pictures.recent_span(opened)[1])
    beside, count = f"a picture to {outputs.write_picture(figure, output)}", fields.sizes.get("time", 1)
    if shown.time is not None and count > 1:
        checks = "\n".join(text for name, text in attributes.items() if name.endswith("_check"))
        remarks = {"Warnings": "\n".join(warnings), "What was understood": attributes["notes"], "Checks": checks}
        beside += f" and a page that plays them to {_write_page(opened, fields, shown.time[0], output, remarks)}"
    console.say(f"Wrote {count} field(s) of {fields.sizes['x']} x {fields.sizes['y']} points to {output}, {beside}.")
