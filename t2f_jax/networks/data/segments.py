"""Cutting tracks into segments, and reading the flow along them and around their ends."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from t2f_jax.core.interpolation import Interpolator
from t2f_jax.core.randomness import generator
from t2f_jax.io.record import Record
from t2f_jax.swimmer.rollouts import Tracks

Tree = TypeVar("Tree")
CHUNK_CELLS = 2**20
LEAST_KNOWN = 0.25  # of a sample's window and of its readings


class Segments(NamedTuple):
    frame: Int[NDArray, " n"]  # of the last reading
    offset: Float[NDArray, "n step 2"]
    # As in `Tracks`: the readings that were logged, if any.
    points: Float[NDArray, "n step channel"] | None = None
    patches: Float[NDArray, "n step patch patch channel"] | None = None

    @classmethod
    def of(cls, tracks: Tracks, frame: NDArray, track: NDArray, steps: Int[NDArray, "n step"]) -> "Segments":
        along = jax.tree.map(lambda v: v[track[:, None], steps], (tracks.offset, tracks.points, tracks.patches))
        return cls(frame, *along)

    def take(self, which: NDArray | slice) -> "Segments":
        return jax.tree.map(lambda values: values[which], self)


class Samples(NamedTuple):
    """Segments with their readings and windows. Missing values are NaN."""

    frame: Int[NDArray, " n"]
    offset: Float[NDArray, "n step 2"]
    corner: Int[NDArray, "n 2"]  # (column, row) of the window
    points: Float[NDArray, "n step channel"]
    patches: Float[NDArray, "n step patch patch channel"]
    window: Float[NDArray, "n channel y x"]
    rates: Float[NDArray, "n channel y x"] | None = None
    pressure: Float[NDArray, "n y x"] | None = None

    def take(self, which: NDArray | slice) -> "Samples":
        return jax.tree.map(lambda values: values[which], self)

    def last(self, steps: int) -> "Samples":
        return self._replace(**{name: getattr(self, name)[:, -steps:] for name in ("offset", "points", "patches")})


def join(parts: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


@dataclasses.dataclass(frozen=True)
class Sampler:
    """With `with_rates`, samples also carry the time derivatives and the pressure of their window."""

    steps: int
    dt: float
    patch: int
    window: int
    with_rates: bool = False


def cut(
    tracks: Tracks, count: int, steps: int, frames_per_step: float, last_frame: int, key: Array, lead: int = 0
) -> Segments:
    """Up to `count` different segments, shared evenly among the tracks. Each ends on a frame before `last_frame`.

    A `lead` gives the same segments with that many steps more at their start. Before its launch a vehicle waits.
    """
    random = generator(key)
    stride = max(1, round(1 / frames_per_step))
    ends = np.arange(math.ceil((steps - 1) / stride) * stride, tracks.offset.shape[1], stride)
    frame = tracks.launch[:, None] + np.round(ends * frames_per_step).astype(int)
    possible = (ends < tracks.lengths[:, None]) & (frame < last_frame)
    # Every track gives its first random segment before any gives its second.
    turn = np.where(possible, random.random(possible.shape), np.inf).argsort(1).argsort(1)
    track, end = np.nonzero(possible)
    chosen = np.argsort(turn[track, end] + random.random(len(track)))[:count]
    track, end = track[chosen], end[chosen]
    along = np.maximum(ends[end, None] + np.arange(1 - steps - lead, 1), 0)
    return Segments.of(tracks, frame[track, end], track, along)


def sense(interpolate: Interpolator, patch: int, values: Array, times: Array, offset: Array) -> tuple[Array, Array]:
    """The readings at points (n, step), and in patches around them."""
    points = interpolate(values, times, offset)
    if patch == 1:
        return points, points[:, :, None, None]
    line = np.arange(patch) - (patch - 1) / 2
    stencil = np.stack(np.meshgrid(line, line), -1) * interpolate.cell
    spots = offset[:, :, None, None] + stencil[None, None]
    return points, interpolate(values, jnp.broadcast_to(times[..., None, None], spots.shape[:-1]), spots)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _read(
    sampler: Sampler,
    interpolate: Interpolator,
    frame_dt: float,
    channels: int,
    values: Array,
    frame: Array,
    offset: Array,
    corner: Array,
    logged: tuple[Array, Array] | None,
) -> tuple[Array | None, ...]:
    times = frame[:, None] + (np.arange(1 - offset.shape[1], 1) * sampler.dt / frame_dt)[None]
    readings = logged or sense(interpolate, sampler.patch, values, jnp.maximum(times, 0), offset)
    points, patches = (part[..., :channels].astype(values.dtype) for part in readings)

    def windows(shift: int) -> Array:
        shape = (len(values), 1, sampler.window, sampler.window)
        return jax.vmap(lambda k, at: jax.lax.dynamic_slice(values, (0, k, at[1], at[0]), shape)[:, 0])(
            (frame + shift).astype(int),
            corner.astype(int),  # the indices must have one type
        )

    window = windows(0)
    rates = (windows(1) - windows(-1))[:, :channels] / (2 * frame_dt) if sampler.with_rates else None
    pressure = window[:, channels] if len(values) > channels else None
    known = jnp.minimum(jnp.isfinite(window[:, :channels]).mean((2, 3)), jnp.isfinite(points).mean(1))
    return known.min(1) >= LEAST_KNOWN, points, patches, window[:, :channels], rates, pressure


def _logged(segments: Segments, patch: int) -> tuple[NDArray, NDArray] | None:
    if segments.points is None or segments.patches is None:
        return None
    assert patch in (1, segments.patches.shape[2])
    return segments.points, segments.points[:, :, None, None] if patch == 1 else segments.patches


def read(
    record: Record, interpolate: Interpolator, sampler: Sampler, segments: Segments
) -> Iterator[tuple[NDArray, Samples]]:
    """Yields chunks in order of time: the indices of some segments, and their samples.

    A segment is left out if most of its window or of its readings is missing.
    """
    if not len(segments.frame):
        return
    size = min(256, max(1, CHUNK_CELLS // sampler.window**2))
    fields = record.fields if sampler.with_rates else record.channels
    history = math.ceil((segments.offset.shape[1] - 1) * sampler.dt / record.frame_dt) + 1
    logged = _logged(segments, sampler.patch)
    corner = record.grid.window_corner(segments.offset[:, -1], sampler.window)
    frames = range(segments.frame.min(), segments.frame.max() + 1)
    for block in record.blocks(frames, fields, before=history, after=1):
        inside = np.flatnonzero((segments.frame >= block.owned.start) & (segments.frame < block.owned.stop))
        inside = inside[np.argsort(segments.frame[inside], kind="stable")]
        for first in range(0, len(inside), size):
            index = inside[first : first + size]
            full = np.resize(index, size)
            where = segments.frame[full], segments.offset[full], corner[full]
            outputs = _read(
                sampler,
                interpolate,
                record.frame_dt,
                len(record.channels),
                block.values,
                where[0] - block.first,
                *where[1:],
                logged and (logged[0][full], logged[1][full]),
            )
            usable, *values = jax.device_get(outputs)
            usable, samples = usable[: len(index)], Samples(*where, *values).take(slice(len(index)))
            yield (index, samples) if usable.all() else (index[usable], samples.take(usable))


def gather(record: Record, interpolate: Interpolator, sampler: Sampler, segments: Segments) -> Samples | None:
    """All usable samples in the order of `segments`, or None if there are none."""
    whole, kept = None, np.zeros(len(segments.frame), bool)
    for index, part in read(record, interpolate, sampler, segments):
        if whole is None:
            whole = jax.tree.map(lambda values: np.empty((len(kept), *values.shape[1:]), values.dtype), part)
        for out, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            out[index] = values
        kept[index] = True
    if whole is None or not kept.any():
        return None
    return whole if kept.all() else whole.take(kept)


def along(record: Record, interpolate: Interpolator, dt: float, track: Segments) -> Float[NDArray, "step channel"]:
    """Point readings along one track of any length."""
    if track.points is not None:
        return track.points[0]
    offset = track.offset[0]
    times = track.frame[0] + np.arange(1 - len(offset), 1) * dt / record.frame_dt
    readings = np.full((len(offset), len(record.channels)), np.nan, np.float32)
    sample = jax.jit(interpolate)
    for block in record.blocks(range(max(int(times[0]), 0), track.frame[0] + 1), record.channels, after=1):
        inside = (times >= block.owned.start - 1e-6) & (times < block.owned.stop)
        readings[inside] = np.asarray(sample(block.values, times - block.first, offset))[inside]
    return readings
