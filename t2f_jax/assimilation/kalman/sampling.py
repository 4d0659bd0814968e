"""Whole flows from the filter: the posterior mean, and posterior samples for ensembles of drifting particles."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import MemberVelocity
from t2f_jax.assimilation.kalman.cycle import State
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.posterior import CHUNK, Posterior
from t2f_jax.assimilation.kalman.unresolved import OLDEST, scaled_offset
from t2f_jax.core.errors import UserError
from t2f_jax.core.randomness import generator

WAVES = 12  # in one pattern of the residual
OVERLAP = np.pi**2 / 8  # lifetimes between patterns, at which their blend has the residual's integral time scale
CALIBRATIONS = 3  # times at which the members' spread is matched to the error bars
MOST_BYTES = 2e9


class PointForecast:
    """The best guess of the velocity at fixed points, measured from the corner, without error bars or the residual.

    It needs no covariance, so a whole forecast costs less than one step of the filter.
    """

    def __init__(self, rom: ReducedOrderModel, offset: Float[NDArray, "point 2"]):
        position = rom.grid.corner + offset
        shapes = rom.modes_at(position)[:, :2].swapaxes(0, 1) * rom.scale[:2, None, None].astype(np.float32)
        self._rom, self._shapes = rom, np.concatenate(shapes)
        self.mean = rom.grid.sample(rom.mean[:2], position).T.astype(np.float32)

    def ahead(
        self, coefficients: Float[NDArray, " mode"], leads: Float[NDArray, " time"]
    ) -> Float[NDArray, "time 2 point"]:
        """At each of `leads` after the moment at which the modes have these `coefficients`."""
        step, fraction = np.divmod(leads / self._rom.dt, 1)
        rows = [np.asarray(coefficients, np.float32)]
        for _ in range(int(step.max()) + 1):
            rows.append(self._rom.transition @ rows[-1])
        before, after = (np.array(rows)[step.astype(int) + k] for k in (0, 1))
        between = (before + fraction[:, None] * (after - before)).astype(np.float32)
        return self.mean + (between @ self._shapes.T).reshape(len(leads), 2, -1)


def best_guess(
    rom: ReducedOrderModel, state_at: Callable[[float], State], last: float | None
) -> Callable[[float], NDArray]:
    """From a time to the estimate's u and v on the record's grid. It is quickest for ascending times.

    Once the residual of the observation at `last` has decayed, only the modes' coefficients are carried on.
    """
    faded = 0.0 if last is None else rom.origin + rom.dt * int(rom.steps(last)[0] + OLDEST * rom.residual_lifetime + 1)
    reached: list[tuple[int, NDArray]] = []

    def velocity(time: float) -> NDArray:
        if last is None:
            return rom.mean[:2]
        step, fraction = divmod((time - faded) / rom.dt, 1)
        if step < 0:
            return Posterior(rom, state_at(time)).field()[:2]
        before, coefficients = reached[0] if reached and reached[0][0] <= step else (0, state_at(faded).gaussian.mean)
        if step - before > len(coefficients):  # repeated squaring is then quicker
            before, coefficients = int(step), state_at(faded + step * rom.dt).gaussian.mean
        coefficients = np.asarray(coefficients)
        for _ in range(int(step) - before):
            coefficients = rom.transition @ coefficients
        reached[:] = [(int(step), coefficients)]
        coefficients = coefficients + np.float32(fraction) * (rom.transition @ coefficients - coefficients)
        anomaly = np.array([rom.modes[:, c] @ coefficients * rom.scale[c] for c in (0, 1)], np.float32)
        return rom.mean[:2] + rom.analysis.refine(anomaly.reshape(2, *rom.analysis.shape))

    return velocity


def _root(covariance: NDArray) -> NDArray:
    values, vectors = np.linalg.eigh(covariance)
    return ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T).astype(np.float32)


@functools.lru_cache(1)
def _noise_root(rom: ReducedOrderModel) -> NDArray:
    A = rom.transition.astype(float)
    return _root(np.eye(len(A)) - A @ A.T)


def _inflation(rom: ReducedOrderModel, state: State) -> float:
    """The velocity's error bars, which are calibrated, over the filter's own spread. Both are rms over the fluid."""
    centres = rom.analysis.centres[~rom.solid[rom.grid.cell_index(rom.analysis.centres)]]
    posterior, some = Posterior(rom, state), centres[np.linspace(0, len(centres) - 1, CHUNK).astype(int)]
    return float(
        np.sqrt(np.sum(posterior.std(some)[:, :2] ** 2) / np.sum(posterior.uncalibrated(some).pooled(1)[:, :2] ** 2))
    )


def _eddies(rom: ReducedOrderModel, members: int, key: Array) -> Callable[[float, NDArray, NDArray], NDArray]:
    """A residual of unit variance: patterns of plane waves, which the mean flow carries as they grow and decay."""
    apart = OVERLAP * rom.residual_lifetime * rom.dt

    @functools.lru_cache(3)
    def pattern(index: int) -> tuple[NDArray, NDArray]:
        random = generator(key, 1, index)
        return random.standard_normal((members, 2, WAVES)), random.uniform(0, 2 * np.pi, (members, 1, WAVES))

    def velocity(elapsed: float, position: NDArray, advecting: NDArray) -> NDArray:
        index, fraction = divmod(elapsed / apart, 1)
        total = np.zeros(position.shape)
        for k in 0, 1:
            number, phase = pattern(int(index) + k)
            origin = scaled_offset(rom, position - (fraction - k) * apart * advecting)
            waves = np.cos((origin @ number + phase).astype(np.float32))
            total += np.cos(np.pi / 2 * (fraction - k)) * waves @ number.swapaxes(1, 2)
        return np.sqrt(2 / WAVES) * total[..., ::-1] * (1, -1)

    return velocity


def sample_velocities(
    rom: ReducedOrderModel,
    times: Sequence[float],
    state_at: Callable[[float], State],
    last: float,
    members: int,
    key: Array,
) -> MemberVelocity:
    """`times` are one step apart, and `state_at` gives the filter's state at each.

    After `last`, the time of the last observation, each member's error follows the model with noise of its own. Up to
    then it has the posterior covariance and changes as the modes do. Each member also has a residual of its own. Both
    are scaled to the error bars.
    """
    random, A, size = generator(key), rom.transition, len(rom.transition)
    if members > (most := int(MOST_BYTES / 4 / (len(times) * size + 8 * len(rom.modes)))):
        raise UserError(f"So many members would not fit in memory. Give at most --members={most}, or a shorter time.")
    probes = np.unique(np.linspace(0, len(times) - 1, CALIBRATIONS).astype(int))
    inflations = np.interp(np.arange(len(times)), probes, [_inflation(rom, state_at(times[index])) for index in probes])
    free = error = random.standard_normal((members, size), np.float32)
    coefficients, mean = np.empty((len(times), members, size), np.float32), np.zeros(size)
    for index, time in enumerate(times):
        noise = random.standard_normal((members, size), np.float32) @ _noise_root(rom)
        if index and times[index - 1] >= last:
            mean, error = A @ mean, error @ A.T + noise
        else:
            free, gaussian = free @ A.T + noise, state_at(time).gaussian
            mean, error = np.asarray(gaussian.mean), free @ _root(np.eye(size) - np.asarray(gaussian.deficit, float))
        coefficients[index] = mean + inflations[index] * error
    shapes, eddies = np.ascontiguousarray(rom.modes[:, :2]).reshape(-1, size), _eddies(rom, members, key)
    strength = np.sqrt(rom.residual_variance[:, :2].T).reshape(2, *rom.analysis.shape)

    @functools.lru_cache(3)
    def anomalies(index: int) -> NDArray:
        return (coefficients[index] @ shapes.T).reshape(-1, 2)

    def velocity(time: float, position: NDArray) -> NDArray:
        at = float(np.clip((time - times[0]) / rom.dt, 0, len(times) - 1 - 1e-9))
        inside = np.clip(np.nan_to_num(position), rom.grid.corner, rom.grid.corner + rom.grid.size).reshape(-1, 2)
        cells, weights = rom.analysis.stencil(inside)
        cells += np.repeat(np.arange(members) * len(rom.modes), position.shape[1])[:, None]
        before, after = ((weights[:, None] @ anomalies(int(at) + k).take(cells, 0))[:, 0] for k in (0, 1))
        mean_velocity = rom.grid.sample(rom.mean[:2], inside).reshape(position.shape)
        residual = eddies(at * rom.dt, inside.reshape(position.shape), mean_velocity).reshape(-1, 2)
        residual *= np.interp(at, np.arange(len(times)), inflations) * rom.analysis.grid.sample(strength, inside)
        anomaly = rom.scale[:2] * (before + (after - before) * (at % 1) + residual)
        return mean_velocity + anomaly.reshape(position.shape)

    return velocity
