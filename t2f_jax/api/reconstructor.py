"""A trained model in a user's hands: tracks in, labelled fields out."""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.adaptation.windows import Onward, onward, watched
from t2f_jax.api import windows
from t2f_jax.assimilation.change_detection import CHANGED, WIDENED
from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import public, spelled, warn
from t2f_jax.io.tracks.cleaning.clock import usual_step
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.io.tracks.plain import read_plain
from t2f_jax.io.tracks.track import Track, TrackLog, last_steps, read_tracks, resample
from t2f_jax.networks import envelope
from t2f_jax.networks.data.segments import LEAST_KNOWN, join
from t2f_jax.networks.model import Inputs
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.workdir import adapted

LARGEST_RESULT = 4e9  # bytes
CHOSEN_RESULT = 5e8  # bytes, where the stride is left to us
SPARSEST = 10  # segments between one reading and the next
_NO_OPTIONS = TrackOptions()


class _Segments(NamedTuple):
    """Along their first axis, one for each window."""

    readings: NDArray
    offset: NDArray
    remoteness: NDArray
    time: NDArray

    def take(self, which: NDArray) -> "_Segments":
        return _Segments(*(values[which] for values in self))

    def is_full(self) -> NDArray:
        known = np.isfinite(self.readings).mean((1, 2, 3)).min(1) >= LEAST_KNOWN
        return known & (self.remoteness.min(1) < 1)


def _concatenate_tails(tracks: list[Track], steps: int) -> Track:
    """The last `steps` of each resampled track, one after another."""

    def concatenate(arrays: Iterable[NDArray]) -> NDArray:
        return np.concatenate([values[-steps:] for values in arrays])

    time, x, y, remoteness = map(concatenate, zip(*((t.time, t.x, t.y, t.remoteness) for t in tracks), strict=True))
    readings = {
        name: concatenate(track.readings[name].reshape(len(track.time), -1) for track in tracks)
        for name in tracks[0].readings
    }
    return Track("", time, x, y, readings, remoteness)


