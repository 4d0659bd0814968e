"""Slocum gliders: the text that dbd2asc makes of their data files, and the dialogue that they send at the surface."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, text
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.log import Log, NoLogError, from_records
from t2f_jax.io.tracks.options import TRACK, TrackOptions

# Of the two thousand sensors that a file may hold, these are read unless the user names others.
_SENSORS = re.compile(
    r"(sci_)?m_present_time|m_(gps_)?(lat|lon)|m_(final_|initial_)?water_v[xy]|m_depth|sci_water_temp"
)
_UNITS = {"timestamp": "seconds since 1970-01-01", "lat": "ddmm", "lon": "ddmm"}
_NUMBER = r"([-+]?\d[\d.]*(?:[eE][-+]?\d+)?)"
_CLOCK = re.compile(r"Curr Time: +\w{3} +(\w{3} +\d+ +\d\d:\d\d:\d\d +\d{4})")
_FIX = re.compile(rf"GPS Location: +{_NUMBER} N +{_NUMBER} E +measured +{_NUMBER} secs ago")
_CURRENT = re.compile(rf"sensor:(m_(?:final_)?water_v[xy])\(m/s\)={_NUMBER} +{_NUMBER} secs ago")
_SURFACING = 3600  # seconds, within which a fix and a current are of the same visit to the surface


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    """Lines of tags come first, then the sensors' names, units and sizes in bytes, and then one row for each cycle."""
    if b"DBD_ASC" not in files.head(path)[:60]:
        raise UserError(f"{path} is a Slocum glider's binary file. Convert it to text with dbd2asc, and give that.")
    lines = text.read_lines(path, options.encoding, TRACK, [])
    count = next((index for index, line in enumerate(lines) if not re.match(r"\w+:", line)), len(lines))
    tags = {name: value.strip() for name, _, value in (line.partition(":") for line in lines[:count])}
    first = count + int(tags.get("num_label_lines", 3))
    sensors, stated = (line.split() for line in [*lines[count:], "", ""][:2])
    if len(lines) < first or len(sensors) != len(stated):
        raise files.damaged(path, "a Slocum glider's data", "its sensors' names and units are incomplete")
    if not {"m_lat", "m_gps_lat"} & set(sensors) and "y" not in options.given_names():
        raise NoLogError(f"{path} has no m_lat or m_gps_lat. Give the flight computer's files, such as .sbd or .dbd.")
    wanted = [i for i, name in enumerate(sensors) if _SENSORS.fullmatch(name) or name in options.given_names().values()]
    rows, numbers, damaged = [], [], 0
    for number, line in enumerate(lines[first:], first + 1):
        if len(cells := line.split()) == len(sensors):
            rows.append([cells[index] for index in wanted])
            numbers.append(number)
        else:
            damaged += bool(cells)
    try:
        table = np.array(rows, float).reshape(len(rows), len(wanted))
    except ValueError as error:
        raise files.damaged(path, "a Slocum glider's data", error) from None

    def column(index: int) -> NDArray:
        return table[:, index]

    # A segment is named for its glider, the year, the day, the mission and its own number.
    glider = re.fullmatch(r"(.+?)([-_]\d+){4}", tags.get("filename", ""))
    yield Log(
        str(path),
        [Label(sensors[index], _UNITS.get(stated[index], stated[index])) for index in wanted],
        column,
        options,
        [f"{damaged} row(s) are incomplete, and were passed over."] * bool(damaged),
        lines=numbers,
        parts=np.full(len(rows), glider[1], object) if glider else None,
    )


@contextlib.contextmanager
def open_dialogue(path: Path, options: TrackOptions) -> Iterator[Log]:
    """One reading for each fix. The dialogue is repeated during a surfacing, and its current counts once."""
    files.require(path.stat().st_size, files.TEXT_BYTES, f"{path} holds {{}} bytes of text", "Split it.")
    records: list[dict[str, Any]] = []
    seen: set[tuple] = set()
    for block in path.read_bytes().decode("latin-1").split("Vehicle Name:")[1:]:
        if not (clock := _CLOCK.search(block)) or not (fix := _FIX.search(block)) or float(fix[3]) > _SURFACING:
            continue
        time = pd.to_datetime(" ".join(clock[1].split()), format="%b %d %H:%M:%S %Y", errors="coerce")
        vehicle = block.split()[0]
        record = {"vehicle": vehicle, "time": str(time - pd.Timedelta(seconds=round(float(fix[3]))))}
        record |= {"lon (ddmm)": fix[2], "lat (ddmm)": fix[1]}
        current = {f"{name} (m/s)": value for name, value, age in _CURRENT.findall(block) if float(age) <= _SURFACING}
        if (key := (vehicle, *current.values())) not in seen:
            seen.add(key)
            record |= current
        records.append(record)
    if not records:
        raise NoLogError(f"{path} is a Slocum glider's dialogue without a recent fix. Give those of its surfacings.")
    yield from_records(path, records, options, [])
