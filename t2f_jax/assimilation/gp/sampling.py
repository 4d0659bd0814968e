"""Whole flows drawn from the process, by Matheron's rule, for ensembles of drifting particles.

Each member draws one flow from the prior, as a sum of plane waves. That flow, less what kriging makes of its own noisy
observations, behaves like the estimate's error. One block's algebra serves all the members.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import hyperparameters, kernel, kriging, tides
from t2f_jax.assimilation.gp.hyperparameters import EDDIES, PARTS
from t2f_jax.assimilation.gp.kriging import Conditioned
from t2f_jax.assimilation.gp.neighbours import in_sight, union
from t2f_jax.assimilation.gp.posterior import AHEAD, Posterior
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.particles import MIDPOINT, Particles, Tiles, in_tiles

WAVES, SLIP_WAVES = 128, 16  # of one member
WIDER = 2.2  # the spread of half of the wavenumbers, over the kernel's
SINGLE = 3000  # the variance over the noise, up to which single precision errs by under 1% of the spread
MOST_FLOWS = 256  # further members share them
NOISES = 509  # observations this many rows apart share their noise
TILE, TINY = 32, 8  # particles
MANY = 4000  # particles, from which a compilation pays
SHORT = (32, 16, 16)  # observations along the nearest tracks, for so many
MOST_GROUPS = 48


class Waves(NamedTuple):
    """Flows from the prior. A wave's velocity is `cosine` cos θ + `sine` sin θ."""

    number: Float[NDArray, "flow 3 wave"]  # along x, y and t
    line: Float[NDArray, "flow frequency wave"]  # ±1 at the frequency at which it turns besides
    phase: Float[NDArray, "flow wave"]
    cosine: Float[NDArray, "flow 2 wave"]
    sine: Float[NDArray, "flow 2 wave"]


def draw(vector: NDArray, random: np.random.Generator, flows: int) -> Waves:
    """Each wave comes from a term chosen at random, and from one of the Gaussians of which that is a mixture."""
    h, shape = hyperparameters.unpack(vector), (flows, WAVES)
    lines = tides.LINES[: len(h.rotary)]
    amplitude = np.concatenate([h.amplitude, h.uniform[:1], h.constant, h.rotary])
    # What the observations leave open lies in the weak terms and the short waves, so those are drawn more often.
    chance = np.sqrt(amplitude) / np.sqrt(amplitude).sum()
    term, normals = random.choice(len(amplitude), shape, p=chance), random.standard_normal((3, *shape))
    normals *= random.choice([1, WIDER], shape)
    oftener = (1 + WIDER**-3 * np.exp((normals**2).sum(0) * (1 - WIDER**-2) / 2)) / 2
    number, line = np.zeros((3, *shape)), np.zeros((len(tides.NAMES) * bool(lines), *shape))
    cosine, sine = np.zeros((2, 2, *shape))

    def root(stretch: NDArray) -> NDArray:
        xx, xy, yy = kernel.metric(stretch)
        return np.linalg.cholesky([[xx, xy], [xy, yy]])

    for index in np.unique(term):
        own = term == index
        normal = normals[:, own]

        def sharpness(smoothness: float, count: int = own.sum()) -> NDArray:
            return np.sqrt(random.wald(1 + 1 / smoothness, 1 + smoothness, count))

        if index in PARTS[2]:
            sharp, direction = sharpness(h.smoothness[index]), root(h.stretch) @ normal[:2]
            space = sharp * direction / h.length[index]
            time = (sharp if index in EDDIES else sharpness(h.steadiness[0])) * normal[2] / h.duration[index]
            number[:, own] = *space, time - (index in EDDIES) * kernel.travel(h) @ space
            cosine[:, own] = direction if index % 2 else (direction[1], -direction[0])
        elif index < len(PARTS[2]) + 2:
            number[2, own] = (index == len(PARTS[2])) * sharpness(h.uniform[2]) * normal[2] / h.uniform[1]
            cosine[:, own] = normal[:2]
        else:
            group, frequency, sense = lines[index - len(PARTS[2]) - 2]
            number[:2, own] = sharpness(h.rotary_smoothness[group]) * normal[:2] / h.rotary_length[group]
            number[2, own] = sharpness(h.rotary_steadiness[group]) * normal[2] / h.rotary_duration[group]
            axes = root(h.tidal_axis * (group != tides.INERTIAL))
            line[frequency, own], cosine[:, own], sine[:, own] = 1, axes[:, :1], sense * axes[:, 1:]
    size = amplitude[term] * np.sqrt(2 / (WAVES * chance[term] * oftener))
    number, line, cosine, sine = (each.swapaxes(0, 1) for each in (number, line, size * cosine, size * sine))
    return Waves(number, line, random.uniform(0, 2 * np.pi, shape), cosine, sine)


