"""Checking a file and its sizes before a library opens it, and turning the library's failures into messages."""

import contextlib
import errno
import glob
import importlib
import math
import os
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing.names import Label

HDF5 = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"II*\0": "a TIFF picture",
    b"GIF8": "a GIF picture",
    b"%PDF": "a PDF document",
    b"PK\3\4": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an Excel or Office file",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a single NumPy array",
    b"\x80\4": "a Python pickle",
    b"\x80\5": "a Python pickle",
    b"GRIB": "a GRIB file",
    b"PAR1": "a Parquet file",
    b"#!TDV": "a binary Tecplot file",
    b"# vtk DataFile": "a legacy VTK file",
    b"MATLAB": "a MATLAB file",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML file",
    b"{": "a JSON file",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}
# Modules, and the exceptions by which they reject a file. Any other exception is a fault of the caller.
_REJECTIONS: dict[tuple[str, ...], tuple[type[Exception], ...]] = {
    ("h5py", "netCDF4"): (OSError, RuntimeError, KeyError, UnicodeError),
    ("scipy.io", "numpy.lib.format", "numpy.lib._format", "zipfile", "gzip", "xml", "json"): (Exception,),
    ("numcodecs", "zarr.codecs", "zarr.core.codec_pipeline", "zarr.core.metadata", "gribapi"): (Exception,),
    ("cfgrib",): (EOFError,),
}
_LOCKED = re.compile(r"unable to lock file|already open for (SWMR )?write")
_NO_FILTER = re.compile(r"required filter|can't (open directory|find plugin)|undefined filter")


def head(path: Path) -> bytes:
    """The first bytes of a file that exists and is not empty."""
    if not path.is_file():
        raise UserError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check --input.")
    with reading(path, "a file"), path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise UserError(f"{path} is empty. Copy or export it again.")
    return start


def matching_paths(pattern: str) -> list[Path]:
    """What a glob matches. Square brackets stand for themselves wherever a file or folder has them in its name."""
    path = Path(os.path.expanduser(pattern))
    folder = next((parent for parent in path.parents if os.path.isdir(parent)), Path(path.anchor))
    rest = str(path.relative_to(folder))
    for spelling in rest.replace("[", "[[]"), rest:
        if matches := glob.glob(spelling, root_dir=folder, recursive=True):
            return [folder / match for match in matches]
    return []


def printable(text: str) -> str:
    """With the bytes of a file's name that are not UTF-8 written as escapes, so that it can be printed and stored."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"\\x{ord(byte[0]) - 0xDC00:02x}", text)


def foreign(start: bytes) -> str | None:
    """What a file is, if its first bytes show that it is no table of text."""
    return next((kind for magic, kind in _FOREIGN.items() if start.startswith(magic)), None)


def damaged(path: object, kind: str, cause: object) -> UserError:
    return UserError(
        f"{path} cannot be read as {kind}: it is cut short (truncated) or damaged "
        f"({' '.join(str(cause).split())[:200]}). Copy or export it again."
    )


def library(name: str, needed_for: str, extra: str = "readers") -> ModuleType:
    """Imports an optional library."""
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError) as error:  # ecCodes raises the latter without its binary
        raise UserError(
            f"{needed_for} need a library that is not installed ({error}). In your clone of t2f-jax, run: "
            f'pip install ".[{extra}]"'
        ) from None


def _is_locked(path: object) -> bool:
    """HDF5 locks a file that it writes, and NetCDF reports such a lock as any other failure."""
    if sys.platform == "win32" or not isinstance(path, Path):
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _shows_damage(error: Exception) -> bool:
    """Whether a format's library raised it, and in the way in which that library rejects a file's content."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    # A compiled module may give only the path of its source, as in src/netCDF4/_netCDF4.pyx.
    modules = [frame.f_globals.get("__name__") or frame.f_code.co_filename.removeprefix("src/") for frame in frames]
    ours = max(index for index, name in enumerate(modules) if name.startswith("t2f_jax"))
    if isinstance(error, ImportError | NameError) or "doesn't exist" in str(error):
        return False
    return any(
        name.startswith(prefixes) and isinstance(error, kinds)
        for name in modules[ours + 1 :]
        for prefixes, kinds in _REJECTIONS.items()
    )


