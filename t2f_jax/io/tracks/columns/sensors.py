"""Which columns hold the flow's velocity and temperature, as opposed to the vehicle's own motion."""

import re

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.log import Log, is_ancillary, words
from t2f_jax.io.tracks.options import TRACK

_WIND = re.compile(r"wind|wnd|wspd|wdir|^(w[sd](ms)?(avg|mean)?|tws|twd|[uv]10|[uv]a|[uv]grd)$")
_WATER = re.compile(r"cur|water|flow|^(cspd|cdir|hcsp|hcdt|ewct|nsct|[uv]o|[uv]gos|set|drift)$")
# Words of a velocity that is not the flow's over the ground.
_OTHER = {
    "ground", "gps", "sog", "cog", "vehicle", "ship", "boat", "vessel", "platform", "body", "drone", "auv", "own",
    "bt", "bottom", "relative", "rel", "apparent", "gust", "max", "min", "stress", "wave", "through", "sound", "cmd",
}  # fmt: skip
_AXES = {
    "u": {"u", "x", "e", "east", "eastward", "zonal", "vx", "ve", "ew", "uwnd", "ucur", "uvel"},
    "v": {"v", "y", "n", "north", "northward", "meridional", "vy", "vn", "ns", "vwnd", "vcur", "vvel"},
}
_MOVING = {"velocity", "vel", "speed", "component", "comp", "uvel", "vvel"}
_POLAR = {
    "speed": (
        {"speed", "spd", "wspd", "ws", "magnitude", "mag", "velocity", "vel"},
        "wspd ws tws cspd hcsp drift windspeed currentspeed",
    ),
    "direction": (
        {"direction", "dir", "wdir", "wd", "bearing", "from", "to"},
        "wdir wd twd cdir hcdt set winddir winddirection currentdir",
    ),
}
_COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_SPELLINGS = {"ms": "m/s", "m/sec": "m/s", "cms": "cm/s", "mms": "mm/s", "kmph": "km/h", "fps": "ft/s"}
_REMARKS = {"east", "north", "eastward", "northward", "e", "n", "true", "mean", "avg", "its", "90"}
_HOUSEKEEPING = {"battery", "batt", "cpu", "internal", "board", "housing", "imu", "motor", "esc", "dew", "chip"}


def unit_of(label: Label, role: str) -> str:
    """A column's unit, also where it ends a name such as wind_speed_kt."""
    ends = [label.name[gap.end() :] for gap in re.finditer(r"[ _,]+", label.name)][-4:]
    for text in [label.unit, *re.split(" *[,;] *", label.unit)] if label.unit else ends:
        text = _SPELLINGS.get(text.lower(), text) if role == "u" else text
        if (label.unit or units.is_unit(text)) and units.parse(text, role):
            return text
    return "" if words(label.unit) <= _REMARKS else label.unit


def _words(label: Label) -> frozenset[str]:
    return words(f"{label.name} {label.standard_name}")


def medium(label: Label) -> str:
    """ "wind", "water", or "" where a name says neither."""
    texts = [re.sub(r"[\W_]", "", text.lower()) for text in (label.name, label.standard_name)]
    return "wind" if any(map(_WIND.search, texts)) else "water" if any(map(_WATER.search, texts)) else ""


def _is_other(label: Label) -> bool:
    return is_ancillary(label) or bool(words(label.name) & _OTHER)


def _component(label: Label, role: str) -> int | None:
    """1 or more for a component of the wind or the water, and 20 or more for one that does not say whose it is."""
    known, own, key = names.rank(label, role), _words(label), names.key(label.name)
    if _is_other(label) and known != 2:
        return None
    along = own & _AXES[role] - ({"v"} if own & _AXES["u"] else set())
    if known is None and not (along and (medium(label) or own & _MOVING or own & {"u", "v", "ve", "vn", "vx", "vy"})):
        return 5 if key == {"u": "ewct", "v": "nsct"}[role] else None
    if label.unit and not units.parse(unit_of(label, "u"), "u") and known is None:
        return None
    return (10 if known is None else known + 1) + (0 if medium(label) else 20)


def _polar(label: Label, role: str) -> int | None:
    naming, keys = _POLAR[role]
    own = _words(label)
    if _is_other(label) or own & {"east", "north", "eastward", "northward", "u", "v", "x", "y", "z", "vertical", "up"}:
        return None
    if role == "speed" and own & _POLAR["direction"][0] - {"from", "to"}:
        return None
    if not own & naming and names.key(label.name) not in keys.split():
        return None
    return (0 if "true" in own else 1) if medium(label) else 2


def _pair(log: Log, roles: tuple[str, str], candidates: list[list[int]]) -> dict[str, int]:
    for role, columns in zip(roles, candidates, strict=True):
        if len(columns) > 1:
            raise log.tie_error(role, columns)
    return {role: columns[0] for role, columns in zip(roles, candidates, strict=True) if columns}


def _components(log: Log, low: int, high: int) -> list[list[int]]:
    named = {words(label.name) for label in log.labels}

    def rank(label: Label, role: str) -> int | None:
        rest = words(label.name) - {"u"}
        if rest != words(label.name) and {rest | {"e"}, rest | {"n"}} <= named:
            return None  # east, north and up
        return fit if (fit := _component(label, role)) is not None and low <= fit < high else None

    return [log.best_candidates(lambda label: rank(label, "u")), log.best_candidates(lambda label: rank(label, "v"))]


