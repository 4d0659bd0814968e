"""Excel and OpenDocument workbooks. A sheet is read as the table of text that it would be saved as."""

import contextlib
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names
from t2f_jax.io.tracks.columns import positions
from t2f_jax.io.tracks.formats import delimited
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TRACK, TrackOptions

_CELLS = 100_000_000


def _check_size(path: Path) -> None:
    """A sheet is held whole, as far as its last cell."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        files.require(size, 2 * files.TEXT_BYTES, f"{path} unpacks to {{}} bytes", "Save it as CSV.")
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as sheet:
                if last := re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', sheet.read(4096)):
                    width = sum((letter - 64) * 26**place for place, letter in enumerate(last[1][::-1]))
                    remedy = "Delete the stray cells far from the table, or save it as CSV."
                    files.require(width * int(last[2]), _CELLS, f"{path} has a sheet of {{}} cells", remedy)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(str(cell).replace('"', "″").split())


def _join_sheets(logs: dict[str, Log], path: Path) -> Log:
    """Sheets with the same columns, each a vehicle unless a column names them."""
    first, *_ = each = list(logs.values())
    if any(log.labels != first.labels for log in each):
        raise UserError(
            f"{path} has positions in several sheets: {names.listing(logs)}. Choose one with {TRACK}sheet=NAME."
        )
    return Log(
        str(path),
        first.labels,
        lambda index: np.concatenate([log.cells(index) for log in each]),
        first.options,
        [f"The sheets {names.listing(logs, 8)} were read; {TRACK}sheet=NAME chooses one."],
        parse=lambda index: np.concatenate([log.numbers(index) for log in each]),
        lines=[line for log in each for line in log.lines or ()],
        preamble=first.preamble,
        parts=np.repeat(list(logs), [len(log.cells(0)) for log in each]),
    )


def _repacked(path: Path) -> IO[bytes]:
    """A zip archive holds each member's details twice. calamine refuses it if they differ, as SharePoint's may."""
    packed = io.BytesIO()
    with zipfile.ZipFile(path) as original, zipfile.ZipFile(packed, "w") as copy:
        for name in dict.fromkeys(original.namelist()):
            copy.writestr(name, original.read(name))
    packed.seek(0)
    return packed


def _open_book(path: Path) -> Any:
    import python_calamine as calamine

    try:
        with path.open("rb") as file:
            return calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError:
        if not zipfile.is_zipfile(path):
            raise
    return calamine.CalamineWorkbook.from_filelike(_repacked(path))


def _sheets(path: Path, wanted: str) -> Iterator[tuple[str, list[str]]]:
    import python_calamine as calamine

    try:
        with _open_book(path) as book:
            if wanted and wanted not in book.sheet_names:
                raise UserError(
                    f"{path} has no sheet {wanted}. Give {TRACK}sheet= one of {names.listing(book.sheet_names)}."
                )
            shown = [s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible]
            for name in [wanted] if wanted else shown:
                sheet = book.get_sheet_by_name(name)
                above = [""] * (sheet.start[0] if sheet.start else 0)
                yield name, [*above, *("\t".join(map(_text, row)) for row in sheet.to_python()), ""]
    except calamine.CalamineError as error:
        raise files.damaged(path, "a workbook", f"{error}; or it has a password") from None


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    _check_size(path)
    logs, refusals = {}, []
    for name, lines in _sheets(path, options.sheet):
        try:
            if any(lines):
                log = delimited.from_lines(lines, path, options, [])
                positions.columns(log)
                logs[name] = log
        except UserError as error:
            refusals.append((len(lines), name, error))
    if not logs:
        raise max(refusals)[2] if refusals else UserError(f"{path} is empty. Export it again.")
    log = _join_sheets(logs, path) if len(logs) > 1 else next(iter(logs.values()))
    log.notes += [f"The sheet {name} was passed over: {error}" for _, name, error in refusals]
    yield log
