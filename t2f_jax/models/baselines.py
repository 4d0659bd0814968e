"""What a network must beat. All but own_mean are fitted on the training frames alone."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from t2f_jax.flows.overview import overview
from t2f_jax.samples.course import Course
from t2f_jax.samples.segments import Samples

Baseline = Callable[[Samples], NDArray]
RIDGE_PENALTIES = 10.0 ** np.arange(-5, 2)


def _level(mean_field: NDArray) -> NDArray:
    return np.nanmean(mean_field, (1, 2), keepdims=True)


def mean_field(field: NDArray, window: int) -> Baseline:
    """The training frames' time mean at the window."""
    filled = np.where(np.isnan(field), _level(field), field)
    views = np.lib.stride_tricks.sliding_window_view(filled, (window, window), (1, 2))
    return lambda samples: views[:, samples.corner[:, 1], samples.corner[:, 0]].swapaxes(0, 1)


def _scaler(train: Samples) -> Callable[[Samples], NDArray]:
    mean, std = np.nanmean(train.points, (0, 1)), np.nanstd(train.points, (0, 1)) + 1e-30
    return lambda samples: np.nan_to_num((samples.patches - mean) / std).reshape(len(samples.patches), -1)


def _filled(windows: NDArray, field: NDArray) -> NDArray:
    missing = np.isnan(windows)
    return np.where(missing, _level(field), windows) if missing.any() else windows


def nearest(train: Samples, field: NDArray) -> Baseline:
    """The training window whose readings are closest."""
    scaled = _scaler(train)
    known = scaled(train)
    squares = np.sum(known**2, 1)
    return lambda samples: _filled(train.window[np.argmin(squares - 2 * scaled(samples) @ known.T, 1)], field)


def ridge(train: Samples, validation: Samples, field: NDArray) -> Baseline:
    """Linear regression from the readings, with the penalty that does best on the validation samples."""
    scaled, shape = _scaler(train), train.window.shape[1:]
    inputs, targets = scaled(train), _filled(train.window, field).reshape(len(train.window), -1)
    centre, level = inputs.mean(0), targets.mean(0, dtype=float).astype(np.float32)
    inputs = (inputs - centre).astype(float)
    energies, axes = np.linalg.eigh(inputs.T @ inputs / len(inputs))
    turned = (inputs @ axes / len(inputs)).T.astype(np.float32)
    moments = jnp.asarray(turned @ targets - np.outer(turned.sum(1), level))

    def regression(penalty: float) -> Baseline:
        weights = axes / (energies + penalty)
        return lambda samples: (np.asarray((scaled(samples) - centre) @ weights @ moments) + level).reshape(-1, *shape)

    held_out = validation.take(slice(300))
    spread = np.nanstd(held_out.window, (0, 2, 3))[:, None, None] + 1e-30
    candidates = [regression(penalty) for penalty in RIDGE_PENALTIES]
    return min(candidates, key=lambda f: np.nanmean(((f(held_out) - held_out.window) / spread) ** 2))


def means(course: Course, training_mean: NDArray, test_set: str) -> dict[str, Baseline]:
    """The training frames' time mean, and that of the test set's own frames, which no vehicle could know."""
    frames = course.blocks[test_set]
    own = training_mean if frames == course.blocks["train"] else overview(course.record, frames).mean_field
    fields = {"mean_field": training_mean, "own_mean": own}
    return {name: mean_field(field, course.sampler.window) for name, field in fields.items()}
