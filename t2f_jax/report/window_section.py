"""The report's pictures of the window around one swimmer."""

from collections.abc import Mapping

import numpy as np

from t2f_jax.assimilation.error_profiles import Reach, Spectra
from t2f_jax.core.errors import UserError
from t2f_jax.networks.data.builder import TEST_SETS, DatasetBuilder
from t2f_jax.networks.data.segments import Segments
from t2f_jax.networks.metrics import CHANNELS
from t2f_jax.report import animation, examples, fields, profiles
from t2f_jax.report.examples import Windows
from t2f_jax.report.page import Item, Picture


def following(windows: Windows, builder: DatasetBuilder, track: Segments, channel: str) -> list[Item]:
    try:
        moments, domain = examples.moments(windows, builder, track)
    except UserError:  # the example track may lie wholly in gaps of a measured record
        return []
    still, movie = animation.following(moments, channel, windows.best, domain)
    caption = "The window follows a swimmer through later frames. Arrows show the velocity."
    return [Picture.of("following", caption, still, movie)]


def where_errors_lie(windows: Windows) -> list[Item]:
    """The models and the two means. The fitted baselines are not stored, and fitting them again is slow."""
    some, grid, units = windows.samples["later_time"].take(slice(examples.SOME)), windows.grid, windows.units
    predictions, shape = windows.predict(some, "later_time"), some.window.shape[2:]
    reach, spectra = Reach(shape, grid.cell), Spectra(shape, grid.cell)
    for k, truth in enumerate(some.window):
        guesses = {name: values[k] for name, values in predictions.items()}
        reach.add(guesses, truth, some.offset[k] - some.corner[k] * grid.cell)
        spectra.add({name: guess for name, guess in guesses.items() if name != "own_mean"}, truth)
    by_distance, source = reach.results(), f"in {len(some.frame)} later_time windows"
    lines = [(by_distance, name, profiles.style(name)) for name in predictions if name != "mean_field"]
    items: list[Item] = []
    if by_distance["distance"]:  # a few small windows may fill no band
        caption = f"The rms error against the distance from the track, over that of the time mean, {source}."
        items.append(Picture.of("window_error_by_distance", caption, profiles.by_distance(lines, units)))
    figure = profiles.spectra(spectra.results(), units)
    return [*items, Picture.of("window_spectra", f"Spectra of kinetic energy {source}.", figure)]


def _only(rows: Mapping[str, fields.Quantities], measured: bool) -> dict[str, fields.Quantities]:
    return {method: {q: f for q, f in row.items() if (q in CHANNELS) == measured} for method, row in rows.items()}


def reconstructions(windows: Windows) -> list[Item]:
    """Measured and derived quantities are drawn apart, so that each figure fits a phone."""
    items: list[Item] = []
    for test_set in reversed(TEST_SETS):
        sample = windows.typical(test_set)
        view, truth = windows.view(sample), examples.all_quantities(sample.window[0], windows.grid)
        predictions = {name: each for name, each in windows.predict(sample, test_set).items() if name != "own_mean"}
        guesses = {name: examples.all_quantities(window[0], windows.grid) for name, window in predictions.items()}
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
