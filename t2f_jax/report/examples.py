"""The samples and frames that the report's pictures show."""

import jax
import numpy as np
from numpy.typing import NDArray

from t2f_jax.configs.catalogue import flow_of
from t2f_jax.networks.data.segments import Samples, Segments
from t2f_jax.networks.metrics import QUANTITIES, quantities, sample_errors
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages.evaluate import example_track, ranked_models
from t2f_jax.report import description
from t2f_jax.report.animation import Moment
from t2f_jax.report.fields import View

MOMENTS = 30
SOME = 100  # samples behind a picture
MOST_SHOWN = 300  # cells along a side of the domain, in an animation


def best_model(run: Run) -> str:
    return ranked_models(run)[-1]


def shown_channel(run: Run) -> str:
    return "T" if "T" in run.record.channels else flow_of(run.config).shown


def derived(run: Run, window: NDArray) -> dict[str, NDArray]:
    """All quantities of one window or frame, (channel, y, x)."""
    found = jax.device_get(quantities(window[None], run.record.grid))
    return {name: found[name][0] for name in QUANTITIES if name in found}


def thinning(run: Run) -> slice:
    """Of either axis of the domain: the cells that an animation has room for."""
    grid = run.record.grid
    step = min(-(-max(grid.nx, grid.ny) // MOST_SHOWN), max(min(grid.nx, grid.ny) // 16, 1))
    return slice((step - 1) // 2, None, step)


def domain_view(run: Run, track: NDArray | None = None, thin: slice = slice(None)) -> View:
    grid, units = run.record.grid, description.units(run)
    return View(grid.x[thin], grid.y[thin], units.rulers, None if track is None else track + grid.corner, units)


def window_view(run: Run, samples: Samples, index: int = 0) -> View:
    whole, (column, row), size = (
        domain_view(run, samples.offset[index]),
        samples.corner[index],
        run.builder.sampler.window,
    )
    return whole._replace(x=whole.x[column : column + size], y=whole.y[row : row + size])


def frame(run: Run, index: int) -> NDArray:
    return run.record.read(range(index, index + 1), run.record.channels)[:, 0]


def typical(run: Run, test_set: str) -> Samples:
    """Of the first hundred samples, the one on which the best model has its median error in u."""
    some = run.samples(test_set).take(slice(SOME))
    errors = np.asarray(sample_errors(run.model(best_model(run)).windows(some), some.window, run.record.grid)["u"])
    return some.take(np.argsort(errors)[[len(errors) // 2]])


def masked(values: NDArray, samples: Samples) -> NDArray:
    return np.where(np.isnan(samples.window), np.nan, values)


def moments(run: Run) -> tuple[list[Moment], View]:
    """Windows along the track that is also saved as track.csv."""
    track, sampler = example_track(run), run.builder.sampler
    frames_per_step = sampler.dt / run.record.frame_dt
    last = track.offset.shape[1] - 1
    ends = np.arange(last, sampler.steps - 2, -max(1, round(1 / frames_per_step)))[::-1]
    most = int(np.clip(run.record.grid.ny // 4, 6, MOMENTS))  # a coarse grid has less to show
    ends = ends[:: -(-len(ends) // most)]
    frames = track.frame[0] - np.round((last - ends) * frames_per_step).astype(int)
    steps = ends[:, None] + np.arange(1 - sampler.steps, 1)
    along = (None if values is None else values[0][steps] for values in track[1:])
    samples = run.builder.gather(Segments._make([frames, *along]), "later_time")
    model, thin = run.model(best_model(run)), thinning(run)
    guess, std = jax.tree.map(lambda values: masked(values, samples), model.predict(model.spec.inputs(samples)))
    found = [
        Moment(
            run.record.time[k],
            frame(run, k)[:, thin, thin].copy(),
            window_view(run, samples, i),
            samples.window[i],
            guess[i],
            None if std is None else std[i],
        )
        for i, k in enumerate(samples.frame)
    ]
    return found, domain_view(run, track.offset[0], thin)
