"""--mode=reconstruct: a track file in, a NetCDF file and a picture out."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from t2f_jax.api.reconstructor import load
from t2f_jax.base import console, runtime, storage
from t2f_jax.base.errors import TrackWarning, UserError
from t2f_jax.readers.tracks.options import TrackOptions
from t2f_jax.report import canvas, fields


def reconstruct(workdir: Path, model: str, source: str, output: Path, stride: int, options: TrackOptions) -> None:
    picture = output.with_suffix(".png") if output.name else output
    if output.is_dir() or output == picture or Path(source).resolve() in (output.resolve(), picture.resolve()):
        raise UserError(f"--output={output} must name a NetCDF file, such as field.nc, that is not the input.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrackWarning)
        windows = load(workdir, model).reconstruct_along(source, stride, **dataclasses.asdict(options))
    cautions = [str(warning.message) for warning in caught if warning.category is TrackWarning]
    console.say(windows.attrs["notes"])
    for caution in cautions:
        console.warn(caution)
    windows.attrs.update(format=storage.FORMAT, warnings="\n".join(cautions))

    windows.time.attrs["axis"] = "T"  # for ParaView, which also cannot read 64-bit integer times
    if windows.time.dtype.kind == "M":
        start = windows.time.values.min().astype("datetime64[s]")
        windows.time.encoding.update(dtype="float64", units=f"seconds since {start}")
    storage.require_space(output, windows.nbytes, "Free some space, or raise --stride.")
    with storage.replacing(output) as scratch:
        windows.to_netcdf(scratch, engine="netcdf4")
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
