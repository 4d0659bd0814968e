"""Replaying a log of drifters from earlier times, to score forecasts beside simple rules and to set their spread."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation import cross_validation
from t2f_jax.assimilation.gp import tides
from t2f_jax.assimilation.gp.fit import HOUR
from t2f_jax.assimilation.gp.regression import Regression
from t2f_jax.assimilation.interface import Assimilator, Observations, Surroundings
from t2f_jax.core import calibration, forking
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask
from t2f_jax.core.particles import Release
from t2f_jax.io.tracks.cleaning import fixes, velocity
from t2f_jax.navigation import drift

STARTS, VEHICLES, MEMBERS = 4, 5, 32
SHARES = np.array([1, 2, 4, 8]) / 8  # of the longest lead
LONGER, SHARP = 2, 1.5  # times the usual step, and the radians of turning in one, that are good enough for a score
FEWEST = 12  # fixes of a usual vehicle
TRUSTED = 20.0  # forecasts that count as much as the spread of the flows themselves; replays share their weather
# A replay is too kind: the kernel was fitted to its days too, and the weather varies more than a short log shows.
UNSEEN = 1.3
SHORE_CELLS, NEAR = 256, 2  # along a side of a raster about the tracks, and between a drifter and its shore


class Hindcasts(NamedTuple):
    """Separations are true distances, and NaN where the drifter's track ended before the lead."""

    leads: Float[NDArray, " lead"]
    separation: Float[NDArray, "forecast method lead"]
    skill: Float[NDArray, "forecast method lead"]  # of Liu and Weisberg (2011), with a tolerance of 1
    miss: Float[NDArray, "forecast lead"]  # ours, in radii of the circle that holds 90% of the members
    methods: tuple[str, ...] = ("ours", "stays put", "persistence", "harmonic")

    def gain(self, lead: float) -> float:
        """The factor on the spread with which the circle holds 90%, drawn towards 1 if the forecasts are few."""
        logs = []
        for column in self.miss.T:
            known = column[np.isfinite(column)]
            factor = calibration.inflation(calibration.HALF_WIDTH * known) if len(known) else 1.0
            logs.append(np.log(np.clip(factor, 0.25, 4)) * len(known) / (len(known) + TRUSTED))
        # Neighbouring leads share most of their errors.
        return UNSEEN * float(np.exp((np.interp(lead, self.leads, logs) + np.mean(logs)) / 2))


def patience(observations: Observations, land: drift.Raster | None) -> float:
    """The mean time that the fleet's drifters spend at the shore before they strand, or 0 if none has been there.

    Real drifters often follow a coast for days, nearer to it than its map is true. One stranding more than the log
    holds is assumed.
    """
    if land is None or not np.ptp(observations.position, axis=0).any():
        return 0.0
    grid = Grid.around(observations.position, SHORE_CELLS)
    clearance = LandMask.on(grid, land(grid)).clearance[1:-1, 1:-1][grid.cell_index(observations.position)]
    spent, stranded = 0.0, 1
    for rows in cross_validation.by_vehicle(observations):
        if len(rows) > 1:
            step, is_near = np.median(np.diff(observations.time[rows])), clearance[rows] <= NEAR
            has_ended = observations.time[rows[-1]] < observations.time[-1] - cross_validation.GAP * step
            spent, stranded = spent + step * is_near.sum(), stranded + (is_near[-1] and has_ended)
    return float(spent / stranded)


def _slopes(observations: Observations) -> NDArray:
    order = np.concatenate(cross_validation.by_vehicle(observations))
    vehicle, time, position, _ = observations.take(order)
    vehicle, slopes = np.unique(vehicle, return_inverse=True)[1], np.empty(position.shape)
    slopes[order] = velocity.velocities(vehicle, fixes.stretches(vehicle, time), time, position)[0]
    return slopes


