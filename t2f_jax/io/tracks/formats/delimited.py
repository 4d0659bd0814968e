"""Tracks in CSV, TSV and other tables of text."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import table, text, units
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TRACK, TrackOptions

_WITH_UNIT = re.compile(r"\s*[-+]?\d[\d.,]* ?((?:°(?![NSEW]))?[A-Za-z/]{1,8})\s*")


def _move_units(found: table.Table) -> None:
    """From cells such as "14.2 °C" to their column's label. An angle keeps its marks, as S may be south."""
    for index, (label, cells) in enumerate(zip(found.labels, found.columns, strict=False)):
        first = next((cell for cell in cells[:20] if cell.strip()), "")
        if (match := _WITH_UNIT.fullmatch(first)) and match[1] not in "NSEW°" and units.is_unit(match[1]):
            found.labels[index] = label._replace(unit=match[1])
            found.columns[index] = [cell.strip().removesuffix(match[1]).strip() for cell in cells]


def from_lines(lines: list[str], path: Path, options: TrackOptions, notes: list[str]) -> Log:
    found = table.parse(lines, path, options.decimal, TRACK, notes)
    if not found.has_header and not options.columns:
        raise UserError(
            f"{path} has no header that names its columns. Add one, or number them: "
            f"{TRACK}columns=time=0,x=1,y=2,u=3,v=4."
        )
    _move_units(found)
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
