"""Flags that hold a duration, a position, a speed or a share, with or without a unit."""

import functools
import math
import os
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from absl import flags

from t2f_jax.api.drifting import MOST_WINDAGE
from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.assimilation.interface import CHANNELS, Observations
from t2f_jax.cli import usage
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import warn
from t2f_jax.io.parsing import units
from t2f_jax.io.parsing.options import pairs
from t2f_jax.io.tracks.reading import read_frame
from t2f_jax.io.tracks.readings import Notes

LONGEST = 100 * 365.25 * 86400  # seconds
BRIEF = 0.1  # of the readings' step. A bare duration below it was hardly meant in seconds
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_COMPASS = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*°?\s*([NSEW])\s*", re.IGNORECASE)
_EXPECTED = {
    "time": "a length of time, such as 6h, 2d, 30min or a plain number",
    "x": "a length, such as 500m, 10km, 2nmi or a plain number",
    "u": "a speed, such as 1kn, 20cm/s or a plain number",
    "T": "a plain number of degrees",
}
_ROUND_SECONDS = np.array([1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400])
_BASES = {"time": ("s",), "x": ("m",), "u": ("m/s",), "T": ("K", "degC")}


class Quantity(NamedTuple):
    flag: str  # as it was written, with its value
    role: str  # time, x or u; share, date or instant; or degrees, for a position with compass letters
    amounts: tuple[float, ...]  # in the estimator's unit
    bare: tuple[float, ...]  # those that were written without a unit


def with_unit(amount: float, unit: str | None, digits: int = 4) -> str:
    """In the unit that suits its size."""
    larger = {"s": (("days", 86400, 2), ("h", 3600, 1), ("min", 60, 1)), "m": (("km", 1000, 1),)}
    for name, scale, least in larger.get(unit or "", ()):
        if abs(amount) >= least * scale:
            return f"{amount / scale:.{digits}g} {name}"
    return f"{amount:.{digits}g} {unit or ''}".strip()


def round_duration(length: float, seconds: bool, down: bool = False) -> float:
    """The next round length of time above this one, or below it. `seconds` says whether that is its unit."""
    unit = 86400 if seconds and length > 86400 else 1
    steps = unit * 10.0 ** math.floor(math.log10(length / unit)) * np.array([1, 2, 5, 10])
    steps = _ROUND_SECONDS if seconds and 1 <= length <= 86400 else steps
    return float(steps[steps <= length * (1 + 1e-9)][-1] if down else steps[steps >= length * (1 - 1e-9)][0])


def moment(transform: CoordinateTransform, clock: float) -> str:
    time = transform.time(clock)
    if transform.dates:
        return f"{str(time.astype('datetime64[s]')).replace('T', ' ').removesuffix(':00')} UTC"
    return f"time {time:.{6 if abs(time) < 1e4 else 12}g} {transform.crs.units.get('time', '')}".strip()


def place(transform: CoordinateTransform, x: float, y: float) -> str:
    if not transform.degrees:
        return f"{x:.6g}, {y:.6g} {transform.crs.units.get('x', '')}".strip()
    east = (x + 180) % 360 - 180
    return f"{abs(east):.4f}°{'W' if east < 0 else 'E'}, {abs(y):.4f}°{'S' if y < 0 else 'N'}"


def _amount(text: str, role: str) -> tuple[float, bool]:
    """The number in SI units, or NaN if the text is none; and whether it had no unit."""
    if not (match := _AMOUNT.fullmatch(text)):
        return math.nan, False
    if not match[2]:
        return float(match[1]), True
    if match[2] == "nm":
        raise UserError(f"{text} may be nautical miles or nanometres. Write {match[1]}nmi, or give metres.")
    unit = units.parse(match[2], role)
    return (float(match[1]) * unit.scale if unit and unit.base in _BASES[role] else math.nan), False


