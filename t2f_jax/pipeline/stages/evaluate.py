"""The stage that scores the models and the baselines on both test sets."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.core import calibration, storage
from t2f_jax.io import record_statistics
from t2f_jax.networks import baselines
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.data import noise, segments
from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.networks.data.segments import Samples, Segments
from t2f_jax.networks.metrics import divergence, mean_errors
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.run import Run
from t2f_jax.swimmer.rollouts import SURVEYS

Method = Callable[[Samples], NDArray]


def ranked_models(run: Run) -> list[str]:
    """The run's models, with the strongest last."""
    return [name for name in MODELS if name in run.config.models]


def uncertain_models(run: Run) -> list[str]:
    return [name for name in ranked_models(run) if MODELS[name].uncertain]


def fit_baselines(run: Run) -> dict[str, Method]:
    return baselines.fitted(run.samples("train"), run.samples("validation"), run.overview.mean_field, run.record.grid)


def score(run: Run, methods: Mapping[str, Method], samples: Samples) -> dict[str, dict[str, float]]:
    return {name: mean_errors(method, samples, run.record.grid) for name, method in methods.items()}


def _uncertainty(model: Trained, samples: Samples, measure: Callable[..., list]) -> dict[str, Any]:
    window, std = model.predict(model.spec.inputs(samples))
    return dict(zip(model.spec.channels, measure(window, std, samples.window), strict=True))


def _other_tracks(run: Run) -> dict[str, Samples]:
    """Later-time samples from vehicles unlike the swimmer, and from swimmers with faulty sensors."""
    counts, record = run.config.samples, run.record
    found = {}
    for kind in SURVEYS:
        cuts = run.builder.cut(
            run.flown(kind), counts.test_tracks * counts.per_track, "later_time", run.order(kind).key
        )
        if samples := segments.gather(record, run.builder.interpolator, run.builder.sampler, cuts):
            found[kind] = samples
    clean, key = run.samples("later_time"), run.key("faults")
    shaken = noise.noisy_positions(clean, run.builder.sampler.window / 50, record.grid, key)
    moved = noise.recentred(shaken, record, run.builder.interpolator, run.builder.sampler)
    return found | {
        "noisy_readings": noise.noisy_readings(clean, 0.2, False, key),
        "noisy_positions": shaken,
        **({"noisy_positions_recentred": moved} if moved else {}),
        "dropped_readings": noise.dropped_readings(clean, 0.3, key),
    }


def example_track(run: Run) -> Segments:
    """The longest of the first few later-time tracks, up to the last frame that it passes."""
    tracks, frames_per_step = run.flown("later_time"), run.builder.sampler.dt / run.record.frame_dt
    which = int(np.argmax(tracks.lengths[:10]))
    if tracks.lengths[which] < 2 * run.builder.sampler.steps:
        which = int(np.argmax(tracks.lengths))
    stride = max(1, round(1 / frames_per_step))
    end = (tracks.lengths[which] - 1) // stride * stride
    frame = tracks.launch[[which]] + round(end * frames_per_step)
    return Segments.of(tracks, frame, np.array([which]), np.arange(end + 1)[None])


def _write_example(run: Run) -> None:
    """As a vehicle would log it: in degrees and dates, if the record came in them."""
    record, cut = run.record, example_track(run)
    steps, crs = cut.offset.shape[1], record.crs
    readings = segments.along(record, run.builder.interpolator, run.builder.sampler.dt, cut)
    time = record.time[cut.frame[0]] + run.builder.sampler.dt * np.arange(1 - steps, 1)
    x, y = (cut.offset[0] + record.grid.corner).T
    place = dict(zip(("lon", "lat"), crs.to_degrees(x, y), strict=True)) if crs.origin else {"x": x, "y": y}
    clock = np.datetime_as_string(crs.to_dates(time), timezone="UTC") if crs.epoch else time
    table = pd.DataFrame({"time": clock, **place, **dict(zip(record.channels, readings.T, strict=True))})
    with storage.replacing(run.path("evaluation")) as scratch:
        table.to_csv(scratch, index=False, float_format="%.12g")


def evaluate(run: Run) -> dict[str, Any]:
    models = {name: run.model(name) for name in run.config.models}
    fitted, tests = fit_baselines(run), {name: run.samples(name) for name in TEST_SETS}
    windows_of = {name: model.windows for name, model in models.items()}
    methods = {name: windows_of | run.means(name) | fitted for name in TEST_SETS}
    some = tests["later_time"].take(slice(100))
    windows = {"truth": some.window} | {name: model.windows(some) for name, model in models.items()}
    metrics: dict[str, Any] = {
        "errors": {name: score(run, methods[name], samples) for name, samples in tests.items()},
        "coverage": {name: {} for name in tests},
        "divergence": {name: divergence(window, some.window, run.record.grid) for name, window in windows.items()},
        "drift": record_statistics.trend(run.record),
        "samples": {name: len(samples.frame) for name, samples in tests.items()},
        "readings": run.reading_source,
    }
    if run.reading_source == "interpolated":
        sparse = {name: noise.at_frames(samples, run.builder.ticks) for name, samples in tests.items()}
        metrics["errors_at_frames"] = {name: score(run, methods[name], samples) for name, samples in sparse.items()}
    for name in uncertain_models(run):
        for test_set, samples in tests.items():
            metrics["coverage"][test_set][name] = _uncertainty(models[name], samples, calibration.coverage)
    for best in uncertain_models(run)[-1:]:
        others, pair = _other_tracks(run), {best: windows_of[best], **run.means("later_time")}
        metrics |= {
            "reliability": _uncertainty(models[best], tests["later_time"], calibration.reliability),
            "other_tracks": {name: score(run, pair, samples) for name, samples in others.items()},
            "other_coverage": {name: _uncertainty(models[best], s, calibration.coverage) for name, s in others.items()},
        }
    if not run.path("evaluation").exists():  # an older release's stays as it is
        _write_example(run)
    return {"metrics": metrics}
