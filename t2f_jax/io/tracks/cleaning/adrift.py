"""Finding the fixes at which a drifter was not adrift: aboard a ship or a car, aground, or far from its fleet.

A current changes a drifter's speed gradually and seldom holds it in one place, so the evidence is an abrupt change of
speed, or a rest that the vehicles nearby do not share. A high or low speed alone is none: jets and calms are kept.
Where the units are known, the limits of tides and ocean currents add to it. Elsewhere only ratios are used, and
stricter ones.

Step k leads from fix k to fix k + 1.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.io.tracks.cleaning import fixes, geometry
from t2f_jax.io.tracks.readings import by_group, spans

REASONS = ("adrift", "aboard a ship or car", "aground or ashore", "far from the fleet")
ADRIFT, ABOARD, AGROUND, STRAY = range(len(REASONS))

_HOUR = 3600.0
_TIDE = 12.5 * _HOUR
_SHORTEST_STEP = 120.0  # s; over less, a receiver's noise is as fast as a current
_LABORATORY = 200.0  # m; a log that spans less holds no ship
_REST_RADIUS = 50.0  # m, within which the fixes of a receiver at rest lie
_SLOWEST_BOAT, _FASTEST_JET, _SHIP, _SURELY_SHIP = 1.2, 2.4, 3.0, 3.6  # m/s
_LARGEST_ACCELERATION = 1.5e-3  # m/s², ten times that of a tide of 1 m/s
_NEAREST_STRAY = 200e3  # m
_POLAR = 5.76e6  # m from the plane of the equator, at 65°

Index = Any  # of one fix, or an array of such


class _Fleet:
    """All vehicles' fixes, each vehicle's in order of time. `metric` says that they are in metres and seconds."""

    def __init__(self, vehicle: NDArray, time: NDArray, point: NDArray, metric: bool):
        self.vehicle, self.time, self.point, self.metric = vehicle, time, point, metric
        self.first, self.last = spans(vehicle)
        self.starts = np.unique(self.first)
        same = np.append(np.diff(vehicle) == 0, False)
        # A vehicle's last step is NaN, which ends every run and spoils every window that would reach into the next.
        self.dt = np.where(same, np.append(np.diff(time), 0), np.nan)
        self.stride = np.where(same, np.append(geometry.strides(point), 0), np.nan)
        self.speed = self.stride / self.dt
        self._period = 2 * np.ptp(time)
        self._clock = self._key(vehicle, time)
        self.reason = np.zeros(len(time), int)  # of each step

    def _key(self, vehicle: NDArray, time: NDArray) -> NDArray:
        return time - self.time[0] + self._period * vehicle

    def fix_at(self, own: Index, time: NDArray) -> Index:
        """For the vehicle of each fix `own`, its last fix up to `time`, or else its first."""
        index = np.searchsorted(self._clock, self._key(self.vehicle[own], time), "right") - 1
        return index.clip(self.first[own], self.last[own])

    def reach(self, start: Index, direction: int, steps: int, seconds: float) -> Index:
        """The fix that many steps later or earlier, or that many seconds if that is more; at most the track's end."""
        if self.metric:
            steps = np.maximum(steps, abs(self.fix_at(start, self.time[start] + direction * seconds) - start))
        return np.clip(start + direction * steps, self.first[start], self.last[start])

    def distance(self, a: Index, b: Index) -> NDArray:
        return np.linalg.norm(self.point[a] - self.point[b], axis=-1)

    def speeds_between(self, a: int, b: int) -> NDArray:
        return self.speed[min(a, b) : max(a, b)]


