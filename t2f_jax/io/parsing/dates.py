"""Dates, from CF numbers and from text, as UTC datetime64[us]."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import units
from t2f_jax.io.parsing.table import BLANKS

_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_NUMERIC = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)[ ,T]*(.*)")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
_MINUTES = re.compile(r"(\d+):(\d\d[.,]\d+)")
# Tried on a whole column, which is a hundred times quicker than finding each cell's form.
_COMMON = [
    f"{day} {clock}"
    for day in ("%Y-%m-%d", "%d-%b-%Y", "%d %b %Y", "%d-%b-%y", "%b %d %Y", "%B %d, %Y")
    for clock in ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p")
] + ["%Y%m%d%H%M%S"]


def from_numbers(values: NDArray, unit: str, calendar: str = "") -> NDArray:
    """Dates if the unit is such as "hours since 2012-01-01" in a real calendar; else the same numbers."""
    step, finite = units.parse(unit, "time"), np.isfinite(values)
    if not (step and units.has_epoch(unit) and calendar.lower() in _REAL_CALENDARS and finite.any()):
        return values
    import netCDF4

    first = float(values[finite][0])
    try:
        elapsed = f"seconds since {re.split(' since ', unit, flags=re.IGNORECASE)[1]}"
        kind: Any = calendar.lower() or "standard"
        start = np.asarray(netCDF4.num2date([first * step.scale], elapsed, kind))[0]
        epoch = np.datetime64(start.isoformat(), "us")
    except (ValueError, OverflowError, TypeError) as error:
        raise UserError(
            f"The time {first:g} {unit} is not a date ({error}). Write the unit as 'hours since 2020-01-31'."
        ) from None
    return epoch + np.round((values - first) * step.scale * 1e6).astype("timedelta64[us]")


def is_spelled(cell: str) -> bool:
    """Whether a cell looks like a date or a time of day, as opposed to a plain number."""
    compact = re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d", cell)
    return bool(compact or re.search(r"\d[-/:T]\d|\d\.\d\d?\.\d\d(\d\d)?\b|[A-Za-z]{3}\W+\d", cell))


def clock_seconds(cells: Sequence[str], rolling: bool = True) -> NDArray | None:
    """Seconds, if every cell is a time of day or a duration. If `rolling`, passing midnight adds a day."""
    seconds = np.full(len(cells), np.nan)
    for row, cell in enumerate(cell.strip() for cell in cells):
        if match := _CLOCK.fullmatch(cell):
            hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
            seconds[row] = 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
        elif match := _MINUTES.fullmatch(cell):
            seconds[row] = 60 * int(match[1]) + float(match[2].replace(",", "."))
        elif cell.lower() not in BLANKS:
            return None
    return past_midnight(seconds) if rolling else seconds


def past_midnight(seconds: NDArray) -> NDArray:
    """Times of day, with a day added wherever they pass midnight, forwards or backwards."""
    seconds = seconds.copy()
    known = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[known])
    newest_first = 2 * np.sum(steps < 0) > len(steps) > 2
    turns = np.where(steps > 43200, -1, 0) if newest_first else np.where(steps < -43200, 1, 0)
    seconds[known[1:]] += 86400 * np.cumsum(turns)
    return seconds


def _order(matches: list[re.Match], source: str, dated: bool) -> str:
    """Day or month first, where the dates themselves settle it or it makes no difference."""
    if any(int(match[1]) > 31 for match in matches):
        return "ymd"
    if any(int(match[1]) > 12 for match in matches) or matches[0][2] == ".":
        return "dmy"
    if any(int(match[3]) > 12 for match in matches):
        return "mdy"
    days = {(int(match[1]), int(match[3])) for match in matches}
    if all(a == b for a, b in days) or (len(days) == 1 and not dated):
        return "dmy"
    raise UserError(
        f"{source}: {matches[0][0]!r} may put the day or the month first. "
        "Give --track_date_order=dmy or --track_date_order=mdy."
    )


def _in_format(texts: Any, spelling: str) -> NDArray:
    import pandas as pd

    parsed = pd.to_datetime(pd.Series(texts, dtype=object), format=spelling, utc=True, errors="coerce")
    return parsed.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)


def from_text(
    cells: Sequence[str], lines: Sequence[int] | None, order: str, source: str, dated: bool, notes: list[str]
) -> NDArray:
    """`dated` says whether the date itself matters, and not only the time between readings."""
    import pandas as pd

    if len(cells) and re.match(r"\s*\d{4}-", cells[0]) and not np.isnat(dates := _in_format(cells, "ISO8601")).any():
        return dates
    texts = [" ".join(cell.lstrip("'").split()) for cell in cells]
    texts = ["" if text.lower() in BLANKS else re.sub(r"(:\d\d),(\d)", r"\1.\2", text) for text in texts]
    texts = [re.sub(r" ?(UTC|GMT)(?=$|[-+]\d)", "", text) for text in texts]
    matches = {row: match for row, text in enumerate(texts) if (match := _NUMERIC.fullmatch(text))}
    if matches:
        order = order or _order(list(matches.values()), source, dated)
        notes.append(f"Dates were read in the order {order}; --track_date_order sets another.")
    for row, match in matches.items():
        part = dict(zip(order, (match[1], match[3], match[4]), strict=True))
        year = int(part["y"])
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        texts[row] = f"{year}-{part['m']:0>2}-{part['d']:0>2} {match[5]}".strip()

    written = np.array(texts, object)
    dates = _in_format(written, "ISO8601")
    for spelling in _COMMON:
        left = np.flatnonzero(np.isnat(dates) & (written != ""))
        if len(left) and not np.isnat(_in_format(written[left[:1]], spelling)[0]):
            dates[left] = _in_format(written[left], spelling)
    for row in np.flatnonzero(np.isnat(dates) & (written != "")).tolist():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # an unknown time zone would be dropped with only a warning
                if len(texts[row]) > 100 or not re.search(r"\d{4}|\d[- ][A-Za-z]{3}[- ]\d\d", texts[row]):
                    raise ValueError("no year")
                dates[row] = pd.to_datetime(texts[row], utc=True).tz_localize(None).to_datetime64()
        except (ValueError, OverflowError, Warning):
            where = f"line {lines[row]}" if lines else f"reading {row}"
            raise UserError(
                f"{source}, {where}: {cells[row][:40]!r} is neither a number nor a date. Write dates as "
                "2024-01-31 12:00:00, with any time zone as an offset such as +01:00."
            ) from None
    return dates
