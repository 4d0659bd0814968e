"""CF trajectories, in NetCDF, Zarr or a Dataset: single, (trajectory, obs) arrays, and contiguous or indexed ragged.

A file may have several clocks. The positions go with the one that shares their dimension.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import dates, files, names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.columns import depths, positions, sensors, times, vehicles
from t2f_jax.io.tracks.formats import own_output
from t2f_jax.io.tracks.log import Log, words
from t2f_jax.io.tracks.options import TRACK, TrackOptions

_ROW_SIZES = ("rowsize", "rowsizes", "count", "counts", "nobs", "numobs", "obscount", "particlecount")


class Variable(NamedTuple):
    """`sizes` leaves out axes of length 1, and the axis along the letters of a name."""

    label: Label
    sizes: dict[str, int]
    attributes: Mapping[str, Any]
    load: Callable[[], NDArray]
    is_dates: bool = False

    def values(self, source: str) -> NDArray:
        size = math.prod(self.sizes.values())
        files.require(size, 10 * files.READINGS, f"{source} declares {{}} values of {self.label.name}", "Split it.")
        return self.load().reshape(tuple(self.sizes.values()))


def _variable(name: str, sizes: dict[str, int], attributes: Mapping[str, Any], load: Callable[[], NDArray]) -> Variable:
    label = files.label(name, SimpleNamespace(**attributes))
    if not label.standard_name:
        spelled = "_".join(str(attributes.get("long_name", "")).lower().split())
        label = label._replace(standard_name=spelled if spelled in ("time", "longitude", "latitude") else "")
    return Variable(label, {axis: size for axis, size in sizes.items() if size != 1}, attributes, load)


def _is_row_size(variable: Variable, sizes: dict[str, int]) -> bool:
    """Whether it counts the readings along `sizes` that belong to each vehicle, or in a particle model to each time."""
    declared = variable.attributes.get("sample_dimension") in sizes or "ragged_row_count" in variable.attributes
    one_axis_each = len(sizes) == len(variable.sizes) == 1 and variable.sizes != sizes
    return one_axis_each and (declared or names.key(variable.label.name) in _ROW_SIZES)


def _instances(variables: list[Variable], sizes: dict[str, int], source: str) -> tuple[str, NDArray] | None:
    """Of a ragged file: the axis by which the readings are grouped, and each reading's place along it."""
    count = math.prod(sizes.values())
    for variable in variables:
        if "instance_dimension" in variable.attributes and variable.sizes == sizes:
            return variable.attributes["instance_dimension"], np.nan_to_num(variable.values(source)).astype(int)
    counters = [variable for variable in variables if _is_row_size(variable, sizes)]
    for variable in counters:
        if (lengths := np.nan_to_num(variable.values(source)).astype(int)).sum() == count:
            return next(iter(variable.sizes)), np.repeat(np.arange(len(lengths)), lengths)
    for variable in counters:
        if variable.attributes.get("sample_dimension", next(iter(sizes))) in sizes:
            counted = np.nansum(variable.values(source))
            raise UserError(
                f"{source}: {variable.label.name} counts {counted:.0f} of {count} readings. Export it again."
            )
    return None


def _is_grouped(variables: list[Variable], readings: dict[str, int], groups: dict[str, int], source: str) -> bool:
    """Whether a ragged file assigns each entry along `readings` to one along `groups`."""
    return any(
        (v.sizes == readings and [v.attributes.get("instance_dimension")] == list(groups))
        or (v.sizes == groups and _is_row_size(v, readings) and np.nansum(v.values(source)) == sum(readings.values()))
        for v in variables
    )


def _reading_axes(variables: list[Variable], place: dict[str, int], clock: dict[str, int], source: str) -> dict | None:
    """The axes along which readings lie, if positions along `place` can go with a clock along `clock`."""
    both = place | clock
    if any(variable.sizes.keys() >= both.keys() for variable in variables):
        return both
    return next((a for a, b in ((place, clock), (clock, place)) if _is_grouped(variables, a, b, source)), None)


def _clock_rank(variable: Variable) -> int | None:
    if (fit := times.rank(variable.label)) is not None:
        return fit
    if names.key(variable.label.name) == "t" and not units.parse(variable.label.unit, "T"):
        return 30
    return 40 if variable.is_dates or units.has_epoch(variable.label.unit) else None