class Reconstructor:
    """A track is whatever `read_tracks` takes or gives, and the keyword options are those of `read_tracks`."""

    def __init__(self, model: Trained):
        self._model, self._spec = dataclasses.replace(model, batch_sizes=windows.BATCH_SIZES), model.spec
        solid = envelope.solid_cells(model.spec, model.envelope)
        self._solid = np.lib.stride_tricks.sliding_window_view(solid, (model.spec.window,) * 2)

    @property
    def channels(self) -> tuple[str, ...]:
        """The readings that a track must hold."""
        return self._spec.channels

    @property
    def duration(self) -> float:
        """The time that a track must span."""
        return (self._spec.steps - 1) * self._spec.dt

    @public
    def reconstruct(self, track: Any, **options: Any) -> xr.Dataset:
        """The window around the track's last position, at the time of its last reading."""
        return self._last_windows([track], options, None)

    @public
    def reconstruct_batch(self, tracks: Iterable[Any], **options: Any) -> xr.Dataset:
        """The last window of each track, along the axis `track`, with x (track, column) and y (track, row)."""
        return self._last_windows(list(tracks), options, "track")

    @public
    def reconstruct_along(self, track: Any, stride: int = 0, **options: Any) -> xr.Dataset:
        """Windows every `stride` steps up to the last reading, along `time`; vehicle after vehicle, if several."""
        spec, log = self._spec, self._read(track, TrackOptions.of(**options))
        vehicles = self._resample(log.tracks)
        usable = [vehicle for vehicle in vehicles if len(vehicle.time) >= spec.steps]
        for vehicle in vehicles:
            if len(vehicle.time) < spec.steps:
                if not usable:
                    raise UserError(self._too_short(vehicle))
                warn(f"Left out: {self._too_short(vehicle)}")
        size = 4 * 3 * len(spec.channels) * spec.window**2 * sum(len(vehicle.time) for vehicle in usable)
        if stride < 0 or 0 < stride < size / LARGEST_RESULT:
            raise UserError(
                f"The stride must be at least {math.ceil(size / LARGEST_RESULT)} for this track, or 0 to choose."
            )
        stride = stride or max(spec.steps // 5, math.ceil(size / CHOSEN_RESULT))
        ends = [self._ends(vehicle, stride) for vehicle in usable]
        segments = _Segments(*join([self._segments(*pair) for pair in zip(usable, ends, strict=True)]))
        names = np.repeat([vehicle.name for vehicle in usable], [len(each) for each in ends])

        kept = segments.is_full()
        if not kept.any():
            raise UserError(
                f"No stretch of {self.duration:.4g} time units has {LEAST_KNOWN:.0%} of its readings. "
                "Give a fuller track."
            )
        spans = [round((vehicle.time[-1] - vehicle.time[0]) / spec.dt) for vehicle in usable]
        if lost := (count := sum((span + 1 - spec.steps) // stride + 1 for span in spans)) - kept.sum():
            warn(f"{lost} of {count} windows fall in gaps of the track and are left out.")
        later = Onward(*(part[kept] for part in join([onward(spec, *pair) for pair in zip(usable, ends, strict=True)])))
        result = self._windows(segments.take(kept), "time", log.notes, later)
        return (
            result.assign_coords(vehicle=("time", names[kept], {"long_name": "vehicle"}))
            if len(vehicles) > 1
            else result
        )

    def _read(self, source: Any, options: TrackOptions, plain: TrackLog | None = None) -> TrackLog:
        spec = self._spec
        log = plain or read_tracks(source, spec.crs, spec.channels, options)
        wanted = (spec.patch, spec.patch)
        for name, values in log.tracks[0].readings.items():
            if (values.shape[1:] or (1, 1)) != wanted:
                raise UserError(
                    f"{spec.name} was trained on readings of shape (step, {spec.patch}, {spec.patch}), and {name} has "
                    f"the shape {values.shape}. For one sensor use t2f_plus, or train with --config.samples.patch=1."
                )
        return log

    def _resample(self, tracks: list[Track]) -> list[Track]:
        spec = self._spec
        steps = [usual_step(track.time) for track in tracks if len(track.time) > 1]
        if min(steps, default=0) > SPARSEST * spec.steps * spec.dt:
            raise UserError(
                f"The readings are {min(steps):.4g} time units apart, and this model needs several within "
                f"{self.duration:.4g}. Check the unit of the time (--track_units=time=UNIT), and look for a stray time."
            )
        return [resample(track, spec.dt, spec.steps) for track in tracks]

    def _too_short(self, track: Track) -> str:
        return (
            f"{track.name} spans {track.time[-1] - track.time[0]:.4g} time units; "
            f"this model needs {self.duration:.4g}. "
            "Give a longer track, or train with a shorter segment (samples.steps)."
        )

    def _ends(self, track: Track, stride: int) -> NDArray:
        """Every `stride`th step back from the last, where the segment before it skips no steps."""
        behind, back = np.round((track.time[-1] - track.time) / self._spec.dt).astype(int), self._spec.steps - 1
        ends = np.arange(back, len(behind))
        return ends[(behind[ends] % stride == 0) & (behind[ends - back] - behind[ends] == back)]

    def _segments(self, track: Track, ends: NDArray) -> _Segments:
        spec = self._spec
        rows = ends[:, None] + np.arange(1 - spec.steps, 1)
        readings = np.stack([track.readings[name][rows] for name in spec.channels], -1)
        offset = np.stack([track.x[rows], track.y[rows]], -1) - spec.grid.corner
        shape = (*rows.shape, spec.patch, spec.patch, len(spec.channels))
        readings = readings.reshape(shape).astype(np.float32)
        return _Segments(readings, offset.astype(np.float32), track.remoteness[rows], track.time[ends])

    def _last_windows(self, sources: list[Any], keywords: dict[str, Any], axis: str | None) -> xr.Dataset:
        if not sources:
            raise UserError("There are no tracks to reconstruct. Give at least one.")
        spec, tails, notes = self._spec, [], []
        options = TrackOptions.of(**keywords) if keywords else _NO_OPTIONS
        plain_logs = read_plain(sources if options == _NO_OPTIONS else [], spec.crs, spec.channels, self.duration)
        for source, plain in itertools.zip_longest(sources, plain_logs):
            log = self._read(source, options, plain)
            if len(log.tracks) > 1:
                raise UserError(
                    f"This log holds {len(log.tracks)} vehicles. Pass one of them, or use reconstruct_along."
                )
            track = last_steps(log.tracks[0], spec.dt, spec.steps) or self._resample(log.tracks)[0]
            if len(track.time) < spec.steps:
                raise UserError(self._too_short(track))
            tails.append(track)
            notes += log.notes
        segments = self._segments(_concatenate_tails(tails, spec.steps), spec.steps * np.arange(1, len(tails) + 1) - 1)
        if not (known := segments.is_full()).all():
            which = f"Track {np.argmin(known)}" if len(known) > 1 else "The track"
            raise UserError(
                f"{which} has under {LEAST_KNOWN:.0%} of its last {self._spec.steps} readings. End it before the gap."
            )
        return self._windows(segments, axis, notes)

    def _windows(
        self, segments: _Segments, axis: str | None, notes: list[str], later: Onward | None = None
    ) -> xr.Dataset:
        """Along `axis`, if there is one. The `later` readings after each window tell whether the flow has changed."""
        spec, last = self._spec, segments.offset[:, -1]
        corner = spec.grid.window_corner(last, spec.window)
        inputs = Inputs(segments.readings, segments.offset, spec.centre(corner))
        window, std = self._model.predict(inputs)
        share, outside = envelope.doubt(spec, self._model.envelope, inputs, segments.remoteness)
        interpolated = envelope.is_interpolated(segments.remoteness)

        def among(which: NDArray) -> str:
            return f" in {which.sum()} of {len(which)} windows" if len(which) > 1 else ""

        for reason, which in envelope.departures(spec, self._model.envelope, inputs):
            warn(f"The track is unlike those that {spec.name} was trained on{among(which)}: {reason}.")
        if outside.any():
            warn(f"The fields are NaN{among(outside)}, as the track ends outside the domain or lies mostly there.")
        if interpolated.any():
            done = (
                "the error bars are widened"
                if std is not None
                else f"the fields are NaN, as {spec.name} has no error bars"
            )
            warn(
                f"The readings are mostly interpolated{among(interpolated)}, so {done}. "
                f"The model expects a reading every {spec.dt:.4g} time units."
            )
        void = outside | (interpolated & (std is None))
        if later is not None:
            unreliable = (void | interpolated)[:, None, None]
            later = later._replace(values=np.where(unreliable, np.nan, later.values))
            extra_std, changed = watched(spec, window, std, later, segments.time)
            if changed.any():
                warn(CHANGED if std is not None else CHANGED.replace(WIDENED, ""))
            std = None if std is None else np.hypot(std, extra_std.astype(std.dtype)[:, :, None, None])
        blank = self._solid[corner[:, 1], corner[:, 0]][:, None] | void[:, None, None, None]
        if std is not None:
            added = (share[:, None] * np.array(spec.std)).astype(std.dtype)[:, :, None, None]
            std = np.where(blank, np.nan, np.hypot(std, added))
        fields = windows.fields(spec, np.where(blank, np.nan, window), std)
        result = windows.to_dataset(spec, fields, corner, last + spec.grid.corner, segments.time, axis)
        result.attrs["notes"] = spelled("\n".join(notes))
        return result


def trained_model(workdir: str | os.PathLike, model: str) -> Trained:
    checkpoints = storage.user_path(workdir) / "checkpoints"
    adapted.require_finished(checkpoints.parent)
    if not (checkpoints / model / "model.json").is_file():
        others = sorted(path.parent.name for path in checkpoints.glob("*/model.json"))
        remedy = (
            f"It has {', '.join(others)}." if others else "Name the work folder of a run that has finished training."
        )
        raise UserError(f"{workdir} holds no trained {model}. {remedy}")
    return adapted.read_model(checkpoints / model)


@public
def load(workdir: str | os.PathLike, model: str = "t2f_plus") -> Reconstructor:
    """The trained `model` of a work folder. Only checkpoints/MODEL is read."""
    return Reconstructor(trained_model(workdir, model))
