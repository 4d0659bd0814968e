"""Quality control of one sensor's observations, before any estimate exists. Rows are sorted by vehicle and time."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

STUCK = 12  # equal values in a row
SPIKE = 8.0  # times the scatter of the values around it


def stuck(vehicle: NDArray, values: Float[NDArray, " n"]) -> Bool[NDArray, " n"]:
    """Runs of one value, from a sensor whose values otherwise hardly ever repeat. Rows are sorted by vehicle and time.

    A coarse sensor repeats itself all the time, and so does an exact uniform flow. Neither is stuck.
    """
    rows, found = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), bool)
    follows = np.diff(vehicle[rows], prepend=-1) == 0
    repeats = follows & (np.diff(values[rows], prepend=np.nan) == 0)
    run = np.cumsum(~repeats)
    long = np.bincount(run)[run] >= STUCK
    if (others := follows & ~long).sum() >= max(STUCK, long.sum() / 2) and repeats[others].mean() < 0.1:
        found[rows] = long & repeats
    return found


def spikes(values: Float[NDArray, " n"], least: float) -> Bool[NDArray, " n"]:
    """A Hampel filter: values far from the median of the seven around them. A scatter counts as `least` at least."""
    rows, is_spike = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), bool)
    if len(rows) >= 7:
        window = sliding_window_view(np.pad(values[rows], 3, "reflect"), 7)
        middle = np.median(window, 1)
        scatter, off = np.median(abs(window - middle[:, None]), 1), abs(values[rows] - middle)
        is_spike[rows] = off > SPIKE * (scatter + max(np.quantile(off, 0.75), least))
    return is_spike
