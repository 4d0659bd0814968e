"""One step of the estimator: from the readings of that step to a new state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import filter, unresolved
from t2f_jax.assimilation.kalman.filter import Gaussian, Misfit
from t2f_jax.assimilation.kalman.innovations import InnovationMonitor, looked
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.preprocessing import merged
from t2f_jax.assimilation.kalman.unresolved import Trail
from t2f_jax.core.arrays import AnyArray

NOISE_MEMORY = 300  # readings behind the estimate of a sensor's noise
NOISE_SETTLED = 100  # readings, before which the noise may be far more than its estimate
SPIKE = 8.0  # standard deviations, from which a reading that lost its weight is reported
LONGEST_COAST = 2**30


class State(NamedTuple):
    """At the end of `step`, which is None before the first reading."""

    step: int | None
    gaussian: Gaussian
    trail: Trail
    noise: Float[NDArray, " channel"]  # the sensors' variance, in the prior's units
    seen: Float[NDArray, " channel"]  # readings behind it; infinite if it was given
    lookout: InnovationMonitor | None  # None if no watch is kept


def blank(rom: ReducedOrderModel, noise: NDArray) -> State:
    """`noise` holds the sensors' standard deviations in the record's units, and NaN where they are to be estimated."""
    size, given = len(rom.dynamics), np.isfinite(noise)
    nothing = Gaussian(jnp.zeros(size), jnp.zeros((size, size)))
    variance, lookout = np.nan_to_num(noise / rom.scale) ** 2, InnovationMonitor.fresh(None, nothing, len(noise))
    return State(None, nothing, Trail.none(len(noise)), variance, np.where(given, np.inf, 0), lookout)


def padded(values: NDArray, fill: float = 0.0) -> NDArray:
    """To one of a few lengths, since each costs a compilation."""
    length = next(size for size in (16, 64, 256) if size >= len(values))
    result = np.full((length, *values.shape[1:]), fill, np.int32 if values.dtype.kind == "i" else np.float32)
    result[: len(values)] = values
    return result


class _Batch(NamedTuple):
    cells: AnyArray
    weights: AnyArray
    share: AnyArray
    position: AnyArray  # as in a Trail, at the end of the step
    age: AnyArray
    departure: AnyArray
    spread: AnyArray  # of the detail; 0 where nothing was read
    own: AnyArray  # the variance of each reading's own error


@jax.jit
def _assimilate(modes: Array, A: Array, before: Gaussian, batch: _Batch, share: Array) -> tuple[Gaussian, Misfit]:
    count, channels = batch.departure.shape
    rows = jnp.sum(modes[batch.cells] * batch.weights[:, :, None, None], 1) * (batch.spread > 0)[:, :, None]
    spread = batch.spread.T.ravel()
    errors = unresolved.correlation(batch.position, batch.age, channels) * jnp.outer(spread, spread)
    observed = filter.Observed(
        rows.swapaxes(0, 1).reshape(channels * count, -1),
        jnp.tile(batch.share, channels),
        batch.departure.T.ravel(),
        errors + jnp.diag(batch.own.T.ravel()),
    )
    after, misfit = filter.step(A, before, observed, share)
    return after, jax.tree.map(lambda values: values.reshape(channels, count).T, misfit)


def coasted(rom: ReducedOrderModel, state: State, step: int, share: float = 1.0) -> State:
    """A `share` of the way through a later `step`, with no more readings."""
    if state.step is None or (step == state.step and share == 1):
        return state
    whole = min(step - 1 - state.step, LONGEST_COAST)
    gaussian = filter.coast(rom.on_device[1], state.gaussian, np.int32(whole), np.float32(share))
    return state._replace(step=step, gaussian=gaussian, trail=unresolved.aged(rom, state.trail, whole + share))


def _learned_noise(state: State, misfit: Misfit, count: NDArray) -> tuple[NDArray, NDArray]:
    """One step of Fisher scoring on how far each reading is from what the others imply. A spike counts as 3 σ."""
    read, expected = count > 0, np.asarray(misfit.expected, float)
    slope = read / np.maximum(count, 1) / expected
    excess = np.minimum(np.asarray(misfit.surprise, float) ** 2 / expected, 9) - 1
    change = np.sum(slope * excess, 0) / np.maximum(np.sum(slope**2, 0), 1e-300)
    seen = state.seen + read.sum(0)
    rate = np.where(np.isinf(seen), 0, np.minimum(read.sum(0) / np.clip(seen, 4, NOISE_MEMORY), 0.5))
    return np.maximum(state.noise + rate * change, 0), seen


def _spikes(rom: ReducedOrderModel, misfit: Misfit, read: NDArray) -> NDArray:
    """Those worth reporting. If most readings of a step are far off, that is noise which has yet to be learned."""
    surprise = np.abs(misfit.surprise)
    found = read & (surprise > SPIKE * np.sqrt(misfit.expected)) & (surprise * rom.scale > rom.largest / 4)
    for c in np.flatnonzero(found.any(0) & (read.sum(0) > 3)):
        found[:, c] &= surprise[:, c] > SPIKE * np.median(surprise[read[:, c], c])
    return found


def advanced(
    rom: ReducedOrderModel, state: State, readings: Observations, step: int, share: float = 1.0
) -> tuple[State, NDArray]:
    """A `share` of the way through `step`, in which all the readings lie; and the vehicle of each spike."""
    state, some = coasted(rom, state, step - 1), merged(rom, readings)
    read, grid = some.counts > 0, rom.lattice.grid
    cells, weights = grid.local.neighbours(some.position)
    fine, whole = (np.einsum("nkc,nk->nc", values[cells], weights) for values in (rom.detail, rom.variance))
    between = 4 * (some.share * (1 - some.share))[:, None] * rom.change * whole
    own = state.noise / np.maximum(some.counts, 1) + between
    since = np.maximum(share - some.share, 0)
    position, age = unresolved.carried(rom, some.position, since) / rom.length, since / rom.life
    # The floor keeps the algebra within single precision where the modes leave almost nothing out.
    floor = 1e-4 * whole
    columns = (some.share, position, age, np.nan_to_num(some.departure), read * np.sqrt(rom.trust * fine))
    arrays = [padded(values) for values in (*rom.lattice.stencil(some.position), *columns)]
    batch = _Batch._make([*arrays, padded(np.where(read, own + floor, 1), 1)])

    gaussian, misfit = _assimilate(*rom.on_device, state.gaussian, batch, np.float32(share))
    misfit = Misfit(*(np.asarray(values)[: len(read)] for values in misfit))  # type: ignore[arg-type]
    slack = np.where(read, np.minimum((own + floor + misfit.doubt) / fine, unresolved.UNREAD), unresolved.UNREAD)
    trail = unresolved.extended(
        unresolved.aged(rom, state.trail, share), Trail(position, age, misfit.left / np.sqrt(fine), slack)
    )
    spikes = some.vehicle[_spikes(rom, misfit, read).any(1)]
    unsettled = np.where(state.seen < NOISE_SETTLED, np.inf, state.noise)
    lookout = looked(rom, state.lookout, some, unsettled, step, gaussian) if share == 1 else state.lookout
    return State(step, gaussian, trail, *_learned_noise(state, misfit, some.counts), lookout), spikes
