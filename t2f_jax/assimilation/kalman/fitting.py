"""Fitting the reduced-order model to a record. Its settings and error bars are chosen on the validation frames."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import blending, harmonics, pod, slow_modes, validation
from t2f_jax.assimilation.kalman.model import AnalysisGrid, ReducedOrderModel, from_keys, to_keys
from t2f_jax.assimilation.kalman.pod import Anomalies, Modes
from t2f_jax.assimilation.twin_experiment import Once, afresh
from t2f_jax.core.randomness import named
from t2f_jax.io.record import Record
from t2f_jax.swimmer.fleet import Fleet, Patrol

MOST_FRAMES = 4000  # the latest of a longer record
MOST_VALIDATION_FRAMES = 200
LONG = 100  # decorrelation times, in a record whose halves differ only by slow modes
MOST_INFLATION = 1.15  # for a calm validation block
REGRESSION_HANDICAP = 4 / 3  # it has less noise, and so forgives less in a flow that differs from the record
RESIDUAL_LIFETIME = 3.0  # in steps; the errors hardly depend on it

MIXTURES: dict[str, dict[str, float]] = {
    "whole": {"whole": 1.0},
    "regressed": {"whole": 1.0},  # with `Modes.regression` for its transition matrix
    "mirrored": {"whole": 0.5, "mirrored": 0.5},
    "local": {"small": 0.2, "middling": 0.35, "large": 0.3, "borrowed": 0.15},
    "borrowed": {"small": 0.35, "middling": 0.35, "borrowed": 0.3},
}


class Settings(NamedTuple):
    mixture: str = "whole"
    ridge: float = 0.1
    trend: float = 0.01  # the variance of a slow trend of the mean, as a share of the record's
    damping: float = 1.0  # a model fitted to a short record remembers more than the flow does
    representation_error: float = 0.8


# By field, its key in metrics.json.
SETTINGS_KEYS = {
    "mixture": "mixture",
    "ridge": "ridge",
    "trend": "slow",
    "damping": "damping",
    "representation_error": "trust",
}


def choices(frames: int, count: int) -> dict[str, tuple[Any, ...]]:
    """The values to try for each setting in turn. Patches only blur a record with many more frames than modes."""
    if frames >= 2 * count:
        return {"mixture": ("whole", "mirrored"), "ridge": (0.1, 0.3), "trend": (0.01, 0.1)}
    return {
        "mixture": ("whole", "regressed", "local", "borrowed"),
        "damping": (1.0, 0.85, 0.7),
        "trend": (0.001, 0.01, 0.1, 0.4),
        "representation_error": (0.8, 2.0),
    }


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingData:
    """The frames that may be learned from, and the mean and size of each channel in the training ones."""

    record: Record
    train: range
    validation: range
    mean: NDArray
    size: NDArray


def _residual_scales(
    modes: Modes, held_out: Anomalies, variance: NDArray, analysis: AnalysisGrid
) -> tuple[NDArray, float]:
    """The variance that the modes miss in frames that they have not seen, and the size of its eddies."""
    shapes, rows = modes.shapes.reshape(-1, len(modes.variance)), held_out.frames.reshape(len(held_out.frames), -1)
    residual = (rows - rows @ shapes @ shapes.T).reshape(held_out.frames.shape) * (held_out.frames != 0)
    unseen = np.where(held_out.presence > 0, 0.001, 0.3)
    residual_variance = (
        held_out.variance(residual, 1.5) + held_out.subgrid_variance + unseen * variance + 1e-4 * variance.mean() + 1e-8
    )
    gradients = sum(
        np.mean(np.diff(residual, axis=axis) ** 2) / h**2 for axis, h in zip((3, 2), analysis.grid.cell, strict=True)
    )
    residual_length = np.sqrt(3 * np.mean(residual**2) / gradients) if gradients > 0 else 0.0
    by_cell = residual_variance.reshape(len(residual_variance), -1).T.astype(np.float32)
    return by_cell, 1.5 * float(max(residual_length, analysis.grid.cell.max()))


def _correlation(frames: NDArray, lag: int) -> NDArray:
    """By channel, between frames `lag` apart."""
    first, second = frames[:-lag], frames[lag:]
    products = [np.einsum("kcyx,kcyx->c", a, b) for a, b in ((first, second), (first, first), (second, second))]
    return products[0] / np.maximum(0.5 * (products[1] + products[2]), 1e-30)


def _liveliness(frames: NDArray, held_out: NDArray) -> NDArray:
    """By channel, how much the record's liveliest eighth exceeds the validation frames, which may be a calm spell."""

    def size(some: NDArray) -> NDArray:
        return np.sqrt(np.einsum("kcyx,kcyx->c", some, some) / len(some))

    liveliest = np.max([size(part) for part in np.array_split(frames, min(8, len(frames)))], 0)
    return np.clip(liveliest / np.maximum(size(held_out), 1e-30), 1, MOST_INFLATION)


