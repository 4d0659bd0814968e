"""KML and KMZ: tracks (gx:Track), or placemarks that each have a point and a time."""

import contextlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names
from t2f_jax.io.tracks.columns import times
from t2f_jax.io.tracks.log import Log, NoLogError, from_records
from t2f_jax.io.tracks.options import TrackOptions

Record = dict[str, Any]
_DATE = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d[ T]+\d\d?:\d\d(:\d\d(\.\d+)?)?( ?(Z|UTC|[AP]M|[A-Z]{1,3}[SDE]T|[-+]\d\d:?\d\d)\b)?"
)


def _documents(path: Path) -> list[bytes]:
    if not zipfile.is_zipfile(path):
        files.require(path.stat().st_size, files.TEXT_BYTES, f"{path} holds {{}} bytes of text", "Split it.")
        return [path.read_bytes()]
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if re.fullmatch(r"(?i)(?!__MACOSX).*\.kml", m.filename)]
        size = sum(member.file_size for member in members)
        files.require(size, files.TEXT_BYTES, f"{path} unpacks to {{}} bytes", "Split it.")
        return [archive.read(member) for member in members]


def _parse(document: bytes, path: Path, encoding: str) -> Element:
    """Without namespaces, since many writers use gx: and never declare it."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(document.decode(encoding).lstrip() if encoding else document.lstrip(), True)
    except (expat.ExpatError, UnicodeError) as error:
        raise files.damaged(path, "KML", error) from None
    return builder.close()


def _text(element: Element, *paths: str) -> str:
    return next((text for path in paths if (text := (element.findtext(path) or "").strip())), "")


def _position(text: str | None) -> Record:
    return dict(zip(("lon", "lat"), (text or "").replace(",", " ").split(), strict=False))


def _without_position(data: Record) -> Record:
    return {name: value for name, value in data.items() if name and not names.is_position(name)}


def _track_records(track: Element, path: Path) -> list[Record]:
    stamps, places = track.findall("when"), track.findall("coord")
    if len(stamps) != len(places):
        raise UserError(f"{path} has a track with {len(stamps)} times and {len(places)} positions. Export it again.")
    arrays = _without_position({a.get("name", ""): a.findall("value") for a in track.iter("SimpleArrayData")})
    arrays = {name: values for name, values in arrays.items() if len(values) == len(stamps) and not times.is_time(name)}
    return [
        {"time": stamp.text} | _position(place.text) | {name: values[index].text for name, values in arrays.items()}
        for index, (stamp, place) in enumerate(zip(stamps, places, strict=True))
    ]


def _point_record(placemark: Element) -> Record:
    data = {each.get("name", ""): _text(each, "value") for each in placemark.iter("Data")}
    data |= {each.get("name", ""): each.text or "" for each in placemark.iter("SimpleData")}
    if stamp := _text(placemark, "TimeStamp/when", "TimeSpan/begin"):
        data = {name: value for name, value in data.items() if not times.is_time(name)} | {"time": stamp}
    elif not any(map(times.is_time, data)) and (date := _DATE.search(_text(placemark, "description"))):
        data["time"] = date[0]
    return _position(_text(placemark, ".//Point/coordinates")) | _without_position(data)


def _from_points(path: Path, points: list[tuple[str, str, Record]], options: TrackOptions, notes: list[str]) -> Log:
    """Each point comes with the names of its folder and its placemark, of which one may name the vehicle."""
    if timed := [point for point in points if "time" in point[2]]:
        if len(timed) < len(points):
            notes.append(f"{len(points) - len(timed)} placemark(s) have no time, and were passed over.")
        points = timed
    folders = [folder for folder, _, _ in points]
    moments = {(folder, record.get("time")) for folder, _, record in points}
    if timed and len(set(folders)) > 1 and len(moments) > max(0.8 * len(points), len(set(folders))):
        return from_records(path, [record for _, _, record in points], options, notes, folders)
    return from_records(path, [{"name": name} | record for _, name, record in points], options, notes)


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    tracks: list[tuple[str, list[Record]]] = []
    points: list[tuple[str, str, Record]] = []
    has_lines = False
    for root in (_parse(document, path, options.encoding) for document in _documents(path)):
        has_lines |= root.find(".//LineString") is not None
        titles = {root: ""}  # a folder such as "Points" is told from its namesakes by the folders above it
        for parent in root.iter():
            for child in parent:
                if child.tag in ("Folder", "Document"):
                    own = _text(child, "name") if child.tag == "Folder" or parent is not root else ""
                    titles[child] = "/".join(filter(None, (titles.get(parent, ""), own)))
                elif child.tag == "Placemark":
                    folder, name = titles.get(parent, ""), _text(child, "name")
                    if records := [r for track in child.iter("Track") for r in _track_records(track, path)]:
                        tracks.append((name or folder or path.stem, records))
                    elif child.find(".//Point") is not None:
                        points.append((folder, name, _point_record(child)))
    timed = sum("time" in record for _, _, record in points)
    if tracks and sum(len(records) for _, records in tracks) >= timed:
        repeated = len({name for name, _ in tracks}) < len(tracks)
        parts = [f"{name} {k}" if repeated else name for k, (name, own) in enumerate(tracks, 1) for _ in own]
        notes = [f"{len(points)} placemark(s) beside the tracks were passed over."] * bool(points)
        yield from_records(path, [r for _, own in tracks for r in own], options, notes, parts if tracks[1:] else None)
    elif timed or len(points) > 2 * has_lines:  # a bare line often has a mark at each end
        yield _from_points(path, points, options, [])
    else:
        raise NoLogError(
            f"{path} holds {'only lines without times' if has_lines else 'no tracks or points'}. Export the track with "
            "its times, as a KML track, as GPX or as CSV."
        )
