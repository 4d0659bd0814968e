"""Writing flow.h5, one frame at a time."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from t2f_jax.base import storage
from t2f_jax.flows import conventions, packing
from t2f_jax.flows.reference import Reference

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
    reference: Reference = dataclasses.field(default_factory=Reference)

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
    reference = layout.reference
    with h5py.File(path, "w") as file:
        file.attrs.update(conventions.record_attributes(reference))
        for axis in AXES:
            scale = file.create_dataset(axis, data=np.asarray(getattr(layout, axis), float))
            scale.make_scale(axis)
            described = conventions.attributes(axis, reference)
            scale.attrs.update(described | conventions.axis(axis, described))
        geography = conventions.geography(reference, layout.y, layout.x)
        for name, (dims, values, attributes) in geography.items():
            _describe(file.create_dataset(name, data=values), dims, attributes)
        links = {"coordinates": "lat lon"} if geography else {}
        links |= {"grid_mapping": "crs"} if "crs" in geography else {}
        for name in layout.fields:
            field = file.create_dataset(name, layout.shape, **stored)
            _describe(field, AXES, conventions.attributes(name, reference) | links)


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
        _outline(scratch, layout, **packing.filters(layout.shape))
        with h5py.File(scratch, "r+") as file:
            fields = [file[name] for name in layout.fields]
            for field in fields:
                field.attrs["comment"] = f"Rounded by at most {tolerance:g} of its standard deviation in each frame."
            for (index, field), chunk in zip(itertools.product(range(len(layout.time)), fields), chunks, strict=True):
                field.id.write_direct_chunk((index, 0, 0), chunk)
