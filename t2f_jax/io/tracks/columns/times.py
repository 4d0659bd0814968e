"""Finding a log's clock, in one column or several, and reading it as UTC dates or as numbers."""

import re

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import dates, fill_values, names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.columns import numeric_times, zones
from t2f_jax.io.tracks.log import Log, is_ancillary, is_time_unit, words
from t2f_jax.io.tracks.readings import Needs

_PARTS = {
    "year": "year yr yy yyyy jahr",
    "month": "month mon mo mm monat",
    "day": "day dd dy dayofmonth tag",
    "yearday": "doy dayofyear yearday yday yd jday julianday",
    "hour": "hour hours hr hh h stunde",
    "minute": "minute minutes min mn mi mm",
    "second": "second seconds sec secs ss s sekunde",
    "millisecond": "millisecond milliseconds millis millisec milisec msec ms",
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_STEPS = {
    word: unit
    for unit, spellings in {
        "s": "s sec secs seconds", "ms": "ms msec millis milliseconds", "us": "us usec micros microseconds",
        "ns": "ns nsec nanos nanoseconds", "min": "min mins minutes", "h": "h hr hrs hours", "days": "days",
    }.items()
    for word in spellings.split()
}  # fmt: skip
_MONTHS = {name: k for k, name in enumerate(re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"), 1)}
# Names that can only be of a clock, with its unit.
_COUNTS = {
    "day": "days",
    "doy": "days",
    "dayofyear": "days",
    "yearday": "days",
    "hour": "h",
    "minute": "min",
    "second": "s",
}
_COUNTS |= {word: unit for word, unit in _STEPS.items() if len(word) > 3 or word == "sec"}
_HINTS = {"frame", "step", "tick", "ticks", "tow", "sow", "uptime", "clock", "stamp", "ts", "utc", "gmt", "year"}
# Words of a date on which something happened to the vehicle, as opposed to the date of a reading.
EVENT_WORDS = frozenset({"deploy", "deployment", "launch", "release", "recovery", "retrieval", "grounding", "drogue"})
_OF_DAY = ("hhmm", "hhmmss", "hrmn", "uhrzeit", "heure", "hora")


def rank(label: Label) -> int | None:
    """How well a column fits the time. The ranks of those that say UTC are even, and beat their equals."""
    key, fit = names.key(label.name), names.rank(label, "time")
    own = words(f"{label.name} {label.unit}")
    if key == "t" or is_ancillary(label) or own & {"zone", "timezone"}:
        return None
    if fit is None and (
        key in _OF_DAY or own & {*numeric_times.DAY_WORDS, "time", "datetime", "unix", "epoch", "posix"}
    ):
        fit = 9
    if fit is None:
        return None
    fit = 10 if own & EVENT_WORDS else fit
    return 2 * (9 if "local" in own else fit) + (not own & {"utc", "gmt"} or "local" in own)


def is_time(heading: str) -> bool:
    """Whether a heading may be that of a clock or a date."""
    label = names.split(heading)
    return rank(label) is not None or names.rank(label, "date") is not None or heading == "t"


def _date_rank(label: Label) -> int | None:
    if (fit := names.rank(label, "date")) is not None:
        return fit
    own = words(label.name)
    dated = ("date" in own and not own & EVENT_WORDS) or names.key(label.name) in (
        "yyyymmdd",
        "ddmmyy",
        "yymmdd",
        "mmddyy",
        "fecha",
    )
    return 9 if dated and "time" not in own and not is_ancillary(label) else None


def _single_letter_clock(log: Log, needs: Needs) -> int | None:
    """A column t or T that is the time. Of two, it is the lower-case one, or else the first."""
    letters = [
        i for i in log.unassigned() if names.key(log.name(i)) == "t" and not units.parse(log.labels[i].unit, "T")
    ]
    index = min(letters, key=lambda i: log.name(i) != "t", default=None)
    if index is None or log.name(index) == "t" or len(letters) > 1 or is_time_unit(log.labels[index].unit):
        return index
    leads = index < log.roles.get("x", 0) or (needs.channels is not None and "T" not in needs.channels)
    return index if leads and "date" not in log.roles else None


def _parts(log: Log) -> dict[str, int]:
    """Columns such as year, month and day. Of MM and mm, the first is the month."""
    parts: dict[str, int] = {}
    for part, spellings in _PARTS.items():
        for index in log.unassigned():
            key = re.sub("utc|gmt|local|gps", "", names.key(log.name(index)))
            fits = key in spellings.split() and (key != "mm" or part == "minute" or "year" in parts)
            if fits and index not in parts.values():
                parts.setdefault(part, index)
    return parts


def _is_date_text(log: Log, index: int) -> bool:
    sample = log.sample(index)
    return 2 * sum(map(dates.is_spelled, sample)) > len(sample)


def _texts(log: Log, index: int) -> list[str]:
    cells = log.cells(index).tolist()
    return cells if log.parse else [c.decode() if isinstance(c, bytes) else str(c) for c in cells]


def _column_dates(log: Log, index: int, needs: Needs) -> NDArray | None:
    """The dates in a column of dates or of text."""
    if log.cells(index).dtype.kind == "M":
        return log.cells(index).astype("datetime64[us]")
    if not _is_date_text(log, index):
        return None
    heading = re.sub(r"[\W_]", "", f"{log.name(index)}{log.labels[index].unit}".lower())
    said = {"ddmmyy": "dmy", "mmddyy": "mdy", "yymmdd": "ymd"}
    order = log.options.date_order or next((order for text, order in said.items() if text in heading), "")
    texts = zones.with_offsets(_texts(log, index))
    return dates.from_text(texts, log.lines, order, log.source, needs.dated is not False, log.notes)


def _months(log: Log, index: int) -> NDArray:
    if not any(cell.isalpha() for cell in log.sample(index, 5)):
        return log.numbers(index)
    codes, texts = log.categories(index)
    return np.array([_MONTHS.get(text[:3].lower(), np.nan) for text in texts])[codes]


def _days(log: Log, parts: dict[str, int], needs: Needs) -> NDArray | None:
    """The date of each reading, from a column of dates or from year, month and day."""
    if "date" in log.roles:
        index = log.roles["date"]
        if (days := _column_dates(log, index, needs)) is not None:
            return days
        return (
            numeric_times.days(log, index, log.numbers(index))
            if all(c[0].isdigit() for c in log.sample(index))
            else None
        )
    used: list[str] = [part for part in ("year", "month", "day") if part in parts]
    if len(used) < 3 and not {"year", "yearday"} <= parts.keys():
        return None
    used = used if len(used) == 3 else ["year", "yearday"]
    log.roles |= {part: parts[part] for part in used}
    year, *rest = ((_months if part == "month" else Log.numbers)(log, parts[part]) for part in used)
    if len(rest) == 2:
        days = numeric_times.calendar(year, *rest)
    else:
        day = np.floor(rest[0]) if "hour" in parts else rest[0]
        days = numeric_times.after(
            numeric_times.calendar(year, np.ones(len(year)), np.ones(len(year))), (day - 1) * 86400
        )
    if (wrong := np.isnat(days) & np.isfinite(year + sum(rest))).mean() > 0.1:
        raise UserError(f"{log.where(int(wrong.argmax()))}: its {', '.join(used)} are no date. Correct them.")
    return days


def _seconds_of_day(log: Log, index: int, stated: str, beside_date: bool) -> NDArray | None:
    """Seconds since midnight, if a column holds times of day."""
    cells = log.cells(index)
    if cells.dtype.kind in "Mm":
        return cells / np.timedelta64(1, "s") if cells.dtype.kind == "m" else None
    if _is_date_text(log, index):
        return dates.clock_seconds(_texts(log, index), rolling=not beside_date)
    seconds = numeric_times.time_of_day(log, index, log.numbers(index), stated, beside_date)
    if seconds is not None:
        log.notes.append(f"{log.name(index)} was read as hours, minutes and seconds written without colons.")
    return seconds if seconds is None or beside_date else dates.past_midnight(seconds)


def _numbers(log: Log, index: int, stated: str, needs: Needs, geographic: bool) -> tuple[NDArray, str]:
    values = log.numbers(index)
    values = np.where(fill_values.marked(values, "", False), np.nan, values)
    if names.key(log.name(index)) in ("sec", "secs"):  # as ROS writes them
        for fraction in log.best_candidates(
            lambda label: 0 if names.key(label.name) in ("nsec", "nsecs", "nanosec") else None
        )[:1]:
            values = values + 1e-9 * log.numbers(fraction)
    if units.has_epoch(stated):
        return dates.from_numbers(values, stated, log.attributes.get(index, {}).get("calendar", "")), stated
    if "time" not in log.options.given_units() and log.earlier_notes is None:
        strict = bool(needs.dated or (geographic and needs.dated is None))
        if not units.parse(stated, "time") and (moments := numeric_times.digit_dates(values)) is not None:
            return zones.to_utc(log, moments, [index], needs.dated), ""
        if (moments := numeric_times.epoch_dates(log, index, values, stated, needs.dated, strict)) is not None:
            return moments, ""
    return values, stated


def _join_date_and_time(log: Log, parts: dict[str, int], seconds: NDArray | None, needs: Needs) -> NDArray | None:
    """Dates from a day and a time of day."""
    used = [part for part in _SECONDS if part in parts] if seconds is None and "hour" in parts else []
    if (days := _days(log, parts, needs)) is None:
        return None
    if used and ((len(used) == 1 and len(log.name(parts["hour"])) == 1) or (days > days.astype("datetime64[D]")).any()):
        used = []  # h may be a height, and a date may have its hour
    if used and _is_date_text(log, parts["hour"]):
        seconds, used = _seconds_of_day(log, parts["hour"], "", True), ["hour"]
    elif used:
        seconds = np.sum([log.numbers(parts[part]) * _SECONDS[part] for part in used], 0)
    log.roles |= {part: parts[part] for part in used}
    moments = days if seconds is None else numeric_times.after(days.astype("datetime64[D]"), seconds)
    columns = [index for role, index in log.roles.items() if role in ("time", "date", *_PARTS)]
    return zones.to_utc(log, moments, columns, needs.dated)


def _has_dates(log: Log, index: int) -> bool:
    sample = log.sample(index, 5)
    return log.cells(index).dtype.kind == "M" or (_is_clock(sample) and dates.clock_seconds(sample) is None)


def _choose(log: Log, parts: dict[str, int], needs: Needs) -> int | None:
    if not {"year", "month", "day"} <= parts.keys() and "date" not in log.given:
        log.roles |= dict(zip(["date"], log.best_candidates(_date_rank), strict=False))
    if "time" in log.given or "time" in log.roles:
        return log.roles.get("time")
    best = log.best_candidates(rank)
    universal = [i for i in log.unassigned() if (fit := rank(log.labels[i])) is not None and fit % 2 == 0]
    if len(universal) == 1 and best != universal and all(_has_dates(log, i) for i in (*best, *universal)):
        log.roles["time"] = universal[0]
        return universal[0]
    if len(best) == 1 and best[0] == parts.get("second") and parts.keys() & {"hour", "minute"}:
        return None
    if not best or (rank(log.labels[best[0]]) or 0) >= 18:
        if (letter := _single_letter_clock(log, needs)) is not None:
            log.roles["time"] = letter
        elif len(best) > 1 and len(spelled := [i for i in best if _is_date_text(log, i)]) == 1:
            log.roles["time"] = spelled[0]
    return log.assign("time", rank)


def _find_unnamed_clock(log: Log, parts: dict[str, int]) -> int | None:
    """A log is no steady field just because its clock has a name that is not known."""
    if "date" in log.roles:
        return log.roles.pop("date")
    spelled = [i for i in log.unassigned() if log.cells(i).dtype.kind in "Mm" or _is_clock(log.sample(i, 5))]
    clocks = spelled or [i for i in parts.values() if names.key(log.name(i)) in _COUNTS]
    if len(clocks) > 1:
        raise log.tie_error("time", clocks)
    hints = [i for i in log.unassigned() if words(log.name(i)) & _HINTS and log.cells(i).ndim == 1]
    if not clocks and (hints := [i for i in hints if len(log.categories(i)[1]) > 1]):
        raise UserError(
            f"{log.source} is missing time, unless {log.name(hints[0])} is its clock. Give "
            f"--track_columns=time={log.name(hints[0])} if so, or --track_columns=time=none for a steady field."
        )
    return clocks[0] if clocks else None


def _is_clock(sample: list[str]) -> bool:
    return bool(sample) and all(re.search(r"\d:\d\d|\d{4}-\d\d-\d\d|\d[/.]\d\d?[/.]\d\d", cell) for cell in sample)


def read(log: Log, needs: Needs, geographic: bool) -> tuple[NDArray | None, str]:
    """Dates, or numbers and the unit that the log gives them, or None if it has no time."""
    if log.given.get("time") == "none":
        return None, ""
    parts = _parts(log)
    index = _choose(log, parts, needs)
    has_day = "date" in log.roles or "year" in parts
    if index is None:
        if has_day and (moments := _join_date_and_time(log, parts, None, needs)) is not None:
            return moments, ""
        if {"hour", "minute"} <= parts.keys() <= _SECONDS.keys():
            log.roles |= parts
            return dates.past_midnight(np.sum([log.numbers(i) * _SECONDS[part] for part, i in parts.items()], 0)), "s"
        if (index := _find_unnamed_clock(log, parts)) is None:
            return None, ""
        log.roles["time"], has_day = index, False
    label = log.labels[index]
    stated = log.options.given_units().get("time", label.unit)
    if not stated:
        stated = next((_STEPS[word] for word in sorted(words(label.name)) if word in _STEPS), "")
        stated = stated or _COUNTS.get(names.key(label.name), "")
    if (log.earlier_notes is None or log.cells(index).dtype.kind != "f") and (
        seconds := _seconds_of_day(log, index, stated, has_day)
    ) is not None:
        if has_day and (moments := _join_date_and_time(log, parts, seconds, needs)) is not None:
            return moments, ""
        if log.cells(index).dtype.kind != "m":
            log.notes.append("The times have no date, and were read as seconds since midnight.")
        return (dates.past_midnight(seconds) if has_day else seconds), "s"
    if "date" in log.roles and any(re.match(r"\d\d?:\d\d", cell) for cell in log.sample(index, 5)):
        # Times of day with an offset or a Z after them.
        pairs = zip(_texts(log, log.roles["date"]), _texts(log, index), strict=True)
        texts = [f"{day} {cell}" if day.strip() and cell.strip() else "" for day, cell in pairs]
        return dates.from_text(texts, log.lines, log.options.date_order, log.source, True, log.notes), ""
    if (moments := _column_dates(log, index, needs)) is not None:
        log.roles.pop("date", None)
        aware = log.earlier_notes is not None or log.attributes.get(index, {}).get("zone")
        return moments if aware else zones.to_utc(log, moments, [index], needs.dated), ""
    values, stated = _numbers(log, index, stated, needs, geographic)
    if values.dtype.kind != "M" and has_day and needs.dated is not False and "time" not in log.given:
        return _beside_date(log, parts, values, stated, needs)
    log.roles.pop("date", None)
    return values, stated


def _beside_date(log: Log, parts: dict[str, int], values: NDArray, stated: str, needs: Needs) -> tuple[NDArray, str]:
    """Plain numbers beside a date: the date is the clock if it has an hour, or if the numbers restart with it."""
    index = log.roles.pop("time")
    days, unit = _join_date_and_time(log, parts, None, needs), units.parse(stated, "time")
    if days is not None and len(np.unique(days)) >= len(np.unique(values)) > 1:
        return days, ""
    log.roles["time"] = index
    if days is not None and ((np.diff(values) < 0) & (np.diff(days) > np.timedelta64(0, "s"))).any():
        if unit is None:
            raise UserError(
                f"{log.source}: {log.name(index)} starts again each day. Give its unit, as in --track_units=time=h "
                "or --track_units=time=hhmm."
            )
        return numeric_times.after(days, values * unit.scale), ""
    for role in ("date", *_PARTS):
        log.roles.pop(role, None)
    log.notes.append(f"{log.name(index)} holds plain numbers, so the date beside it was not used.")
    return values, stated
