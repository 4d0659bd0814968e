"""The report's pictures of the window around one swimmer."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.error_profiles import Reach, Spectra
from t2f_jax.core.errors import UserError
from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.metrics import CHANNELS
from t2f_jax.pipeline.run import Run
from t2f_jax.report import animation, description, examples, fields, profiles
from t2f_jax.report.page import Item, Picture


def following(run: Run) -> list[Item]:
    try:
        moments, domain = examples.moments(run)
    except UserError:  # the example track may lie wholly in gaps of a measured record
        return []
    still, movie = animation.following(moments, examples.shown_channel(run), examples.best_model(run), domain)
    caption = "The window follows a swimmer through later frames. Arrows show the velocity."
    return [Picture.of("following", caption, still, movie)]


def _windows(run: Run, samples: Samples, test_set: str) -> dict[str, NDArray]:
    methods = {name: run.model(name).windows for name in run.config.models} | run.means(test_set)
    return {name: examples.masked(method(samples), samples) for name, method in methods.items()}


def where_errors_lie(run: Run) -> list[Item]:
    """The models and the two means. The fitted baselines are not stored, and fitting them again is slow."""
    some, grid, units = run.samples("later_time").take(slice(examples.SOME)), run.record.grid, description.units(run)
    windows, shape = _windows(run, some, "later_time"), some.window.shape[2:]
    reach, spectra = Reach(shape, grid.cell), Spectra(shape, grid.cell)
    for k, truth in enumerate(some.window):
        guesses = {name: values[k] for name, values in windows.items()}
        reach.add(guesses, truth, some.offset[k] - some.corner[k] * grid.cell)
        spectra.add({name: guess for name, guess in guesses.items() if name != "own_mean"}, truth)
    found, source = reach.results(), f"in {len(some.frame)} later_time windows"
    lines = [(found, name, profiles.style(name)) for name in windows if name != "mean_field"]
    items: list[Item] = []
    if found["distance"]:  # a few small windows may fill no band
        caption = f"The rms error against the distance from the track, over that of the time mean, {source}."
        items.append(Picture.of("window_error_by_distance", caption, profiles.by_distance(lines, units)))
    figure = profiles.spectra(spectra.results(), units)
    return [*items, Picture.of("window_spectra", f"Spectra of kinetic energy {source}.", figure)]


def _only(rows: Mapping[str, fields.Quantities], measured: bool) -> dict[str, fields.Quantities]:
    return {method: {q: f for q, f in row.items() if (q in CHANNELS) == measured} for method, row in rows.items()}


def reconstructions(run: Run) -> list[Item]:
    """Measured and derived quantities are drawn apart, so that each figure fits a phone."""
    items: list[Item] = []
    for test_set in reversed(TEST_SETS):
        sample = examples.typical(run, test_set)
        view, truth = examples.window_view(run, sample), examples.derived(run, sample.window[0])
        windows = {name: each for name, each in _windows(run, sample, test_set).items() if name != "own_mean"}
        guesses = {name: examples.derived(run, window[0]) for name, window in windows.items()}
        for name, measured, caption in (
            ("fields", True, f"A {test_set} sample of median error. The track ends at the circle."),
            ("derived", False, f"Quantities derived from that {test_set} sample."),
        ):
            figure = fields.side_by_side(_only({"truth": truth, **guesses}, measured), view)
            items.append(Picture.of(f"{name}_{test_set}", caption, figure))
        if test_set == "later_time":
            misses = {method: {q: np.abs(row[q] - truth[q]) for q in truth} for method, row in guesses.items()}
            for name, measured, caption in (
                ("error_maps", True, "The size of the error in that later_time sample."),
                ("error_maps_derived", False, "The same for the derived quantities."),
            ):
                figure = fields.side_by_side(_only(misses, measured), view, False, "error in ")
                items.append(Picture.of(name, caption, figure))
    return items
