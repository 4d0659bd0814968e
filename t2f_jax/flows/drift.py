"""Whether a record is still changing as a whole, which makes its training mean stale."""

import math

import numpy as np

from t2f_jax.flows.record import Record

FRAMES = 64  # of each third
ENERGY = 0.05  # of the energy itself
TEMPERATURE = 0.1  # of its standard deviation


def measure(record: Record) -> dict[str, float]:
    """From the first third to the last: the relative change of the kinetic energy, and the change of the mean T."""
    third = record.frames // 3
    if third < 3:
        return {}

    def moments(frames: range) -> np.ndarray:
        total = np.zeros((3, len(record.channels)))
        for index in frames[:: math.ceil(third / FRAMES)]:
            frame = record.read(range(index, index + 1), record.channels).reshape(len(record.channels), -1)
            values = np.nan_to_num(frame.astype(float))
            total += [np.isfinite(frame).sum(1), values.sum(1), np.einsum("cp,cp->c", values, values)]
        return total[1:] / np.where(total[0] > 0, total[0], np.nan)

    (mean, square), (last_mean, last_square) = moments(range(third)), moments(range(record.frames)[-third:])
    found = {"kinetic_energy": float(last_square[:2].sum() / (square[:2].sum() or np.nan) - 1)}
    if len(mean) > 2:
        found |= {"mean_T": float(last_mean[2] - mean[2]), "std_T": math.sqrt(max(square[2] - mean[2] ** 2, 0))}
    return found


def caution(drift: dict[str, float]) -> str:
    """Empty for a settled record."""
    changes = []
    if abs(drift.get("kinetic_energy") or 0) > ENERGY:
        changes.append(f"its kinetic energy changes by {drift['kinetic_energy']:+.0%}")
    if abs(drift.get("mean_T") or 0) > TEMPERATURE * (drift.get("std_T") or 0):
        changes.append(f"its mean T changes by {drift['mean_T']:+.3g}")
    return (
        f"The record drifts: from its first third to its last, {' and '.join(changes)}. The training mean is then "
        "stale in later frames, so judge a method against own_mean as well as mean_field."
    ) * bool(changes)
