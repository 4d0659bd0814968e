"""The flow that one state of the filter stands for, at cells, at points and on the whole grid."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import innovations, unresolved
from t2f_jax.assimilation.kalman.blending import Process
from t2f_jax.assimilation.kalman.cycle import State, pad
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.unresolved import Residuals

CHUNK = 256  # cells in one call


@jax.jit
def _explained(modes: Array, deficit: Array, cells: Array) -> Array:
    rows = modes[cells].reshape(-1, len(deficit))
    return jnp.sum(jnp.matmul(rows, deficit, precision="highest") * rows, 1).reshape(len(cells), -1)


def _interpolate(cells: NDArray, weights: NDArray, at_cells: Callable[[NDArray], NDArray]) -> NDArray:
    """`at_cells` is asked only for the cells that have weight."""
    is_needed = np.abs(weights) > 1e-6
    needed = np.unique(cells[is_needed])
    rows = np.minimum(np.searchsorted(needed, cells), len(needed) - 1)
    return np.einsum("nk...,nk->n...", at_cells(needed)[rows], weights * is_needed)


class Spread(NamedTuple):
    """The standard deviation without observations, and three shares of that variance."""

    prior_std: Float[NDArray, "n channel"]
    modal: Float[NDArray, "n channel"]  # in the modes
    modal_left: Float[NDArray, "n channel"]  # in the modes, and not explained by the observations
    residual_left: Float[NDArray, "n channel"]

    def calibrated(self, exponent: NDArray | float, factor: NDArray | float, beyond: float = 1.0) -> NDArray:
        """The `exponent` acts on the modes alone: no number of observations shrinks what they cannot represent.

        The `factor` scales the residual once the modes are known. Neither has any effect without observations. A state
        that knows `beyond` times more than any that was validated gains no more from that than the filter itself says.
        """
        left = np.minimum(self.modal_left / self.modal, 1)
        modal = np.minimum(left**exponent * beyond ** np.maximum(exponent - 1, 0), np.maximum(left, left**exponent))
        return self.prior_std * np.sqrt(self.modal * modal + self.residual_left * factor ** (1 - left))

    def pooled(self, exponent: NDArray | float) -> NDArray:
        return self.prior_std * np.clip(self.modal_left + self.residual_left, 1e-6, 1) ** (exponent / 2)


class Posterior:
    """Values are in the record's units."""

    def __init__(self, rom: ReducedOrderModel, state: State, bias: float = 0.0, process: Process | None = None):
        """`bias` is the share of the anomaly by which all velocities may have been read wrong alike."""
        self._rom, self.state, self._bias, self._process = rom, state, bias, process

    @functools.cached_property
    def _kriging(self) -> tuple[Residuals, Array]:
        offset, age, value, error_variance = self.state.residuals
        residuals = jax.device_put(Residuals(pad(offset), pad(age), pad(value), pad(error_variance, unresolved.UNREAD)))
        return residuals, unresolved.kriging_weights(residuals)

    def _cells(self, cells: NDArray, variance: bool) -> Float[NDArray, "2 cell channel"]:
        """Of the modes and the residual in ascending cells: the anomaly, or the variance that is explained."""
        rom, (mean, deficit) = self._rom, self.state.gaussian
        parts = np.zeros((2, len(cells) + -len(cells) % CHUNK, len(rom.channels)))
        if not variance:
            modes = rom.modes if len(cells) == len(rom.modes) else rom.modes[cells]
            parts[0, : len(cells)] = (modes.reshape(-1, len(mean)) @ np.asarray(mean)).reshape(modes.shape[:2])
        for first in range(0, len(cells), CHUNK):
            chunk, part = (
                np.resize(cells[first : first + CHUNK], CHUNK).astype(np.int32),
                parts[:, first : first + CHUNK],
            )
            if variance:
                part[0] = _explained(rom.on_device[0], deficit, chunk)
            if len(self.state.residuals.age):
                offset = unresolved.scaled_offset(rom, rom.analysis.centres[chunk]).astype(np.float32)
                residual, explained = map(np.asarray, unresolved.krige(*self._kriging, offset))
                size = rom.residual_variance[chunk]
                part[1] = size * explained if variance else np.sqrt(size) * residual
        return parts[:, : len(cells)]

    def _blended(self, cells: NDArray) -> Float[NDArray, "cell channel"]:
        """The whole anomaly."""
        rom, anomaly = self._rom, self._cells(cells, False).sum(0)
        if self._process:
            velocity, weight = self._process(centres := rom.analysis.centres[cells])
            theirs = (velocity - rom.grid.sample(rom.mean[:2], centres)) / rom.scale[:2]
            anomaly[:, :2] += weight * (theirs - anomaly[:, :2])
        return anomaly

    def values(self, position: NDArray) -> Float[NDArray, "n channel"]:
        rom = self._rom
        anomaly = _interpolate(*rom.analysis.stencil(position), self._blended)
        return rom.grid.sample(rom.mean, position) + rom.scale * anomaly

    def _shares(self, cells: NDArray) -> Float[NDArray, "cell 3 channel"]:
        modal, residual = self._cells(cells, True)
        size, total = self._rom.residual_variance[cells], self._rom.variance[cells].astype(float)
        return np.stack([total - size, total - size - modal, size - residual], 1) / total[:, None]

    def uncalibrated(self, position: NDArray) -> Spread:
        rom = self._rom
        shares = _interpolate(*rom.analysis.grid.neighbours(position), self._shares).swapaxes(0, 1)
        return Spread(rom.prior_std(position), *np.maximum(shares, 1e-9))

    def std(self, position: NDArray) -> Float[NDArray, "n channel"]:
        """The calibrated standard deviation, with what a change of the flow adds."""
        rom, state, spread = self._rom, self.state, self.uncalibrated(position)
        if rom.calibration is None:
            std = spread.pooled(rom.variance_exponent)
        else:
            std = spread.calibrated(*rom.calibration_for(state.gaussian.deficit, state.hindsight))
            std[:, :2] = np.hypot(std[:, :2], self._bias * spread.prior_std[:, :2])
        return np.hypot(rom.inflation * std, innovations.added_std(rom, state.monitor, spread.prior_std))

    def field(self) -> Float[NDArray, "channel y x"]:
        """Equal to `values` at the centres of the record's cells."""
        rom = self._rom
        anomaly = rom.scale * self._blended(np.arange(len(rom.residual_variance)))
        return rom.mean + rom.analysis.refine(anomaly.T.reshape(-1, *rom.analysis.shape).astype(np.float32))
