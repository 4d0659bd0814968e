"""A record with the vehicles that cross it: from orders to tracks, segments and samples."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from t2f_jax.base.errors import UserError
from t2f_jax.flows.interpolation import Interpolator
from t2f_jax.flows.record import Record
from t2f_jax.samples import segments
from t2f_jax.samples.segments import Sampler, Samples, Segments
from t2f_jax.samples.splits import Split
from t2f_jax.vehicles.tracks import SURVEYS, Order, Pilot, Tracks, World, fly


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    """With `together`, swimmers all start at a block's first frame."""

    record: Record
    split: Split
    world: World
    sampler: Sampler
    together: bool

    def through(self, record: Record) -> "Course":
        """The same vehicles in another record on the same grid."""
        return dataclasses.replace(self, record=record)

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
        needed = min(int(steps * task.dt / self.record.frame_dt) + 1, (len(frames) + 1) // 2)
        together = self.together and kind not in SURVEYS
        return Order(kind, count, frames, frames.start if together else frames.stop - 1 - needed, steps, key)

    def fly(self, pilot: Pilot, orders: Sequence[Order]) -> list[Tracks]:
        return fly(self.record, self.world, *pilot, orders)

    def cut(self, tracks: Tracks, count: int, block: str, key: Array) -> Segments:
        frames_per_step, last = self.sampler.dt / self.record.frame_dt, self.blocks[block].stop - 1
        return segments.cut(tracks, count, self.sampler.steps, frames_per_step, last, key)

    def swum(self, pilot: Pilot, tracks: int, per_track: int, block: str, key: Array) -> Segments:
        """Segments of new swimmers' tracks."""
        (flown,) = self.fly(pilot, [self.order("swimmer", tracks, block, key)])
        return self.cut(flown, tracks * per_track, block, key)

    def gather(self, cuts: Segments, what: str, **sampler: Any) -> Samples:
        found = segments.gather(self.record, self.interpolator, dataclasses.replace(self.sampler, **sampler), cuts)
        if found is None:
            raise UserError(
                f"No {what} track has {self.sampler.steps} steps with enough data along it and around its end. "
                "Lower samples.steps, swimmer.speed or samples.window, or select frames with fewer gaps."
            )
        return found
