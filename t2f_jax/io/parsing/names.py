"""Which variable or column holds which quantity."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import units


class Label(NamedTuple):
    """What a file says about one variable."""

    name: str
    unit: str = ""
    standard_name: str = ""


LONGEST = 200  # characters of a heading
LONGITUDE = "lon long longitude lng navlon xlong londeg"
LATITUDE = "lat latitude navlat xlat latdeg"
# Letters and digits only, in lower case. A name in an earlier string beats one in a later string.
_ALIASES = {
    "time": ("time", "datetime timestamp timeutc utctime utc isotime datetimeutc timestamputc",
             "t times simtime oceantime validtime timecounter elapsed elapsedtime seconds tstar zeit temps",
             "timestep unixtime epoch positiont mpresenttime"),
    "date": ("date day datum dateutc utcdate",),
    "x": ("x", LONGITUDE, "xc xx xpos posx xposition positionx xcoord xcoordinate xgrid gridx xstar easting"),
    "y": ("y", LATITUDE, "yc yy ypos posy yposition positiony ycoord ycoordinate ygrid gridy ystar northing"),
    "z": ("z",),
    "u": ("u", "ux vx uo uu uvel velx velu xvel velocityx velocityu xvelocity uvelocity ucomponent uwind "
          "uwnd ua u10 wateru ucur ucurrent currentu windu ugos ugrd ustar eastwardvelocity velocityeast"),
    "v": ("v", "uy vy vo vv vvel vely velv yvel velocityy velocityv yvelocity vvelocity vcomponent vwind "
          "vwnd va v10 waterv vcur vcurrent currentv windv vgos vgrd vstar northwardvelocity velocitynorth"),
    "w": ("w", "uz vz wo ww wvel velz velocityz zvelocity"),
    "T": ("temperature temp", "t", "thetao theta sst wtmp watertemp tdry ta t2m air temperatur", "buoyancy"),
    "p": ("p", "pressure pres press pstar", "slp msl"),
    "velocity": ("velocity vel", "u ustar uv"),
    "position": ("xstar xy points coordinates coords",),
    "vehicle": ("vehicle vehicleid trajectory trajectoryid trackid platform platformid",
                "glider drifter drifterid buoy buoyid float floatid station stationid vessel ship drone auv "
                "device deviceid", "id track name"),
}  # fmt: skip
_TIERS = {role: [frozenset(tier.split()) for tier in tiers] for role, tiers in _ALIASES.items()}
_STANDARD = {
    "time": r"time",
    "x": r"longitude|projection_x_coordinate",
    "y": r"latitude|projection_y_coordinate",
    "u": r"(\w+_)?(eastward_(wind|sea_water_velocity)|sea_water_x_velocity|x_wind)",
    "v": r"(\w+_)?(northward_(wind|sea_water_velocity)|sea_water_y_velocity|y_wind)",
    "T": r"(air|sea_water|sea_surface)(_potential|_conservative)?_temperature",
    "p": r"air_pressure(_at_mean_sea_level)?",
}
# A word within a longer name, as in TEMP_SBE37_MEAN.
_WORDS = {
    "T": {"temp", "temperature"},
    "x": {"lon", "longitude"},
    "y": {"lat", "latitude"},
    "u": {"eastward"},
    "v": {"northward"},
    "time": {"time", "timestamp"},
}
_NOT_VALUES = {"qc", "flag", "flags", "std", "stddev", "err", "error", "bnds", "bounds", "stress", "zone"}


def key(name: str) -> str:
    """A name without its group, letter case and punctuation."""
    name = name if name.lower() == "date/time" else name.rsplit("/", 1)[-1]
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower())


@functools.lru_cache(maxsize=1024)
def split(heading: str) -> Label:
    """Parts a heading such as "x [mm]", "u (m/s)", "U m/s" or "x_mm" into name and unit."""
    if len(heading) > LONGEST:
        return Label(heading[:LONGEST])
    heading = " ".join(unicodedata.normalize("NFKC", heading.replace("º", "°")).strip("\"' \ufeff").split())
    if match := re.fullmatch(r"(.+?)[ _]*[\[({](.*)[\])}]", heading):
        return Label(match[1], match[2].strip())
    for gap in list(re.finditer(r" in |[ _,/]+", heading))[-6:]:
        name, unit = heading[: gap.start()], heading[gap.end() :]
        for role in units.KINDS:
            if rank(Label(name), role) is not None and (units.parse(unit, role) or unit in ("px", "pixel")):
                return Label(name, unit)
    return Label(heading)


@functools.lru_cache(maxsize=4096)
def rank(label: Label, role: str) -> int | None:
    """How well a label fits a role: 0 is best, None is not at all."""
    if label.name.rsplit("/", 1)[-1] == role:
        return 0
    tiers = _TIERS[role]
    tier = next((index for index, names in enumerate(tiers) if key(label.name) in names), None)
    if tier == 0:
        return 1
    if role in _STANDARD and re.fullmatch(_STANDARD[role], label.standard_name or label.name.lower()):
        return 2
    if tier is not None:
        return 2 + tier
    words = set(re.split(r"[\W_]+", label.name.lower()))
    return 9 if words & _WORDS.get(role, set()) and not words & _NOT_VALUES else None


def is_degrees(label: Label) -> bool:
    words = {key(label.name), label.standard_name, *re.split(r"[\W_]+", label.name.lower())}
    return bool(words & set(f"{LONGITUDE} {LATITUDE}".split()))


def is_position(name: str) -> bool:
    """Whether a name is a plain one for the longitude or the latitude."""
    return key(name) in f"{LONGITUDE} {LATITUDE}".split()


def listing(names: Iterable[str], most: int = 20) -> str:
    names = list(names)
    shown = ", ".join(name[:40] for name in names[:most])
    return (shown or "nothing") + (f" and {len(names) - most} more" if len(names) > most else "")


def find(role: str, labels: Sequence[Label], given: str | None, source: object, flag: str) -> int | None:
    """The index of the label that holds `role`, by the user's word if `given`. A tie is an error."""
    if given == "none":
        return None
    if given is not None:
        for spell in (str, key, lambda name: key(split(name).name)):
            for index, label in enumerate(labels):
                if spell(label.name) == spell(given):
                    return index
        return None
    ranks = {index: r for index, label in enumerate(labels) if (r := rank(label, role)) is not None}
    best = [index for index, r in ranks.items() if r == min(ranks.values())]
    if len(best) > 1:
        raise UserError(
            f"{source} has several candidates for {role}: {listing(labels[i].name for i in best)}. "
            f"Choose one with {flag}={role}=NAME."
        )
    return best[0] if best else None
