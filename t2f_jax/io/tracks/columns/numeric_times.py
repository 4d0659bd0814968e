"""Times that are written as numbers: counts from a well-known origin, and digits that spell a date or an hour."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import dates, names, units
from t2f_jax.io.tracks.cleaning.clock import usual_step
from t2f_jax.io.tracks.log import Log, words
from t2f_jax.io.tracks.options import TRACK

_UNIX = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_UNIX_RANGE = (6.3e8, 3e9)  # 1990 to 2065
# What they are called, words that name them in a heading, their usual values, and 1 January 1970.
_DAY_NUMBERS = (
    ("MATLAB's day numbers (datenum)", {"datenum", "matlab", "mtime", "dnum"}, (713_000, 754_000), 719_529),
    ("Julian dates", {"jd", "julian"}, (2_434_000, 2_475_000), 2_440_587.5),
    ("modified Julian dates", {"mjd"}, (50_000, 70_000), 40_587),
    ("a spreadsheet's dates", {"excel"}, (20_000, 50_000), 25_569),
)
DAY_WORDS = frozenset({"datenum", "mtime", "dnum", "mjd", "jd"})


def after(days: NDArray, seconds: NDArray) -> NDArray:
    return days.astype("datetime64[us]") + np.round(seconds * 1e6).astype("timedelta64[us]")


def calendar(year: NDArray, month: NDArray, day: NDArray) -> NDArray:
    """NaT where there is no such day. Years of two digits lie from 1969 to 2068."""
    year = year + np.where(year > 99, 0, np.where(year < 69, 2000, 1900))
    valid = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1) & (day < 32)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    moments = after(months, np.where(valid, day - 1, 0) * 86400)
    return np.where(valid & (moments.astype("datetime64[M]") == months), moments, np.datetime64("NaT", "us"))


def clock_digits(values: NDArray, form: str) -> NDArray | None:
    """Seconds since midnight, if every value is a time of day in the form "hhmmss" or "hhmm"."""
    values = np.where(np.isinf(values), np.nan, values) * (100 if form == "hhmm" else 1)
    hour, minute, second = values // 10_000, values // 100 % 100, values % 100
    wrong = (values < 0) | (values > 240_000) | (minute > 59) | (second >= 60)
    return None if wrong.any() else 3600 * hour + 60 * minute + second


def _evenness(values: NDArray) -> float:
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return float(np.mean(abs(steps - np.median(steps)) < 0.05 * np.median(steps))) if len(steps) else 0.0


def time_of_day(log: Log, index: int, values: NDArray, stated: str, beside_date: bool) -> NDArray | None:
    """Seconds since midnight, if the heading, leading zeros or jumps at each 60 show that numbers are HHMMSS."""
    heading = names.key(f"{log.name(index)} {stated}".replace("/", ""))
    if form := "hhmmss" if "hhmmss" in heading else "hhmm" if "hhmm" in heading or "hrmn" in heading else "":
        if (seconds := clock_digits(values, form)) is None:
            raise UserError(f"{log.source}: {log.name(index)} holds numbers that are no time as {form}. Correct them.")
        return seconds
    known = values[np.isfinite(values)]
    if units.parse(stated, "time") or stated == "1" or not len(known):
        return None
    digits = [cell.replace(",", ".").split(".")[0] for cell in log.sample(index)]
    widths = {len(cell) for cell in digits}
    padded = len(widths) == 1 and any(cell.startswith("0") for cell in digits) and widths <= {4, 6}
    form = "hhmm" if widths == {4} or (not padded and known.max() <= 2400) else "hhmmss"
    if (seconds := clock_digits(values, form)) is None:
        return None
    more_even = _evenness(seconds) - _evenness(values)
    if beside_date:
        return seconds if padded or more_even > 0 or (known.max() >= 10_000 and more_even == 0) else None
    # Plain counts that happen to have no minute or second above 59 are rare among a dozen values.
    skips = len(np.unique(known)) >= 12 and known.max() >= 10_000 and np.ptp(known // 100) > 0
    return seconds if form == "hhmmss" and (padded or skips) and more_even >= 0 else None


def digit_dates(values: NDArray, widths: tuple[int, ...] = (8, 10, 12, 14)) -> NDArray | None:
    """Dates, if every number is YYYYMMDD, with or without HH, HHMM or HHMMSS after it."""
    known = np.isfinite(values)
    for width in widths if known.any() else ():
        day, rest = np.divmod(values, 10.0 ** (width - 8))
        if (
            day[known].min() > 19_500_000
            and day[known].max() < 20_700_000
            and (width == 14 or not (rest % 1 > 0).any())
        ):
            seconds = clock_digits(rest * 10.0 ** (14 - width), "hhmmss")
            days = calendar(day // 10_000, day // 100 % 100, day % 100)
            if seconds is not None and not np.isnat(days[known]).any():
                return after(days, seconds)
    return None


def days(log: Log, index: int, values: NDArray) -> NDArray | None:
    """The dates in a column of numbers such as 20240314 or 140324."""
    known = np.isfinite(values)
    if (moments := digit_dates(values, (8,))) is not None or not known.any():
        return moments
    if (values % 1 > 0).any() or values[known].min() < 10_100:
        return None
    width = 8 if values[known].max() > 999_999 else 6
    heading = names.key(f"{log.name(index)} {log.labels[index].unit}".replace("/", ""))
    spellings = {"dmy": "ddmmyy", "mdy": "mmddyy", "ymd": "yymmdd"}
    said = log.options.date_order or next((order for order, text in spellings.items() if text in heading), "")
    year = 10.0 ** (width - 4)
    first, second, last = values // (100 * year), values // year % 100, values % year
    orders = {"dmy": (last, second, first), "mdy": (last, first, second), "ymd": (first, second, last)}
    fitting = {order: calendar(*parts) for order, parts in orders.items() if order == (said or order)}
    fitting = {order: moments for order, moments in fitting.items() if not np.isnat(moments[known]).any()}
    # Of a log that passes midnight, the right order gives days that follow one another.
    close = {o: d for o, d in fitting.items() if (np.diff(np.unique(d[known])) == np.timedelta64(1, "D")).any()}
    fitting = close if len(close) == 1 else fitting
    if len({moments[known][0] for moments in fitting.values()}) > 1:
        raise UserError(
            f"{log.source}: the date {values[known][0]:0{width}.0f} may be in the order {' or '.join(fitting)}. "
            f"Give {TRACK}date_order={next(iter(fitting))} or another."
        )
    for order in list(fitting)[:1]:
        log.notes.append(f"Dates were read in the order {order}; {TRACK}date_order sets another.")
        return fitting[order]
    return None


def _unix(log: Log, index: int, values: NDArray, stated: str, dated: bool | None) -> NDArray | None:
    heading = words(f"{log.name(index)} {stated}")
    named, unit = bool(heading & {"unix", "unixtime", "epoch", "posix"}), units.parse(stated, "time")
    middle = pd.Series(values).median()
    for name, scale in _UNIX.items():
        if unit and not np.isclose(unit.scale, scale, atol=0):
            continue
        low, high = (1e8, 1e10) if named else _UNIX_RANGE
        if not low < middle * scale < high or (dated is False and not named and (unit or scale == 1)):
            continue
        if "gps" in heading and not named:
            raise UserError(
                f"{log.source}: {log.name(index)} may count from 1970 or from GPS's 1980. Give "
                f"{TRACK}units='time={name} since 1970-01-01' or {TRACK}units='time={name} since 1980-01-06'."
            )
        log.notes.append(f"The times were read as Unix time, in {name}; {TRACK}units=time=s keeps plain numbers.")
        return dates.from_numbers(values, f"{name} since 1970-01-01")
    return None


def _day_numbers(log: Log, index: int, values: NDArray, stated: str, strict: bool) -> NDArray | None:
    known, heading = values[np.isfinite(values)], words(f"{log.name(index)} {stated}")
    unit, step = units.parse(stated, "time"), usual_step(np.unique(known))
    if unit and unit.scale != 86400:
        return None
    # Ten minutes are 0.00694 days. No logger that counts seconds has such a step.
    whole = step > 0 and abs(step * 86400 - round(step * 86400)) < 0.1 and abs(step * 1e3 - round(step * 1e3)) > 1e-3
    for kind, naming, (low, high), origin in _DAY_NUMBERS:
        inside = low < known.min() and known.max() < high
        named = heading & naming and low / 2 < known.min()
        if named or (inside and (strict or low > 1e5) and (unit or (whole and step < 1))):
            log.notes.append(f"The times were read as {kind}; {TRACK}units=time=s keeps plain numbers.")
            return after(np.zeros(len(values), "datetime64[us]"), np.round((values - origin) * 86400, 3))
        if inside and strict and not unit and 0 < step < 0.3:
            remedy = f"rename the column to {min(naming)}"
            if "excel" in naming:
                remedy = f"give {TRACK}units='time=days since 1899-12-30'"
            raise UserError(
                f"{log.source} has times such as {known.max():.10g}, which look like {kind}. If so, {remedy}; "
                f"if not, give {TRACK}units=time=s."
            )
    return None


def epoch_dates(log: Log, index: int, values: NDArray, stated: str, dated: bool | None, strict: bool) -> NDArray | None:
    """Dates, if the numbers count from a well-known origin. `strict` refuses those that only may."""
    if stated == "1" or not np.isfinite(values).any():
        return None
    moments = _unix(log, index, values, stated, dated)
    return _day_numbers(log, index, values, stated, strict) if moments is None else moments
