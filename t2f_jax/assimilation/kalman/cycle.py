"""One cycle of the POD Kalman filter: `predict` carries a state on, and `update` assimilates a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import filter, unresolved
from t2f_jax.assimilation.kalman.filter import Diagnostics, Gaussian
from t2f_jax.assimilation.kalman.innovations import InnovationMonitor, monitor_step
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.preprocessing import merge
from t2f_jax.assimilation.kalman.unresolved import UNREAD, Residuals
from t2f_jax.core.arrays import AnyArray

NOISE_MEMORY = 300  # observations behind the estimate of a sensor's noise
NOISE_SETTLED = 100  # observations, before which the noise may be far more than its estimate
SPIKE = 8.0  # standard deviations, from which an observation that lost its weight is reported
LONGEST_FORECAST = 2**30


class State(NamedTuple):
    """At the end of `step`, which is None before the first reading."""

    step: int | None
    gaussian: Gaussian
    residuals: Residuals
    noise: Float[NDArray, " channel"]  # the sensors' variance, in units of the model's scale
    noise_count: Float[NDArray, " channel"]  # observations behind it; infinite if it was given
    monitor: InnovationMonitor | None  # None if changes are not looked for
    hindsight: float = 0.0  # 1 if later observations have told as much as earlier ones


def initial_state(rom: ReducedOrderModel, noise: NDArray) -> State:
    """`noise` holds the sensors' standard deviations in the record's units, and NaN where they are to be estimated."""
    size, given = len(rom.transition), np.isfinite(noise)
    climate = Gaussian(jnp.zeros(size), jnp.zeros((size, size)))
    variance, monitor = np.nan_to_num(noise / rom.scale) ** 2, InnovationMonitor.start(None, climate, len(noise))
    return State(None, climate, Residuals.none(len(noise)), variance, np.where(given, np.inf, 0), monitor)


def pad(values: NDArray, fill: float = 0.0) -> NDArray:
    """Pads to one of a few lengths, since each length costs a compilation."""
    length = next(size for size in (16, 40, 96, 256) if size >= len(values))
    result = np.full((length, *values.shape[1:]), fill, np.int32 if values.dtype.kind == "i" else np.float32)
    result[: len(values)] = values
    return result


class _Batch(NamedTuple):
    modes: AnyArray  # at each observation
    fraction: AnyArray
    offset: AnyArray  # as in Residuals, at the end of the step
    age: AnyArray
    anomaly: AnyArray
    residual_std: AnyArray  # 0 where nothing was read
    noise: AnyArray  # the variance of each observation's own error


@jax.jit
def _assimilate(A: Array, before: Gaussian, batch: _Batch, fraction: Array) -> tuple[Gaussian, Diagnostics]:
    count, channels = batch.anomaly.shape
    H = batch.modes * (batch.residual_std > 0)[:, :, None]
    residual_std = batch.residual_std.T.ravel()
    correlated = unresolved.correlation(batch.offset, batch.age, channels) * jnp.outer(residual_std, residual_std)
    measurement = filter.Measurement(
        H.swapaxes(0, 1).reshape(channels * count, -1),
        jnp.tile(batch.fraction, channels),
        batch.anomaly.T.ravel(),
        correlated + jnp.diag(batch.noise.T.ravel()),
    )
    after, diagnostics = filter.update(A, before, measurement, fraction)
    return after, jax.tree.map(lambda values: values.reshape(channels, count).T, diagnostics)


def predict(rom: ReducedOrderModel, state: State, step: int, fraction: float = 1.0) -> State:
    """The forecast for a `fraction` of the way through a later `step`."""
    if state.step is None or (step == state.step and fraction == 1):
        return state
    whole = min(step - 1 - state.step, LONGEST_FORECAST)
    gaussian = filter.predict(rom.on_device[1], state.gaussian, np.int32(whole), np.float32(fraction))
    residuals = unresolved.predict(rom, state.residuals, whole + fraction)
    return state._replace(step=step, gaussian=gaussian, residuals=residuals)


def _estimate_noise(state: State, diagnostics: Diagnostics, count: NDArray) -> tuple[NDArray, NDArray]:
    """One step of Fisher scoring on the leave-one-out innovations. A spike counts as 3 σ."""
    read, expected = count > 0, np.asarray(diagnostics.variance, float)
    sensitivity = read / np.maximum(count, 1) / expected
    excess = np.minimum(np.asarray(diagnostics.innovation, float) ** 2 / expected, 9) - 1
    change = np.sum(sensitivity * excess, 0) / np.maximum(np.sum(sensitivity**2, 0), 1e-300)
    noise_count = state.noise_count + read.sum(0)
    rate = np.where(np.isinf(noise_count), 0, np.minimum(read.sum(0) / np.clip(noise_count, 4, NOISE_MEMORY), 0.5))
    return np.maximum(state.noise + rate * change, 0), noise_count


def _outliers(rom: ReducedOrderModel, diagnostics: Diagnostics, read: NDArray) -> NDArray:
    """The observations to report. If most of a step are far off, that is noise which has yet to be estimated."""
    innovation = np.abs(diagnostics.innovation)
    is_large = innovation * rom.scale > rom.largest_anomaly / 4
    is_outlier = read & is_large & (innovation > SPIKE * np.sqrt(diagnostics.variance))
    for c in np.flatnonzero(is_outlier.any(0) & (read.sum(0) > 3)):
        is_outlier[:, c] &= innovation[:, c] > SPIKE * np.median(innovation[read[:, c], c])
    return is_outlier


def update(
    rom: ReducedOrderModel, state: State, observations: Observations, step: int, fraction: float = 1.0
) -> tuple[State, NDArray]:
    """The analysis a `fraction` of the way through `step`, which holds the observations; and the outliers' vehicles."""
    state, merged = predict(rom, state, step - 1), merge(rom, observations)
    position, read = merged.position, merged.counts > 0
    residual_variance, variance = (rom.analysis.sample(v, position) for v in (rom.residual_variance, rom.variance))
    interpolation = 4 * (merged.fraction * (1 - merged.fraction))[:, None] * rom.interpolation_error * variance
    # The last term keeps the algebra within single precision where the modes leave almost nothing out.
    noise = state.noise / np.maximum(merged.counts, 1) + interpolation + 1e-4 * variance
    elapsed = np.maximum(fraction - merged.fraction, 0)
    offset = unresolved.scaled_offset(rom, unresolved.advect(rom, position, elapsed))
    age, residual_std = elapsed / rom.residual_lifetime, read * np.sqrt(rom.representation_error * residual_variance)
    columns = rom.modes_at(position), merged.fraction, offset, age, np.nan_to_num(merged.anomaly), residual_std
    batch = _Batch._make([*map(pad, columns), pad(np.where(read, noise, 1), 1)])

    gaussian, diagnostics = _assimilate(rom.on_device[1], state.gaussian, batch, np.float32(fraction))
    diagnostics = Diagnostics(*(np.asarray(values)[: len(read)] for values in diagnostics))  # type: ignore[arg-type]
    error_variance = np.where(read, (noise + diagnostics.outlier_variance) / residual_variance, np.inf)
    new = Residuals(offset, age, diagnostics.residual / np.sqrt(residual_variance), error_variance.clip(max=UNREAD))
    residuals = unresolved.append(unresolved.predict(rom, state.residuals, fraction), new)
    outliers = merged.vehicle[_outliers(rom, diagnostics, read).any(1)]
    unsettled = np.where(state.noise_count < NOISE_SETTLED, np.inf, state.noise)
    monitor = monitor_step(rom, state.monitor, merged, unsettled, step, gaussian) if fraction == 1 else state.monitor
    return State(step, gaussian, residuals, *_estimate_noise(state, diagnostics, merged.counts), monitor), outliers
