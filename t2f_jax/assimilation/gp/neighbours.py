"""Which readings predict a point: the nearest, and ever sparser ones farther off."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from t2f_jax.assimilation.gp.kriging import BLOCK

SHARES = (28, 12, 8, 6)  # of a block, from each level of thinning
REVISITS = 8  # the rest of a block is found with time shrunk by this factor: the same place, at other times
BAND = 0.4  # the share of the way between two sites over which their estimates are blended


def _tree(points: NDArray) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _cell_numbers(cells: NDArray) -> NDArray:
    """One number for each row of whole numbers. Two rows share one about once in 2⁶⁴."""
    numbers = np.zeros(len(cells), np.uint64)
    for column in cells.astype(np.int64).view(np.uint64).T:
        numbers = (numbers ^ (numbers >> np.uint64(29)) ^ column) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return numbers


def _thinnings(points: NDArray) -> list[NDArray]:
    """Nested sets of rows with one in each cell of ever coarser lattices, so that no dense track drowns the rest."""
    ratio = np.clip((len(points) / 24) ** (1 / (len(SHARES) - 1)), 3, 12)
    probes = points[:: max(1, len(points) // 200)]
    spacing = np.quantile(_tree(points).query(probes, 2)[0][:, 1], 0.25)
    cell, levels = max(spacing, 1e-6 * np.ptp(points, axis=0).max(), 1e-12), [np.arange(len(points))]
    while len(levels) < len(SHARES):
        rows = levels[-1]
        while len(rows) > max(len(levels[-1]) / ratio, SHARES[-1]):
            cell *= 1.5
            cells = (points[rows] - points.min(0)) // cell
            rows = rows[np.unique(_cell_numbers(cells), return_index=True)[1]]
        levels.append(rows)
    return levels


class Neighbours:
    """Among `rows` of `points`. A unit of time counts as the distance `pace`."""

    def __init__(self, points: Float[NDArray, "n 3"], pace: float, rows: NDArray | None = None):
        self._rows = np.arange(len(points)) if rows is None else rows
        self._weights = np.array([1, 1, pace])
        scaled = points[self._rows] * self._weights
        self._nearest = _tree(scaled)
        if len(scaled) > BLOCK:
            levels, slow = _thinnings(scaled), np.array([1, 1, 1 / REVISITS])
            self._levels = [(np.ones(3), levels[0], self._nearest, SHARES[0])]
            self._levels += [(np.ones(3), r, _tree(scaled[r]), k) for r, k in zip(levels[1:], SHARES[1:], strict=True)]
            self._levels.append((slow, levels[1], _tree(scaled[levels[1]] * slow), BLOCK - sum(SHARES)))

    def nearest(self, points: Float[NDArray, "q 3"]) -> Int[NDArray, " q"]:
        return self._rows[self._nearest.query(points * self._weights)[1]]

    def around(self, points: Float[NDArray, "q 3"]) -> Int[NDArray, "q block"]:
        """Each point's block of rows, padded with -1."""
        if len(self._rows) <= BLOCK:
            return np.broadcast_to(self._rows, (len(points), len(self._rows)))
        chosen = np.zeros((len(points), 0), int)
        for weights, rows, tree, share in (*self._levels, (*self._levels[0][:3], BLOCK)):
            wanted = min(len(rows), BLOCK, chosen.shape[1] + share)
            found = rows[tree.query(points * self._weights * weights, np.arange(wanted) + 1)[1]]
            found[(found[:, :, None] == chosen[:, None, :]).any(-1)] = -1
            chosen = np.hstack([chosen, _known_first(found)[:, :share]])
        chosen = _known_first(chosen)[:, :BLOCK]
        return np.where(chosen < 0, -1, self._rows[chosen])

    def sites(self, points: Float[NDArray, "q 3"], blend: bool) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Points share the blocks of sites on a lattice, which is as coarse as the readings are sparse there.

        Returns the sites, and then for each pairing its site, its point and its weight. With `blend`, a point
        between sites has several, so that the map has no seams. They never depend on the other points.
        """
        rows = np.arange(len(points))
        if len(self._rows) <= BLOCK:
            return points[:1], np.zeros_like(rows), rows, np.ones(len(rows))
        scaled = points * self._weights
        # A forecast rests on the latest readings near its place, however far ahead it is.
        scaled[:, 2] = np.clip(scaled[:, 2], self._nearest.mins[2], self._nearest.maxes[2])
        reach = self._nearest.query(scaled, [SHARES[0] // 2])[0][:, 0]
        level, rows, weight = _nodes(np.log2(np.maximum(reach, 1e-9) / 2), blend)
        nodes = np.column_stack([level, np.round(2 * scaled[rows, 2] / 2**level)])
        for axis in 0, 1:
            node, which, share = _nodes(scaled[rows, axis] / 2 ** nodes[:, 0], blend)
            nodes, rows, weight = np.column_stack([nodes[which], node]), rows[which], weight[which] * share
        _, first, site = np.unique(_cell_numbers(nodes), return_index=True, return_inverse=True)
        level, time, x, y = nodes[first].T
        return np.column_stack([x, y, time / 2]) * 2 ** level[:, None] / self._weights, site, rows, weight


def _nodes(coordinate: NDArray, blend: bool) -> tuple[NDArray, NDArray, NDArray]:
    """The nearest whole number to each coordinate, or the two beside it; whose each is; and its weight."""
    below = np.floor(coordinate)
    rise = np.clip((coordinate - below - 0.5) / BAND + 0.5, 0, 1) if blend else np.round(coordinate - below)
    upper = rise**2 * (3 - 2 * rise)
    side, rows = np.nonzero([upper < 1, upper > 0])
    return below[rows] + side, rows, np.where(side, upper[rows], 1 - upper[rows])


def _known_first(rows: NDArray) -> NDArray:
    return np.take_along_axis(rows, np.argsort(rows < 0, axis=1, kind="stable"), 1)


def partition(points: Float[NDArray, "n 3"], pace: float) -> Iterator[NDArray]:
    """Every row once, in blocks of points that lie together."""
    scaled, pending = points * np.array([1, 1, pace]), [np.arange(len(points))]
    while pending:
        rows = pending.pop()
        if len(rows) <= BLOCK:
            yield rows
            continue
        count = -(-len(rows) // BLOCK)
        cut = len(rows) * (count // 2) // count
        rows = rows[np.argpartition(scaled[rows, scaled[rows].std(0).argmax()], cut)]
        pending += [rows[:cut], rows[cut:]]
