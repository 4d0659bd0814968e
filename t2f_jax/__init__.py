"""Reconstruct a 2D flow field from the readings along one track.

The public names are those in `__all__`; docs/python.md describes them. The submodules are internal.
"""

import os
from typing import TYPE_CHECKING

from t2f_jax.errors import TrackWarning, UserError

if TYPE_CHECKING:
    from t2f_jax.reconstructor import Reconstructor

__all__ = ["TrackWarning", "UserError", "load"]


def load(workdir: str | os.PathLike, model: str = "t2f_plus") -> "Reconstructor":
    """The trained `model` of a work folder. Only checkpoints/MODEL is read."""
    from t2f_jax.reconstructor import open_model  # so that importing the package does not import JAX

    return open_model(workdir, model)
