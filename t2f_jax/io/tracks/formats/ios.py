"""The text format of Canada's Institute of Ocean Sciences: a header that lists the channels, and then bare rows."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, table, text, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TRACK, TrackOptions


def _header_table(header: str, title: str) -> list[list[str]]:
    """The rows of one of the header's tables. A cell with blanks in it is in single quotes."""
    body = re.search(rf"(?s)\$TABLE: {title} *\n(.*?)\$END", header)
    rows = [line for line in (body[1] if body else "").split("\n") if line.strip()[:1].isdigit()]
    return [[cell.strip("' ") for cell in re.findall(r"'[^']*'|\S+", row)] for row in rows]


def _unit(stated: str) -> str:
    """Without a remark such as that in "deg C (ITS90)"."""
    return "" if units.is_blank(stated) else re.sub(r"[ _]*\(.*\)", "", stated)


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    notes: list[str] = []
    lines = text.read_lines(path, options.encoding, TRACK, notes)
    end = next((number for number, line in enumerate(lines, 1) if line.startswith("*END OF HEADER")), 0)
    header = "\n".join(lines[:end])
    labels = [Label(row[1], _unit(row[2])) for row in _header_table(header, "CHANNELS") if len(row) > 2]
    if not labels:
        raise files.damaged(path, "an IOS file", "it has no table of channels above *END OF HEADER")
    rows = {number: line.split() for number, line in enumerate(lines[end:], end + 1) if line.strip()}
    for number, cells in rows.items():
        if len(cells) != len(labels):
            raise UserError(
                f"{path}, line {number} has {len(cells)} values, and the header lists {len(labels)} channels. Correct "
                "or delete the line."
            )
    pads = {int(row[0]) - 1: row[1] for row in _header_table(header, "CHANNEL DETAIL") if len(row) > 1}
    columns = [[cells[index] for cells in rows.values()] for index in range(len(labels))]
    parsed = table.Table(path, labels, True, columns, list(rows), " ", "point", TRACK)

    def numbers(index: int) -> NDArray:
        values, pad = parsed.numbers(index), pads.get(index, "")
        return np.where(values == float(pad), np.nan, values) if re.fullmatch(r"-?\d+\.?\d*", pad) else values

    zone = re.search(r"START TIME *: *([A-Z]{3,4}) ", header)
    yield Log(
        str(path),
        labels,
        lambda index: np.array(columns[index], object),
        options,
        notes,
        parse=numbers,
        lines=parsed.lines,
        preamble=f"Time zone: {zone[1]}\n" if zone else "",
    )
