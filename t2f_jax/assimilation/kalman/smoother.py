"""The two-filter smoother, whose map of a past time uses the later observations too.

The model is stationary with unit variance, so backward in time it is x = Aᵀ x' + noise. The same filter therefore
runs back from the last observation, and `filter.combine` joins what the two know at the end of a step.
"""

import dataclasses
import functools
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import cycle, filter, unresolved
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.cycle import State
from t2f_jax.assimilation.kalman.filter import Gaussian
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.kalman.unresolved import Residuals

MOST_CHECKPOINTS = 24
ON_A_STEP = 1e-3  # of a step: a time so close to its end is taken for the end


class BackwardFilter:
    """It keeps a bounded number of states, the closer together the nearer they are to the last question.

    Questions in descending order of time cost one pass over the log, and in ascending order a few.
    """

    def __init__(self, rom: ReducedOrderModel, observations: Observations, noise: NDArray):
        """The `observations` ascend in time. `noise` holds the sensors' standard deviations."""
        self._rom, self._observations = rom.reversed, observations
        self._steps, first = np.unique(rom.steps(observations.time)[0], return_index=True)
        self._edges = np.append(first, len(observations.time))
        # By the index of the earliest of the steps that each has assimilated.
        self.checkpoints = {len(self._steps): cycle.initial_state(self._rom, noise)._replace(monitor=None)}

    @classmethod
    def of(cls, forward: PODKalmanFilter) -> "BackwardFilter":
        """With the observations that it has kept, and the noise that it has found."""
        return cls(forward.rom, forward.observations, np.array(list(forward.noise.values())))

    def _keep(self, index: int, state: State) -> None:
        self.checkpoints[index] = state
        if len(self.checkpoints) > MOST_CHECKPOINTS:
            kept = np.array(sorted(self.checkpoints))
            del self.checkpoints[kept[1 + np.argmin((kept[2:] - kept[:-2]) / (kept[2:] - index + 2))]]

    def after(self, step: int) -> State:
        """What the observations of all later steps say of the end of `step`."""
        wanted = int(np.searchsorted(self._steps, step, "right"))
        self.checkpoints = {index: state for index, state in self.checkpoints.items() if index >= wanted}
        state = self.checkpoints[start := min(self.checkpoints)]
        for index in range(start - 1, wanted - 1, -1):
            batch = self._observations.take(slice(*self._edges[index : index + 2]))
            state, _ = cycle.update(self._rom, state, batch, 1 - int(self._steps[index]))
            self._keep(index, state)
        return cycle.predict(self._rom, state, -step)


def _latest(residuals: Residuals) -> Residuals:
    return Residuals(*(column[-unresolved.MOST // 2 :] for column in residuals))


def _about(rom: ReducedOrderModel, residuals: Residuals, shift: NDArray) -> Residuals:
    """Once the modes' coefficients have moved by `shift`. That says little of the residuals of earlier steps."""
    position = rom.grid.corner + residuals.offset * rom.residual_length
    change = rom.modes_at(position) @ shift / np.sqrt(rom.analysis.sample(rom.residual_variance, position))
    weight = np.maximum(1 - residuals.age * rom.residual_lifetime, 0)
    return residuals._replace(value=residuals.value - weight[:, None] * change)


def smoothed(rom: ReducedOrderModel, forward: State, backward: State) -> State:
    """Both are for the same moment. A residual of a later observation has a negative age."""
    if backward.step is None:
        return forward
    gaussian = filter.combine(forward.gaussian, backward.gaussian)
    shift = np.asarray(gaussian.mean) - np.asarray(forward.gaussian.mean)
    earlier, later = _about(rom, _latest(forward.residuals), shift), _latest(backward.residuals)
    from_earlier, from_later = (np.trace(np.asarray(state.gaussian.deficit)) for state in (forward, backward))
    return forward._replace(
        gaussian=gaussian,
        residuals=unresolved.append(earlier, later._replace(age=-later.age)),
        hindsight=float(min(from_later / max(from_earlier, 1e-30), 1)),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class PODKalmanSmoother(PODKalmanFilter):
    """From the last observation on it equals the filter."""

    kind: ClassVar[str] = "smoother"
    _last_ends: dict[int, State] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def backward(self) -> BackwardFilter:
        return BackwardFilter.of(self)

    def _at_end_of(self, step: int) -> State:
        if step not in self._last_ends:
            self._last_asked[:] = [self.history.state_before(step + 1, *self._last_asked)]
            forward = cycle.predict(self.rom, self._last_asked[0], step)
            for far in [other for other in self._last_ends if abs(other - step) > 1]:
                del self._last_ends[far]
            self._last_ends[step] = smoothed(self.rom, forward, self.backward.after(step))
        return self._last_ends[step]

    def state_at(self, time: float) -> State:
        """Between the ends of two steps the mean is linear. The covariance there is approximate."""
        if self.last_time is None or time >= self.last_time:
            return super().state_at(time)
        step, fraction = self._step_of(time), float(self.rom.steps(time)[1])
        if fraction > 1 - ON_A_STEP:
            return self._at_end_of(step)
        start, end = self._at_end_of(step - 1), self._at_end_of(step)
        mean, deficit = (a + fraction * (b - a) for a, b in zip(start.gaussian, end.gaussian, strict=True))
        change = deficit - self.rom.transition @ np.asarray(deficit)  # half the covariance of the mean's change
        return end._replace(
            gaussian=Gaussian(mean, deficit - fraction * (1 - fraction) * (change + change.T)),
            residuals=unresolved.predict(self.rom, end.residuals, fraction - 1),
            hindsight=start.hindsight + fraction * (end.hindsight - start.hindsight),
        )
