"""NMEA 0183: one reading for each fix, with the wind, current and temperature that were sent after it."""

import contextlib
import datetime
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import dates, files, text
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TrackOptions

_FIXES = ("RMC", "GGA", "GLL", "GNS")
_WIND, _WATER = Label("wind_speed", "knots"), Label("water_temperature", "degC")
# Each sentence's fields by pynmea2's names. MWV is left out, since its angle is from the bow.
_SENSORS = {
    "MTW": {"temperature": _WATER},
    "MWD": {"wind_speed_knots": _WIND, "direction_true": Label("wind_direction")},
    "VDR": {"current": Label("current_speed", "knots"), "deg_t": Label("current_direction")},
    "MDA": {
        "wind_speed_knots": _WIND,
        "direction_true": Label("wind_direction"),
        "water_temp": _WATER,
        "air_temp": Label("air_temperature", "degC"),
    },
}
_SENTENCE = re.compile(rf"\$[A-OQ-Z][A-Z]({'|'.join((*_FIXES, 'ZDA', *_SENSORS))}),[^$*]{{0,200}}(\*[0-9A-Fa-f]{{2}})?")
_LON, _LAT = Label("lon", "degrees"), Label("lat", "degrees")


def _has_fix(sentence: Any) -> bool:
    if sentence.sentence_type == "GGA":
        return sentence.gps_qual in range(1, 6)  # 6 and above are dead reckoning, typed in or simulated
    if sentence.sentence_type == "GNS":
        return bool(set(sentence.mode_indicator) & set("ADFPR"))
    return sentence.status == "A"


def _add_sentence(sentence: Any, rows: list[dict[Any, float]]) -> None:
    """A sentence with a new time of day starts a row."""
    kind = sentence.sentence_type
    fields: dict[Any, Any]
    if kind in _SENSORS:
        fields = {label: getattr(sentence, field) for field, label in _SENSORS[kind].items()}
    elif (clock := sentence.timestamp) is None:
        return
    else:
        fields = {"second": 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6}
        if kind in _FIXES and _has_fix(sentence) and sentence.lat and sentence.lon:
            if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
                raise ValueError("no hemisphere")
            fields |= {_LON: sentence.longitude, _LAT: sentence.latitude}
        if (kind == "ZDA" and sentence.year) or (kind == "RMC" and _LON in fields and sentence.datestamp):
            fields["day"] = (sentence.datestamp - datetime.date(1970, 1, 1)).days
    fields = {key: float(value) for key, value in fields.items() if value not in (None, "")}
    if "second" in fields and (not rows or rows[-1]["second"] != fields["second"]):
        rows.append({})
    if rows:
        rows[-1] = fields | rows[-1]


def _times(second: NDArray, day: NDArray) -> NDArray:
    """A row without a date takes it from the last that has one, or at the start from the first."""
    rolled, dated = dates.past_midnight(second), np.flatnonzero(np.isfinite(day))
    if not len(dated):
        return np.round(rolled * 1e6).astype("timedelta64[us]")
    source = dated[(np.searchsorted(dated, np.arange(len(day)), "right") - 1).clip(0)]
    unix = 86400 * day[source] + second[source] + (rolled - rolled[source])
    return np.round(unix * 1e6).astype("datetime64[us]")


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    import pynmea2

    # A serial line's noise is no text in any encoding, and NMEA itself is ASCII.
    files.require(path.stat().st_size, files.TEXT_BYTES, f"{path} holds {{}} bytes of text", "Split it.")
    raw = path.read_bytes()
    sentences = list(
        _SENTENCE.finditer(raw.decode(text.marked_encoding(raw[:1024]) or "latin-1", "replace").replace("\n", "$"))
    )
    checked = 2 * sum(bool(match[2]) for match in sentences) > len(sentences)
    rows: list[dict[Any, float]] = []
    damaged = 0
    for match in sentences:
        try:
            _add_sentence(pynmea2.parse(match[0], check=checked), rows)
        except (ValueError, TypeError, AttributeError, ArithmeticError):  # pynmea2 gives back a bad field as text
            damaged += 1
    if not any(_LON in row for row in rows):
        raise UserError(
            f"{path} holds no valid fix in an RMC, GGA, GLL or GNS sentence ({damaged} are damaged). Check that the "
            "receiver had a lock, and that the file is as it was logged."
        )
    notes = [f"{damaged} sentence(s) are damaged or fail their checksum, and were passed over."] * bool(damaged)

    def column(key: object) -> NDArray:
        return np.array([row.get(key, np.nan) for row in rows])

    time, fixed = _times(column("second"), column("day")), np.isfinite(column(_LON))
    if time.dtype.kind == "m":
        notes.append("No sentence gives the date, so the times are seconds since midnight.")
    labels = list(dict.fromkeys(key for row in rows for key in row if isinstance(key, Label)))
    columns = [time[fixed], *(column(label)[fixed] for label in labels)]
    yield Log(str(path), [Label("time"), *labels], columns.__getitem__, options, notes, attributes={0: {"zone": True}})