def _is_measured(variable: Variable) -> bool:
    fits = sensors.velocity_rank(variable.label), sensors.temperature_rank(variable.label)
    return fits != (None, None) and _clock_rank(variable) is None


def _choose_clock(variables: list[Variable], place: dict[str, int], source: str) -> Variable | None:
    """The best named of those that fit the positions. For moorings, it is the one along which they measure."""
    clocks = [v for v in variables if _clock_rank(v) is not None]
    clocks = [v for v in clocks if v.sizes] or [v for v in clocks if times.rank(v.label) is not None]

    def order(clock: Variable) -> tuple:
        axes = _reading_axes(variables, place, clock.sizes, source)
        moored = axes and axes != place and any(_is_measured(v) and v.sizes.keys() >= axes.keys() for v in variables)
        return axes is None, not moored, _clock_rank(clock), -math.prod(clock.sizes.values())

    return min(clocks, key=order, default=None)


def _as_dates(clock: Variable, source: str) -> NDArray:
    values = clock.values(source)
    if values.dtype.kind in "fiu":
        values = dates.from_numbers(values.astype(float), clock.label.unit, clock.attributes.get("calendar", ""))
    return values


def _merge_clocks(variables: list[Variable], fixes: Variable, source: str, notes: list[str]) -> list[Variable]:
    """If all sensors have another clock than the fixes, both become one axis, with the sensors' rows last.

    Those rows have no position, and will be placed between the fixes.
    """
    measured = [v for v in variables if _is_measured(v) and v.sizes]
    if len(fixes.sizes) != 1 or not measured or any(v.sizes.keys() & fixes.sizes.keys() for v in measured):
        return variables
    sizes = min(measured, key=lambda v: sensors.velocity_rank(v.label) is None).sizes
    own = [v for v in variables if v.sizes == sizes and len(sizes) == 1 and _clock_rank(v) is not None]
    if not own:
        return variables
    clock = min(own, key=lambda v: _clock_rank(v) or 0)
    both = [_as_dates(fixes, source), _as_dates(clock, source)]
    if any(each.dtype.kind != "M" for each in both):
        return variables
    notes.append(f"The fixes are timed by {fixes.label.name}, and the sensors by {clock.label.name}.")
    merged = dict.fromkeys(fixes.sizes, sum(map(len, both)))

    def padded(variable: Variable) -> Variable:
        ends = (0, len(both[1])) if variable.sizes == fixes.sizes else (len(both[0]), 0)

        def load() -> NDArray:
            values = variable.values(source)
            return np.pad(values.astype(float if values.dtype.kind in "fiub" else object), ends, constant_values=np.nan)

        return variable._replace(sizes=merged, load=load)

    others = [padded(v) if v.sizes in (fixes.sizes, sizes) else v for v in variables if _clock_rank(v) is None]
    return [
        Variable(Label(fixes.label.name, "", "time"), merged, {"zone": True}, lambda: np.concatenate(both)),
        *others,
    ]


class _Layout(NamedTuple):
    """`sizes` has the axes along which the readings lie, the vehicles' first. `roles` has x, y and the clock."""

    variables: list[Variable]
    sizes: dict[str, int]
    roles: dict[str, Variable]