class _Statistics:
    """Of some frames: all of a model that does not depend on the settings."""

    def __init__(self, data: TrainingData, training: Anomalies, mean: NDArray, scale: NDArray, count: int, key: Array):
        record, recent = data.record, training.frames[-300:]
        analysis, lags = AnalysisGrid(record.grid), [lag for lag in (2, 4, 8, 16, 32, 64) if lag < len(recent)]
        self.tides = harmonics.analyse(training, record.frame_dt if record.crs.units.get("time") == "s" else None)
        self._tidal_transition, detided = self.tides.transition(record.frame_dt), self.tides.remove(training)
        self.variance, self._frames = detided.variance(), len(training.frames)
        self._fitted = functools.cache(lambda sources: pod.fit(detided, analysis.grid, dict(sources), count, key))
        decorrelation = next((lag for lag in lags if _correlation(recent, lag).mean() < 0.5), max(lags, default=2))
        # The halves of a shorter record differ by the very motions that its modes hold.
        self._grid, self._is_long = analysis.grid, self._frames >= LONG * decorrelation
        self._change = slow_modes.change_between_halves(detided)
        self._spins = slow_modes.spins(analysis.coarsen(mean), self.variance, training.presence[0] > 0, self._grid)
        self._rom = functools.partial(
            ReducedOrderModel,
            grid=record.grid,
            channels=record.channels,
            origin=float(record.time[0]),
            dt=record.frame_dt,
            mean=mean,
            solid=np.isnan(data.mean[:2]).any(0),
            scale=scale,
            residual_lifetime=RESIDUAL_LIFETIME,
            interpolation_error=(1 - _correlation(recent, 1)) ** 2 / 3,
            # Not the very largest, since a measured record has stray vectors of its own.
            largest_anomaly=2 * (np.quantile(training.largest, 0.9, 0) * scale + data.size),
            decorrelation_steps=decorrelation,
            inflation=np.ones(len(scale)),
            variance_exponent=np.ones(len(scale)),
        )

    def modes(self, mixture: str) -> Modes:
        return self._fitted(tuple(MIXTURES[mixture].items()))

    def rom(
        self, settings: Settings, residual_variance: NDArray, residual_length: float, is_final: bool = False
    ) -> ReducedOrderModel:
        """The validation frames share the record's slow modes, so those join only the final model."""
        modes = self.modes(settings.mixture)
        shapes, used = modes.shapes * np.sqrt(modes.variance, dtype=np.float32), np.count_nonzero(modes.variance)
        if settings.mixture == "regressed":
            transition, root = modes.regression(settings.ridge)
            shapes = shapes @ root.astype(np.float32)
        else:
            transition = modes.transition(settings.ridge)
        is_slow = is_final and self._is_long
        trend = slow_modes.trend(np.maximum(settings.trend * self.variance, is_slow * self._change), self._grid)
        trend = np.concatenate([trend, self._spins], 3) if is_slow else trend
        shapes = np.concatenate([shapes[..., :used], trend, self.tides.shapes], 3)
        transition = scipy.linalg.block_diag(
            settings.damping * transition[:used, :used],
            math.exp(-4 / self._frames) * np.eye(trend.shape[3]),
            self._tidal_transition,
        ).astype(np.float32)
        by_cell = np.ascontiguousarray(shapes.reshape(len(shapes), -1, len(transition)).swapaxes(0, 1))
        return self._rom(
            modes=by_cell,
            transition=transition,
            residual_variance=residual_variance,
            residual_length=residual_length,
            representation_error=settings.representation_error,
        )


def _process(record: Record, train: range, patrol: Patrol, rom: ReducedOrderModel, key: Array) -> blending.Blend | None:
    (run,) = validation.fly(record, train[-blending.FRAMES :], [Fleet(patrol, blending.VEHICLES, key)], key)
    return blending.Blend.learned(validation.readings_of(run), rom.land, record.crs, rom.dt)


def tries(values: Mapping[str, Sequence[Any]]) -> int:
    """With the smoother's."""
    return 2 + sum(len(each) - 1 for each in values.values())


