"""What every stored format shares: a version number, and writes that finish or leave no trace."""

import contextlib
import errno
import json
import math
import os
import shutil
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


def check_format(found: Any, path: Path) -> None:
    """Refuses a file that a later release wrote."""
    if not isinstance(found, int | np.integer):
        raise UserError(f"{path} has the format version {found!r}, which is not a whole number.")
    if found > FORMAT:
        raise NewerFormat(f"{path} has format version {found}; this release reads up to {FORMAT}. Upgrade t2f-jax.")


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


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path that takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".writing-{path.name}")
    try:
        yield scratch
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


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN and no NumPy types."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, **_plain(content)}, indent=1) + "\n", "utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """The content without its version number."""
    try:
        content = json.loads(path.read_text("utf-8"))
        version = content.pop("format")
    except (FileNotFoundError, ValueError, KeyError, AttributeError, TypeError) as error:
        raise damaged(path, error) from None
    check_format(version, path)
    return content
