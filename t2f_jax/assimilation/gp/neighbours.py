"""Which observations predict a point: the nearest in its line of sight, and ever sparser ones farther off."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # it imports each of its parts on first use
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.gp.kriging import BLOCK, Data
from t2f_jax.core.land import LandMask

SHARES = (28, 12, 8, 6)  # of a block, from each level of thinning
REVISITS = 8  # the rest of a block is found with time shrunk by this factor: the same place, at other times
HIDDEN = 2  # times as many candidates are tried where land may hide some
HALVINGS = 3  # of the lattice, to find a site that a point can see


class Lattice(NamedTuple):
    """Of the sites whose blocks predict the points about them."""

    spacing: float  # in the `reach` of the observations
    tick: float  # the spacing in time, over that in space
    band: float  # the share of the way between two sites over which their estimates are blended
    snaps: bool  # whether all times within the shortest tick have the same sites


COARSE, FINE = Lattice(0.8, 1.5, 0.25, True), Lattice(0.5, 0.5, 0.4, False)
ROUGH = Lattice(1.6, 1.5, 0.0, True)  # for a plan, which seams do not disturb


def _tree(points: NDArray) -> "scipy.spatial.KDTree":
    return scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)


def _cell_numbers(cells: NDArray) -> NDArray:
    """One number for each row of whole numbers. Two rows share one about once in 2⁶⁴."""
    numbers = np.zeros(len(cells), np.uint64)
    for column in cells.astype(np.int64).view(np.uint64).T:
        numbers = (numbers ^ (numbers >> np.uint64(29)) ^ column) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return numbers


def _distinct(points: NDArray) -> tuple[NDArray, NDArray]:
    """The first row of each kind, and each row's kind."""
    return np.unique(_cell_numbers((points + 0.0).view(np.int64)), return_index=True, return_inverse=True)[1:]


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


def in_sight(land: LandMask | None, eye: NDArray, target: NDArray) -> Bool[NDArray, "*n"]:
    """Between points that broadcast. One that the raster puts on land sees, and is seen, from one cell further on."""
    eye, target = np.broadcast_arrays(eye[..., :2], target[..., :2])
    if land is None:
        return np.ones(eye.shape[:-1], bool)
    stride = (target - eye) / np.maximum(abs((target - eye) / land.cell).max(-1, keepdims=True), 2)
    eye, target = eye + land.holds(eye)[..., None] * stride, target - land.holds(target)[..., None] * stride
    return np.isinf(land.landfall(eye, target)) | (abs(target - eye) < land.cell).all(-1)


def union(parts: Sequence[NDArray], most: int) -> Int[NDArray, " block"]:
    """The first `most` distinct rows, without padding."""
    rows = np.concatenate(parts)
    rows = rows[np.sort(np.unique(rows, return_index=True)[1])]
    return rows[rows >= 0][:most]


class Pairings(NamedTuple):
    """Of points with the sites whose blocks predict them."""

    sites: Float[NDArray, "site 3"]
    site: Int[NDArray, " pairing"]
    point: Int[NDArray, " pairing"]
    weight: Float[NDArray, " pairing"]


