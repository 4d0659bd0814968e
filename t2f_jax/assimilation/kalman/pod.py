"""Proper orthogonal decomposition (POD) of a record's anomalies, and the modes' transition matrix.

Both follow from the covariances within a frame and between consecutive frames. A long record gives those directly.
A short one shows correlations between distant places that are only chance, so its covariances are mixed with those
of overlapping patches, and with those of patches borrowed from elsewhere in the domain. Every source is a set of
pairs of frames, so any mixture is a true covariance and its transition matrix is stable.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.assimilation.kalman.model import AnalysisGrid
from t2f_jax.core.grid import Grid, nearest_known
from t2f_jax.core.randomness import generator
from t2f_jax.io.record import Record

TEMPERATURE_WEIGHT = 0.7  # beside a component of the velocity, in the choice of modes
SUBGRID_FRAMES = 24  # behind the variance that the analysis grid cannot hold


class Anomalies(NamedTuple):
    """Missing values are 0. The maps are on the analysis grid."""

    frames: Float[NDArray, "frame channel y x"]
    presence: Float[NDArray, "channel y x"]  # the share of frames with a value
    subgrid_variance: Float[NDArray, "channel y x"]  # the variance that is too fine for the analysis grid
    largest: Float[NDArray, "frame channel"]

    def rescale(self, scale: NDArray) -> "Anomalies":
        by_channel = scale[:, None, None].astype(np.float32)
        np.divide(self.frames, by_channel, out=self.frames)
        return self._replace(subgrid_variance=self.subgrid_variance / by_channel**2, largest=self.largest / scale)

    def join(self, later: "Anomalies") -> tuple["Anomalies", NDArray]:
        """Both as one, about their common mean; and that mean's difference from the old one."""
        frames, weight = (
            np.concatenate([self.frames, later.frames]),
            len(later.frames) / (len(self.frames) + len(later.frames)),
        )
        presence = (1 - weight) * self.presence + weight * later.presence
        shift = frames.mean(0) / np.maximum(presence, 1 / len(frames))
        np.subtract(frames, shift, out=frames, where=frames != 0)
        return Anomalies(frames, presence, self.subgrid_variance, np.concatenate([self.largest, later.largest])), shift

    def variance(self, frames: NDArray | None = None, smoothing: float = 1.0) -> Float[NDArray, "channel y x"]:
        """Of these frames or of others with the same gaps. A cell with few values borrows from its neighbours."""
        frames = self.frames if frames is None else frames
        total = np.einsum("kcyx,kcyx->cyx", frames, frames) / len(frames)
        blurred = (ndimage.gaussian_filter(f, (0, smoothing, smoothing)) for f in (total, self.presence))
        return next(blurred) / np.maximum(next(blurred), 1e-6)


def filled(field: Float[NDArray, "channel y x"]) -> NDArray:
    """Each missing cell takes the nearest value."""
    result, nearest, missing = np.empty_like(field), None, np.isnan(field)
    for c, values in enumerate(field):
        if nearest is None or not np.array_equal(missing[c], missing[c - 1]):
            nearest = nearest_known(missing[c])
        result[c] = np.nan_to_num(values[nearest])
    return result


