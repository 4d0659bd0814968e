"""Comparing readings with a forecast made some steps before them.

The filter follows a vehicle's own readings closely even in a flow that it does not know, so its one-step errors say
little. A forecast for where the vehicle will be is as good or bad as the rest of the map.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.change_detection import MOST_INDEPENDENT, ChangeDetector
from t2f_jax.assimilation.kalman.filter import Gaussian
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.preprocessing import MOST_IN_A_STEP, Merged

FORGOTTEN = 256  # steps, after which the forecast is taken for the mean
JITTER_MEMORY = 16  # steps
COMPARED = 8  # readings in a step


class Jitter(NamedTuple):
    """How much a vehicle's reading differs from its last, which bounds the sensors' noise.

    The filter's own estimate of the noise is no help here: it grows until it explains a changed flow.
    """

    vehicle: Int[NDArray, " n"]
    last: Float[NDArray, "n channel"]
    variance: Float[NDArray, " channel"]
    steps: Float[NDArray, " channel"]  # behind it

    def including(self, vehicle: NDArray, departure: NDArray) -> "Jitter":
        """With the readings of one step, each vehicle's in order of time."""
        vehicle, departure = np.concatenate([self.vehicle, vehicle]), np.concatenate([self.last, departure])
        order = np.argsort(vehicle, kind="stable")
        vehicle, departure = vehicle[order], departure[order]
        same = vehicle[1:] == vehicle[:-1]
        changes = [column[np.isfinite(column)] for column in np.abs(np.diff(departure, axis=0)[same]).T]
        read = np.array([len(column) > 0 for column in changes])
        found = np.array([(np.median(column) / 0.954) ** 2 if len(column) else 0.0 for column in changes])
        variance = self.variance + read * (found - self.variance) / np.clip(self.steps + 1, 1, JITTER_MEMORY)
        latest = np.flatnonzero(np.append(~same, True))[-MOST_IN_A_STEP:]
        return Jitter(vehicle[latest], departure[latest], variance, self.steps + read)


class InnovationMonitor(NamedTuple):
    """The forecasts start from `gaussian`, the estimate at the end of `step`."""

    step: int | None
    gaussian: Gaussian
    watch: ChangeDetector
    jitter: Jitter

    @classmethod
    def fresh(cls, step: int | None, gaussian: Gaussian, channels: int) -> "InnovationMonitor":
        jitter = Jitter(np.zeros(0, int), np.zeros((0, channels)), np.zeros(channels), np.zeros(channels))
        return cls(step, gaussian, ChangeDetector.calm(channels), jitter)


def span(rom: ReducedOrderModel) -> int:
    """The steps from the start of one forecast to that of the next."""
    return min(4 * rom.memory, 64)


def unit(rom: ReducedOrderModel, before: NDArray) -> NDArray:
    """Of the widening, given the record's own spread at some points. A calm place may change as much as any."""
    return np.sqrt(0.5 * (before**2 + rom.typical**2))


def _forecast(rom: ReducedOrderModel, start: Gaussian, steps: int, some: Merged, noise: NDArray) -> tuple[NDArray, ...]:
    """The misses, their standard deviations as they would be reported, and the record's spread."""
    cells, weights = rom.lattice.stencil(some.position)
    rows = np.einsum("nkcm,nk->ncm", rom.modes[cells], weights.astype(np.float32)).reshape(-1, len(rom.dynamics))
    share = np.repeat(some.share, len(rom.channels))[:, None].astype(np.float32)
    rows = ((1 - share) * rows + share * (rows @ rom.dynamics)) * (steps <= FORGOTTEN)
    for _ in range(steps - 1 if steps <= FORGOTTEN else 0):
        rows = rows @ rom.dynamics
    mean, deficit = map(np.asarray, start)
    known = np.sum(rows @ deficit * rows, 1).reshape(some.departure.shape)
    cells, weights = rom.lattice.grid.local.neighbours(some.position)
    whole = np.einsum("nkc,nk->nc", rom.variance[cells], weights)
    variance = rom.widening**2 * whole * np.clip(1 - known / whole, 1e-6, 1) ** rom.power
    miss = some.departure - (rows @ mean).reshape(known.shape)
    return miss, np.sqrt(variance + noise), np.sqrt(whole)


def looked(
    rom: ReducedOrderModel,
    lookout: InnovationMonitor | None,
    some: Merged,
    noise: NDArray,
    step: int,
    after: Gaussian,
) -> InnovationMonitor | None:
    """After the readings of a whole step, which led to the estimate `after`. Only the longer forecasts are compared."""
    if lookout is None:
        return None
    longest, watch, stride = span(rom), lookout.watch, max(span(rom) // 8, 1)
    steps, order = (
        FORGOTTEN + 1 if lookout.step is None else step - lookout.step,
        np.lexsort((some.share, some.vehicle)),
    )
    jitter = lookout.jitter.including(some.vehicle[order], some.departure[order])
    if steps >= longest or (2 * steps > longest and steps % stride == 0):
        vehicles = min(len(np.unique(some.vehicle)), MOST_INDEPENDENT)
        rows = order[np.linspace(len(order) - 1, 0, min(len(order), COMPARED)).round().astype(int)]
        some, bound = Merged(*(column[rows] for column in some)), np.where(jitter.steps > 0, jitter.variance, np.inf)
        noise = np.minimum(noise / np.maximum(some.counts, 1), bound)
        miss, std, before = _forecast(rom, lookout.gaussian, steps, some, noise)
        watch = watch.including(miss, std, unit(rom, before), vehicles * min(stride / rom.memory, 1))
    return (
        InnovationMonitor(step, after, watch, jitter)
        if steps >= longest
        else lookout._replace(watch=watch, jitter=jitter)
    )


def added(rom: ReducedOrderModel, lookout: InnovationMonitor | None, before: NDArray) -> NDArray | float:
    """The standard deviation that a change adds at points where the record's own is `before`, in the record's units."""
    return 0.0 if lookout is None else lookout.watch.added * rom.scale * unit(rom, before / rom.scale)