def _runs(mask: NDArray) -> Iterator[tuple[int, int]]:
    """The first and last fix of each run of steps."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def _shifted(values: NDArray, offsets: range) -> NDArray:
    """Row i holds the values that lie offsets[i] further on."""
    pad = max(map(abs, offsets))
    padded = np.pad(values, pad, constant_values=np.nan)
    return np.stack([padded[pad + offset : pad + offset + len(values)] for offset in offsets])


def _is_progressing(fleet: _Fleet) -> NDArray:
    """The fixes at which a vehicle is on its way, as opposed to wandering within its noise."""
    every = np.arange(len(fleet.time))
    if fleet.metric:
        return np.minimum(*(fleet.distance(every, fleet.reach(every, way, 1, _HOUR / 4)) for way in (-1, 1))) > 25
    net = fleet.distance(fleet.reach(every, -1, 2, 0), fleet.reach(every, 1, 2, 0))
    return net > 0.8 * _shifted(fleet.stride, range(-2, 2)).sum(0)


def _jumps(fleet: _Fleet, progressing: NDArray) -> Iterator[tuple[int, int, int]]:
    """Fast runs that begin or end with a jump, within one step, between a slow drift and a much higher, even speed.

    Yields each run's first and last fix, and the step of its jump.
    """
    for way in (1, -1):
        fast = _shifted(fleet.speed, range(way, 4 * way, way))
        inner, outer = fast.min(0), _shifted(fleet.speed, range(-way, -6 * way, -way)).max(0)
        jump = (inner > 6 * outer) & (fast.max(0) < 1.3 * inner)
        if fleet.metric:
            jump &= (inner > _SLOWEST_BOAT) & (inner - outer > _LARGEST_ACCELERATION * fleet.dt)
            jump |= (inner > _FASTEST_JET) & (inner > 4 * outer)
        for step in np.flatnonzero(jump & np.isfinite(fleet.speed)).tolist():
            edge = step + (way < 0)
            slow = slice(*sorted((edge, fleet.reach(edge, -way, 5, _HOUR / 3))))
            # A start from rest is no evidence: balloons and pumps make one too.
            if progressing[slow].mean() < 0.5 or np.quantile(fleet.speed[slow], 0.8) > inner[step] / 4:
                continue
            if fleet.metric and fleet.dt[slow].sum() < _HOUR / 4:
                continue
            level, first = min(inner[step] / 2, _FASTEST_JET if fleet.metric else np.inf), fleet.first[step]
            runs = _runs(fleet.speed[first : fleet.last[step]] > level)
            yield next((first + a, first + b, step) for a, b in runs if a <= step + way - first < b)


def _mark_jumps(fleet: _Fleet, progressing: NDArray) -> None:
    runs = list(_jumps(fleet, progressing))
    if runs and not fleet.metric:
        # With no speed known to be too high, a run must outdo all the rest of the log, keep its pace to the end, and
        # not be shared by most vehicles at once, as a change of the flow would be.
        others = np.isfinite(fleet.speed)
        for a, b, _ in runs:
            others[a:b] = False
        top, steps = np.quantile(fleet.speed[others], 0.95), np.array([step for *_, step in runs])

        def is_clear(a: int, b: int, step: int) -> bool:
            pace = fleet.speed[a:b]
            together = fleet.vehicle[steps[abs(fleet.time[steps] - fleet.time[step]) <= 2 * fleet.dt[step]]]
            shared = len(set(together)) > max(1, len(fleet.starts) / 2)
            return not shared and bool(np.median(pace) > 5 * top and np.quantile(pace, 0.2) > 0.8 * np.median(pace))

        runs = [run for run in runs if is_clear(*run)]
    for a, b, _ in runs:
        fleet.reason[a:b] = ABOARD


def _mark_ships(fleet: _Fleet, progressing: NDArray) -> None:
    """Runs at a ship's speed, in a log of water. Winds have no gap between their slow and fast speeds."""
    slow = np.bincount(fleet.vehicle, np.where(progressing & (fleet.speed < 2), fleet.dt, 0))
    if slow.max() < 2 * _HOUR or slow.sum() < 3 * fleet.dt[(fleet.speed >= 2) & (fleet.speed < _SHIP)].sum():
        return
    runs = list(_runs(fleet.speed > _SHIP))
    for a, b in runs:
        first, last, peak = fleet.first[a], fleet.last[a], fleet.speed[a:b].max()
        if b - a == 1 and (fleet.stride[a] < 1e3 or min(a - first, last - b) < fixes.LONGEST_SPIKE):
            continue  # a spike is likelier
        beside = (fleet.speeds_between(end, fleet.reach(end, way, 2, _HOUR / 2)) for end, way in ((a, -1), (b, 1)))
        if peak > _SURELY_SHIP or (a, b) == (first, last) or np.concatenate([*beside]).min() < peak / 4:
            fleet.reason[a:b] = ABOARD
    carried = set(fleet.vehicle[fleet.reason == ABOARD])
    for a, b in runs:
        if b - a > 1 and fleet.vehicle[a] in carried:
            fleet.reason[a:b] = ABOARD


