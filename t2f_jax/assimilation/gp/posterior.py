"""The process of one quantity, velocity or temperature: fitted to readings, and then asked at points."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.assimilation import quality_control
from t2f_jax.assimilation.gp import averaging, buddy_check, fitting, kernel, kriging
from t2f_jax.assimilation.gp.kernel import Hyperparameters
from t2f_jax.assimilation.gp.kriging import BLOCK, Data, Prediction
from t2f_jax.assimilation.gp.neighbours import Neighbours
from t2f_jax.assimilation.interface import Observations

FREEDOM = 8.0  # of Student's t: how much the variance may differ from place to place
GAUSSIAN = 1e6
ABSURD = 30.0  # spreads
CHUNK = 256  # sites, or points of one site, that are handled at once


@dataclasses.dataclass(frozen=True)
class Fit:
    """All that is learned from the readings. Points and values are scaled to be of order one."""

    origin: Float[NDArray, " 3"]
    extent: Float[NDArray, " 3"]
    centre: Float[NDArray, " components"]
    spread: float
    members: Float[NDArray, "members settings"]
    doubts: NDArray  # rows of a member's number, and the point and values of a reading that it takes to be faulty
    discordant: NDArray  # the vehicles that are not believed
    span: float = 0.0  # over which a track is averaged
    pace: float = 1.0
    freedom: float = GAUSSIAN
    widening: float = 1.0  # of the variance, from the self-check

    def points(self, time: NDArray, position: NDArray) -> Float[NDArray, "n 3"]:
        return np.nan_to_num((np.column_stack([position, time]) - self.origin) / self.extent)

    def heard(self, member: int, block: Data) -> Data:
        """The block without the readings that a member doubts."""
        if not len(self.doubts):
            return block
        doubted = self.doubts[self.doubts[:, 0] == member, None, 1:]
        kept = ~(doubted == np.hstack([block.point, block.values])).all(-1).any(0)
        return block._replace(counts=block.counts * kept[:, None]) if kept.any() else block

    def data(self, readings: Observations) -> Data:
        known = np.isfinite(readings.values)
        values = np.where(known, (readings.values - self.centre) / self.spread, 0.0)
        return Data(self.points(readings.time, readings.position), readings.vehicle, values, known.astype(float))


class Answer(NamedTuple):
    """Scaled like the values. For a velocity the columns are u, v, vorticity and divergence."""

    mean: Float[NDArray, "n columns"]
    variance: Float[NDArray, "n columns"]
    covariance: Float[NDArray, " n"]
    noise: Float[NDArray, " n"]  # the variance that a raw reading there has besides


def _size(offsets: NDArray) -> float:
    """The root mean square of distances, which a few far ones do not decide."""
    distance = np.sqrt(np.nanmean(offsets**2, 1))
    limit = 4 * np.quantile(distance, 0.75)
    return float(np.sqrt(np.mean(np.minimum(distance, limit or np.inf) ** 2)))


def _scaled(readings: Observations) -> Fit:
    place, time = np.median(readings.position, 0), np.nan_to_num(readings.time)
    length = np.sqrt(2) * _size(readings.position - place) or 1.0
    step = averaging.usual_step(time, readings.vehicle) or np.ptp(time)
    centre = np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0.0 for c in readings.values.T])
    if len(centre) == 2 and len(time) <= BLOCK:
        centre[:] = 0  # a few readings say little about the mean velocity, so it is left to the constant part
    spread = _size(readings.values - centre)
    if spread <= 1e-9 * abs(centre).max():  # one value, again and again
        spread = (abs(centre).max() if len(centre) == 2 else 0.0) or 1.0
    duration = np.sqrt(3 * max(step, np.ptp(time) / 300) * np.ptp(time))
    if not duration:  # a steady field, or a single moment
        duration = np.inf if np.isnan(readings.time[0]) else length / spread if len(centre) == 2 else 1.0
    origin, extent, unset = np.append(place, time.min()), np.array([length, length, duration]), np.zeros((0, 0))
    return Fit(origin, extent, centre, spread, unset, unset, np.zeros(0, int))


@kriging.single_threaded
def fitted(readings: Observations, noise: float | None) -> tuple[Fit, Bool[NDArray, " n"]]:
    """Also says which readings are wild. They are sorted by vehicle and time, and each has a value."""
    fit, random = _scaled(readings), np.random.default_rng(0)
    raw, components = fit.data(readings), len(fit.centre)
    suspect = np.any([quality_control.spikes(column, 0.01) for column in np.where(raw.counts, raw.values, np.nan).T], 0)
    span = averaging.longest_span(raw.take(np.flatnonzero(~suspect)))
    data, group = averaging.averaged(raw, span, suspect)
    steady, vehicles = not np.ptp(raw.point[:, 2]), len(np.unique(raw.vehicle))
    prior = kernel.prior(components, steady, vehicles > 1, None if noise is None else noise / fit.spread)
    wild = doubted = (
        np.linalg.norm(data.values, axis=1) > ABSURD if len(data.point) <= BLOCK else np.bincount(group, suspect) > 0
    )
    trusted = data.take(np.flatnonzero(~wild))
    if len(trusted.point) <= BLOCK:
        members, faulty = fitting.sample(trusted, prior, random)
        wild[~wild] = faulty.mean(0) > 0.9
        member, row = np.nonzero(faulty)
        doubts = np.column_stack([member, trusted.point[row], trusted.values[row]])
        return dataclasses.replace(fit, members=members, doubts=doubts, span=span), wild[group]

    # A noise that is given holds everywhere, so the variance may not then differ from block to block.
    freedom, apart = FREEDOM if noise is None else GAUSSIAN, min(0.5, 2 / np.sqrt(vehicles))
    vector = fitting.roughly(trusted, prior, freedom, random)
    pace = fitting.pace(vector, components, apart)
    discordant = buddy_check.discordant(vector, trusted, pace)
    if (wild := np.isin(data.vehicle, discordant)).any():
        vector = fitting.roughly(data.take(np.flatnonzero(~wild & ~doubted)), prior, freedom, random)
        pace = fitting.pace(vector, components, apart)
    wild[~wild] = buddy_check.wild(vector, data.take(np.flatnonzero(~wild)), pace)
    vector = fitting.refined(data.take(np.flatnonzero(~wild)), prior, freedom, pace, vector, random)
    pace = fitting.pace(vector, components, apart)
    return dataclasses.replace(
        fit, members=vector[None], span=span, pace=pace, freedom=freedom, discordant=discordant
    ), wild[group]


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    fit: Fit
    data: Data
    rows: NDArray | None = None  # those of the data that it may use

    @classmethod
    def of(cls, fit: Fit, readings: Observations) -> "Posterior":
        return cls(fit, averaging.averaged(fit.data(readings), fit.span)[0])

    @functools.cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.data.point, self.fit.pace, self.rows)

    def groups(self, points: NDArray, blend: bool = False) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """The rows of a block, the points that it predicts, and its weight in each one's estimate."""
        sites, site, point, weight = self.neighbours.sites(points, blend)
        served = np.split(np.argsort(site, kind="stable"), np.cumsum(np.bincount(site))[:-1])
        for start in range(0, len(sites), CHUNK):
            chunk = slice(start, start + CHUNK)
            for rows, pairs in zip(self.neighbours.around(sites[chunk]), served[chunk], strict=True):
                for some in np.array_split(pairs, 1 + len(pairs) // CHUNK):
                    yield rows[rows >= 0], point[some], weight[some]

    @functools.cached_property
    def _box(self) -> tuple[NDArray, NDArray]:
        return self.data.point[:, :2].min(0), self.data.point[:, :2].max(0)

    def stated(
        self, settings: Hyperparameters, block: Data, points: NDArray, found: Prediction
    ) -> tuple[NDArray, NDArray]:
        """The variance that is stated, and the factor in it by which the kernel's is scaled."""
        fit, (low, high), components = self.fit, self._box, len(self.fit.centre)
        # Near readings the variance follows their own scatter. Far from them it is never below the prior's.
        local = (fit.freedom + found.misfit) / (fit.freedom + np.count_nonzero(block.counts))
        factor = (local * min(fit.widening, 1)) ** found.explained * max(fit.widening, 1)
        variance = factor[:, None] * found.variance
        # What no two vehicles share may be a flow too small to resolve, so it counts as uncertainty.
        own = factor * settings.own[0] ** 2
        # What all vehicles share, the kernel takes to hold everywhere. Well outside the tracks' box, nothing shows it.
        beyond = np.hypot(*(points[:, :2] - np.clip(points[:, :2], low, high)).T) / (np.hypot(*(high - low)) or 1.0)
        typical = 1 + (components == 2) * (fit.centre @ fit.centre) / (2 * fit.spread**2)
        least = -typical * np.expm1(-((beyond / 2) ** 4))
        variance[:, :components] = np.maximum(variance[:, :components] + own[:, None], least[:, None])
        return variance, factor

    @kriging.single_threaded
    def at(self, points: Float[NDArray, "n 3"], quick: bool = False) -> Answer:
        """The mean and variance over all members. `quick` leaves out vorticity, divergence and blending."""
        components, members = len(self.fit.centre), [kernel.unpack(member) for member in self.fit.members]
        columns = components if quick else components**2
        sums = Answer(*np.zeros((2, len(points), columns)), *np.zeros((2, len(points))))
        for rows, asked, weight in self.groups(points, blend=not quick) if len(points) else ():
            for member, settings in enumerate(members):
                block = self.fit.heard(member, self.data.take(rows))
                found = kriging.predict(settings, block, points[asked], spin=not quick)
                mean, (variance, factor) = found.mean, self.stated(settings, block, points[asked], found)
                sums.mean[asked] += weight[:, None] * mean
                sums.variance[asked] += weight[:, None] * (variance + mean**2)
                sums.covariance[asked] += weight * (factor * found.covariance + mean[:, 0] * mean[:, components - 1])
                sums.noise[asked] += weight * factor * settings.noise[0] ** 2
        mean, square, product, noise = (total / len(self.fit.members) for total in sums)
        return Answer(mean, np.maximum(square - mean**2, 0), product - mean[:, 0] * mean[:, components - 1], noise)