class Quantities:
    """Reads flags before the fit. Once the logs are open, `confirm` holds them against those and repeats them."""

    def __init__(self, given: flags.FlagValues):
        self._given = given
        self._read: list[Quantity] = []

    @functools.cached_property
    def _notes(self) -> Notes:
        """Their `scaled` has the logs' own units, where those are not SI."""
        if not self._given.input:
            return Notes()
        return read_frame(self._given.input, usage.track_options(self._given), derive=False, quiet=True).attrs["notes"]

    def _keep(self, name: str, role: str, parsed: list[tuple[float, bool]], text: str = "") -> tuple[float, ...]:
        amounts, bare = tuple(amount for amount, _ in parsed), tuple(amount for amount, bare in parsed if bare)
        self._read.append(Quantity(f"--{name}={text or getattr(self._given, name)}", role, amounts, bare))
        return amounts

    def _in_logged_time(self, name: str, amount: float) -> float:
        if not amount or not (unit := self._notes.scaled.get("time")):
            return amount
        # A note that only some of the logs share begins with their names.
        if not any(note.startswith(f"time was converted from {unit} ") for note in self._notes):
            raise UserError(
                f"--{name}={amount:g} has no unit, and the logs may not share one. Give it one, as in "
                f"--{name}={amount:g}h or --{name}={amount:g}s."
            )
        return amount * _amount(f"1 {unit}", "time")[0]

    def size(self, name: str, role: str) -> float | None:
        """A duration, length or speed. A bare duration is in the logs' own unit."""
        if not (text := getattr(self._given, name)):
            return None
        amount, bare = _amount(text, role)
        if not 0 <= amount < math.inf:
            raise UserError(f"--{name} must be {_EXPECTED[role]}, not {text!r}.")
        if bare and role == "time":
            amount = self._in_logged_time(name, amount)
        return self._keep(name, role, [(amount, bare)])[0]

    def point(self, name: str, text: str | None = None) -> tuple[float, ...]:
        """`text` is one of several in the flag."""
        parts = (text := getattr(self._given, name) if text is None else text).split(",")
        compass = {
            "x" if match[2] in "EWew" else "y": float(match[1]) * (-1 if match[2] in "WSws" else 1)
            for match in filter(None, map(_COMPASS.fullmatch, parts))
        }
        if len(compass) == len(parts) == 2:
            return self._keep(name, "degrees", [(compass[axis], False) for axis in "xy"], text)
        parsed = [_amount(part, "x") for part in parts]
        if len(parsed) != 2 or not all(math.isfinite(amount) for amount, _ in parsed):
            raise UserError(
                f"t2f {self._given.mode} needs --{name}=X,Y: two numbers, with the longitude first, as in "
                f"--{name}=-70.5,42.3 or --{name}=3km,2km."
            )
        return self._keep(name, "x", parsed, text)

    def time(self) -> str | float | None:
        """A date as it was written, or a number, which counts as the logs do."""
        if not (text := self._given.time):
            return None
        amount, bare = _amount(text, "time")
        if math.isfinite(amount):
            return self._keep("time", "instant", [(self._in_logged_time("time", amount) if bare else amount, bare)])[0]
        if pd.isna(pd.to_datetime(text, utc=True, format="ISO8601", errors="coerce")):
            raise UserError(f"--time={text} is not understood. Write a date as in 2024-05-31T12:00, or a number.")
        self._keep("time", "date", [])
        return text

    def wind(self) -> str | tuple[float, ...] | None:
        """Two speeds, or else the name of files."""
        parts = (text := self._given.wind).split(",")
        parsed = [_amount(part, "u") for part in parts] if len(parts) <= 2 and not os.path.exists(text) else []
        if not parsed or not all(math.isfinite(amount) for amount, _ in parsed):
            return text or None
        if len(parsed) == 1:
            raise UserError(f"--wind={text} has no direction. Give its eastward and northward parts, as in {text},0.")
        return self._keep("wind", "u", parsed)

    def windage(self) -> tuple[float, ...]:
        """A share of the wind, or the two ends of a range."""
        if not (text := self._given.windage):
            return (0.0,)
        ends = re.split(r"[,:]|(?<!e)-", text)
        if "-" in text and text.endswith("%"):  # as in 1-3%
            ends = [f"{end.removesuffix('%')}%" for end in ends]
        matches = [_AMOUNT.fullmatch(end) for end in ends]
        shares = [float(each[1]) / (100 if each[2] else 1) for each in matches if each and each[2] in ("", "%")]
        if not (len(shares) == len(ends) <= 2 and 0 <= shares[0] <= shares[-1] <= MOST_WINDAGE):
            raise UserError(
                f"--windage must be a share of the wind up to {MOST_WINDAGE:.0%}, as in 2% or 0.02, or a range, as in "
                f"1-3%, not {text!r}."
            )
        if shares[-1] and not self._given.wind:
            raise UserError("--windage is a share of the wind. Give --wind too: gridded files, or a constant U,V.")
        return self._keep("windage", "share", [(share, False) for share in shares])

    def noise(self) -> dict[str, float] | None:
        if not (text := self._given.noise):
            return None
        texts = pairs(text, "--noise", CHANNELS) if "=" in text else dict.fromkeys("uv", text)
        parsed = {name: _amount(value, "T" if name == "T" else "u") for name, value in texts.items()}
        if any(math.isnan(amount) for amount, _ in parsed.values()):
            raise UserError(f"--noise={text} is not understood. Write --noise=0.02, or --noise=u=2cm/s,T=0.1.")
        if speeds := [each for name, each in parsed.items() if name != "T"]:
            self._keep("noise", "u", list(dict.fromkeys(speeds)))
        return {name: amount for name, (amount, _) in parsed.items()}

    def confirm(self, transform: CoordinateTransform, readings: Observations) -> str:
        """A sentence that repeats the flags as they were understood."""
        meanings = [f"{each.flag} as {self._meaning(each, transform, readings)}" for each in self._read]
        return f"Understood {'; '.join(meanings)}." if meanings else ""

    def _meaning(self, quantity: Quantity, transform: CoordinateTransform, readings: Observations) -> str:
        flag, role, amounts, bare = quantity
        if role == "share":
            return f"{' to '.join(f'{100 * share:.3g}%' for share in amounts)} of the wind"
        if role in ("date", "instant"):
            if (role == "date") != transform.dates:
                wanted = "a date, as in 2024-05-31T12:00" if transform.dates else "a number, as the logs have no dates"
                raise UserError(f"{flag} must be {wanted}.")
            return moment(transform, float(transform.clock(amounts[0] if amounts else self._given.time)))
        is_point = role in ("x", "degrees") and len(amounts) == 2
        if role == "degrees" and not transform.degrees:
            raise UserError(f"{flag} is in degrees, but the logs have x and y. Give a position like theirs.")
        if is_point and transform.degrees:
            if role == "x" and len(bare) < 2:
                raise UserError(f"{flag} is a length, but the logs are in degrees. Give a longitude and a latitude.")
            return place(transform, *amounts)
        unit = transform.crs.units.get(role, _BASES[role][0] if transform.degrees else None)
        if len(bare) < len(amounts) and unit not in _BASES[role]:
            whose = {"time": "times", "x": "positions", "u": "velocities"}[role]
            raise UserError(
                f"{flag} has a unit, but the logs' {whose} have none that is known. Give a plain number like theirs, "
                f"or state their unit, as in --track_units={role}={_BASES[role][0]}."
            )
        meaning = place(transform, *amounts) if is_point else ", ".join(with_unit(each, unit) for each in amounts)
        if role == "time" and transform.dates:
            if amounts[0] > LONGEST:
                raise UserError(f"{flag} is too long. Give a shorter time.")
            if any(bare) and bare[0] < BRIEF * (step := reading_step(readings)):
                warn(
                    f"{flag} was taken as {bare[0]:g} seconds, though the readings are {with_unit(step, 's')} apart. "
                    f"For hours, write {flag}h."
                )
        elif role != "time" and any(bare) and (own := self._logged_unit(role, transform)):
            example = ",".join(f"{amount:g}{own.replace(' ', '')}" for amount in bare)
            warn(f"{flag} was taken as {meaning}, though the logs are in {own}. For their unit, write {example}.")
        return meaning

    def _logged_unit(self, role: str, transform: CoordinateTransform) -> str | None:
        if not self._given.input or transform.degrees and (role == "x" or self._given.track_drifting):
            return None
        scaled = self._notes.scaled
        if role == "u" and "u" not in scaled and self._given.track_drifting and scaled.keys() & {"x", "time"}:
            return f"{scaled.get('x', 'm')}/{scaled.get('time', 's')}"
        return scaled.get(role)


def reading_step(readings: Observations) -> float:
    """The usual time between one vehicle's readings."""
    order = np.lexsort((readings.time, readings.vehicle))
    steps = np.diff(readings.time[order])[np.diff(readings.vehicle[order]) == 0]
    return float(np.median(steps)) if len(steps) else 0.0