def _mark_manoeuvres(fleet: _Fleet, progressing: NDArray) -> None:
    """A ship may go slowly for hours, and it loses or gathers way beside a launch or a recovery."""
    if not fleet.reason.any():
        return
    usual = by_group(
        np.where(progressing & (fleet.reason == ADRIFT), fleet.speed, np.nan), fleet.vehicle, "quantile", 0.8, "lower"
    )
    for a, b in _runs((fleet.reason == ABOARD) | (fleet.speed > np.maximum(2 * usual, _SLOWEST_BOAT))):
        if fleet.reason[a:b].any() and (b < fleet.last[a] or fleet.reason[b - 1]):  # or it was just launched in a jet
            fleet.reason[a:b] = ABOARD
    for a, b in list(_runs(fleet.reason == ABOARD)):
        for end, way in ((a, -1), (b, 1)):
            beyond = fleet.speeds_between(end, fleet.reach(end, way, 6, 3 * _HOUR))[::way]
            near = beyond[: abs(fleet.reach(end, way, 1, _HOUR) - end)]
            count = np.cumprod(near > 2 * geometry.middle(beyond) + 0.3).sum()
            fleet.reason[slice(*sorted((end, end + way * count)))] = ABOARD


def _speed_of_neighbours(fleet: _Fleet, a: int, b: int, radius: float) -> float:
    """How fast the nearest vehicles drift at the start, middle or end of a rest, at most. NaN if none can tell."""
    window = fleet.time[fleet.reach(a, 1, 3, _HOUR)] - fleet.time[a]
    others, speed = fleet.starts[fleet.starts != fleet.first[a]], np.nan
    for time in np.linspace(fleet.time[a], fleet.time[b] - window, 3):
        i, j = fleet.fix_at(others, time), fleet.fix_at(others, time + window)
        away = fleet.distance(i, a)
        # Those on the same quay or beach say nothing of the water.
        usable = (j > i) & (fleet.reason[i] == ADRIFT) & (fleet.reason[j - 1] == ADRIFT) & (away > 5 * radius)
        if len(nearest := np.flatnonzero(usable)[np.argsort(away[usable])[:5]]):
            i, j = i[nearest], j[nearest]
            speed = np.fmax(speed, np.median(fleet.distance(i, j) / (fleet.time[j] - fleet.time[i])))
    return speed


def _speed_beside(fleet: _Fleet, a: int, b: int) -> float:
    """The speed just before or after a rest, whichever is higher. The steps next to it are partly at rest."""
    speed = 0.0
    for end, way in ((a, -1), (b, 1)):
        near = fleet.reach(end, way, 1, 0)
        if (far := fleet.reach(near, way, 1, _HOUR / 3)) != near:
            speed = max(speed, fleet.distance(near, far) / abs(fleet.time[near] - fleet.time[far]))
    return speed


