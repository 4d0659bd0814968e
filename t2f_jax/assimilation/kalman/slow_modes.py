"""Modes that are too slow for a record to show, though another stretch of the same flow would.

Fluid within closed streamlines keeps its spin and its heat for longer than a record lasts. It looks calm there, so a
filter without these modes is too sure of it, and sends no vehicle there.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from scipy import integrate, ndimage

from t2f_jax.assimilation.kalman import pod
from t2f_jax.assimilation.kalman.pod import Anomalies
from t2f_jax.core.grid import Grid

TREND_PATCHES = 24
LEVELS = 32  # of the stream function, that are tried for closed streamlines
SMALLEST = 0.05  # of the domain. A smaller cell is stirred through by the eddies, and the record shows its changes.


def trend(variance: Float[NDArray, "channel y x"], grid: Grid) -> Float[NDArray, "channel y x mode"]:
    """Broad patches in each channel, whose variances add up to `variance`."""
    patches, channels = pod.patches(grid, 1 / 3, TREND_PATCHES), len(variance)
    shapes = np.zeros((*variance.shape, channels, len(patches)), np.float32)
    for index, (window, taper) in enumerate(patches):
        for c in range(channels):
            shapes[c, *window, c, index] = taper * np.sqrt(variance[c, *window])
    return shapes.reshape(*variance.shape, -1)


def change_between_halves(anomalies: Anomalies) -> Float[NDArray, "channel y x"]:
    """The mean square over the whole domain, as the variance of a trend wherever the record has data."""
    first, second = (half.mean(0) for half in np.array_split(anomalies.frames, 2))
    change = np.sum((second - first) ** 2, (1, 2)) / np.maximum(np.sum(anomalies.presence**2, (1, 2)), 1e-6)
    return change[:, None, None] * (anomalies.presence > 0)


def _stream_function(u: NDArray, v: NDArray, grid: Grid) -> Float[NDArray, "y x"]:
    """The mean of its integrals along the two ways from a corner."""
    up = integrate.cumulative_trapezoid(u, dx=grid.dy, axis=0, initial=0)
    across = integrate.cumulative_trapezoid(-v, dx=grid.dx, axis=1, initial=0)
    return (up + across[:1] + across + up[:, :1]) / 2


def _closed_cells(psi: NDArray, is_edge: Bool[NDArray, "y x"]) -> Iterator[Float[NDArray, "y x"]]:
    """For each hill of ψ, the height above its outermost closed streamline, which is 1 at the top."""
    is_barred = is_edge.copy()
    for level in np.linspace(psi.min(), psi.max(), LEVELS + 1)[:-1]:
        labels, count = ndimage.label(psi > level)
        for label in np.setdiff1d(np.arange(1, count + 1), labels[is_barred]):
            if (inside := labels == label).mean() >= SMALLEST:
                is_barred |= inside
                yield inside * (psi - level) / (psi[inside].max() - level)


def spins(
    mean: Float[NDArray, "channel y x"], variance: Float[NDArray, "channel y x"], is_known: NDArray, grid: Grid
) -> Float[NDArray, "channel y x mode"]:
    """A change of speed along the streamlines of each closed cell of the `mean` flow, which has no divergence.

    An eddy that merges with the cell leaves a change of about its own speed. So at its peak each has the `variance`
    that a component of the velocity has on average over the domain.
    """
    (u, v), shapes = mean[:2] * is_known, []
    psi, is_edge = _stream_function(u, v, grid), ~ndimage.binary_erosion(is_known)
    for height in (*_closed_cells(psi, is_edge), *_closed_cells(-psi, is_edge)):
        shape = np.zeros(mean.shape)
        shape[:2] = height * u, height * v
        shapes.append(shape * np.sqrt(variance[:2, is_known].mean() / np.sum(shape**2, 0).max()))
    return np.moveaxis(np.reshape(shapes, (-1, *mean.shape)), 0, -1).astype(np.float32)
