"""A record's frames as departures from its mean, on the lattice and in units of their own size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.estimation.record.lattice import Lattice
from t2f_jax.flows.gaps import nearest_known
from t2f_jax.flows.record import Record

TEMPERATURE_WEIGHT = 0.7  # beside a component of the velocity, in the choice of modes
DETAIL_FRAMES = 24  # behind the variance that the lattice cannot hold


class Departures(NamedTuple):
    """Missing values are 0. The maps are on the lattice."""

    frames: Float[NDArray, "frame channel y x"]
    presence: Float[NDArray, "channel y x"]  # the share of frames with a value
    finer: Float[NDArray, "channel y x"]  # the variance that is too fine for the lattice
    largest: Float[NDArray, "frame channel"]

    def in_units(self, scale: NDArray) -> "Departures":
        by_channel = scale[:, None, None].astype(np.float32)
        np.divide(self.frames, by_channel, out=self.frames)
        return self._replace(finer=self.finer / by_channel**2, largest=self.largest / scale)

    def followed_by(self, later: "Departures") -> tuple["Departures", NDArray]:
        """Both as one, about their common mean; and that mean's departure from the old one."""
        frames, share = (
            np.concatenate([self.frames, later.frames]),
            len(later.frames) / (len(self.frames) + len(later.frames)),
        )
        presence = (1 - share) * self.presence + share * later.presence
        shift = frames.mean(0) / np.maximum(presence, 1 / len(frames))
        np.subtract(frames, shift, out=frames, where=frames != 0)
        return Departures(frames, presence, self.finer, np.concatenate([self.largest, later.largest])), shift

    def variance(self, frames: NDArray | None = None, smoothing: float = 1.0) -> Float[NDArray, "channel y x"]:
        """Of these frames or of others with the same gaps. A cell with few values borrows from its neighbours."""
        frames = self.frames if frames is None else frames
        total = np.einsum("kcyx,kcyx->cyx", frames, frames) / len(frames)
        blurred = (ndimage.gaussian_filter(f, (0, smoothing, smoothing)) for f in (total, self.presence))
        return next(blurred) / np.maximum(next(blurred), 1e-6)


def filled(field: Float[NDArray, "channel y x"]) -> NDArray:
    """Each missing cell takes the nearest value."""
    found, nearest, missing = np.empty_like(field), None, np.isnan(field)
    for c, values in enumerate(field):
        if nearest is None or not np.array_equal(missing[c], missing[c - 1]):
            nearest = nearest_known(missing[c])
        found[c] = np.nan_to_num(values[nearest])
    return found


def read(record: Record, frames: range, mean: NDArray, lattice: Lattice) -> Departures:
    """In the record's units."""
    found = np.empty((len(frames), len(mean), *lattice.shape), np.float32)
    count, finer, largest = np.zeros(mean.shape), np.zeros(mean.shape), np.zeros(found.shape[:2])
    sampled = frames[:: -(-len(frames) // DETAIL_FRAMES)]
    for block in record.blocks(frames, record.channels):
        for index in block.owned:
            frame = np.asarray(block.values)[:, index - block.first] - mean
            present = frame == frame
            frame = frame if present.all() else np.where(present, frame, 0)
            count += present
            found[index - frames.start] = coarse = lattice.fit(frame)
            largest[index - frames.start] = np.abs(frame).max((1, 2))
            if index in sampled:
                finer += (frame - lattice.spread(coarse)) ** 2 / len(sampled)
    presence = lattice.average(count / len(frames)) if count.shape[1:] != lattice.shape else count / len(frames)
    return Departures(found, presence.astype(np.float32), lattice.average(finer).astype(np.float32), largest)


def scales(departures: Departures, size: NDArray) -> Float[NDArray, " channel"]:
    """One unit for u and v and one for T. `size` is each channel's own, and serves where the flow hardly changes."""
    variance = departures.variance().mean((1, 2)).astype(float) + (1e-4 * size) ** 2
    return np.sqrt([variance[:2].mean()] * 2 + list(variance[2:] / TEMPERATURE_WEIGHT**2))
