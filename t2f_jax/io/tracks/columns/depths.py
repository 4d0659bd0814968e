"""Logs with readings at several depths, of which a flow here has one."""

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.tracks.cleaning import geometry
from t2f_jax.io.tracks.cleaning.geometry import middle, strides
from t2f_jax.io.tracks.columns.vehicles import is_interleaved
from t2f_jax.io.tracks.log import Log, categories, is_ancillary, words
from t2f_jax.io.tracks.options import TRACK
from t2f_jax.io.tracks.readings import CHANNELS, Columns

_DEPTHS = {
    "depth", "deph", "bin", "cell", "level", "layer", "z", "height", "altitude", "alt", "pres", "pressure", "range",
}  # fmt: skip


def _rank(label: Label) -> int | None:
    own = words(label.name)
    if is_ancillary(label) or not own & _DEPTHS or own & {"bottom", "floor", "wave", "battery"}:
        return None
    return 0 if own & {"depth", "deph"} else 1


def has_depth(log: Log) -> bool:
    return "depth" in log.roles or any(_rank(log.labels[index]) is not None for index in log.unassigned())


def several_levels_error(source: str, name: str, levels: NDArray) -> UserError:
    return UserError(
        f"{source} has readings at several depths ({name} is {names.listing((f'{z:g}' for z in levels), 6)}), "
        f"and a flow here has one level. Keep one depth with {TRACK}depth={levels[0]:g}."
    )


def _is_numeric(log: Log, index: int) -> bool:
    return log.cells(index).ndim == 1 and all(cell[-1].isdigit() for cell in log.sample(index))


def _report_level(log: Log, index: int, depth: NDArray, kept: NDArray) -> NDArray:
    if not len(kept):
        raise UserError(
            f"{log.source} has no reading near {TRACK}depth={log.options.depth}. Choose a {log.name(index)} from "
            f"{np.nanmin(depth):g} to {np.nanmax(depth):g} that it has."
        )
    log.notes.append(f"The {len(kept)} readings at {log.name(index)} {middle(depth[kept]):g} were kept.")
    return kept


def _nearest(depth: NDArray, wanted: float, starts: NDArray) -> NDArray:
    """In each profile, the reading nearest a depth, if that lies within its level."""
    off = np.nan_to_num(abs(depth - wanted), nan=np.inf)
    least = np.repeat(np.minimum.reduceat(off, starts), np.diff(starts, append=len(off)))
    return (off == least) & (off <= middle(abs(np.diff(depth))) / 2)


def _refuse_alternating(log: Log, columns: Columns, time: NDArray, candidates: list[int]) -> None:
    """Readings that leap to and fro with a column's value are of several levels, whatever that column is called."""
    measured = [columns[role] for role in CHANNELS if role in columns and columns[role].ndim == 1]
    own = np.flatnonzero(columns["vehicle"] == 0)[:5000]
    for index in candidates if measured and len(own) else ():
        if log.cells(index).ndim > 1 or is_ancillary(log.labels[index]):
            continue
        codes, levels = categories(log.cells(index)[own])
        if 1 < len(levels) <= len(own) / 4 and is_interleaved(
            codes, time[own], np.stack([m[own] for m in measured], 1)
        ):
            if _rank(log.labels[index]) is not None and _is_numeric(log, index):
                depth = log.numbers(index)
                raise several_levels_error(log.source, log.name(index), np.unique(depth[np.isfinite(depth)]))
            raise UserError(
                f"{log.source} has unlike readings for each {log.name(index)} ({names.listing(levels, 6)}), as of "
                f"several depths or sensors. Keep one in the file, or part them with "
                f"{TRACK}columns=vehicle={log.name(index)}."
            )


def select_level(log: Log, columns: Columns, time: NDArray | None) -> NDArray | slice:
    """The rows to keep. A vehicle that reads at several depths is refused unless one is chosen."""
    vehicle, point, wanted = columns["vehicle"], columns["point"], log.options.depth
    if log.given.get("depth") == "none" or (wanted and log.depth_selected):
        return slice(None)
    ranked = sorted((rank, index) for index in log.unassigned() if (rank := _rank(log.labels[index])) is not None)
    named = [log.roles["depth"]] if "depth" in log.roles else [index for _, index in ranked]
    if not (named or wanted or log.unassigned()):
        return slice(None)
    keys = (*point.T, vehicle) if time is None else (time, vehicle)
    order = np.lexsort(keys)
    same = np.all([np.diff(key[order]) == 0 for key in keys], 0)
    starts, profiles = np.flatnonzero(np.append(True, ~same)), same.sum() > 0.2 * len(same)
    numeric = [index for index in named if _is_numeric(log, index)] if wanted or profiles else []
    for index in numeric if profiles else ():
        depth = log.numbers(index)
        if middle(abs(np.diff(depth[order]))[same]) <= middle(abs(np.diff(depth[order][starts]))):
            continue  # one sensor that dives, on a coarse clock
        if wanted:
            return _report_level(log, index, depth, order[_nearest(depth[order], float(wanted), starts)])
        if middle(strides(point[order])[same]) <= geometry.receiver_error(point):
            raise several_levels_error(log.source, log.name(index), np.unique(depth[np.isfinite(depth)]))
    if wanted:
        if not numeric:
            raise log.missing_error(["depth"])
        depth = log.numbers(numeric[0])
        return _report_level(log, numeric[0], depth, np.flatnonzero(np.isclose(depth, float(wanted), rtol=0.05)))
    if time is not None and not (profiles and middle(strides(point[order])[same]) > geometry.receiver_error(point)):
        _refuse_alternating(log, columns, time, named + (log.unassigned()[:50] if profiles else []))
    return slice(None)
