"""What every stored format shares: a version number, writes that finish or leave no trace, and awkward paths."""

import contextlib
import errno
import json
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.core.errors import UserError

FORMAT = 1
LOSSLESS: dict[str, Any] = {"shuffle": True, "compression": "gzip", "compression_opts": 1}  # for create_dataset
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class NewerFormat(UserError):
    """The file is sound, but this release is too old for it."""


class Damaged(UserError):
    """The stored bytes themselves are shown to be wrong or missing."""


def user_path(name: str | os.PathLike) -> Path:
    """With ~ as the home folder. Unlike `Path.expanduser`, this takes a name such as ~draft.nc for what it is."""
    return Path(os.path.expanduser(name))


def as_unicode(text: str) -> str:
    """Text that any file or font can hold: the bytes of a path that are not UTF-8 become escapes."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def is_plain(path: Path, special: str = "") -> bool:
    """Whether the whole path is UTF-8, as C libraries expect, and free of the characters in `special`."""
    text = str(path.absolute())
    return os.fsencode(text) == text.encode("utf-8", "replace") and set(special).isdisjoint(text)


def _plain_name(name: str, special: str = "") -> str:
    return "".join(letter if letter.isascii() and letter not in special else "_" for letter in name)


@contextlib.contextmanager
def plain_path(path: Path, special: str = "") -> Iterator[Path]:
    """Yields a path to the same file or folder that `is_plain`: itself, or a link that lasts as long as the block."""
    if is_plain(path, special):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="t2f-") as folder:
        link = Path(folder) / _plain_name(path.absolute().name, special)
        if not is_plain(link, special):
            raise UserError(f"A library can use neither {path} nor {folder}. Set TMPDIR to a folder with a plain name.")
        if sys.platform == "win32" and path.is_dir():  # a symbolic link would need an administrator
            import _winapi

            _winapi.CreateJunction(str(path.absolute()), str(link))
        else:
            link.symlink_to(path.absolute())
        try:
            yield link
        finally:
            link.unlink()


def check_format(version: Any, path: Path) -> None:
    """Refuses a file that a later release wrote."""
    if not isinstance(version, int | np.integer):
        raise UserError(f"{path} has the format version {version!r}, which is not a whole number.")
    if version > FORMAT:
        raise NewerFormat(f"{path} has format version {version}; this release reads up to {FORMAT}. Upgrade t2f-jax.")


def damaged(path: Path, cause: Exception) -> Damaged:
    return Damaged(f"{path} is truncated or damaged ({cause}). Restore it, or delete it to have it made again.")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Around the reading of an HDF5 file. A refusal by the system, as of a permission or a lock, is no damage."""
    try:
        yield
    except (OSError, KeyError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT):
            raise
        raise damaged(path, error) from None


def sync(path: Path) -> None:
    """Forces a file to the disk, so that a rename after it cannot expose unwritten blocks."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def require_writable(path: Path, flag: str) -> None:
    """Refuses, before any work, a `path` that could not be made."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise UserError(f"{folder} is no folder that can be written to. Name another {flag}.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path that takes the place of `path` only if the block succeeds. Any library can open it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".writing-{path.name if is_plain(path) else _plain_name(path.name)}")
    try:
        with plain_path(path.parent) as folder:
            yield folder / scratch.name
        sync(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def require_space(path: Path, size: int, remedy: str) -> None:
    """Refuses to start a file of `size` bytes that cannot be finished."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if size > free:
        raise UserError(f"{path.name} needs {size / 1e9:.3g} GB but {folder} has {free / 1e9:.3g} GB free. {remedy}")


def _strict(value: Any) -> Any:
    """Strict JSON has no NaN and no NumPy types."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, **_strict(content)}, indent=1) + "\n", "utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """The content without its version number."""
    try:
        content = json.loads(path.read_text("utf-8"))
        version = content.pop("format")
    except (FileNotFoundError, ValueError, KeyError, AttributeError, TypeError) as error:
        raise damaged(path, error) from None
    check_format(version, path)
    return content
