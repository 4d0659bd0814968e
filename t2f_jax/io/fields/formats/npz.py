"""NumPy .npz archives. Arrays of Python objects are passed over, never unpickled."""

import contextlib
import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import search
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import ImportOptions


def header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """An array's shape, whether it is in Fortran order, and its type."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)


def _array(stream: IO[bytes], member: zipfile.ZipInfo, path: Path) -> Array | None:
    shape, fortran, dtype = header(stream)
    if dtype.kind not in "fiubM":
        return None
    name, start = member.filename.removesuffix(".npy"), stream.tell()
    if (size := math.prod(shape) * dtype.itemsize) > member.file_size:
        raise files.damaged(path, "NumPy", f"{name} declares {size:,} bytes and has {member.file_size:,}")
    stored = shape[::-1] if fortran else shape

    @functools.lru_cache(maxsize=1)
    def block(first: int | None) -> NDArray:
        """One slab along the slowest axis, or the whole array."""
        part = stored if first is None else stored[1:]
        size = math.prod(part) * dtype.itemsize
        remedy = "Save it with time as the first axis."
        files.require(size, files.ARRAY_BYTES, f"{name} in {path} needs {{}} bytes at once", remedy)
        stream.seek(start + (first or 0) * size)
        return np.frombuffer(stream.read(size), dtype).reshape(part)

    def fetch(index: tuple) -> NDArray:
        index = index[::-1] if fortran else index
        # A short first axis may be the components, and going back and forth inflates the archive anew.
        slab = index and isinstance(index[0], int) and stored[0] > 3
        values = block(index[0])[index[1:]] if slab else block(None)[index]
        return values.T if fortran else values

    return Array(Label(name), shape, fetch)


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise UserError(f"{path} is a zip archive or a workbook without NumPy arrays. Unpack or export it.")
    arrays = [_array(stack.enter_context(archive.open(member)), member, path) for member in members]
    return search.assemble([array for array in arrays if array], path, options)
