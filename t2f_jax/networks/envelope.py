"""What the training tracks covered, and how far a new track lies outside it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.networks.model import Inputs, Spec

BINS = 16  # along each axis of the domain
MARGIN = 0.1  # of the range seen in training

Envelope = dict[str, Any]


def _bins(spec: Spec, offset: NDArray) -> tuple[NDArray, NDArray]:
    index = np.clip(offset / spec.grid.size * BINS, 0, BINS - 1).astype(int)
    return index[:, 1], index[:, 0]


def _speeds(spec: Spec, offset: NDArray) -> NDArray:
    """Over the ground, from chords of several steps, which noise in the positions hardly lengthens."""
    stride = max(1, spec.steps // 5)
    return np.linalg.norm(np.diff(offset[:, ::stride], axis=1), axis=2).mean(1) / (stride * spec.dt)


def measure(spec: Spec, inputs: Inputs, solid: NDArray) -> Envelope:
    """`solid` marks the cells that never held data."""
    offset = np.asarray(inputs.offset)
    visited = np.zeros((BINS, BINS), bool)
    visited[_bins(spec, offset[:, -1])] = True
    readings, speeds = np.asarray(inputs.readings).reshape(-1, len(spec.channels)), _speeds(spec, offset)
    ranges = {name: readings[:, c] for c, name in enumerate(spec.channels)} | {"speed": speeds}
    return {
        "solid_runs": np.flatnonzero(np.diff(solid.ravel(), prepend=False)).tolist(),
        "visited": ["".join(".#"[int(cell)] for cell in row) for row in ndimage.binary_dilation(visited)],
        "ranges": {name: [float(np.nanmin(values)), float(np.nanmax(values))] for name, values in ranges.items()},
    }


def solid_cells(spec: Spec, envelope: Envelope) -> NDArray:
    """The mask is stored as the flat indices at which it changes."""
    changes = np.zeros(spec.grid.ny * spec.grid.nx, bool)
    changes[np.array(envelope["solid_runs"], int)] = True
    return np.logical_xor.accumulate(changes).reshape(spec.grid.ny, spec.grid.nx)


def _outside(spec: Spec, offset: NDArray) -> NDArray:
    return np.any((offset < -spec.grid.cell) | (offset > spec.grid.size + spec.grid.cell), 2)


def _excesses(spec: Spec, envelope: Envelope, inputs: Inputs) -> dict[str, NDArray]:
    """How far each segment's readings and speed go past the margin, in units of the range seen in training."""
    readings, speeds = np.asarray(inputs.readings), _speeds(spec, np.asarray(inputs.offset))
    excesses = {}
    for name, values in ({name: readings[..., c] for c, name in enumerate(spec.channels)} | {"speed": speeds}).items():
        low, high = envelope["ranges"][name]
        beyond = np.fmax.reduce(np.maximum(low - values, values - high).reshape(len(values), -1), 1, float, initial=0)
        excesses[name] = np.maximum(beyond / max(high - low, 1e-30) - MARGIN, 0)
    return excesses


def is_interpolated(remoteness: NDArray) -> NDArray:
    """Whether clearly most of a segment's steps have no reading of their own."""
    return np.mean(remoteness > 0.5 + 1e-6, 1) > 0.5 + 1 / remoteness.shape[1]


def doubt(spec: Spec, envelope: Envelope, inputs: Inputs, remoteness: NDArray) -> tuple[NDArray, NDArray]:
    """For each segment: the share of the flow's own spread to add to its error bars, and whether it is void.

    The share is 1 for a segment with readings at its ends alone, or with readings a whole range beyond those of
    training. A segment is void if it ends outside the domain, or lies mostly there.
    """
    outside = _outside(spec, np.asarray(inputs.offset))
    # Training drops single readings, so the network's own error bars allow for steps beside a reading.
    unsupported = is_interpolated(remoteness)[:, None] | (remoteness > 1.5)
    sparse = np.where(unsupported, remoteness, 0).mean(1) / (spec.steps / 4)
    excesses = [excess for name, excess in _excesses(spec, envelope, inputs).items() if name != "speed"]
    share = np.max([sparse, np.sqrt(outside.mean(1)), *excesses], 0)
    return np.minimum(share, 1), outside[:, -1] | (outside.mean(1) > 0.5)


def departures(spec: Spec, envelope: Envelope, inputs: Inputs) -> Sequence[tuple[str, NDArray]]:
    """Each way in which some segments lie outside the envelope, and which segments do."""
    offset = np.asarray(inputs.offset)
    outside = _outside(spec, offset).any(1)
    visited = np.array([list(row) for row in envelope["visited"]]) == "#"
    violations: list[tuple[str, Any]] = [
        ("it leaves the domain of the flow", outside),
        ("it ends where no training track went", ~outside & ~visited[_bins(spec, offset[:, -1])]),
    ]
    for name, excess in _excesses(spec, envelope, inputs).items():
        low, high = envelope["ranges"][name]
        violations.append((f"its {name} is outside the range {low:.4g} to {high:.4g} (check the units)", excess > 0))
    return [(reason, which) for reason, which in violations if which.any()]
