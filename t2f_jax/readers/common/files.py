"""Looking at a file before a library opens it, and turning the library's failures into messages."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from t2f_jax.base.errors import UserError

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


def head(path: Path) -> bytes:
    """The first bytes of a file that exists and is not empty."""
    if not path.is_file():
        raise UserError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check --input.")
    with reading(path, "a file"), path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise UserError(f"{path} is empty. Copy or export it again.")
    return start


def foreign(start: bytes) -> str | None:
    """What a file is, if its first bytes show that it is no table of text."""
    return next((kind for magic, kind in _FOREIGN.items() if start.startswith(magic)), None)


def damaged(path: object, kind: str, cause: object) -> UserError:
    return UserError(
        f"{path} cannot be read as {kind}: it is cut short (truncated) or damaged "
        f"({' '.join(str(cause).split())[:200]}). Copy or export it again."
    )


@contextlib.contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Format libraries raise every sort of exception on a damaged file."""
    try:
        yield
    except UserError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise UserError(f"{path} cannot be opened: {error.strerror}. Check the file and its rights.") from None
    except MemoryError:
        raise UserError(f"{path} does not fit in memory. Split it into smaller files.") from None
    except Exception as error:
        raise damaged(path, kind, str(error) or type(error).__name__) from error
