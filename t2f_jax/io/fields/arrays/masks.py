"""Which values a file marks as land, solid or bad."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.parsing import names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ImportOptions

GOOD_IF_POSITIVE = {"chc", "isvalid", "valid", "typevector", "vectortype", "vtkvalidpointmask"}
GOOD_IF_ZERO = {"flag", "flags", "mask", "status", "invalid", "outlier", "isnan"}
_WATER = r"(wetdry)?mask(rho|[uvtcws])|[uvt]mask(util)?|hfac[cws]|wet(cells|nodes|[uv])?|(sea|ocean|water)mask"
_LAND = r"land(sea)?mask|lsm|land|lsmask|sftlf"
_SOLID = r"(?!.*psi|fmask)(\w*mask\w*|solid|obstacle|body|fluid)"  # applied only if they match where nothing moves
_ONE_COMPONENT = {"u": r"(wetdry)?mask[uw]|umask(util)?|hfacw|wetu", "v": r"(wetdry)?mask[vs]|vmask(util)?|hfacs|wetv"}
_QUALITY = r"(qc|quality|status)(flags?|level)?|flags?|(qc)?primaryflag(qc)?"
_GROUND = {"land", "dry", "solid", "wall", "body", "obstacle"}
_BAD = {"bad", "fail", "failed", "failure", "missing", "invalid", "suspect", "suspicious", "questionable", "doubtful",
        "reject", "rejected", "erroneous", "error", "wrong", "outlier", "spike", "spurious", "masked", "unusable",
        "unreliable", "poor", "outofrange", "worst", "nodata", "fill"}  # fmt: skip
_GOOD = {"good", "valid", "data", "usable", "water", "sea", "ocean", "fluid", "wet", "retrieval"}


class Rule(NamedTuple):
    """`bad` takes the marker's values. It is None for a marker whose meaning the file does not give."""

    bad: Callable[[NDArray], NDArray] | None
    note: str


def user_rule(labels: list[Label], path: object, options: ImportOptions) -> tuple[int, Rule] | None:
    """The variable that the `valid` option names."""
    if not (flag := options.valid_flag()):
        return None
    name, good = flag
    if (index := names.find("u", labels, name, path, FLOW + "valid")) is None:
        held = names.listing(label.name for label in labels)
        raise UserError(f"{path} has no variable or column {name}. Set {FLOW}valid to one of {held}.")
    wanted = " or ".join(f"{value:g}" for value in good)
    rule = Rule(
        lambda values: ~np.isin(values.astype("f4"), np.array(good, "f4")),
        f"Vectors whose {name} is not {wanted} are NaN.",
    )
    return index, rule


def positive(name: str) -> Rule:
    return Rule(lambda values: ~(values > 0), f"Vectors whose {name} is not positive are NaN.")


def nonzero(name: str) -> Rule:
    return Rule(
        lambda values: values != 0, f"Vectors whose {name} is not 0 are NaN; {FLOW}valid={name}=N sets another."
    )


def _unknown_meaning(name: str) -> Rule:
    return Rule(
        None,
        f"Warning: {name} may mark land or bad values, but the file does not say how, so it was not applied. "
        f"Give the values of a good cell, as in {FLOW}valid={name}=1.",
    )


def is_air(field: Array, attrs: Mapping[str, Any]) -> bool:
    """The wind blows over land too."""
    words = " ".join([field.label.name, field.label.standard_name, field.text("long_name"), field.text("description")])
    known = re.fullmatch(r"[uv](as?|\d\d+m?|grd\w*|wnd)", names.key(field.label.name))
    return bool(known or re.search(r"(?<![a-z])(wind|air)(?![a-z])", words.lower()) or "MAP_PROJ" in attrs)


def _means_bad(meaning: str, air: bool) -> bool:
    words = re.split(r"[\W_]+", re.sub("out.of.(range|bounds)", "outofrange", meaning.lower()))
    for before, word in zip(["", *words], words, strict=False):
        denied = before in ("no", "not", "non")
        if word in _GOOD if denied else word in _BAD or (word in _GROUND and not air):
            return True
    return False


