"""The units that flow files and logs use, in the spellings that they use.

A general units library reads "C" as coulomb, "kt" as kilotonne and "nm" as nanometre; here the quantity is
known beforehand, so a table serves better.
"""

import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Unit(NamedTuple):
    """value * scale + offset is in `base`."""

    base: str
    scale: float = 1.0
    offset: float = 0.0


KINDS = {"time": "time", "x": "length", "y": "length", "u": "speed", "v": "speed", "T": "heat", "p": "stress"}
EXAMPLES = {
    "time": "s, ms, h or 'days since 2020-01-01'",
    "length": "m, mm, km or degrees",
    "speed": "m/s, cm/s or knots",
    "heat": "K, degC or degF",
    "stress": "Pa, hPa or m2/s2",
}


def _table(base: str, scales: dict[str, float], offset: float = 0.0) -> dict[str, Unit]:
    return {name: Unit(base, scale, offset) for names, scale in scales.items() for name in names.split()}


_TIME = _table("s", {
    "s sec secs second seconds": 1, "ms msec millisecond milliseconds": 1e-3,
    "us μs microsecond microseconds": 1e-6, "ns nanosecond nanoseconds": 1e-9,
    "min mins minute minutes": 60, "h hr hrs hour hours": 3600, "d day days": 86400,
})  # fmt: skip
_LENGTH = _table("m", {
    "m meter meters metre metres": 1, "mm millimeter millimeters millimetre millimetres": 1e-3,
    "cm centimeter centimeters centimetre centimetres": 1e-2, "um μm micron microns": 1e-6,
    "km kilometer kilometers kilometre kilometres": 1e3, "in inch inches": 0.0254, "ft foot feet": 0.3048,
    "mi mile miles": 1609.344, "nmi": 1852,
})  # fmt: skip
_SPEED = _table("m/s", {
    "kn kt kts knot knots": 1852 / 3600, "mph": 0.44704, "kph kmh": 1 / 3.6, "mps": 1, "cms": 1e-2,
})  # fmt: skip
_HEAT = (
    _table("K", {"k kelvin kelvins": 1})
    | _table("K", {"c celsius centigrade": 1}, 273.15)
    | _table("K", {"f fahrenheit": 5 / 9}, 459.67 * 5 / 9)
)
_STRESS = _table("Pa", {
    "pa pascal pascals n/m2": 1, "hpa mb mbar millibar millibars": 100, "kpa": 1e3, "dbar": 1e4, "bar": 1e5,
}) | _table("m2/s2", {"m2/s2 m2s-2": 1})  # fmt: skip
_BLANK = {"", "1", "-", "none", "unitless", "dimensionless", "nondimensional", "non-dimensional", "n/a"}


def is_blank(text: str) -> bool:
    return text.strip().lower() in _BLANK


def has_epoch(text: str) -> bool:
    return " since " in text.lower()


@functools.lru_cache(maxsize=256)
def parse(text: str, quantity: str) -> Unit | None:
    """The unit of a quantity such as "u", or None if the text is not one."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower().replace("−", "-").strip()
    text = re.sub(r"\^|\*\*|[{}]", "", text)
    kind = KINDS[quantity]
    if kind == "time":
        return _TIME.get(text.split(" since ")[0].strip())
    if kind == "length":
        degrees = re.fullmatch(r"(decimal.)?(°|deg|degrees?)[ _]?(e|n|east|north)?", text)
        return Unit("degrees") if degrees else _LENGTH.get(text)
    if kind == "speed":
        ratio = re.fullmatch(r"(\w+?)(?:\s*/\s*|[ _]per[ _]|_)(\w+)", text) or re.fullmatch(
            r"(\w+?)[ .*·]*(s|sec|second|h|hr|min|day)-1", text
        )
        if ratio and ratio[1] in _LENGTH and ratio[2] in _TIME:
            return Unit("m/s", _LENGTH[ratio[1]].scale / _TIME[ratio[2]].scale)
        return _SPEED.get(text)
    if kind == "heat":
        return _HEAT.get(re.sub(r"^(°|degrees?|deg\.?)[ _]?", "", text))
    return _STRESS.get(text.replace(" ", ""))


def is_unit(text: str) -> bool:
    return any(parse(text, quantity) for quantity in KINDS)


def convert(values: NDArray, source: Unit, target: Unit) -> NDArray:
    if source == target:
        return values
    return (np.asarray(values, float) * source.scale + (source.offset - target.offset)) / target.scale
