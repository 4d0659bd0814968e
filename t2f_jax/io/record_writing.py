"""Writing flow.h5 one frame at a time, rounded and compressed, so that a kill leaves the frames last secured.

Each frame is one chunk of HDF5's shuffle and deflate filters. Every HDF5 library has those two, and the values stay
float32, so other programs read the file as any other. The chunks are coded here because HDF5's own zlib is several
times slower.
"""

import dataclasses
import itertools
import math
import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import deflate
import h5py
import numpy as np
from isal import isal_zlib
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.core import storage
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io import cf

SIZE_SHARE = 1 / 3  # of the plain size, for a check of the free space
FINEST = 2.0**-100  # for a uniform field


def rounded(field: Float[NDArray, "y x"], tolerance: float) -> Float[NDArray, "y x"]:
    """To multiples of a power of two, with an error of at most `tolerance` times the field's standard deviation."""
    field = np.asarray(field, np.float32)
    known = np.isfinite(field)
    spread = float(np.std(field if known.all() else field[known])) if known.any() else 0.0
    if not 2 * tolerance * spread > FINEST:
        return field
    step = np.float32(2.0 ** math.floor(math.log2(2 * tolerance * spread)))
    return np.rint(field / step) * step + np.float32(0)  # the sum turns -0 into 0


def packed(field: Float[NDArray, "y x"], tolerance: float) -> bytes:
    words = np.ascontiguousarray(rounded(field, tolerance), "<f4")
    return isal_zlib.compress(words.view(np.uint8).reshape(-1, 4).T.tobytes(), 2)


def filters(shape: tuple[int, int, int]) -> dict[str, Any]:
    """For `create_dataset`."""
    return {"dtype": "<f4", "chunks": (1, *shape[1:]), **storage.LOSSLESS}


def is_packed(dataset: h5py.Dataset) -> bool:
    settings = dataset.id.get_create_plist()
    pipeline = [settings.get_filter(k)[0] for k in range(settings.get_nfilters())]
    whole_frames = dataset.chunks == (1, *dataset.shape[1:]) and dataset.dtype == "<f4"
    return whole_frames and pipeline == [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]


def read(dataset: h5py.Dataset, frames: range, out: Float[NDArray, "frame y x"]) -> None:
    """Of a dataset that `is_packed`. A chunk that fails its checksum raises OSError, as it does in h5py."""
    for index, frame in zip(frames, out, strict=True):
        skipped, chunk = dataset.id.read_direct_chunk((index, 0, 0))
        if skipped:  # another program wrote it, and left out a filter
            frame[:] = dataset[index]
            continue
        try:
            planes = np.frombuffer(deflate.zlib_decompress(chunk, frame.nbytes), np.uint8).reshape(4, -1)
        except deflate.DeflateError:
            raise OSError(f"frame {index} of {dataset.name[1:]} cannot be unpacked") from None
        words = frame.reshape(-1).view(np.uint32)
        words[:] = planes[3]
        for plane in planes[2::-1]:
            words <<= 8
            words |= plane


AXES = ("time", "y", "x")
LESS = "Free some space, or keep fewer frames or a coarser grid."
Frame = Mapping[str, NDArray]


