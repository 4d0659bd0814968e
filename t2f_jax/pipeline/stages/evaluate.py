"""The stage that scores the models and the baselines on both test sets."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core import calibration, storage
from t2f_jax.core.grid import Grid
from t2f_jax.core.randomness import named
from t2f_jax.io import record_statistics
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.data import noise, segments
from t2f_jax.networks.data.builder import TEST_SETS, DatasetBuilder
from t2f_jax.networks.data.segments import Samples, Segments
from t2f_jax.networks.metrics import divergence, mean_errors
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.datasets import Datasets
from t2f_jax.pipeline.run import Run
from t2f_jax.swimmer.rollouts import SURVEYS

Method = Callable[[Samples], NDArray]


def ranking(models: Collection[str]) -> list[str]:
    """The models with the strongest last."""
    return [name for name in MODELS if name in models]


def with_error_bars(models: Collection[str]) -> list[str]:
    return [name for name in ranking(models) if MODELS[name].uncertain]


def as_methods(models: Mapping[str, Trained]) -> dict[str, Method]:
    return {name: model.windows for name, model in models.items()}


def score(methods: Mapping[str, Method], samples: Samples, grid: Grid) -> dict[str, dict[str, float]]:
    return {name: mean_errors(method, samples, grid) for name, method in methods.items()}


def _uncertainty(model: Trained, samples: Samples, measure: Callable[..., list]) -> dict[str, Any]:
    window, std = model.predict(model.spec.inputs(samples))
    return dict(zip(model.spec.channels, measure(window, std, samples.window), strict=True))


def _other_tracks(datasets: Datasets) -> dict[str, Samples]:
    """Later-time samples from vehicles unlike the swimmer, and from swimmers with faulty sensors."""
    builder, count = datasets.builder, datasets.counts.test_tracks * datasets.counts.per_track
    record, surveys = builder.record, {}
    for kind in SURVEYS:
        cuts = builder.cut(datasets.tracks(kind), count, "later_time", datasets.order(kind).key)
        if samples := segments.gather(record, builder.interpolator, builder.sampler, cuts):
            surveys[kind] = samples
    clean, key = datasets.samples("later_time"), named(datasets.key, "faults")
    displaced = noise.noisy_positions(clean, builder.sampler.window / 50, record.grid, key)
    recentred = noise.recentred(displaced, record, builder.interpolator, builder.sampler)
    return surveys | {
        "noisy_readings": noise.noisy_readings(clean, 0.2, False, key),
        "noisy_positions": displaced,
        **({"noisy_positions_recentred": recentred} if recentred else {}),
        "dropped_readings": noise.dropped_readings(clean, 0.3, key),
    }


def track_table(builder: DatasetBuilder, track: Segments) -> pd.DataFrame:
    """One track as a vehicle would log it: in degrees and dates, if the record came in them."""
    record, dt, steps, crs = builder.record, builder.sampler.dt, track.offset.shape[1], builder.record.crs
    readings = segments.along(record, builder.interpolator, dt, track)
    time = record.time[track.frame[0]] + dt * np.arange(1 - steps, 1)
    x, y = (track.offset[0] + record.grid.corner).T
    place = dict(zip(("lon", "lat"), crs.to_degrees(x, y), strict=True)) if crs.origin else {"x": x, "y": y}
    clock = np.datetime_as_string(crs.to_dates(time), timezone="UTC") if crs.epoch else time
    return pd.DataFrame({"time": clock, **place, **dict(zip(record.channels, readings.T, strict=True))})


def window_metrics(models: Mapping[str, Trained], datasets: Datasets, source: str) -> dict[str, Any]:
    """`source` is where the test readings come from: solver, frames or interpolated."""
    record, grid = datasets.builder.record, datasets.builder.record.grid
    fitted, tests = datasets.fit_baselines(), {name: datasets.samples(name) for name in TEST_SETS}
    methods = {name: as_methods(models) | datasets.means(name) | fitted for name in TEST_SETS}
    some = tests["later_time"].take(slice(100))
    windows = {"truth": some.window} | {name: model.windows(some) for name, model in models.items()}
    metrics: dict[str, Any] = {
        "errors": {name: score(methods[name], samples, grid) for name, samples in tests.items()},
        "coverage": {name: {} for name in tests},
        "divergence": {name: divergence(window, some.window, grid) for name, window in windows.items()},
        "drift": record_statistics.trend(record),
        "samples": {name: len(samples.frame) for name, samples in tests.items()},
        "readings": source,
    }
    if source == "interpolated":
        sparse = {name: noise.at_frames(samples, datasets.builder.ticks) for name, samples in tests.items()}
        metrics["errors_at_frames"] = {name: score(methods[name], samples, grid) for name, samples in sparse.items()}
    for name in with_error_bars(models):
        for test_set, samples in tests.items():
            metrics["coverage"][test_set][name] = _uncertainty(models[name], samples, calibration.coverage)
    for best in with_error_bars(models)[-1:]:
        others, compared = _other_tracks(datasets), {best: models[best].windows, **datasets.means("later_time")}
        metrics |= {
            "reliability": _uncertainty(models[best], tests["later_time"], calibration.reliability),
            "other_tracks": {name: score(compared, samples, grid) for name, samples in others.items()},
            "other_coverage": {name: _uncertainty(models[best], s, calibration.coverage) for name, s in others.items()},
        }
    return metrics


def evaluate(run: Run) -> dict[str, Any]:
    builder, stored = run.builder, "frames" if run.builder.ticks == 1 else "interpolated"
    source = (run.results("test_readings") or {})["source"] if builder.is_live else stored
    metrics = window_metrics(run.models, run.datasets, source)
    if not run.path("evaluation").exists():  # an older release's stays as it is
        with storage.replacing(run.path("evaluation")) as scratch:
            track_table(builder, run.datasets.example_track()).to_csv(scratch, index=False, float_format="%.12g")
    return {"metrics": metrics}
