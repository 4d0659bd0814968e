"""--mode=reconstruct: a track file in, a NetCDF or CSV file and a picture out."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import xarray as xr
from absl import flags

from t2f_jax.api.reconstructor import load
from t2f_jax.core import console, runtime, storage
from t2f_jax.core.errors import TrackWarning, UserError
from t2f_jax.io import cf
from t2f_jax.io.tracks import reading
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.report import canvas, fields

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
    storage.require_space(output, 16 * table.size, _LESS)
    with storage.replacing(output) as scratch:
        table.to_csv(scratch, index=False)


def reconstruct(workdir: Path, model: str, source: str, output: Path, stride: int, options: TrackOptions) -> None:
    picture = output.with_suffix(".png") if output.name else output
    inputs = {path.resolve() for path in reading.paths(source, [])}
    if (
        output.is_dir()
        or output.suffix.lower() in _OTHER_FORMATS.split()
        or inputs & {output.resolve(), picture.resolve()}
    ):
        raise UserError(f"--output={output} must name a NetCDF or CSV file, such as field.nc, that is not the input.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrackWarning)
        windows = load(workdir, model).reconstruct_along(source, stride, **dataclasses.asdict(options))
    cautions = [str(warning.message) for warning in caught if warning.category is TrackWarning]
    console.say(windows.attrs["notes"])
    for caution in cautions:
        console.warn(caution)
    windows.attrs["warnings"] = "\n".join(cautions)
    windows.time.attrs["axis"] = "T"  # for ParaView
    if output.suffix.lower() == ".csv":
        _write_csv(windows, output)
    else:
        cf.write(windows, output, _LESS)
    with storage.replacing(picture) as scratch:
        scratch.write_bytes(canvas.encode(fields.along_track(windows), "png"))
    console.say(f"Wrote {windows.sizes['time']} windows to {output}, and a picture to {picture}.")


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    if rest or not (given.workdir and given.input):
        extra = f" It does not take {rest[0]}." if rest else ""
        raise UserError(f"--mode=reconstruct needs --workdir, with a trained model, and --input, a track.{extra}")
    options = TrackOptions(**{f.name: getattr(given, f"track_{f.name}") for f in dataclasses.fields(TrackOptions)})
    runtime.prepare()
    reconstruct(Path(given.workdir), given.model, given.input, Path(given.output), given.stride, options)
