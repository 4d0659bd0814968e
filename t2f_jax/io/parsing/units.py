"""Units as UDUNITS reads them, and the spellings that logs and instruments use in spite of it.

UDUNITS reads "C" as coulomb, "kt" as kilotonne and "ms-1" as per millisecond. The quantity is known beforehand
here, so such a spelling is read as its writer meant it. Letter case counts wherever UDUNITS gives it a fitting
meaning: Mm is a megametre, and MM, which means nothing to it, is a millimetre.
"""

import functools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.io.parsing import udunits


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
_BASES = {"time": ["s"], "length": ["m"], "speed": ["m/s"], "heat": ["K"], "stress": ["Pa", "m2/s2"]}
# Words that UDUNITS lacks, or takes for something else.
_CUSTOMS = {
    "hrs": "h", "mins": "min", "Msec": "ms", "NM": "nmile", "Nmi": "nmile", "nmi": "nmile",
    "kn": "knot", "kt": "knot", "kts": "knot", "mph": "mi/h", "kph": "km/h", "kmh": "km/h", "mps": "m/s", "cms": "cm/s",
    "c": "degC", "centigrade": "degC", "f": "degF", "k": "K",
    "pa": "Pa", "hpa": "hPa", "kpa": "kPa", "mb": "mbar", "n": "N",
}  # fmt: skip
_BLANK = {"", "1", "-", "none", "unitless", "dimensionless", "nondimensional", "non-dimensional", "n/a"}
_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", re.IGNORECASE)
_DEGREES = re.compile(r"(decimal.)?(°|deg|degrees?|arc_?degrees?)[ _]?(e|n|east|north|(w|s|west|south))?")


def is_blank(text: str) -> bool:
    return text.strip().lower() in _BLANK


def has_epoch(text: str) -> bool:
    return " since " in text.lower()


def with_since(text: str) -> str:
    """A unit of time with "since" for each of UDUNITS's other words for it."""
    return _SINCE.sub(" since ", text, count=1)


def _in_base(text: str, base: str) -> Unit | None:
    unit, wanted = udunits.parse(text), udunits.parse(base)
    if not (unit and wanted and unit.powers == wanted.powers):
        return None
    return Unit(base, float(f"{unit.scale:.15g}"), float(f"{unit.offset:.15g}"))


def _spellings(text: str, kind: str) -> Iterator[str]:
    """What the text may mean to UDUNITS, the likeliest first. Text in capitals alone has lost its case."""
    lower = text.lower()
    forms = [lower, text] if text.isupper() and "NM" not in text else [text, lower]
    if kind == "speed":
        forms += [re.sub(r"^(\w+?)(s|sec|second|h|hr|min|day)-1$", r"\1/\2", lower), re.sub("_per_|_", "/", lower)]
    if kind == "stress":
        forms.append(re.sub(r"(\d)(?=[a-z])", r"\1 ", lower.replace(" ", "")))
    for form in forms:
        yield re.sub(r"[A-Za-z]+", lambda word: _CUSTOMS.get(word[0], word[0]), form)


@functools.lru_cache(maxsize=1024)
def parse(text: str, quantity: str) -> Unit | None:
    """The unit of a quantity such as "u", or None if the text is not one."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").replace("μ", "u").strip()
    text, kind = re.sub(r"[{}]", "", text).replace("**", "^").replace("^-", "-"), KINDS[quantity]
    if kind == "time":
        text = _SINCE.split(text)[0]
    if kind == "length" and (degrees := _DEGREES.fullmatch(text.lower())):
        return Unit("degrees", -1.0 if degrees[4] else 1.0)
    if kind == "heat":  # to UDUNITS, "degrees Celsius" is a product with an angle
        text = re.sub(r"^(°|degrees?|degs?\.?)[ _]?(?=.)", "", text, flags=re.IGNORECASE)
        text = "degR" if text == "R" else text
    if not (len(text) < 100 and text.isprintable() and re.search(r"[^\W\d]", text)):
        return None
    candidates = (_in_base(spelling, base) for spelling in _spellings(text, kind) for base in _BASES[kind])
    return next(filter(None, candidates), None)


def parse_image(text: str, quantity: str) -> Unit | None:
    """A unit of image processing, with the base px, px/s, px/frame or m/frame. A displacement is so much a frame."""
    kind, pixels = KINDS[quantity], r"(?i:px|pix|pxl|pixels?)"
    if kind == "length":
        return Unit("px") if re.fullmatch(pixels, text.strip()) else None
    ratio = re.fullmatch(r"(\w+?)(?:(?:\s*/\s*|[ _]per[ _])(\w+)|[ .*](\w+)\^?-1)?", text.strip())
    if kind != "speed" or not ratio:
        return None
    length, per = (
        Unit("px") if re.fullmatch(pixels, ratio[1]) else parse(ratio[1], "x"),
        ratio[2] or ratio[3] or "frame",
    )
    if length is None or length.base == "degrees":
        return None
    if per.lower() in ("frame", "frames", "dt", "pair", "image"):
        return Unit(f"{length.base}/frame", length.scale)
    return Unit("px/s", 1 / time.scale) if length.base == "px" and (time := parse(per, "time")) else None


def is_unit(text: str) -> bool:
    """A cell such as "5 m" is a value, though UDUNITS would take it."""
    return not re.match(r"\s*[-+.\d]", text) and any(parse(text, quantity) for quantity in KINDS)


def convert(values: NDArray, source: Unit, target: Unit) -> NDArray:
    if source == target:
        return values
    return (np.asarray(values, float) * source.scale + (source.offset - target.offset)) / target.scale
