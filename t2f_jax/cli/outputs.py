"""The files that a command may write, and the warnings that they keep."""

import contextlib
import glob
import io
import itertools
import os
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import xarray as xr
from absl import flags
from matplotlib.figure import Figure

from t2f_jax.core import console, storage
from t2f_jax.core.errors import TrackWarning, UserError
from t2f_jax.io import cf, csv_table, geojson
from t2f_jax.io.tracks import reading
from t2f_jax.io.tracks.formats import own_output
from t2f_jax.report import canvas

NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
HEAD = 512  # bytes at the start of a picture or page, which hold the mark of one that is ours


def checked_output(given: flags.FlagValues, rest: Sequence[str], endings: Collection[str]) -> Path:
    """Of a command that estimates."""
    if rest or given.config:
        extra = rest[0] if rest else "--config"
        raise UserError(f"t2f {given.mode} does not take {extra}. Quote a pattern, as in --input='logs/*.csv'.")
    if not (given.input or given.background or (given.mode == "deploy" and given.workdir)):
        raise UserError(f"t2f {given.mode} needs --input: a log, a folder of logs or a quoted pattern.")
    output = Path(given.output)
    if output.is_dir() or output.suffix.lower() not in endings:
        kinds = ", ".join(ending for ending in endings if ending not in NETCDF[1:])
        raise UserError(f"--output={given.output} must name a file that ends in one of {kinds}.")
    require_writable(given)
    return output


def _is_our_output(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".geojson"):
        return cf.is_ours(path)
    with path.open("rb") as file:
        start = file.read(2**16)
    try:
        own_output.refuse_by_columns(path, start)
    except UserError:
        return True
    return start.startswith(geojson.START.encode())


def require_writable(given: flags.FlagValues) -> None:
    """Refuses, before any work, an output that could not be written or would replace something of the user's."""
    output = Path(given.output)
    storage.require_writable(output, "--output")
    if not output.exists():
        return
    sources = {name: getattr(given, name) for name in ("background", "wind", "land") if getattr(given, name)}
    inputs = {name: [Path(text), *map(Path, glob.glob(text))] for name, text in sources.items()}
    is_ours = _is_our_output(output)
    if given.input and not is_ours:  # the reader passes over an earlier result among the logs
        inputs["input"] = reading.paths(given.input, [])
    for name, paths in inputs.items():
        if any(path.exists() and (path.samefile(output) or path.samefile(output.parent)) for path in paths):
            raise UserError(
                f"{output} is among --{name}, and would be replaced. Name an --output that is not the input."
            )
    if not (given["output"].present or is_ours):
        raise UserError(f"{output} is there already, and t2f did not write it. Name a file with --output.")


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Prints each warning about the tracks once, and lists them."""
    messages: list[str] = []
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        if category is not TrackWarning:
            usual(message, category, *where)  # type: ignore[arg-type]
        elif str(message) not in messages:
            messages.append(str(message))
            console.warn(messages[-1])

    with warnings.catch_warnings():
        warnings.simplefilter("always", TrackWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield messages


def with_remarks(dataset: xr.Dataset, attributes: Mapping[str, str], warnings: Sequence[str]) -> xr.Dataset:
    """With what the command printed as attributes."""
    remarks = {**attributes, "warnings": "\n".join(warnings)}
    return dataset.assign_attrs({name: text for name, text in remarks.items() if text})


def count_of(warnings: Sequence[str]) -> list[str]:
    """A line for a picture, which may travel without its file, if there are warnings."""
    return [f"The file beside this picture has {len(warnings)} warning{'s' * (len(warnings) > 1)}."] if warnings else []


def write(dataset: xr.Dataset, output: Path, remedy: str) -> None:
    """As CSV or NetCDF, by the name's ending. `remedy` is for a full disk."""
    if output.suffix.lower() == ".csv":
        csv_table.write(csv_table.from_dataset(dataset), output, dataset.attrs.get("warnings", ""), remedy)
    else:
        cf.write(dataset, output, remedy)


def _is_free(path: Path) -> bool:
    """Whether nothing is there, or only a picture or page that we wrote."""
    try:
        with path.open("rb") as file:
            return cf.MARK.encode() in file.read(HEAD)
    except OSError:
        return not os.path.lexists(path)


def write_beside(output: Path, suffix: str, content: bytes) -> Path:
    """Under the output's own name, or under a numbered one if that holds a file of the user's."""
    usual = output.with_suffix(suffix)
    numbered = (output.with_name(f"{output.stem}-{number}{suffix}") for number in itertools.count(1))
    path = next(filter(_is_free, itertools.chain([usual], numbered)))
    if path != usual:
        console.warn(f"{usual} has no mark of being written by t2f, so it stays as it is. The new one is {path}.")
    with storage.replacing(path) as scratch:
        scratch.write_bytes(content)
    return path


def write_picture(figure: Figure, output: Path) -> Path:
    canvas.settle(figure)
    content = io.BytesIO()
    figure.savefig(content, format="png", metadata={"Software": cf.MARK}, pil_kwargs={"compress_level": 3})
    return write_beside(output, ".png", content.getvalue())
