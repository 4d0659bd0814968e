"""Tecplot ASCII with ordered zones, one frame a zone, in point or block packing."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import files, limits, names, text
from t2f_jax.readers.common.options import FLOW, ImportOptions
from t2f_jax.readers.flows import vectors
from t2f_jax.readers.flows.part import Part

KIND = "Tecplot ASCII"
_DATA = re.compile(r"\s*([-+]?\.?\d|[-+]?nan\b)", re.IGNORECASE)
_QUOTED = r'"[^"]*"'


def is_tecplot(start: bytes) -> bool:
    opening = start.decode(text.marked_encoding(start) or "latin-1", "ignore")
    return re.search(r"(?i)^[^#\n]*\bVARIABLES\s*=", opening, re.MULTILINE) is not None


def _zones(path: Path, encoding: str) -> Iterator[tuple[str, list[str]]]:
    """Each zone's header, with all that comes before it, and its lines of numbers."""
    header: list[str] = []
    data: list[str] = []
    with path.open(encoding=encoding, errors="replace") as file:
        for line in iter(lambda: file.readline(limits.TEXT_BYTES), ""):
            if _DATA.match(line):
                if header:
                    data.append(line)
            elif line.strip(" \t\n,;\x1a") and not line.lstrip().startswith("#"):
                if data and re.match(r"\s*ZONE\b", line, re.IGNORECASE):
                    yield " ".join(header), data
                    header, data = [], []
                header.append(line)
    yield " ".join(header), data


def _setting(header: str, key: str) -> str:
    match = re.search(rf"\b(?:{key})\s*=\s*([^\s,]+)", re.sub(_QUOTED, '""', header), re.IGNORECASE)
    return match[1].upper() if match else ""


def _variables(header: str) -> list[names.Label]:
    listed = re.split(r"(?i)\bVARIABLES\s*=", header, maxsplit=1)[-1]
    labels = []
    for word in re.findall(rf"{_QUOTED}|[^\s,]+", listed):
        if re.match(r"(?i)(ZONE|DATASETAUXDATA|VARAUXDATA|TITLE|FILETYPE)\b", word):
            break
        labels.append(names.split(word))
    return labels


def _values(header: str, data: list[str], width: int, path: Path, decimal: str) -> NDArray:
    """A zone as (variable, point)."""
    unsupported = re.search(r"(?i)CELLCENTERED|VARSHARELIST|PASSIVEVARLIST", header)
    if unsupported or _setting(header, "K") not in ("", "1") or _setting(header, "ZONETYPE|F").startswith("FE"):
        raise UserError(
            f"{path} has a 3D, finite-element, shared or cell-centred zone. Export an ordered 2D zone with "
            "every variable at the nodes."
        )
    declared = math.prod(int(_setting(header, key) or 1) for key in "IJ")
    limits.require_grid(declared, 1, path)
    body = "".join(data)
    # Commas between digits are decimal marks if blanks already part the values and there is no point.
    if decimal == "comma" or (not decimal and "." not in body and re.search(r"\d,\d+[ \t;]+-?\d", body)):
        body = body.replace(",", ".")
    values = np.array(re.sub("[dD]", "e", body).replace(",", " ").replace(";", " ").split(), float)
    count = declared if _setting(header, "I") else len(values) // width
    if len(values) != count * width or not count:
        raise files.damaged(path, KIND, f"a zone declares {count * width:,} values and has {len(values):,}")
    block = _setting(header, "DATAPACKING|F") == "BLOCK"
    return values.reshape(width, count) if block else values.reshape(count, width).T


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    start = files.head(path)
    plain = "utf-8" if "\ufffd" not in start.decode(errors="replace")[:-3] else "cp1252"
    open_zones = functools.partial(_zones, path, options.encoding or text.marked_encoding(start) or plain)
    headers = [header for header, _ in open_zones()]
    labels = _variables(headers[0])
    zones, position = open_zones(), 0
    stack.callback(lambda: zones.close())  # type: ignore[attr-defined]

    @functools.lru_cache(maxsize=1)
    def zone(index: int) -> Part:
        nonlocal zones, position
        if index < position:
            zones, position = open_zones(), 0
        while position <= index:
            header, data = next(zones)
            position += 1
        values = _values(header, data, len(labels), path, options.decimal)
        return vectors.assemble(vectors.Columns(labels, values.__getitem__), path, options, [])

    first = zone(0)
    stamps = [_setting(header, "SOLUTIONTIME") for header in headers]
    # Programs that know no time write 0 for every zone.
    stated = all(stamps) and (len(set(stamps)) > 1 or float(stamps[0]) != 0)
    time = np.array(stamps, float) if stated else None
    if len(headers) == 1:
        first.time = first.time if time is None else time
        return first

    def read_frame(index: int) -> dict[str, NDArray]:
        part = zone(index)
        if not (np.array_equal(part.x, first.x) and np.array_equal(part.y, first.y)):
            raise UserError(
                f"{path}: zone {index} is on another grid than zone 0, so the zones are not frames. Export "
                f"one zone a time, or keep the first with {FLOW}frames=0:1."
            )
        return part.read(0)

    return Part(first.y, first.x, first.fields, len(headers), read_frame, time, first.units, first.notes)
