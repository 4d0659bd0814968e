"""t2f estimate: logs in; whole fields over time, and a picture, out."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from absl import flags
from numpy.typing import NDArray

from t2f_jax.api.estimator import Opened
from t2f_jax.cli import estimation, outputs
from t2f_jax.cli.quantities import Quantities, moment
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.report import maps

FIELDS = 30  # at most, where the interval is left to us
# Values in the file: where the interval is left to us, and at most.
VALUES = {"NetCDF": (1e8, 5e8), "CSV": (5e6, 5e7)}
_ROUND_SECONDS = np.array([1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400])


def _round_up(step: float, seconds: bool) -> float:
    if seconds and 1 <= step <= 86400:
        return float(_ROUND_SECONDS[np.searchsorted(_ROUND_SECONDS, step * (1 - 1e-9))])
    unit = 86400 if seconds and step > 1 else 1
    power = 10.0 ** math.floor(math.log10(step / unit))
    return next(unit * power * k for k in (1, 2, 5, 10) if unit * power * k >= step * (1 - 1e-9))


def _times(opened: Opened, forecast: float, interval: float, values: int, kind: str) -> NDArray:
    """Round times, the last reading's, and the end of the forecast."""
    transform, read = opened.transform, np.unique(opened.readings.time)
    first, last = read[0], opened.assimilator.last_time or 0.0
    end, (chosen, most) = last + forecast, VALUES[kind]
    if end <= first:
        return np.array([last])
    if not interval:
        finest = float(np.median(np.diff(read))) if len(read) > 1 else 0.0
        interval = _round_up(max((end - first) / np.clip(chosen // values, 1, FIELDS), finest), transform.dates)
    elif (end - first) / interval * values > most:
        unit = "s" if transform.crs.units.get("time") == "s" else ""
        raise UserError(
            f"--interval gives {(end - first) / interval:,.0f} fields, more than the {most // values:,.0f} that are "
            f"written as {kind}. Give at least "
            f"--interval={_round_up((end - first) * values / most, transform.dates):g}{unit}."
        )
    shift = -float(transform.crs.to_seconds(np.datetime64(0, "s"))) if transform.dates else 0.0
    steps = np.arange(math.ceil((first + shift) / interval - 1e-9), math.floor((end + shift) / interval) + 1)
    times = np.maximum(steps * interval - shift, first)
    return np.unique([*times[np.minimum(abs(times - last), abs(times - end)) > 1e-6 * interval], last, end])


def _series(opened: Opened, latest: xr.Dataset, times: NDArray) -> xr.Dataset:
    series = latest.drop_vars("time").expand_dims(time=opened.transform.time(times)).astype(np.float32)
    series = series.map(lambda variable: variable.copy(data=np.array(variable, order="C")), keep_attrs=True)
    with console.progress("Fields", len(times), unit="field") as bar:
        for index, time in enumerate(series.time.values):
            for name, values in (latest if time == latest.time else opened.estimator.field(time)).items():
                series[name].values[index] = values
            bar.update()
    series.time.attrs = latest.time.attrs | ({"axis": "T"} if opened.transform.dates else {})
    return series


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, (*outputs.NETCDF, ".csv")), Quantities(given)
    kind = "NetCDF" if output.suffix.lower() in outputs.NETCDF else "CSV"
    with outputs.recorded_warnings() as warnings:
        forecast, interval = (quantities.size(name, "time") or 0.0 for name in ("forecast", "interval"))
        opened, attributes = estimation.open_estimator(given, quantities)
        if opened.transform.steady and (forecast or interval):
            raise UserError("The logs have no time, so the field is steady. Leave out --forecast and --interval.")
        fields, last = opened.estimator.field(), opened.assimilator.last_time or 0.0
        if not opened.transform.steady:
            values = sum(variable.size for variable in fields.values())
            fields = _series(opened, fields, _times(opened, forecast, interval, values, kind))
            attributes["last_reading"] = moment(opened.transform, last)
    outputs.write(outputs.with_remarks(fields, attributes, warnings), output, "Free some space, or raise --interval.")

    title = "The steady flow" if opened.transform.steady else f"The flow at {attributes['last_reading']}"
    picture = outputs.write_picture(maps.estimate(estimation.scene(opened, last), title), output)
    count, shape = fields.sizes.get("time", 1), f"{fields.sizes['x']} x {fields.sizes['y']}"
    console.say(f"Wrote {count} field(s) of {shape} points to {output}, and a picture to {picture}.")
