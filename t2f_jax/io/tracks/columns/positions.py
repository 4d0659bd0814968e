"""Reading a log's positions: x and y, or longitude and latitude however they are written."""

import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import fill_values, names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.log import Log, is_ancillary, words
from t2f_jax.io.tracks.options import ANGLES, TRACK

_WORDS = {
    "x": {"lon", "long", "lng", "longitude", "gpslon", "gpslongitude", "längengrad", "longitud"},
    "y": {"lat", "latitude", "gpslat", "gpslatitude", "breitengrad", "latitud"},
}
_LETTERS = {"x": {"E": 1, "W": -1}, "y": {"N": 1, "S": -1}}
_SIDES = {"x": ("ew", "we", "eastwest"), "y": ("ns", "sn", "northsouth")}
_PIECES = {"min": 60, "minutes": 60, "sec": 3600, "seconds": 3600}
_BESIDE = {*_PIECES, "dir", "direction", "hem", "hemi", "hemisphere", "ref", "ns", "ew", "indicator"}
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+]?){_NUMBER}(?:[ °d:-]+{_NUMBER}(?:[ 'm:-]+{_NUMBER})?)?[ °'\"]*([NSEW]?)", re.IGNORECASE
)
_MARKS = str.maketrans({"º": "°", "˚": "°", "′": "'", "’": "'", "´": "'", "″": '"', "”": '"', "−": "-"})
_PLAIN = re.compile(r"'?[-+−]?[\d.,]+([eE][-+]?\d+)?")


def rank(label: Label, role: str) -> int | None:
    own = words(label.name)
    if is_ancillary(label) or own & _BESIDE or label.unit.lower() in _PIECES:
        return None
    fit = names.rank(label, role)
    if own & _WORDS[role] and fit in (None, 9):
        return 9 + bool(own & {"gps", "wpt", "waypoint", "target", "home", "start", "deploy", "end"})
    return fit


def columns(log: Log) -> tuple[int, int]:
    x, y = log.assign("x", lambda label: rank(label, "x")), log.assign("y", lambda label: rank(label, "y"))
    if x is None or y is None:
        raise log.missing_error([role for role in "xy" if role not in log.roles])
    return x, y


def _angle(text: str, role: str) -> float | None:
    """Degrees from text such as 36°41.220'N or W 122 24 05."""
    match = _ANGLE.fullmatch(unicodedata.normalize("NFKC", text.translate(_MARKS)).strip())
    if not match or (letter := (match[1] + match[6]).upper()) not in ("", *_LETTERS[role]):
        return None
    whole, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(3, 4, 5))
    if minutes > 60 or seconds > 60:
        return None
    return (whole + minutes / 60 + seconds / 3600) * (-1 if match[2] == "-" else _LETTERS[role].get(letter, 1))


def _values(log: Log, role: str, degrees: bool) -> tuple[NDArray, bool]:
    """A column's numbers, and whether they were written as angles."""
    index = log.roles[role]
    odd = [cell for cell in log.sample(index) if not _PLAIN.fullmatch(cell)]
    if not any(_angle(cell, role) is not None and (degrees or re.search("[°NSEW]", cell)) for cell in odd):
        return log.numbers(index), False
    codes, texts = log.categories(index)
    angles = [_angle(text, role) if text and text != "MM" else np.nan for text in texts]
    if None in angles:
        code = angles.index(None)
        raise UserError(
            f"{log.where(int(np.argmax(codes == code)))}: {texts[code][:40]!r} in column {log.name(index)} is not "
            f"a {'longitude' if role == 'x' else 'latitude'}. Write it as -36.687 or 36°41.22'{min(_LETTERS[role])}."
        )
    return np.array(angles)[codes], True


def _with_minutes(log: Log, role: str, values: NDArray) -> NDArray:
    """Adds columns such as lat_min and lat_sec to whole degrees."""
    if (values % 1 > 0).any():
        return values
    for index in log.unassigned():
        own = words(f"{log.name(index)} {log.labels[index].unit}")
        if own & _WORDS[role] and (pieces := own & _PIECES.keys()):
            log.roles[f"{min(pieces)} of {role}"] = index
            values = np.copysign(abs(values) + abs(log.numbers(index)) / _PIECES[min(pieces)], values)
    return values


def _apply_hemisphere(log: Log, role: str, values: NDArray, stated: str) -> NDArray:
    """Applies a hemisphere that a column of letters or the heading gives."""
    own = log.roles[role]
    for index in log.unassigned():
        name = log.name(index)
        named = re.sub(r"[\W_]|indicator", "", name.lower()) in _SIDES[role] or words(name) & _WORDS[role]
        if not (named or words(name) & {"hem", "hemi", "hemisphere"} or abs(index - own) == 1):
            continue
        spellings = {*_LETTERS[role], *(("EAST", "WEST") if role == "x" else ("NORTH", "SOUTH"))}
        sample = {cell.upper() for cell in log.sample(index)}
        if sample and sample <= spellings and not words(name) & {"wind", "current", "heading", "course"}:
            log.roles[f"the side of {role}"] = index
            codes, texts = log.categories(index)
            sign = np.array([_LETTERS[role].get(text[:1].upper(), np.nan) for text in texts])[codes]
            return np.where(values < 0, values, values * sign)
    heading = words(f"{log.name(own)} {stated}")
    against, along = ({"w", "west", "degw"}, {"e", "east"}) if role == "x" else ({"s", "south", "degs"}, {"n", "north"})
    if (
        heading & against
        and not heading & {*along, "negative", "neg", "minus"}
        and "-" not in stated
        and not (values < 0).all()
    ):
        log.notes.append(
            f"{log.name(own)} counts to the {'west' if role == 'x' else 'south'}, so its sign was changed."
        )
        return -values
    return values


def _from_minutes(values: NDArray) -> NDArray:
    whole, minutes = np.divmod(abs(values), 100)
    return np.where(minutes <= 60, np.sign(values) * (whole + minutes / 60), np.inf)


def _decimal(log: Log, position: dict[str, NDArray], stated: dict[str, str]) -> dict[str, NDArray]:
    """Decimal degrees, from DDMM.MMM and other forms. What lies off the Earth is no fix."""
    form = re.sub(r"[\W_]", "", stated["y"].lower())
    heading = names.key(log.name(log.roles["y"])) + form
    known = np.isfinite(position["x"] + position["y"]) & ((position["x"] != 0) | (position["y"] != 0))
    if not known.any():
        return position
    large = np.mean((np.maximum(abs(position["x"]), abs(position["y"])) > 720)[known]) > 0.5
    slocum = heading in ("mlat", "mgpslat")
    if scale := ANGLES.get(form) or (180 / np.pi if form in ("rad", "radian", "radians") else None):
        position = {role: values * scale for role, values in position.items()}
    elif "ddmm" in heading or ((large or slocum) and "y" not in log.options.given_units()):
        position = {role: np.where(np.isnan(v), np.nan, _from_minutes(v)) for role, v in position.items()}
        log.notes.append("The positions were read as degrees and minutes, DDMM.MMM.")
    off = (abs(position["y"]) > 90) | (abs(position["x"]) > 720)
    if off[known].mean() > 0.25:
        raise UserError(
            f"{log.source} has positions that are not decimal degrees of longitude and latitude. Check "
            f"{TRACK}columns=x=NAME,y=NAME and {TRACK}missing, or give {TRACK}units=x=UNIT, with m, ddmm, degE7, degE6 "
            "or semicircles."
        )
    if off.any():
        log.notes.append(f"{off.sum()} position(s) lie off the Earth, and count as missing.")
    return {role: np.where(off, np.nan, values) for role, values in position.items()}


def _is_angle(label: Label, role: str, stated: str) -> bool:
    if (unit := units.parse(stated, role)) is not None:
        return unit.base == "degrees"
    named = label.name != role and (names.is_degrees(label) or bool(words(label.name) & _WORDS[role]))
    return stated != "1" and (named or stated.lower() in ANGLES)


def read(log: Log) -> tuple[dict[str, NDArray], dict[str, str], bool]:
    """x and y, the units that the log gives them, and whether they are degrees."""
    labels = dict(zip("xy", (log.labels[index] for index in columns(log)), strict=True))
    given = log.options.given_units()
    stated = {role: given.get(role, label.unit) for role, label in labels.items()}
    stated = {"x": stated["x"] or stated["y"], "y": stated["y"] or stated["x"]}
    position, degrees = {}, {}
    for role, label in labels.items():
        degrees[role] = _is_angle(label, role, stated[role])
        values, spelled = _values(log, role, degrees[role])
        degrees[role] |= spelled
        marked = fill_values.marked(values, log.options.missing, degrees[role]) | np.isinf(values)
        if degrees[role] and not log.options.missing:
            marked |= np.isin(abs(values), (999, 999.9, 999.99, 999.999, 69696969))
        if marked.any():
            log.notes.append(f"{marked.sum()} fill values in {role} count as missing.")
        position[role] = np.where(marked, np.nan, values)
    if any(values.ndim != 1 for values in position.values()):
        raise UserError(f"{log.source} has positions of shape {position['x'].shape}. Give 1D arrays of equal length.")
    if degrees["x"] != degrees["y"]:
        raise UserError(
            f"{log.source} has only one of {labels['x'].name} and {labels['y'].name} in degrees. Check "
            f"{TRACK}columns=x=NAME,y=NAME and {TRACK}units."
        )
    if not degrees["x"]:
        return position, stated, False
    position = _decimal(log, {role: _with_minutes(log, role, values) for role, values in position.items()}, stated)
    position = {
        role: _apply_hemisphere(log, role, v, "" if role in given else labels[role].unit)
        for role, v in position.items()
    }
    return position, stated, True
