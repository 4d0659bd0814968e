"""The observations that are kept and snapshots of the filter among them, from which any kept state follows."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import cycle
from t2f_jax.assimilation.kalman.model import ReducedOrderModel

SNAPSHOT_EVERY = 16  # steps
MOST_SNAPSHOTS = 12

State = Any  # a filter's own, with the attribute `step`


class Filter(Protocol):
    """The steps of a filter, as the module `cycle` has them."""

    def initial_state(self, rom: ReducedOrderModel, noise: NDArray) -> State: ...

    def update(
        self, rom: ReducedOrderModel, state: State, observations: Observations, step: int, fraction: float = 1.0
    ) -> tuple[State, NDArray]: ...

    def predict(self, rom: ReducedOrderModel, state: State, step: int, fraction: float = 1.0) -> State: ...


def _by_step(
    rom: ReducedOrderModel, observations: Observations, after: int | None, before: int
) -> Iterator[tuple[int, Observations]]:
    """The observations of each step between two others."""
    edges = rom.origin + rom.dt * np.array([-np.inf if after is None else after - 1, before])
    observations = observations.take(slice(*np.searchsorted(observations.time, edges)))
    steps, first = np.unique(rom.steps(observations.time)[0], return_index=True)
    for step, start, stop in zip(steps.tolist(), first, [*first[1:], None], strict=False):
        if (after is None or step > after) and step < before:
            yield step, observations.take(slice(start, stop))


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """`observations` ascend in time, and so do `snapshots`.

    The first snapshot sums up all that is no longer kept. The last has every step but the latest, which may still
    gain observations.
    """

    rom: ReducedOrderModel
    observations: Observations
    snapshots: tuple[State, ...]
    filter: Filter = cycle
    # The start, observations and result of the last step. One that `at` has worked out is not done again by `extend`.
    _asked: list[Any] = dataclasses.field(default_factory=list, init=False)

    @property
    def horizon(self) -> int | None:
        """The last step that can no longer be changed or asked about."""
        return self.snapshots[0].step

    def _before(self, step: int) -> list[State]:
        return [snapshot for snapshot in self.snapshots if snapshot.step is None or snapshot.step < step]

    def _whole_step(self, previous: State, batch: Observations, step: int) -> tuple[State, NDArray]:
        start, known, result = self._asked or [None, (), None]
        if start is previous and all(np.array_equal(*pair, equal_nan=True) for pair in zip(known, batch, strict=True)):
            return result
        self._asked[:] = previous, batch, (result := self.filter.update(self.rom, previous, batch, step))
        return result

    def extend(self, new: Observations, now: float) -> tuple["History", list[NDArray]]:
        """The history with more observations, and the vehicles of the outliers in the steps that they complete.

        Observations later than `now` are kept, but complete no step.
        """
        rom, joined = self.rom, self.observations.followed_by(new)
        observations = joined.take(np.lexsort((joined.vehicle, joined.time)))
        last = observations.time[max(int(np.searchsorted(observations.time, now, "right")) - 1, 0)]
        first, earliest, latest = rom.steps(np.array([observations.time[0], new.time.min(), last]))[0].tolist()
        stride = SNAPSHOT_EVERY
        while stride * MOST_SNAPSHOTS < latest - first:
            stride *= 2
        snapshots, outliers, complete = self._before(earliest), [], self.snapshots[-1].step

        def add(kept: list[State], state: State) -> None:
            """Of the states in one stride, only the last stays."""
            if len(kept) > 1 and (kept[-1].step or 0) // stride == (state.step or 0) // stride:
                kept.pop()
            kept.append(state)

        thinned = snapshots[:1]
        for snapshot in snapshots[1:]:
            add(thinned, snapshot)
        for step, batch in _by_step(rom, observations, thinned[-1].step, latest):
            state, vehicles = self._whole_step(thinned[-1], batch, step)
            add(thinned, state)
            outliers += [vehicles] if complete is None or step > complete else []
        return History(rom, observations, tuple(thinned), self.filter), outliers

    def drop_before(self, time: float) -> "History":
        """The history without most of what lies before `time`."""
        if not np.isfinite(time) or (dropped := len(self._before(int(self.rom.steps(time)[0]))) - 1) < 1:
            return self
        kept = self.rom.steps(self.observations.time)[0] > self.snapshots[dropped].step
        return History(self.rom, self.observations.take(kept), self.snapshots[dropped:], self.filter)

    def state_before(self, step: int, start: State | None = None) -> State:
        """The state with all observations before `step`. `start` is an earlier result, used if that is quicker."""
        state = self._before(step)[-1]
        if (
            start is not None
            and start.step is not None
            and start.step < step
            and (state.step is None or state.step < start.step)
        ):
            state = start
        for earlier_step, batch in _by_step(self.rom, self.observations, state.step, step):
            state, _ = self.filter.update(self.rom, state, batch, earlier_step)
        return state

    def at(self, time: float, previous: State) -> State:
        """The state from the observations up to `time` alone. `previous` has those of earlier steps."""
        rom = self.rom
        step, fraction = (value.item() for value in rom.steps(time))
        for _, batch in _by_step(rom, self.observations, step - 1, step + 1):
            if (known := batch.time <= time + 1e-9 * rom.dt).any():
                if fraction == 1:
                    return self._whole_step(previous, batch.take(known), step)[0]
                return self.filter.update(rom, previous, batch.take(known), step, fraction)[0]
        return self.filter.predict(rom, previous, step, fraction)