def read(record: Record, frames: range, mean: NDArray, analysis: AnalysisGrid) -> Anomalies:
    """The anomalies of these frames about `mean`, in the record's units."""
    coarse_frames = np.empty((len(frames), len(mean), *analysis.shape), np.float32)
    count, subgrid_variance, largest = np.zeros(mean.shape), np.zeros(mean.shape), np.zeros(coarse_frames.shape[:2])
    sampled = frames[:: -(-len(frames) // SUBGRID_FRAMES)]
    for block in record.blocks(frames, record.channels):
        for index in block.owned:
            frame = np.asarray(block.values)[:, index - block.first] - mean
            present = frame == frame
            frame = frame if present.all() else np.where(present, frame, 0)
            count += present
            coarse_frames[index - frames.start] = coarse = analysis.coarsen(frame)
            largest[index - frames.start] = np.abs(frame).max((1, 2))
            if index in sampled:
                subgrid_variance += (frame - analysis.refine(coarse)) ** 2 / len(sampled)
    presence = analysis.average(count / len(frames)) if count.shape[1:] != analysis.shape else count / len(frames)
    return Anomalies(
        coarse_frames, presence.astype(np.float32), analysis.average(subgrid_variance).astype(np.float32), largest
    )


def scales(anomalies: Anomalies, size: NDArray) -> Float[NDArray, " channel"]:
    """One unit for u and v and one for T. `size` is each channel's own, and serves where the flow hardly changes."""
    variance = anomalies.variance().mean((1, 2)).astype(float) + (1e-4 * size) ** 2
    return np.sqrt([variance[:2].mean()] * 2 + list(variance[2:] / TEMPERATURE_WEIGHT**2))


BORROWED_PATCH = 0.7  # between the centres of patches, in shorter sides of the domain
PATCH_FRAMES = 1500  # patches matter only in short records, so a long one lends them no more than this
SLOWEST = 0.9995  # no mode keeps more of itself in one step

Window = tuple[slice, slice]
# Pieces of a covariance: where each lies, and its sequences of frames (sequence, frame, channel, y, x).
Pieces = Iterator[tuple[Window, NDArray]]


class Modes(NamedTuple):
    """The shapes are orthonormal. Those that the record does not support are zero."""

    shapes: Float[NDArray, "channel y x mode"]
    variance: Float[NDArray, " mode"]
    lagged: Float[NDArray, "mode mode"]  # the correlation of each mode with each in the frame before
    earlier: Float[NDArray, "mode mode"]  # the same within all frames but the last, which is nearly the identity

    def transition(self, ridge: float) -> Float[NDArray, "mode mode"]:
        """The weakest modes are fitted worst, so `ridge` takes most from their influence."""
        weakest = self.variance[-1]  # zero if fewer modes hold the whole record, which then needs no ridge
        left, singular, right = np.linalg.svd(self.lagged * self.variance / (self.variance + ridge * weakest + 1e-30))
        return (left * np.minimum(singular, SLOWEST)) @ right

    def regression(self, ridge: float) -> tuple[Float[NDArray, "mode mode"], Float[NDArray, "mode mode"]]:
        """The transition matrix by least squares, and the root of the covariance Σ = A Σ Aᵀ + Q to which it leads.

        `transition` takes the record's covariance for the flow's, which it is not if the record holds only a cycle or
        two. This one continues such a flow exactly. The root turns its coefficients into those of the modes.
        """
        identity, (size, axes) = np.eye(len(self.lagged)), np.linalg.eigh(self.earlier)
        A = self.lagged @ (axes / np.maximum(size, 0.5)) @ axes.T
        A *= self.variance / (self.variance + ridge * self.variance[-1] + 1e-30)
        Q = 2 * identity - self.earlier - A @ self.lagged.T - self.lagged @ A.T + A @ self.earlier @ A.T
        kept = SLOWEST / max(np.abs(np.linalg.eigvals(A)).max(), 1)
        size, axes = np.linalg.eigh(scipy.linalg.solve_discrete_lyapunov(kept * A, kept**2 * (Q - identity) + identity))
        root, inverse = ((axes * np.maximum(size, 1e-9) ** power) @ axes.T for power in (0.5, -0.5))
        return kept * inverse @ A @ root, root


def patches(grid: Grid, spacing: float, most: int = 64) -> list[tuple[Window, NDArray]]:
    """Overlapping tapers whose squares add up to one."""
    gaps = np.maximum(grid.size / (spacing * grid.size.min()), 1)
    gaps = np.maximum(np.round(gaps * min(1, math.sqrt(most / np.prod(gaps + 1)))), 1).astype(int)

    def along(cells: int, count: int) -> Iterator[tuple[slice, NDArray]]:
        for node in range(count + 1):
            distance = np.abs((np.arange(cells) + 0.5) / cells * count - node)
            if len(inside := np.flatnonzero(distance < 1)):
                yield slice(inside[0], inside[-1] + 1), np.cos(np.pi / 2 * distance[inside], dtype=np.float32)

    rows, columns = list(along(grid.ny, gaps[1])), list(along(grid.nx, gaps[0]))
    return [((up, across), np.outer(a, b)) for up, a in rows for across, b in columns]


def _whole(anomalies: Anomalies, grid: Grid, key: Array) -> Pieces:
    yield (slice(None), slice(None)), anomalies.frames[None]


def _mirrored(anomalies: Anomalies, grid: Grid, key: Array) -> Pieces:
    """Left for right."""
    signs = np.array([-1, 1, 1], np.float32)[: anomalies.frames.shape[1], None, None]
    yield (slice(None), slice(None)), anomalies.frames[None, ..., ::-1] * signs


def _local(anomalies: Anomalies, grid: Grid, key: Array, spacing: float) -> Pieces:
    # Gaps are zeros, which would otherwise lower the variance.
    boost = 1 / np.sqrt(np.maximum(anomalies.presence, 0.1))
    for (up, across), taper in patches(grid, spacing):
        yield (up, across), anomalies.frames[None, -PATCH_FRAMES:, :, up, across] * (taper * boost[:, up, across])


def _borrowed(anomalies: Anomalies, grid: Grid, key: Array) -> Pieces:
    """Patches from random places, scaled to the spread of the place that they are put in."""
    random, spread = generator(key), np.sqrt(anomalies.variance()) * (anomalies.presence > 0)
    frames = anomalies.frames[-PATCH_FRAMES // 8 :]
    standard = frames / np.where(spread > 0, spread, 1)
    for (up, across), taper in patches(grid, BORROWED_PATCH):
        height, width = taper.shape
        corners = random.integers(0, (grid.ny - height + 1, grid.nx - width + 1), (PATCH_FRAMES // len(frames), 2))
        samples = np.stack([standard[:, :, y : y + height, x : x + width] for y, x in corners])
        size = np.sqrt(np.einsum("skcyx,skcyx->cyx", samples, samples) / (len(samples) * len(frames)))
        samples *= taper * spread[:, up, across] / np.maximum(size, 0.3)
        yield (up, across), samples


SOURCES: dict[str, Callable[[Anomalies, Grid, Array], Pieces]] = {
    "whole": _whole,
    "mirrored": _mirrored,
    "small": functools.partial(_local, spacing=0.2),
    "middling": functools.partial(_local, spacing=0.4),
    "large": functools.partial(_local, spacing=0.6),
    "borrowed": _borrowed,
}


def fit(anomalies: Anomalies, grid: Grid, mixture: Mapping[str, float], count: int, key: Array) -> Modes:
    """The leading modes of a mixture of SOURCES, by a randomised range finder."""
    shape = anomalies.frames.shape[1:]
    size = math.prod(shape)
    count = min(count, size)

    def projected(basis: NDArray) -> Iterator[tuple[Window, float, NDArray, NDArray]]:
        for name, weight in mixture.items():
            for window, sequences in SOURCES[name](anomalies, grid, key):
                rows = sequences.reshape(math.prod(sequences.shape[:2]), -1)
                coefficients = rows @ basis[:, *window].reshape(rows.shape[1], -1)
                yield window, weight, rows, coefficients.reshape(*sequences.shape[:2], -1)

    basis = generator(key).standard_normal((*shape, min(count + count // 8 + 8, size)), np.float32)
    for _ in range(2):
        image = np.zeros_like(basis)
        for window, weight, rows, coefficients in projected(basis):
            part = image[:, *window]
            part += (rows.T @ (coefficients.reshape(len(rows), -1) * np.float32(weight / len(rows)))).reshape(
                part.shape
            )
        basis = scipy.linalg.qr(image.reshape(size, -1), mode="economic", check_finite=False)[0]
        basis = np.ascontiguousarray(basis).reshape(image.shape)

    same, lagged, earlier = np.zeros((3, basis.shape[-1], basis.shape[-1]))
    for _, weight, _, coefficients in projected(basis):
        before, after = (a.reshape(-1, a.shape[-1]).astype(float) for a in (coefficients[:, :-1], coefficients[:, 1:]))
        same += weight * (before.T @ before + after.T @ after) / (2 * len(before))
        earlier += weight * before.T @ before / len(before)
        lagged += weight * after.T @ before / len(before)
    variance, vectors = (part[..., ::-1][..., :count] for part in np.linalg.eigh(same))
    supported = variance > max(1e-7 * variance[0], 1e-12)
    variance, vectors = variance * supported, vectors * supported
    whitening = vectors / np.sqrt(np.where(supported, variance, 1))
    shapes = basis.reshape(size, -1) @ vectors.astype(np.float32)
    return Modes(
        shapes.reshape(*shape, count), variance, *(whitening.T @ each @ whitening for each in (lagged, earlier))
    )
