"""Joining files, one a frame, one a span of time or one a variable, into one sequence of frames."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields import catalogue, inputs, resampling
from t2f_jax.io.fields.arrays import times
from t2f_jax.io.fields.formats import netcdf
from t2f_jax.io.fields.part import FIELDS, Part, Places, Source, Window
from t2f_jax.io.parsing import files, names, units
from t2f_jax.io.parsing.options import FLOW, ImportOptions


@dataclasses.dataclass(frozen=True)
class _Entry:
    path: Source
    fields: tuple[str, ...]
    count: int
    time: NDArray | None
    stated_time: NDArray | None  # as the file counts it


def _counters(paths: list[Path]) -> NDArray | None:
    """The number that counts the files, if exactly one in their names changes and it ascends."""
    numbers_in_names = [inputs.NUMBER.findall(path.name if path.suffix[1:].isdigit() else path.stem) for path in paths]
    if len({len(numbers) for numbers in numbers_in_names}) != 1:
        return None
    table = np.array(numbers_in_names, float).reshape(len(paths), -1)
    changing = table[:, np.ptp(table, axis=0) > 0]
    return changing[:, 0] if changing.shape[1] == 1 and (np.diff(changing[:, 0]) > 0).all() else None


class Series:
    """The frames of all files in order of time, with one file a variable open at once.

    Attributes:
      first: the first file.
      places, units, senses, medium: as in a Part, from the first file that has each.
      time: ascending numbers or dates; if not `timed`, the frames' positions in the sequence.
      rounding: how far the files' type of number has moved a time, at most, times two.
    """

    def __init__(self, paths: Sequence[Source], options: ImportOptions, notes: list[str]) -> None:
        self.options, self.notes, self.name = options, notes, paths[0]
        self.format = catalogue.identify(paths[0])
        self._open: dict[tuple[str, ...], tuple[Source, Part, contextlib.ExitStack]] = {}
        self._paths = paths
        self._others: list[Path] = []
        self._windows: Mapping[str, Window] = {}
        self._readers: dict[tuple[str, ...], Callable[[int], dict[str, NDArray]]] = {}

    def scan(self) -> None:
        """A run's folder also holds its grid and other output. Only if reading fails are the files sorted by that."""
        if self.options.grid:
            self._others = files.matching_paths(self.options.grid)
            if not self._others:
                raise UserError(f"{FLOW}grid={self.options.grid} matches no file. Correct it.")
            if {self.format, *map(catalogue.identify, self._others)} != {catalogue.NETCDF}:
                raise UserError(f"{FLOW}grid joins NetCDF to NetCDF. Merge other formats into one Dataset with xarray.")
        paths, earlier = [path for path in self._paths if isinstance(path, Path)], len(self.notes)
        try:
            return self._scan()
        except UserError:
            if self.format != catalogue.NETCDF or len(paths) < 2 or not (idle := self._without_flow(paths)):
                raise
        self.close()
        self._paths = [path for path in paths if path not in idle]
        self.name = self._paths[0]
        self.notes[earlier:] = [f"There is no flow in {names.listing((path.name for path in idle), 5)}."]
        self._others += [path for path in idle if path not in self._others and netcdf.holds_grid(path)]
        self._scan()

    def _without_flow(self, paths: list[Path]) -> list[Path]:
        """Empty if none of them holds a velocity."""
        held = [netcdf.roles_held(path, self.options) for path in paths]
        unused = {"w"} if any("v" in roles for roles in held) else set()
        idle = [path for path, roles in zip(paths, held, strict=True) if roles <= unused]
        return idle if any(roles & {"u", "v", "velocity"} for roles in held) else []

    def _scan(self) -> None:
        self.units: dict[str, str] = {}
        self.senses: dict[str, str] = {}
        self.places: dict[str, Places] = {}
        self.medium = ""
        self._seen: set[str] = set()
        paths = self._paths
        span = paths[0].name if len(paths) == 1 else f"{len(paths)} files, {paths[0].name} to {paths[-1].name},"
        self.notes.append(f"Reading {span} as {self.format.name}.")
        if self.format.joint:
            paths, self._others = paths[:1], [path for path in paths[1:] if isinstance(path, Path)]
        self.first = self._part(paths[0])
        # Text and image files are slow to open, and if the first is one frame without a time, so are all.
        alike = self.format.slow and self.first.time is None
        self._entries, self.rounding = [], np.inf
        for path in paths:
            part = self.first if alike and self.first.count == 1 else self._part(path)
            time = part.time
            if time is not None and time.dtype.kind != "M" and len(time) and "time" not in self.options.given_units():
                time = times.rebase_times(time, part.units.get("time", ""), part.calendar, self.units.get("time", ""))
            self._entries.append(_Entry(path, part.fields, part.count, time, part.time))
            self.rounding = min(self.rounding, part.rounding) if part.count else self.rounding
        self.fields = tuple(name for name in FIELDS if any(name in e.fields for e in self._entries))
        for name, wanted in self.options.given_names().items():
            if name in FIELDS and wanted != "none" and name not in self.fields:
                raise UserError(f"{self.name} has no variable {wanted}. Correct {FLOW}variables.")
        if absent := [name for name in "uv" if name not in self.fields]:
            raise UserError(
                f"{self.name} gives {', '.join(self.fields)} but no {' or '.join(absent)}. Add the other "
                f"files with a folder or glob, or name the variables with {FLOW}variables=u=NAME,v=NAME."
            )
        files.require_grid(1, sum(entry.count for entry in self._entries if "u" in entry.fields), self.name)
        self._index()

    def _part(self, path: Source) -> Part:
        if self.format.joint and self.places:  # it is all in memory
            return self.first
        for open_path, part, _ in self._open.values():
            if open_path == path:
                return part
        if (other := catalogue.identify(path)) != self.format:
            raise UserError(f"{path} is {other.name}, but {self.name} is {self.format.name}. Narrow --input.")
        with contextlib.ExitStack() as stack:
            part = self.format.read(path, self.options, stack, self._others)
            self._check(path, part)
            if part.fields in self._open:
                self._open[part.fields][2].close()
            self._open[part.fields] = path, part, stack.pop_all()
            self._readers.pop(part.fields, None)
        self._take_notes(part)
        return part

    def _take_notes(self, part: Part) -> None:
        for note in part.notes:
            if note not in self._seen and len(self._seen) < 30:
                self._seen.add(note)
                self.notes.append(note)

    def _check(self, path: Source, part: Part) -> None:
        self.medium = self.medium or part.medium
        for name, own in part.places.items():
            first = self.places.setdefault(name, own)
            if "axes" in (first.kind, own.kind) and not first.same(own):
                raise UserError(
                    f"{path} ({own.size}) is not on the grid of {self.name} ({first.size}): one is cut short "
                    "(truncated) or from another record, or it is a moving mesh. Narrow --input."
                )
        for name, sense in part.senses.items():
            if self.senses.setdefault(name, sense) != sense and sense and not self.options.components:
                if self.senses[name]:
                    raise UserError(f"{path} and {self.name} disagree on the direction of {name}. Narrow --input.")
                self.senses[name] = sense
        for name, unit in part.units.items():
            known = self.units.setdefault(name, unit)
            dated = name == "time" and part.time is not None and part.time.dtype.kind == "M"
            dated |= name == "time" and units.has_epoch(known) and units.has_epoch(unit)
            same = known == unit or (units.parse(known, name) or known) == (units.parse(unit, name) or unit)
            if not (same or dated or name in self.options.given_units()):
                raise UserError(
                    f"{path} has {name} in {unit or 'no unit'}, but an earlier file in {known or 'no unit'}. "
                    f"Export them alike, or give {FLOW}units={name}=UNIT if only the label differs."
                )

    def _index(self) -> None:
        """Sets `time`, and for each field the file and frame at each time."""
        entries = self._entries
        kinds = {"" if entry.time is None else entry.time.dtype.kind for entry in entries}
        stamps = [entry.time for entry in entries if "u" in entry.fields and entry.time is not None]
        stuck = sum(map(len, stamps)) > 1 and len(np.unique(np.concatenate(stamps))) == 1 if len(kinds) == 1 else True
        if len(kinds) == 1 and stamps and resampling.is_blurred(np.concatenate(stamps), self.rounding):
            if not self.options.frame_dt:
                raise UserError(
                    f"The times in {self.name} are 32-bit floats (float32), whose precision of {self.rounding:g} "
                    f"cannot tell the frames apart. If they are evenly spaced, give {FLOW}frame_dt=STEP."
                )
            stuck = True
        self.timed = kinds != {""} and not stuck
        if kinds != {""} and stuck and not self.options.frame_dt:
            raise UserError(
                f"The frames of {self.name} and any files with it have no distinct times of one kind. If "
                f"they follow one another, give {FLOW}frame_dt=STEP; else narrow --input to one record."
            )
        stamped, places = {}, {}
        for name in self.fields:
            own = [(number, entry) for number, entry in enumerate(entries) if name in entry.fields]
            places[name] = np.concatenate(
                [np.column_stack([np.full(e.count, number), np.arange(e.count)]) for number, e in own]
            )
            if self.timed:
                stamped[name] = np.concatenate([e.time for _, e in own if e.time is not None])
            else:
                stamped[name] = np.arange(len(places[name]), dtype=float)
        if not self.timed and len({len(time) for time in stamped.values()}) > 1:
            counts = ", ".join(f"{len(time)} of {name}" for name, time in stamped.items())
            raise UserError(f"The files hold no time and unequal numbers of frames: {counts}. Narrow --input.")
        if not len(stamped["u"]):
            raise UserError(f"{self.name} holds no frames. Export it again.")
        if not all(np.isfinite(time).all() for time in stamped.values()):
            raise UserError(
                f"{self.name} or a file with it has frames without a time. Correct them, or give "
                f"{FLOW}variables=time=none and {FLOW}frame_dt=STEP."
            )
        self.time = np.union1d(stamped["u"], stamped["v"])
        if repeats := len(stamped["u"]) - len(np.unique(stamped["u"])):
            if len(stamps) > 1 and all(np.array_equal(stamp, stamps[0]) for stamp in stamps):
                raise UserError(f"The {len(stamps)} files cover the same times, as separate runs do. Give one.")
            self.notes.append(f"{repeats} frames repeat a time, as after a restart; the later ones were kept.")
        elif (stamped["u"][1:] < stamped["u"][:-1]).any():
            self.notes.append("The frames were put in order of time.")
        self._slots = {}
        for name in self.fields:
            slot = np.searchsorted(self.time, stamped[name]).clip(max=len(self.time) - 1)
            shared = self.time[slot] == stamped[name]
            if name in "uv" and 2 * len(np.unique(slot)) <= len(self.time) and len(self.time) > 1:
                raise UserError(f"u and v in {self.name} and its companions have different times. Narrow --input.")
            self._slots[name] = np.full((len(self.time), 2), -1)
            self._slots[name][slot[shared]] = places[name][shared]
        if not self.timed and len(entries) == len(self.time) > 1:
            self._count_by_name()

    def _count_by_name(self) -> None:
        """Numbers skipped in the files' names are missing frames."""
        counters = _counters([Path(path.name) for path in self._paths])
        if counters is None:
            return
        if self.first.iteration_time and not self.options.frame_dt:
            self.time, self.timed = counters, True
            self.notes.append(
                f"The cells are 1 apart, as in lattice units, so time is the iteration in the files' names; "
                f"{FLOW}frame_dt=STEP sets another."
            )
            return
        steps = np.diff(counters)
        position = (counters - counters[0]) / np.sort(steps)[(len(steps) - 1) // 2]
        if np.allclose(position, np.arange(len(position))):
            return
        whole = np.allclose(position, position.round()) and position[-1] < 2 * len(position)
        if self.format.module == "vtk" or (whole and counters[0] < 1e7):  # longer numbers are dates
            self.time = position
            after = names.listing((p.name for p, s in zip(self._paths, np.diff(position), strict=False) if s > 1.01), 5)
            self.notes.append(f"The numbers in the files' names set the frames' places; they skip after {after}.")
        else:
            self.notes.append("The numbers in the files' names are uneven; the files were taken as consecutive.")

    def crop(self, windows: Mapping[str, Window]) -> None:
        """From now on `read` gives only these windows, one for each field; or all if there are none."""
        self._windows, self._readers = windows, {}

    def _read_part(self, part: Part, frame: int) -> tuple[dict[str, NDArray], dict[str, Places]]:
        if not (windows := self._windows):
            return part.read(frame), part.remeshed(frame) if part.remeshed else part.places
        places = {name: window.places for name, window in windows.items()}
        if not part.windowed:
            return {name: windows[name].cut(v) for name, v in part.read(frame).items() if name in windows}, places
        if part.fields not in self._readers:
            self._readers[part.fields] = part.windowed(windows)
            self._take_notes(part)
        return self._readers[part.fields](frame), places

    def read(self, index: int) -> tuple[dict[str, NDArray], dict[str, Places]]:
        """The fields that there are at one time, and where they lie."""
        frame: dict[str, NDArray] = {}
        where: dict[str, Places] = {}
        slots = {name: tuple(place[index].tolist()) for name, place in self._slots.items()}
        for number, within in set(slots.values()) - {(-1, -1)}:
            entry = self._entries[number]
            part = self._part(entry.path)
            if part.count != entry.count:
                raise UserError(f"{entry.path} has {part.count} frames, not {entry.count}. Narrow --input.")
            then, now = entry.stated_time, part.time
            if self.timed and then is not None and now is not None and then[within] != now[within]:
                raise UserError(f"{entry.path} has changed since it was opened. Start again.")
            with files.reading(entry.path, self.format.name):
                values, own = self._read_part(part, within)
            for name in values:
                if slots.get(name) == (number, within):
                    frame[name], where[name] = values[name], own[name]
        return frame, where

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1][2].close()
