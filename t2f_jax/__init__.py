"""Reconstruct a 2D flow field from the readings along vehicles' tracks.

The public names are those in `__all__`; docs/python.md describes them. The submodules are internal.
"""

import gc
import pkgutil
from typing import TYPE_CHECKING, Any

from t2f_jax.core.errors import TrackWarning, UserError

if TYPE_CHECKING:
    from t2f_jax.api.adaptation import adapt
    from t2f_jax.api.estimator import Estimator, estimate, restore
    from t2f_jax.api.reading import read_flow, read_tracks
    from t2f_jax.api.reconstructor import load
    from t2f_jax.api.training import train

__all__ = [
    "Estimator",
    "TrackWarning",
    "UserError",
    "adapt",
    "estimate",
    "load",
    "read_flow",
    "read_tracks",
    "restore",
    "train",
]

# Each is imported when first used, so that importing the package does not import JAX.
_MODULES = {
    "Estimator": "estimator",
    "adapt": "adaptation",
    "estimate": "estimator",
    "restore": "estimator",
    "load": "reconstructor",
    "read_flow": "reading",
    "read_tracks": "reading",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 't2f_jax' has no attribute {name!r}")
    was_collecting = gc.isenabled()
    gc.disable()  # the libraries leave no garbage, and searching them for it takes a sixth of their import
    try:
        return pkgutil.resolve_name(f"t2f_jax.api.{_MODULES[name]}:{name}")
    finally:
        if was_collecting:
            gc.enable()


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