def fit(
    data: TrainingData,
    patrol: Patrol,
    fleet: int,
    count: int,
    values: Mapping[str, Sequence[Any]],
    key: Array,
    progress: Callable[[], object] = lambda: None,
    once: Once = afresh,
    steered: Callable[[ReducedOrderModel, int, Array], Fleet] | None = None,
    may_blend: bool = False,
) -> tuple[ReducedOrderModel, dict[str, Any]]:
    """A model with `count` modes, and the settings that it got from among `values`.

    Each is tried with one vehicle and with a `fleet`. The error bars are also calibrated with fleets that a model
    has `steered`. If it `may_blend`, the Gaussian process gets the weight that serves best. Then the mean and the
    modes are fitted again with the validation frames too.
    """
    record, train = data.record, data.train[-MOST_FRAMES:]
    validation_frames = data.validation[:MOST_VALIDATION_FRAMES]
    analysis, mean = AnalysisGrid(record.grid), pod.filled(data.mean)
    training = pod.read(record, train, data.mean, analysis)
    scale = pod.scales(training, data.size)
    training = training.rescale(scale)
    later = pod.read(record, range(train.stop, validation_frames.stop), data.mean, analysis).rescale(scale)
    held_out = later._replace(frames=later.frames[-len(validation_frames) :])
    statistics = _Statistics(data, training, mean, scale, count, named(key, "modes"))
    detided = statistics.tides.remove(held_out, validation_frames.start - train.start)
    residual_scales = functools.cache(
        lambda name: _residual_scales(statistics.modes(name), detided, statistics.variance, analysis)
    )
    fleet_runs, singles = validation.simulate_fleets(record, validation_frames, patrol, fleet, named(key, "flights"))

    @functools.cache
    def validate(settings: Settings, smooth: bool = False) -> validation.Validation:
        def work() -> validation.Validation:
            return validation.validate(statistics.rom(settings, *residual_scales(settings.mixture)), fleet_runs, smooth)

        result = validation.Validation(*once("_".join(map(str, (*settings, smooth))).replace(".", "-"), work))
        progress()
        return result

    def handicapped(settings: Settings) -> float:
        return validate(settings).error * (REGRESSION_HANDICAP if settings.mixture == "regressed" else 1)

    best = Settings()
    for name, each in values.items():
        best = min((best._replace(**{name: value}) for value in each), key=handicapped)
    filtered, model = validate(best), statistics.rom(best, *residual_scales(best.mixture))

    def when_steered(size: int) -> list[validation.Validation]:
        def work() -> list[validation.Validation]:
            assert steered
            own = named(key, "steered")
            keys = [own] if size > 1 else [named(own, index) for index in range(validation.SINGLES)]
            fleets = [steered(model, size, each) for each in keys]
            runs = validation.fly(
                record, validation_frames[: validation.STEPS], fleets, own, validation.LEAD * (size == 1)
            )
            return [validation.validate(model, runs, smooth) for smooth in (False, True)]

        return [validation.Validation(*each) for each in once(f"steered_{size}", work)]

    if singles:
        filtered = filtered.with_points_of(validation.validate(model, singles))
    if blend := _process(record, train, patrol, model, named(key, "process")) if may_blend else None:
        blend, filtered = validation.with_blend(model, blend, [*fleet_runs, *singles], filtered)
    error_bars = validation.calibrate(filtered, validate(best, True), when_steered if steered else None, fleet)

    whole, shift = training.join(later)
    mean = (mean + analysis.refine(shift) * scale[:, None, None]).astype(np.float32)
    final = _Statistics(data, whole, mean, scale, count, named(key, "modes"))
    rom = final.rom(best, *residual_scales(best.mixture), is_final=True)
    error_bars["inflation"] *= _liveliness(whole.frames, held_out.frames)
    chosen = to_keys(best, SETTINGS_KEYS) | {"validation_error": validate(best).error}
    chosen |= {"process_weight": blend.weight if blend else 0.0} if may_blend else {}
    return dataclasses.replace(rom, **error_bars, blend=blend), chosen


def refit(
    data: TrainingData, rom: ReducedOrderModel, chosen: Mapping[str, Any], count: int, key: Array
) -> ReducedOrderModel:
    """From the whole record, with the settings and error bars that `fit` gave. It cannot be scored on that record."""
    frames, analysis = range(data.record.frames)[-MOST_FRAMES:], rom.analysis
    first, second = (
        pod.read(data.record, half, rom.mean, analysis).rescale(rom.scale)
        for half in (frames[: len(frames) // 2], frames[len(frames) // 2 :])
    )
    whole, shift = first.join(second)
    mean = (rom.mean + analysis.refine(shift) * rom.scale[:, None, None]).astype(np.float32)
    statistics, settings = _Statistics(data, whole, mean, rom.scale, count, key), from_keys(chosen, SETTINGS_KEYS)
    new = statistics.rom(Settings(**settings), rom.residual_variance, rom.residual_length, is_final=True)
    kept = "inflation", "variance_exponent", "calibration", "blend"
    return dataclasses.replace(new, **{name: getattr(rom, name) for name in kept})
