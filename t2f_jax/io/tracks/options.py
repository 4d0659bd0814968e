"""What a user can say about logs that do not say it themselves."""

import dataclasses
import re
from typing import Any

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing.options import QUANTITIES, check_shared, pairs, parse_units

TRACK = "--track_"
ROLES = (*QUANTITIES, "date", "vehicle", "speed", "direction", "depth")
# Ways to write an angle that only logs have, and the degrees in one of each. Degrees and minutes have no factor.
ANGLES = {"ddmm": None, "dege7": 1e-7, "dege6": 1e-6, "semicircles": 180 / 2**31}

HELP = {
    "columns": "A log's names for time, date, x, y, u, v, T, speed, direction, depth or vehicle, as in T=sst.",
    "units": "A log's units, as in 'x=mm,u=knots,time=seconds since 1970-01-01'; 1 means the record's own.",
    "date_order": "dmy, mdy or ymd, for dates such as 01/02/03.",
    "missing": "The number that marks a missing value, or none to keep values such as -9999.",
    "encoding": "The encoding of a log of text.",
    "decimal": "point or comma, in a log of text.",
    "zone": "The time zone of dates that state none, as in +02:00 or Europe/Oslo.",
    "direction": "to or from: whether a direction is where the flow goes or where it comes from.",
    "depth": "The level to keep, of a log with several.",
    "good": "The values of a quality flag that mark a good reading, as in 1,2; or all.",
    "sheet": "The sheet of a workbook.",
    "drifting": "The vehicles move with the flow, so their positions give its velocity.",
    "keep_all": "Keep the fixes of drifters that seem to be aboard a ship, aground or far from the fleet.",
}


@dataclasses.dataclass(frozen=True)
class _Texts:
    columns: str = ""
    units: str = ""
    date_order: str = ""
    missing: str = ""
    encoding: str = ""
    decimal: str = ""
    zone: str = ""
    direction: str = ""
    depth: str = ""
    good: str = ""
    sheet: str = ""

    def given_names(self) -> dict[str, str]:
        return pairs(self.columns, TRACK + "columns", ROLES)

    def given_units(self) -> dict[str, str]:
        given = pairs(self.units, TRACK + "units", (*QUANTITIES, "speed"))
        if "speed" in given:
            given.setdefault("u", given.pop("speed"))
        own = {role: unit for role, unit in given.items() if role in "xy" and unit.lower() in ANGLES}
        own = dict.fromkeys("xy", *list(own.values())[:1]) | own if own else {}
        if given.get("time", "").lower() in ("hhmmss", "hhmm"):
            own["time"] = given["time"].lower()
        rest = ",".join(f"{role}={unit}" for role, unit in given.items() if role not in own)
        return parse_units(rest, TRACK + "units") | own


@dataclasses.dataclass(frozen=True)
class TrackOptions(_Texts):
    """Settles what a log leaves open. Every default means "not given". `HELP` describes each."""

    drifting: bool = False
    keep_all: bool = False

    @classmethod
    def of(cls, **options: Any) -> "TrackOptions":
        """From a caller's keywords."""
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise UserError(f"{unknown[0]} is not an option for tracks. They are {', '.join(known)}.")
        return cls(**options)

    def __post_init__(self) -> None:
        for name in ("missing", "depth", "good"):
            if isinstance(value := getattr(self, name), int | float) and not isinstance(value, bool):
                object.__setattr__(self, name, str(value))
        for name in ("drifting", "keep_all"):
            if (value := getattr(self, name)) not in (True, False):
                raise UserError(f"{TRACK}{name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))
        check_shared(_Texts(*(getattr(self, field.name) for field in dataclasses.fields(_Texts))), TRACK)
        for name, allowed in (("date_order", ("dmy", "mdy", "ymd")), ("direction", ("to", "from"))):
            if getattr(self, name) not in ("", *allowed):
                raise UserError(f"{TRACK}{name} must be {' or '.join(allowed)}, not {getattr(self, name)!r}.")
        if not re.fullmatch(r"([-+]?(\d+\.?\d*|\.\d+))?", self.depth):
            raise UserError(f"{TRACK}depth must be a number, not {self.depth!r}.")
