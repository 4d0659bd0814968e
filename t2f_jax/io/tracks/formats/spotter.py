"""The memory card of a Sofar Spotter buoy: numbered files such as 0007_LOC.CSV, of which only some hold positions."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from t2f_jax.io.parsing import files, names
from t2f_jax.io.tracks.log import Log, NoLogError
from t2f_jax.io.tracks.options import TrackOptions

SIGNATURE = rb"\A[^\r\n]*GPS_Epoch_Time\(s\),[^\r\n]*lat\(min\*1e5\)"
_NAME = re.compile(r"\d{4,}_[A-Z_]+\.\w{3}", re.IGNORECASE)
_ROW = re.compile(r"[-+\d.eE, ]+")


def refuse_other_files(path: Path, start: bytes) -> None:
    """The card also holds waves, spectra and the system's messages, and files that were never written to."""
    stored = path.resolve()
    has_positions = stored.suffix.lower() == ".csv" and re.search(rb"(?i)\blat", start)
    if has_positions or not _NAME.fullmatch(stored.name):
        return
    beside = (
        each for each in stored.parent.iterdir() if each.name.upper().endswith("_LOC.CSV") and each.stat().st_size
    )
    if b"GPS_Epoch_Time(s)" in start or any(re.search(SIGNATURE, files.head(each)) for each in beside):
        raise NoLogError(f"{path} is a Spotter's file without positions. Give those that end in _LOC.CSV.")


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    files.require(path.stat().st_size, files.TEXT_BYTES, f"{path} holds {{}} bytes of text", "Split it.")
    header, *lines = re.split(r"\r\n?|\n", path.read_bytes().decode("latin-1").removeprefix("\xef\xbb\xbf"))
    labels = [names.split(heading) for heading in header.rstrip(", ").split(",")]
    # The buoy writes until it is switched off, so a last line without a line break is cut short.
    rows = {number: line.rstrip(", ").split(",") for number, line in enumerate(lines[:-1], 2) if _ROW.fullmatch(line)}
    rows = {number: cells for number, cells in rows.items() if len(cells) == len(labels)}
    if not rows:
        raise NoLogError(f"{path} is a Spotter's file without a fix. Give the card's other _LOC.CSV files.")
    damaged = sum(bool(line.strip()) for line in lines) - len(rows)
    table = np.array(list(rows.values()), object)
    # Every card numbers its files from 0000, so it is the folder that tells one buoy from another.
    folder = path.resolve().parent
    buoy = (folder.parent if folder.name.lower() == "log" else folder).name or "Spotter"
    yield Log(
        str(path),
        labels,
        lambda index: table[:, index],
        options,
        [f"{damaged} line(s) are damaged or cut short, and were passed over."] * bool(damaged),
        lines=list(rows),
        parts=np.full(len(rows), buoy, object) if _NAME.fullmatch(path.resolve().name) else None,
    )
