"""Tables of text as people save them: finding the delimiter, the header, the units and the numbers."""

import contextlib
import csv
import dataclasses
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names, units
from t2f_jax.io.parsing.names import Label

BLANKS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "mm", "-", "--", "---"}
    | {
        "–",
        "—",
        "?",
        ".",
        "#n/a",
        "#nv",
        "#value!",
        "#div/0!",
        "#num!",
        "<na>",
        "\\n",
        "-nan(ind)",
        "1.#qnan",
    }
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"\s*'?[-+−]?(\d[\d.,'’\xa0\u202f]*|[.,]\d+)([eEdD][-+−]?\d+)?\s*")
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys("'’\xa0\u202f\u2009\u200b"))
# Cells that are values but no plain numbers: an angle such as 36°41.2'N, and a date or a time of day.
_ANGLE = re.compile(
    r"""\s*([NSEW] ?\d[\d.,:°º'′″" ]{3,30}|-?\d[\d.,:°º˚'′’″" -]{2,30}[NSEW°'′″"]|-?\d+ \d\d?\.\d+)\s*"""
)
_MOMENT = re.compile(r"\s*(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}[ T]?)?(\d\d?:\d\d[\d:.+-]{0,20} ?(Z|UTC|[AP]M)?)?\s*")
_SUMMARY = re.compile(r"\s*(totals?|sum|summe|mean|average|median|minimum|maximum)\s*:?\s*", re.IGNORECASE)
_HEADER_WITHIN = 1000  # lines
_HEADER_CELLS = 20_000  # in all those lines
_LONGEST_LINE = 130_000
_MOST_COLUMNS = 5000


