"""Reading flow.h5 in blocks of frames, so that a record of any length fits in memory."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.core import storage
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.io import record_writing

BLOCK_BYTES = 200_000_000


class Block(NamedTuple):
    values: Float[Array, "channel frame y x"]
    first: int  # the record's index of values[:, 0]
    owned: range  # the frames that no other block answers for


def _aligned(shape: tuple[int, ...]) -> NDArray:
    """An empty array that JAX can use on the CPU without a copy."""
    spare = np.empty(int(np.prod(shape)) + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + len(spare) - 16].reshape(shape)


class Unpacked:
    """The first frames of a packed record that are read, up to some bytes. A run passes over them many times.

    They were rounded, so 16 bits nearly always hold them exactly. A frame for which they do not is not kept.
    """

    def __init__(self, room: int = 0) -> None:
        self.room, self._kept = room, dict[tuple[str, int], tuple[NDArray, np.float32]]()

    def read(self, field: h5py.Dataset, frames: range, out: Float[NDArray, "frame y x"]) -> None:
        for index, frame in zip(frames, out, strict=True):
            if kept := self._kept.get(key := (field.name, index)):
                np.multiply(*kept, out=frame)
                continue
            record_writing.read(field, range(index, index + 1), frame[None])
            if 2 * frame.size <= self.room and 1e-30 < (largest := max(frame.max(), -frame.min())) < np.inf:
                step = np.float32(2.0 ** (np.frexp(largest)[1] - 15))
                if np.array_equal((multiples := (frame / step).astype(np.int16)) * step, frame):
                    self._kept[key], self.room = (multiples, step), self.room - multiples.nbytes


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """`mirror` names the axes in which the flow is reflected as it is read: "", "x", "y" or "xy"."""

    path: Path
    grid: Grid
    time: NDArray
    fields: tuple[str, ...]
    crs: CoordinateSystem
    mirror: str = ""
    unpacked: Unpacked = dataclasses.field(default_factory=Unpacked)

    @classmethod
    def open(cls, path: Path, room: int = 0) -> "Record":
        """`room` is the number of bytes in which frames may stay unpacked."""
        with storage.reading(path), h5py.File(path, "r") as file:
            storage.check_format(file.attrs["format"], path)
            return cls(
                path,
                Grid.from_axes(file["y"][:], file["x"][:]),
                file["time"][:],
                tuple(name for name in ("u", "v", "T", "p") if name in file),
                CoordinateSystem.from_dict(json.loads(file.attrs["reference"])),
                unpacked=Unpacked(room),
            )

    @property
    def frames(self) -> int:
        return len(self.time)

    @property
    def frame_dt(self) -> float:
        return float(self.time[-1] - self.time[0]) / max(self.frames - 1, 1)

    @property
    def channels(self) -> tuple[str, ...]:
        """What a vehicle reads and a model predicts."""
        return tuple(name for name in self.fields if name != "p")

    @property
    def flipped_axes(self) -> tuple[int, ...]:
        return tuple("yx".index(axis) for axis in self.mirror)

    @functools.cached_property
    def _odd(self) -> dict[str, tuple[str, ...]]:
        """The fields that change sign when the flow is reflected in x, or in y.

        Convection upside down swaps hot and cold. That negates T only if T is measured from the middle temperature,
        and so has no unit and takes both signs. Any other T is reflected as a dye would be.
        """
        centred = False
        if "T" in self.fields and not self.crs.units.get("T"):
            first = dataclasses.replace(self, mirror="").read(range(1), ("T",))
            centred = bool((first < 0).any() and (first > 0).any())
        return {"x": ("u",), "y": ("v", "T") if centred else ("v",)}

    def read(self, frames: range, fields: Sequence[str]) -> Float[NDArray, "channel frame y x"]:
        values = _aligned((len(fields), len(frames), self.grid.ny, self.grid.nx))
        with storage.reading(self.path), h5py.File(self.path, "r") as file:
            for name, out in zip(fields, values, strict=True):
                if record_writing.is_packed(field := file[name]):
                    self.unpacked.read(field, frames, out)
                else:
                    field.read_direct(out, np.s_[frames.start : frames.stop : frames.step])
                for frame in out if self.mirror else ():
                    frame[:] = self.reflected(frame, name)
        return values

    def reflected(self, field: Float[NDArray, "y x"], name: str) -> Float[NDArray, "y x"]:
        """A field of the flow as it is stored, in this record's mirror."""
        sign = np.float32((-1) ** sum(name in self._odd[axis] for axis in self.mirror))
        return sign * np.flip(field, self.flipped_axes)

    def blocks(self, frames: range, fields: Sequence[str], before: int = 0, after: int = 0) -> Iterator[Block]:
        """Covers `frames` with blocks of one shape, each with a margin of frames `before` and `after`."""
        margin = before + after
        affordable = BLOCK_BYTES // (4 * len(fields) * self.grid.ny * self.grid.nx)
        length = min(self.frames, max(affordable, 2 * margin + 1))
        stride = len(frames) if length == self.frames else length - margin
        for start in range(frames.start, frames.stop, stride):
            first = min(max(start - before, 0), self.frames - length)
            values = jax.device_put(self.read(range(first, first + length), fields), may_alias=True)
            yield Block(values, first, range(start, min(start + stride, frames.stop)))
