"""Reading a log's positions: x and y, or longitude and latitude however they are written."""

import re
import unicodedata

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import fill_values, names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.log import Log, is_ancillary, words
from t2f_jax.io.tracks.options import ANGLES, TRACK, TrackOptions

_WORDS = {
    "x": {"lon", "long", "lng", "longitude", "gpslon", "gpslongitude", "längengrad", "longitud"},
    "y": {"lat", "latitude", "gpslat", "gpslatitude", "breitengrad", "latitud"},
}
_LETTERS = {"x": {"E": 1, "W": -1}, "y": {"N": 1, "S": -1}}
_SIDES = {"x": ("ew", "we", "eastwest"), "y": ("ns", "sn", "northsouth")}
_PIECES = {"min": 60, "minutes": 60, "sec": 3600, "seconds": 3600}
_SCALED_PIECE = re.compile(r"(min|sec)[a-z]* ?[*x×] ?(\d+(?:e\d+)?)")  # a Spotter buoy writes min*1e5
_BESIDE = {*_PIECES, "dir", "direction", "hem", "hemi", "hemisphere", "ref", "ns", "ew", "indicator"}
# Words of a place where the vehicle is not, such as its goal or the origin of its local frame.
_OTHER_PLACES = {
    "wpt", "waypoint", "target", "home", "start", "deploy", "deployment", "launch", "release", "end", "origin", "0",
    "initial", "invalid", "ignored", "toofar",
}  # fmt: skip
_OTHER_PLACE_RANK = 40
_OF_CURRENT = re.compile(r"(lon|lat|tim)(?:gitude|itude|e)?uv|(?:watercurrents|uv)(lon|lat|tim)(?:gitude|itude|e)?")
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+]?){_NUMBER}(?:[ °d:-]+{_NUMBER}(?:[ 'm:-]+{_NUMBER})?)?[ °'\"]*([NSEW]?)", re.IGNORECASE
)
_MARKS = str.maketrans({"º": "°", "˚": "°", "′": "'", "’": "'", "´": "'", "″": '"', "”": '"', "−": "-"})
_PLAIN = re.compile(r"'?[-+−]?[\d.,]+([eE][-+]?\d+)?")


def _pieces_per_degree(text: str) -> float | None:
    """Of a unit such as "min" or "min*1e5"."""
    if match := _SCALED_PIECE.fullmatch(text.lower()):
        return _PIECES[match[1]] * float(match[2])
    return _PIECES.get(text.lower())


def rank(label: Label, role: str) -> int | None:
    """How well a column fits x or y. Of two with one standard name, the plainly named one is better."""
    own = words(label.name)
    if is_ancillary(label) or own & _BESIDE or _pieces_per_degree(label.unit):
        return None
    fit = names.rank(label, role)
    if fit is None and own & _WORDS[role]:
        fit = 9
    if fit is None:
        return None
    qualified = "gps" in own or (fit == 2 and names.rank(Label(label.name), role) in (None, 9))
    return 2 * fit + qualified + _OTHER_PLACE_RANK * bool(own & _OTHER_PLACES and own & _WORDS[role])


def _place_of_current(labels: list[Label], options: TrackOptions) -> dict[str, int]:
    """A glider's file gives its depth-averaged current a time and a place of its own, as in lat_uv."""
    given = options.given_names()
    if options.drifting or given.keys() & {"time", "x", "y", "T"} or given.get("u") == "none":
        return {}
    matches = {index: _OF_CURRENT.fullmatch(names.key(label.name)) for index, label in enumerate(labels)}
    roles = {{"lon": "x", "lat": "y", "tim": "time"}[m[1] or m[2]]: index for index, m in matches.items() if m}
    return roles if {"x", "y"} <= roles.keys() else {}


def has_place_of_current(labels: list[Label], options: TrackOptions) -> bool:
    return bool(_place_of_current(labels, options))


def _distinct(log: Log, pair: list[int]) -> int:
    return max(len(pd.unique(log.cells(index).ravel())) for index in pair)


def _assign_degrees(log: Log) -> None:
    """Longitude and latitude beat a local x and y, whose origin may differ between vehicles.

    They do not if they stand still while x and y change, for then they are that origin.
    """
    given = log.options.given_units()
    fixed = {role: log.labels[log.roles[role]] for role in "xy" if role in log.roles}
    if not all(_is_angle(label, role, given.get(role, label.unit)) for role, label in fixed.items()):
        return
    angles, lengths = {}, []
    for role in sorted({"x", "y"} - fixed.keys()):

        def fit(label: Label, angle: bool, role: str = role) -> int | None:
            own = rank(label, role)
            near = own is not None and own < _OTHER_PLACE_RANK
            return own if near and _is_angle(label, role, label.unit) == angle else None

        local = log.best_candidates(lambda label: fit(label, False))
        best = local and log.best_candidates(lambda label: fit(label, True))
        if len(best) != 1 or log.is_empty(best[0]) or not _is_angle(log.labels[best[0]], role, given.get(role, "")):
            return
        angles[role] = best[0]
        lengths.append(local[0])
    places, local_places = _distinct(log, list(angles.values())), _distinct(log, lengths)
    if fixed or places >= min(local_places, max(2, local_places / 10)):
        log.roles |= angles


def columns(log: Log, on_earth: bool = True) -> tuple[int, int]:
    """The columns of x and y. Without `on_earth`, the caller has no use for degrees if there is a choice."""
    if not log.roles.keys() & {"x", "y"} and (roles := _place_of_current(log.labels, log.options)):
        log.depth_averaged = True
        log.roles |= {} if any(map(log.is_empty, roles.values())) else roles
    local = [label for label in log.labels if rank(label, "x") is not None and not _is_angle(label, "x", label.unit)]
    if local and not on_earth:
        for role in {"x", "y"} - log.given.keys():
            log.roles.pop(role, None)
    elif local and not log.roles.keys() >= {"x", "y"} and "none" not in (log.given.get("x"), log.given.get("y")):
        _assign_degrees(log)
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
        own, unit = words(log.name(index)), log.labels[index].unit
        piece = (
            unit if _pieces_per_degree(unit) else min(words(f"{log.name(index)} {unit}") & _PIECES.keys(), default="")
        )
        if own & _WORDS[role] and (divisor := _pieces_per_degree(piece)):
            log.roles[f"{piece} of {role}"] = index
            part = log.numbers(index) / divisor
            # Within a degree of the equator or of Greenwich, only the minutes can carry the sign.
            values = np.where(np.signbit(values) | (part < 0), -1, 1) * (abs(values) + abs(part))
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
    slocum = heading in ("mlat", "mgpslat", "mlatlat", "mgpslatlat")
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
    """Once `columns` has chosen them: x and y, the units that the log gives them, and whether they are degrees."""
    labels = dict(zip("xy", (log.labels[log.roles[role]] for role in "xy"), strict=True))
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
