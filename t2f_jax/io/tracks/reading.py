"""Whatever a user gives as tracks (files, folders, patterns, tables), read into a DataFrame with one row a reading."""

import dataclasses
import glob
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import warn
from t2f_jax.io.parsing import files, names
from t2f_jax.io.tracks import formats
from t2f_jax.io.tracks.cleaning.tidy import tidy
from t2f_jax.io.tracks.columns.interpret import interpret
from t2f_jax.io.tracks.formats import mapping
from t2f_jax.io.tracks.log import NoLogError
from t2f_jax.io.tracks.options import TRACK, TrackOptions
from t2f_jax.io.tracks.readings import CHANNELS, Needs, Notes, Readings, SetAside, capped, concatenate

_NO_LOG = re.compile(
    r"(readme|licen[cs]e|citation|~\$).*|.*\.(md|rst|ya?ml|toml|png|jpe?g|svg|pdf|html?|docx?|py|m|r|ipynb|ini|db)",
    re.IGNORECASE,
)


def _natural_sort_key(path: Path) -> list[Any]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))]


def _matches(pattern: Path) -> list[Path]:
    """Square brackets are ordinary characters in a folder that exists, and wherever else that gives a match."""
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    rest = str(pattern.relative_to(root))
    literal, magic = (glob.iglob(each, root_dir=root, recursive=True) for each in (rest.replace("[", "[[]"), rest))
    return [root / name for name in list(literal) or magic]


def paths(source: str | os.PathLike, notes: list[str]) -> list[Path]:
    """The logs that a path or a pattern names, in the order of the numbers in their names."""
    path = storage.user_path(source)
    if path.is_dir() and not formats.is_store(path):
        candidates = [each for each in path.iterdir() if not each.name.startswith(".")]
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        candidates = _matches(path)
    else:
        return [path]
    candidates = [each for each in candidates if each.is_file() or formats.is_store(each)]
    if others := sorted(each.name for each in candidates if _NO_LOG.fullmatch(each.name)):
        notes.append(f"These files are no logs, and were passed over: {names.listing(others, 5)}.")
    if len(others) == len(candidates):
        raise UserError(f"{source} {'holds' if path.is_dir() else 'matches'} no log. Check --input.")
    return sorted((each for each in candidates if not _NO_LOG.fullmatch(each.name)), key=_natural_sort_key)


def _default_names(items: list[Any]) -> list[str]:
    """A file's name, with as much of its path as sets it apart."""
    titles = [item.stem if isinstance(item, Path) else "track" for item in items]
    for longer in (lambda path: f"{path.parent.name}/{path.stem}", str):
        counts = Counter(titles)
        titles = [longer(i) if counts[t] > 1 and isinstance(i, Path) else t for i, t in zip(items, titles, strict=True)]
    counts = Counter(titles)
    return [f"{title} {number}" if counts[title] > 1 else title for number, title in enumerate(titles, 1)]


def _read_file(path: Path, options: TrackOptions, needs: Needs, title: str) -> Readings:
    kind, open_log = formats.recognise(path)
    with files.reading(path, kind), storage.plain_path(path) as link, open_log(link, options) as log:
        log.source = log.source.replace(str(link), storage.as_unicode(str(path)))
        return interpret(log, needs, title)


def read(source: Any, options: TrackOptions, needs: Needs, derive: bool = True) -> Readings:
    notes: list[str] = []
    items: list[Any] = []
    for each in source if isinstance(source, list | tuple) else [source]:
        items += paths(each, notes) if isinstance(each, str | os.PathLike) else [each]
    if not items:
        raise UserError("There are no tracks to read. Give at least one.")
    distinct = {os.path.abspath(each) if isinstance(each, Path) else k: each for k, each in enumerate(items)}
    items = list(distinct.values())
    titles = _default_names(items)
    if options.given_names().get("vehicle") == "none":
        titles = titles[:1] * len(items)
    parts, count, refusals = [], 0, []
    for item, title in zip(items, titles, strict=True):
        if isinstance(item, Path):
            try:
                parts.append(_read_file(item, options, needs, title))
            except NoLogError as error:
                refusals.append(error)
                continue
        else:
            parts.append(interpret(mapping.read(item, options), needs, title))
        count += len(parts[-1].columns["x"])
        files.require(count, files.READINGS, "The logs have {} readings or more", "Give fewer.")
    if not parts:
        raise refusals[0]
    notes += capped([f"Passed over: {str(error).rsplit('. ', 1)[0]}." for error in refusals], 5)
    readings = concatenate(parts, str(source) if isinstance(source, str | os.PathLike) else "The list of tracks")
    readings.notes += map(storage.as_unicode, notes)
    return tidy(readings, options if derive else dataclasses.replace(options, drifting=False))


