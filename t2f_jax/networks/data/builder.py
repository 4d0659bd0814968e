"""From a record and the vehicles that cross it to tracks, segments and samples, each set within its own frames."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.io.record import Record
from t2f_jax.networks.data import segments, solver_readings
from t2f_jax.networks.data.segments import Sampler, Samples, Segments
from t2f_jax.physics.solver.projection import Case
from t2f_jax.swimmer.rollouts import KINDS, SURVEYS, Order, Policy, Tracks, World, rollout

SETS = ("train", "validation", "same_frames", "later_time")
TEST_SETS = ("same_frames", "later_time")


@dataclasses.dataclass(frozen=True)
class Split:
    """In time: training, a gap, validation, a gap, the later test.

    `validation` and `later` are shares of the record. With no share, validation uses the training frames.
    """

    gap: float
    validation: float
    later: float

    def _blocks(self, frames: int, frame_dt: float) -> dict[str, range]:
        gap = math.ceil(self.gap / frame_dt - 1e-6)
        later = range(frames - round(self.later * frames), frames)
        stop = later.start - gap
        validation = range(stop - round(self.validation * frames), stop)
        train = range(0, validation.start - gap if self.validation else stop)
        return dict(zip(SETS, (train, validation if self.validation else train, train, later), strict=True))

    def blocks(self, frames: int, frame_dt: float, segment: float) -> dict[str, range]:
        """Frames by set. Each must hold two segments of `segment` time units, and a frame on either side."""
        shortest = math.ceil(2 * segment / frame_dt - 1e-6) + 2

        def enough(count: int) -> bool:
            return all(len(block) >= shortest for block in self._blocks(count, frame_dt).values())

        if not enough(frames):
            needed = frames
            while not enough(needed):
                needed += 1 + needed // 1000
            raise UserError(
                f"The record has {frames} frames, too short to train on: it needs at least {needed} "
                f"({needed * frame_dt:.4g} time units), so that the training, validation and test blocks hold "
                f"{shortest} frames each with gaps of {self.gap:.4g} between them. Use a longer record "
                "(flow.frames, if simulated), or a smaller samples.steps, swimmer.dt or split.gap."
            )
        return self._blocks(frames, frame_dt)


def commensurate(dt: float, frame_dt: float) -> float:
    """The step nearest to `dt` that divides the frames' or is a multiple of it, so that segments end on frames."""
    return frame_dt / round(frame_dt / dt) if dt < frame_dt else frame_dt * round(dt / frame_dt)


def ticks(dt: float, frame_dt: float) -> int:
    """The steps of `dt` in a frame, and 1 if a step is longer."""
    return max(round(frame_dt / dt), 1)


@dataclasses.dataclass(frozen=True, eq=False)
class DatasetBuilder:
    """With `together`, swimmers all start at a block's first frame. `case` is what the solver made the record from."""

    record: Record
    split: Split
    world: World
    sampler: Sampler
    together: bool
    case: Case | None = None

    def through(self, record: Record, case: Case | None = None) -> "DatasetBuilder":
        """The same vehicles in another record on the same grid."""
        return dataclasses.replace(self, record=record, case=case)

    @property
    def ticks(self) -> int:
        """The vehicles' steps in a frame. With 1, every reading falls on a stored frame."""
        return ticks(self.sampler.dt, self.record.frame_dt)

    @property
    def is_live(self) -> bool:
        """Whether validation and test vehicles move in the running solver."""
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

    def fly(self, policy: Policy, orders: Sequence[Order]) -> list[Tracks]:
        """The tracks of each order through the stored frames."""
        return rollout(self.record, self.world, *policy, orders)

    def fly_live(self, policy: Policy, orders: Sequence[Order]) -> tuple[list[Tracks], float]:
        """Tracks with their readings, and the solver's largest error at a stored frame. May raise `NotSolved`."""
        assert self.case is not None
        replay = solver_readings.Replay(self.record, self.case, self.ticks)
        frames = max(o.frames.stop for o in orders) - min(o.frames.start for o in orders)
        with console.progress("readings", frames, unit="frame") as bar:
            return solver_readings.rollout(
                replay, self.world, policy, orders, self.sampler.patch, bar.update
            ), replay.error

    def cut(self, tracks: Tracks, count: int, block: str, key: Array, lead: int = 0) -> Segments:
        frames_per_step, last = self.sampler.dt / self.record.frame_dt, self.blocks[block].stop - 1
        return segments.cut(tracks, count, self.sampler.steps, frames_per_step, last, key, lead)

    def swum(self, policy: Policy, tracks: int, per_track: int, block: str, key: Array, lead: int = 0) -> Segments:
        """Segments of new swimmers' tracks."""
        orders = [self.order("swimmer", tracks, block, key)]
        (new,) = self.fly_live(policy, orders)[0] if self.is_live and block != "train" else self.fly(policy, orders)
        return self.cut(new, tracks * per_track, block, key, lead)

    def gather(self, cuts: Segments, what: str, **sampler: Any) -> Samples:
        samples = segments.gather(self.record, self.interpolator, dataclasses.replace(self.sampler, **sampler), cuts)
        if samples is None:
            raise UserError(
                f"No {what} track has {self.sampler.steps} steps with enough data along it and around its end. "
                "Lower samples.steps, swimmer.speed or samples.window, or select frames with fewer gaps."
            )
        return samples
