"""What a pass over a record tells: its means and spreads, and whether it still has a trend."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.io.record import Record

COARSE_CELLS = 128 * 64
COARSE_BYTES = 200_000_000


class Overview(NamedTuple):
    mean_field: Float[NDArray, "channel y x"]  # NaN where no frame has a value
    presence: Float[NDArray, "y x"]  # the share of frames in which a cell has a velocity
    mean: Float[NDArray, " channel"]
    std: Float[NDArray, " channel"]
    coarse: Float[NDArray, "2 frame y x"]  # u and v, thinned out until they fit on the device
    cell_stride: int
    frame_stride: int

    @property
    def fluid(self) -> Bool[NDArray, "y x"]:
        """The cells that usually have a velocity, in which vehicles start."""
        return (self.presence > 0) & (self.presence >= 0.5 * self.presence.max())

    @property
    def rms_speed(self) -> float:
        return float(np.sqrt(np.sum(self.mean[:2] ** 2 + self.std[:2] ** 2)))


def overview(record: Record, frames: range) -> Overview:
    grid, channels = record.grid, record.channels
    stride = max(1, round(math.sqrt(grid.nx * grid.ny / COARSE_CELLS)))
    frame_stride = math.ceil(8 * len(frames) * grid.nx * grid.ny / stride**2 / COARSE_BYTES)
    total, squares, count = np.zeros((3, len(channels), grid.ny, grid.nx))
    coarse = []
    for block in record.blocks(frames, channels):
        for index in block.owned:
            frame = np.asarray(block.values)[:, index - block.first]
            present = frame == frame
            frame = frame if present.all() else np.where(present, frame, 0)
            total += frame
            squares += np.square(frame, dtype=float)
            count += present
            if (index - frames.start) % frame_stride == 0:
                coarse.append(frame[:2, stride // 2 :: stride, stride // 2 :: stride].copy())
    cells = np.maximum(count.sum((1, 2)), 1)
    mean = total.sum((1, 2)) / cells
    std = np.sqrt(np.maximum(squares.sum((1, 2)) / cells - mean**2, 0))
    mean_field = np.where(count > 0, total / np.maximum(count, 1), np.nan).astype(np.float32)
    presence = count[:2].min(0) / len(frames)
    return Overview(mean_field, presence, mean, np.where(std > 0, std, 1), np.stack(coarse, 1), stride, frame_stride)


FRAMES = 64  # of each third
ENERGY = 0.05  # of the energy itself
TEMPERATURE = 0.1  # of its standard deviation


def trend(record: Record) -> dict[str, float]:
    """From the first third to the last: the relative change of the kinetic energy, and the change of the mean T."""
    third = record.frames // 3
    if third < 3:
        return {}

    def moments(frames: range) -> np.ndarray:
        total = np.zeros((3, len(record.channels)))
        for index in frames[:: math.ceil(third / FRAMES)]:
            frame = record.read(range(index, index + 1), record.channels).reshape(len(record.channels), -1)
            values = np.nan_to_num(frame.astype(float))
            total += [np.isfinite(frame).sum(1), values.sum(1), np.einsum("cp,cp->c", values, values)]
        return total[1:] / np.where(total[0] > 0, total[0], np.nan)

    (mean, square), (last_mean, last_square) = moments(range(third)), moments(range(record.frames)[-third:])
    found = {"kinetic_energy": float(last_square[:2].sum() / (square[:2].sum() or np.nan) - 1)}
    if len(mean) > 2:
        found |= {"mean_T": float(last_mean[2] - mean[2]), "std_T": math.sqrt(max(square[2] - mean[2] ** 2, 0))}
    return found


def trend_warning(drift: dict[str, float]) -> str:
    """Empty for a settled record."""
    changes = []
    if abs(drift.get("kinetic_energy") or 0) > ENERGY:
        changes.append(f"its kinetic energy changes by {drift['kinetic_energy']:+.0%}")
    if abs(drift.get("mean_T") or 0) > TEMPERATURE * (drift.get("std_T") or 0):
        changes.append(f"its mean T changes by {drift['mean_T']:+.3g}")
    return (
        f"The record drifts: from its first third to its last, {' and '.join(changes)}. The training mean is then "
        "stale in later frames, so judge a method against own_mean as well as mean_field."
    ) * bool(changes)