def _numbers(value: Any) -> NDArray:
    text = re.findall(r"-?\d+(?:\.\d+)?", value) if isinstance(value, str) else value
    return np.asarray(text, float).ravel()


def _by_meanings(marker: Array, air: bool) -> Rule | None:
    """CF: a meaning holds where the flag, or its bits under a mask, equals the meaning's value."""
    name, meanings = marker.label.name, re.findall(r"[^\s,;'\"\[\]]+", marker.text("flag_meanings"))
    bits = _numbers(marker.attrs.get("flag_masks", ())).astype(np.int64)
    codes = _numbers(marker.attrs.get("flag_values", bits))
    if len(codes) != len(meanings) or len(bits) not in (0, len(codes)):
        return _unknown_meaning(name)
    chosen = [index for index, meaning in enumerate(meanings) if _means_bad(meaning, air)]
    if not chosen:
        return None if any(_means_bad(meaning, False) for meaning in meanings) else _unknown_meaning(name)

    def bad(values: NDArray) -> NDArray:
        if not len(bits):
            return np.isin(values, codes[chosen])
        return (np.nan_to_num(values).astype(np.int64)[..., None] & bits[chosen] == codes[chosen]).any(axis=-1)

    listed = ", ".join(meanings[index] for index in chosen)
    return Rule(bad, f"Values whose {name} means {listed} are NaN; {FLOW}valid={name}=N,N names the good ones.")


def _equals(side: int, marker: NDArray) -> NDArray:
    return np.nan_to_num(marker) == side


def by_stillness(name: str, marker: NDArray, still: NDArray) -> Rule | None:
    """Programs disagree on whether 1 is the land. It is the side on which nothing moves."""
    if np.isin(marker, (0, 1)).all():
        for side in 0, 1:
            if (marker == side).any() and still[marker == side].all() and not still[marker != side].all():
                note = f"Cells whose {name} is {side} hold no velocity, and are NaN."
                return Rule(functools.partial(_equals, side), note)
    return None


def is_land(label: Label) -> bool:
    key, standard = names.key(label.name), label.standard_name
    return bool(
        re.fullmatch(f"{_WATER}|{_LAND}|{_SOLID}", key)
        or re.fullmatch(r"(land|sea)_(binary_mask|area_fraction)", standard)
    )


def ancillary(field: Array) -> list[str]:
    return field.text("ancillary_variables").replace(",", " ").split()


def concerns(marker: Array, field: Array, role: str, claimed: set[str]) -> bool:
    """Whether the file offers `marker` for the field. `claimed` are the ancillary variables of all its variables."""
    name, key = marker.label.name.rsplit("/", 1)[-1], names.key(marker.label.name)
    if name in ancillary(field):
        flag = "flag_meanings" in marker.attrs or marker.label.standard_name.endswith("_flag")
        return flag or is_land(marker.label) or bool(re.search("qc|flag", key))
    if is_land(marker.label) and key not in GOOD_IF_POSITIVE:
        return all(role == only or not re.fullmatch(pattern, key) for only, pattern in _ONE_COMPONENT.items())
    own = re.fullmatch(f"{re.escape(names.key(field.label.name))}({_QUALITY})", key)
    general = re.fullmatch(_QUALITY, key) or key in GOOD_IF_POSITIVE | GOOD_IF_ZERO
    return name not in claimed and bool(own or (general and role in "uv"))


