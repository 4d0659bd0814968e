"""The world's land as a bitmap, which takes over a second to load. This module is quick to import."""

import contextlib
import functools
from collections.abc import Callable, Iterator

from numpy.typing import NDArray

from t2f_jax.core import forking

Lookup = Callable[[NDArray, NDArray], NDArray]
_meanwhile: list[Lookup] = []


@functools.cache
def _loaded() -> Lookup:
    """The package's polygons would refine it near the shore, but need 1.7 GB."""
    import roaring_landmask

    return roaring_landmask.RoaringMask.new(roaring_landmask.LandmaskProvider.Gshhg).contains_many


@contextlib.contextmanager
def loading_meanwhile() -> Iterator[None]:
    """On another core, if there is one, while a command imports its libraries."""
    with forking.made_meanwhile(_loaded) as lookup:
        _meanwhile.append(lookup)
        try:
            yield
        finally:
            _meanwhile.pop()


def is_land(lon: NDArray, lat: NDArray) -> NDArray:
    """For flat arrays of degrees, with longitudes from -180 up to 180."""
    return (_meanwhile[-1] if _meanwhile else _loaded())(lon, lat)
