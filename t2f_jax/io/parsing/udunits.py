"""The syntax of UDUNITS, which CF prescribes, for units of length, time, mass and temperature.

The library itself has no wheel for Linux on ARM, and others of its kind read "m s-1" or "K @ 300" differently.
"""

import math
import re
from typing import NamedTuple


class Quantity(NamedTuple):
    """A value times `scale`, plus `offset`, is in metres, seconds, kilograms and kelvins to these `powers`."""

    scale: float
    powers: tuple[int, ...] = (0, 0, 0, 0)
    offset: float = 0.0

    def times(self, other: "Quantity", power: int = 1) -> "Quantity":
        """Only a plain number leaves a temperature its zero."""
        powers = tuple(a + power * b for a, b in zip(self.powers, other.powers, strict=True))
        offset = self.offset if not any(other.powers) else other.offset if power == 1 and not any(self.powers) else 0.0
        return Quantity(self.scale * other.scale**power, powers, offset)


_DAY, _YEAR, _INCH, _SURVEY_FOOT = 86400, 31556925.9747, 0.0254, 1200 / 3937
_GRAVITY, _POUND, _MERCURY = 9.80665, 0.45359237, 133322.387415  # the last in pascals a metre
_HEAT = (0, 0, 0, 1)
# By their powers: names, which take any letter case and a plural, then after a bar symbols, which take neither.
_SCALES: dict[tuple[int, ...], dict[str, float]] = {
    (0, 0, 0, 0): {"count radian | rad": 1, "percent | %": 0.01},
    (1, 0, 0, 0): {
        "meter metre | m": 1, "micron": 1e-6, "angstrom ångström | Å": 1e-10, "fermi": 1e-15,
        "inch international_inch | in": _INCH, "mil": _INCH / 1000, "barleycorn": _INCH / 3,
        "foot feet international_foot international_feet | ft": 12 * _INCH, "yard international_yard | yd": 36 * _INCH,
        "mile international_mile | mi": 1609.344, "nautical_mile nmile": 1852, "chain": 20.11684,
        "us_survey_foot us_survey_feet": _SURVEY_FOOT, "us_survey_yard": 3 * _SURVEY_FOOT, "fathom": 6 * _SURVEY_FOOT,
        "rod pole perch": 16.5 * _SURVEY_FOOT, "furlong": 660 * _SURVEY_FOOT, "arpentlin": 191.835 * 12 * _INCH,
        "us_survey_mile us_statute_mile": 5280 * _SURVEY_FOOT, "big_point": _INCH / 72,
        "printers_point": 3.514598e-4, "pica printers_pica": 4.2175176e-3,
        "astronomical_unit | au": 149597870700, "light_year": 9.46073e15, "parsec": 3.085678e16,
    },
    (0, 1, 0, 0): {
        "second sec | s": 1, "minute | min": 60, "hour | h hr": 3600, "day | d": _DAY, "week": 7 * _DAY,
        "fortnight": 14 * _DAY, "month": _YEAR / 12, "year tropical_year | yr": _YEAR, "eon": 1e9 * _YEAR,
        "common_year": 365 * _DAY, "leap_year": 366 * _DAY, "julian_year": 365.25 * _DAY,
        "gregorian_year": 365.2425 * _DAY, "lunar_month": 29.530589 * _DAY, "tropical_month": 27.321582 * _DAY,
        "sidereal_second": 0.9972696, "sidereal_minute": 59.83617, "sidereal_hour": 3590.17, "sidereal_day": 86164.09,
        "sidereal_month": 27.321661 * _DAY, "sidereal_year": 31558150, "work_year": 2056 * 3600,
        "work_month": 2056 * 300, "jiffy jiffies": 0.01, "shake": 1e-8,
    },
    (0, -1, 0, 0): {"hertz | Hz": 1},
    (0, 0, 1, 0): {"gram | g": 1e-3, "tonne metric_ton | t": 1000, "pound | lb": _POUND, "slug": 14.5939},
    _HEAT: {"kelvin degree_kelvin degrees_kelvin | K": 1, "degree_rankine degrees_rankine": 5 / 9},
    (1, -1, 0, 0): {"knot international_knot knot_international | kt kts": 1852 / 3600},
    (1, -2, 1, 0): {
        "newton | N": 1, "dyne": 1e-5, "kilogram_force | kgf": _GRAVITY, "gram_force pond | gf": _GRAVITY / 1000,
        "pound_force | lbf": _POUND * _GRAVITY, "kip": 1000 * _POUND * _GRAVITY,
    },
    (2, -2, 1, 0): {"joule | J": 1, "erg": 1e-7},
    (-1, -2, 1, 0): {
        "pascal | Pa": 1, "bar": 1e5, "barie barye": 0.1, "atmosphere standard_atmosphere | atm": 101325,
        "technical_atmosphere | at": 98066.5, "| psi": _POUND * _GRAVITY / _INCH**2,
        "| ksi": 1000 * _POUND * _GRAVITY / _INCH**2, "| cm_Hg cmHg": _MERCURY / 100,
        "torr millimeter_hg millimeters_hg millimeter_hg_0c millimeters_hg_0c | mm_Hg mm_hg mmHg mmhg": _MERCURY / 1000,
        "inch_hg inches_hg inch_hg_32f inches_hg_32f | in_Hg inHg": _MERCURY * _INCH,
        "inch_hg_60f inches_hg_60f": 3376.848535088, "| cm_H2O cmH2O": 98.0665,
        "inch_h2o_39f inches_h2o_39f": 249.08193551052, "inch_h2o_60f inches_h2o_60f": 248.84007017891,
        "foot_water feet_water foot_h2o feet_h2o footh2o feeth2o | ftH2O fth2o": 2989.06692,
    },
}  # fmt: skip
_UNITS = {words: Quantity(scale, powers) for powers, scales in _SCALES.items() for words, scale in scales.items()}
for _letter, _names, _unit in (
    ("K", "", Quantity(1, _HEAT)),
    ("R", "", Quantity(5 / 9, _HEAT)),
    ("C", "celsius degree_celsius degrees_celsius", Quantity(1, _HEAT, 273.15)),
    ("F", "fahrenheit degree_fahrenheit degrees_fahrenheit", Quantity(5 / 9, _HEAT, 459.67 * 5 / 9)),
):
    _short = (stem + gap + _letter.lower() for stem in ("deg", "degs", "degree", "degrees") for gap in ("", "_"))
    _UNITS[f"{_names} {' '.join(_short)} | °{_letter}"] = _unit
