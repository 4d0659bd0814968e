"""From a record's training frames to a prior. Its settings and its error bars are chosen on the validation frames."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import pod
from t2f_jax.assimilation.kalman import validation as rehearsal
from t2f_jax.assimilation.kalman.model import AnalysisGrid, ReducedOrderModel
from t2f_jax.assimilation.kalman.pod import Anomalies, Modes
from t2f_jax.core.randomness import named
from t2f_jax.io.record import Record
from t2f_jax.swimmer.fleet import Patrol

MOST_FRAMES = 4000  # the latest of a longer record
MOST_VALIDATION_FRAMES = 200
SLOW_PATCHES = 24
MOST_WIDENING = 1.15  # for a calm validation block
LIFE = 3.0  # of the detail, in steps; the errors hardly depend on it

MIXTURES: dict[str, dict[str, float]] = {
    "whole": {"whole": 1.0},
    "mirrored": {"whole": 0.5, "mirrored": 0.5},
    "local": {"small": 0.2, "middling": 0.35, "large": 0.3, "borrowed": 0.15},
    "borrowed": {"small": 0.35, "middling": 0.35, "borrowed": 0.3},
}


class Settings(NamedTuple):
    mixture: str = "whole"
    ridge: float = 0.1
    slow: float = 0.01  # the variance of a slow drift of the mean, as a share of the record's
    damping: float = 1.0  # dynamics fitted to a short record remember more than the flow does
    trust: float = 0.8


def choices(frames: int, count: int) -> dict[str, tuple[Any, ...]]:
    """The values to try for each setting in turn. Patches only blur a record with many more frames than modes."""
    if frames >= 2 * count:
        return {"mixture": ("whole", "mirrored"), "ridge": (0.1, 0.3), "slow": (0.01, 0.1)}
    return {
        "mixture": ("whole", "local", "borrowed"),
        "damping": (1.0, 0.85, 0.7),
        "slow": (0.01, 0.1, 0.4),
        "trust": (0.8, 2.0),
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Lessons:
    """The frames that may be learned from, and the mean and size of each channel in the training ones."""

    record: Record
    train: range
    validation: range
    mean: NDArray
    size: NDArray


def _detail(found: Modes, held_out: Anomalies, variance: NDArray, lattice: AnalysisGrid) -> tuple[NDArray, float]:
    """The variance that the modes miss in frames that they have not seen, and the size of its eddies."""
    shapes, rows = found.shapes.reshape(-1, len(found.variance)), held_out.frames.reshape(len(held_out.frames), -1)
    missed = (rows - rows @ shapes @ shapes.T).reshape(held_out.frames.shape) * (held_out.frames != 0)
    unseen = np.where(held_out.presence > 0, 0.01, 0.3)
    fine = held_out.variance(missed, 1.5) + held_out.finer + unseen * variance + 1e-4 * variance.mean() + 1e-8
    slopes = sum(
        np.mean(np.diff(missed, axis=axis) ** 2) / h**2 for axis, h in zip((3, 2), lattice.grid.cell, strict=True)
    )
    length = np.sqrt(3 * np.mean(missed**2) / slopes) if slopes > 0 else 0.0
    return fine.reshape(len(fine), -1).T.astype(np.float32), 1.5 * float(max(length, lattice.grid.cell.max()))


def _slow_modes(variance: NDArray, lattice: AnalysisGrid) -> NDArray:
    """Broad patches in each channel, whose variances add up to `variance`."""
    patches, channels = pod.patches(lattice.grid, 1 / 3, SLOW_PATCHES), len(variance)
    found = np.zeros((*variance.shape, channels, len(patches)), np.float32)
    for index, (window, taper) in enumerate(patches):
        for c in range(channels):
            found[c, *window, c, index] = taper * np.sqrt(variance[c, *window])
    return found.reshape(*variance.shape, -1)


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
    return np.clip(liveliest / np.maximum(size(held_out), 1e-30), 1, MOST_WIDENING)


class _Statistics:
    """Of some frames: all of a prior that does not depend on the settings."""

    def __init__(self, lessons: Lessons, seen: Anomalies, mean: NDArray, scale: NDArray, count: int, key: Array):
        record, recent = lessons.record, seen.frames[-300:]
        lattice, lags = AnalysisGrid(record.grid), [lag for lag in (2, 4, 8, 16, 32, 64) if lag < len(recent)]
        self.variance, self._frames = seen.variance(), len(seen.frames)
        self.modes = functools.cache(lambda name: pod.fit(seen, lattice.grid, MIXTURES[name], count, key))
        self._slow = _slow_modes(self.variance, lattice)
        self._rom = functools.partial(
            ReducedOrderModel,
            grid=record.grid,
            channels=record.channels,
            origin=float(record.time[0]),
            dt=record.frame_dt,
            mean=mean,
            solid=np.isnan(lessons.mean[:2]).any(0),
            scale=scale,
            life=LIFE,
            change=(1 - _correlation(recent, 1)) ** 2 / 3,
            # Not the very largest, since a measured record has stray vectors of its own.
            largest=2 * (np.quantile(seen.largest, 0.9, 0) * scale + lessons.size),
            memory=next((lag for lag in lags if _correlation(recent, lag).mean() < 0.5), max(lags, default=2)),
            widening=np.ones(len(scale)),
            power=np.ones(len(scale)),
        )

    def rom(self, settings: Settings, detail: NDArray, length: float) -> ReducedOrderModel:
        found = self.modes(settings.mixture)
        shapes = np.concatenate(
            [found.shapes * np.sqrt(found.variance, dtype=np.float32), self._slow * settings.slow**0.5], 3
        )
        dynamics = math.exp(-4 / self._frames) * np.eye(shapes.shape[3], dtype=np.float32)
        dynamics[: len(found.variance), : len(found.variance)] = settings.damping * found.dynamics(settings.ridge)
        by_cell = np.ascontiguousarray(shapes.reshape(len(shapes), -1, len(dynamics)).swapaxes(0, 1))
        return self._rom(modes=by_cell, dynamics=dynamics, detail=detail, length=length, trust=settings.trust)


def tries(values: Mapping[str, Sequence[Any]]) -> int:
    return 1 + sum(len(each) - 1 for each in values.values())


def fit(
    lessons: Lessons,
    patrol: Patrol,
    fleet: int,
    count: int,
    values: Mapping[str, Sequence[Any]],
    key: Array,
    progress: Callable[[], object] = lambda: None,
) -> tuple[ReducedOrderModel, dict[str, Any]]:
    """A prior with `count` modes, and the settings that it got from among `values`.

    Each is tried with one vehicle and with a `fleet`. Once they and the error bars are chosen, the mean and the modes
    are fitted again with the validation frames too.
    """
    record, train, validation = (
        lessons.record,
        lessons.train[-MOST_FRAMES:],
        lessons.validation[:MOST_VALIDATION_FRAMES],
    )
    lattice, mean = AnalysisGrid(record.grid), pod.filled(lessons.mean)
    seen = pod.read(record, train, lessons.mean, lattice)
    scale = pod.scales(seen, lessons.size)
    seen = seen.in_units(scale)
    onward = pod.read(record, range(train.stop, validation.stop), lessons.mean, lattice).in_units(scale)
    held_out = onward._replace(frames=onward.frames[-len(validation) :])
    statistics = _Statistics(lessons, seen, mean, scale, count, named(key, "modes"))
    detail = functools.cache(lambda name: _detail(statistics.modes(name), held_out, statistics.variance, lattice))
    flights = rehearsal.flights(record, validation, patrol, fleet, named(key, "flights"))

    @functools.cache
    def tried(settings: Settings) -> rehearsal.Outcome:
        outcome = rehearsal.fly(statistics.rom(settings, *detail(settings.mixture)), flights)
        progress()
        return outcome

    best = Settings()
    for name, each in values.items():
        best = min((best._replace(**{name: value}) for value in each), key=lambda settings: tried(settings).error)
    widening, power = rehearsal.calibration(tried(best))

    whole, shift = seen.followed_by(onward)
    mean = (mean + lattice.spread(shift) * scale[:, None, None]).astype(np.float32)
    rom = _Statistics(lessons, whole, mean, scale, count, named(key, "modes")).rom(best, *detail(best.mixture))
    widening = widening * _liveliness(whole.frames, held_out.frames)
    chosen = best._asdict() | {"validation_error": tried(best).error}
    return dataclasses.replace(rom, widening=widening, power=power), chosen