@dataclasses.dataclass
class Table:
    """Cells by column. Without a header, the columns are named 0, 1, 2 and so on."""

    path: Path
    labels: list[Label]
    has_header: bool
    columns: list[Any]
    lines: Sequence[int]
    delimiter: str
    decimal: str
    prefix: str
    preamble: str = ""

    def numbers(self, index: int) -> NDArray:
        """A column as floats, with NaN for blanks."""
        cells = self.columns[index]
        if isinstance(cells, np.ndarray):
            return cells
        if self._decimal_mark == ".":
            try:
                return np.array(cells, float)
            except ValueError:
                pass
        with contextlib.suppress(ValueError):
            if self._decimal_mark == ".":
                return np.array(["nan" if cell.lower() in BLANKS else cell for cell in cells], float)
            if "." not in "".join(cells):
                return np.array([cell.replace(",", ".") or "nan" for cell in cells], float)
        return np.array([self._number(cell, row, index) for row, cell in enumerate(cells)])

    def _number(self, cell: str, row: int, index: int) -> float:
        text, mark = unicodedata.normalize("NFKC", cell.strip().translate(_PLAIN)), self._decimal_mark
        group = "," if mark == "." else "."
        if (group in text or " " in text) and re.fullmatch(rf"[-+]?[1-9]\d?\d?([ {group}]\d{{3}})+(\{mark}\d*)?", text):
            text = text.replace(group, "").replace(" ", "")
        try:
            return float(text.replace(mark, "."))
        except ValueError:
            if cell.strip().lower() in BLANKS:
                return np.nan
            raise UserError(
                f"{self.path}, line {self.lines[row]}: {cell[:40]!r} in column {self.labels[index].name} is "
                "not a number. Correct it, or leave the cell empty."
            ) from None

    @functools.cached_property
    def _decimal_mark(self) -> str:
        if self.decimal:
            return "," if self.decimal == "comma" else "."
        commas = [c.strip() for column in self.columns if "," in "".join(column) for c in column if "," in c]
        numbers = (cell for cell in commas if _NUMBER.fullmatch(cell))
        first = next(numbers, None)
        if first is None:
            return "."
        for cell in itertools.chain([first], numbers):
            if "." in cell or cell.count(",") > 1:
                return "," if -1 < cell.rfind(".") < cell.rfind(",") else "."
            if not re.fullmatch(r"[-+−]?[1-9]\d?\d?,\d{3}", cell):
                return ","
        if any(re.fullmatch(r"\s*[-+]?\d*\.\d+\s*", cell) for column in self.columns for cell in column):
            return "."
        if self.delimiter == ";":
            return ","
        raise UserError(
            f"{self.path}: the comma in {first} may mark decimals or thousands. "
            f"Give {self.prefix}decimal=comma or {self.prefix}decimal=point."
        )


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _count_numbers(cells: Iterable[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None or _ANGLE.fullmatch(cell) is not None for cell in cells)


def _count_values(cells: Sequence[str]) -> int:
    """A date counts beside one or two numbers, so that a log of three columns is not parted at the blanks in them."""
    numbers = _count_numbers(cells)
    return numbers + (numbers in (1, 2) and any(5 < len(cell) < 50 and _MOMENT.fullmatch(cell) for cell in cells))


def _delimiter(lines: list[str], path: Path) -> str:
    """The first that parts most lines into numbers. The comma comes late, since it may be a decimal mark."""
    sample = [line[:20_000] for line in lines[:: len(lines) // 20 + 1] + lines[-6:]]
    counts = {d: [_count_values(next(_split([line], d), [])) for line in sample] for d in _DELIMITERS}
    for least in (3, 2):
        rows = {d: sum(count >= least for count in counts[d]) for d in _DELIMITERS}
        if most := max(rows.values()):
            return next(d for d in _DELIMITERS if 2 * rows[d] >= most)
    raise UserError(
        f"{path} holds no rows of numbers: it is cut short (truncated), or not a table of data. It starts "
        f"with {next((line for line in lines if line.strip()), '')[:60]!r}. Check --input."
    )


def _headings(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#% ")
    if delimiter != " " and delimiter in line:
        return next(_split([line], delimiter))
    if "\t" in line.strip():
        return line.split() if "[" not in line and "(" not in line else line.strip().split("\t")
    return re.findall(r'"[^"]*"|[^\s,;\[(]+(?:\s*[\[(][^\])]{0,200}[\])])?|[\[(][^\])]{0,200}[\])]', line)


def _header(lines: list[str], delimiter: str, path: Path) -> tuple[int | None, int]:
    """The index of the header, which names the most quantities, and of the first row of numbers below it."""
    best, header, first, seen = 0, None, None, 0
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        cells = next(_split([line[:20_000]], delimiter), [])
        if _count_numbers(cells) >= 2 and not line.lstrip().startswith(("#", "%")):
            first = index if first is None else first
            if best >= 3 or index > first + 50:
                break
            continue
        headings = _headings(line[:20_000], delimiter)
        if (seen := seen + len(headings) + len(line) // 50) > _HEADER_CELLS:
            raise UserError(f"{path} has too much text above its table, {index + 1} lines or more. Shorten its header.")
        labels = [names.split(cell) for cell in headings]
        score = sum(any(names.rank(label, role) is not None for label in labels) for role in units.KINDS)
        score -= delimiter != " " and delimiter not in line  # a sentence may name the quantities too
        if score >= max(best, 2):
            best, header, first = score, index, None
    if header is None and first is not None:
        width = len(_headings(lines[first], delimiter))
        above = [i for i in range(first) if sum(map(bool, _headings(lines[i], delimiter))) == width][-2:]
        above = [i for i in above if not _is_units(_headings(lines[i], delimiter))]
        header = above[-1] if above else None
    return header, len(lines) if first is None else first


def _bare(cell: str) -> str:
    return " ".join(cell.split()).strip('#%[]() "')


def _has_no_values(cells: Sequence[str]) -> bool:
    """A lone 1 is the unit of a pure number."""
    return _count_numbers(cell for cell in cells if cell.strip() != "1") == 0


def _is_units(cells: Sequence[str]) -> bool:
    """A camera's unit of time counts only in brackets, since a column may also be called frame."""
    return _has_no_values(cells) and any(units.is_unit(_bare(cell)) or cell.strip() == "(frame)" for cell in cells)


def parse(lines: list[str], path: Path, decimal: str, prefix: str, notes: list[str], numeric: bool = False) -> Table:
    """`numeric` says that only numbers are wanted, which lets NumPy read a clean table much faster."""
    if (longest := max(map(len, lines))) > _LONGEST_LINE:
        raise UserError(
            f"{path}, line {[len(line) for line in lines].index(longest) + 1} is too long: it has {longest:,} "
            f"characters, and the limit is {_LONGEST_LINE:,}. Give a table with one reading a line."
        )
    delimiter = _delimiter(lines, path)
    header, first = _header(lines, delimiter, path)
    start = first if header is None else header + 1
    headings = [] if header is None else _headings(lines[header], delimiter)
    files.require(len(headings), _MOST_COLUMNS, f"{path} has {{}} columns", "Keep those that are needed.")
    labels = [names.split(heading) for heading in headings]

    if lines[-1].strip():
        notes.append("The last line has no line break: if the file was cut short, its last value is wrong.")
    if numeric and first < len(lines) and labels and decimal != "comma":
        with contextlib.suppress(ValueError):
            values = np.loadtxt(lines[start:], delimiter=delimiter.strip() or None, ndmin=2)
            if values.shape[1] == sum(bool(label.name) for label in labels):
                return Table(path, labels[: values.shape[1]], True, list(values.T), range(len(values)), "", "", "")

    preamble = "\n".join(lines[:start])
    # Most of a long table is usually plain, and is parted all at once.
    plain = len(lines) if header is None or delimiter == " " else _plain_from(lines, first + 20, delimiter, headings)
    rows: list[list[str]] = []
    numbers, skipped = [], []
    for number, cells in _records(lines, start, plain, delimiter, path):
        joined = "".join(cells).strip()
        if not joined:
            continue
        stated = [] if rows else cells if "\n" in "".join(cells) else _headings(lines[number - 1], delimiter)
        if stated and _is_units(stated) and _has_no_values(cells):
            for index, unit in enumerate(stated[: len(labels)]):
                labels[index] = labels[index]._replace(unit=labels[index].unit or _bare(unit))
        elif joined.startswith(("#", "%", "//")) and cells[0].lower() not in BLANKS - {""}:
            continue
        elif (
            (not joined[-1].isdigit() and _is_prose(cells, headings))
            or (len(cells) == 1 and _is_prose(cells, []))
            or (rows and _SUMMARY.fullmatch(cells[0]) and not _SUMMARY.fullmatch(rows[0][0]))
        ):
            skipped.append(number)
        else:
            rows.append(cells)
            numbers.append(number)
    if not rows and header is None and len(lines) > _HEADER_WITHIN:
        raise UserError(f"{path} has too much text above its table, over {_HEADER_WITHIN} lines. Shorten its header.")
    if not rows:
        raise UserError(f"{path} has a header but no rows of numbers. Copy or export it again.")
    if skipped:
        notes.append(f"Skipped lines without readings: {names.listing(map(str, skipped), 5)}.")
    if header is None:
        labels = [Label(str(index)) for index in range(len("\t".join(rows[0]).rstrip().split("\t")))]
    while labels and not labels[-1].name:
        labels.pop()
    # In a table parted by commas, the likelier cause is a decimal comma.
    if header is not None and delimiter != "," and all(_overflows(row, labels) for row in rows[-20:]):
        raise UserError(
            f"{path} has no header that names its columns: line {header + 1} comes nearest, but has fewer names than "
            "the rows have values. Put a line with one name for each column right above the rows."
        )
    _even_out(rows, numbers, labels, path, delimiter, ended=numbers[-1] < len(lines))
    columns: list[Any] = list(zip(*rows, strict=False))
    if plain < len(lines):
        cells = delimiter.join(lines[plain:-1]).split(delimiter)
        columns = [[*column, *cells[index :: len(headings)]] for index, column in enumerate(columns)]
        numbers += range(plain + 1, len(lines))
    return Table(path, labels, header is not None, columns, numbers, delimiter, decimal, prefix, preamble)


def _plain_from(lines: list[str], start: int, delimiter: str, headings: list[str]) -> int:
    """`start`, if from there on every line is a whole row without quotes, remarks or padding; else the end."""
    body, marks = lines[start:-1], len(headings) - 1
    if (
        lines[-1]
        or len(body) < 100
        or not headings[-1].strip()
        or any('"' in line for line in lines[start - 20 : start])
    ):
        return len(lines)
    text = "\n".join(["", *body])
    if '"' in text or any(line.count(delimiter) != marks for line in body):
        return len(lines)
    parted = re.escape(delimiter)
    odd = re.search(rf"\n(?!\d)([{parted} ]*[#%/]|(?!(?:.*{parted})? *[-+]?\.?\d))", text)
    odd = odd or re.search(rf"\n(?!\d){_SUMMARY.pattern}{parted}", text, re.IGNORECASE)
    return len(lines) if odd or f"\n{delimiter.join(headings)}" in text else start


def _records(lines: list[str], start: int, stop: int, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line, from 1, and its cells. A quote that is never closed would swallow the rows below it."""
    reader: Any = _split((f"{line}\n" for line in itertools.islice(lines, start, stop)), delimiter)
    number = start
    with contextlib.suppress(csv.Error):
        for cells in reader:
            inside = lines[number + 1 : start + reader.line_num]
            if inside and sum(_count_numbers(line.split(delimiter)) >= 2 for line in inside) > (inside[-1] != ""):
                break
            number = start + reader.line_num
            yield number, cells
        else:
            return
    raise UserError(f"{path}, line {number + 1} opens a quote that it does not close. Correct the line.")


def _is_prose(cells: list[str], headings: list[str]) -> bool:
    """A repeated header, a remark or a footer."""
    return cells == headings or not any(cell.strip().lstrip("+-−.,'")[:1].isdigit() for cell in cells)


def _overflows(cells: list[str], labels: list[Label]) -> bool:
    """Whether a row has more values than there are names, even if a date and its time of day are one value."""
    joined = len(cells) > 1 and re.match(r"\d\d?:\d\d", cells[1]) is not None
    return bool("".join(cells[len(labels) + joined :]).strip())


def _even_out(
    rows: list[list[str]], numbers: list[int], labels: list[Label], path: Path, delimiter: str, ended: bool
) -> None:
    """Pads rows whose trailing empty cells were left out, and refuses those whose cells may have shifted."""
    width = len(labels)
    if not ended and len(rows[-1]) < min(width, len(rows[-2]) if len(rows) > 1 else width):
        raise UserError(
            f"{path} is cut short (truncated): its last line, {numbers[-1]}, has {len(rows[-1])} of {width} "
            "values. Copy it again, or delete that line."
        )
    for cells, number in zip(rows, numbers, strict=True):
        if len(cells) == width:
            continue
        if delimiter == " " and len(cells) == width + 1 and re.match(r"\d\d?:\d\d", cells[1]):
            cells[:2] = [f"{cells[0]} {cells[1]}"]
        elif "".join(cells[width:]).strip() or (delimiter == " " and len(cells) < width):
            raise UserError(
                f"{path}, line {number} has {len(cells)} values for {width} columns. Correct the line; with "
                "decimal commas, separate the columns by semicolons or tabs."
            )
        cells.extend([""] * (width - len(cells)))
