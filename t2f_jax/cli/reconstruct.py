"""t2f reconstruct: a track file in, a NetCDF or CSV file and a picture out."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import xarray as xr
from absl import flags

from t2f_jax.api.reconstructor import load
from t2f_jax.cli import outputs, usage
from t2f_jax.core import console, runtime
from t2f_jax.core.errors import UserError
from t2f_jax.io import cf, csv_table
from t2f_jax.report import fields

_OTHER_FORMATS = (
    ".tsv .txt .xls .xlsx .ods .json .geojson .mat .npy .npz .parquet .zarr .vtk .vti .grib .gz .zip .png .jpg .pdf"
)
_MOST_ROWS = 10_000_000
_LESS = "Free some space, or raise --stride."


def _write_csv(windows: xr.Dataset, output: Path) -> None:
    """One row for each cell of each window."""
    if windows.u.size > _MOST_ROWS:
        raise UserError(
            f"{output} would have {windows.u.size:,} rows; the limit is {_MOST_ROWS:,}. Raise --stride, or write "
            "NetCDF with --output=field.nc."
        )
    first = [name for name in ("vehicle", "time", "x", "y", "lon", "lat") if name in windows.coords]
    table = windows.to_dataframe(("time", "row", "column")).reset_index()[[*first, *windows.data_vars]]
    csv_table.write(table, output, windows.attrs["warnings"], _LESS)


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    if rest or not (given.workdir and given.input):
        extra = f" It does not take {rest[0]}." if rest else ""
        raise UserError(f"t2f reconstruct needs --workdir, with a trained model, and --input, a track.{extra}")
    output, options = Path(given.output), dataclasses.asdict(usage.track_options(given))
    if output.is_dir() or output.suffix.lower() in _OTHER_FORMATS.split():
        raise UserError(f"--output={output} must name a NetCDF or CSV file, such as field.nc.")
    outputs.require_writable(given)
    runtime.prepare()
    with outputs.recorded_warnings() as warnings:
        windows = load(Path(given.workdir), given.model).reconstruct_along(given.input, given.stride, **options)
    console.say(windows.attrs["notes"])
    windows.attrs["warnings"] = "\n".join(warnings)
    windows.time.attrs["axis"] = "T"  # for ParaView
    if output.suffix.lower() == ".csv":
        _write_csv(windows, output)
    else:
        cf.write(windows, output, _LESS)
    picture = outputs.write_picture(fields.along_track(windows), output)
    console.say(f"Wrote {windows.sizes['time']} windows to {output}, and a picture to {picture}.")
