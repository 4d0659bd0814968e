"""The frequencies at which the sea oscillates, and the lines of the kernel that stand for them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.constituents import FREQUENCIES

NAMES = ("M2", "K1", "M4", "inertial")
# In radians a second. S2, N2 and O1 lie so near M2 and K1 that over a few days they only modulate them.
CONSTITUENTS = np.array([FREQUENCIES[name] for name in NAMES[:3]])
EARTH_ROTATION = 7.292115e-5
# The usual scale in metres and life in hours of the tide of a whole sea, of its local detail, and of inertial motion.
GROUPS = ((150e3, 400.0), (10e3, 100.0), (40e3, 48.0))
REGIONAL, LOCAL, INERTIAL = range(3)


class Line(NamedTuple):
    group: int
    frequency: int  # in NAMES
    sense: int  # 1 turns anticlockwise at a positive frequency


LINES = (
    *(Line(REGIONAL, frequency, sense) for frequency in (0, 1) for sense in (1, -1)),
    *(Line(LOCAL, frequency, sense) for frequency in (0, 2) for sense in (1, -1)),
    Line(INERTIAL, 3, -1),
)


def coriolis(latitude: NDArray) -> NDArray:
    return 2 * EARTH_ROTATION * np.sin(np.deg2rad(latitude))
