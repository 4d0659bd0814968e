"""The one step from any format's frames to a record: even axes, consistent units and NaN for no value."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.fields import resampling
from t2f_jax.io.fields.arrays import masks
from t2f_jax.io.fields.geometry.orientation import Orientation
from t2f_jax.io.fields.geometry.regrid import Regrid
from t2f_jax.io.fields.part import Places
from t2f_jax.io.fields.series import Series
from t2f_jax.io.parsing import dates, files, fill_values, units
from t2f_jax.io.parsing.options import FLOW, ImportOptions
from t2f_jax.io.parsing.units import Unit
from t2f_jax.io.record_writing import Layout

DEFAULT_MAX_GAP = 2
_EXAMPLES = {"time": "h", "x": "mm", "u": "m/s"}
_CELSIUS = Unit("K", 1.0, 273.15)


class Normaliser:
    """Gives single frames in consistent units on an even grid.

    Attributes:
      kept: the series' indices of the frames.
      time: of those frames, in seconds since the `epoch` if they are dated.
      stored: the coordinate system, if the source is a record that this package wrote.
      notes: what was understood.
      regrid: the way to the grid, once `place` has chosen it.
    """

    def __init__(self, series: Series, options: ImportOptions) -> None:
        self._series, self._options, self.notes = series, options, series.notes
        self.stored = series.first.crs if not options.units else None
        self._units = self._parse_units()
        self.kept = range(len(series.time))[options.frame_slice()]
        if not self.kept:
            raise UserError(f"{FLOW}frames={options.frames} keeps none of the {len(series.time)} frames.")
        if options.frames:
            self.notes.append(f"Kept {len(self.kept)} of {len(series.time)} frames.")
        self.time, self.epoch = self._time()
        self._senses = dict(series.senses)
        if self._units.get("x") == Unit("px") and not series.senses.get("y"):
            self._senses["y"] = "image"
        self._settle_images(self.time)
        self.file_units = dict(self._units)
        self._land: dict[str, NDArray] = {}

    def orientation(self, places: Mapping[str, Places], notes: list[str]) -> Orientation:
        if self.stored:  # it is already on its map
            places = {name: Places(own.kind, own.x, own.y) for name, own in places.items()}
        return Orientation(places, self.file_units, self._senses, self._options, self._series.name, notes)

    def place(self, places: Mapping[str, Places], orientation: Orientation, notes: list[str]) -> None:
        self.regrid = Regrid(places, orientation, self._options.columns, self._series.name, notes)
        self._staggered = {name for name, own in places.items() if not own.same(places["u"])}
        in_kilometres = self.file_units.get("x", Unit("")).base == "m" and np.ptp(self.regrid.x) > 1000
        medium = self._series.medium
        self._is_sea = medium in ("", "water") if orientation.is_geographic else medium == "water" and in_kilometres

    def find_land(self, frames: Sequence[int]) -> None:
        """In a sea, cells that are still in these frames, and in some from the whole series, become land.

        Elsewhere a zero may be a wall or a fluid at rest, and stays.
        """
        self._land = {}
        if self.stored or self._options.missing or not self._is_sea:
            return
        spread = np.linspace(len(self._series.time) - 1, 0, 9).round().astype(int).tolist()
        indices = dict.fromkeys([*spread, *(self.kept[index] for index in frames)])
        values = (self._read_values(index, collections.Counter())[0] for index in indices)
        self._land = masks.zero_land(values, self._staggered)
        note = (
            f"Cells where u and v are always exactly 0 were taken as land, and are NaN; {FLOW}missing=none keeps them."
        )
        if self._land and note not in self.notes:
            self.notes.append(note)

    def coordinate_system(self, orientation: Orientation) -> CoordinateSystem:
        if orientation.crs.origin:
            self._units |= {name: Unit("m") for name in "xy" if self._units.get(name, Unit("")).base != "m"}
        return self._label_units(orientation.crs, self.epoch)

    def _parse_units(self) -> dict[str, Unit]:
        """The known units of the files. A record of this package is already consistent."""
        if self.stored:
            return {}
        stated = {name: unit for name, unit in self._series.units.items() if not units.is_blank(unit)}
        for first, second in ("xy", "yx", "uv", "vu"):
            if first in stated:
                stated.setdefault(second, stated[first])
        known = {}
        for name, text in (stated | self._options.given_units()).items():
            if name not in ("time", "x", "y", *self._series.fields):
                continue
            if unit := units.parse(text, name) or units.parse_image(text, name):
                known[name] = unit
            elif not units.is_blank(text):
                self.notes.append(f"{name} is in {text!r}, which is not converted; {FLOW}units={name}=UNIT names it.")
        if self._options.pixel_size:
            return dict.fromkeys("xy", Unit("px")) | dict.fromkeys("uv", Unit("px/frame")) | known
        return known

    def _time(self) -> tuple[NDArray, str | None]:
        series, step = self._series, self._options.frame_dt
        time, given = series.time, self._options.given_units().get("time", "")
        if step:
            if series.timed:
                self.notes.append(f"{FLOW}frame_dt={step:g} replaces the times in the files.")
            time = step * (np.arange(len(time)) if series.timed else time)
            physical = "x" in self._units or "u" in self._units or "time" in self._units
            if not given and physical:
                self._units["time"] = Unit("s")
        elif not series.timed and len(self.kept) > 1:
            raise UserError(
                f"{series.name} holds no time, and there are {len(time)} frames. Give the time between "
                f"frames with {FLOW}frame_dt=STEP, in seconds if the files have units."
            )
        elif series.timed:
            time = resampling.remove_rounding(time, series.rounding, self.notes)
        time = time[self._options.frame_slice()]
        if time.dtype.kind != "M":
            time = dates.from_numbers(time, units.with_since(given), series.first.calendar)
        if time.dtype.kind == "M" and self.stored and self.stored.epoch:
            return self.stored.to_seconds(time), self.stored.epoch
        if time.dtype.kind == "M":
            self._units["time"] = Unit("s")
            whole = time[0].astype("datetime64[s]")
            return (time - time[0]) / np.timedelta64(1, "s"), str(whole if whole == time[0] else time[0])
        return time * self._units.get("time", Unit("")).scale, None

    def _settle_images(self, time: NDArray) -> None:
        options = self._options
        files_step = np.median(np.diff(time)) / self.kept.step if len(time) > 1 else options.frame_dt
        self._units = calibrate_units(self._units, files_step, options, self._series.name, self.notes)

    def _label_units(self, orientation: CoordinateSystem, epoch: str | None) -> CoordinateSystem:
        """Also settles `_changes`, the pair of units that each field is converted between."""
        known, density = self._units, self._options.density
        self._changes = {name: (known[name], Unit(known[name].base)) for name in self._series.fields if name in known}
        labels = dict(self.stored.units) if self.stored else {name: unit.base for name, unit in known.items()}
        labels = {name: label for name, label in labels.items() if not re.search("px|frame", label)}
        if "T" in known and 0 < known["T"].offset < 274:
            self._changes["T"], labels["T"] = (known["T"], _CELSIUS), "degC"
        if density and "p" in self._series.fields:
            if labels.get("p") == "m2/s2":
                raise UserError(f"p in {self._series.name} is already kinematic. Leave out {FLOW}density.")
            self._changes["p"] = Unit("", known.get("p", Unit("")).scale / density), Unit("")
            labels |= {"p": "m2/s2"} if "p" in labels else {}
            self.notes.append(f"p was divided by the density {density:g}.")
        elif labels.get("p") == "Pa":
            self.notes.append(f"p is in Pa; for a physics loss, make it kinematic with {FLOW}density=KG_PER_M3.")
        if self.stored:
            return dataclasses.replace(self.stored, units=labels)
        if scaled := [f"{name} by {unit.scale:g}" for name, unit in known.items() if unit.scale != 1]:
            self.notes.append(f"To reach SI units, multiplied {', '.join(scaled)}.")
        needed = ("time", "x", "u") if len(self.kept) > 1 else ("x", "u")
        unknown = [name for name in needed if name not in known]
        example = ",".join(f"{name}={_EXAMPLES[name]}" for name in unknown)
        if len(unknown) == len(needed):
            self.notes.append(f"No units are known, so all is taken as consistent; else give {FLOW}units={example}.")
        elif unknown:
            self.notes.append(
                f"Warning: no unit is known for {' and '.join(unknown)}, whose numbers were kept. The record "
                "is consistent only if they are in s, m and m/s; otherwise give them, as in "
                f"{FLOW}units={example}."
            )
        return CoordinateSystem(labels, orientation.origin, epoch, orientation.projection)

    def _read_values(self, index: int, filled: collections.Counter) -> tuple[resampling.Frame, dict[str, Places]]:
        """One of the series' frames on its own grids, with NaN for its fill values, which are counted."""
        (raw, places), missing = self._series.read(index), self._options.missing
        marks = {
            name: fill_values.marked(values, missing, name != "p" and not self.stored) for name, values in raw.items()
        }
        if missing not in ("", "none") and float(missing) == 0 and "u" in raw and "v" in raw:
            # One component alone is often truly 0.
            still = marks["u"] & marks["v"] if places["u"].same(places["v"]) else None
            marks |= {name: still for name in raw if still is not None and places[name].same(places["u"])}
        frame = {}
        for name, values in raw.items():
            filled[name] += int(marks[name].sum())
            frame[name] = np.where(marks[name] | np.isinf(values), np.nan, values)
        return frame, places

    def read(self, index: int, filled: collections.Counter) -> resampling.Frame:
        (raw, places), frame = self._read_values(self.kept[index], filled), {}
        for name, values in raw.items():
            values = np.where(self._land[name], np.nan, values) if name in self._land else values
            if not np.isnan(values).all():
                frame[name] = units.convert(values, *self._changes[name]) if name in self._changes else values
        return self.regrid.apply(frame, places)


