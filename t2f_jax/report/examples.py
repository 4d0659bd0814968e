"""The samples and frames that the report's pictures show."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.io.record import Record
from t2f_jax.networks.data.builder import TEST_SETS, DatasetBuilder
from t2f_jax.networks.data.segments import Samples, Segments
from t2f_jax.networks.metrics import QUANTITIES, quantities, sample_errors
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.datasets import Datasets
from t2f_jax.pipeline.stages.evaluate import Method, as_methods, ranking
from t2f_jax.report.animation import Moment
from t2f_jax.report.fields import View
from t2f_jax.report.units import Units

MOMENTS = 30
SOME = 100  # samples behind a picture
MOST_SHOWN = 300  # cells along a side of the domain, in an animation


def all_quantities(window: NDArray, grid: Grid) -> dict[str, NDArray]:
    """Measured and derived, of one window or frame of shape (channel, y, x)."""
    values = jax.device_get(quantities(window[None], grid))
    return {name: values[name][0] for name in QUANTITIES if name in values}


def cells_shown(grid: Grid) -> slice:
    """Of either axis of the domain: the cells that an animation has room for."""
    step = min(-(-max(grid.nx, grid.ny) // MOST_SHOWN), max(min(grid.nx, grid.ny) // 16, 1))
    return slice((step - 1) // 2, None, step)


def whole_view(grid: Grid, units: Units, track: NDArray | None = None, thin: slice = slice(None)) -> View:
    """`track` holds offsets."""
    return View(grid.x[thin], grid.y[thin], units.rulers, None if track is None else track + grid.corner, units)


def read_frame(record: Record, index: int) -> NDArray:
    return record.read(range(index, index + 1), record.channels)[:, 0]


def mask_missing(values: NDArray, samples: Samples) -> NDArray:
    return np.where(np.isnan(samples.window), np.nan, values)


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """What the pictures of windows show: the models, and by test set the samples and the two time means."""

    models: Mapping[str, Trained]
    samples: Mapping[str, Samples]
    means: Mapping[str, Mapping[str, Method]]
    grid: Grid
    units: Units

    @classmethod
    def of(cls, models: Mapping[str, Trained], datasets: Datasets, units: Units) -> "Windows":
        samples = {name: datasets.samples(name) for name in TEST_SETS}
        means = {name: datasets.means(name) for name in TEST_SETS}
        return cls(models, samples, means, datasets.builder.record.grid, units)

    @property
    def best(self) -> str:
        return ranking(self.models)[-1]

    def typical(self, test_set: str) -> Samples:
        """Of the first hundred samples, the one on which the best model has its median error in u."""
        some = self.samples[test_set].take(slice(SOME))
        errors = np.asarray(sample_errors(self.models[self.best].windows(some), some.window, self.grid)["u"])
        return some.take(np.argsort(errors)[[len(errors) // 2]])

    def predict(self, samples: Samples, test_set: str) -> dict[str, NDArray]:
        methods = {**as_methods(self.models), **self.means[test_set]}
        return {name: mask_missing(method(samples), samples) for name, method in methods.items()}

    def view(self, samples: Samples, index: int = 0) -> View:
        whole, size = whole_view(self.grid, self.units, samples.offset[index]), samples.window.shape[-1]
        column, row = samples.corner[index]
        return whole._replace(x=whole.x[column : column + size], y=whole.y[row : row + size])


def moments(windows: Windows, builder: DatasetBuilder, track: Segments) -> tuple[list[Moment], View]:
    """The best model's windows along one later-time track, and the domain around them."""
    record, sampler = builder.record, builder.sampler
    frames_per_step = sampler.dt / record.frame_dt
    last = track.offset.shape[1] - 1
    ends = np.arange(last, sampler.steps - 2, -max(1, round(1 / frames_per_step)))[::-1]
    most = int(np.clip(record.grid.ny // 4, 6, MOMENTS))  # a coarse grid has less to show
    ends = ends[:: -(-len(ends) // most)]
    frames = track.frame[0] - np.round((last - ends) * frames_per_step).astype(int)
    steps = ends[:, None] + np.arange(1 - sampler.steps, 1)
    along = (None if values is None else values[0][steps] for values in track[1:])
    samples = builder.gather(Segments._make([frames, *along]), "later_time")
    model, thin = windows.models[windows.best], cells_shown(record.grid)
    guess, std = jax.tree.map(lambda values: mask_missing(values, samples), model.predict(model.spec.inputs(samples)))
    series = [
        Moment(
            record.time[k],
            read_frame(record, k)[:, thin, thin].copy(),
            windows.view(samples, i),
            samples.window[i],
            guess[i],
            None if std is None else std[i],
        )
        for i, k in enumerate(samples.frame)
    ]
    return series, whole_view(record.grid, windows.units, track.offset[0], thin)
