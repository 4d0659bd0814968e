"""Which readings a log itself marks as bad: by quality flags, and by numbers that stand for no value."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.io.parsing import fill_values, names
from t2f_jax.io.tracks.log import FLAG_WORDS, Log, words
from t2f_jax.io.tracks.options import TRACK

# Marks that could also be readings. They count only where they lie far from all the others.
_DOUBTFUL_FILLS = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999.9, -99, -99.9, -99.99, -9.99, -127], np.float32)
BAD = re.compile(r"bad|fail|suspect|missing|invalid|questionable|doubt|reject|error|void|no.?fix|spike", re.IGNORECASE)
_STATED_MARK = re.compile(
    r"(?im)^\W*(?:missing|fill|no.?data|bad)[ _]?(?:values?|data|flag)\W{1,4}?(-?\d+\.?\d*(?:e[-+]?\d+)?)[\s,;]*$"
)
_FILLERS = FLAG_WORDS | {"agg", "aggregate", "primary", "code", "control", "is", "data", "rollup", "status"}
_POSITION = {"position", "pos", "location", "gps", "fix", "gnss"}
_VELOCITY = {"velocity", "vel", "current", "currents", "wind", "uv"}
_FIX = {"fix", "gpsfix", "fixtype", "fixquality", "gpsquality", "fixstatus", "gpsstatus", "gpsvalid", "fixvalid"}


def mask_fill_values(log: Log, values: NDArray, role: str, on_earth: bool) -> NDArray:
    """With NaN for the marks of a missing value."""
    missing = log.options.missing
    marked = fill_values.marked(values, missing, True) | np.isinf(values)
    for stated in () if missing else _STATED_MARK.findall(log.preamble):
        marked |= values == float(stated)
    nines = np.isin(np.where(marked, 0, values).astype(np.float32), _DOUBTFUL_FILLS)
    if role == "direction":
        nines &= (values < 0) | (values > 360)
    if not missing and nines.any():
        rest = values[~nines & ~marked & np.isfinite(values)]
        if len(rest):
            beyond = np.maximum(values - rest.max(), rest.min() - values)
            marked |= nines & (beyond > max(np.ptp(rest), 0.3 * abs(values[nines]).min()))
        elif on_earth and nines.sum() > 2:
            marked |= nines
    if marked.any():
        log.notes.append(
            f"{marked.sum()} fill values in {role} count as missing; {TRACK}missing=NUMBER or none says which they are."
        )
    return np.where(marked, np.nan, values) if marked.any() else values


def _declared_failures(numbers: NDArray, attributes: Mapping[str, Any]) -> NDArray | None:
    """By the meanings that a CF flag gives its values or its bits."""
    bad = [bool(BAD.search(meaning)) for meaning in str(attributes.get("flag_meanings", "")).split()]
    if "flag_values" in attributes and any(bad):
        values = np.array(re.findall(r"-?\d+", " ".join(map(str, np.ravel(attributes["flag_values"]).tolist()))), float)
        return np.isin(numbers, values[bad]) if len(values) == len(bad) else None
    if "flag_masks" in attributes or attributes.get("flag_method") == "bit":
        return numbers > 0
    return None


def _failures(log: Log, index: int) -> NDArray:
    """The readings that a flag rejects."""
    codes, texts = log.categories(index)
    texts = [{"true": "1", "false": "0"}.get(text.lower(), text) for text in texts]
    numbers = np.array([float(t.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]0*)?", t) else np.nan for t in texts])
    label, counts = log.labels[index], np.bincount(codes)
    if log.options.good:
        good = {part.strip() for part in log.options.good.split(",")}
        return np.array([not {text, f"{n:g}"} & good for text, n in zip(texts, numbers, strict=True)])[codes]
    if (declared := _declared_failures(numbers, log.attributes.get(index, {}))) is not None:
        return declared[codes]
    usual = numbers[counts.argmax()]
    if np.isnan(numbers).all():
        bad = np.array([bool(BAD.search(text)) or text in ("V", "B") for text in texts])
    elif names.key(label.name) in _FIX or words(label.name) & {"valid", "validity"}:
        bad = numbers == 0
    elif usual == 0:  # 0 is a pass, and any other number names a failed test
        bad = (numbers != 0) & np.isfinite(numbers)
    else:  # the scale of QARTOD, Argo, OceanSITES and SeaDataNet
        bad = np.isin(numbers, (3, 4, 9))
        if set(numbers[np.isfinite(numbers)]) == {0, 1}:
            bad = numbers == 0
    return bad[codes]


def _subjects(log: Log, column: int, used: Mapping[str, int]) -> list[str] | None:
    """The roles that a column is the flag of: none for a flag of the whole row, and None if it is no flag of ours."""
    label, attributes = log.labels[column], log.attributes.get(column, {})
    own = words(label.name)
    linked = [
        r for r, i in used.items() if label.name in log.attributes.get(i, {}).get("ancillary_variables", "").split()
    ]
    if names.key(label.name) in _FIX:
        return ["x"]
    if linked and "flag_meanings" in attributes:
        return linked
    if not own & FLAG_WORDS or "tests" in own:
        return None
    about = own - _FILLERS
    if not about:
        return linked
    if any(words(log.name(index)) == about for index in log.unassigned()):
        return None  # the flag of a column that is not read
    subjects = linked + [role for role, index in used.items() if words(log.name(index)) - _FILLERS == about]
    subjects = subjects or [
        role for role in used if role in "xyuvT" and _abbreviates(about, role, log.name(used[role]))
    ]
    if about <= _POSITION:
        subjects = ["x"]
    elif not subjects and about <= _VELOCITY:
        moving = [role for role in used if role in ("u", "v", "speed", "direction")]
        subjects = [role for role in moving if ("wind" in about) == ("wind" in log.name(used[role]).lower())]
    return subjects or None


def _abbreviates(about: frozenset[str], role: str, name: str) -> bool:
    """Whether a flag such as temp_qc shortens the name of a column such as temperature."""
    word = min(about)
    usual = {"T": ("t", "temp", "temperature"), "x": ("x", "lon", "longitude"), "y": ("y", "lat", "latitude")}
    return len(about) == 1 and (
        word in usual.get(role, (role,)) or (len(word) > 2 and names.key(name).startswith(word))
    )


def rejected_by_flags(log: Log) -> dict[str, NDArray]:
    """The readings that flags reject, by role. The role "row" stands for all that a row measures."""
    rejected: dict[str, NDArray] = {}
    used = {r: i for r, i in log.roles.items() if r in ("time", "x", "y", "u", "v", "T", "speed", "direction")}
    for index in log.unassigned() if log.options.good != "all" else ():
        label = log.labels[index]
        subjects = _subjects(log, index, used)
        if names.key(label.name) == "status" and {"A"} <= set(log.sample(index)) <= {"A", "V"}:
            subjects = ["x"]
        if subjects is None:
            continue
        log.roles[f"the flag of {' and '.join(subjects) or 'the row'}"] = index
        if log.cells(index).ndim > 1 or not (bad := _failures(log, index)).any():
            continue
        codes, texts = log.categories(index)
        if not subjects and (bad.mean() > 0.5 or len(texts) > 10) and not log.options.good:
            log.notes.append(f"{label.name} was not used as a flag, as its scale is unknown; {TRACK}good=1,2 gives it.")
            continue
        shown = names.listing([texts[code] for code in np.unique(codes[bad])], 6)
        log.notes.append(
            f"{bad.sum()} reading(s) whose {label.name} is {shown} were left out; {TRACK}good=1,2 or all says which "
            "flags are good."
        )
        for role in subjects or ["row"]:
            rejected[role] = rejected.get(role, False) | bad
    return rejected
