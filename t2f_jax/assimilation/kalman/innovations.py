"""The innovation monitor, which compares observations with a forecast made some steps before them.

The filter follows a vehicle's own observations closely even in a flow that it does not know, so its one-step
innovations say little. A forecast for where the vehicle will be is as good or bad as the rest of the map.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.change_detection import MOST_INDEPENDENT, ChangeDetector
from t2f_jax.assimilation.kalman.filter import Gaussian
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.preprocessing import MOST_IN_A_STEP, SuperObservations

FORGOTTEN = 256  # steps, after which the forecast is taken for the mean
BOUND_MEMORY = 16  # steps
COMPARED = 8  # observations in a step


class NoiseBound(NamedTuple):
    """How much a vehicle's observation differs from its last, which bounds the sensors' noise.

    The filter's own estimate of the noise is no help here: it grows until it explains a changed flow.
    """

    vehicle: Int[NDArray, " n"]
    last: Float[NDArray, "n channel"]
    variance: Float[NDArray, " channel"]
    steps: Float[NDArray, " channel"]  # behind it

    def update(self, vehicle: NDArray, anomaly: NDArray) -> "NoiseBound":
        """Takes in the observations of one step, each vehicle's in order of time."""
        vehicle, anomaly = np.concatenate([self.vehicle, vehicle]), np.concatenate([self.last, anomaly])
        order = np.argsort(vehicle, kind="stable")
        vehicle, anomaly = vehicle[order], anomaly[order]
        same = vehicle[1:] == vehicle[:-1]
        changes = [column[np.isfinite(column)] for column in np.abs(np.diff(anomaly, axis=0)[same]).T]
        read = np.array([len(column) > 0 for column in changes])
        latest_variance = np.array([(np.median(column) / 0.954) ** 2 if len(column) else 0.0 for column in changes])
        variance = self.variance + read * (latest_variance - self.variance) / np.clip(self.steps + 1, 1, BOUND_MEMORY)
        latest = np.flatnonzero(np.append(~same, True))[-MOST_IN_A_STEP:]
        return NoiseBound(vehicle[latest], anomaly[latest], variance, self.steps + read)


class InnovationMonitor(NamedTuple):
    """The forecasts start from `gaussian`, the estimate at the end of `step`."""

    step: int | None
    gaussian: Gaussian
    detector: ChangeDetector
    noise_bound: NoiseBound

    @classmethod
    def start(cls, step: int | None, gaussian: Gaussian, channels: int) -> "InnovationMonitor":
        noise_bound = NoiseBound(np.zeros(0, int), np.zeros((0, channels)), np.zeros(channels), np.zeros(channels))
        return cls(step, gaussian, ChangeDetector.initial(channels), noise_bound)


def forecast_steps(rom: ReducedOrderModel) -> int:
    """The steps from the start of one forecast to that of the next."""
    return min(4 * rom.decorrelation_steps, 64)


def std_unit(rom: ReducedOrderModel, prior_std: NDArray) -> NDArray:
    """The unit of an added standard deviation, given the record's own. A calm place may change as much as any."""
    return np.sqrt(0.5 * (prior_std**2 + rom.rms_anomaly**2))


def _forecast(
    rom: ReducedOrderModel, start: Gaussian, steps: int, merged: SuperObservations, noise: NDArray
) -> tuple[NDArray, ...]:
    """The innovations, their standard deviations as they would be reported, and the record's own."""
    H = rom.modes_at(merged.position).reshape(-1, len(rom.transition))
    fraction = np.repeat(merged.fraction, len(rom.channels))[:, None].astype(np.float32)
    H = ((1 - fraction) * H + fraction * (H @ rom.transition)) * (steps <= FORGOTTEN)
    for _ in range(steps - 1 if steps <= FORGOTTEN else 0):
        H = H @ rom.transition
    mean, deficit = map(np.asarray, start)
    explained = np.sum(H @ deficit * H, 1).reshape(merged.anomaly.shape)
    total_variance = rom.analysis.sample(rom.variance, merged.position)
    variance = (
        rom.inflation**2 * total_variance * np.clip(1 - explained / total_variance, 1e-6, 1) ** rom.variance_exponent
    )
    innovation = merged.anomaly - (H @ mean).reshape(explained.shape)
    return innovation, np.sqrt(variance + noise), np.sqrt(total_variance)


def monitor_step(
    rom: ReducedOrderModel,
    monitor: InnovationMonitor | None,
    merged: SuperObservations,
    noise: NDArray,
    step: int,
    analysis: Gaussian,
) -> InnovationMonitor | None:
    """The monitor after a whole step, whose observations led to `analysis`. Only the longer forecasts are compared."""
    if monitor is None:
        return None
    longest, detector, stride = forecast_steps(rom), monitor.detector, max(forecast_steps(rom) // 8, 1)
    steps, order = (
        FORGOTTEN + 1 if monitor.step is None else step - monitor.step,
        np.lexsort((merged.fraction, merged.vehicle)),
    )
    noise_bound = monitor.noise_bound.update(merged.vehicle[order], merged.anomaly[order])
    if steps >= longest or (2 * steps > longest and steps % stride == 0):
        vehicles = min(len(np.unique(merged.vehicle)), MOST_INDEPENDENT)
        rows = order[np.linspace(len(order) - 1, 0, min(len(order), COMPARED)).round().astype(int)]
        merged, bound = (
            SuperObservations(*(column[rows] for column in merged)),
            np.where(noise_bound.steps > 0, noise_bound.variance, np.inf),
        )
        noise = np.minimum(noise / np.maximum(merged.counts, 1), bound)
        innovation, std, prior_std = _forecast(rom, monitor.gaussian, steps, merged, noise)
        detector = detector.update(
            innovation, std, std_unit(rom, prior_std), vehicles * min(stride / rom.decorrelation_steps, 1)
        )
    return (
        InnovationMonitor(step, analysis, detector, noise_bound)
        if steps >= longest
        else monitor._replace(detector=detector, noise_bound=noise_bound)
    )


def added_std(rom: ReducedOrderModel, monitor: InnovationMonitor | None, prior_std: NDArray) -> NDArray | float:
    """The standard deviation that a change adds where the record's own is `prior_std`, in the record's units."""
    return 0.0 if monitor is None else monitor.detector.added_std * rom.scale * std_unit(rom, prior_std / rom.scale)
