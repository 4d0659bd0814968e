"""Noticing that a flow has changed, from how often readings fall outside the intervals that were predicted for them.

The evidence is a cumulative sum (CUSUM) of the misses beyond a tolerated share, for each channel. A miss counts the
same however large it is, so that spikes raise no alarm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.core.calibration import HALF_WIDTH, LEVEL

TOLERATED = 0.35  # the share of readings outside their 90% interval, above which evidence builds up
ALARM = 4.0  # in independent readings
MOST_INDEPENDENT = 6  # vehicles that count at one time: the errors of more are those of the same eddies
RECENT, KEPT = 40.0, 256  # behind the widening: at most so many independent readings, and so many in all

WIDENED = "The error bars are widened until they hold again. "
CHANGED = (
    "The flow seems to have changed: for a long stretch the readings have disagreed with what was predicted for them. "
    f"{WIDENED}Check the sensors and their units, or adapt to the new flow with --mode=adapt."
)


class ChangeDetector(NamedTuple):
    evidence: Float[NDArray, " channel"]
    raised: Bool[NDArray, ""]  # and it stays so
    # For the latest readings: what each one's standard deviation lacked to cover it, and what the reading counts.
    lacking: Float[NDArray, "n channel"]
    counts: Float[NDArray, " n"]

    @classmethod
    def calm(cls, channels: int) -> "ChangeDetector":
        return cls(
            np.zeros(channels),
            np.array(False),
            np.full((KEPT, channels), np.nan, np.float32),
            np.zeros(KEPT, np.float32),
        )

    def including(self, miss: NDArray, std: NDArray, unit: NDArray, independent: float) -> "ChangeDetector":
        """With readings of shape (n, channel) that count as so many `independent` ones. `miss` is NaN where unread."""
        read = np.isfinite(miss) & np.isfinite(std)
        lacking = np.where(read, np.sqrt(np.maximum((miss / HALF_WIDTH) ** 2 - std**2, 0)) / unit, np.nan)
        beyond = np.sum(read * ((lacking > 0) - TOLERATED), 0) / np.maximum(read.sum(0), 1)
        evidence = np.maximum(self.evidence + independent * beyond, 0)
        counts = np.append(self.counts, np.full(len(miss), independent / max(len(miss), 1)))[-KEPT:].astype(np.float32)
        lacking = np.concatenate([self.lacking, lacking])[-KEPT:].astype(np.float32)
        return ChangeDetector(evidence, np.array(self.raised or evidence.max() >= ALARM), lacking, counts)

    @property
    def added(self) -> Float[NDArray, " channel"]:
        """The standard deviation, in units, to add in quadrature so that the latest readings would be covered."""
        if not self.raised:
            return np.zeros(len(self.evidence))
        recent = np.cumsum(self.counts[::-1])[::-1] - self.counts < RECENT
        columns = (column[np.isfinite(column)] for column in self.lacking[recent].T)
        return np.array([np.quantile(column, LEVEL) if len(column) else 0.0 for column in columns])