def named_flow(log: Log) -> dict[str, int]:
    """The columns whose names say that they are the wind or the current: components, or speed and direction."""
    candidates = _components(log, 0, 20)
    if all(candidates):
        return _pair(log, ("u", "v"), candidates)
    speeds = [i for i in log.unassigned() if _polar(log.labels[i], "speed") is not None and medium(log.labels[i])]
    if len({medium(log.labels[i]) for i in speeds}) > 1:
        raise log.tie_error("speed", speeds)
    polar = _with_direction(log, _pair(log, ("speed", "direction"), [speeds and log.best_candidates(_speed), []]))
    return polar or _pair(log, ("u", "v"), candidates)


def _speed(label: Label) -> int | None:
    return _polar(label, "speed")


def _with_direction(log: Log, chosen: dict[str, int]) -> dict[str, int]:
    """Adds the direction of the same medium as a speed."""
    if "speed" not in chosen:
        return {}
    wanted = medium(log.labels[chosen["speed"]])
    best = log.best_candidates(lambda label: _polar(label, "direction") if medium(label) in (wanted, "") else None)
    return chosen | _pair(log, ("speed", "direction"), [[], best]) if best else {}


def velocity_columns(log: Log) -> dict[str, int]:
    """The columns of u and v, or of speed and direction. Plain u and v come first, and vx, vy and the like last."""
    if "speed" in log.roles or "direction" in log.roles:
        log.assign("speed", _speed)
        chosen: dict[str, int] = {role: log.roles[role] for role in ("speed", "direction") if role in log.roles}
        if len(chosen := chosen if len(chosen) == 2 else _with_direction(log, chosen)) < 2:
            raise log.missing_error([role for role in ("speed", "direction") if role not in log.roles])
        return chosen
    if log.given.keys() & {"u", "v"}:
        if log.roles.keys() & {"u", "v"}:
            log.assign("u", lambda label: _component(label, "u"))
            log.assign("v", lambda label: _component(label, "v"))
        return {role: log.roles[role] for role in "uv" if role in log.roles}
    if all(plain := _components(log, 21, 23)):
        return _pair(log, ("u", "v"), plain)
    if len(chosen := named_flow(log)) == 2:
        return chosen
    if all(others := _components(log, 21, 99)) or (any(others) and not chosen):
        return _pair(log, ("u", "v"), others)
    if chosen:
        return chosen
    return _with_direction(log, dict(zip(["speed"], log.best_candidates(_speed), strict=False)))


def bearing(log: Log, index: int) -> NDArray:
    """A column of directions as numbers, also from points of the compass."""
    points = _COMPASS.split()
    if not any(cell.upper() in points for cell in log.sample(index)):
        return log.numbers(index)
    codes, texts = log.categories(index)
    return np.array([22.5 * points.index(t.upper()) if t.upper() in points else np.nan for t in texts])[codes]


def from_polar(log: Log, speed: NDArray, direction: NDArray) -> tuple[NDArray, NDArray]:
    """East and north. Directions run clockwise from north; winds are named by where they come from."""
    label = log.labels[log.roles["direction"]]
    heading = f"{label.name} {label.standard_name} {label.unit}"
    own = words(re.sub(r"(?i)(from|to)[ _]?((true|magnetic)[ _]?)?(north|n\b)", r"\2", heading))
    kind = medium(label) or medium(log.labels[log.roles["speed"]])
    stated = "from" if "from" in own else "to" if own & {"to", "toward", "towards"} else ""
    sense = log.options.direction or stated or {"wind": "from", "water": "to"}.get(kind)
    if not sense:
        raise UserError(
            f"{log.source} does not say whose direction {label.name} is. If it is the flow's, give "
            f"{TRACK}direction=to or {TRACK}direction=from. If it is the vehicle's own motion, and the vehicle moves "
            f"with the flow, give {TRACK}drifting."
        )
    log.notes.append(
        f"{label.name} is the direction that the flow {'goes to' if sense == 'to' else 'comes from'}, clockwise from "
        f"north; {TRACK}direction={'from' if sense == 'to' else 'to'} turns it round."
    )
    if own & {"magnetic", "mag", "degm"}:
        log.notes.append(f"{label.name} is magnetic, and was not corrected for the declination.")
    angle = direction if own & {"rad", "radian", "radians"} else np.deg2rad(direction)
    angle = np.where(speed == 0, 0, np.where(abs(angle) > 2.001 * np.pi, np.nan, angle))
    speed = np.where(speed < 0, np.nan, speed) * (1 if sense == "to" else -1)
    return speed * np.sin(angle), speed * np.cos(angle)


def _temperature(label: Label) -> int | None:
    if is_ancillary(label) or words(label.name) & _HOUSEKEEPING:
        return None
    fit = names.rank(label, "T")
    others = words(label.name) & {"temp", "temperature", "sst", "atmp", "airtemp", "seatemp"}
    return 9 if fit is None and others else fit


def temperature_column(log: Log, required: bool) -> int | None:
    """Of an air and a water temperature, it is that of the fluid whose velocity is read."""
    best = [] if "T" in log.given else log.best_candidates(_temperature)
    if len(best) > 1:
        fluids = {medium(log.labels[log.roles[role]]) for role in ("u", "speed") if role in log.roles}
        naming = {"air", "atmp"} if "wind" in fluids else {"water", "sea", "sst"} if "water" in fluids else set()
        if len(same := [index for index in best if _words(log.labels[index]) & naming]) == 1:
            log.roles["T"] = same[0]
        elif not required:
            log.notes.append(f"T was left out. {log.tie_error('T', best)}")
            return None
    return log.assign("T", _temperature)
