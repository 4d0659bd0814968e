"""A record with the vehicles that cross it: from orders to tracks, segments and samples."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from t2f_jax.base import console
from t2f_jax.base.errors import UserError
from t2f_jax.flows.interpolation import Interpolator
from t2f_jax.flows.record import Record
from t2f_jax.samples import live, segments
from t2f_jax.samples.segments import Sampler, Samples, Segments
from t2f_jax.samples.splits import Split, ticks
from t2f_jax.solvers.case import Case
from t2f_jax.vehicles.tracks import KINDS, SURVEYS, Order, Pilot, Tracks, World, fly


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    """With `together`, swimmers all start at a block's first frame. `case` is what the solver made the record from."""

    record: Record
    split: Split
    world: World
    sampler: Sampler
    together: bool
    case: Case | None = None

    def through(self, record: Record, case: Case | None = None) -> "Course":
        """The same vehicles in another record on the same grid."""
        return dataclasses.replace(self, record=record, case=case)

    @property
    def ticks(self) -> int:
        """The vehicles' steps in a frame. With 1, every reading falls on a stored frame."""
        return ticks(self.sampler.dt, self.record.frame_dt)

    @property
    def is_live(self) -> bool:
        """Whether validation and test vehicles fly in the running solver."""
        return self.case is not None and self.ticks > 1

    @property
    def blocks(self) -> dict[str, range]:
        return self.split.blocks(self.record.frames, self.record.frame_dt, self.sampler.steps * self.sampler.dt)

    @property
    def interpolator(self) -> Interpolator:
        return self.world.interpolator(self.record)

    def order(self, kind: str, count: int, block: str, key: Array) -> Order:
        """Launches are spread so that a vehicle has its full time, or half of a short block."""
        frames, task = self.blocks[block], self.world.task
        steps = 2 * self.sampler.steps + task.hold if kind in SURVEYS else task.max_steps
        steps = steps // 2 if KINDS[kind].roams else steps
        needed = min(int(steps * task.dt / self.record.frame_dt) + 1, (len(frames) + 1) // 2)
        together = self.together and kind not in SURVEYS and not KINDS[kind].roams
        return Order(kind, count, frames, frames.start if together else frames.stop - 1 - needed, steps, key)

    def in_waves(self, order: Order) -> Order:
        """Launches that the solver can follow in about the time that it takes for the later test block."""
        if not self.is_live:
            return order
        return order._replace(crowding=2 * len(order.frames) / len(self.blocks["later_time"]))

    def fly(self, pilot: Pilot, orders: Sequence[Order]) -> list[Tracks]:
        return fly(self.record, self.world, *pilot, orders)

    def fly_live(self, pilot: Pilot, orders: Sequence[Order]) -> tuple[list[Tracks], float]:
        """Tracks with their readings, and the solver's largest miss of a stored frame. May raise `live.NotSolved`."""
        assert self.case is not None
        flow = live.Replay(self.record, self.case, self.ticks)
        frames = max(o.frames.stop for o in orders) - min(o.frames.start for o in orders)
        with console.progress("readings", frames, unit="frame") as bar:
            return live.fly(flow, self.world, pilot, orders, self.sampler.patch, bar.update), flow.miss

    def cut(self, tracks: Tracks, count: int, block: str, key: Array, lead: int = 0) -> Segments:
        frames_per_step, last = self.sampler.dt / self.record.frame_dt, self.blocks[block].stop - 1
        return segments.cut(tracks, count, self.sampler.steps, frames_per_step, last, key, lead)

    def swum(self, pilot: Pilot, tracks: int, per_track: int, block: str, key: Array, lead: int = 0) -> Segments:
        """Segments of new swimmers' tracks."""
        orders = [self.order("swimmer", tracks, block, key)]
        (flown,) = self.fly_live(pilot, orders)[0] if self.is_live and block != "train" else self.fly(pilot, orders)
        return self.cut(flown, tracks * per_track, block, key, lead)

    def gather(self, cuts: Segments, what: str, **sampler: Any) -> Samples:
        found = segments.gather(self.record, self.interpolator, dataclasses.replace(self.sampler, **sampler), cuts)
        if found is None:
            raise UserError(
                f"No {what} track has {self.sampler.steps} steps with enough data along it and around its end. "
                "Lower samples.steps, swimmer.speed or samples.window, or select frames with fewer gaps."
            )
        return found
