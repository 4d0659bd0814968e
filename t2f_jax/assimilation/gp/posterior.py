"""The process of one quantity given its observations, asked at points."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation import cross_validation
from t2f_jax.assimilation.gp import averaging, hyperparameters, kernel, kriging, tides
from t2f_jax.assimilation.gp.fit import HOUR, REACH, TIDAL_SPAN, Fit
from t2f_jax.assimilation.gp.hyperparameters import ABSENT, WHERE
from t2f_jax.assimilation.gp.kriging import Conditioned, Data, Prediction
from t2f_jax.assimilation.gp.neighbours import COARSE, FINE, Lattice, Neighbours, union
from t2f_jax.assimilation.interface import Ellipse, Observations, Score
from t2f_jax.core import forking
from t2f_jax.core.land import LandMask
from t2f_jax.core.threads import in_threads, single_threaded

CHUNK, LARGEST_CHUNK = 256, 1024  # places of one site that are handled at once, and points
THREADED = 2000  # points, from which several cores are used
KEPT = 256  # blocks whose algebra is kept for the next question
IN_THE_LOG, AHEAD = (12, 8), (80, 24, 24)  # observations along the nearest tracks, for a map and for a forecast
FASTEST = 1.8  # times the fastest observation
FAINT = 0.05  # of the velocities' spread: a weaker oscillation is not reported
SCORED, FEWEST = 600, 6  # observations in a cross-validation


class Moments(NamedTuple):
    """Scaled like the values. For a velocity the columns are u, v, vorticity and divergence."""

    mean: Float[NDArray, "n columns"]
    variance: Float[NDArray, "n columns"]
    covariance: Float[NDArray, " n"]
    noise: Float[NDArray, " n"]  # the variance that a raw observation there has besides


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    fit: Fit
    data: Data
    land: LandMask | None = None  # scaled like the points
    rows: NDArray | None = None  # those of the data that it may use
    lattice: Lattice | None = None  # in place of the fit's own

    @classmethod
    def of(cls, fit: Fit, observations: Observations, land: LandMask | None) -> "Posterior":
        return cls(fit, averaging.average(fit.data(observations), fit.span)[0], fit.scaled(land))

    @functools.cached_property
    def neighbours(self) -> Neighbours:
        lattice = self.lattice or (FINE if self.fit.is_of_first_release else COARSE)
        return Neighbours(self.data, self.fit.pace, self.land, self.rows, lattice)

    @functools.cached_property
    def _conditioned(self) -> Callable[[int, bytes], Conditioned]:
        fit, data = self.fit, self.data

        @functools.lru_cache(KEPT)
        def conditioned(member: int, packed: bytes) -> Conditioned:
            block = fit.trusted(member, data.take(np.frombuffer(packed, int)))
            # Where no observation is in sight, a block without values leaves the prior.
            return Conditioned(fit.members[member], block if packed else Data(*(0 * c[:1] for c in data)))

        return conditioned

    def given(self, member: int, rows: NDArray) -> Conditioned:
        """The first of the `rows` is the nearest."""
        return self._conditioned(member, rows.astype(int).tobytes())

    def with_history(self, rows: NDArray, time: float, counts: tuple[int, ...], vehicle: int = -1) -> NDArray:
        """A block, and the tracks of `vehicle` and of the block's nearest ones over whole periods of the tide."""
        span = TIDAL_SPAN / self.fit.extent[2] if self.fit.is_tidal else 4.0
        vehicles = np.append(vehicle, self.data.vehicle[rows[rows >= 0]])
        return union([rows, self.neighbours.along_tracks(vehicles, time, span, counts)], len(rows) + sum(counts))

    def _groups(self, points: NDArray, blend: bool, share: slice) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """For a `share` of the blocks: each one's rows, the points that it predicts, and its weight in them."""
        ahead = self.fit.is_tidal & (points[:, 2] > self.neighbours.last + HOUR / self.fit.extent[2])
        for counts, chosen in (IN_THE_LOG, np.flatnonzero(~ahead)), (AHEAD, np.flatnonzero(ahead)):
            if not len(chosen):
                continue
            sites, site, point, weight = self.neighbours.pairings(points[chosen], blend)
            sites, served = sites[share], np.split(np.arange(len(site)), np.cumsum(np.bincount(site))[:-1])
            for index, pairs in enumerate(served[share]):
                if index % 256 == 0:
                    blocks = self.neighbours.around(sites[index : index + 256])
                rows = blocks[index % 256]
                rows = self.with_history(rows, sites[index, 2], counts) if self.fit.is_tidal else rows[rows >= 0]
                yield rows, chosen[point[pairs]], weight[pairs]

    @functools.cached_property
    def speed_limit(self) -> float:
        """A smooth kernel would carry the gradient between two odd observations on to any speed."""
        fastest = np.linalg.norm(self.fit.centre + self.fit.spread * self.data.values, axis=1).max()
        return float(fastest * (FASTEST if len(self.data.point) > kriging.BLOCK else 2 * FASTEST))

    @functools.cached_property
    def _box(self) -> tuple[NDArray, NDArray]:
        return self.data.point[:, :2].min(0), self.data.point[:, :2].max(0)

    @functools.cached_property
    def _speed(self) -> float:
        """The vehicles' usual speed in the points' units if they drift, and else 0."""
        fit, moves = self.fit, np.diff(self.data.point, axis=0)
        rows = np.flatnonzero((np.diff(self.data.vehicle) == 0) & (moves[:, 2] > 0))
        if len(fit.centre) == 1 or not len(rows):
            return 0.0
        own = moves[rows, :2] / moves[rows, 2:]
        flow = (fit.centre + fit.spread * self.data.values[rows]) * fit.extent[2] / fit.extent[0]
        speed, slip = (float(np.median(np.hypot(*each.T))) for each in (own, own - flow))
        return speed if slip < speed / 2 else 0.0

    def stated(self, given: Conditioned, points: NDArray, kriged: Prediction) -> tuple[NDArray, NDArray]:
        """The variance that is stated, and the factor in it by which the kernel's is scaled."""
        fit, (low, high), components, block = self.fit, self._box, len(self.fit.centre), given.block
        # Near observations the variance follows their own scatter. Far from them it is never below the prior's.
        local = (fit.freedom + given.misfit) / (fit.freedom + len(given.known))
        factor = (local * min(fit.variance_inflation, 1)) ** kriged.explained * max(fit.variance_inflation, 1)
        variance = factor[:, None] * kriged.variance
        # What no two vehicles share may be a flow too small to resolve, so it counts as uncertainty.
        unresolved = factor * given.h.slip[0] ** 2
        # What all vehicles share, the kernel takes to hold everywhere. Well outside the tracks' box nothing shows that,
        # and one or two vehicles cannot show it even beside their tracks.
        # Nor can drifters tell a change in time from one in space, so a time counts as the way that they go in it.
        beyond = np.hypot(*(points[:, :2] - np.clip(points[:, :2], low, high)).T) / (np.hypot(*(high - low)) or 1.0)
        aside = 0.0
        if np.isfinite(fit.reach):
            lags = self.neighbours.within_log(points).T[..., None] - block.point.T[:, None]
            aside = (lags[0] ** 2 + lags[1] ** 2 + (self._speed * lags[2]) ** 2).min(1) / fit.reach**2
        typical = 1 + (components == 2) * (fit.centre @ fit.centre) / (2 * fit.spread**2)
        typical *= 1 + 4 * REACH / fit.reach  # a lone drifter may have kept to a calm spot
        doubt = -np.expm1(-((beyond / 2) ** 4) - (aside if len(given.known) else np.inf))
        wrong_mean = 0.0 if fit.is_of_first_release else kriged.mean[:, :components] ** 2
        least = doubt[:, None] * (typical + wrong_mean)
        variance[:, :components] = np.maximum(variance[:, :components] + unresolved[:, None], least)
        return variance, factor

    def _weighted(self, points: NDArray, derivatives: bool, group: tuple[NDArray, ...]) -> tuple[NDArray, Moments]:
        """The points that one block predicts, and its share of their moments about zero, summed over the members."""
        (rows, asked, weight), last, members = group, len(self.fit.centre) - 1, []
        places, place = np.unique(points[asked, :2] @ (1, 1j), return_inverse=True)
        order = np.argsort(place, kind="stable")  # the times at one place share their work
        asked, weight = asked[order], weight[order]
        chunks = max(-(-len(places) // CHUNK), -(-len(asked) // LARGEST_CHUNK))
        for member in range(len(self.fit.members)):
            given, pieces = self.given(member, rows), []
            for some in np.array_split(points[asked], chunks):
                kriged = given.predict(some, derivatives)
                mean, (variance, factor) = kriged.mean, self.stated(given, some, kriged)
                product = factor * kriged.covariance + mean[:, 0] * mean[:, last]
                pieces.append((mean, variance + mean**2, product, factor * given.h.noise[0] ** 2))
            members.append([np.concatenate(parts) for parts in zip(*pieces, strict=True)])
        return asked, Moments(*((weight * np.sum(parts, 0).T).T for parts in zip(*members, strict=True)))

    @single_threaded
    def at(self, points: Float[NDArray, "n 3"], derivatives: bool = True, blend: bool = True) -> Moments:
        """The mean and variance over all members."""
        components, is_large = len(self.fit.centre), len(points) >= THREADED
        each = in_threads if is_large and forking.capacity() == 1 else map

        def summed(share: slice) -> Moments:
            sums = Moments(*np.zeros((2, len(points), components ** (1 + derivatives))), *np.zeros((2, len(points))))
            groups = self._groups(points, blend, share)
            for asked, parts in each(functools.partial(self._weighted, points, derivatives), groups):
                for total, part in zip(sums, parts, strict=True):
                    total[asked] += part
            return sums

        shares = zip(*forking.in_shares(summed, forking.MOST if is_large else 1), strict=True)
        mean, square, product, noise = (np.sum(parts, 0) / len(self.fit.members) for parts in shares)
        return Moments(mean, np.maximum(square - mean**2, 0), product - mean[:, 0] * mean[:, components - 1], noise)

    @single_threaded
    def cross_validate(self, whole: NDArray | None = None) -> Score | None:
        """None if there are too few observations. The hyperparameters are those fitted to all of them.

        If the data are what a background leaves, `whole` holds their values with it.
        """
        data, fit = self.data, dataclasses.replace(self.fit, variance_inflation=1.0)
        if len(data.point) < FEWEST:
            return None
        whole = data.values if whole is None else whole
        values = np.where(data.counts, fit.spread * whole, np.nan)
        observations = Observations(data.vehicle, data.point[:, 2], data.point[:, :2], values)
        (left_out, fold), rows = (
            cross_validation.folds(observations),
            cross_validation.scored_rows(observations, SCORED),
        )
        numbers = np.unique(fold[rows])

        def left_out_in_turn(share: slice) -> NDArray:
            mean, variance = both = np.zeros((2, *values[rows].shape))
            for number in numbers[share]:
                out, others = fold[rows] == number, Posterior(fit, data, self.land, np.flatnonzero(fold != number))
                moments = others.at(data.point[rows[out]], derivatives=False, blend=False)
                mean[out] = moments.mean
                variance[out] = moments.variance + moments.noise[:, None] / np.maximum(data.counts[rows[out]], 1)
            return both

        mean, variance = np.sum(forking.in_shares(left_out_in_turn, len(numbers)), 0)
        mean, std = fit.spread * (mean + (whole - data.values)[rows]), fit.spread * np.sqrt(variance)
        return cross_validation.score(observations, fold, rows, mean, std, left_out, inflation=None)

    @single_threaded
    def ellipses(self) -> tuple[NDArray, list[Ellipse]]:
        """A point amid the tracks, and each oscillation there, from two values a quarter of its period apart."""
        data, vector, ellipses = self.data, self.fit.members[0], []
        site = data.point[abs(data.point - np.median(data.point, 0)).sum(1).argmin()]
        given = self.given(0, self.with_history(self.neighbours.around(site[None])[0], site[2], AHEAD))
        block, weights = given.block, given.weights(given.block.values[None])[0]
        for index, name in enumerate(tides.NAMES):
            others = WHERE.rotary[[line.frequency != index for line in tides.LINES]]
            alone = np.where(np.isin(np.arange(len(vector)), others), ABSENT, vector)
            if terms := kernel.terms(2, (), hyperparameters.present(alone, 2)[1])[1:]:
                times = site[2] + np.array([[0], [np.pi / 2 / abs(block.frequencies[0, index])]])
                phases = kernel.phase_lags(block.frequencies[0], times, block.point[:, 2])
                lag = kernel.Lag(*(site - block.point).T)._replace(phases=phases)
                axes = np.einsum("abtn,bn->at", kernel.covariance(terms, hyperparameters.unpack(alone), lag), weights)
                turn, (major, minor), _ = np.linalg.svd(self.fit.spread * axes)
                inclination = np.arctan2(turn[1, 0], turn[0, 0])
                if major < FAINT * self.fit.spread:
                    continue
                ellipses.append(
                    Ellipse(
                        name,
                        4 * np.ptp(times) * self.fit.extent[2],
                        major,
                        np.copysign(minor, np.linalg.det(axes)),
                        inclination,
                    )
                )
        return site[:2] * self.fit.extent[:2] + self.fit.origin[:2], ellipses