def _layout(variables: list[Variable], source: str, options: TrackOptions, notes: list[str]) -> _Layout:
    def look(index: int) -> NDArray:
        small = len(variables[index].sizes) <= 2 and math.prod(variables[index].sizes.values()) <= files.READINGS
        return variables[index].values(source).ravel() if small else np.zeros(0)

    probe = Log(source, [v.label for v in variables], look, options)
    x, y = (variables[index] for index in positions.columns(probe))
    clock = variables[probe.roles["time"]] if "time" in probe.roles else _choose_clock(variables, x.sizes, source)
    steps = clock.sizes if clock else {}
    sizes = _reading_axes(variables, x.sizes or y.sizes, steps, source)
    if len(sizes or ()) > 2 or (x.sizes and y.sizes and x.sizes != y.sizes):
        raise UserError(
            f"{source} is not a track: its variables lie along {', '.join(x.sizes | y.sizes | steps)}. A gridded flow "
            f"is the input of --mode=import; for a track, name variables along one axis with {TRACK}columns=..."
        )
    if sizes is None and probe.given.get("time") == "none":
        sizes = x.sizes
    if sizes is None and len(steps) == 1 and list(steps.values()) == list(x.sizes.values()):
        notes.append(f"{min(steps)} and {min(x.sizes)} are equally long, and were taken to be one axis.")
        aligned = [v._replace(sizes=x.sizes) if v.sizes == steps else v for v in variables]
        return _layout(aligned, source, options, notes)
    if sizes is None:
        raise UserError(
            f"{source} has its positions along {', '.join(x.sizes)} and its time along {', '.join(steps)}, and nothing "
            f"joins them. Name their own clock with {TRACK}columns=time=NAME, or give {TRACK}columns=time=none."
        )
    on_fixes = clock is not None and clock.sizes == x.sizes and not options.drifting and "time" not in probe.roles
    if clock and on_fixes and (merged := _merge_clocks(variables, clock, source, notes)) is not variables:
        return _layout(merged, source, options, notes)
    files.require(math.prod(sizes.values()), files.READINGS, f"{source} declares {{}} readings", "Split it.")

    roles = {"x": x, "y": y}
    if clock and "time" not in probe.given:
        others = [v for v in variables if v.sizes not in ({}, steps) and times.rank(v.label) is not None]
        if others:
            listed = names.listing((v.label.name for v in others), 4)
            notes.append(f"{clock.label.name} is the clock of the positions, so it was chosen over {listed}.")
        # Clocks without an origin are left to be judged by their values, as a table's are.
        if others or "time" in probe.roles or clock.is_dates or units.has_epoch(clock.label.unit):
            roles["time"] = clock
    if steps and "time" not in roles:  # a single time, such as that of the launch, is no clock beside one that runs
        variables = [v for v in variables if v.sizes or times.rank(v.label) is None]
    fleet = {axis for v in variables if "cf_role" in v.attributes for axis in v.sizes}
    along_track = {*(steps if len(steps) == 1 else ()), "obs", "time"}
    return _Layout(
        variables, dict(sorted(sizes.items(), key=lambda a: (a[0] not in fleet, a[0] in along_track))), roles
    )


def _log(variables: list[Variable], source: str, options: TrackOptions) -> Log:
    notes: list[str] = []
    variables, sizes, settled = _layout(variables, source, options, notes)
    count = math.prod(sizes.values())
    axis, owners = _instances(variables, sizes, source) or ("", None)
    if len(sizes) == 2:
        axis, owners = next(iter(sizes)), np.repeat(np.arange(next(iter(sizes.values()))), list(sizes.values())[1])
    usable = [v for v in variables if not v.sizes or v.sizes.keys() & sizes.keys() or list(v.sizes) == [axis]]

    def level(name: str, size: int) -> int:
        along = [v for v in variables if list(v.sizes) == [name]]
        named = [v for v in along if v.label.name == name or words(v.label.name) & {"depth", "z", "height"}]
        levels = named[0].values(source).astype(float) if named else np.arange(size)
        if not options.depth:
            raise depths.several_levels_error(source, name, levels)
        index = int(np.nanargmin(abs(levels - float(options.depth))))
        if (note := f"The readings at {name} {levels[index]:g} were kept.") not in notes:
            notes.append(note)
        return index

    def cells(index: int) -> NDArray:
        variable = usable[index]
        own, extra = dict(variable.sizes), [name for name in variable.sizes if name not in sizes]
        if owners is not None and list(own) == [axis]:
            return variable.values(source)[owners]
        if extra and index not in log.roles.values():
            return np.full((count, 0), np.nan)
        if len(extra) == 1:
            values = variable.values(source).take(level(extra[0], own[extra[0]]), list(own).index(extra[0]))
            del own[extra.pop()]
        else:
            values = variable.values(source)
        patch = [own[name] for name in extra]
        values = values.transpose([list(own).index(name) for name in (*sizes, *extra) if name in own])
        values = values.reshape([own.get(name, 1) for name in sizes] + patch)
        return np.broadcast_to(values, (*sizes.values(), *patch)).reshape(count, *patch)

    attributes = {index: variable.attributes for index, variable in enumerate(usable)}
    levelled = any(v.sizes.keys() - sizes.keys() - {axis} for v in usable)
    log = Log(source, [v.label for v in usable], cells, options, notes, attributes=attributes, depth_selected=levelled)
    log.roles |= {role: index for role, v in settled.items() for index, each in enumerate(usable) if each is v}
    log.depth_averaged = positions.has_place_of_current([v.label for v in variables], options)
    if len(sizes) == 1 and "time" in settled and list(settled["time"].sizes) == [axis]:
        return log  # a particle model groups its readings by time, and a column tells the particles apart
    roles = [i for i, v in enumerate(usable) if v.attributes.get("cf_role") in ("trajectory_id", "timeseries_id")]
    if owners is not None:
        ranks = {i: vehicles.rank(v.label) for i, v in enumerate(usable) if list(v.sizes) == [axis]}
        roles += sorted(
            (i for i in ranks if ranks[i] is not None),
            key=lambda i: 0 if usable[i].label.name.lower() == "id" else ranks[i] or 0,
        )
        # Names that repeat or are blank, such as a WMO number that was used again, do not tell vehicles apart.
        roles = [i for i in roles if len(set(log.categories(i)[1]) - {""}) == len(np.unique(owners))]
    log.vehicle_ids = log.cells(roles[0]) if roles else owners
    return log


