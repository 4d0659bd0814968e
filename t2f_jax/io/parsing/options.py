"""What a user can say about files that do not say it themselves."""

import codecs
import dataclasses
import difflib
import math
import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import units as unit_names

FLOW = "--config.data."
QUANTITIES = ("time", "x", "y", "u", "v", "T", "p")
_CHOICES = {
    "components": ("east", "grid", "index"),
    "downward": ("y,v", "y", "v", "none"),
    "map": ("equirectangular", "stereographic", "file"),
    "date_order": ("dmy", "mdy", "ymd"),
}


def pairs(text: str, flag: str, keys: Collection[str] = ()) -> dict[str, str]:
    """'a=1,b=2' as a dict. `keys`, if given, are the only ones allowed."""
    values = {}
    for item in filter(str.strip, re.split(r",(?=[^,]*=)", text)):
        key, _, value = (part.strip() for part in item.partition("="))
        if not key or not value or key in values or (keys and key not in keys):
            among = f", each NAME once and one of {', '.join(keys)}" if keys else ""
            raise UserError(f"{flag}={text} is not understood. Write NAME=VALUE,NAME=VALUE{among}.")
        values[key] = value
    return values


def parse_units(text: str, flag: str, images: bool = False) -> dict[str, str]:
    """With `images`, units such as px and mm/frame are known too."""
    given = pairs(text, flag, QUANTITIES)
    for name, unit in given.items():
        known = unit_names.parse(unit, name) or (images and unit_names.parse_image(unit, name))
        if not unit_names.is_blank(unit) and not known:
            raise UserError(
                f"{flag}: {unit!r} is not a known unit of {name}. Use one such as "
                f"{unit_names.EXAMPLES[unit_names.KINDS[name]]}, or 1 for none."
            )
    for first, second in ("xy", "yx", "uv", "vu"):
        if first in given:
            given.setdefault(second, given[first])
    return given


def _is_number(text: str) -> bool:
    try:
        return not math.isnan(float(text))
    except ValueError:
        return False


def check_shared(options: Any, prefix: str) -> None:
    for field in dataclasses.fields(options):
        value, kind = getattr(options, field.name), type(field.default)
        if isinstance(value, bool) or not isinstance(value, (int, float) if kind is float else kind):
            raise UserError(f"{prefix}{field.name} must be of type {kind.__name__}, not {value!r}.")
    if options.decimal not in ("", "point", "comma"):
        raise UserError(f"{prefix}decimal must be point or comma, not {options.decimal!r}.")
    if options.missing not in ("", "none") and not _is_number(options.missing):
        raise UserError(f"{prefix}missing must be a number or none, not {options.missing!r}.")
    try:
        "".encode(codecs.lookup(options.encoding or "utf-8").name)
    except LookupError:
        raise UserError(
            f"{prefix}encoding={options.encoding} is unknown. Use a name such as utf-8, cp1252 or shift_jis."
        ) from None
    options.given_names()
    options.given_units()


def _as_text(value: Any) -> Any:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={'none' if item is None else _as_text(item)}" for key, item in value.items())
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, slice):
        return ":".join("" if part is None else str(part) for part in (value.start, value.stop, value.step))
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return str(value) if type(value) in (int, float) else value