class Flow(Normaliser):
    """A record at even times that is ready to stream. More `notes` are added once the frames have streamed.

    Attributes:
      layout: its axes, fields and coordinate system.
    """

    def __init__(self, series: Series, options: ImportOptions) -> None:
        super().__init__(series, options)
        orientation = self.orientation(series.places, self.notes)
        self.place(series.places, orientation, self.notes)
        time, self._position = resampling.even_times(self.time, series.name, self.notes)
        self.layout = Layout(time, self.regrid.y, self.regrid.x, series.fields, self.coordinate_system(orientation))
        files.require_grid(len(self.layout.x) * len(self.layout.y), len(time), series.name)
        remedy = f"Keep fewer frames with {FLOW}frames=START:STOP:STEP."
        files.require(self.layout.nbytes, files.RECORD_BYTES, f"{series.name} declares {{}} bytes", remedy)
        self.find_land(range(len(self.kept)))
        self._summarise()
        self.notes[:] = map(files.printable, self.notes)
        self._first = self.read(0, collections.Counter()).get("u")  # a hollow file is refused before any is written

    def _summarise(self) -> None:
        layout = self.layout
        self.notes.append(
            f"The record has {', '.join(layout.fields)} in {len(layout.time)} frame(s) of "
            f"{len(layout.x)} x {len(layout.y)} cells (x by y)."
        )
        for name in ("time", "x", "y"):
            axis, unit = getattr(layout, name), layout.crs.units.get(name, "")
            if len(axis) > 1:
                since = f" since {layout.crs.epoch} UTC" if name == "time" and layout.crs.epoch else ""
                end = f"{axis[-1]:g} {unit}".strip()
                self.notes.append(f"{name} runs from {axis[0]:g} to {end}{since} in steps of {axis[1] - axis[0]:g}.")

    def frames(self) -> Iterator[dict[str, NDArray]]:
        """{name: (y, x) float32} for each time, holding only a few frames in memory."""
        layout = self.layout
        new_notes: list[str] = []
        filled: collections.Counter = collections.Counter()
        max_gap = self._options.max_gap if self._options.max_gap >= 0 else 0 if self.stored else DEFAULT_MAX_GAP
        gaps = np.zeros(layout.shape[1:], int)
        total, last, count = np.zeros(layout.shape[1:]), np.zeros(layout.shape[1:]), len(layout.time)
        for frame in resampling.even_frames(
            lambda index: self.read(index, filled),
            self._position,
            layout.shape,
            layout.fields,
            max_gap,
            new_notes,
        ):
            gaps += np.isnan(frame["u"]) | np.isnan(frame["v"])
            total += last
            last = frame["u"]
            yield {name: np.ascontiguousarray(values, np.float32) for name, values in frame.items()}

        if (gaps == count).all():
            raise UserError(
                f"{self._series.name} holds no velocity: every value is missing. "
                f"Check {FLOW}select, {FLOW}missing and {FLOW}valid."
            )
        if filled.total():
            counts = ", ".join(f"{number} in {name}" for name, number in filled.items() if number)
            new_notes.append(f"Fill values became NaN ({counts}); {FLOW}missing=NUMBER or none says which they are.")
        if gaps.any():
            always, sometimes = (gaps == count).mean(), ((gaps > 0) & (gaps < count)).mean()
            new_notes.append(
                f"{gaps.mean() / count:.1%} of the vectors are NaN: {always:.1%} of the cells always, and "
                f"{sometimes:.1%} in some frames."
            )
        if count > 3 and self._is_mean(last, total / (count - 1)):
            new_notes.append(f"Warning: the last frame is the mean of the others. Leave it out with {FLOW}frames=:-1.")
        self.notes[:] = map(files.printable, [*self.notes, *(note for note in new_notes if note not in self.notes)])

    def _is_mean(self, last: NDArray, mean: NDArray) -> bool:
        """Some PIV programs append the mean. In a steady flow the first frame equals it too."""
        first = mean if self._first is None else self._first
        known = np.isfinite(last + mean + first)
        return bool(known.any() and abs(last - mean)[known].max() < 1e-4 * abs(first - mean)[known].max())


