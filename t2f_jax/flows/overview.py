"""What one pass over the training frames tells about a flow."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.flows.record import Record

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
