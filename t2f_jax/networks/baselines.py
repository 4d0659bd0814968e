"""What a network must beat. All but own_mean are fitted on the training frames alone."""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.io.record_statistics import overview
from t2f_jax.networks.data.builder import DatasetBuilder
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.precision import matmul

Baseline = Callable[[Samples], NDArray]
Features = Callable[[Samples], NDArray]  # a row for each sample
RIDGE_PENALTIES = 10.0 ** np.arange(-5, 3)
POSITION_WEIGHTS = (1.0, 3.0, 10.0, 30.0)
OCTAVES = 5


def _level(mean_field: NDArray) -> NDArray:
    return np.nanmean(mean_field, (1, 2), keepdims=True)


def mean_field(field: NDArray, window: int) -> Baseline:
    """The training frames' time mean at the window."""
    filled = np.where(np.isnan(field), _level(field), field)
    views = np.lib.stride_tricks.sliding_window_view(filled, (window, window), (1, 2))
    return lambda samples: views[:, samples.corner[:, 1], samples.corner[:, 0]].swapaxes(0, 1)


def _readings(train: Samples) -> Features:
    mean, std = np.nanmean(train.points, (0, 1)), np.nanstd(train.points, (0, 1)) + 1e-30
    return lambda samples: _rows(np.nan_to_num((samples.patches - mean) / std))


def _rows(values: NDArray) -> NDArray:
    return values.reshape(len(values), -1)


def _located_readings(train: Samples, field: NDArray, grid: Grid, weight: float, patches: bool = False) -> Features:
    """The readings' anomalies and, times `weight`, the track within its window and where that window is."""
    width = train.window.shape[-1] * grid.cell

    def anomalies(samples: Samples) -> NDArray:
        time_mean = grid.local.sample(field, samples.offset.reshape(-1, 2)).reshape(samples.points.shape)
        return (samples.patches if patches else samples.points[:, :, None, None]) - time_mean[:, :, None, None]

    def locations(samples: Samples) -> NDArray:
        centre = samples.corner * grid.cell + width / 2
        location = (2 * centre - grid.size) / grid.size.min()
        phases = _rows(location[:, :, None] * np.pi / 2 * 2.0 ** np.arange(OCTAVES))
        return np.hstack(
            [_rows(2 * (samples.offset - centre[:, None]) / width), location, np.sin(phases), np.cos(phases)]
        )

    spread = np.sqrt(np.nanmean(anomalies(train) ** 2, (0, 1, 2, 3))) + 1e-30
    return lambda samples: np.hstack(
        [_rows(np.nan_to_num(anomalies(samples) / spread)), weight * locations(samples)], dtype=np.float32
    )


def _nearest(train: Samples, features: Features, target: Baseline) -> Baseline:
    known = features(train)
    squares = np.sum(known**2, 1)
    return lambda samples: target(train.take(np.argmin(squares - 2 * features(samples) @ known.T, 1)))


def _ridges(train: Samples, features: Features, target: Baseline) -> list[Baseline]:
    """One for each penalty."""
    inputs, shape = features(train), train.window.shape[1:]
    centre = inputs.mean(0)
    inputs = (inputs - centre).astype(float)
    energies, axes = np.linalg.eigh(inputs.T @ inputs / len(inputs))
    weighted = (np.hstack([inputs @ axes, np.ones((len(inputs), 1))]) / len(inputs)).astype(np.float32)
    parts = (slice(first, first + 1000) for first in range(0, len(inputs), 1000))
    middle = _rows(target(train.take(slice(1000)))).mean(0)  # a large offset would cost float32 digits
    sums = sum(matmul(weighted[part].T, _rows(target(train.take(part))) - middle) for part in parts)
    moments, level = jnp.asarray(sums)[:-1], np.asarray(sums)[-1] + middle

    def regression(penalty: float) -> Baseline:
        weights = axes / (energies + penalty)

        def predict(samples: Samples) -> NDArray:
            return (np.asarray(matmul((features(samples) - centre) @ weights, moments)) + level).reshape(-1, *shape)

        return predict

    return [regression(penalty) for penalty in RIDGE_PENALTIES]


def fitted(train: Samples, validation: Samples, field: NDArray, grid: Grid) -> dict[str, Baseline]:
    """The training window whose readings are closest, and linear regression; each without and with positions.

    Without, they have T2F's inputs. With, they have t2f_plus's, and predict the anomaly from the time mean there.
    One more regression has the patches and the positions, as t2f_located has. Penalties, and the weight
    of the positions, are those that do best on the validation samples.
    """
    held_out, time_mean = validation.take(slice(300)), mean_field(field, train.window.shape[-1])
    spread = np.nanstd(held_out.window, (0, 2, 3))[:, None, None] + 1e-30
    readings, located = _readings(train), functools.partial(_located_readings, train, field, grid)

    def best(candidates: Iterable[Baseline]) -> Baseline:
        return min(candidates, key=lambda f: np.nanmean(((f(held_out) - held_out.window) / spread) ** 2))

    def window(samples: Samples) -> NDArray:
        missing = np.isnan(samples.window)
        return np.where(missing, _level(field), samples.window) if missing.any() else samples.window

    def anomaly(samples: Samples) -> NDArray:
        difference = samples.window - time_mean(samples)
        difference[np.isnan(difference)] = 0
        return difference

    def plus_mean(method: Baseline) -> Baseline:
        return lambda samples: time_mean(samples) + method(samples)

    methods = {
        "nearest": _nearest(train, readings, window),
        "ridge": best(_ridges(train, readings, window)),
        "nearest_positions": best(plus_mean(_nearest(train, located(weight), anomaly)) for weight in POSITION_WEIGHTS),
        "ridge_positions": best(map(plus_mean, _ridges(train, located(3.0), anomaly))),
    }
    if train.patches.shape[2] > 1:
        methods["ridge_patches_positions"] = best(map(plus_mean, _ridges(train, located(3.0, patches=True), anomaly)))
    return methods


def means(builder: DatasetBuilder, training_mean: NDArray, test_set: str) -> dict[str, Baseline]:
    """The training frames' time mean, and that of the test set's own frames, which no vehicle could know."""
    frames = builder.blocks[test_set]
    own = training_mean if frames == builder.blocks["train"] else overview(builder.record, frames).mean_field
    fields = {"mean_field": training_mean, "own_mean": own}
    return {name: mean_field(field, builder.sampler.window) for name, field in fields.items()}
