"""The flow that one state of the filter stands for, at cells, at points and on the whole grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.estimation.record import detail, lookout
from t2f_jax.estimation.record.detail import Trail
from t2f_jax.estimation.record.filtering import State, padded
from t2f_jax.estimation.record.prior import Prior

CHUNK = 256  # cells in one call


@jax.jit
def _departure(modes: Array, mean: Array, cells: Array) -> Array:
    return jnp.sum(modes[cells] * mean[None, None], 2)


@jax.jit
def _explained(modes: Array, deficit: Array, cells: Array) -> Array:
    rows = modes[cells].reshape(-1, len(deficit))
    return jnp.sum(jnp.matmul(rows, deficit, precision="highest") * rows, 1).reshape(len(cells), -1)


class View:
    """Positions are measured from the corner, and values are in the record's units."""

    def __init__(self, prior: Prior, state: State):
        self._prior, self._state = prior, state

    @functools.cached_property
    def _trail(self) -> tuple[Trail, Array]:
        position, age, left, slack = self._state.trail
        trail = jax.device_put(Trail(padded(position), padded(age), padded(left), padded(slack, detail.UNREAD)))
        return trail, detail.weights(trail)

    def _cells(self, cells: NDArray, variance: bool) -> Float[NDArray, "cell channel"]:
        """The departure from the mean, or the share of the variance that the readings leave."""
        prior, (mean, deficit), parts = self._prior, self._state.gaussian, []
        for first in range(0, len(cells), CHUNK):
            some = np.resize(cells[first : first + CHUNK], CHUNK).astype(np.int32)
            modal = (
                _explained(prior.on_device[0], deficit, some)
                if variance
                else _departure(prior.on_device[0], mean, some)
            )
            fine, known = np.zeros((2, *modal.shape))
            if len(self._state.trail.age):
                fine, known = detail.kriged(
                    *self._trail, (prior.lattice.centres[some] / prior.length).astype(np.float32)
                )
            extra = (
                prior.detail[some] * np.asarray(known) if variance else np.sqrt(prior.detail[some]) * np.asarray(fine)
            )
            parts.append(np.asarray(modal) + extra)
        found = np.concatenate([np.zeros((0, len(prior.channels))), *parts])[: len(cells)]
        return np.clip(1 - found / prior.variance[cells], 1e-6, 1) if variance else found

    def _blend(self, cells: NDArray, weights: NDArray, variance: bool) -> NDArray:
        needed = np.unique(cells[np.abs(weights) > 1e-6])
        table = np.zeros(self._prior.detail.shape)
        table[needed] = self._cells(needed, variance)
        return np.einsum("nkc,nk->nc", table[cells], weights)

    def values(self, position: NDArray) -> Float[NDArray, "n channel"]:
        prior = self._prior
        return prior.grid.sample(prior.mean, position) + prior.scale * self._blend(
            *prior.lattice.stencil(position), False
        )

    def spreads(self, position: NDArray) -> tuple[NDArray, NDArray]:
        """Before calibration: the standard deviation without readings, and the share of that variance which is left."""
        prior = self._prior
        cells, weights = prior.lattice.grid.neighbours(position)
        before = prior.scale * np.sqrt(np.einsum("nkc,nk->nc", prior.variance[cells], weights))
        return before, self._blend(cells, weights, True)

    def std(self, position: NDArray) -> Float[NDArray, "n channel"]:
        """Calibrated, and widened if the flow has changed."""
        prior, (before, left) = self._prior, self.spreads(position)
        return np.hypot(
            prior.widening * before * left ** (prior.power / 2), lookout.added(prior, self._state.lookout, before)
        )

    def field(self) -> Float[NDArray, "channel y x"]:
        """Equal to `values` at the centres of the record's cells."""
        prior = self._prior
        departure = prior.scale * self._cells(np.arange(len(prior.detail)), False)
        return prior.mean + prior.lattice.spread(departure.T.reshape(-1, *prior.lattice.shape).astype(np.float32))