def rule(marker: Array, air: bool, sample: Callable[[], tuple[NDArray, NDArray]]) -> Rule | None:
    """How to read a marker that concerns a field. `sample` gives one frame of it, and where the flow is still.

    Labels are wrong in real files: CROCO calls its mask of the water a land_binary_mask. The data have the last word.
    """
    stated = _stated_rule(marker, air, sample)
    of_quality = "flag_meanings" in marker.attrs and not re.search("|".join(_GROUND), marker.text("flag_meanings"))
    if not (stated and (marks_land := stated.bad) and is_land(marker.label)) or air or of_quality:
        return stated
    values, still = sample()
    land, name = marks_land(values), marker.label.name
    moving_on_land, moving_elsewhere = (np.mean(~still[side]) if side.any() else 0.0 for side in (land, ~land))
    if not (moving_on_land > 0 and moving_elsewhere < 0.1 * moving_on_land):
        return stated
    return Rule(
        lambda values: ~marks_land(values),
        f"The flow moves only where the labels of {name} say land, so it was read the other way round: cells whose "
        f"{name} says water hold no velocity, and are NaN.",
    )


def _stated_rule(marker: Array, air: bool, sample: Callable[[], tuple[NDArray, NDArray]]) -> Rule | None:
    name, key, standard = marker.label.name, names.key(marker.label.name), marker.label.standard_name
    if "flag_meanings" in marker.attrs:
        return _by_meanings(marker, air and is_land(marker.label))  # a scatterometer's flag for land is one of quality
    if key in GOOD_IF_POSITIVE:
        return positive(name)
    if air and (re.fullmatch(f"{_WATER}|{_LAND}", key) or standard.startswith(("land_", "sea_"))):
        return None
    half = 50 if marker.label.unit == "%" else 0.5
    land = Rule(lambda values: values > half, f"Cells whose {name} marks land are NaN.")
    if standard.startswith("land_") and not re.fullmatch(_WATER, key):
        return land
    if standard.startswith("sea_") or re.fullmatch(_WATER, key):
        return Rule(lambda values: ~(values > 0), f"Cells whose {name} is 0 are land or dry, and are NaN.")
    values, still = sample()
    if is_land(marker.label) and (by_data := by_stillness(name, values, still)):
        return by_data
    if is_land(marker.label) and ((values == values.flat[0]).all() or not re.fullmatch(f"{_LAND}|mask", key)):
        return None
    if key in GOOD_IF_ZERO and key != "mask" and (values != 0).mean() < 0.5:
        return nonzero(name)
    return _unknown_meaning(name)


def _has_block(cells: NDArray) -> bool:
    return bool((cells[1:, 1:] & cells[1:, :-1] & cells[:-1, 1:] & cells[:-1, :-1]).any())


def _near(cells: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Where one of the cells is within an index, on a grid of `shape` that is staggered from theirs."""
    padded = np.pad(cells, ((1, 2), (1, 2)))
    return np.any([padded[j : j + shape[0], i : i + shape[1]] for j in range(3) for i in range(3)], axis=0)


def zero_land(frames: Iterable[Mapping[str, NDArray]], staggered: set[str]) -> dict[str, NDArray]:
    """For each field, the cells that a model without a mask writes as land: u and v are exactly 0 in every frame.

    A point or a line of zeros may be a stagnation point or a wall, so there must be a block of 2 x 2. It stops
    taking frames once there is none. `staggered` are the fields that do not lie at the points of u.
    """
    moves: dict[str, NDArray] = {}
    is_zero: dict[str, NDArray] = {}
    for frame in frames:
        for name, values in frame.items():
            if values.ndim != 2 or values.shape != moves.get(name, values).shape:
                return {}
            moves[name] = moves.get(name, False) | (abs(values) > 0)
            is_zero[name] = is_zero.get(name, False) | (values == 0)
        still = {name: is_zero[name] & ~moves[name] for name in moves}
        if any(not _has_block(still[name]) for name in "uv" if name in still and moves[name].any()):
            return {}
    if not {"u", "v"} <= moves.keys() or not (moves["u"].any() or moves["v"].any()):
        return {}
    u, v = still["u"], still["v"]
    if any(abs(np.subtract(cells.shape, u.shape)).max() > 1 for cells in still.values()):
        return {}
    land = u & (_near(v, u.shape) if "v" in staggered else v)
    if not _has_block(land):
        return {}
    return {name: cells & _near(land, cells.shape) if name in staggered else land for name, cells in still.items()}
