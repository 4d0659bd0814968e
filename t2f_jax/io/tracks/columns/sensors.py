"""Which columns hold the flow's velocity and temperature, as opposed to the vehicle's own motion."""

import re

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import dates, names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.log import Log, is_ancillary, is_time_unit, words
from t2f_jax.io.tracks.options import TRACK
from t2f_jax.io.tracks.readings import Readings

_WIND = re.compile(r"wind|wnd|wspd|wdir|^(w[sd](ms)?(avg|mean)?|tws|twd|[uv]10|[uv]a|[uv]grd)$")
_WATER = re.compile(r"cur|water|flow|^(cspd|cdir|hcsp|hcdt|ewct|nsct|[uv]o|[uv]gos|set|drift|dac([uven]|east|north))$")
# A glider's mean current over a dive, as Slocum, Seaglider, OceanGliders and CF name it.
_DEPTH_AVERAGED = re.compile(
    r"^m(final|initial)?waterv[xy]$|^water(currents|velocfinal)[uv]$|^dac([uven]|east|north)$|depth(av|mean)|barotropic"
)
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
_HOTTEST = 1e5  # a T that is always above this counts seconds or days


def unit_of(label: Label, role: str) -> str:
    """A column's unit, also where it ends a name such as wind_speed_kt."""
    ends = [label.name[gap.end() :] for gap in re.finditer(r"[ _,]+", label.name)][-4:]
    for text in [label.unit, *re.split(" *[,;] *", label.unit)] if label.unit else ends:
        text = _SPELLINGS.get(text.lower(), text) if role == "u" else text
        if (label.unit or units.is_unit(text)) and units.parse(text, role):
            return text
    return "" if words(label.unit) <= _REMARKS else label.unit


def convert_to_base_unit(readings: Readings, role: str, stated: str) -> None:
    """Brings a column to s, m, m/s, and °C or K."""
    if units.is_blank(stated) or (role == "time" and stated.lower() in ("utc", "gmt")):
        return
    unit = units.parse(stated, role)
    if unit is None:
        if readings.geographic and role != "T":
            raise UserError(
                f"{readings.source} has {role} in {stated!r}, which is unknown. Give {TRACK}units={role}=UNIT."
            )
        readings.units[role] = stated
        readings.notes.append(f"{role} is in {stated!r}, which is not a known unit, and was left as it is.")
        return
    name = "degC" if role == "T" and unit.offset else unit.base
    target = units.parse(name, role)
    assert target is not None
    readings.units[role] = name
    if unit != target:
        readings.columns[role] = units.convert(readings.columns[role], unit, target)
        readings.scaled[role] = stated
        readings.notes.append(f"{role} was converted from {stated} to {name}.")


def _words(label: Label) -> frozenset[str]:
    return words(f"{label.name} {label.standard_name}")


def _letters(label: Label) -> list[str]:
    return [re.sub(r"[\W_]", "", text.lower()) for text in (label.name, label.standard_name)]


def medium(label: Label) -> str:
    """The fluid that a name speaks of: "wind", "water" or ""."""
    texts = _letters(label)
    return "wind" if any(map(_WIND.search, texts)) else "water" if any(map(_WATER.search, texts)) else ""


def is_depth_averaged(label: Label) -> bool:
    return any(map(_DEPTH_AVERAGED.search, _letters(label)))


def _is_other(label: Label) -> bool:
    return is_ancillary(label) or bool(words(label.name) & _OTHER)


def _component(label: Label, role: str) -> int | None:
    """Under 20 for a component of the wind or the water, and 20 or more for one that does not say whose it is."""
    known, own, key = names.rank(label, role), _words(label), names.key(label.name)
    if _is_other(label) and known != 2:
        return None
    along = own & _AXES[role] - ({"v"} if own & _AXES["u"] else set())
    if known is None and not (along and (medium(label) or own & _MOVING or own & {"u", "v", "ve", "vn", "vx", "vy"})):
        return 5 if key == {"u": "ewct", "v": "nsct"}[role] else None
    if label.unit and not units.parse(unit_of(label, "u"), "u") and known is None:
        return None
    if is_depth_averaged(label):  # a glider's final estimate is corrected for its drift at the surface
        return 0 if "final" in own else 4 if own & {"initial", "gsm", "velo"} else 2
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


def velocity_rank(label: Label) -> int | None:
    """How well a column fits u, or else the speed."""
    return fit if (fit := _component(label, "u")) is not None else _polar(label, "speed") if medium(label) else None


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


def temperature_rank(label: Label) -> int | None:
    if is_ancillary(label) or words(label.name) & _HOUSEKEEPING or is_time_unit(label.unit):
        return None
    fit = names.rank(label, "T")
    others = words(label.name) & {"temp", "temperature", "sst", "atmp", "airtemp", "seatemp"}
    return 9 if fit is None and others else fit


def _is_dated(log: Log, index: int) -> bool:
    spelled = [cell for cell in log.sample(index, 5) if dates.is_spelled(cell)]
    return log.cells(index).dtype.kind in "Mm" or any(not re.search(r"\d[eE][-+]\d", cell) for cell in spelled)


def _copies_clock(log: Log, index: int, clock: int) -> bool:
    """Whether a column is the time again: in another unit, or in frames that count from 1 and not from 0."""
    if _is_dated(log, index):
        return True
    values = log.numbers(index)
    if _is_dated(log, clock):
        return bool((values > _HOTTEST).any() and not (values < _HOTTEST).any())
    time = log.numbers(clock)
    values, time = (each[np.isfinite(values + time)] for each in (values, time))
    if len(time) < 3 or not np.ptp(time) or not np.ptp(values):
        return False
    return bool(np.allclose(values * np.ptp(time), time * np.ptp(values), 1e-3, 0) or (abs(values - time) == 1).all())


def _ignore_clocks(log: Log) -> None:
    """A column called T or t, in no unit of temperature, may be a second clock."""
    for index in log.unassigned() if "time" in log.roles and not log.trusted else ():
        label = log.labels[index]
        bare = names.key(label.name) == "t" and not units.parse(label.unit, "T") and log.cells(index).ndim == 1
        if bare and (is_time_unit(label.unit) or _copies_clock(log, index, log.roles["time"])):
            log.ignored.add(index)
            log.notes.append(f"{label.name} is a clock, and no temperature; {TRACK}columns=T={label.name} reads it.")


def temperature_column(log: Log, required: bool) -> int | None:
    """Of an air and a water temperature, it is that of the fluid whose velocity is read."""
    if "T" not in log.given:
        _ignore_clocks(log)
    best = [] if "T" in log.given else log.best_candidates(temperature_rank)
    if len(best) > 1:
        fluids = {medium(log.labels[log.roles[role]]) for role in ("u", "speed") if role in log.roles}
        naming = {"air", "atmp"} if "wind" in fluids else {"water", "sea", "sst"} if "water" in fluids else set()
        if len(same := [index for index in best if _words(log.labels[index]) & naming]) == 1:
            log.roles["T"] = same[0]
        elif not required:
            log.notes.append(f"T was left out. {log.tie_error('T', best)}")
            return None
    return log.assign("T", temperature_rank)
