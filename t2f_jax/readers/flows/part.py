"""What a format's reader hands to the normalising step."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from t2f_jax.base import storage
from t2f_jax.base.errors import UserError
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.common.options import FLOW
from t2f_jax.readers.flows.places import Places

FIELDS = ("u", "v", "T", "p")


@dataclasses.dataclass(frozen=True, eq=False)
class InMemory:
    """An xarray.Dataset, which stands where a file's path would."""

    dataset: Any
    name = "the Dataset"

    def __str__(self) -> str:
        return "The Dataset"


Source = Path | InMemory


@dataclasses.dataclass
class Part:
    """The frames of one file or case, in its own units, order and positions.

    Attributes:
      places: for those of u, v, T and p that it holds, possibly only one, where the values lie.
      count: the number of frames.
      read: from a frame's index to its arrays. A field may be absent from a frame.
      time: numbers or dates, one a frame, if it holds any.
      units: as the file spells them.
      senses: what it says of directions. u and v are "east" or "grid"; y is "up", "down" or "image"; w, which is
        for v, is "up", "down" or "unknown"; x is "rotated" for the longitude about another pole.
      reference: if it is a record that this package wrote.
      iteration_time: whether the number in the file's name is its time.
      rounding: the distance between the times that its type of number could hold.
      calendar: that of a time in numbers.
      remeshed: from a frame's index to its places, if these may differ from frame to frame.
    """

    places: dict[str, Places]
    count: int
    read: Callable[[int], dict[str, NDArray]]
    time: NDArray | None = None
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    senses: dict[str, str] = dataclasses.field(default_factory=dict)
    reference: Reference | None = None
    iteration_time: bool = False
    rounding: float = 0.0
    calendar: str = ""
    remeshed: Callable[[int], dict[str, Places]] | None = None

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(name for name in FIELDS if name in self.places)


def stored_reference(attrs: Mapping[str, Any], path: Source) -> Reference | None:
    """The Reference in the attributes of a flow.h5. Other programs use these attribute names for prose."""
    version, stored = attrs.get("format"), attrs.get("reference")
    if version is None or isinstance(version, str | bytes):
        return None
    storage.check_format(version, Path(str(path)))
    return Reference.from_dict(json.loads(stored)) if stored else None


def agrees(reference: Reference, units: Mapping[str, str]) -> bool:
    """Whether a record's variables still have the units that it was stored with."""
    return all(
        not unit
        or unit == reference.units.get(name)
        or (name == "time" and bool(reference.epoch) and " since " in unit)
        for name, unit in units.items()
    )


def pick(axis: str, size: int, selection: Mapping[str, int], source: object) -> int:
    """The index to take along an axis that a 2D record has no place for."""
    axis = axis.strip("[]")
    if axis not in selection and size != 1:
        raise UserError(
            f"{source} has {size} entries along {axis}, and a record is 2D. Pick one with "
            f"{FLOW}select={axis}=INDEX, from 0 to {size - 1}, or say what the axes are with {FLOW}axes=..."
        )
    index = selection.get(axis, 0)
    if not -size <= index < size:
        raise UserError(f"{FLOW}select={axis}={index} is outside {source}, which has 0 to {size - 1}.")
    return index % size
