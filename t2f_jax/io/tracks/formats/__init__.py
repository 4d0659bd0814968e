"""One module for each format of log. A file is recognised by its content, whatever its name."""

import re
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names, text
from t2f_jax.io.tracks.formats import (
    delimited,
    geojson,
    gpx,
    igc,
    ios,
    kml,
    nmea,
    own_output,
    parquet,
    slocum,
    spotter,
    trajectories,
    workbook,
)
from t2f_jax.io.tracks.log import Log, NoLogError
from t2f_jax.io.tracks.options import TrackOptions

Opener = Callable[[Path, TrackOptions], AbstractContextManager[Log]]

_START_BYTES = 2**15
# By a pattern in the first bytes of the file; the first that matches is used.
_FORMATS: tuple[tuple[str, bytes, Opener], ...] = (
    ("NetCDF", rb"\A(CDF[\x01\x02\x05]|\x89HDF\r\n)", trajectories.open_log),
    ("Parquet", rb"\APAR1", parquet.open_log),
    ("a workbook", rb"\A\xd0\xcf\x11\xe0", workbook.open_log),
    ("GPX", rb"(?s)\A.{0,1024}<gpx[\s>]", gpx.open_log),
    ("KML", rb"(?s)\A\s*(<.*)?<(kml:)?kml[\s>]", kml.open_log),
    ("GeoJSON", rb'\A[\s\x1e]*(\[\s*)?\{\s*["}]', geojson.open_log),
    ("a Slocum glider's data", rb"\Adbd_label:", slocum.open_log),
    ("a Slocum glider's dialogue", rb"Vehicle Name: \S+\s+Curr Time: ", slocum.open_dialogue),
    ("a Spotter's positions", spotter.SIGNATURE, spotter.open_log),
    ("an IOS file", rb"(?m)^\*IOS HEADER VERSION", ios.open_log),
    ("IGC", rb"(?m)^(H[FOP]DTE(DATE)?[: ]*\d{6}|B\d{13}[NS]\d{8}[EW][AV])", igc.open_log),
    ("NMEA", rb"(?s)\A.{0,1024}?[$!][A-Z]{5},.{0,1024}?[$!][A-Z]{5},|\A\s*\$G[A-Z]{4},", nmea.open_log),
)
_ZARR_MARKS = (".zgroup", "zarr.json")


def is_store(path: Path) -> bool:
    """Whether a path is a folder that is one log, and not a folder of logs."""
    return path.is_dir() and any((path / mark).is_file() for mark in _ZARR_MARKS)


def _recognise_archive(path: Path) -> tuple[str, Opener]:
    with files.reading(path, "a zip archive or a workbook"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(name.lower().endswith(".kml") for name in members):
        return "KMZ", kml.open_log
    if set(_ZARR_MARKS) & set(members):
        return "Zarr", trajectories.open_zarr
    if any(name.lower().startswith("xl") or name == "content.xml" for name in members):
        return "a workbook", workbook.open_log
    raise UserError(f"{path} is a zip archive of {names.listing(members, 3)}. Unpack it, and give the logs in it.")


def recognise(path: Path) -> tuple[str, Opener]:
    """What a file is, and how to open it. NoLogError says that it may be passed over, here or when it is opened."""
    if is_store(path):
        return "Zarr", trajectories.open_zarr
    if path.is_file() and not path.stat().st_size:
        raise NoLogError(f"{path} is empty. Copy or export it again.")
    if files.head(path).startswith(b"PK\3\4"):
        return _recognise_archive(path)
    with files.reading(path, "a file"), path.open("rb") as file:
        start = file.read(_START_BYTES)
        spotter.refuse_other_files(path, start[:1024])
    encoding = text.marked_encoding(start[:1024])
    plain = start.decode(encoding, "ignore").encode() if encoding else start
    for kind, pattern, open_log in _FORMATS:
        if re.search(pattern, start) or (encoding and re.search(pattern, plain)):
            return kind, open_log
    if path.suffix.lower() == ".json":
        return "GeoJSON", geojson.open_log
    if start.startswith(b"\x1f\x8b"):
        raise UserError(f"{path} is a gzip archive. Unpack it, and give the log in it.")
    if foreign := files.foreign(start):
        raise UserError(f"{path} is {foreign}, which is not read as a track. Save it as CSV or NetCDF.")
    own_output.refuse_by_columns(path, plain)
    return "a table of text", delimited.open_log
