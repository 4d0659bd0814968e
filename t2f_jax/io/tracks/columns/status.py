"""The fixes that a log itself says were not taken adrift: on deck, aground, or after the drogue was lost."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.io.parsing import dates, names, units
from t2f_jax.io.tracks.columns import flags
from t2f_jax.io.tracks.columns.times import EVENT_WORDS
from t2f_jax.io.tracks.log import FLAG_WORDS, Log, words
from t2f_jax.io.tracks.options import TRACK
from t2f_jax.io.tracks.readings import Readings, by_group, seconds

# These patterns are in letters alone, as `names.key` gives them.
_ADRIFT = "atsea|afloat|adrift|inwater|deployed|drifting|floating|drogued?|drogue(on|attached|present|presence)"
_FATES = "aground|grounded|beached|stranded|recovered|retrieved|pickedup"
_UNDROGUED = "undrogued|nodrogue|drogue(lost|loss|off)|lostdrogue"
_NOT_ADRIFT = (
    f"{_FATES}|{_UNDROGUED}|ashore|aboard|on(the)?(land|shore|beach|deck|ship|board|boat|vessel)|outofwater|"
    "not(yet)?(deployed|released|launched)|(pre|before|un)deploy(ed|ment)?|(post|after)recovery"
)
_NAME = r"(flag|is|has|buoy|drifter)*({})(flag|status|state|indicator|mask)*"
_STATUS_WORDS = FLAG_WORDS | {
    "status",
    "state",
    "phase",
    "mode",
    "condition",
    "comment",
    "comments",
    "remark",
    "remarks",
}
_TRUE = {"1", "true", "t", "yes", "y", "on", "attached"}
_FALSE = {"0", "false", "f", "no", "n", "off", "lost"}
# The scale of Canada's Institute of Ocean Sciences: 0 is not classified, 1 is floating freely, and 9 is missing.
_NOT_AT_SEA = {"2", "3", "4", "5"}
_OUTLINE = 50  # points of a stretch, for pictures


def _by_meanings(log: Log, index: int, attributes: Mapping[str, Any]) -> tuple[NDArray, list[str]] | None:
    """From a CF flag. Particle models also write each value within the text, as in "3: on_land"."""
    text = str(attributes["flag_meanings"])
    numbered = re.findall(r"(\d+) ?: ?(\w+)", text)
    listed = np.ravel(attributes.get("flag_values", attributes.get("flag_masks", []))).tolist()
    pairs = numbered or list(zip(re.findall(r"-?\d+", " ".join(map(str, listed))), text.split(), strict=False))
    states = [pair for pair in pairs if re.search(f"(?<!not)({_NOT_ADRIFT})", names.key(pair[1]))]
    if not states or log.cells(index).dtype.kind not in "fiub":
        return None
    states += [pair for pair in pairs if pair not in states and flags.BAD.search(pair[1])]
    values = log.numbers(index)
    bits = np.nan_to_num(values).astype(np.int64)
    as_bits = "flag_values" not in attributes and not numbered
    masks = {meaning: bits & int(value) > 0 if as_bits else values == int(value) for value, meaning in states}
    return np.any(list(masks.values()), 0), [meaning for meaning, mask in masks.items() if mask.any()]


def _by_values(log: Log, index: int) -> tuple[NDArray, list[str]] | None:
    """From a column such as `aground` that is true or false, or one such as `status` that holds words."""
    key = names.key(log.name(index).replace("/", " "))
    adrift, not_adrift = (re.fullmatch(_NAME.format(pattern), key) for pattern in (_ADRIFT, _NOT_ADRIFT))
    if not (adrift or not_adrift or words(log.name(index)) & _STATUS_WORDS) or log.cells(index).ndim != 1:
        return None
    codes, texts = log.categories(index)
    values = [re.sub(r"[.,]0*$", "", text.lower()) for text in texts]
    present = set(values) - {""}
    if adrift and "atsea" in key and (key == "flagatsea" or present & _NOT_AT_SEA):
        marks = [value in _NOT_AT_SEA for value in values]
    elif (adrift or not_adrift) and present - {"-1", "9"} <= _TRUE | _FALSE:
        marks = [value in (_FALSE if adrift else _TRUE) for value in values]
    elif not any(marks := [re.match(_NOT_ADRIFT, names.key(text)) is not None for text in texts[:1000]]):
        return None
    marked = np.flatnonzero(marks)
    return np.isin(codes, marked), [texts[code] for code in marked]


def _by_date(log: Log, index: int, time: NDArray | None) -> tuple[NDArray, list[str]] | None:
    """From a column such as `deploy_date` or `drogue_lost_date`."""
    own, label = words(log.name(index)), log.labels[index]
    if time is None or time.dtype.kind != "M" or not (own & EVENT_WORDS and own & {"date", "time", "datetime"}):
        return None
    if log.cells(index).ndim != 1 or own & {"since", "elapsed"}:
        return None
    if units.has_epoch(label.unit):
        event = dates.from_numbers(log.numbers(index), label.unit)
    elif log.cells(index).dtype.kind == "M":
        event = log.cells(index)
    else:
        codes, texts = log.categories(index)
        texts = [text if re.match(r"\d{4}-\d\d-\d\d", text) else "" for text in texts]
        event = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_localize(None).to_numpy()[codes]
    if event.dtype.kind != "M":
        return None
    before = bool(own & {"deploy", "deployment", "launch", "release"}) and not own & {"end", "stop"}
    known = event > np.datetime64("1970-01-02")  # the Global Drifter Program writes zero for an unknown date
    return known & (time < event if before else time > event), ["still to come" if before else "past"]


def _stretches(readings: Readings, marked: NDArray, reason: str) -> list[dict[str, Any]]:
    """Each vehicle's runs of marked fixes, in the form of `Readings.set_aside`."""
    columns = readings.columns
    known = np.flatnonzero(np.isfinite(seconds(columns["time"]) + columns["point"][:, 0]))
    order = known[np.lexsort((columns["time"][known], columns["vehicle"][known]))]
    edges = np.flatnonzero(np.diff(marked[order]) | (np.diff(columns["vehicle"][order]) != 0)) + 1
    stretches = []
    for run in (run for run in np.split(order, edges) if len(run) and marked[run[0]]):
        ends = columns["time"][run[[0, -1]]]
        start, end = ends.astype("datetime64[s]").astype(str).tolist() if ends.dtype.kind == "M" else ends.tolist()
        outline = {axis: columns[axis][run[:: len(run) // _OUTLINE + 1]].tolist() for axis in "xy"}
        vehicle = readings.names[columns["vehicle"][run[0]]]
        stretches.append(
            {"vehicle": vehicle, "reason": reason, "count": len(run), "start": start, "end": end} | outline
        )
    return stretches


def not_adrift(log: Log, readings: Readings) -> NDArray:
    """The rows to leave out. A note names each column that was used."""
    columns = readings.columns
    left_out = np.zeros(len(columns["x"]), bool)
    for index in log.unassigned() if log.options.good != "all" and not log.options.keep_all else ():
        name, attributes = log.name(index), log.attributes.get(index, {})
        dated = _by_date(log, index, columns.get("time"))
        marks = dated or ("flag_meanings" in attributes and _by_meanings(log, index, attributes))
        if not (marks := marks or _by_values(log, index)):
            continue
        marked, states = marks
        subject = names.key(" ".join([name, *states]).replace("/", " "))
        of_drogue = "drogue" in names.key(name) or all(re.search(_UNDROGUED, names.key(state)) for state in states)
        if not marked.any() or (of_drogue and not log.options.drifting and "u" not in columns):
            continue  # a drogue matters only to the velocity
        described = f"whose {name} is {names.listing(states, 4)}"
        # A flag such as `beached` that never changes along a track tells how it ended, and not when.
        is_fate = re.search(_FATES, subject) and (by_group(marked, columns["vehicle"], "all") == marked).all()
        if is_fate or (marked.all() and (of_drogue or dated or not log.options.drifting)):
            log.notes.append(
                f"The readings {described} were kept, as they are whole tracks. Check that they are adrift."
            )
        else:
            if log.options.drifting and "time" in columns:
                readings.set_aside += _stretches(readings, marked & ~left_out, f"marked by {name}")
            left_out |= marked
            log.notes.append(
                f"{marked.sum()} reading(s) {described} were left out as {'undrogued' if of_drogue else 'not adrift'}; "
                f"{TRACK}keep_all keeps them."
            )
        if not words(name) & FLAG_WORDS or log.cells(index).dtype.kind not in "OUS":
            log.ignored.add(index)  # a flag in words may also say "bad"
    return left_out
