"""The variables of a MATLAB file: v5 to v7 through SciPy, and v7.3, which is HDF5 with the axes reversed."""

import contextlib
import dataclasses
import functools
import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import hdf5
from t2f_jax.io.parsing import files
from t2f_jax.io.parsing.names import Label

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_COMPRESSED = 15
# An Array, a string, Cells, a mapping of these for a struct, or None for anything else.
Value = Any


@dataclasses.dataclass(frozen=True)
class Cells:
    """A cell array, or one field of a struct array."""

    shape: tuple[int, ...]
    get: Callable[[tuple[int, ...]], Value]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def frame(self, index: int) -> Value:
        return self.get(tuple(map(int, np.unravel_index(index, self.shape))))


class Struct(Mapping):
    """Its fields are loaded when they are first used."""

    def __init__(self, fields: Sequence[str], load: Callable[[str], Value]) -> None:
        self._fields, self._load = fields, functools.cache(load)

    def __getitem__(self, name: str) -> Value:
        if name not in self._fields:
            raise KeyError(name)
        return self._load(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)


def frames(label: Label, elements: Sequence[Value], path: Path, fixed: bool = False) -> Array | None:
    """One array from one element a frame; an empty element is NaN. If `fixed`, all must be equal, and one is kept."""
    filled = [element for element in elements if isinstance(element, Array)]
    if not filled:
        return None
    shape = filled[0].shape
    alike = all(element.shape == shape for element in filled)
    if fixed and filled[0].long_shape:
        first = filled[0].whole()
        if not alike or not all(np.array_equal(element.whole(), first, equal_nan=True) for element in filled):
            raise UserError(
                f"{path} has a moving mesh: {label.name} differs from frame to frame. Export all frames on one grid."
            )
        return Array(label, shape, filled[0].fetch)

    def fetch(index: tuple) -> NDArray:
        if isinstance(index[0], slice):
            return np.stack([fetch((frame, *index[1:])) for frame in range(len(elements))[index[0]]])
        element = elements[index[0]]
        if isinstance(element, Array) and element.shape != shape:
            raise UserError(f"{path}: the frames of {label.name} differ in size. Export all frames on one grid.")
        return element.read(index[1:]) if isinstance(element, Array) else np.full(shape, np.nan)[index[1:]]

    return Array(label, (len(elements), *shape), fetch, attrs={"frames_first": len(elements) > 1})


def _wrap_value(value: Any) -> Value:
    if (
        not isinstance(value, np.ndarray)
        or not value.size
        or type(value).__name__ in ("MatlabOpaque", "MatlabFunction")
    ):
        return None
    if value.dtype.names:
        one = value.size == 1
        return Struct(value.dtype.names, lambda name: _wrap_value(value.flat[0][name] if one else value[name]))
    if value.dtype.kind == "O":
        return Cells(value.shape, lambda index: _wrap_value(value[index]))
    if value.dtype.kind == "U":
        return str(value.flat[0])
    return Array(Label(""), value.shape, value.__getitem__) if value.dtype.kind in "fiub" else None


def _inflate(file: IO[bytes], length: int, path: Path) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    while length and (block := file.read(min(length, 2**12))):
        length -= len(block)
        try:
            yield stream.decompress(block)
        except zlib.error as error:
            raise files.damaged(path, "MATLAB", error) from None


def _elements(path: Path) -> list[tuple[int, int, int]]:
    """For each variable, where it starts, its compressed length or else 0, and the bytes that it declares."""
    elements, end = [], path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while (start := file.tell() + tag.size) <= end:
            kind, length = tag.unpack(file.read(tag.size))
            if start + length > end:
                raise files.damaged(path, "MATLAB", f"it declares {start + length:,} bytes and has {end:,}")
            inner = next(_inflate(file, length, path), b"") if kind == _COMPRESSED else b""
            elements.append(
                (start, length, tag.unpack_from(inner)[1]) if len(inner) >= tag.size else (start, 0, length)
            )
            file.seek(start + length)
    return elements


def _version_5(path: Path) -> Struct:
    """The format compresses a variable as a whole, so there is no reading one frame."""
    import scipy.io

    elements, in_memory = _elements(path), 0
    listed = {entry[0]: (*entry[1:], element) for entry, element in
              zip(scipy.io.whosmat(path, appendmat=False), elements, strict=False)}  # fmt: skip

    @functools.cache
    def load(name: str) -> Any:
        nonlocal in_memory
        shape, _, (start, length, declared) = listed[name]
        what, remedy = f"{name} in {path} inflates to {{}} bytes", "Save it with -v7.3, or split it."
        files.require(declared, files.MATLAB_BYTES, what, remedy)
        files.require(8 * math.prod(shape), files.ARRAY_BYTES, what, remedy)
        in_memory += declared
        files.require(in_memory, 2 * files.ARRAY_BYTES, f"{path} inflates to over {{}} bytes", remedy)
        with path.open("rb") as file:
            file.seek(start)
            for size in itertools.accumulate(map(len, _inflate(file, length, path))):
                if size > declared + 2**12:  # as when a size has passed the 32 bits that hold it
                    raise UserError(f"{name} in {path} inflates past its stated size, and the limit with it. {remedy}")
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]

    def value(name: str) -> Value:
        shape, kind, _ = listed[name]
        if kind in _NUMERIC:
            return Array(Label(""), shape, lambda index: load(name)[index]) if math.prod(shape) else None
        return _wrap_value(load(name)) if kind in ("struct", "cell", "char") else None

    return Struct(list(listed), value)


def _stored(item: h5py.Group | h5py.Dataset) -> Value:
    kind = hdf5.text(item.attrs.get("MATLAB_class", "double"))
    if isinstance(item, h5py.Group):
        return Struct([name for name in item if not name.startswith("#")], lambda name: _stored(item[name]))
    if item.attrs.get("MATLAB_empty", 0) or item.shape is None:
        return None
    if h5py.check_ref_dtype(item.dtype):
        files.require_grid(1, item.size, item.file.filename)
        references = item[...].T
        return Cells(references.shape, lambda index: _stored(item.file[references[index]]))
    if kind == "char":
        return "".join(map(chr, item[...].ravel())) if item.size < 10**4 else None
    if kind not in _NUMERIC or item.dtype.kind not in "fiub":
        return None
    array = hdf5.array(item, "")
    return Array(Label(""), item.shape[::-1], lambda index: np.transpose(array.fetch(index[::-1])))


def load(path: Path, stack: contextlib.ExitStack) -> Mapping[str, Value]:
    return _stored(stack.enter_context(h5py.File(path, "r"))) if h5py.is_hdf5(path) else _version_5(path)
