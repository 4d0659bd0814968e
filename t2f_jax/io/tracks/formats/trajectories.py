"""CF trajectories, in a file or a Dataset: single, (trajectory, obs) arrays, contiguous ragged and indexed ragged."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.columns import depths, positions, times, vehicles
from t2f_jax.io.tracks.log import Log, words
from t2f_jax.io.tracks.options import TRACK, TrackOptions

_ROW_SIZES = ("rowsize", "rowsizes", "count", "counts", "nobs", "numobs", "obscount")


class Variable(NamedTuple):
    """`sizes` leaves out axes of length 1, and the axis along the letters of a name."""

    label: Label
    sizes: dict[str, int]
    attributes: Mapping[str, Any]
    load: Callable[[], NDArray]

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


def _instances(variables: list[Variable], sizes: dict[str, int], source: str) -> tuple[str, NDArray] | None:
    """Of a ragged file: the axis that lists the vehicles, and each reading's place along it."""
    count = math.prod(sizes.values())
    for variable in variables:
        if "instance_dimension" in variable.attributes and variable.sizes == sizes:
            return variable.attributes["instance_dimension"], np.nan_to_num(variable.values(source)).astype(int)
    for variable in variables if len(sizes) == 1 else ():
        declared = variable.attributes.get("sample_dimension") in sizes
        if len(variable.sizes) != 1 or variable.sizes == sizes:
            continue
        if declared or names.key(variable.label.name) in _ROW_SIZES:
            lengths = np.nan_to_num(variable.values(source)).astype(int)
            if lengths.sum() != count:
                raise UserError(
                    f"{source}: {variable.label.name} counts {lengths.sum()} of {count} readings. Export it again."
                )
            return next(iter(variable.sizes)), np.repeat(np.arange(len(lengths)), lengths)
    return None


def _axes(variables: list[Variable], source: str, options: TrackOptions) -> dict[str, int]:
    """The axes along which the readings lie, the vehicles' first."""
    probe = Log(source, [v.label for v in variables], lambda index: np.zeros(0), options)
    x, y = (variables[index].sizes for index in positions.columns(probe))
    clocks = [probe.roles["time"]] if "time" in probe.roles else probe.best_candidates(times.rank)
    clocks = clocks or probe.best_candidates(lambda label: 0 if names.key(label.name) == "t" else None)
    time = variables[clocks[0]].sizes if clocks else {}
    sizes = x | y | time
    if len(sizes) > 2 or (x and y and x != y):
        raise UserError(
            f"{source} is not a track: its variables lie along {', '.join(sizes)}. A gridded flow is the "
            f"input of --mode=import; for a track, name variables along one axis with {TRACK}columns=..."
        )
    files.require(math.prod(sizes.values()), files.READINGS, f"{source} declares {{}} readings", "Split it.")
    listed = {axis for v in variables if "cf_role" in v.attributes for axis in v.sizes}
    steps = {*(time if len(time) == 1 else ()), "obs", "time"}
    return dict(sorted(sizes.items(), key=lambda item: (item[0] not in listed, item[0] in steps)))


def _log(variables: list[Variable], source: str, options: TrackOptions) -> Log:
    lasting = [v for v in variables if v.sizes and times.rank(v.label) is not None]
    variables = [v for v in variables if v.sizes or not lasting or times.rank(v.label) is None]
    sizes = _axes(variables, source, options)
    count, notes = math.prod(sizes.values()), []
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


def from_dataset(dataset: Any, source: str, options: TrackOptions) -> Log:
    variables = [
        _variable(str(name), dict(variable.sizes), variable.attrs, variable.to_numpy)
        for name, variable in dataset.variables.items()
    ]
    return _log(variables, source, options)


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
        stored = list(files.open_dataset(path, stack).variables.values())
        count_axes = {axis for variable in stored if variable.dtype != "S1" for axis in variable.dimensions}
        yield _log([_from_file(variable, count_axes) for variable in stored], str(path), options)
