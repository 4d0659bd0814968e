"""Change detection, from how often observations fall outside the intervals that were predicted for them.

The evidence is a cumulative sum (CUSUM) of those beyond a tolerated share, for each channel. Each counts the same
however far outside it lies, so that spikes raise no alarm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.core import calibration

TOLERATED = 0.35  # the share of readings outside their 90% interval, above which evidence builds up
ALARM = 4.0  # in independent readings
MOST_INDEPENDENT = 6  # vehicles that count at one time: the errors of more are those of the same eddies
RECENT, KEPT = (
    40.0,
    256,
)  # behind the added standard deviation: at most so many independent readings, and so many in all

WIDENED = "The error bars are widened until they hold again. "
CHANGED = (
    "The flow seems to have changed: for a long stretch the readings have disagreed with what was predicted for them. "
    f"{WIDENED}Check the sensors and their units, or adapt to the new flow with --mode=adapt."
)


class ChangeDetector(NamedTuple):
    evidence: Float[NDArray, " channel"]
    raised: Bool[NDArray, ""]  # and it stays so
    # For the latest readings: what each one's standard deviation lacked to cover it, and what the reading counts.
    shortfall: Float[NDArray, "n channel"]
    weights: Float[NDArray, " n"]

    @classmethod
    def initial(cls, channels: int) -> "ChangeDetector":
        return cls(
            np.zeros(channels),
            np.array(False),
            np.full((KEPT, channels), np.nan, np.float32),
            np.zeros(KEPT, np.float32),
        )

    def update(self, innovation: NDArray, std: NDArray, unit: NDArray, independent: float) -> "ChangeDetector":
        """Takes in innovations of shape (n, channel), NaN where unread, that count as so many `independent` ones."""
        read = np.isfinite(innovation) & np.isfinite(std)
        shortfall = np.where(read, calibration.shortfall(innovation, std) / unit, np.nan)
        beyond = np.sum(read * ((shortfall > 0) - TOLERATED), 0) / np.maximum(read.sum(0), 1)
        evidence = np.maximum(self.evidence + independent * beyond, 0)
        weights = np.append(self.weights, np.full(len(innovation), independent / max(len(innovation), 1)))[
            -KEPT:
        ].astype(np.float32)
        shortfall = np.concatenate([self.shortfall, shortfall])[-KEPT:].astype(np.float32)
        return ChangeDetector(evidence, np.array(self.raised or evidence.max() >= ALARM), shortfall, weights)

    @property
    def added_std(self) -> Float[NDArray, " channel"]:
        """The standard deviation, in units, to add in quadrature so that the latest readings would be covered."""
        if not self.raised:
            return np.zeros(len(self.evidence))
        recent = np.cumsum(self.weights[::-1])[::-1] - self.weights < RECENT
        columns = (column[np.isfinite(column)] for column in self.shortfall[recent].T)
        return np.array([calibration.sufficient(column) if len(column) else 0.0 for column in columns])