def _is_aground(fleet: _Fleet, a: int, b: int, radius: float, digit: float) -> bool:
    """Whether a rest is neither slack water nor a calm that the neighbours share. `digit` is the fixes' rounding."""
    duration, third = fleet.time[b] - fleet.time[a], (b - a) // 3 + 1
    brisk = 0.05 if fleet.metric else 2 * radius * (b - a) / duration
    needed = max(brisk, 10 * max(radius, 2 * digit) / duration)  # at less, a drifter would hardly have left the spot
    own = _speed_beside(fleet, a, b)
    abrupt = own > max(needed, 1.6 * brisk)
    if not abrupt and not (fleet.metric and duration >= 3 * _HOUR):
        return False
    neighbours = _speed_of_neighbours(fleet, a, b, radius)
    creep = np.linalg.norm(np.median(fleet.point[a : a + third], 0) - np.median(fleet.point[b + 1 - third : b + 1], 0))
    if creep > radius / 2 + 0.01 * own * duration:
        return False
    if np.isfinite(neighbours):
        return neighbours > (brisk if abrupt else needed)
    at_one_end = (a == fleet.first[a]) != (b == fleet.last[a])
    if fleet.point.shape[1] == 3 and abs(fleet.point[a, 2]) > _POLAR:  # sea ice may rest for days
        return abrupt and at_one_end
    return abrupt or (at_one_end and duration > _TIDE)


def _rest_radius(fleet: _Fleet, progressing: NDArray) -> NDArray:
    """For each fix, the distance within which its vehicle counts as still."""
    if fleet.metric:
        return np.full(len(fleet.time), _REST_RADIUS)
    return by_group(np.where(progressing & (fleet.reason == ADRIFT), fleet.stride, np.nan), fleet.vehicle, "median") / 4