def _on_flat_mesh(variables: list[Variable], attributes: Mapping[str, Any]) -> list[Variable]:
    """Parcels calls its positions lon and lat, in degrees, even where they are metres."""
    if str(attributes.get("parcels_mesh")) != "flat":
        return variables
    return [v._replace(label=v.label._replace(unit="m")) if v.label.name in ("lon", "lat") else v for v in variables]


def from_dataset(dataset: Any, source: str, options: TrackOptions) -> Log:
    variables = [
        _variable(str(name), dict(v.sizes), v.attrs, v.to_numpy)._replace(is_dates=v.dtype.kind == "M")
        for name, v in dataset.variables.items()
    ]
    return _log(_on_flat_mesh(variables, dataset.attrs), source, options)


def _from_file(stored: Any, count_axes: set[str]) -> Variable:
    import netCDF4

    sizes = dict(zip(stored.dimensions, stored.shape, strict=True))
    letters = stored.dtype == "S1" and stored.ndim > 0 and stored.dimensions[-1] not in count_axes
    if letters:
        sizes.popitem()

    def load() -> NDArray:
        values: Any = np.ma.asarray(stored[...])
        if values.dtype == "S1":
            values = np.ma.filled(values, b"")
            return netCDF4.chartostring(values) if letters else values
        return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)

    return _variable(stored.name, sizes, {name: stored.getncattr(name) for name in stored.ncattrs()}, load)


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    with contextlib.ExitStack() as stack:
        dataset = files.open_dataset(path, stack)
        attributes = {name: dataset.getncattr(name) for name in dataset.ncattrs()}
        own_output.refuse_by_source(path, attributes)
        stored = list(dataset.variables.values())
        count_axes = {axis for variable in stored if variable.dtype != "S1" for axis in variable.dimensions}
        variables = [_from_file(variable, count_axes) for variable in stored]
        yield _log(_on_flat_mesh(variables, attributes), str(path), options)


@contextlib.contextmanager
def open_zarr(path: Path, options: TrackOptions) -> Iterator[Log]:
    """A folder or a zip archive."""
    import xarray as xr

    zarr = files.library("zarr", "Zarr stores")
    with (zarr.storage.LocalStore if path.is_dir() else zarr.storage.ZipStore)(path, read_only=True) as store:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about stray files, and features not yet in the specification
                # While Parcels runs, the consolidated list of the arrays is out of date.
                dataset = xr.open_dataset(
                    store, engine="zarr", consolidated=False, decode_times=False, decode_timedelta=False
                )
        except (KeyError, ValueError, FileNotFoundError) as error:
            raise files.damaged(path, "a Zarr store with named dimensions", error) from None
        own_output.refuse_by_source(path, dataset.attrs)
        yield from_dataset(dataset, str(path), options)
