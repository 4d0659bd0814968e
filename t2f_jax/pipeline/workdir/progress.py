"""What an unfinished stage has done so far, so that it goes on from there after a kill. Reading it runs no code."""

import contextlib
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.core import console, storage

FILES = r"(\.writing-)?[\w-]+\.npz"


class Progress:
    """Named parts, each made of dicts, lists, plain values and arrays. A tuple comes back as a list."""

    def __init__(self, folder: Path):
        self._folder, self._paths = folder, set[Path]()

    def _path(self, name: str) -> Path:
        self._paths.add(path := self._folder / f"{name}.npz")
        return path

    def save(self, name: str, part: Any) -> None:
        arrays: dict[str, Any] = {}

        def set_aside(values: Any) -> dict[str, str]:
            arrays[key := str(len(arrays))] = np.asarray(values)
            return {"array": key}

        text = json.dumps({"format": storage.FORMAT, "part": part}, default=set_aside)
        with storage.replacing(self._path(name)) as scratch, scratch.open("wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)

    def load(self, name: str) -> Any:
        """None if it was not saved, or is damaged."""
        if not (path := self._path(name)).exists():
            return None
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                header = json.loads(
                    stored["header"].tobytes(),
                    object_hook=lambda entry: stored[entry["array"]][()] if entry.keys() == {"array"} else entry,
                )
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
            console.warn(f"{path} is damaged, so that part is done again.")
            return None
        storage.check_format(header["format"], path)
        return header["part"]

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        if (part := self.load(name)) is None:
            self.save(name, part := work())
        return part

    def clear(self) -> None:
        """Deletes the parts that were asked for."""
        for path in self._paths:
            path.unlink(missing_ok=True)
        for folder in self._folder, self._folder.parent:
            with contextlib.suppress(OSError):
                folder.rmdir()
