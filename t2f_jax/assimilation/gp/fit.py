"""All that is learned from the observations of one quantity, velocity or temperature, and the order of learning it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.assimilation import cross_validation, quality_control
from t2f_jax.assimilation.gp import averaging, buddy_check, fitting, hyperparameters, tides
from t2f_jax.assimilation.gp.kriging import BLOCK, Data
from t2f_jax.assimilation.interface import Observations
from t2f_jax.core.grid import regions
from t2f_jax.core.land import LandMask
from t2f_jax.core.threads import single_threaded

FREEDOM = 8.0  # of Student's t: how much the variance may differ from place to place
GAUSSIAN = 1e6
ABSURD = 30.0  # spreads
REACH = 0.2  # of one vehicle, in the rms size of its track; two reach four times as far, and more check each other
HOUR = 3600.0
TIDAL_SPAN = 72 * HOUR  # of a block that must hold the tides' phases
SHORTEST_LOG, LONGEST_STEP = 12 * HOUR, 6.1 * HOUR  # in which a tide can be found
LOST = 0.25  # of the variance, at most, by taking hourly means
FEWEST_PERIODS = (0.95, 2.0, 3.0, 1.5)  # of each of tides.NAMES
# A saved estimator's names for the fields that have another now.
_STORED_AS = {"faults": "doubts", "faulty_vehicles": "discordant", "variance_inflation": "widening"}
Latitude = Callable[[NDArray], NDArray]  # of positions; NaN if they are not on the Earth


@dataclasses.dataclass(frozen=True)
class Fit:
    """Points and values are scaled to be of order one. An older file lacks the fields after `variance_inflation`."""

    origin: Float[NDArray, " 3"]
    extent: Float[NDArray, " 3"]
    centre: Float[NDArray, " components"]
    spread: float
    members: Float[NDArray, "members hyperparameters"]
    faults: NDArray  # rows of a member's number, and the point and values of an observation that it rejects
    faulty_vehicles: NDArray
    span: float = 0.0  # over which a track is averaged
    pace: float = 1.0
    freedom: float = GAUSSIAN
    variance_inflation: float = 1.0  # from the cross-validation
    reach: float = np.inf  # the distance from the tracks up to which the fleet can have measured the flow's scales
    is_of_first_release: bool = True  # it then keeps that release's lattice of blocks, and its floor of the variance
    # With rotary terms: the Coriolis frequency at the origin, and its slopes along x and y.
    coriolis: NDArray = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def is_tidal(self) -> bool:
        return bool(len(self.coriolis))

    @property
    def length(self) -> float:
        """The usual size of the structures, on the plane."""
        return float(np.median([fitting.length(vector) for vector in self.members]) * self.extent[0])

    def points(self, time: NDArray, position: NDArray) -> Float[NDArray, "n 3"]:
        return np.nan_to_num((np.column_stack([position, time]) - self.origin) / self.extent)

    def scaled(self, land: LandMask | None) -> LandMask | None:
        if land is None:
            return None
        return land._replace(corner=(land.corner - self.origin[:2]) / self.extent[0], cell=land.cell / self.extent[0])

    def trusted(self, member: int, block: Data) -> Data:
        """The block without the observations that a member rejects."""
        if not len(self.faults):
            return block
        rejected = self.faults[self.faults[:, 0] == member, None, 1:]
        kept = ~(rejected == np.hstack([block.point, block.values])).all(-1).any(0)
        return block._replace(counts=block.counts * kept[:, None]) if kept.any() else block

    def data(self, observations: Observations) -> Data:
        known, points = np.isfinite(observations.values), self.points(observations.time, observations.position)
        values = np.where(known, (observations.values - self.centre) / self.spread, 0.0)
        frequencies = np.empty((len(points), len(tides.NAMES) * self.is_tidal))
        if self.is_tidal:
            frequencies[:, :-1] = tides.CONSTITUENTS * self.extent[2]
            frequencies[:, -1] = self.coriolis[0] + points[:, :2] @ self.coriolis[1:]
        return Data(points, observations.vehicle, values, known.astype(float), frequencies)

    def state(self) -> dict[str, NDArray]:
        return {_STORED_AS.get(name, name): np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_state(cls, arrays: Mapping[str, NDArray]) -> "Fit":
        keys = {field.name: _STORED_AS.get(field.name, field.name) for field in dataclasses.fields(cls)}
        stored: dict[str, Any] = {name: arrays[key] for name, key in keys.items() if key in arrays}
        stored = {name: value if value.ndim else float(value) for name, value in stored.items()}
        return cls(**stored)


def _size(offsets: NDArray) -> float:
    """The root mean square of distances, which a few far ones do not decide."""
    distance = np.sqrt(np.nanmean(offsets**2, 1))
    limit = 4 * np.quantile(distance, 0.75)
    return float(np.sqrt(np.mean(np.minimum(distance, limit or np.inf) ** 2)))


def _scales(observations: Observations, is_correction: bool) -> Fit:
    place, time = np.median(observations.position, 0), np.nan_to_num(observations.time)
    fleets = [observations.position[rows] for rows in regions(observations.position)]
    length = np.sqrt(2) * _size(np.concatenate([each - np.median(each, 0) for each in fleets])) or 1.0
    step = averaging.usual_step(time, observations.vehicle) or np.ptp(time)
    centre = np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0.0 for c in observations.values.T])
    if is_correction or (len(centre) == 2 and len(time) <= BLOCK):
        centre[:] = 0  # a few observations say little about the mean velocity, so it is left to the constant part
    spread = _size(observations.values - centre)
    if spread <= 1e-9 * abs(centre).max():  # one value, again and again
        spread = float(abs(centre).max() if len(centre) == 2 else 0.0) or 1.0
    duration = np.sqrt(3 * max(step, np.ptp(time) / 300) * np.ptp(time))
    if not duration:  # a steady field, or a single moment
        duration = np.inf if np.isnan(observations.time[0]) else length / spread if len(centre) == 2 else 1.0
    origin, extent, unset = np.append(place, time.min()), np.array([length, length, duration]), np.zeros((0, 0))
    vehicles = 1 + cross_validation.groups(observations).max()
    reach = REACH * vehicles**2 if np.ptp(time) and vehicles <= 2 else np.inf
    return Fit(origin, extent, centre, spread, unset, unset, np.zeros(0, int), reach=reach, is_of_first_release=False)


def _is_smooth(data: Data, span: float) -> bool:
    """Whether means over a `span` keep nearly all of the velocity's variance, as they do not for a fast vehicle."""
    means, group = averaging.average(data, span)
    return bool(np.mean(data.counts * (data.values - means.values[group]) ** 2) < LOST)


