"""Harmonic analysis of a record, which gives each tidal constituent an oscillator of its own in the model's state.

A transition matrix fitted to POD modes can continue a tide only if two modes hold it a quarter period apart. A tide
that floods and ebbs along one line is a single mode, whose forecast would just decay.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.constituents import FREQUENCIES
from t2f_jax.assimilation.kalman.pod import Anomalies

FEWEST_CYCLES = 4
RAYLEIGH = 0.9  # the cycles by which two constituents must part during the record
PROMINENCE = 10.0  # of a line's power over that of the frequencies beside it
LEAST_SHARE = 0.005  # of the record's variance
LIFETIME = 60 * 86400.0  # seconds, in which the constituents that are left out change an amplitude beyond recognition
GAP_ROUNDS = 4


class Tides(NamedTuple):
    """Frame k holds the sum of patterns[2j] cos(frequency[j] k) + patterns[2j + 1] sin(frequency[j] k)."""

    frequency: Float[NDArray, " constituent"]  # in radians a frame
    patterns: Float[NDArray, "2*constituent channel y x"]

    def remove(self, anomalies: Anomalies, first: int = 0) -> Anomalies:
        """The anomalies without the tide. Their first frame is `first` frames after that of the analysis."""
        if not len(self.frequency):
            return anomalies
        frames = np.tensordot(-_waves(self.frequency, first + np.arange(len(anomalies.frames))), self.patterns, 1)
        frames += anomalies.frames
        frames[anomalies.frames == 0] = 0
        return anomalies._replace(frames=frames)

    @property
    def shapes(self) -> Float[NDArray, "channel y x 2*constituent"]:
        """For coefficients of unit variance."""
        return np.moveaxis(self.patterns, 0, -1) * np.float32(0.5**0.5)

    def transition(self, frame_dt: float) -> Float[NDArray, "2*constituent 2*constituent"]:
        turns = [[[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] for angle in self.frequency]
        return (np.exp(-frame_dt / LIFETIME) * scipy.linalg.block_diag(np.zeros((0, 0)), *turns)).astype(np.float32)


def _waves(frequency: NDArray, frame: NDArray) -> Float[NDArray, "frame 2*constituent"]:
    phase = np.outer(frame, frequency)
    return np.stack([np.cos(phase), np.sin(phase)], -1).reshape(len(frame), -1).astype(np.float32)


def _least_squares(anomalies: Anomalies, frequency: NDArray) -> Tides:
    """Gaps hold zeros, which bias one fit. Each further round fits what the last one left."""
    tides = Tides(frequency, np.zeros((2 * len(frequency), *anomalies.frames.shape[1:]), np.float32))
    inverse = np.linalg.pinv(_waves(frequency, np.arange(len(anomalies.frames))))
    for _ in range(1 if np.isin(anomalies.presence, (0, 1)).all() else GAP_ROUNDS):
        change = np.tensordot(inverse, tides.remove(anomalies).frames, 1) / np.maximum(anomalies.presence, 0.5)
        tides = tides._replace(patterns=tides.patterns + change)
    return tides


def analyse(anomalies: Anomalies, frame_seconds: float | None) -> Tides:
    """The constituents that stand out as lines in the spectrum. A record whose unit of time is unknown has none."""
    count = len(anomalies.frames)
    resolution, resolved = 2 * np.pi / count, list[float]()
    for frequency in (frame_seconds * each for each in FREQUENCIES.values()) if frame_seconds else ():
        is_apart = all(abs(frequency - other) >= RAYLEIGH * resolution for other in resolved)
        if is_apart and FEWEST_CYCLES * resolution <= frequency <= np.pi - FEWEST_CYCLES * resolution:
            resolved.append(frequency)
    if not resolved:
        return Tides(np.zeros(0), np.zeros((0, *anomalies.frames.shape[1:]), np.float32))

    def power(patterns: NDArray) -> NDArray:
        return 0.5 * np.sum(patterns.reshape(len(patterns) // 2, -1) ** 2, 1)

    tides = _least_squares(anomalies, np.array(resolved))
    beside = (tides.frequency[:, None] + resolution * np.array([-3, -2, -1.5, 1.5, 2, 3])).ravel()
    rest = np.tensordot(_waves(beside, np.arange(count)).T * (2 / count), tides.remove(anomalies).frames, 1)
    background = power(rest).reshape(len(resolved), -1).mean(1)
    least = LEAST_SHARE * np.vdot(anomalies.frames, anomalies.frames) / count
    is_line = power(tides.patterns) > np.maximum(PROMINENCE * background, least)
    return Tides(tides.frequency[is_line], tides.patterns[np.repeat(is_line, 2)])
