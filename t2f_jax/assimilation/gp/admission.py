"""Which observations of a stream are taken in, and which are kept."""

import math

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Notice, Observations

KEPT = 20_000  # observations, beyond the largest update
RECENT = 512  # times that show the usual step
LATE = "{count} reading(s) from {vehicles} are older than the past that is kept, and were left out. Raise --history."
STRAY = "{count} reading from {vehicles} is far later than all the others. It is used only if more follow it."


def _repeats(kept: Observations, new: Observations) -> Bool[NDArray, " n"]:
    """The new observations whose vehicle has already read the same channels at that time and place."""
    kept = kept.take(~(kept.time < new.time.min()))
    if not len(kept.time):
        return np.zeros(len(new.time), bool)
    vehicle, time, position, values = kept.followed_by(new)
    keys = np.column_stack([vehicle, time, position, np.where(np.isnan(time)[:, None], values, np.isnan(values))])
    _, first, which = np.unique(np.nan_to_num(keys), axis=0, return_index=True, return_inverse=True)
    return first[which[len(kept.time) :]] < len(kept.time)


def _is_stray(time: NDArray) -> bool:
    """Whether the last of some times stands alone, far beyond the rest."""
    time = np.sort(time)
    distinct = np.unique(time[-RECENT:-1])
    if len(distinct) < 3:
        return False
    step = max(np.diff(distinct).max(), np.ptp(time[:-1]) / 40)
    return bool(time[-1] - time[-2] > 20 * step)


def admit(
    new: Observations, kept: Observations, stray: Observations, earliest: float
) -> tuple[Observations, Observations, list[Notice]]:
    """The new observations to use, and the one whose time is in doubt. `stray` is that of the update before."""
    late = new.time < earliest
    notices = [Notice(LATE, new.vehicle[late])] if late.any() else []
    new = new.take(~late & np.isfinite(new.values).any(1))
    if len(new.time):
        new = new.take(~_repeats(kept.followed_by(stray), new))
    if not len(new.time):
        return new, stray, notices
    both = stray.followed_by(new)
    last = np.arange(len(both.time)) == both.time.argmax()
    if not (both.time.max() > kept.time.max(initial=-math.inf) and _is_stray(np.append(kept.time, both.time))):
        return both, Observations.none(), notices
    if not last[: len(stray.time)].any():
        notices.append(Notice(STRAY, both.vehicle[last]))
    return both.take(~last), both.take(last), notices


def remember(
    time: NDArray, first: float, largest: int, history: float | None, earliest: float
) -> tuple[Int[NDArray, " kept"], float]:
    """The rows to keep, in order of time, and the time from which they are complete.

    The update that begins at the time `first` is always kept whole.
    """
    order = np.argsort(time, kind="stable")
    if np.isnan(first):
        return order, earliest
    if history is None:
        since = time[order[-KEPT - largest]] if len(order) > KEPT + largest else -math.inf
    else:
        since = time[order[-1]] - history
    kept = time[order] >= min(since, first)
    return order[kept], earliest if kept.all() else float(min(since, first))