def _coriolis(fit: Fit, observations: Observations, latitude: Latitude | None) -> NDArray:
    """`Fit.coriolis` for a log in which a tide could be found."""
    time = observations.time
    if latitude is None or len(fit.centre) == 1 or not np.ptp(time) >= SHORTEST_LOG:
        return np.zeros(0)
    if not 0 < averaging.usual_step(time, observations.vehicle) <= LONGEST_STEP:
        return np.zeros(0)
    some = observations.take(slice(None, None, 1 + len(time) // 500))
    plane = np.column_stack([np.ones(len(some.time)), fit.points(some.time, some.position)[:, :2]])
    frequency = np.nan_to_num(tides.coriolis(latitude(some.position))) * fit.extent[2]
    return np.linalg.lstsq(plane, frequency, rcond=1e-6)[0]


@single_threaded
def learn(
    observations: Observations,
    noise: float | None,
    land: LandMask | None,
    latitude: Latitude | None,
    is_correction: bool,
) -> tuple[Fit, Bool[NDArray, " n"]]:
    """Also says which observations are outliers. They are sorted by vehicle and time, and each has a value.

    A `latitude` says that they are in metres and seconds, so that they may show tides. A correction to a
    background fades away from the tracks.
    """
    fit, random = _scales(observations, is_correction), np.random.default_rng(0)
    fit, land = dataclasses.replace(fit, coriolis=_coriolis(fit, observations, latitude)), fit.scaled(land)
    raw, components = fit.data(observations), len(fit.centre)
    suspect = np.any([quality_control.spikes(column, 0.01) for column in np.where(raw.counts, raw.values, np.nan).T], 0)
    # At sea a track is averaged over an hour: what is quicker says nothing of later, and more would smooth a tide away.
    hour = HOUR / fit.extent[2] if fit.is_tidal else np.inf
    span = averaging.longest_span(raw.take(np.flatnonzero(~suspect)), 1.01 * hour)
    is_quick = fit.is_tidal and averaging.usual_step(raw.point[:, 2], raw.vehicle) < hour / 1.5
    fit = dataclasses.replace(fit, span=hour if is_quick and _is_smooth(raw, hour) else span)
    data, group = averaging.average(raw, fit.span, suspect)
    steady, vehicles = not np.ptp(raw.point[:, 2]), len(np.unique(raw.vehicle))
    prior = hyperparameters.prior(components, steady, vehicles > 1, None if noise is None else noise / fit.spread)
    if is_correction:
        prior = hyperparameters.as_correction(prior, np.ptp(raw.point[:, 2]))
    few = len(data.point) <= BLOCK
    out = suspect = np.linalg.norm(data.values, axis=1) > ABSURD if few else np.bincount(group, suspect) > 0
    trusted, span = data.take(np.flatnonzero(~out)), fit.is_tidal * TIDAL_SPAN / fit.extent[2]
    if fit.is_tidal:
        # A line needs whole periods in the log, or it could stand for any change.
        periods = abs(np.median(raw.frequencies, 0)) * np.ptp(raw.point[:, 2]) / (2 * np.pi)
        tidal = hyperparameters.with_tides(prior, fit.extent[1], fit.extent[2], resolved=periods > FEWEST_PERIODS)
    # A noise that is given holds everywhere, so the variance may not then differ from block to block.
    freedom, apart = FREEDOM if noise is None else GAUSSIAN, min(0.5, 2 / np.sqrt(vehicles))
    vector = fitting.first_guess(trusted, tidal, freedom, land, span, random) if fit.is_tidal else None
    if vector is not None and hyperparameters.present(vector, components)[1]:
        prior = tidal
    else:
        fit, vector, span = dataclasses.replace(fit, coriolis=np.zeros(0)), None, 0.0
        data, random = data._replace(frequencies=data.frequencies[:, :0]), np.random.default_rng(0)
        trusted = data.take(np.flatnonzero(~out))
    if vector is None and len(trusted.point) <= BLOCK:
        members, faulty = fitting.sample(trusted, prior, random)
        out[~out] = faulty.mean(0) > 0.9
        member, row = np.nonzero(faulty)
        faults = np.column_stack([member, trusted.point[row], trusted.values[row]])
        return dataclasses.replace(fit, members=members, faults=faults), out[group]

    vector = fitting.first_guess(trusted, prior, freedom, land, span, random) if vector is None else vector
    pace = fitting.pace(vector, components, apart)
    faulty_vehicles = buddy_check.faulty_vehicles(vector, trusted, pace, land)
    if (out := np.isin(data.vehicle, faulty_vehicles)).any():
        vector = fitting.first_guess(data.take(np.flatnonzero(~out & ~suspect)), prior, freedom, land, span, random)
        pace = fitting.pace(vector, components, apart)
    out[~out] = buddy_check.outliers(vector, data.take(np.flatnonzero(~out)), pace, land)
    vector = fitting.refine(data.take(np.flatnonzero(~out)), prior, freedom, land, span, pace, vector, random)
    pace = fitting.pace(vector, components, apart)
    if not hyperparameters.present(vector, components)[1]:
        fit, vector = dataclasses.replace(fit, coriolis=np.zeros(0)), vector[: hyperparameters.WITHOUT_TIDES]
    fit = dataclasses.replace(fit, members=vector[None], pace=pace, freedom=freedom, faulty_vehicles=faulty_vehicles)
    return fit, out[group]
