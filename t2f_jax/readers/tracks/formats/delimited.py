"""Tracks in CSV, TSV and other tables of text."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import dates, table, text
from t2f_jax.readers.tracks import log
from t2f_jax.readers.tracks.options import TRACK, TrackOptions


def _time(found: table.Table, roles: dict[str, int], options: TrackOptions, dated: bool, notes: list[str]) -> NDArray:
    index = roles["time"]
    cells = found.columns[index]
    sample = [cell.strip() for cell in cells[:200] if cell.strip().lower() not in table.BLANKS]
    if 2 * sum(map(dates.is_spelled, sample)) <= len(sample):
        return found.numbers(index)
    if "date" not in roles and (seconds := dates.clock_seconds(cells)) is not None:
        found.labels[index] = found.labels[index]._replace(unit="s")
        notes.append("The times have no date, and were read as seconds since midnight.")
        return seconds
    if "date" in roles and any(re.match(r"\d\d?:\d\d", cell) for cell in sample):
        days = found.columns[roles["date"]]
        cells = [f"{day} {cell}" if day.strip() and cell.strip() else "" for day, cell in zip(days, cells, strict=True)]
    return dates.from_text(cells, found.lines, options.date_order, str(found.path), dated, notes)


def read(path: Path, channels: Sequence[str], options: TrackOptions, dated: bool) -> log.Log:
    notes: list[str] = []
    found = table.parse(text.read_lines(path, options.encoding, TRACK, notes), path, options.decimal, TRACK, notes)
    if not found.has_header and not options.columns:
        example = ",".join(f"{role}={index}" for index, role in enumerate(("time", "x", "y", *channels)))
        raise UserError(
            f"{path} has no header that names its columns. Add one, or number them: {TRACK}columns={example}."
        )
    roles = log.roles(found.labels, channels, options, str(path))
    values = {"time": _time(found, roles, options, dated, notes)}
    values |= {role: found.numbers(roles[role]) for role in ("x", "y", *channels)}
    if "vehicle" in roles:
        values["vehicle"] = np.array([cell.strip() for cell in found.columns[roles["vehicle"]]], object)
    return log.Log(values, {role: found.labels[roles[role]] for role in values}, notes)