def _cos_sin(angle: AnyArray) -> tuple[AnyArray, AnyArray]:
    """To 1e-6. XLA calls the C library for each cosine on a CPU, but turns a polynomial into vector instructions."""
    xp = angle.__array_namespace__()
    if xp is np:
        return np.cos(angle), np.sin(angle)
    half = np.pi * (angle / (2 * np.pi) - xp.round(angle / (2 * np.pi)))
    s = half * half
    cos = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s / 3628800))))
    sin = half * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880 - s / 39916800)))))
    return cos * cos - sin * sin, 2 * sin * cos


class _Tile(NamedTuple):
    """Places and times count from those at which the stretch of drift begins."""

    vector: Float[AnyArray, " hyperparameters"]
    points: Float[AnyArray, "3 block"]
    frequencies: Float[AnyArray, " frequency"]
    same_vehicle: Float[AnyArray, " block"]
    weights: Float[AnyArray, "particle 2 block"]
    waves: Float[AnyArray, "particle 8 wave"]  # the three numbers, the phase, and the cosine's and the sine's velocity


def _velocity(terms: tuple, scales: AnyArray, tile: _Tile, time: AnyArray, offset: AnyArray) -> AnyArray:
    xp, (length, duration, spread, limit), centre = offset.__array_namespace__(), scales[:4], scales[4:]
    x, y, time = offset[:, :1] / length, offset[:, 1:] / length, xp.reshape(time / duration, (1, 1))
    phases = kernel.phase_lags(tile.frequencies, time, tile.points[2])
    lag = kernel.Lag(x - tile.points[0], y - tile.points[1], time - tile.points[2], phases, tile.same_vehicle)
    rows, waves = kernel.covariance(terms, hyperparameters.unpack(tile.vector), lag), xp.moveaxis(tile.waves, 1, 0)
    x, y, time = (each.astype(waves.dtype) for each in (x, y, time))
    cos, sin = _cos_sin(x * waves[0] + y * waves[1] + time * waves[2] + waves[3])
    kriged = [xp.sum(row[0] * tile.weights[:, 0] + row[1] * tile.weights[:, 1], axis=1) for row in rows]
    drawn = [xp.sum(cos * waves[4 + axis] + sin * waves[6 + axis], axis=1) for axis in (0, 1)]
    velocity = centre + spread * xp.stack([kriged[0] + drawn[0], kriged[1] + drawn[1]], axis=1)
    return velocity * limit / xp.maximum(xp.sqrt(xp.sum(velocity**2, axis=1, keepdims=True)), limit)


@functools.cache
def _velocity_with(parts: tuple[int, ...], groups: tuple[int, ...]) -> Callable:
    """One function for each kernel, so that it is compiled once."""
    return functools.partial(_velocity, (kernel.error_terms(2)[0], *kernel.terms(2, parts, groups)))


