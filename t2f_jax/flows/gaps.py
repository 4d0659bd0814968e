"""Cells without a value, such as land or the inside of a body."""

from typing import Any

from jaxtyping import Bool
from numpy.typing import NDArray
from scipy import ndimage


def nearest_known(missing: Bool[NDArray, "y x"]) -> tuple[Any, ...]:
    """An index that gives each missing cell the value of the nearest other cell, and leaves the rest as they are."""
    return tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))
