"""GPX 1.0 and 1.1. Each track is a vehicle; waypoints and routes are no part of one."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, text
from t2f_jax.io.tracks.log import Log, from_records
from t2f_jax.io.tracks.options import TRACK, TrackOptions

# Garmin's extensions and their like, which are in °C.
_TEMPERATURES = {"wtemp": "water_temperature", "atemp": "air_temperature", "temp": "temp", "temperature": "temp"}


def _row(point: Any, name: str) -> dict[str, Any]:
    row = {"vehicle": name, "time": point.time.isoformat() if point.time else ""}
    row |= {"lon": point.longitude, "lat": point.latitude}
    for element in (each for extension in point.extensions for each in extension.iter()):
        if column := _TEMPERATURES.get(str(element.tag).rpartition("}")[2].lower()):
            row[f"{column} (degC)"] = element.text
    return row


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    import gpxpy

    notes: list[str] = []
    declared = re.search(rb"\A<\?xml[^>]*encoding=.(ISO-8859-\d|windows-125\d)", files.head(path), re.IGNORECASE)
    lines = text.read_lines(path, options.encoding or (declared[1].decode() if declared else ""), TRACK, notes)
    try:
        tracks = gpxpy.parse(re.sub(r"\A\s*<\?xml[^>]*>", "", "\n".join(lines))).tracks
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise files.damaged(path, "GPX", error) from None
    titles = [track.name or path.stem for track in tracks]
    titles = [f"{title} {number}" if titles.count(title) > 1 else title for number, title in enumerate(titles, 1)]
    rows = [
        _row(point, title)
        for title, track in zip(titles, tracks, strict=True)
        for segment in track.segments
        for point in segment.points
        if point.type_of_gpx_fix != "none"
    ]
    if not rows:
        raise UserError(f"{path} holds no track points, only waypoints or routes if any. Export the track log.")
    if len(tracks) == 1:  # receivers give every track one name, such as ACTIVE LOG
        rows = [row | {"vehicle": ""} for row in rows]
    if not any(row["time"] for row in rows):
        raise UserError(f"{path} has no times in its track points. Export the recorded track, with its times.")
    yield from_records(path, rows, options, notes)
