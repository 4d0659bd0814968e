"""Vectors as columns of text: plain or gridded CSV, OpenPIV and DaVis."""

import contextlib
import re
from pathlib import Path

import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.formats import piv_vectors
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files, names, table, text
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ImportOptions

_DAVIS = re.compile(r"#\s*DaVis\s+\S+\s+(\d[DC])[- ]vector(?: field)?\s+\d+\s+(\d+)\s+(\d+)(.*)", re.IGNORECASE)
_OPENPIV_TAILS = (["flags", "mask"], ["sig2noise", "mask"], ["s2n", "mask"], ["sig2noise", "flags", "mask"])


def _davis_labels(header: re.Match, cells: table.Table) -> list[Label]:
    """The header gives the grid's size. Then DaVis 10 quotes each column's heading, and earlier versions a name and
    a unit for x, y and the velocity.
    """
    rows, declared = len(cells.lines), int(header[2]) * int(header[3])
    if len(cells.columns) < 4:
        raise UserError(f"{cells.path} has {len(cells.columns)} columns, not x, y, u and v. Export it again.")
    if rows != declared:
        raise UserError(
            f"{cells.path} declares {declared:,} vectors and has {rows:,}: it is cut short (truncated) or "
            "damaged. Copy or export it again."
        )
    if header[1].upper().endswith("C"):  # a spreadsheet may have changed the quotes and the delimiter
        headings = re.split(r"[;,\t]|\" +\"", header.string[: header.start()] + header[4])
        labels = [names.split(heading.replace('"', "")) for heading in headings if heading.strip('" ')]
        if len(labels) == len(cells.columns):
            return labels
    stated = re.findall(r'"([^"]*)"', header[4])[1::2] or [""]
    order = "xyuv" if len(cells.columns) < 6 else "xyzuvw"
    return [Label(name, stated[0] if name in "xyz" else stated[-1]) for name in order]


def _bare_labels(cells: table.Table, options: ImportOptions, notes: list[str]) -> list[Label]:
    if {"x", "y", "u", "v"} & set(options.given_names()) or len(cells.labels) < 4:
        return cells.labels
    remedy = f"{FLOW}variables=x=0,y=1,u=2,v=3 gives the columns by number"
    if len(cells.labels) > 4 and any(np.ptp(cells.numbers(index)) == 0 for index in (0, 2)):
        raise UserError(f"{cells.path} has no header, and its columns do not start x, y, u, v; {remedy}.")
    notes.append(f"There is no header, so the first four columns were taken as x, y, u, v; {remedy}.")
    return [*map(Label, "xyuv"), *cells.labels[4:]]


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    notes: list[str] = []
    lines = text.read_lines(path, options.encoding, FLOW, notes)
    davis = next(filter(None, (_DAVIS.search(line) for line in lines[:20])), None)
    if davis:
        below = lines.index(davis.string) + 1
        lines[:below] = [""] * below
        if not any(map(str.strip, lines)):
            raise files.damaged(path, "DaVis text", "it has a header and no vectors")
    cells = table.parse(lines, path, options.decimal, FLOW, notes, numeric=True)
    if davis:
        labels, program = _davis_labels(davis, cells), "DaVis"
    else:
        labels = cells.labels if cells.has_header else _bare_labels(cells, options, notes)
        keys = [names.key(label.name) for label in labels]
        program = "OpenPIV" if keys[:4] == list("xyuv") and keys[4:] in _OPENPIV_TAILS else ""
        program = "DaVis" if keys[:2] == list("xy") and {"velocityu", "velocityv"} <= set(keys) else program
    return piv_vectors.assemble(
        piv_vectors.Columns(labels, cells.numbers, program, texts=cells.columns), path, options, notes
    )
