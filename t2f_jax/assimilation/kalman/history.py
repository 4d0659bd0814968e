"""The readings that are kept and a few states among them, from which the state at any kept time follows."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import cycle
from t2f_jax.assimilation.kalman.model import ReducedOrderModel

MARK_EVERY = 16  # steps
MOST_MARKS = 12

State = Any  # a filter's own, with the attribute `step`


class Filter(Protocol):
    """As in `filtering`."""

    def advanced(
        self, rom: ReducedOrderModel, state: State, readings: Observations, step: int, share: float = 1.0
    ) -> tuple[State, NDArray]: ...

    def coasted(self, rom: ReducedOrderModel, state: State, step: int, share: float = 1.0) -> State: ...


def _by_step(
    rom: ReducedOrderModel, readings: Observations, after: int | None, before: int
) -> Iterator[tuple[int, Observations]]:
    """The readings of each step between two others."""
    edges = rom.origin + rom.dt * np.array([-np.inf if after is None else after - 1, before])
    readings = readings.take(slice(*np.searchsorted(readings.time, edges)))
    steps, first = np.unique(rom.steps(readings.time)[0], return_index=True)
    for step, start, stop in zip(steps.tolist(), first, [*first[1:], None], strict=False):
        if (after is None or step > after) and step < before:
            yield step, readings.take(slice(start, stop))


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """`readings` ascend in time, and `marks` too.

    The first mark sums up all that is no longer kept. The last has every step but the latest, which may still
    gain readings.
    """

    rom: ReducedOrderModel
    readings: Observations
    marks: tuple[State, ...]
    filter: Filter = cycle

    @property
    def horizon(self) -> int | None:
        """The last step that can no longer be changed or asked about."""
        return self.marks[0].step

    def _before(self, step: int) -> list[State]:
        return [mark for mark in self.marks if mark.step is None or mark.step < step]

    def including(self, new: Observations) -> tuple["History", list[NDArray]]:
        """With at least one more reading; and the vehicles of the spikes in the steps that it closes."""
        rom, joined = self.rom, Observations(*map(np.concatenate, zip(self.readings, new, strict=True)))
        readings = joined.take(np.lexsort((joined.vehicle, joined.time)))
        first, earliest, latest = rom.steps(np.array([readings.time[0], new.time.min(), readings.time[-1]]))[0].tolist()
        stride = MARK_EVERY
        while stride * MOST_MARKS < latest - first:
            stride *= 2
        marks, spikes, closed = self._before(earliest), [], self.marks[-1].step

        def add(kept: list[State], state: State) -> None:
            """Of the states in one stride, only the last stays."""
            if len(kept) > 1 and (kept[-1].step or 0) // stride == (state.step or 0) // stride:
                kept.pop()
            kept.append(state)

        thinned = marks[:1]
        for mark in marks[1:]:
            add(thinned, mark)
        for step, some in _by_step(rom, readings, thinned[-1].step, latest):
            state, vehicles = self.filter.advanced(rom, thinned[-1], some, step)
            add(thinned, state)
            spikes += [vehicles] if closed is None or step > closed else []
        return History(rom, readings, tuple(thinned), self.filter), spikes

    def since(self, time: float) -> "History":
        """Without most of what lies before `time`."""
        if not np.isfinite(time) or (dropped := len(self._before(int(self.rom.steps(time)[0]))) - 1) < 1:
            return self
        kept = self.rom.steps(self.readings.time)[0] > self.marks[dropped].step
        return History(self.rom, self.readings.take(kept), self.marks[dropped:], self.filter)

    def closed(self, step: int, start: State | None = None) -> State:
        """With all the readings before `step`. `start` is an earlier result, to go on from if that is quicker."""
        state = self._before(step)[-1]
        if (
            start is not None
            and start.step is not None
            and start.step < step
            and (state.step is None or state.step < start.step)
        ):
            state = start
        for each, some in _by_step(self.rom, self.readings, state.step, step):
            state, _ = self.filter.advanced(self.rom, state, some, each)
        return state

    def at(self, time: float, closed: State) -> State:
        """From the readings up to `time` alone. `closed` has those of earlier steps."""
        rom = self.rom
        step, share = (value.item() for value in rom.steps(time))
        for _, some in _by_step(rom, self.readings, step - 1, step + 1):
            if (known := some.time <= time + 1e-9 * rom.dt).any():
                return self.filter.advanced(rom, closed, some.take(known), step, share)[0]
        return self.filter.coasted(rom, closed, step, share)