def calibrate_units(
    known: Mapping[str, Unit], frame_step: float, options: ImportOptions, source: object, notes: list[str]
) -> dict[str, Unit]:
    """The units, in metres and seconds as far as the options and the step between frames, which may be 0, allow."""
    physical, pair = dict(known), options.pulse_dt or frame_step
    if options.pulse_dt and not physical.get("u", Unit("")).base.endswith("/frame"):
        raise UserError(
            f"{FLOW}pulse_dt is for velocities in a length a frame, and those of {source} are not known to be. "
            f"Leave it out, or give {FLOW}units=u=px/frame."
        )
    if options.pixel_size and not any(unit.base.startswith("px") for unit in physical.values()):
        raise UserError(f"{source} is not in pixels. Leave out {FLOW}pixel_size, or give {FLOW}units=x=px,u=px/frame.")
    for name, unit in known.items():
        if unit.base.startswith("px") and options.pixel_size:
            unit = Unit(unit.base.replace("px", "m"), unit.scale * options.pixel_size)
        if unit.base.endswith("/frame") and pair:
            unit = Unit(unit.base.replace("frame", "s"), unit.scale / pair)
        physical[name] = unit
    x, u = (physical.get(name, Unit("")).base for name in "xu")
    if x and u and x.startswith("px") != u.startswith("px"):
        raise UserError(
            f"{source} has positions in {x} and velocities in {u}. Give a pixel's size with {FLOW}pixel_size=METRES."
        )
    if u.endswith("/frame"):
        notes.append(f"Warning: u and v stay in {u}; {FLOW}pulse_dt=SECONDS gives the time between the two images.")
    elif known.get("u", Unit("")).base.endswith("/frame") and not options.pulse_dt:
        notes.append(
            f"Warning: u and v are displacements, and were divided by the {pair:g} s between frames. If the two "
            f"images of a pair are closer in time, give {FLOW}pulse_dt=SECONDS."
        )
    if "px" in x + u:
        notes.append(f"Lengths stay in pixels; {FLOW}pixel_size=METRES converts them.")
    return physical
