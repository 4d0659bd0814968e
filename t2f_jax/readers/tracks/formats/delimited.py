"""Tracks in CSV, TSV and other tables of text."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import table, text
from t2f_jax.readers.tracks.log import Log
from t2f_jax.readers.tracks.options import TRACK, TrackOptions


def from_lines(lines: list[str], path: Path, options: TrackOptions, notes: list[str]) -> Log:
    found = table.parse(lines, path, options.decimal, TRACK, notes)
    if not found.has_header and not options.columns:
        raise UserError(
            f"{path} has no header that names its columns. Add one, or number them: "
            f"{TRACK}columns=time=0,x=1,y=2,u=3,v=4."
        )
    return Log(
        str(path),
        found.labels,
        lambda index: np.array(found.columns[index], object),
        options,
        notes,
        parse=found.numbers,
        lines=found.lines,
        preamble=found.preamble,
    )


@contextlib.contextmanager
def opened(path: Path, options: TrackOptions) -> Iterator[Log]:
    notes: list[str] = []
    yield from_lines(text.read_lines(path, options.encoding, TRACK, notes), path, options, notes)
