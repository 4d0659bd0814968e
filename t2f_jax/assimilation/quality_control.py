"""Quality control of one sensor's observations, before any estimate exists. Rows are sorted by vehicle and time."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

STUCK = 12  # equal values in a row
SPIKE = 8.0  # times the scatter of the values around it


def stuck(
    vehicle: NDArray, values: Float[NDArray, " n"], time: NDArray | None = None, span: float = 0.0
) -> Bool[NDArray, " n"]:
    """Runs of one value, less their first row.

    A coarse sensor repeats itself all the time, and so does an exact uniform flow. Neither is stuck, so a run counts
    only among values that otherwise hardly ever repeat. A stream cannot wait to see those. It gives the `time` of each
    row and a `span` in which the flow must have changed, and a run counts from the row at which it has lasted so long.
    """
    rows, is_stuck = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), bool)
    follows = np.diff(vehicle[rows], prepend=-1) == 0
    repeats = follows & (np.diff(values[rows], prepend=np.nan) == 0)
    run = np.cumsum(~repeats)
    if time is not None:
        first = np.searchsorted(run, run)
        is_stuck[rows] = (np.arange(len(rows)) - first + 1 >= STUCK) & (time[rows] - time[rows[first]] >= span)
        return is_stuck
    long = np.bincount(run)[run] >= STUCK
    if (others := follows & ~long).sum() >= max(STUCK, long.sum() / 2) and repeats[others].mean() < 0.1:
        is_stuck[rows] = long & repeats
    return is_stuck


def spikes(values: Float[NDArray, " n"], least: float) -> Bool[NDArray, " n"]:
    """A Hampel filter: values far from the median of the seven around them. A scatter counts as `least` at least."""
    rows, is_spike = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), bool)
    if len(rows) >= 7:
        window = sliding_window_view(np.pad(values[rows], 3, "reflect"), 7)
        middle = np.median(window, 1)
        scatter, off = np.median(abs(window - middle[:, None]), 1), abs(values[rows] - middle)
        is_spike[rows] = off > SPIKE * (scatter + max(np.quantile(off, 0.75), least))
    return is_spike