_NAMES = {
    form: unit
    for words, unit in _UNITS.items()
    for name in words.partition("|")[0].split()
    for form in (name, name + ("es" if name.endswith("ch") else "s"))
}
_SYMBOLS = {symbol: unit for words, unit in _UNITS.items() for symbol in words.partition("|")[2].split()}
_PREFIXES = {
    "yotta Y": 24, "zetta Z": 21, "exa E": 18, "peta P": 15, "tera T": 12, "giga G": 9, "mega M": 6, "kilo k": 3,
    "hecto h": 2, "deka da": 1, "deci d": -1, "centi c": -2, "milli m": -3, "micro u": -6, "nano n": -9,
    "pico p": -12, "femto f": -15, "atto a": -18, "zepto z": -21, "yocto y": -24,
}  # fmt: skip
# Other units, which would pass for a prefix and one of ours: candela, phot, pint, nit and katal.
_FOREIGN = {"cd", "ph", "pt", "nt", "kat"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FACTOR = re.compile(rf"({_NUMBER})|((?:[^\W\d]|°)(?:\w*[^\W\d])?|%)|\(")
_POWER = re.compile(r"\^?([-+]?\d+)")
_OPERATOR = re.compile(r"(\s*/\s*|\s+(?i:per)\s+)|[-.*·]|\s*")
_SHIFT = re.compile(rf"(.+?)(?:\s*@\s*|\s+(?:after|from|since|ref)\s+)({_NUMBER})")


def _unprefixed(word: str) -> Quantity | None:
    return _NAMES.get(word.lower()) or _SYMBOLS.get(word)


def _word(word: str) -> Quantity:
    if unit := _unprefixed(word):
        return unit
    for spellings, exponent in () if word in _FOREIGN else _PREFIXES.items():
        name, symbol = spellings.split()
        prefix = name if word.lower().startswith(name) else symbol if word.startswith(symbol) else ""
        if prefix and (unit := _unprefixed(word[len(prefix) :])):
            return Quantity(10.0**exponent).times(unit)
    raise ValueError(word)


def _product(text: str, at: int) -> tuple[Quantity, int]:
    """Reads factors from left to right, up to a closing bracket or the end, and says where it stopped."""
    product, sign = Quantity(1.0), 1
    while match := _FACTOR.match(text, at):
        factor, at = Quantity(float(match[1] or 1)), match.end()
        if match[2]:
            factor = _word(match[2])
        elif not match[1]:
            factor, at = _product(text, at)
            if text[at : at + 1] != ")":
                break
            at += 1
        if power := _POWER.match(text, at):
            sign, at = sign * int(power[1]), power.end()
        product = product.times(factor, sign)
        if text[at : at + 1] in ("", ")"):
            return product, at
        operator = _OPERATOR.match(text, at)
        assert operator
        sign, at = -1 if operator[1] else 1, operator.end()
    raise ValueError(text)


def parse(text: str) -> Quantity | None:
    """None if the text is no such unit."""
    shift = _SHIFT.fullmatch(text := re.sub(r"(?i) utc$", "", text))
    text = (shift[1] if shift else text).strip()
    try:
        unit, end = _product(text, 0)
    except (ValueError, ArithmeticError):
        return None
    if end < len(text) or not 0 < unit.scale < math.inf:
        return None
    return unit._replace(offset=unit.offset + unit.scale * float(shift[2])) if shift else unit
