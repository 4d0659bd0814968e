"""Logs once they are understood: columns by role, in known units."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.tracks.options import TRACK

CHANNELS = ("u", "v", "T")
Columns = dict[str, NDArray]


class Notes(list[str]):
    """A DataFrame's notes, with the `scaled` of its readings.

    `pandas.concat` drops all `attrs` unless they are equal. Any two Notes are equal, so that the units are kept.
    """

    def __init__(self, notes: Iterable[str] = (), scaled: dict[str, str] | None = None):
        super().__init__(notes)
        self.scaled = scaled or {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Notes) or super().__eq__(other)


class SetAside(list[dict[str, Any]]):
    """The stretches of a DataFrame's logs that were not adrift. Any two are equal, for the same reason as `Notes`."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SetAside) or super().__eq__(other)

    def __deepcopy__(self, memo: dict) -> "SetAside":
        return SetAside(self)  # pandas makes a deep copy of `attrs` for every slice and column


@dataclasses.dataclass(frozen=True)
class Needs:
    """What the caller is after.

    Attributes:
      channels: the readings that must be there, with a time; None takes whichever the log holds.
      dated: whether the times will be set against a calendar; None if that is not known.
      on_earth: whether longitude and latitude may be preferred to a log's x and y.
    """

    channels: Sequence[str] | None = None
    dated: bool | None = None
    on_earth: bool = True


@dataclasses.dataclass
class Readings:
    """One entry a reading.

    Attributes:
      columns: `vehicle` (an index into `names`), `x`, `y`, and where present `time` (dates or numbers) and the
        channels. While they are being tidied, also `point`, from `geometry.points`, and `leg`, which numbers the
        parts of the tracks between stretches that were set aside.
      geographic: whether x and y are degrees of longitude and latitude.
      units: of the columns, where the log states them.
      scaled: the log's own unit, for the columns that were multiplied to reach `units`.
      set_aside: the stretches that were not adrift, as in `read_frame`.
    """

    source: str
    columns: Columns
    names: list[str]
    geographic: bool
    units: dict[str, str]
    scaled: dict[str, str]
    notes: list[str]
    set_aside: list[dict[str, Any]] = dataclasses.field(default_factory=list)


def rows(columns: Columns, which: NDArray | slice) -> Columns:
    return {name: values[which] for name, values in columns.items()}


def seconds(time: NDArray) -> NDArray:
    """Dates as seconds from any one of them; numbers as they are."""
    if time.dtype.kind != "M":
        return time
    return (time - time[np.argmin(np.isnat(time))]) / np.timedelta64(1, "s")


_OF_ONE_GROUP: dict[str, Callable] = {
    "median": np.median,
    "min": np.min,
    "quantile": lambda values, share, method: np.quantile(values, share, method=method),
}


def by_group(values: NDArray, group: NDArray, statistic: str, *arguments: object) -> NDArray:
    """A statistic of each entry's group, such as "median". NaN is left out."""
    if statistic in _OF_ONE_GROUP and len(group) and (group == group[0]).all() and not np.isnan(values).all():
        # One vehicle, as in every call of reconstruct, for which grouping would cost more than the network.
        return np.full(len(values), _OF_ONE_GROUP[statistic](values[~np.isnan(values)], *arguments))
    return pd.Series(values).groupby(group).transform(statistic, *arguments).to_numpy()


def spans(group: NDArray) -> tuple[NDArray, NDArray]:
    """The first and last index of each entry's run of equal values."""
    edges = np.flatnonzero(np.concatenate([[True], group[1:] != group[:-1], [len(group) > 0]]))
    starts, lengths = edges[:-1], edges[1:] - edges[:-1]
    return np.repeat(starts, lengths), np.repeat(starts + lengths - 1, lengths)


def capped(notes: Sequence[str], most: int = 20) -> list[str]:
    notes = list(dict.fromkeys(notes))
    return notes[:most] + [f"{len(notes) - most} more notes of this kind are not shown."] * (len(notes) > most)


def _kind(part: Readings) -> str:
    time = part.columns.get("time")
    clock = "no time" if time is None else "dates" if time.dtype.kind == "M" else "times that are not dates"
    return f"{clock} and positions in {'degrees' if part.geographic else 'x and y'}"


def concatenate(parts: Sequence[Readings], source: str) -> Readings:
    """Several logs as one. Vehicles of one name are one vehicle."""
    if len(parts) == 1:
        return parts[0]
    if odd := next((part for part in parts if _kind(part) != _kind(parts[0])), None):
        raise UserError(
            f"{parts[0].source} has {_kind(parts[0])}, but {odd.source} has {_kind(odd)}. Give logs of one kind."
        )
    units = {role: unit for part in parts[::-1] for role, unit in part.units.items()}
    scaled = {role: unit for part in parts for role, unit in part.scaled.items()}
    places: dict[str, int] = {}
    notes: dict[str, list[str]] = {}
    for part in parts:
        own = np.array([places.setdefault(name, len(places)) for name in part.names])
        part.columns["vehicle"] = own[part.columns["vehicle"]]
        for role in units.keys() & part.columns.keys():
            unit = part.units.get(role)
            if {unit, units[role]} == {"K", "degC"}:
                part.columns[role] = part.columns[role] + (273.15 if unit == "degC" else -273.15)
            elif unit != units[role] and (unit or role in scaled):
                raise UserError(
                    f"{part.source} has {role} in {unit or 'no stated unit'}, and another log has it in "
                    f"{scaled.get(role, units[role])}. State it in each, or for all with {TRACK}units={role}=UNIT."
                )
            elif unit is None:
                part.notes.append(f"{role} has no unit, and was taken to be in {units[role]} as in the other logs.")
        for note in part.notes:
            notes.setdefault(note, []).append(part.source)
    shapes = {role: values.shape[1:] for part in parts for role, values in part.columns.items()}
    if any(values.shape[1:] != shapes[role] for part in parts for role, values in part.columns.items()):
        raise UserError("The tracks' readings differ in shape. Give patches of one size.")
    columns = {
        role: np.concatenate([p.columns.get(role, np.full((len(p.columns["x"]), *shape), np.nan)) for p in parts])
        for role, shape in shapes.items()
    }
    merged_notes = [
        note if len(of) == len(parts) else f"{of[0]}{f' and {len(of) - 1} more' * (len(of) > 1)}: {note}"
        for note, of in notes.items()
    ]
    set_aside = [stretch for part in parts for stretch in part.set_aside]
    return Readings(source, columns, list(places), parts[0].geographic, units, scaled, capped(merged_notes), set_aside)
