"""Numbers that stand for a missing value."""

import numpy as np
from numpy.typing import NDArray

CUSTOMARY = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0, 9999.0, 99999.0)
_CUSTOMARY = np.array(CUSTOMARY, np.float32)
# NetCDF's default fill is 9.97e36, and climate models write 1e20.
HUGE = 9e19


def marked(values: NDArray, missing: str, customary: bool) -> NDArray:
    """Which values are absurdly large or equal the user's marker, or without one a `customary` marker."""
    huge = abs(values) > HUGE
    if missing == "none" or not (missing or customary):
        return huge
    single = np.where(huge, 0, values).astype(np.float32)
    if missing:
        return huge | (single == np.float32(np.clip(float(missing), -2 * HUGE, 2 * HUGE)))
    return huge | np.isin(single, _CUSTOMARY) if (abs(single) >= 999).any() else huge