@dataclasses.dataclass(frozen=True)
class ImportOptions:
    """Settles what the files of a flow leave open. Every default means "not given".

    Attributes:
      frame_dt: time between frames, for files that hold no time; it replaces the time of those that do.
      frames: START:STOP[:STEP] of the frames to keep, from 0, without STOP.
      variables: the files' names for time, x, y, u, v, T, p or velocity, as in "u=UU,v=VV,p=none".
      axes: the order of the arrays' axes, as in "y,x,time".
      select: an index along each further axis, as in "depth=0".
      units: as in "x=mm,u=cm/s,time=h,T=K"; y follows x and v follows u.
      spacing: the cell size, for arrays without coordinates.
      columns: cells along x, for a stretched grid or a mesh that is resampled.
      missing: the number that marks a missing value, or "none" to keep suspect and flagged values.
      valid: the variable or column, and its values, that mark a good vector, as in "flag=1,2".
      max_gap: the longest run of missing frames that is interpolated; 2 if not given.
      density: divides a pressure in Pa to make it kinematic.
      encoding: of text files.
      decimal: "point" or "comma", in text files.
      components: "east" if u and v point east and north; "grid" if they lie along a turned grid, with v to the
        left of u; "index" if each is positive towards the grid's next index.
      downward: which of y and v are positive downward in the files: "y,v", "y", "v" or "none".
      map: "equirectangular", "stereographic", or "file" to keep a projected grid on its own map.
      pixel_size: metres a pixel.
      pulse_dt: seconds between the two images of a pair, for velocities in pixels a frame.
      grid: a NetCDF file, or a glob of them, with the positions, angles or masks that NetCDF output lacks.
      date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2025 in text files.
    """

    frame_dt: float = 0.0
    frames: str = ""
    variables: str = ""
    axes: str = ""
    select: str = ""
    units: str = ""
    spacing: float = 0.0
    columns: int = -1
    missing: str = ""
    valid: str = ""
    max_gap: int = -1
    density: float = 0.0
    encoding: str = ""
    decimal: str = ""
    components: str = ""
    downward: str = ""
    map: str = ""
    pixel_size: float = 0.0
    pulse_dt: float = 0.0
    grid: str = ""
    date_order: str = ""

    def __post_init__(self) -> None:
        check_shared(self, FLOW)
        for name in ("frame_dt", "spacing", "density", "pixel_size", "pulse_dt"):
            if not 0 <= getattr(self, name) < math.inf:
                raise UserError(f"{FLOW}{name} must be a positive number, not {getattr(self, name)}.")
        if self.columns != -1 and self.columns < 2:
            raise UserError(f"{FLOW}columns must be at least 2, not {self.columns}.")
        if not -1 <= self.max_gap <= 100:
            raise UserError(f"{FLOW}max_gap must be between 0 and 100 frames, not {self.max_gap}.")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in ("", *choices):
                raise UserError(f"{FLOW}{name} must be {' or '.join(choices)}, not {getattr(self, name)!r}.")
        axes = self.axis_order()
        if axes and (len(set(axes)) < len(axes) or not ({"x", "y"} <= set(axes) or "point" in axes)):
            raise UserError(f"{FLOW}axes={self.axes} must name each axis once, as in time,y,x or point,time.")
        self.frame_slice()
        self.selection()
        self.valid_flag()

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "ImportOptions":
        """As Python callers write them: also a dict for pairs, a tuple for axes, a slice, and None for not given."""
        defaults = vars(cls())
        for name in keywords.keys() - defaults.keys():
            close = difflib.get_close_matches(name, defaults, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(defaults)}."
            raise UserError(f"{name} is not an option of a flow. {hint}")
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in keywords.items()}
        given = {name: value for name, value in plain.items() if value is not None}
        return cls(**{k: _as_text(v) if isinstance(defaults[k], str) else v for k, v in given.items()})

    def given_names(self) -> dict[str, str]:
        return pairs(self.variables, FLOW + "variables", (*QUANTITIES, "velocity"))

    def given_units(self) -> dict[str, str]:
        return parse_units(self.units, FLOW + "units", images=True)

    def axis_order(self) -> list[str]:
        return ["time" if axis == "t" else axis for axis in re.findall(r"[^,\s]+", self.axes)]

    def frame_slice(self) -> slice:
        match = re.fullmatch(r"(-?\d+)?:(-?\d+)?(?::([1-9]\d*)?)?", self.frames.replace(" ", "") or ":")
        if not match:
            raise UserError(f"{FLOW}frames={self.frames} must be START:STOP or START:STOP:STEP, as in 0:11.")
        return slice(*(int(part) if part else None for part in match.groups()))

    def selection(self) -> dict[str, int]:
        given = pairs(self.select, FLOW + "select")
        if not all(re.fullmatch(r"-?\d+", index) for index in given.values()):
            raise UserError(f"{FLOW}select={self.select} must give whole indices, as in depth=0.")
        return {axis: int(index) for axis, index in given.items()}

    def downward_names(self) -> set[str]:
        return set(self.downward.split(",")) & {"y", "v"}

    def valid_flag(self) -> tuple[str, list[float]] | None:
        name, _, values = self.valid.partition("=")
        if self.valid and not (name.strip() and all(map(_is_number, values.split(",")))):
            raise UserError(f"{FLOW}valid={self.valid} must be one NAME=NUMBER or NAME=NUMBER,NUMBER, as in flag=1.")
        return (name.strip(), [float(value) for value in values.split(",")]) if self.valid else None


@dataclasses.dataclass(frozen=True)
class ArchiveOptions(ImportOptions):
    """For a flow of any size, of which only the velocity is read, a window at a time.

    Attributes:
      medium: "water" or "air", whose velocity is preferred where the files hold both.
    """

    medium: str = "water"
