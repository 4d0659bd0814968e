"""The flow that one state of the filter stands for, at cells, at points and on the whole grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import innovations, unresolved
from t2f_jax.assimilation.kalman.cycle import State, padded
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.unresolved import Trail

CHUNK = 256  # cells in one call


@jax.jit
def _departure(modes: Array, mean: Array, cells: Array) -> Array:
    return jnp.sum(modes[cells] * mean[None, None], 2)


@jax.jit
def _explained(modes: Array, deficit: Array, cells: Array) -> Array:
    rows = modes[cells].reshape(-1, len(deficit))
    return jnp.sum(jnp.matmul(rows, deficit, precision="highest") * rows, 1).reshape(len(cells), -1)


class Posterior:
    """Positions are measured from the corner, and values are in the record's units."""

    def __init__(self, rom: ReducedOrderModel, state: State):
        self._rom, self._state = rom, state

    @functools.cached_property
    def _trail(self) -> tuple[Trail, Array]:
        position, age, left, slack = self._state.trail
        trail = jax.device_put(Trail(padded(position), padded(age), padded(left), padded(slack, unresolved.UNREAD)))
        return trail, unresolved.weights(trail)

    def _cells(self, cells: NDArray, variance: bool) -> Float[NDArray, "cell channel"]:
        """The departure from the mean, or the share of the variance that the readings leave."""
        rom, (mean, deficit), parts = self._rom, self._state.gaussian, []
        for first in range(0, len(cells), CHUNK):
            some = np.resize(cells[first : first + CHUNK], CHUNK).astype(np.int32)
            modal = (
                _explained(rom.on_device[0], deficit, some) if variance else _departure(rom.on_device[0], mean, some)
            )
            fine, known = np.zeros((2, *modal.shape))
            if len(self._state.trail.age):
                fine, known = unresolved.kriged(
                    *self._trail, (rom.lattice.centres[some] / rom.length).astype(np.float32)
                )
            extra = rom.detail[some] * np.asarray(known) if variance else np.sqrt(rom.detail[some]) * np.asarray(fine)
            parts.append(np.asarray(modal) + extra)
        found = np.concatenate([np.zeros((0, len(rom.channels))), *parts])[: len(cells)]
        return np.clip(1 - found / rom.variance[cells], 1e-6, 1) if variance else found

    def _blend(self, cells: NDArray, weights: NDArray, variance: bool) -> NDArray:
        needed = np.unique(cells[np.abs(weights) > 1e-6])
        table = np.zeros(self._rom.detail.shape)
        table[needed] = self._cells(needed, variance)
        return np.einsum("nkc,nk->nc", table[cells], weights)

    def values(self, position: NDArray) -> Float[NDArray, "n channel"]:
        rom = self._rom
        return rom.grid.local.sample(rom.mean, position) + rom.scale * self._blend(
            *rom.lattice.stencil(position), False
        )

    def spreads(self, position: NDArray) -> tuple[NDArray, NDArray]:
        """Before calibration: the standard deviation without readings, and the share of that variance which is left."""
        rom = self._rom
        cells, weights = rom.lattice.grid.local.neighbours(position)
        before = rom.scale * np.sqrt(np.einsum("nkc,nk->nc", rom.variance[cells], weights))
        return before, self._blend(cells, weights, True)

    def std(self, position: NDArray) -> Float[NDArray, "n channel"]:
        """Calibrated, and widened if the flow has changed."""
        rom, (before, left) = self._rom, self.spreads(position)
        return np.hypot(
            rom.widening * before * left ** (rom.power / 2), innovations.added(rom, self._state.lookout, before)
        )

    def field(self) -> Float[NDArray, "channel y x"]:
        """Equal to `values` at the centres of the record's cells."""
        rom = self._rom
        departure = rom.scale * self._cells(np.arange(len(rom.detail)), False)
        return rom.mean + rom.lattice.spread(departure.T.reshape(-1, *rom.lattice.shape).astype(np.float32))