def warn_of_set_aside(stretches: list[dict[str, Any]]) -> None:
    """Gives one warning for all the stretches that were not adrift."""
    counts: Counter[str] = Counter()
    for stretch in stretches:
        counts[stretch["reason"]] += stretch["count"]
    if counts:
        warn(
            f"{counts.total()} fix(es) of {names.listing(dict.fromkeys(each['vehicle'] for each in stretches), 4)} "
            f"seem not to be adrift, and were set aside: {', '.join(f'{n} {why}' for why, n in counts.items())}. "
            f"The notes list them, and {TRACK}keep_all keeps them."
        )


def read_frame(
    source: Any,
    options: TrackOptions = TrackOptions(),  # noqa: B008
    derive: bool = True,
    quiet: bool = False,
    on_earth: bool = True,
) -> pd.DataFrame:
    """Columns `vehicle`; `time`, unless the field is steady; `lon`, `lat` or `x`, `y`; and any of `u`, `v`, `T`.

    A vehicle's rows are together, and ascend strictly in time. Every row has a time and a position. `attrs` holds
    `notes`, a list of sentences, and `units`, by column. Positions alone are accepted: see `require_readings`.

    Where the velocity comes from the fixes, those that were not adrift are left out, with a warning unless `quiet`.
    `attrs["set_aside"]` has a dict for each such stretch: `vehicle`, `reason`, `count`, `start`, `end`, and a few of
    its positions as the lists `x` and `y`.

    Without `derive`, drifters get no velocity from their fixes, for a caller that will join them to earlier ones.
    Columns such as their wind are still left out. `on_earth` is as in `Needs`.
    """
    if isinstance(source, pd.DataFrame) and source.empty and isinstance(source.attrs.get("notes"), Notes):
        return source.copy()
    readings = read(source, options, Needs(on_earth=on_earth), derive)
    titles = {"x": "lon", "y": "lat"} if readings.geographic else {}
    columns = {"vehicle": np.array(readings.names, object)[readings.columns["vehicle"]]}
    for role in ("time", "x", "y", *CHANNELS):
        if role in readings.columns:
            columns[titles.get(role, role)] = readings.columns[role]
    if "time" not in columns:
        readings.notes.append(f"There is no time, so the field is steady; {TRACK}columns=time=NAME names a clock.")
    frame = pd.DataFrame(columns)
    degrees = {"lon": "degrees_east", "lat": "degrees_north"} if readings.geographic else {}
    tables = [
        each for each in (source if isinstance(source, list | tuple) else [source]) if isinstance(each, pd.DataFrame)
    ]
    earlier = [stretch for table in tables for stretch in table.attrs.get("set_aside", ())]
    frame.attrs = {
        "notes": Notes(readings.notes, readings.scaled),
        "units": degrees | readings.units,
        "set_aside": SetAside(earlier + readings.set_aside),
    }
    if not quiet:
        warn_of_set_aside(readings.set_aside)
    return frame


def require_readings(frame: pd.DataFrame) -> None:
    """Refuses tracks that say nothing of the flow."""
    if not any(name in frame for name in CHANNELS):
        raise UserError(
            f"The tracks hold positions, but no velocity or temperature. If the vehicles move with the flow, give "
            f"{TRACK}drifting. Otherwise name the columns with {TRACK}columns=u=NAME,v=NAME."
        )
