"""A picture of several flows, each beside the windows that some models reconstruct in it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from t2f_jax.report import canvas


class Example(NamedTuple):
    flow: NDArray  # over the whole domain
    x: NDArray
    y: NDArray
    corner: NDArray  # the window's first column and row
    track: NDArray
    windows: NDArray  # (panel, y, x), with the truth first


def beside_their_flows(examples: Mapping[str, Example], titles: Sequence[str], flow: str, name: str) -> Figure:
    """A row for each example. `flow` and `name` say which quantities its domain and its windows show."""
    figure = Figure((5.0 + 1.25 * len(titles), 0.7 + 1.45 * len(examples)), canvas.DPI, layout="constrained")
    grid = figure.subplots(len(examples), 1 + len(titles), squeeze=False, width_ratios=[3] + [1] * len(titles))
    for (whole, *panels), (case, example) in zip(grid, examples.items(), strict=True):
        (column, row), size = example.corner, example.windows.shape[-1]
        x, y = example.x[column : column + size], example.y[row : row + size]
        image = canvas.show(whole, example.flow, example.x, example.y, canvas.scale_of(flow, example.flow))
        canvas.colour_bar(image, example.flow, ticks=3, ax=whole, label=canvas.label(flow), shrink=0.9)
        left, right, bottom, top = canvas.extent(x, y)
        whole.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False))
        whole.set_ylabel(case.replace(", ", "\n"))
        for axes, window in zip(panels, example.windows, strict=True):
            image = canvas.show(axes, window, x, y, canvas.scale(example.windows[0]))
            axes.set(xticks=[], yticks=[], xlim=(left, right), ylim=(bottom, top))
        canvas.colour_bar(image, example.windows, ticks=3, ax=panels, label=canvas.label(name), shrink=0.9, pad=0.02)
        for axes in (whole, *panels):
            axes.plot(*np.transpose(example.track), "k-", lw=1)
    for axes, title in zip(grid[0, 1:], titles, strict=True):
        axes.set_title(title, fontsize=9)
    return figure
