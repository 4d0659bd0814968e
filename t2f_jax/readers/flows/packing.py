"""From stored numbers to values, by the CF attributes of a variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


def _numbers(attrs: Mapping[str, Any], key: str) -> NDArray:
    try:
        return np.asarray(attrs.get(key, ()), float).ravel()
    except ValueError:
        return np.empty(0)


def _scaled(values: NDArray, attrs: Mapping[str, Any]) -> NDArray:
    return np.asarray(values, float) * _numbers(attrs, "scale_factor").prod() + _numbers(attrs, "add_offset").sum()


def unpack(stored: NDArray, attrs: Mapping[str, Any], undone: Mapping[str, Any] | None = None) -> NDArray:
    """NaN where a value is missing or outside its valid range. `undone` is packing that a library has removed."""
    stored = np.asarray(stored)
    missing = np.zeros(stored.shape, bool)
    for key in attrs.keys() & {"_FillValue", "missing_value"}:
        fills = _numbers(attrs, key)
        with np.errstate(over="ignore"):
            missing |= np.isin(stored, fills.astype(stored.dtype) if stored.dtype.kind == "f" else fills)
    if stored.dtype.kind == "i" and str(attrs.get("_Unsigned", "")).lower() == "true":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    values, packing = _scaled(stored, attrs), {**(undone or {}), **attrs}
    for key, sides in ("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,)):
        if len(bounds := _numbers(attrs, key)) == len(sides) and (np.diff(bounds) > 0).all():
            # CF gives the range as it is stored, but many files give that of whole numbers as it is unpacked.
            whole = np.dtype(packing.get("dtype", stored.dtype)).kind in "iu"
            if not whole or np.asarray(attrs[key]).dtype.kind in "iu":
                bounds = _scaled(bounds, packing)
            for side, bound in zip(sides, bounds, strict=True):
                missing |= side * (values - bound) > 1e-6 * abs(bound)
    return np.where(missing, np.nan, values)