@dataclasses.dataclass(frozen=True, eq=False)
class KrigedFlows:
    """The waves' phases count from `epoch`, in the points' units."""

    posterior: Posterior
    waves: Waves
    slip: Float[NDArray, "flow 2 wave"]  # the frequency and the phase
    noise: Float[NDArray, "flow row 2"]
    epoch: float
    members: int

    @classmethod
    def draw(cls, posterior: Posterior, random: np.random.Generator, members: int, start: float) -> "KrigedFlows":
        """Flow k has the hyperparameters of the fit's member k, in turn."""
        fit, flows = posterior.fit, min(members, MOST_FLOWS)
        each = [draw(vector, random, -(-flows // len(fit.members))) for vector in fit.members[:flows]]
        waves = Waves(*(np.concatenate(np.stack(part, 1))[:flows] for part in zip(*each, strict=True)))
        duration = np.resize(np.exp(fit.members[:, hyperparameters.WHERE.slip[1]]), flows)[:, None]
        shape = flows, SLIP_WAVES
        slip = np.stack([random.standard_cauchy(shape) / duration, random.uniform(0, 2 * np.pi, shape)], 1)
        epoch = float(fit.points(np.array([start]), fit.origin[None, :2])[0, 2])
        return cls(posterior, waves, slip, random.standard_normal((flows, NOISES, 2)), epoch, members)

    @functools.cached_property
    def _precision(self) -> type[np.floating]:
        """In a flow that is smooth and exactly observed, the mean is a small difference of large terms."""
        h = hyperparameters.unpack(self.posterior.fit.members.T)
        variance = sum((each**2).sum(0) for each in (h.amplitude, h.uniform[:1], h.constant, h.rotary))
        noise = np.sqrt(h.noise[0] ** 2 / self.posterior.data.counts.max() + kriging.LEAST_VARIANCE)
        return np.float32 if (variance < SINGLE * noise).all() else np.float64

    def _waves(self, given: Conditioned, flows: NDArray, vehicle: int, origin: NDArray) -> NDArray:
        """As `_Tile.waves`, with the slip of one vehicle."""
        number, line, phase, cosine, sine = (part[flows] for part in self.waves)
        number[:, 2] += given.block.frequencies[0] @ line
        phase += (origin - (0, 0, self.epoch)) @ number
        frequency, own = self.slip[flows].swapaxes(0, 1)
        own = own + frequency * (origin[2] - self.epoch) + _slip_phases(np.array(vehicle))
        none, size = 0 * own, np.full(own.shape, given.h.slip[0] * np.sqrt(2 / SLIP_WAVES))
        slip = np.stack([none, none, frequency, own, size, none, none, size], 1)
        waves = np.concatenate([np.concatenate([number, phase[:, None], cosine, sine], 1), slip], 2)
        waves[:, 3] %= 2 * np.pi
        return waves.astype(np.float32)

    def _errors(
        self, given: Conditioned, rows: NDArray, waves: NDArray, flows: NDArray, vehicle: int, points: NDArray
    ) -> NDArray:
        """What the block would have observed of each drawn flow."""
        block = given.block
        angle = points.astype(np.float32) @ waves[:, :3] + waves[:, 3:4]
        angle[..., WAVES:] += _slip_phases(block.vehicle[:, None]) - _slip_phases(np.array(vehicle))
        observed = np.cos(angle) @ waves[:, 4:6].swapaxes(1, 2) + np.sin(angle) @ waves[:, 6:].swapaxes(1, 2)
        noise = self.noise[flows[:, None], np.resize(rows, len(points)) % NOISES]
        return observed + given.h.noise[0] * noise / np.sqrt(np.maximum(block.counts, 1))

    def _groups(self, points: NDArray, kinds: NDArray) -> list[NDArray]:
        """Particles that one block can serve: of one kind, and near their middle and in its sight. Kind -1 is held."""
        neighbours, groups = self.posterior.neighbours, list[NDArray]()
        pending = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[kinds >= 0])]
        most, blind = len(pending) + MOST_GROUPS, self.posterior.fit.pace * max(points[0, 2] - neighbours.last, 0)
        while pending:
            rows = pending.pop(0)
            middle = _middle(points[rows])
            distance = np.linalg.norm(points[rows] - middle, axis=1)
            if len(groups) + len(pending) + 1 < most:
                probes = rows[:: 1 + len(rows) // 64]
                is_torn = in_sight(self.posterior.land, middle, points[probes]).mean() < 0.75
                is_wide = np.quantile(distance, 0.9) > 1.5 * (neighbours.reach(middle[None])[0] + blind)
                if is_torn or (is_wide and len(self.posterior.data.point) > kriging.BLOCK):
                    along = points[rows, points[rows].std(0).argmax()]
                    first = in_sight(self.posterior.land, middle, points[rows]) if is_torn else along <= along.mean()
                    if 0 < first.sum() < len(rows):
                        pending += [rows[first], rows[~first]]
                        continue
            groups.append(rows[np.argsort(rows % (len(points) // self.members), kind="stable")])
        return groups

    def _block(self, here: NDArray, stop: float, vehicle: int, counts: tuple[int, ...]) -> NDArray:
        """The observations about a place, and about that to which the nearest of them would carry it by `stop`."""
        posterior, fit = self.posterior, self.posterior.fit
        sites = posterior.neighbours.within_log(np.array([here, [*here[:2], stop]]))
        rows = posterior.neighbours.around(sites[:1])[0]
        if rows[0] >= 0 and len(posterior.data.point) > kriging.BLOCK:
            velocity = fit.centre + fit.spread * posterior.data.values[rows[rows >= 0][:14]].mean(0)
            sites[1, :2] += velocity * (stop - here[2]) * np.nan_to_num(fit.extent[2] / fit.extent[0], posinf=0)
            if in_sight(posterior.land, *sites):
                rows = union([rows, posterior.neighbours.around(sites[1:])[0]], sum(counts))
            return posterior.with_history(rows, sites[0, 2], counts, vehicle)
        return rows[rows >= 0]

    def tiles(self, particles: Particles, start: float, stop: float, origin: NDArray, gain: float) -> Tiles:
        """`gain` scales the members' errors."""
        posterior, fit, count = self.posterior, self.posterior.fit, len(particles.member)
        is_compiled, precision = count > MANY, self._precision
        counts = SHORT if is_compiled else AHEAD
        size = kriging.BLOCK if len(posterior.data.point) <= kriging.BLOCK else 2 * sum(counts)
        points, flow = fit.points(np.full(count, start), particles.position), particles.member % len(self.noise)
        zero, end = fit.points(np.array([start, stop]), np.array([origin, origin]))
        kinds = (particles.vehicle + 1) * len(fit.members) + flow % len(fit.members)
        groups = self._groups(points, np.where(particles.release >= max(start, stop), -1, kinds))

        def padded(values: NDArray) -> NDArray:
            more = [(0, 0)] * (values.ndim - 1) + [(0, is_compiled * (size - values.shape[-1]))]
            return np.pad(values, more).astype(precision)

        @functools.cache  # members that start together share it
        def block_about(here: tuple[float, ...], vehicle: int) -> NDArray:
            return self._block(np.array(here), end[2], vehicle, counts)

        def of_group(rows: NDArray) -> Iterator[tuple[NDArray, _Tile]]:
            here, vehicle = _middle(points[rows]), int(particles.vehicle[rows[0]])
            member, block_rows = flow[rows[0]] % len(fit.members), block_about(tuple(here), vehicle)
            given, (flows, which) = posterior.given(member, block_rows), np.unique(flow[rows], return_inverse=True)
            block, waves = given.block, self._waves(given, flows, vehicle, zero)
            # As wide as the estimate's own error bars.
            kriged = given.predict(np.array([[*here[:2], (here[2] + end[2]) / 2]]), derivatives=False)
            stated = posterior.stated(given, here[None], kriged)[0]
            size_of_errors = gain * np.sqrt(stated.sum() / (kriged.variance + given.h.slip[0] ** 2).sum())
            errors = self._errors(given, block_rows, waves, flows, vehicle, block.point - zero)
            weights = padded(given.weights(block.values - size_of_errors * errors))
            waves[:, 4:] *= size_of_errors
            vector, frequencies = fit.members[member].astype(precision), block.frequencies[0].astype(precision)
            shared = vector, padded((block.point - zero).T), frequencies, padded(block.vehicle == vehicle)
            pieces = np.array_split(np.arange(len(rows)), -(-len(rows) // (2 * TILE)))
            for some in in_tiles(len(rows), TILE) if is_compiled else pieces:
                yield np.where(some < 0, -1, rows[some]), _Tile(*shared, weights[which[some]], waves[which[some]])

        tiles = (tile for rows in groups for tile in of_group(rows))
        limit = posterior.speed_limit + 4 * fit.spread * np.sqrt(max(fit.variance_inflation, 1))
        scales = np.array([fit.extent[0], fit.extent[2], fit.spread, limit, *fit.centre], precision)
        velocity = _velocity_with(*hyperparameters.present(fit.members.max(0), 2))
        if is_compiled:
            return Tiles(velocity, scales, tiles, precision=precision, scheme=MIDPOINT)

        def in_turn(every: list, own: None, time: float, offset: NDArray) -> NDArray:
            result = np.zeros(offset.shape)
            for rows, tile in every:
                result[rows] = velocity(scales, tile, precision(time), offset[rows].astype(precision))
            return result

        return Tiles(in_turn, _merged(tiles), [(np.arange(count), None)], False, np.float64)


def _merged(tiles: Iterable[tuple[NDArray, _Tile]]) -> list[tuple[NDArray, _Tile]]:
    """Tiny tiles, as sampled hyperparameters give them, become one in which each particle has its own of everything."""
    merged: list[tuple[NDArray, _Tile]] = []
    tiny: dict[tuple[int, ...], list[tuple[NDArray, _Tile]]] = collections.defaultdict(list)
    for rows, tile in tiles:
        (tiny[tile.points.shape] if len(rows) <= TINY else merged).append((rows, tile))
    for some in tiny.values():
        parts, each = zip(*some, strict=True)
        (*shared, weights, waves), counts = zip(*each, strict=True), list(map(len, parts))
        vector, points, frequencies, same = (np.repeat(np.stack(part), counts, 0) for part in shared)
        own = vector.T[..., None], points.swapaxes(0, 1), frequencies.T[..., None], same
        merged.append((np.concatenate(parts), _Tile(*own, np.concatenate(weights), np.concatenate(waves))))
    return merged


def _slip_phases(vehicle: NDArray) -> NDArray:
    """They make the vehicles' slips independent of each other, though all share one set of waves."""
    return 2 * np.pi * ((vehicle + 2) * np.sqrt(np.arange(SLIP_WAVES) + 2.3) * 37 % 1)


def _middle(points: NDArray) -> NDArray:
    """The point nearest to their mean, which unlike the mean is afloat."""
    return points[np.sum((points - points.mean(0)) ** 2, 1).argmin()]