@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a record but its values. The three axes ascend in even steps.

    `fields` is u and v, then T and p where present.
    """

    time: NDArray
    y: NDArray
    x: NDArray
    fields: Sequence[str]
    crs: CoordinateSystem = dataclasses.field(default_factory=CoordinateSystem)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.time), len(self.y), len(self.x)

    @property
    def nbytes(self) -> int:
        return 4 * len(self.fields) * len(self.time) * len(self.y) * len(self.x)


def _describe(dataset: h5py.Dataset, axes: Sequence[str], attributes: Mapping[str, object]) -> None:
    dataset.attrs.update(attributes)
    for dim, axis in zip(dataset.dims, axes, strict=True):
        dim.attach_scale(dataset.file[axis])


def _outline(path: Path, layout: Layout, **stored: Any) -> None:
    """All but the frames. `stored` is what h5py needs to make a field."""
    crs = layout.crs
    with h5py.File(path, "w") as file:
        file.attrs.update(cf.record_attributes(crs))
        for axis in AXES:
            scale = file.create_dataset(axis, data=np.asarray(getattr(layout, axis), float))
            scale.make_scale(axis)
            described = cf.attributes(axis, crs)
            scale.attrs.update(described | cf.axis(axis, described))
        geography = cf.geography(crs, layout.y, layout.x)
        for name, (dims, values, attributes) in geography.items():
            _describe(file.create_dataset(name, data=values), dims, attributes)
        links = {"coordinates": "lat lon"} if geography else {}
        links |= {"grid_mapping": "crs"} if "crs" in geography else {}
        for name in layout.fields:
            field = file.create_dataset(name, layout.shape, **stored)
            _describe(field, AXES, cf.attributes(name, crs) | links)


def create(path: Path, layout: Layout) -> None:
    """Makes a record whose frames are yet to be written.

    The fields are contiguous and allocated now, so writing a frame changes no HDF5 metadata: a process
    killed while writing leaves a file that still opens.
    """
    storage.require_space(path, layout.nbytes, LESS)
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    _outline(path, layout, dtype="float32", dcpl=early, fill_time="never")


def write_frames(path: Path, first: int, frames: Iterable[Frame]) -> int:
    """Writes frames of (y, x) arrays from index `first` on, and returns how many there were."""
    count = 0
    with h5py.File(path, "r+") as file:
        for count, frame in enumerate(frames, start=1):
            for name, values in frame.items():
                file[name][first + count - 1] = np.asarray(values, np.float32)
    return count


def write(path: Path, layout: Layout, frames: Iterable[Frame]) -> None:
    """Streams a whole record to `path`, which is left as it was if anything fails."""
    with storage.replacing(path) as scratch:
        create(scratch, layout)
        count = write_frames(scratch, 0, frames)
        if count != len(layout.time):
            raise ValueError(f"expected {len(layout.time)} frames, received {count}")


def write_packed(path: Path, layout: Layout, tolerance: float, chunks: Iterable[bytes]) -> None:
    """Like `write`, from what `packing.packed` made of each field of each frame."""
    with storage.replacing(path) as scratch:
        _outline(scratch, layout, **filters(layout.shape))
        with h5py.File(scratch, "r+") as file:
            fields = [file[name] for name in layout.fields]
            for field in fields:
                field.attrs["comment"] = f"Rounded by at most {tolerance:g} of its standard deviation in each frame."
            for (index, field), chunk in zip(itertools.product(range(len(layout.time)), fields), chunks, strict=True):
                field.id.write_direct_chunk((index, 0, 0), chunk)


LENGTH = struct.Struct("<Q")


class Plain:
    """The record's own file under another name."""

    def __init__(self, path: Path, target: Path, layout: Layout):
        self.path, self.target, self.layout = path, target, layout

    def begin(self) -> None:
        self.path.unlink(missing_ok=True)
        create(self.path, self.layout)

    def resume(self, frames: int) -> bool:
        """Whether it holds so many frames. If so, the next one to be added follows them."""
        if self.target.exists():  # the last attempt was killed at its very end
            self.target.replace(self.path)
        return self.path.exists() and self.path.stat().st_size > self.layout.nbytes

    def add(self, index: int, frame: Frame) -> None:
        write_frames(self.path, index, [frame])

    def secure(self) -> None:
        storage.sync(self.path)

    def finish(self) -> None:
        self.secure()
        self.path.replace(self.target)


class Packed(Plain):
    """The chunks in a row, each after its length. A kill could leave an HDF5 file's index of them half written.

    This file outlasts `finish`, and is the caller's to delete.
    """

    def __init__(self, path: Path, target: Path, layout: Layout, tolerance: float):
        super().__init__(path, target, layout)
        self.tolerance = tolerance

    def begin(self) -> None:
        storage.require_space(self.path, int(2 * SIZE_SHARE * self.layout.nbytes), LESS)
        self.path.write_bytes(b"")

    def resume(self, frames: int) -> bool:
        if not self.path.exists():
            return False
        with self.path.open("rb+") as stream:
            end, size = 0, stream.seek(0, os.SEEK_END)
            for _ in range(frames * len(self.layout.fields)):
                if stream.seek(end) + LENGTH.size > size:
                    return False
                end += LENGTH.size + LENGTH.unpack(stream.read(LENGTH.size))[0]
                if end > size:
                    return False
            stream.truncate(end)
        return True

    def add(self, index: int, frame: Frame) -> None:
        with self.path.open("ab") as stream:
            for name in self.layout.fields:
                chunk = packed(frame[name], self.tolerance)
                stream.write(LENGTH.pack(len(chunk)) + chunk)

    def _chunks(self) -> Iterator[bytes]:
        with self.path.open("rb") as stream:
            while header := stream.read(LENGTH.size):
                yield stream.read(*LENGTH.unpack(header))

    def finish(self) -> None:
        storage.require_space(self.target, self.path.stat().st_size, "Free some space and run again.")
        write_packed(self.target, self.layout, self.tolerance, self._chunks())
