"""Which frames each set of tracks may use."""

import dataclasses
import math

from t2f_jax.base.errors import UserError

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
