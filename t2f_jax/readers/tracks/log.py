"""What a track format's reader hands over, and which of its columns holds what."""

import dataclasses
from collections.abc import Callable, Sequence

from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import names, units
from t2f_jax.readers.common.names import Label
from t2f_jax.readers.tracks.options import TRACK, TrackOptions

_MEANINGS = {"x": "x or longitude", "y": "y or latitude", "T": "T (temperature)"}


@dataclasses.dataclass
class Log:
    """Columns by role, one entry a reading, in the file's units and order. Time is numbers or dates."""

    values: dict[str, NDArray]
    labels: dict[str, Label]
    notes: list[str]


def _time_by_letter(labels: Sequence[Label]) -> int | None:
    """A column t or T is the time if nothing else is; of two, the lower-case one, else the first."""
    letters = [i for i, a in enumerate(labels) if names.key(a.name) == "t" and not units.parse(a.unit, "T")]
    return min(letters, key=lambda i: labels[i].name != "t", default=None)


def roles(
    labels: Sequence[Label],
    channels: Sequence[str],
    options: TrackOptions,
    source: str,
    fits: Callable[[str, int], bool] = lambda role, index: True,
) -> dict[str, int]:
    """The column of time, x, y and each channel, and of date and vehicle if there are any."""
    given = options.given_names()
    found: dict[str, int] = {}
    wanted = ("date", "time", "x", "y", *channels, "vehicle")
    for role in sorted(wanted, key=lambda role: role not in given):
        free = [i for i in range(len(labels)) if i not in found.values() and fits(role, i)]
        if role == "time" and role not in given:
            clocks = [i for i in free if names.key(labels[i].name) != "t"]
            ranks = [r for i in clocks if (r := names.rank(labels[i], role)) is not None]
            letter = _time_by_letter([labels[i] for i in free])
            dated = "date" in found and letter is not None and labels[free[letter]].name == "T"
            free = clocks if min(ranks, default=9) < 9 or letter is None or dated else [free[letter]]
        index = names.find(role, [labels[i] for i in free], given.get(role), source, TRACK + "columns")
        if index is not None:
            found[role] = free[index]
    if "time" not in found and "date" in found and "time" not in given:
        found["time"] = found.pop("date")
    needed = {"time", "x", "y", *channels, *(role for role, name in given.items() if name != "none")}
    if absent := [role for role in wanted if role in needed and role not in found]:
        raise UserError(
            f"{source} is missing {', '.join(given.get(r) or _MEANINGS.get(r, r) for r in absent)}; it has "
            f"{names.listing(label.name for label in labels)}. The model needs time, x, y, "
            f"{', '.join(channels)}. Name the columns with "
            f"{TRACK}columns={','.join(f'{role}=NAME' for role in absent)}, or use a model trained on what "
            "the track measures."
        )
    return found
