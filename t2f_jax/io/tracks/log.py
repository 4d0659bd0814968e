"""What a track format's reader hands over: labelled columns, one entry a reading, read when they are asked for."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names, units
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.table import BLANKS
from t2f_jax.io.tracks.options import TRACK, TrackOptions
from t2f_jax.io.tracks.readings import Notes

Rank = Callable[[Label], int | None]
FLAG_WORDS = frozenset({"qc", "qf", "qa", "flag", "flags", "quality", "qartod", "valid", "validity"})
_SPREAD_WORDS = frozenset({"std", "stddev", "sd", "sigma", "err", "error", "uncertainty", "accuracy", "bnds", "bounds"})


class NoLogError(UserError):
    """A file holds nothing to read as a track. Among several files, it need not stop the others from being read."""


@functools.lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    """The words of a name such as windSpeed_10, in lower case."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return frozenset(re.findall(r"[^\W\d_]+|\d+", parted.lower()))


def is_ancillary(label: Label) -> bool:
    """Whether a column is the flag or the uncertainty of another."""
    return bool(words(label.name) & (FLAG_WORDS | _SPREAD_WORDS))


def is_time_unit(unit: str) -> bool:
    """Cameras count in frames."""
    return unit.lower() in ("frame", "frames") or bool(
        unit and units.parse(unit, "time") and not units.parse(unit, "T")
    )


