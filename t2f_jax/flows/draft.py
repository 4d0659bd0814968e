"""A record that is being simulated. A kill at any moment leaves the frames that were last secured."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path

from t2f_jax.base import storage
from t2f_jax.flows import file, packing

LENGTH = struct.Struct("<Q")


class Plain:
    """The record's own file under another name."""

    def __init__(self, path: Path, target: Path, layout: file.Layout):
        self.path, self.target, self.layout = path, target, layout

    def begin(self) -> None:
        self.path.unlink(missing_ok=True)
        file.create(self.path, self.layout)

    def resume(self, frames: int) -> bool:
        """Whether it holds so many frames. If so, the next one to be added follows them."""
        if self.target.exists():  # the last attempt was killed at its very end
            self.target.replace(self.path)
        return self.path.exists() and self.path.stat().st_size > self.layout.nbytes

    def add(self, index: int, frame: file.Frame) -> None:
        file.write_frames(self.path, index, [frame])

    def secure(self) -> None:
        storage.sync(self.path)

    def finish(self) -> None:
        self.secure()
        self.path.replace(self.target)


class Packed(Plain):
    """The chunks in a row, each after its length. A kill could leave an HDF5 file's index of them half written.

    This file outlasts `finish`, and is the caller's to delete.
    """

    def __init__(self, path: Path, target: Path, layout: file.Layout, tolerance: float):
        super().__init__(path, target, layout)
        self.tolerance = tolerance

    def begin(self) -> None:
        storage.require_space(self.path, int(2 * packing.SIZE_SHARE * self.layout.nbytes), file.LESS)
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

    def add(self, index: int, frame: file.Frame) -> None:
        with self.path.open("ab") as stream:
            for name in self.layout.fields:
                chunk = packing.packed(frame[name], self.tolerance)
                stream.write(LENGTH.pack(len(chunk)) + chunk)

    def _chunks(self) -> Iterator[bytes]:
        with self.path.open("rb") as stream:
            while header := stream.read(LENGTH.size):
                yield stream.read(*LENGTH.unpack(header))

    def finish(self) -> None:
        storage.require_space(self.target, self.path.stat().st_size, "Free some space and run again.")
        file.write_packed(self.target, self.layout, self.tolerance, self._chunks())
