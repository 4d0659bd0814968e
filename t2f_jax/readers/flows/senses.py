"""What a file says about the directions of its components and of its vertical axis."""

import re
from collections.abc import Mapping
from typing import Any

from t2f_jax.readers.common import names
from t2f_jax.readers.flows.axes import Array


def _words(array: Array) -> str:
    return " ".join([array.label.name, *map(array.text, ("long_name", "description"))]).lower().replace("_", " ")


def frame(array: Array, attrs: Mapping[str, Any]) -> str:
    """Whether a component lies along the "grid" or to the "east" or north; empty if the file does not say."""
    if "GRIB_uvRelativeToGrid" in array.attrs:  # converters give these the standard name eastward_wind regardless
        return "grid" if int(array.attrs["GRIB_uvRelativeToGrid"]) else "east"
    standard, words = array.label.standard_name, _words(array)
    if re.search(r"grid_(east|north)ward|(^|_)[xy]_(wind|velocity)", standard):
        return "grid"
    if re.search("(east|north)ward", standard):
        return "east"
    if re.search(r"grid[- ](relative|eastward|northward|[xy]\b)|(relative to|along)( the)?( model)? grid", words):
        return "grid"
    if re.search(r"(east|north)ward|earth[- ](rotated|relative)|true (east|north)", words):
        return "east"
    along = re.search(r"\b(xi|eta|[ijxy])[- ](wind|direction|axis)|momentum component", words)
    return "grid" if along or "MAP_PROJ" in attrs else ""  # WRF turns nothing


def vertical(array: Array) -> str:
    """Whether an axis or a component is positive "up" or "down"; empty if the file does not say."""
    if (stated := array.text("positive").lower()) in ("up", "down"):
        return stated
    words = f"{array.label.standard_name.replace('_', ' ')} {_words(array)}"
    if found := re.search(r"\b(up|down)wards?\b|positive[ :=]+(up|down)", words):
        return found[1] or found[2]
    return "down" if "depth" in (array.label.standard_name, names.key(array.label.name)) else ""
