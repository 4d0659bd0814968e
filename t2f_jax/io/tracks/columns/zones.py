"""The time zone of a log's clock."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names
from t2f_jax.io.tracks.log import Log, words
from t2f_jax.io.tracks.options import TRACK

# Hours ahead of UTC. None marks letters that stand for several zones, or for one that the log does not name.
_LETTERS = {
    "UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3,
    "SAST": 2, "AWST": 8, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "ACST": 9.5, "AEST": 10, "AEDT": 11, "NZST": 12,
    "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4,
    "BRT": -3, "CDT": -5, "CST": None, "IST": None, "BST": None, "AST": None, "LST": None, "LDT": None,
}  # fmt: skip
_OFFSET = re.compile(r"(?:(?:UTC|GMT) ?|^|(?<=[ (\[]))([-+]) ?(\d\d?)(?::?(\d\d)|(\.\d+))?(?![\d-])", re.IGNORECASE)
_REGION = re.compile(
    r"\b(Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
)
_STATEMENT = re.compile(r"(?i:time[ _]?zone|utc[ _]offset|\btimes?\b|\btz\b|\bclock\b)[\s\"',;:=]*(.*)")
_STATED_IN_CELL = re.compile(
    r"\d:\d\d(:\d\d([.,]\d+)?)? ?([ap]m ?)?(Z|UTC|GMT|[A-Z]{1,3}[SDE][TZ]|[-+]\d\d)|T\d{6}Z", re.IGNORECASE
)
_REMEDY = f"Give its zone with {TRACK}zone=+01:00 or {TRACK}zone=Europe/Oslo, or {TRACK}zone=UTC."


def _zone(text: str, source: str) -> datetime.tzinfo | None:
    """The zone that a text names, if any."""
    text = text.replace("−", "-").strip()
    if match := _REGION.search(text):
        try:
            return zoneinfo.ZoneInfo(match[0])
        except (KeyError, ValueError, OSError):
            raise UserError(f"{source}: the time zone {match[0]} is unknown. {_REMEDY}") from None
    if (match := _OFFSET.search(text)) and int(match[2]) <= 14:
        ahead = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        return datetime.timezone(datetime.timedelta(hours=ahead if match[1] == "+" else -ahead))
    for word in sorted(word.upper() for word in words(text) if word.upper() in _LETTERS):
        if (hours := _LETTERS[word]) is None:
            raise UserError(f"{source} keeps its time in {word}, which may mean several zones. {_REMEDY}")
        return datetime.timezone(datetime.timedelta(hours=hours))
    return None


def with_offsets(cells: list[str]) -> list[str]:
    """Dates that end in letters such as CET, with the offset in their place."""
    if not any(cell.rpartition(" ")[2].rstrip() in _LETTERS.keys() - {"UTC", "GMT", "Z"} for cell in cells[:50]):
        return cells
    offsets = {name: f"{int(h):+03}:{int(h % 1 * 60):02}" for name, h in _LETTERS.items() if h is not None}
    return [
        f"{a}{offsets[b]}" if b in offsets else f"{a} {b}" for a, _, b in (c.strip().rpartition(" ") for c in cells)
    ]


def _shift_to_utc(dates: NDArray, zone: datetime.tzinfo, source: str) -> NDArray:
    if (offset := zone.utcoffset(None)) is not None:
        return dates - np.timedelta64(offset)
    for ambiguous in ("NaT", "infer"):
        try:
            local = pd.DatetimeIndex(dates).tz_localize(zone, ambiguous=ambiguous, nonexistent="NaT")
        except Exception:  # its class depends on the version of pandas
            break
        result = local.tz_convert(None).to_numpy("datetime64[us]")
        if np.isnat(result).sum() == np.isnat(dates).sum():
            return result
    raise UserError(
        f"{source} has times that {zone} skips or repeats when its clocks change. If the logger kept one offset "
        f"throughout, give it, as in {TRACK}zone=+01:00; otherwise remove that hour."
    )


def _by_column(log: Log, dates: NDArray) -> NDArray | None:
    """With a column that gives each reading's zone."""
    for index in log.best_candidates(
        lambda a: 0 if names.key(a.name) in ("timezone", "tz", "tzcd", "utcoffset") else None
    )[:1]:
        codes, texts = log.categories(index)
        dates = dates.copy()
        for code, text in enumerate(texts):
            if (zone := _zone(f"+{text}" if text[:1].isdigit() else text, log.source)) is None:
                raise UserError(f"{log.source}: {text!r} in {log.name(index)} is no time zone. {_REMEDY}")
            dates[codes == code] = _shift_to_utc(dates[codes == code], zone, log.source)
        log.notes.append(f"The times were brought to UTC by the column {log.name(index)}.")
        return dates
    return None


def _above_header(log: Log) -> datetime.tzinfo | None:
    """From a line such as "All times are UTC-5". One with a date of its own says when the file was made."""
    for line in log.preamble.split("\n")[:-1]:
        if (match := _STATEMENT.search(line)) and not re.search(r"\d{4}-\d\d|\d/\d|\d:\d\d:", line):
            marked = (
                re.search(r"(?i)zone|offset|tz|utc|gmt", line) or set(re.findall("[A-Z]{3,4}", line)) & _LETTERS.keys()
            )
            if marked and (zone := _zone(match[1], log.source)):
                return zone
    return None


def to_utc(log: Log, dates: NDArray, columns: list[int], dated: bool | None) -> NDArray:
    """Applies the zone that the user, the headings of `columns`, a column or the preamble gives."""
    if any(_STATED_IN_CELL.search(cell) for index in columns for cell in log.sample(index, 5)):
        return dates
    heading = " ".join(f"{log.name(index)} ({log.labels[index].unit})" for index in columns)
    if log.options.zone:
        if (zone := _zone(log.options.zone, log.source)) is None:
            raise UserError(f"{TRACK}zone={log.options.zone} is not understood. {_REMEDY}")
    elif dated is False:
        return dates
    elif (zone := _zone(heading, log.source)) is None:
        if (universal := _by_column(log, dates)) is not None:
            return universal
        zone = _above_header(log)
    if zone is None and words(heading) & {"local", "lt"}:
        raise UserError(f"{log.source} keeps local time, and does not say where. {_REMEDY}")
    if zone is None or zone == datetime.UTC:
        return dates
    log.notes.append(f"The times are in {zone}, and were brought to UTC; {TRACK}zone=NAME sets another zone.")
    return _shift_to_utc(dates, zone, log.source)
