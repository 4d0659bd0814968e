"""Whole flows ahead of the filter: its best guess, and plausible ones for ensembles of drifting points."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import sparse

from t2f_jax.assimilation.interface import FlowSamples
from t2f_jax.assimilation.kalman.cycle import State
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.posterior import CHUNK, Posterior
from t2f_jax.assimilation.kalman.unresolved import OLDEST
from t2f_jax.core.errors import UserError
from t2f_jax.core.randomness import generator

WAVES = 12  # in one pattern of detail
OVERLAP = np.pi**2 / 8  # lives between patterns, at which their blend has the detail's integral time scale
GAINS = 3  # times at which the members' spread is matched to the error bars
MOST_BYTES = 2e9


class Outlook:
    """The best guess of the velocity at fixed points, measured from the corner, without error bars or detail.

    It needs no covariance, so a whole forecast costs less than one step of the filter.
    """

    def __init__(self, rom: ReducedOrderModel, position: Float[NDArray, "point 2"]):
        cells, weights = rom.lattice.stencil(position)
        spread = sparse.csr_array(
            (weights.astype(np.float32).ravel(), cells.ravel(), np.arange(0, cells.size + 1, cells.shape[1])),
            (len(position), len(rom.modes)),
        )
        shapes = [spread @ rom.modes[:, c] * np.float32(rom.scale[c]) for c in (0, 1)]
        self._rom, self._shapes = rom, np.concatenate(shapes)
        self.mean = rom.grid.local.sample(rom.mean[:2], position).T.astype(np.float32)

    def ahead(self, amounts: Float[NDArray, " mode"], leads: Float[NDArray, " time"]) -> Float[NDArray, "time 2 point"]:
        """At each of `leads` after the moment at which the modes have these `amounts`."""
        step, share = np.divmod(leads / self._rom.dt, 1)
        rows = [np.asarray(amounts, np.float32)]
        for _ in range(int(step.max()) + 1):
            rows.append(self._rom.dynamics @ rows[-1])
        before, after = (np.array(rows)[step.astype(int) + k] for k in (0, 1))
        between = (before + share[:, None] * (after - before)).astype(np.float32)
        return self.mean + (between @ self._shapes.T).reshape(len(leads), 2, -1)


def best_guess(
    rom: ReducedOrderModel, known: Callable[[float], State], last: float | None
) -> Callable[[float], NDArray]:
    """From a time to the estimate's u and v on the record's grid. It is quickest for ascending times.

    Once the detail of the reading at `last` has faded, only the modes' amounts are carried on, with no covariance.
    """
    faded = 0.0 if last is None else rom.origin + rom.dt * int(rom.steps(last)[0] + OLDEST * rom.life + 1)
    reached: list[tuple[int, NDArray]] = []

    def velocity(time: float) -> NDArray:
        if last is None:
            return rom.mean[:2]
        step, share = divmod((time - faded) / rom.dt, 1)
        if step < 0:
            return Posterior(rom, known(time)).field()[:2]
        before, amounts = reached[0] if reached and reached[0][0] <= step else (0, known(faded).gaussian.mean)
        if step - before > len(amounts):  # repeated squaring is then quicker
            before, amounts = int(step), known(faded + step * rom.dt).gaussian.mean
        amounts = np.asarray(amounts)
        for _ in range(int(step) - before):
            amounts = rom.dynamics @ amounts
        reached[:] = [(int(step), amounts)]
        amounts = amounts + np.float32(share) * (rom.dynamics @ amounts - amounts)
        departure = np.array([rom.modes[:, c] @ amounts * rom.scale[c] for c in (0, 1)], np.float32)
        return rom.mean[:2] + rom.lattice.spread(departure.reshape(2, *rom.lattice.shape))

    return velocity


def _root(covariance: NDArray) -> NDArray:
    values, vectors = np.linalg.eigh(covariance)
    return ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T).astype(np.float32)


@functools.lru_cache(1)
def _shock(rom: ReducedOrderModel) -> NDArray:
    A = rom.dynamics.astype(float)
    return _root(np.eye(len(A)) - A @ A.T)


def _gain(rom: ReducedOrderModel, state: State) -> float:
    """The velocity's error bars, which are calibrated, over the filter's own spread. Both are rms over the fluid."""
    centres = rom.lattice.centres[~rom.solid[rom.grid.local.cell_index(rom.lattice.centres)]]
    view, some = Posterior(rom, state), centres[np.linspace(0, len(centres) - 1, CHUNK).astype(int)]
    before, left = view.spreads(some)
    return float(np.sqrt(np.sum(view.std(some)[:, :2] ** 2) / np.sum((before**2 * left)[:, :2])))


def _eddies(rom: ReducedOrderModel, members: int, key: Array) -> Callable[[float, NDArray, NDArray], NDArray]:
    """Detail of unit variance: patterns of plane waves, each of which the mean flow carries as it waxes and wanes."""
    apart = OVERLAP * rom.life * rom.dt

    @functools.lru_cache(3)
    def pattern(index: int) -> tuple[NDArray, NDArray]:
        random = generator(key, 1, index)
        return random.standard_normal((members, 2, WAVES)), random.uniform(0, 2 * np.pi, (members, 1, WAVES))

    def velocity(elapsed: float, position: NDArray, carrying: NDArray) -> NDArray:
        index, share = divmod(elapsed / apart, 1)
        found = np.zeros(position.shape)
        for k in 0, 1:
            number, phase = pattern(int(index) + k)
            origin = (position - (share - k) * apart * carrying) / rom.length
            waves = np.cos((origin @ number + phase).astype(np.float32))
            found += np.cos(np.pi / 2 * (share - k)) * waves @ number.swapaxes(1, 2)
        return np.sqrt(2 / WAVES) * found[..., ::-1] * (1, -1)

    return velocity


def draw(
    rom: ReducedOrderModel,
    times: Sequence[float],
    known: Callable[[float], State],
    last: float,
    members: int,
    key: Array,
) -> FlowSamples:
    """`times` are one step apart, and `known` gives the filter's state at each.

    After `last`, the time of the last reading, each member's error follows the dynamics with noise of its own. Up to
    then it has the estimate's covariance and changes as the modes do. Each member also has detail of its own. Both
    are scaled to the error bars.
    """
    random, A, size = generator(key), rom.dynamics, len(rom.dynamics)
    if members > (most := int(MOST_BYTES / 4 / (len(times) * size + 8 * len(rom.modes)))):
        raise UserError(f"So many members would not fit in memory. Give at most --members={most}, or a shorter time.")
    probes = np.unique(np.linspace(0, len(times) - 1, GAINS).astype(int))
    gains = np.interp(np.arange(len(times)), probes, [_gain(rom, known(times[index])) for index in probes])
    free = error = random.standard_normal((members, size), np.float32)
    amounts, mean = np.empty((len(times), members, size), np.float32), np.zeros(size)
    for index, time in enumerate(times):
        kick = random.standard_normal((members, size), np.float32) @ _shock(rom)
        if index and times[index - 1] >= last:
            mean, error = A @ mean, error @ A.T + kick
        else:
            free, gaussian = free @ A.T + kick, known(time).gaussian
            mean, error = np.asarray(gaussian.mean), free @ _root(np.eye(size) - np.asarray(gaussian.deficit, float))
        amounts[index] = mean + gains[index] * error
    shapes, eddies = np.ascontiguousarray(rom.modes[:, :2]).reshape(-1, size), _eddies(rom, members, key)
    strength = np.sqrt(rom.detail[:, :2].T).reshape(2, *rom.lattice.shape)

    @functools.lru_cache(3)
    def departures(index: int) -> NDArray:
        return (amounts[index] @ shapes.T).reshape(-1, 2)

    def velocity(time: float, position: NDArray) -> NDArray:
        at = float(np.clip((time - times[0]) / rom.dt, 0, len(times) - 1 - 1e-9))
        inside = np.clip(np.nan_to_num(position - rom.grid.corner), 0, rom.grid.size).reshape(-1, 2)
        cells, weights = rom.lattice.stencil(inside)
        cells += np.repeat(np.arange(members) * len(rom.modes), position.shape[1])[:, None]
        before, after = ((weights[:, None] @ departures(int(at) + k).take(cells, 0))[:, 0] for k in (0, 1))
        usual = rom.grid.local.sample(rom.mean[:2], inside).reshape(position.shape)
        fine = eddies(at * rom.dt, inside.reshape(position.shape), usual).reshape(-1, 2)
        fine *= np.interp(at, np.arange(len(times)), gains) * rom.lattice.grid.local.sample(strength, inside)
        return usual + (rom.scale[:2] * (before + (after - before) * (at % 1) + fine)).reshape(position.shape)

    return velocity
