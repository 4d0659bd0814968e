"""Tracks in CSV, TSV and other tables of text."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import table, text, units
from t2f_jax.io.tracks.log import Log, NoLogError
from t2f_jax.io.tracks.options import TRACK, TrackOptions

_WITH_UNIT = re.compile(r"\s*[-+]?\d[\d.,]* ?((?:°(?![NSEW]))?[A-Za-z/]{1,8})\s*")


def _move_units(parsed: table.Table) -> None:
    """From cells such as "14.2 °C" to their column's label. An angle keeps its marks, as S may be south."""
    for index, (label, cells) in enumerate(zip(parsed.labels, parsed.columns, strict=False)):
        first = next((cell for cell in cells[:20] if cell.strip()), "")
        if (match := _WITH_UNIT.fullmatch(first)) and match[1] not in "NSEW°" and units.is_unit(match[1]):
            parsed.labels[index] = label._replace(unit=match[1])
            parsed.columns[index] = [cell.strip().removesuffix(match[1]).strip() for cell in cells]


def from_lines(lines: list[str], path: Path, options: TrackOptions, notes: list[str]) -> Log:
    parsed = table.parse(lines, path, options.decimal, TRACK, notes)
    if not parsed.has_header and not options.columns:
        raise UserError(
            f"{path} has no header that names its columns. Add one, or number them: "
            f"{TRACK}columns=time=0,x=1,y=2,u=3,v=4."
        )
    _move_units(parsed)
    return Log(
        str(path),
        parsed.labels,
        lambda index: np.array(parsed.columns[index], object),
        options,
        notes,
        parse=parsed.numbers,
        lines=parsed.lines,
        preamble=parsed.preamble,
    )


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    notes: list[str] = []
    lines = text.read_lines(path, options.encoding, TRACK, notes)
    if lines[1:] == [""] and not re.search(r"(^|[,;\s])[-+]?\.?\d", lines[0]):
        raise NoLogError(f"{path} has a header but no rows of numbers. Copy or export it again.")
    yield from_lines(lines, path, options, notes)
