"""A trained model in a user's hands: tracks in, labelled fields out."""

import dataclasses
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from t2f_jax.base.cautions import warn
from t2f_jax.base.errors import UserError
from t2f_jax.base.spelling import public, spelled
from t2f_jax.evaluation.errors import QUANTITIES, quantities
from t2f_jax.models import envelope
from t2f_jax.models.spec import Inputs
from t2f_jax.models.trained import Trained
from t2f_jax.readers.tracks.options import TrackOptions
from t2f_jax.readers.tracks.resample import resample
from t2f_jax.readers.tracks.track import Track, read_tracks
from t2f_jax.samples.segments import LEAST_KNOWN, join
from t2f_jax.workdir import model_files

LARGEST_RESULT = 4e9  # bytes
CHOSEN_RESULT = 5e8  # bytes, where the stride is left to us
LONG_NAMES = {
    "u": "velocity along x",
    "v": "velocity along y",
    "T": "temperature",
    "vorticity": "v_x - u_y",
    "dTdx": "T_x",
    "Q": "Q criterion",
}


class Reconstructor:
    """A track is a mapping or DataFrame of `time`, `x`, `y` and the readings, or the path of a track file.

    Keyword options (columns, units, date_order, missing, encoding, decimal) settle what a file leaves open.
    """

    def __init__(self, model: Trained):
        self._model, self._spec = dataclasses.replace(model, batch_sizes=(1, 10, 100)), model.spec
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
    def reconstruct(self, track: Any, **options: str) -> xr.Dataset:
        """The window around the track's last position, at the time of its last reading."""
        window = self._last_windows([track], options, "time").isel(time=0)
        return window.swap_dims(row="y", column="x")

    @public
    def reconstruct_batch(self, tracks: Iterable[Any], **options: str) -> xr.Dataset:
        """The last window of each track, along the axis `track`, with x (track, column) and y (track, row)."""
        return self._last_windows(list(tracks), options, "track")

    @public
    def reconstruct_along(self, track: Any, stride: int = 0, **options: str) -> xr.Dataset:
        """Windows every `stride` steps up to the last reading, along `time`; vehicle after vehicle, if several."""
        spec, (vehicles, notes) = self._spec, self._read(track, options)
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
        ends = [np.arange(len(vehicle.time) - 1, spec.steps - 2, -stride)[::-1] for vehicle in usable]
        readings, position, time = join([self._segments(*pair) for pair in zip(usable, ends, strict=True)])
        names = np.repeat([vehicle.name for vehicle in usable], [len(each) for each in ends])

        kept = self._known(readings)
        if not kept.any():
            raise UserError(
                f"No stretch of {self.duration:.4g} time units has {LEAST_KNOWN:.0%} of its readings. "
                "Give a fuller track."
            )
        if not kept.all():
            warn(f"{np.sum(~kept)} of {len(kept)} windows fall in gaps of the track and are left out.")
        result = self._windows(readings[kept], position[kept], time[kept], "time")
        result.attrs["notes"] = spelled("\n".join(notes))
        return result.assign_coords(vehicle=("time", names[kept])) if len(vehicles) > 1 else result

    def _read(self, source: Any, options: dict[str, str]) -> tuple[list[Track], list[str]]:
        spec = self._spec
        log = read_tracks(source, spec.reference, spec.channels, TrackOptions.of(**options))
        wanted = (spec.patch, spec.patch)
        for name, values in log.tracks[0].readings.items():
            if (values.shape[1:] or (1, 1)) != wanted:
                raise UserError(
                    f"{spec.name} was trained on readings of shape (step, {spec.patch}, {spec.patch}), and {name} has "
                    f"the shape {values.shape}. For one sensor use t2f_plus, or train with --config.samples.patch=1."
                )
        return [resample(track, spec.dt) for track in log.tracks], log.notes

    def _too_short(self, track: Track) -> str:
        return (
            f"{track.name} spans {track.time[-1] - track.time[0]:.4g} time units; "
            f"this model needs {self.duration:.4g}. "
            "Give a longer track, or train with a shorter segment (samples.steps)."
        )

    def _segments(self, track: Track, ends: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        spec = self._spec
        rows = ends[:, None] + np.arange(1 - spec.steps, 1)
        readings = np.stack([track.readings[name][rows] for name in spec.channels], -1)
        position = np.stack([track.x[rows], track.y[rows]], -1) - spec.grid.corner
        shape = (*rows.shape, spec.patch, spec.patch, -1)
        return readings.reshape(shape).astype(np.float32), position.astype(np.float32), track.time[ends]

    @staticmethod
    def _known(readings: NDArray) -> NDArray:
        return np.isfinite(readings).mean((1, 2, 3)).min(1) >= LEAST_KNOWN

    def _last_windows(self, sources: list[Any], options: dict[str, str], axis: str) -> xr.Dataset:
        if not sources:
            raise UserError("There are no tracks to reconstruct. Give at least one.")
        parts, notes = [], []
        for source in sources:
            (track, *others), said = self._read(source, options)
            if others:
                raise UserError(
                    f"This log holds {1 + len(others)} vehicles. Pass one of them, or use reconstruct_along."
                )
            if len(track.time) < self._spec.steps:
                raise UserError(self._too_short(track))
            parts.append(self._segments(track, np.array([len(track.time) - 1])))
            notes += said
        readings, position, time = join(parts)
        if not (known := self._known(readings)).all():
            which = f"Track {np.argmin(known)}" if len(known) > 1 else "The track"
            raise UserError(
                f"{which} has under {LEAST_KNOWN:.0%} of its last {self._spec.steps} readings. End it before the gap."
            )
        return self._windows(readings, position, time, axis).assign_attrs(notes=spelled("\n".join(notes)))

    def _windows(self, readings: NDArray, position: NDArray, time: NDArray, axis: str) -> xr.Dataset:
        spec, grid = self._spec, self._spec.grid
        corner = grid.window_corner(position[:, -1], spec.window)
        inputs = Inputs(readings, position, spec.centre(corner))
        for reason, which in envelope.departures(spec, self._model.envelope, inputs):
            count = f" in {which.sum()} of {len(which)} windows" if len(which) > 1 else ""
            warn(f"The track is unlike those that {spec.name} was trained on{count}: {reason}.")
        window, std = self._model.predict(inputs)
        solid = self._solid[corner[:, 1], corner[:, 0]][:, None]
        found = jax.device_get(quantities(np.where(solid, np.nan, window), grid))
        fields = {name: np.array(found[name]) for name in QUANTITIES if name in found}
        if std is not None:
            fields |= {
                f"{name}_std": s
                for name, s in zip(spec.channels, np.where(solid, np.nan, std).swapaxes(0, 1), strict=True)
            }

        cells = np.arange(spec.window)
        variables = {name: ((axis, "row", "column"), values, self._attributes(name)) for name, values in fields.items()}
        places = {
            "": (grid.x[corner[:, :1] + cells], grid.y[corner[:, 1:] + cells]),
            "track_": tuple((position[:, -1] + grid.corner).T),
        }
        reference, coordinates = spec.reference, {}
        for prefix, place in places.items():
            for name, side, values in zip(
                "xy",
                ("column", "row"),
                reference.to_degrees(*place) if reference.origin else place,
                strict=True,
            ):
                coordinates[prefix + name] = ((axis, side)[: values.ndim], values, self._attributes(name))
        clock = (
            ((axis,), reference.to_dates(time), {}) if reference.epoch else ((axis,), time, self._attributes("time"))
        )
        return xr.Dataset(variables, {"time": clock, **coordinates}, {"model": spec.name})

    def _attributes(self, name: str) -> dict[str, str]:
        reference, base = self._spec.reference, name.removesuffix("_std")
        units = dict(reference.units)
        if units.get("time") == "s" and units.get("x") == "m":
            units |= {"vorticity": "s-1", "Q": "s-2"} | ({"dTdx": f"{units['T']} m-1"} if "T" in units else {})
        if reference.origin:
            units |= {"x": "degrees_east", "y": "degrees_north"}
        meaning = LONG_NAMES.get(base, base)
        attributes = {"long_name": meaning if base == name else f"standard deviation of the {meaning}"}
        return attributes | ({"units": units[base]} if base in units else {})


@public
def load(workdir: str | os.PathLike, model: str = "t2f_plus") -> Reconstructor:
    """The trained `model` of a work folder. Only checkpoints/MODEL is read."""
    checkpoints = Path(workdir).expanduser() / "checkpoints"
    if not (checkpoints / model / "model.json").is_file():
        others = sorted(path.parent.name for path in checkpoints.glob("*/model.json"))
        remedy = (
            f"It has {', '.join(others)}." if others else "Name the work folder of a run that has finished training."
        )
        raise UserError(f"{workdir} holds no trained {model}. {remedy}")
    return Reconstructor(model_files.read(checkpoints / model))
