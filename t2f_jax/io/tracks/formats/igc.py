"""IGC, the format of the flight recorders on balloons and sailplanes. Each B record is a fix."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import dates, text
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.columns import numeric_times
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TRACK, TrackOptions

# The time of day in UTC, then degrees and thousandths of minutes, and A for a fix in three dimensions.
_FIX = re.compile(r"B([012]\d)([0-5]\d)([0-5]\d)(\d\d)(\d{5})([NS])(\d{3})(\d{5})([EW])([AV])")
_DATE = re.compile(r"H[FOP]DTE(?:DATE)?[: ]*(\d\d)(\d\d)(\d\d)")


def _further_digits(line: str, extensions: dict[str, slice], code: str) -> float:
    """The fraction that an extension adds to a field: LAD to the latitude, LOD to the longitude, TDS to the time."""
    digits = line[extensions[code]] if code in extensions else ""
    return float(f"0.{digits}") if digits.isdigit() else 0.0


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    lines = text.read_lines(path, options.encoding or "latin-1", TRACK, [])
    declared = next((line[3:] for line in lines if re.match(r"I\d{6}[A-Z]", line)), "")
    extensions = {code: slice(int(a) - 1, int(b)) for a, b, code in re.findall(r"(\d\d)(\d\d)([A-Z]\w\w)", declared)}
    records = [line for line in lines if line.startswith("B")]
    fixes = [match for line in records if (match := _FIX.match(line))]
    # A recorder without a GPS altitude marks every fix with V.
    fixes = [fix for fix in fixes if fix[10] == "A"] or fixes
    if not fixes:
        raise UserError(
            f"{path} is an IGC file without a fix (a B record). Download the flight from the recorder again."
        )
    notes = [f"{len(records) - len(fixes)} fix(es) are void or damaged, and were passed over."] * (
        len(fixes) < len(records)
    )

    def angle(fix: re.Match, group: int, code: str) -> float:
        minutes = (int(fix[group + 1]) + _further_digits(fix.string, extensions, code)) / 1000
        return (int(fix[group]) + minutes / 60) * (-1 if fix[group + 2] in "SW" else 1)

    clock = [
        3600 * int(f[1]) + 60 * int(f[2]) + int(f[3]) + _further_digits(f.string, extensions, "TDS") for f in fixes
    ]
    seconds = dates.past_midnight(np.array(clock))
    date = next((match.groups() for line in lines if (match := _DATE.match(line))), ("0", "0", "0"))
    day = numeric_times.calendar(*(np.array([float(part)]) for part in reversed(date)))
    if np.isnat(day[0]):
        notes.append("No HFDTE record gives the date, so the times are seconds since midnight.")
    columns = [
        np.round(seconds * 1e6).astype("timedelta64[us]") if np.isnat(day[0]) else numeric_times.after(day, seconds),
        np.array([angle(fix, 7, "LOD") for fix in fixes]),
        np.array([angle(fix, 4, "LAD") for fix in fixes]),
    ]
    labels = [Label("time"), Label("lon", "degrees"), Label("lat", "degrees")]
    yield Log(str(path), labels, columns.__getitem__, options, notes, attributes={0: {"zone": True}})