def _mark_rests(fleet: _Fleet, radius: NDArray) -> None:
    start, steps = np.arange(len(fleet.time)), 3 if fleet.metric else 10
    stop = fleet.reach(start, 1, steps, _HOUR)
    still = (stop - start >= steps) & (fleet.time[stop] - fleet.time > 0.8 * _HOUR * fleet.metric)
    for other in (stop, (2 * start + stop) // 3, (start + 2 * stop) // 3):
        still &= fleet.distance(start, other) < radius
    resting = start < np.maximum.accumulate(np.where(still, stop, 0))
    digit = np.min(fleet.stride, where=fleet.stride > 0, initial=np.inf)
    for a, b in list(_runs(resting & (fleet.reason == ADRIFT))):
        if ABOARD in fleet.reason[max(a - 2, fleet.first[a]) : min(b + 2, fleet.last[a])]:
            fleet.reason[a:b] = AGROUND
    # In order of time, so that a drifter on a beach is no witness of a calm for those that strand after it.
    for a, b in sorted(_runs(resting & (fleet.reason == ADRIFT)), key=lambda run: fleet.time[run[0]]):
        if _is_aground(fleet, a, b, radius[a], digit):
            fleet.reason[a:b] = AGROUND


def _mark_waits(fleet: _Fleet, radius: NDArray) -> None:
    """What is left beside the marked runs, if it is too still or too brief for a deployment: a quay, or a station."""
    touched = np.isin(fleet.vehicle, fleet.vehicle[fleet.reason != ADRIFT])
    pieces = list(_runs(touched & (fleet.reason == ADRIFT) & np.isfinite(fleet.speed)))
    for _, group in itertools.groupby(pieces, lambda piece: fleet.vehicle[piece[0]]):
        durations = {(a, b): fleet.time[b] - fleet.time[a] for a, b in group}
        longest = max(durations.values())
        for (a, b), duration in durations.items():
            beside, is_last = (fleet.reason[a - 1], fleet.reason[b]), b == fleet.last[a]
            # A step beside a passage may be partly aboard.
            inner = fleet.point[a + (beside[0] == ABOARD) : b + (beside[1] != ABOARD)]
            extent = np.linalg.norm(np.ptp(inner, 0)) if len(inner) else 0.0
            still = extent < radius[a] * (1 + min(duration / _HOUR, 3) if fleet.metric else 2)
            brief = duration < longest / 10 and (duration < 6 * _HOUR or not fleet.metric)
            if is_last:  # forecasts start here, so a drifter that was just launched or refloated stays
                still &= beside[0] == AGROUND or (b - a > 2 and (duration > _HOUR / 4 or not fleet.metric))
            elif AGROUND in beside:  # under a roof or a cliff, fixes wander further
                still |= extent < 4 * radius[a]
            if still:
                fleet.reason[a:b] = ABOARD if len(inner) < 3 and ABOARD in beside else AGROUND
            elif brief and not is_last and ABOARD in beside and (beside[1] == ABOARD or extent < 20 * radius[a]):
                fleet.reason[a:b] = ABOARD


def _strays(vehicle: NDArray, point: NDArray, metric: bool) -> NDArray:
    """The vehicles that are alone, and further from the fleet than many times its radius."""
    starts = np.flatnonzero(np.diff(vehicle, prepend=-1))
    if len(starts) < (4 if metric else 6):
        return vehicle[:0]
    low, high = np.minimum.reduceat(point, starts), np.maximum.reduceat(point, starts)
    centre, size = (low + high) / 2, geometry.length(high - low) / 2
    away = geometry.length(centre - np.median(centre, 0))
    radius = np.quantile(away + size, 0.75, method="lower")
    far = away > np.maximum(5 * size, max(10 * radius, _NEAREST_STRAY) if metric else 20 * radius)
    alone = [i for i in np.flatnonzero(far) if (geometry.length(centre - centre[i]) < away[i] / 3).sum() == 1]
    return vehicle[starts[alone]]


def _thinned(vehicle: NDArray, time: NDArray) -> NDArray:
    """The indices of one fix in each shortest step, or of all if they are further apart."""
    is_first = np.diff(vehicle, prepend=-1) != 0
    index = np.flatnonzero(is_first | (np.diff(time // _SHORTEST_STEP, prepend=0) != 0))
    return index[is_first[index] | (np.diff(time[index], prepend=0) > _SHORTEST_STEP / 2)]


def classify(vehicle: NDArray, time: NDArray, point: NDArray, trusted: NDArray, units: dict[str, str]) -> NDArray:
    """Each reading's index into `REASONS`, judged from the `trusted` fixes. `units` are those of `x` and `time`."""
    reason, index = np.zeros(len(time), int), np.flatnonzero(trusted)
    if len(index) < 2 or (units.get("x") == "m" and np.linalg.norm(np.ptp(point[index], 0)) < _LABORATORY):
        return reason
    if metric := units.get("x") == "m" and units.get("time") == "s":
        index = index[_thinned(vehicle[index], time[index])]
    fleet = _Fleet(vehicle[index], time[index], point[index], metric)
    if np.isnan(fleet.speed).all():
        return reason
    progressing = _is_progressing(fleet)
    _mark_jumps(fleet, progressing)
    if metric:
        _mark_ships(fleet, progressing)
        _mark_manoeuvres(fleet, progressing)
    radius = _rest_radius(fleet, progressing)
    _mark_rests(fleet, radius)
    _mark_waits(fleet, radius)

    # The step beside a marked one holds the launch or the stranding, so it goes too, but for its far end.
    judged = np.flatnonzero(np.isin(vehicle, fleet.vehicle))
    step = fleet.fix_at(np.searchsorted(fleet.vehicle, vehicle[judged]), time[judged])
    following = np.where(time[judged] > fleet.time[step], np.minimum(step + 1, fleet.last[step]), step)
    near = fleet.reason[[step, step - 1, following]]
    reason[judged] = np.where(near[0], near[0], near.max(0))
    kept = trusted & (reason == ADRIFT)
    reason[np.isin(vehicle, _strays(vehicle[kept], point[kept], metric))] = STRAY
    return reason if kept.any() else np.zeros_like(reason)