def _text(item: Any) -> str:
    if isinstance(item, float) and item.is_integer():
        return str(int(item))
    text = (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


@dataclasses.dataclass
class Log:
    """A table in the file's units and order, and which of its columns have been given a role.

    Attributes:
      load: a column as stored: numbers, dates, or objects such as text. One that is not a value a reading, and has
        no role, may be given as an array of shape (readings, 0).
      parse: a column as floats, where the format has its own way to write them.
      lines: each reading's line in the file.
      attributes: CF attributes, by column.
      preamble: the text above the header.
      vehicle_ids: each reading's vehicle, where the file's structure tells it.
      parts: the part of the file that each reading is in, which names its vehicle if no column does.
      depth_selected: whether the format has already kept the depth that the user chose.
      depth_averaged: whether the velocity is a glider's mean over a dive, which belongs to no one depth.
      trusted: whether a program gave the table under this package's own names, which the values do not overrule.
      earlier_notes: the notes of an earlier reading, if the table is one that this package made.
      roles: the column that holds each quantity.
      ignored: the columns whose values have shown that they are not what their names suggest.
    """

    source: str
    labels: list[Label]
    load: Callable[[int], NDArray]
    options: TrackOptions
    notes: list[str] = dataclasses.field(default_factory=list)
    parse: Callable[[int], NDArray] | None = None
    lines: Sequence[int] | None = None
    attributes: Mapping[int, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    preamble: str = ""
    vehicle_ids: NDArray | None = None
    parts: NDArray | None = None
    depth_selected: bool = False
    depth_averaged: bool = False
    trusted: bool = False
    earlier_notes: Notes | None = None
    roles: dict[str, int] = dataclasses.field(default_factory=dict)
    ignored: set[int] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        self._read: dict[int, NDArray] = {}
        self.given = self.options.given_names()
        for role, name in self.given.items():
            exact = [index for index in range(len(self.labels)) if self.heading(index) == name]
            index = exact[0] if exact else names.find(role, self.labels, name, self.source, "")
            if index is not None:
                self.roles[role] = index
            elif name != "none" and role != "p":
                raise self.missing_error([role])

    def missing_error(self, roles: Sequence[str], remedy: str = "") -> UserError:
        meanings = {"x": "x or longitude", "y": "y or latitude", "T": "T (temperature)"}
        absent = [name if (name := self.given.get(r, "none")) != "none" else meanings.get(r, r) for r in roles]
        return UserError(
            f"{self.source} is missing {', '.join(absent)}; it has {names.listing(a.name for a in self.labels)}. "
            f"Name the columns with {TRACK}columns={','.join(f'{role}=NAME' for role in roles)}{remedy}."
        )

    def unassigned(self) -> list[int]:
        taken = {*self.roles.values(), *self.ignored}
        return [index for index in range(len(self.labels)) if index not in taken]

    def best_candidates(self, rank: Rank) -> list[int]:
        """The columns without a role that fit best. An empty one gives way, and copies of one another count once."""
        ranks = {index: r for index in self.unassigned() if (r := rank(self.labels[index])) is not None}
        tiers = [[index for index, r in ranks.items() if r == level] for level in sorted(set(ranks.values()))]
        for tier in tiers if len(ranks) > 1 else ():
            if filled := [index for index in tier if not self.is_empty(index)]:
                return [filled[0], *(index for index in filled[1:] if not self._is_copy(index, filled[0]))]
        return tiers[0] if tiers else []

    def is_empty(self, index: int) -> bool:
        cells = self.cells(index)
        if cells.dtype.kind in "OUS" and cells.ndim == 1:
            return cells.size > 0 and not self.sample(index, 5)
        return cells.size > 0 and bool(pd.isna(cells).all())

    def _is_copy(self, index: int, original: int) -> bool:
        a, b = self.cells(index), self.cells(original)
        alike = a.size > 0 and a.ndim == b.ndim == 1 and self.labels[index].unit == self.labels[original].unit
        return alike and pd.Series(a).equals(pd.Series(b))

    def assign(self, role: str, rank: Rank) -> int | None:
        """Gives a role to the column that the user named, or else to the one that fits best. A tie is an error."""
        if role not in self.given and role not in self.roles and (best := self.best_candidates(rank)):
            if len(best) > 1:
                raise self.tie_error(role, best)
            self.roles[role] = best[0]
        return self.roles.get(role)

    def tie_error(self, role: str, columns: Sequence[int]) -> UserError:
        titles = [self.name(index) for index in columns]
        titles = titles if len(set(titles)) == len(titles) else [self.heading(index) for index in columns]
        remedy = f"Choose one with {TRACK}columns={role}=NAME." if len(set(titles)) > 1 else "Rename all but one."
        return UserError(f"{self.source} has several candidates for {role}: {names.listing(titles)}. {remedy}")

    def heading(self, index: int) -> str:
        label = self.labels[index]
        return f"{label.name} ({label.unit})" if label.unit else label.name

    def cells(self, index: int) -> NDArray:
        if index not in self._read or not self._read[index].size:
            self._read[index] = self.load(index)
        return self._read[index]

    def name(self, index: int) -> str:
        return self.labels[index].name

    def where(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}" if self.lines else f"{self.source}, reading {row}"

    def numbers(self, index: int) -> NDArray:
        if self.parse:
            return self.parse(index)
        cells = self.cells(index)
        try:
            if cells.dtype.kind in "Mmc":
                raise TypeError(f"it holds {cells.dtype}")
            if cells.dtype.kind in "OUS" and cells.ndim == 1:
                codes, texts = self.categories(index)
                return np.array([text or "nan" for text in texts], float)[codes]
            return np.asarray(cells, float)
        except (TypeError, ValueError) as error:
            raise UserError(
                f"{self.source}: {self.name(index)} is not an array of numbers ({error}). Convert it first."
            ) from None

    def categories(self, index: int) -> tuple[NDArray, list[str]]:
        return categories(self.cells(index))

    def sample(self, index: int, count: int = 200) -> list[str]:
        """Some cells of text from all along a column, without blanks; none if it is not text."""
        cells = self.cells(index)
        if cells.dtype.kind not in "OUS" or cells.ndim != 1:
            return []
        for picked in (cells[:: len(cells) // count + 1], cells):
            if texts := [text for item in picked if (text := _text(item)).lower() not in BLANKS]:
                return texts[:count]
        return []


def from_records(
    source: object,
    records: Sequence[Mapping[str, Any]],
    options: TrackOptions,
    notes: list[str],
    parts: Sequence[str] | None = None,
) -> Log:
    """From one mapping for each reading, whose keys are headings such as "u (m/s)" and whose values are scalars."""
    headings = list(dict.fromkeys(heading for record in records for heading in record))
    return Log(
        str(source),
        [names.split(heading) for heading in headings],
        lambda index: np.array([record.get(headings[index]) for record in records], object),
        options,
        notes,
        parts=None if parts is None else np.array(parts, object),
    )


def categories(cells: NDArray) -> tuple[NDArray, list[str]]:
    """Each cell's place in a list of the distinct ones, as text in order of appearance. A blank is ""."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = ["" if (text := _text(item)).lower() in BLANKS - {"mm"} else text for item in distinct.tolist()]
    merged, kept = pd.factorize(np.array(texts, object))
    return merged[codes], kept.tolist()