def known_at(observations: Observations, time: float, since: float) -> Observations:
    """Those up to a time. A drifter's velocity comes from fixes on both sides, so the latest are worked out again."""
    count, first = np.searchsorted(observations.time, [time, since], "right")
    known, later = (
        observations.take(slice(count)),
        observations.take(slice(first, np.searchsorted(observations.time, 2 * time - since))),
    )
    values, is_late = known.values.copy(), known.time[first:] > (time + since) / 2
    values[first:, :2] += is_late[:, None] * (_slopes(known.take(slice(first, None))) - _slopes(later)[: count - first])
    return known._replace(values=values)


def _harmonic(steps: NDArray, dt: float, frequencies: NDArray, ahead: int) -> NDArray:
    """Complex steps ahead, from the last ones: a mean, circles at some frequencies, and the last third's remainder."""
    time, known = dt * np.arange(-len(steps), ahead), np.isfinite(steps)
    waves = np.exp(1j * np.outer(time, [0, *frequencies]))
    past, penalty = waves[: len(steps)][known], np.diag([1e-9] + [2.0] * len(frequencies))
    fitted = waves @ np.linalg.solve(past.conj().T @ past + penalty, past.conj().T @ steps[known])
    return fitted[len(steps) :] + np.nanmean((steps - fitted[: len(steps)])[-max(len(steps) // 3, 1) :])


def _rules(track: Observations, times: NDArray, memory: float, frequencies: NDArray) -> NDArray:
    """The paths by each simple rule, as (rule, time, 2). The track ends at the first of the even `times`."""
    start, dt, here = times[0], times[1] - times[0], track.position[-1]
    memory = min(memory, start - track.time[0])
    before = np.array([np.interp(start - memory, track.time, column) for column in track.position.T])
    clock = start + dt * np.arange(-max(int(3 * memory / dt), 1), 1)
    steps = np.diff(cross_validation.interpolate(clock, track.time, track.position) @ (1, 1j))
    steps[-1] = np.nan_to_num(steps[-1])
    waves = np.append(0, _harmonic(steps, dt, frequencies, len(times) - 1).cumsum())
    onward = np.outer(times - start, here - before) / memory
    return here + np.array([0 * onward, onward, np.column_stack([waves.real, waves.imag])])


def _longest_lead(span: float, step: float, at_sea: bool) -> float:
    """For a log that is `span` long and has a fix every `step`. At sea it is one of 3, 6, 12, 24 and 48 hours."""
    longest = 0.4 * span
    if at_sea and longest < 30 * 24 * HOUR:
        longest = min(48 * HOUR, 6 * HOUR * 2 ** np.floor(np.log2(longest / (6 * HOUR)) + 0.05))
    return max(longest, min(8 * step, 0.4 * span))


def _can_be_scored(track: Observations, now: float, step: float, lead: float) -> bool:
    has_fix = np.any((track.time <= now) & (track.time > now - 1.5 * step))
    return bool(has_fix and track.time[0] < now - 3 * step and track.time[-1] > now + lead)


def replay(
    assimilator: Assimilator, around: Surroundings, scale: drift.Scale, walls: bool, at_shore: float
) -> Hindcasts | None:
    """None if the log is too short. The flow's statistics are those of the whole log; no later fix is used besides.

    `at_shore` is the drifters' `patience`.
    """
    observations = assimilator.observations
    tracks = [observations.take(rows) for rows in cross_validation.by_vehicle(observations)]
    if not tracks or np.median([len(track.time) for track in tracks]) < FEWEST or "u" not in assimilator.channels:
        return None
    first, last = observations.time[[0, -1]]
    around = around if last - first >= 12 * HOUR else around._replace(latitude=None)  # it shows no tide
    step = np.median([np.median(np.diff(track.time)) for track in tracks if len(track.time) > 1])
    longest = min(_longest_lead(last - first, step, bool(around.latitude)), 100 * (assimilator.time_step or np.inf))
    earliest, regression = (
        max(first + 0.3 * (last - first), last - 4 * longest),
        Regression(*assimilator.describe()[2:]),
    )

    def from_start(index: int) -> Iterator[tuple[NDArray, ...]]:
        """For each forecast, the shares of the longest lead at which a step ends, and its scores there."""
        now = earliest + (index + 0.5) / STARTS * (last - longest - earliest)
        if not (live := [track for track in tracks if _can_be_scored(track, now, step, SHARES[0] * longest)]):
            return
        turn = np.unique((np.arange(VEHICLES) + index / STARTS) * len(live) // VEHICLES).astype(int)
        earlier = assimilator.as_of(known_at(observations, now, now - 300 * step))
        pasts = [live[k].take(live[k].time <= now) for k in turn]
        vehicles, held, points = (np.array([past[column][-1] for past in pasts]) for column in range(3))
        release = Release(points, 0.0, np.outer(regression.windages(vehicles), (1, 1)), vehicles, held, at_shore)
        paths = _forecast(earlier, around, release, longest, scale, walls)
        at = SHARES * (len(paths.time) - 1)
        shares, at = SHARES[at % 1 == 0], at[at % 1 == 0].astype(int)
        for k, past, cloud in zip(turn, pasts, np.moveaxis(paths.position, 2, 0), strict=True):
            separation, skill, miss = _scores(live[k], past, paths.time, cloud, around)
            yield shares, separation[:, at] / scale(past.position[-1]), skill[:, at], miss[at]

    each = map if around.background or around.wind else forking.each  # a copy must read no files
    parts = each(lambda index: list(from_start(index)), range(STARTS))
    results = [row for part in parts for row in part]
    if not results:
        return None
    shares, separation, skill, miss = map(np.array, zip(*results, strict=True))
    return Hindcasts(shares[0] * longest, separation, skill, miss)


def _forecast(
    earlier: Assimilator, around: Surroundings, release: Release, lead: float, scale: drift.Scale, walls: bool
) -> drift.Drift:
    start = float(np.min(release.held_until))
    flows = earlier.sample_flows(np.random.default_rng(0), MEMBERS, start, start + lead)
    times = np.linspace(start, start + lead, drift.steps_for(lead, LONGER * flows.longest_step, drift.STRETCH) + 1)
    return drift.follow(earlier, flows, release, times, MEMBERS, scale, walls, around.land, around.wind, sharp=SHARP)


def _scores(
    track: Observations,
    past: Observations,
    clock: NDArray,
    cloud: Float[NDArray, "time member 2"],
    around: Surroundings,
) -> tuple[NDArray, NDArray, NDArray]:
    """As `Hindcasts` has them, of one forecast at all its times. The separations are on the plane."""
    times, centre, even = np.maximum(clock, past.time[-1]), cloud.mean(1), past.time[-1] + clock - clock[0]
    if around.latitude:
        inertial = -tides.coriolis(np.nan_to_num(around.latitude(past.position[-1:])))
        rules = _rules(past, even, 24 * HOUR, np.append(tides.CONSTITUENTS[0] * np.array([1, -1]), inertial))
    else:
        rules = _rules(past, even, np.ptp(clock) / 2, np.zeros(0))
    true = cross_validation.interpolate(times, track.time, track.position)
    paths = np.array([centre, *(cross_validation.interpolate(times, even, rule) for rule in rules)])
    separation = np.linalg.norm(paths - true, axis=-1)
    travelled = np.append(0, np.nancumsum(np.linalg.norm(np.diff(true, axis=0), axis=1)))
    skill = np.maximum(1 - np.nancumsum(separation, 1) / np.maximum(travelled.cumsum(), 1e-300), 0)
    radius = np.quantile(np.linalg.norm(cloud - centre[:, None], axis=-1), calibration.LEVEL, axis=1)
    return separation, np.where(np.isnan(separation), np.nan, skill), separation[0] / np.maximum(radius, 1e-300)
