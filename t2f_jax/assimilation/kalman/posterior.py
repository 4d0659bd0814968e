"""The flow that one state of the filter stands for, at cells, at points and on the whole grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import innovations, unresolved
from t2f_jax.assimilation.kalman.cycle import State, pad
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.unresolved import Residuals

CHUNK = 256  # cells in one call


@jax.jit
def _anomaly(modes: Array, mean: Array, cells: Array) -> Array:
    return jnp.sum(modes[cells] * mean[None, None], 2)


@jax.jit
def _explained(modes: Array, deficit: Array, cells: Array) -> Array:
    rows = modes[cells].reshape(-1, len(deficit))
    return jnp.sum(jnp.matmul(rows, deficit, precision="highest") * rows, 1).reshape(len(cells), -1)


class Posterior:
    """Values are in the record's units."""

    def __init__(self, rom: ReducedOrderModel, state: State):
        self._rom, self._state = rom, state

    @functools.cached_property
    def _kriging(self) -> tuple[Residuals, Array]:
        offset, age, value, error_variance = self._state.residuals
        residuals = jax.device_put(Residuals(pad(offset), pad(age), pad(value), pad(error_variance, unresolved.UNREAD)))
        return residuals, unresolved.kriging_weights(residuals)

    def _cells(self, cells: NDArray, variance: bool) -> Float[NDArray, "cell channel"]:
        """The anomaly, or the share of the variance that the observations leave."""
        rom, modes, (mean, deficit), parts = self._rom, self._rom.on_device[0], self._state.gaussian, []
        for first in range(0, len(cells), CHUNK):
            chunk = np.resize(cells[first : first + CHUNK], CHUNK).astype(np.int32)
            modal = _explained(modes, deficit, chunk) if variance else _anomaly(modes, mean, chunk)
            residual, explained = np.zeros((2, *modal.shape))
            if len(self._state.residuals.age):
                offset = unresolved.scaled_offset(rom, rom.analysis.centres[chunk]).astype(np.float32)
                residual, explained = map(np.asarray, unresolved.krige(*self._kriging, offset))
            size = rom.residual_variance[chunk]
            parts.append(np.asarray(modal) + (size * explained if variance else np.sqrt(size) * residual))
        total = np.concatenate([np.zeros((0, len(rom.channels))), *parts])[: len(cells)]
        return np.clip(1 - total / rom.variance[cells], 1e-6, 1) if variance else total

    def _interpolate(self, cells: NDArray, weights: NDArray, variance: bool) -> NDArray:
        needed = np.unique(cells[np.abs(weights) > 1e-6])
        table = np.zeros(self._rom.residual_variance.shape)
        table[needed] = self._cells(needed, variance)
        return np.einsum("nkc,nk->nc", table[cells], weights)

    def values(self, position: NDArray) -> Float[NDArray, "n channel"]:
        rom = self._rom
        anomaly = self._interpolate(*rom.analysis.stencil(position), variance=False)
        return rom.grid.sample(rom.mean, position) + rom.scale * anomaly

    def uncalibrated(self, position: NDArray) -> tuple[NDArray, NDArray]:
        """The standard deviation without observations, and the share of that variance which remains."""
        rom = self._rom
        return rom.prior_std(position), self._interpolate(*rom.analysis.grid.neighbours(position), variance=True)

    def std(self, position: NDArray) -> Float[NDArray, "n channel"]:
        """The calibrated standard deviation, with what a change of the flow adds."""
        rom, (prior_std, remaining) = self._rom, self.uncalibrated(position)
        return np.hypot(
            rom.inflation * prior_std * remaining ** (rom.variance_exponent / 2),
            innovations.added_std(rom, self._state.monitor, prior_std),
        )

    def field(self) -> Float[NDArray, "channel y x"]:
        """Equal to `values` at the centres of the record's cells."""
        rom = self._rom
        anomaly = rom.scale * self._cells(np.arange(len(rom.residual_variance)), False)
        return rom.mean + rom.analysis.refine(anomaly.T.reshape(-1, *rom.analysis.shape).astype(np.float32))
