"""What all figures share: names, colours, panels with a common scale, and encoding."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from t2f_jax.models.catalogue import MODELS

NAMES = {"vorticity": "ω", "dTdx": "∂T/∂x"}
GREEN = "#009E73"
DPI = 90


def label(name: str) -> str:
    return MODELS[name].label if name in MODELS else NAMES.get(name, name)


def colour(method: str) -> str:
    """Baselines are grey."""
    return MODELS[method].colour if method in MODELS else "0.5"


def panels(rows: int, columns: int, size: tuple[float, float] = (3.3, 2.6), **sharing: Any) -> tuple[Figure, NDArray]:
    """A figure that belongs to no window and to no global state."""
    figure = Figure((size[0] * columns + 0.4, size[1] * rows + 0.4), DPI, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def scale(values: NDArray, signed: bool = True) -> dict[str, Any]:
    """Colour limits that ignore the last per cent of outliers. Missing cells are grey."""
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [0.005, 0.995]) if len(known) else (0.0, 1.0)
    if not signed:
        name, low = "magma", 0.0
    elif min(abs(low), abs(high)) < 5 * (high - low):
        name, low, high = "RdBu_r", -max(-low, high), max(-low, high)
    else:  # far from zero, like a temperature in kelvin
        name = "viridis"
    return {
        "cmap": matplotlib.colormaps[name].with_extremes(bad="0.6"),
        "vmin": low,
        "vmax": max(high, low + 1e-30),
    }


def extent(x: NDArray, y: NDArray) -> tuple[float, float, float, float]:
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    return x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy


def show(axes: Axes, values: NDArray, x: NDArray, y: NDArray, colours: dict[str, Any]) -> Any:
    image = axes.imshow(values, origin="lower", extent=extent(x, y), interpolation="nearest", **colours)
    axes.set_autoscale_on(False)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.yaxis.set_major_locator(MaxNLocator(3))
    return image


def name_axes(grid: NDArray, names: Sequence[str]) -> None:
    """x under the last row and y beside the first column."""
    for axes in grid[-1]:
        axes.set_xlabel(names[0], parse_math=False)
    for axes in grid[:, 0]:
        axes.set_ylabel(names[1], parse_math=False)


def settle(figure: Figure) -> None:
    """Lays the figure out once. Matplotlib would do so again, with a trial drawing, for every file and frame."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)


def encode(figure: Figure, kind: str) -> bytes:
    settle(figure)
    stream = io.BytesIO()
    figure.savefig(stream, format=kind)
    return stream.getvalue()
