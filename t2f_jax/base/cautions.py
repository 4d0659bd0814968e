"""Warnings about a user's tracks."""

import sys
import warnings
from pathlib import Path

from t2f_jax.base.errors import TrackWarning
from t2f_jax.base.spelling import spelled

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """A TrackWarning, attributed to the user's line however deep in the package it arises."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(spelled(message), TrackWarning, stacklevel=depth)