def _cause(path: object, kind: str, error: Exception) -> UserError:
    text, number = str(error), getattr(error, "errno", None) or 0
    if number in (errno.ENOLCK, errno.ENOSYS) and "lock" in text:
        return UserError(f"{path} is on a disk without file locks. Set HDF5_USE_FILE_LOCKING=FALSE and try again.")
    if getattr(error, "winerror", 0) in (32, 33) or _LOCKED.search(text) or _is_locked(path):
        return UserError(
            f"{path} is locked: another program has it open for writing, or ended without closing it. "
            "Wait until that program has finished, or close the file there."
        )
    if number > 0 and number != errno.EINVAL:
        name = getattr(error, "filename", None) or path
        return UserError(f"{name} cannot be opened: {os.strerror(number)}. Check the file and its rights.")
    if isinstance(error, MemoryError):
        return UserError(f"{path} does not fit in memory. Split it into smaller files.")
    if _NO_FILTER.search(text):
        return UserError(
            f"{path} is compressed with a filter that is not installed. Write it with gzip, or set "
            "HDF5_PLUGIN_PATH to the filter's folder."
        )
    if _shows_damage(error):
        return damaged(path, kind, text or type(error).__name__)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return UserError(
        f"t2f-jax failed while reading {path} as {kind} ({type(error).__name__}: {text[:200]}, in "
        f"{Path(place.filename).name}, line {place.lineno}). This is a bug in t2f-jax, and the file may well be "
        "sound. Please report it; until then, convert the file to another format."
    )


@contextlib.contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turns any failure within the block into a message with its true cause."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise _cause(path, kind, error) from error


CELLS = 8192 * 8192
FRAMES = 10_000_000
RECORD_BYTES = 4 * 10**12
ARRAY_BYTES = 4 * 2**30
MATLAB_BYTES = 2**31  # MATLAB itself writes no larger variable before v7.3
TEXT_BYTES = 2**29
READINGS = 20_000_000


def require(size: float, limit: int, what: str, remedy: str) -> None:
    """`what` holds {} where the size goes."""
    if not size <= limit:
        raise UserError(f"{what.replace('{}', f'{size:,.0f}')}; the limit is {limit:,}. {remedy}")


def require_grid(cells: float, frames: float, name: object) -> None:
    require(cells, CELLS, f"{name} declares {{}} cells a frame", "Crop or coarsen it, if it is not damaged.")
    require(frames, FRAMES, f"{name} declares {{}} frames", "Split it, if it is not damaged.")


_AXIS_NAMES = {"X": "projection_x_coordinate", "Y": "projection_y_coordinate", "T": "time"}


def open_dataset(path: Path, stack: contextlib.ExitStack) -> Any:
    """A netCDF4.Dataset, which unpacks values and masks the missing ones."""
    import netCDF4

    # Latin-1 hands the library the name's own bytes, which need not be UTF-8.
    dataset = stack.enter_context(netCDF4.Dataset(os.fsencode(path.absolute()).decode("latin-1"), encoding="latin-1"))
    if dataset.data_model.startswith("NETCDF3"):
        # The C library reads the lost end of a classic file as zeros.
        declared = sum(math.prod(v.shape) * v.dtype.itemsize for v in dataset.variables.values())
        if declared > path.stat().st_size:
            raise damaged(path, "NetCDF", f"it declares {declared:,} bytes and has {path.stat().st_size:,}")
        if dataset.data_model != "NETCDF3_64BIT_DATA":
            import scipy.io

            with path.open("rb") as file:
                scipy.io.netcdf_file(file, mmap=True).close()
    return dataset


def label(name: str, variable: Any) -> Label:
    def text(attribute: str) -> str:
        return str(getattr(variable, attribute, "")).strip()

    standard = text("standard_name") or _AXIS_NAMES.get(text("axis"), "")
    return Label(name, text("units") or text("unit"), standard)
