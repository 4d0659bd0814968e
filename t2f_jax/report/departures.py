"""The whole domain as departures from the time mean: the truth, the estimate and its standard deviation."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from t2f_jax.report import canvas
from t2f_jax.report.fields import View

Fields = Mapping[str, NDArray]


def whole_domain(truth: Fields, estimate: Fields, std: Fields, view: View, tracks: NDArray) -> Figure:
    """A row for each quantity. `tracks` is (step, vehicle, 2), and ends at the time shown."""
    aspect = float(np.clip(np.ptp(view.y) / np.ptp(view.x), 0.25, 1.2))
    figure, grid = canvas.panels(len(truth), 3, (4.0, 3.1 * aspect + 0.15), sharex=True, sharey=True)
    for row, name in zip(grid, truth, strict=True):
        signed = canvas.scale(truth[name])
        shown = zip(row, (truth, estimate, std), (signed, signed, canvas.scale(std[name], False)), strict=True)
        images = [canvas.show(axes, fields[name], view.x, view.y, colours) for axes, fields, colours in shown]
        figure.colorbar(images[1], ax=row[:2], label=f"{canvas.label(name)}, less its mean", pad=0.01)
        figure.colorbar(images[2], ax=row[2], pad=0.02)
        for axes, colour in zip(row[1:], "kw", strict=True):
            axes.plot(tracks[..., 0], tracks[..., 1], color=colour, lw=0.6)
            axes.plot(*tracks[-1].T, "o", color="k", mfc="w", ms=3.5)
    for axes, title in zip(grid[0], ("truth", "estimate", "standard deviation"), strict=True):
        axes.set_title(title)
    canvas.name_axes(grid, view.names)
    return figure
