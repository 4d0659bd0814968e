"""Tecplot ASCII with ordered zones, one frame a zone, in point or block packing."""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.formats import piv_vectors
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files, names, text
from t2f_jax.io.parsing.options import FLOW, ImportOptions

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
        for line in iter(lambda: file.readline(files.TEXT_BYTES), ""):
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


def _shape(header: str, path: Path) -> tuple[int, ...]:
    """A zone's sizes above 1, the slowest first."""
    sizes = [_setting(header, key) or "1" for key in "KJI"]
    if not all(size.isdigit() for size in sizes):
        raise files.damaged(path, KIND, f"a zone has the sizes {', '.join(sizes[::-1])}")
    return tuple(int(size) for size in sizes if int(size) != 1)


def _numbers(words: list[str], most: int, path: Path) -> NDArray:
    """12*0.5 stands for twelve values of 0.5."""
    try:
        if not any("*" in word for word in words):
            return np.array(words, float)
        counts, _, values = zip(*(word.rpartition("*") for word in words), strict=True)
        repeats = [int(count or 1) for count in counts]
        if sum(repeats) > most:
            raise ValueError(f"its repeat counts give {sum(repeats):,} values")
        return np.repeat(np.array(values, float), repeats)
    except ValueError as error:
        raise files.damaged(path, KIND, error) from None


def _values(header: str, data: list[str], width: int, path: Path, decimal: str) -> NDArray:
    """A zone as (variable, point)."""
    unsupported = re.search(r"(?i)CELLCENTERED|VARSHARELIST|PASSIVEVARLIST", header)
    if unsupported or _setting(header, "ZONETYPE|F").startswith("FE"):
        raise UserError(
            f"{path} has a finite-element, shared or cell-centred zone. Export an ordered zone with every variable "
            "at the nodes."
        )
    declared = math.prod(_shape(header, path))
    files.require_grid(declared, 1, path)
    body = "".join(data)
    # Commas between digits are decimal marks if blanks already part the values and there is no point.
    if decimal == "comma" or (not decimal and "." not in body and re.search(r"\d,\d+[ \t;]+-?\d", body)):
        body = body.replace(",", ".")
    words = re.sub("[dD]", "e", body).replace(",", " ").replace(";", " ").split()
    values = _numbers(words, (declared if declared > 1 else files.READINGS) * width, path)
    count = declared if declared > 1 else len(values) // width
    if len(values) != count * width or not count:
        raise files.damaged(path, KIND, f"a zone declares {count * width:,} values and has {len(values):,}")
    packings = {"POINT": values.reshape(count, width).T, "BLOCK": values.reshape(width, count)}
    if (stated := _setting(header, "DATAPACKING|F")) in packings:
        return packings[stated]
    # The default changed from point to block with Tecplot 360. The right one gives smooth coordinates.
    shape = _shape(header, path)
    point, block = (_roughness(table[:2].reshape(-1, *shape)) if shape[1:] else 0 for table in packings.values())
    return packings["BLOCK" if 2 * block < point else "POINT"]


def _roughness(grids: NDArray) -> float:
    first, second = (sum(abs(np.diff(grids, n, axis)).sum() for axis in range(1, grids.ndim)) for n in (1, 2))
    return second / (first or 1)


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    start = files.head(path)
    plain = "utf-8" if "\ufffd" not in start.decode(errors="replace")[:-3] else "cp1252"
    open_zones = functools.partial(_zones, path, options.encoding or text.marked_encoding(start) or plain)
    headers = [header for header, _ in open_zones()]
    labels = _variables(headers[0])
    if not labels:
        raise files.damaged(path, KIND, "it names no variables")
    # PIVlab gives the units only in a comment.
    remarks = dict(re.findall(r"(\w+) \[([^\]]+)\]", " ".join(re.findall("(?m)^#.*", start.decode("latin-1")))))
    labels = [label._replace(unit=label.unit or remarks.get(label.name, "")) for label in labels]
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
        return piv_vectors.assemble(
            piv_vectors.Columns(labels, values.__getitem__, "", _shape(header, path)), path, options, []
        )

    first = zone(0)
    stamps = [_setting(header, "SOLUTIONTIME") for header in headers]
    time = _numbers([stamp.replace("D", "E") for stamp in stamps], len(stamps), path) if all(stamps) else None
    if len(headers) == 1:
        first.time = first.time if time is None or first.count > 1 else time
        return first
    if time is not None and not time.any():  # programs that know no time write 0 for every zone
        time = None

    def read_frame(index: int) -> dict[str, NDArray]:
        own, places = zone(index).places["u"], first.places["u"]
        if not (own.same(places) or ("axes" not in (own.kind, places.kind) and own.covers(places, cells=0.5))):
            raise UserError(
                f"{path}: zone {index} is on another grid than zone 0, so the zones are not frames, or it is a "
                f"moving mesh. Export one zone a time, or keep the first with {FLOW}frames=0:1."
            )
        return zone(index).read(0)

    return dataclasses.replace(first, count=len(headers), read=read_frame, time=time, remeshed=lambda i: zone(i).places)
