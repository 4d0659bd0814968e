"""GeoJSON: points that each have a time, or lines with a list of times. A plain JSON list of readings is read too."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names, text
from t2f_jax.io.tracks.columns import sensors, times
from t2f_jax.io.tracks.formats import own_output
from t2f_jax.io.tracks.log import Log, NoLogError, from_records
from t2f_jax.io.tracks.options import TRACK, TrackOptions

Record = dict[str, Any]
# The format has no place for time. These are the lists that converters, map libraries and OGC's moving features use.
_TIME_LISTS = {"coordtimes", "times", "timestamps", "datetimes"}


def _parse(path: Path, options: TrackOptions, notes: list[str]) -> Any:
    """One JSON text, or a list of them if there is one on each line."""
    lines = [line.lstrip("\x1e") for line in text.read_lines(path, options.encoding, TRACK, notes) if line.strip()]
    try:
        return json.loads("\n".join(lines))
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise files.damaged(path, "JSON", error) from None
    try:
        return [json.loads(line) for line in lines]
    except json.JSONDecodeError as error:
        raise files.damaged(path, "JSON", error) from None


def _scalars(properties: Record) -> Record:
    return {name: value for name, value in properties.items() if not isinstance(value, list | dict)}


def _flatten(values: list) -> list:
    return [item for part in values for item in part] if values and all(isinstance(v, list) for v in values) else values


def _records(feature: Record) -> list[Record]:
    """One for each vertex. A property that lists a value for each vertex is a column."""
    geometry = feature.get("temporalGeometry") or feature.get("geometry") or {}
    kind, vertices = geometry.get("type"), geometry.get("coordinates") or []
    if kind not in ("Point", "MultiPoint", "LineString", "MultiLineString", "MovingPoint"):
        return []
    vertices = [vertices] if kind == "Point" else _flatten(vertices) if kind == "MultiLineString" else vertices
    properties = {n: v for n, v in (feature.get("properties") or {}).items() if not names.is_position(n)}
    lists = {}
    for name, values in (properties | (properties.get("coordinateProperties") or {}) | geometry).items():
        if name != "coordinates" and isinstance(values, list) and len(values := _flatten(values)) == len(vertices):
            lists["time" if names.key(name) in _TIME_LISTS else name] = values
    shared = _scalars(properties)
    if kind != "Point":  # a line's single time is only that of its start
        shared = {name: value for name, value in shared.items() if not times.is_time(name)}
    return [
        {"lon": vertex[0], "lat": vertex[1]}
        | ({"time": vertex[3]} if len(vertex) > 3 and kind != "Point" else {})
        | shared
        | _scalars({name: values[index] for name, values in lists.items()})
        for index, vertex in enumerate(vertices)
        if len(vertex) >= 2
    ]


def _require_degrees(path: Path, document: Record) -> None:
    """Before RFC 7946, a file could name another coordinate system."""
    system = json.dumps(document.get("crs") or "CRS84")
    if not re.search(r"CRS:?84|\b(4326|4258|4269|4979)\b", system):
        raise UserError(f"{path} is in the coordinate system {system[:100]}. Export it in WGS 84 (EPSG:4326).")


def _has_readings(records: list[Record]) -> bool:
    """Places with neither a time nor a velocity are stations or marks. One alone describes a file or a site."""
    headings = {name for record in records for name in record}
    return len(records) > 1 and any(
        times.is_time(h) or sensors.velocity_rank(names.split(h)) is not None for h in headings
    )


def _read(path: Path, options: TrackOptions) -> Log:
    notes: list[str] = []
    document = _parse(path, options, notes)
    if isinstance(document, dict):
        own_output.refuse_by_source(path, document)
        _require_degrees(path, document)
        document = document.get("features") or [document]
    items = [item for item in (document if isinstance(document, list) else []) if isinstance(item, dict)]
    features = [item for item in items if item.keys() & {"geometry", "temporalGeometry"}]
    if (
        not features
        and _has_readings(items)
        and any(names.rank(names.split(name), "x") is not None for name in items[0])
    ):
        return from_records(path, [_scalars(item) for item in items], options, notes)
    parts = [(_records(feature), (feature.get("geometry") or {}).get("type") == "Point") for feature in features]
    points = [record for records, is_point in parts if is_point for record in records]
    lines = [records for records, is_point in parts if not is_point and records and any(map(times.is_time, records[0]))]
    timed = {name for name in {name for point in points for name in point} if times.is_time(name)}
    if lines and (not timed or sum(map(len, lines)) > len(points)):
        notes += [f"{len(points)} point(s) beside the lines were passed over."] * bool(points)
        numbers = [f"{path.stem} {number}" for number, line in enumerate(lines, 1) for _ in line]
        return from_records(path, _flatten(lines), options, notes, numbers if len(lines) > 1 else None)
    if timed or _has_readings(points):
        return from_records(path, points, options, notes)
    if any(records for records, _ in parts):
        raise NoLogError(
            f"{path} holds points or lines without a time for each vertex. Export the track as points that each have "
            "a time, or list the times in the line's property coordTimes."
        )
    raise NoLogError(f"{path} is JSON, but holds no GeoJSON points or lines. Export the track as GeoJSON or CSV.")


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    """A file that is merely called .json may be any program's settings, so its faults do not stop other logs."""
    try:
        log = _read(path, options)
    except UserError as error:
        raise NoLogError(*error.args) if path.suffix.lower() == ".json" else error from None
    yield log