class Neighbours:
    """Among some `rows` of the data. A unit of time counts as the distance `pace`."""

    def __init__(
        self,
        data: Data,
        pace: float,
        land: LandMask | None = None,
        rows: NDArray | None = None,
        lattice: Lattice = COARSE,
    ):
        self._lattice = lattice
        self._rows = np.arange(len(data.point)) if rows is None else rows
        self._data, self._land, self._weights = data, land, np.array([1, 1, pace])
        self._points = data.point[self._rows]
        self.first, self.last = self._points[:, 2].min(), self._points[:, 2].max()
        scaled = self._points * self._weights
        self._nearest = _tree(scaled)
        if len(scaled) > BLOCK:
            levels, slow = _thinnings(scaled), np.array([1, 1, 1 / REVISITS])
            self._levels = [(np.ones(3), levels[0], self._nearest, SHARES[0])]
            self._levels += [(np.ones(3), r, _tree(scaled[r]), k) for r, k in zip(levels[1:], SHARES[1:], strict=True)]
            self._levels.append((slow, levels[1], _tree(scaled[levels[1]] * slow), BLOCK - sum(SHARES)))
            self._levels.append((*self._levels[0][:3], BLOCK))  # to fill up with

    def within_log(self, points: Float[NDArray, "q 3"]) -> Float[NDArray, "q 3"]:
        """A forecast rests on the latest observations near its place, however far ahead it is."""
        return np.column_stack([points[:, :2], np.clip(points[:, 2], self.first, self.last)])

    def distance(self, points: Float[NDArray, "q 3"]) -> Float[NDArray, " q"]:
        """To the nearest observation, in space and time."""
        return self._nearest.query(points * self._weights)[0]

    def reach(self, points: Float[NDArray, "q 3"]) -> Float[NDArray, " q"]:
        """The distance within which half of the nearest observations of a block lie."""
        count = min(SHARES[0] // 2, len(self._rows))
        return self._nearest.query(self.within_log(points) * self._weights, [count])[0][:, 0]

    def around(self, points: Float[NDArray, "q 3"]) -> Int[NDArray, "q block"]:
        """Each point's block of rows, padded with -1."""
        if len(self._rows) <= BLOCK:
            return np.where(in_sight(self._land, points[:, None], self._points), self._rows, -1)
        chosen = self._choose(self._candidates(points, 1))
        hidden = np.flatnonzero(~in_sight(self._land, points[:, None], self._points[chosen]).all(1))
        if len(hidden):
            near = self._candidates(points[hidden], HIDDEN)
            seen = in_sight(self._land, points[hidden, None], self._points[np.hstack(near)])
            levels = np.split(seen, np.cumsum([rows.shape[1] for rows in near])[:-1], 1)
            chosen[hidden] = self._choose([np.where(*both, -1) for both in zip(levels, near, strict=True)])
        return np.where(chosen < 0, -1, self._rows[chosen])

    def _candidates(self, points: NDArray, spare: int) -> list[NDArray]:
        """From each level, enough of the nearest to fill its share whatever the levels before have taken."""
        near, taken = [], 0
        for weights, rows, tree, share in self._levels:
            wanted, taken = min(len(rows), min(BLOCK, taken + share) + (spare - 1) * share), taken + share
            near.append(rows[tree.query(points * self._weights * weights, np.arange(wanted) + 1)[1]])
        return near

    def _choose(self, candidates: list[NDArray]) -> NDArray:
        chosen = np.zeros((len(candidates[0]), 0), int)
        for near, (*_, share) in zip(candidates, self._levels, strict=True):
            near = np.where((near[:, :, None] == chosen[:, None, :]).any(-1), -1, near)
            chosen = np.hstack([chosen, _known_first(near)[:, :share]])
        return _known_first(chosen)[:, :BLOCK]

    @functools.cached_property
    def _tracks(self) -> dict[int, NDArray]:
        vehicle = self._data.vehicle[self._rows]
        order = np.lexsort((self._points[:, 2], vehicle))
        names, starts = np.unique(vehicle[order], return_index=True)
        return dict(zip(names.tolist(), np.split(self._rows[order], starts[1:]), strict=True))

    def along_tracks(self, vehicles: NDArray, time: float, span: float, counts: Sequence[int]) -> Int[NDArray, " row"]:
        """So many rows of each of the first distinct vehicles, spread over a `span` about `time`.

        The nearest observations of a point do not hold the phase of a tide, nor a vehicle's own slip.
        """
        parts = [np.zeros(0, int)]
        known = (vehicle for vehicle in dict.fromkeys(vehicles.tolist()) if vehicle in self._tracks)
        for vehicle, count in zip(known, counts, strict=False):
            clock = self._data.point[self._tracks[vehicle], 2]
            low = max(min(time - span / 2, clock[-1] - span), clock[0])
            # Uneven steps alias no frequency.
            shares = (np.arange(count) + (0.618 * np.arange(count)) % 1) / count
            wanted = low + shares * min(span, clock[-1] - low)
            parts.append(self._tracks[vehicle][np.interp(wanted, clock, np.arange(len(clock))).round().astype(int)])
        return np.concatenate(parts)

    def pairings(self, points: Float[NDArray, "q 3"], blend: bool) -> Pairings:
        """Points share the blocks of sites on a lattice, which is as coarse as the observations are sparse there.

        With `blend`, a point between sites has several, so that the map has no seams. They never depend on the
        other points.
        """
        rows = np.arange(len(points))
        if len(self._rows) <= BLOCK and self._land is None:
            return Pairings(points[:1], np.zeros_like(rows), rows, np.ones(len(rows)))
        points = self.within_log(points)
        if self._lattice.snaps:
            points[:, 2] = np.round(points[:, 2] / self._tick) * self._tick
        distinct, which = _distinct(points)
        sites, site, point, weight = self._pairings(points[distinct], blend)
        # A series of maps asks for each place many times within one tick.
        counts, order = np.bincount(which), np.argsort(which, kind="stable")
        repeats = counts[point]
        starts = np.repeat(counts.cumsum()[point] - repeats.cumsum(), repeats)
        return Pairings(sites, site.repeat(repeats), order[starts + np.arange(len(starts))], weight.repeat(repeats))

    @functools.cached_property
    def _tick(self) -> float:
        """The time between two sites where the observations are dense."""
        reach = np.quantile(self.reach(self._points[:: 1 + len(self._points) // 200]), 0.25)
        spacing, tick = self._lattice[:2]
        return float(2 ** np.floor(np.log2(max(reach, 1e-9) * spacing)) * tick / self._weights[2])

    def _pairings(self, points: NDArray, blend: bool) -> Pairings:
        """In order of site."""
        scaled, (spacing, tick, band, _) = points * self._weights, self._lattice
        level, rows, weight = _nodes(np.log2(np.maximum(self.reach(points), 1e-9) * spacing), blend * band)
        nodes = np.column_stack([level, np.round(scaled[rows, 2] / tick / 2**level)])
        for axis in 0, 1:
            node, which, share = _nodes(scaled[rows, axis] / 2 ** nodes[:, 0], blend * band)
            nodes, rows, weight = np.column_stack([nodes[which], node]), rows[which], weight[which] * share
        sites = np.column_stack([nodes[:, 2:], nodes[:, 1] * tick]) * 2 ** nodes[:, :1] / self._weights
        if self._land is not None:
            sites, rows, weight = self._afloat(points, sites, 2 ** nodes[:, 0], rows, weight)
        first, site = _distinct(sites)
        pairs, pair = np.unique(site * len(points) + rows, return_inverse=True)  # two levels may share a site
        return Pairings(sites[first], *np.divmod(pairs, len(points)), np.bincount(pair, weight))

    def _afloat(self, points: NDArray, sites: NDArray, spacing: NDArray, rows: NDArray, weight: NDArray) -> tuple:
        """Without the sites that a point cannot see. If it sees none, it gets a nearer one, or is its own."""
        assert self._land is not None
        seen = np.isinf(self._land.landfall(sites[:, :2], points[rows, :2]))
        blind = np.bincount(rows, seen, len(points))[rows] == 0
        pending = np.flatnonzero(blind)[np.unique(rows[blind], return_index=True)[1]]
        seen[pending] = True
        for halving in range(1, HALVINGS + 1):
            cell, place = spacing[pending, None] / 2**halving, points[rows[pending], :2]
            sites[pending, :2] = np.round(place / cell) * cell
            pending = pending[np.isfinite(self._land.landfall(sites[pending, :2], place))]
        sites[pending, :2] = points[rows[pending], :2]
        rows, weight = rows[seen], weight[seen]
        return sites[seen], rows, weight / np.bincount(rows, weight)[rows]


def _nodes(coordinate: NDArray, band: float) -> tuple[NDArray, NDArray, NDArray]:
    """The nearest whole number to each coordinate, or the two beside it; whose each is; and its weight."""
    below = np.floor(coordinate)
    rise = np.clip((coordinate - below - 0.5) / band + 0.5, 0, 1) if band else np.round(coordinate - below)
    upper = rise**2 * (3 - 2 * rise)
    side, rows = np.nonzero([upper < 1, upper > 0])
    return below[rows] + side, rows, np.where(side, upper[rows], 1 - upper[rows])


def _known_first(rows: NDArray) -> NDArray:
    return np.take_along_axis(rows, np.argsort(rows < 0, axis=1, kind="stable"), 1)


def partition(points: Float[NDArray, "n 3"], pace: float, land: LandMask | None = None) -> Iterator[NDArray]:
    """Every row once, in blocks of points that lie together, on one side of any land."""
    scaled, pending = points * np.array([1, 1, pace]), [np.arange(len(points))]
    while pending:
        rows = pending.pop()
        if len(rows) <= BLOCK:
            seen = in_sight(land, points[rows[0]], points[rows])
            yield rows[seen]
            pending += [rows[~seen]] * (not seen.all())
            continue
        count = -(-len(rows) // BLOCK)
        cut = len(rows) * (count // 2) // count
        rows = rows[np.argpartition(scaled[rows, scaled[rows].std(0).argmax()], cut)]
        pending += [rows[:cut], rows[cut:]]
