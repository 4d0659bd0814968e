"""One module for each format of log."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, text
from t2f_jax.io.tracks.formats import delimited, gpx, nmea, trajectories, workbook
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TrackOptions

Opener = Callable[[Path, TrackOptions], AbstractContextManager[Log]]

# By a pattern in the first bytes of the file; the first that matches is used.
_FORMATS: tuple[tuple[str, bytes, Opener], ...] = (
    ("NetCDF", rb"\A(CDF[\x01\x02\x05]|\x89HDF\r\n)", trajectories.open_log),
    ("a workbook", rb"\A(PK\x03\x04|\xd0\xcf\x11\xe0)", workbook.open_log),
    ("GPX", rb"<gpx[\s>]", gpx.open_log),
    ("NMEA", rb"(?s)([$!][A-Z]{5},.*){2}|\A\s*\$G[A-Z]{4},", nmea.open_log),
)


def recognise(path: Path) -> tuple[str, Opener]:
    """What a file is, and how to open it."""
    start = files.head(path)
    encoding = text.marked_encoding(start)
    plain = start.decode(encoding, "ignore").encode() if encoding else start
    for kind, pattern, open_log in _FORMATS:
        if re.search(pattern, start) or re.search(pattern, plain):
            return kind, open_log
    if foreign := files.foreign(start):
        raise UserError(f"{path} is {foreign}, which is not read as a track. Save it as CSV or NetCDF.")
    return "a table of text", delimited.open_log
