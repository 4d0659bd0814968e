"""The process of one quantity, velocity or temperature: fitted to readings, and then asked at points."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.estimation.belief import Readings
from t2f_jax.estimation.process import averaging, fitting, kernel, kriging, screening
from t2f_jax.estimation.process.kriging import BLOCK, Data, Prediction
from t2f_jax.estimation.process.neighbours import Neighbours

FREEDOM = 8.0  # of Student's t: how much the variance may differ from place to place
GAUSSIAN = 1e6
CHUNK = 256  # sites, or points of one site, that are handled at once


@dataclasses.dataclass(frozen=True)
class Fit:
    """All that is learned from the readings. Points and values are scaled to be of order one."""

    origin: Float[NDArray, " 3"]
    extent: Float[NDArray, " 3"]
    centre: Float[NDArray, " components"]
    spread: float
    members: Float[NDArray, "members settings"]
    span: float = 0.0  # over which a track is averaged
    pace: float = 1.0
    freedom: float = GAUSSIAN
    widening: float = 1.0  # of the variance, from the self-check

    def points(self, time: NDArray, position: NDArray) -> Float[NDArray, "n 3"]:
        return np.nan_to_num((np.column_stack([position, time]) - self.origin) / self.extent)

    def data(self, readings: Readings) -> Data:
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


def _scaled(readings: Readings) -> Fit:
    place, time = np.median(readings.position, 0), np.nan_to_num(readings.time)
    length = np.sqrt(2) * _size(readings.position - place) or 1.0
    step = averaging.usual_step(time, readings.vehicle) or np.ptp(time)
    centre = np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0.0 for c in readings.values.T])
    spread = _size(readings.values - centre)
    if len(centre) == 2 and len(time) <= BLOCK and spread:
        # A few readings say little about the mean velocity, unless it stands well clear of their scatter.
        centre *= centre @ centre / (centre @ centre + 4 * spread**2)
        spread = _size(readings.values - centre)
    if spread <= 1e-9 * abs(centre).max():  # one value, again and again
        spread = (abs(centre).max() if len(centre) == 2 else 0.0) or 1.0
    duration = np.sqrt(3 * max(step, np.ptp(time) / 300) * np.ptp(time))
    if not duration:  # a steady field, or a single moment
        duration = np.inf if np.isnan(readings.time[0]) else length / spread if len(centre) == 2 else 1.0
    return Fit(np.append(place, time.min()), np.array([length, length, duration]), centre, spread, np.zeros((0, 0)))


@kriging.single_threaded
def fitted(readings: Readings, noise: float | None) -> tuple[Fit, Bool[NDArray, " n"]]:
    """Also says which readings are wild. They are sorted by vehicle and time, and each has a value."""
    fit, random = _scaled(readings), np.random.default_rng(0)
    raw, components = fit.data(readings), len(fit.centre)
    suspect = screening.suspects(raw)
    span = averaging.longest_span(raw.take(np.flatnonzero(~suspect)))
    data, group = averaging.averaged(raw, span, suspect)
    steady, vehicles = not np.ptp(raw.point[:, 2]), len(np.unique(raw.vehicle))
    prior = kernel.prior(components, steady, vehicles > 1, None if noise is None else noise / fit.spread)
    trusted = data.take(np.unique(group[~suspect]))

    if len(trusted.point) <= BLOCK:
        members = fitting.sample(trusted, prior, random)
        wild = np.zeros(len(data.point), bool)
        if suspect.any():
            votes = np.mean([screening.wild(member, data, 1.0) for member in members[::4]], 0)
            wild[group[suspect]] = votes[group[suspect]] > 0.5
            if wild.sum() < suspect.sum() and np.sum(~wild) <= BLOCK:
                members = fitting.sample(data.take(np.flatnonzero(~wild)), prior, random)
        return dataclasses.replace(fit, members=members, span=span), wild[group]

    # A noise that is given holds everywhere, so the variance may not then differ from block to block.
    freedom, apart = FREEDOM if noise is None else GAUSSIAN, min(0.5, 2 / np.sqrt(vehicles))
    vector = fitting.most_probable(trusted, prior, freedom, [0.3, 3.0], random, None)
    pace = fitting.pace(vector, components, apart)
    wild = screening.wild(vector, data, pace)
    if np.sum(~wild) > BLOCK:
        vector = fitting.most_probable(data.take(np.flatnonzero(~wild)), prior, freedom, [pace], random, vector)
    pace = fitting.pace(vector, components, apart)
    return dataclasses.replace(fit, members=vector[None], span=span, pace=pace, freedom=freedom), wild[group]


@dataclasses.dataclass(frozen=True, eq=False)
class Process:
    fit: Fit
    data: Data
    rows: NDArray | None = None  # those of the data that it may use

    @classmethod
    def of(cls, fit: Fit, readings: Readings) -> "Process":
        return cls(fit, averaging.averaged(fit.data(readings), fit.span)[0])

    @functools.cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.data.point, self.fit.pace, self.rows)

    def groups(self, points: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """The rows of a block, and the points that it predicts."""
        sites, site = self.neighbours.sites(points)
        served = np.split(np.argsort(site, kind="stable"), np.cumsum(np.bincount(site))[:-1])
        for start in range(0, len(sites), CHUNK):
            for rows, asked in zip(self.neighbours.around(sites[start : start + CHUNK]), served[start:], strict=False):
                for first in range(0, len(asked), CHUNK):
                    yield rows[rows >= 0], asked[first : first + CHUNK]

    def widening(self, block: Data, found: Prediction) -> Float[NDArray, " q"]:
        """Near readings the variance follows their own scatter. Far from them it is never below the prior's."""
        freedom, widening = self.fit.freedom, self.fit.widening
        local = (freedom + found.misfit) / (freedom + np.count_nonzero(block.count))
        return (local * min(widening, 1)) ** found.explained * max(widening, 1)

    @kriging.single_threaded
    def at(self, points: Float[NDArray, "n 3"], spin: bool = True) -> Answer:
        """The mean and variance over all members. `spin` adds vorticity and divergence to a velocity."""
        components, members = len(self.fit.centre), [kernel.unpack(member) for member in self.fit.members]
        columns = components**2 if spin else components
        sums = Answer(*np.zeros((2, len(points), columns)), *np.zeros((2, len(points))))
        for rows, asked in self.groups(points) if len(points) else ():
            block = self.data.take(rows)
            for settings in members:
                found = kriging.predict(settings, block, points[asked], spin)
                mean, factor = found.mean, self.widening(block, found)
                # What no two vehicles share may be a flow too small to resolve, so it counts as uncertainty.
                found.variance[:, :components] += settings.own[0] ** 2
                sums.mean[asked] += mean
                sums.variance[asked] += factor[:, None] * found.variance + mean**2
                sums.covariance[asked] += factor * found.covariance + mean[:, 0] * mean[:, components - 1]
                sums.noise[asked] += factor * settings.noise[0] ** 2
        mean, square, product, noise = (total / len(self.fit.members) for total in sums)
        return Answer(mean, np.maximum(square - mean**2, 0), product - mean[:, 0] * mean[:, components - 1], noise)
