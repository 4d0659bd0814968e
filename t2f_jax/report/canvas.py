"""What all figures share: names, colours, panels with a common scale, and encoding."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, FuncNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.quiver import QuiverKey
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogFormatter, LogLocator, MaxNLocator, NullLocator, ScalarFormatter
from numpy.typing import NDArray

from t2f_jax.core import storage
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.report.units import Ruler

NAMES = {"vorticity": "ω", "dTdx": "∂T/∂x"}
GREEN = "#009E73"
PURPLE = "#7B3294"
SPEED = ListedColormap(
    matplotlib.colormaps["YlGnBu"](np.linspace(0, 0.7, 128))
)  # light enough for tracks to show on it
DPI = 90
WIDTH = 6.2  # inches; type in a figure no wider than this can be read on a phone
MOST_VALUES = 200_000  # behind a colour scale's quantiles


def label(name: str) -> str:
    return MODELS[name].label if name in MODELS else NAMES.get(name, name)


def colour(method: str) -> str:
    """Baselines are grey."""
    return MODELS[method].colour if method in MODELS else PURPLE if method == "estimator" else "0.5"


def shade(rank: int, count: int) -> Any:
    """One of `count` shades of the estimator's colour, from light to dark."""
    return matplotlib.colormaps["RdPu"](0.3 + 0.65 * (rank + 1) / count)


def panels(rows: int, columns: int, size: tuple[float, float] = (3.3, 2.6), **sharing: Any) -> tuple[Figure, NDArray]:
    """A figure that belongs to no window and to no global state."""
    figure = Figure((size[0] * columns + 0.4, size[1] * rows + 0.4), DPI, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def place(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place in inches. The automatic layout takes longer than all the drawing."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def entitle(axes: Axes, title: str) -> None:
    """At a fixed height, which spares Matplotlib a search for one at every drawing."""
    axes.set_title(title, y=1.0, fontsize=11)


def _known(values: NDArray) -> NDArray:
    known = values[np.isfinite(values)]
    return known if len(known) else np.array([0.0, 1.0])


def _quantiles(known: NDArray, *levels: float) -> NDArray:
    return np.quantile(known[:: 1 + 2 * (len(known) // (2 * MOST_VALUES))], levels)


def _with_grey(colours: str | Colormap) -> Colormap:
    return matplotlib.colormaps.get_cmap(colours).with_extremes(bad="0.6")


def scale(values: NDArray, signed: bool = True) -> dict[str, Any]:
    """Colour limits that ignore the last per cent of outliers. Missing cells are grey."""
    low, high = _quantiles(_known(values), 0.005, 0.995)
    if not signed:
        name, low = "magma", 0.0
    elif min(abs(low), abs(high)) < 5 * (high - low):
        name, low, high = "RdBu_r", -max(-low, high), max(-low, high)
    else:  # far from zero, like a temperature in kelvin
        name = "viridis"
    return {"cmap": _with_grey(name), "vmin": low, "vmax": max(high, low + 1e-30)}


def size_scale(values: NDArray, colours: str | Colormap = "OrRd") -> dict[str, Any]:
    return scale(values, False) | {"cmap": _with_grey(colours)}


def whole_scale(values: NDArray, signed: bool = True) -> dict[str, Any]:
    """Colours for every value, so that none saturates.

    Thin boundary layers can hold most of a temperature's range. The scale is then linear among the usual values and
    logarithmic beyond them, so that both plumes and plates show.
    """
    known = _known(values)
    lower, centre, upper = map(float, _quantiles(known, 0.1, 0.5, 0.9))
    low, high = float(known.min()), float(known.max())
    if not signed:
        low = lower = centre = 0.0
    high, colours = max(high, low + 1e-6 * abs(low) + 1e-30), _with_grey("RdYlBu_r" if signed else "OrRd")
    if not 0 < 3 * (usual := upper - lower) < high - low:
        return {"cmap": colours, "vmin": low, "vmax": high}
    width = usual / 2
    stretch = (lambda f: np.arcsinh((f - centre) / width), lambda s: centre + width * np.sinh(s))
    return {"cmap": colours, "norm": FuncNorm(stretch, low, high)}


def scale_of(quantity: str, values: NDArray, signed: bool = True) -> dict[str, Any]:
    if quantity == "T":
        return whole_scale(values, signed)
    return scale(values) if signed else size_scale(values)


def _round_ticks(norm: Normalize, count: int) -> list[float]:
    """About `count` round values, evenly spaced along the bar whatever the scale."""
    at = np.asarray(norm.inverse(np.linspace(0, 1, count)), float)
    if not isinstance(norm, FuncNorm):
        ticks = np.asarray(MaxNLocator(count - 1, steps=[1, 2, 2.5, 5, 10], min_n_ticks=2).tick_values(at[0], at[-1]))
        return ticks[(ticks >= at[0]) & (ticks <= at[-1])].tolist()
    unit = 10 ** np.floor(np.log10(np.diff(at).min() / 2))
    return (unit * np.round(at / unit).clip(np.ceil(at[0] / unit), np.floor(at[-1] / unit))).tolist()


def colour_bar(image: AxesImage, values: NDArray, axes: Axes | None = None, ticks: int = 5, **options: Any) -> None:
    """An end is pointed if some of `values`, which are all that it stands for, lie beyond it."""
    norm, figure = image.norm, image.axes.figure
    assert figure is not None and isinstance(norm, Normalize)
    beyond = int((values < norm.vmin).any()) + 2 * int((values > norm.vmax).any())
    bar = figure.colorbar(image, axes, extend=("neither", "min", "max", "both")[beyond], **options)
    at = _round_ticks(norm, ticks)
    bar.set_ticks(at, labels=[f"{tick + 0:.6g}" for tick in at], fontsize=9)
    bar.minorticks_off()


def _brief(value: float, _: int | None) -> str:
    return f"{value:g}" if 0.002 < value < 2000 else f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e")


def logarithmic(*both: Axis) -> None:
    """With plain labels and no minor ticks, which are most of the cost of a logarithmic plot."""
    for axis in both:
        low, high = axis.get_data_interval()
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 40 * low else (1,), numticks=6))
        axis.set_major_formatter(FuncFormatter(_brief))
        axis.set_minor_locator(NullLocator())


def extent(x: NDArray, y: NDArray) -> tuple[float, float, float, float]:
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    return x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy


def show(axes: Axes, values: NDArray, x: NDArray, y: NDArray, colours: Mapping[str, Any]) -> Any:
    image = axes.imshow(values, origin="lower", extent=extent(x, y), interpolation="nearest", **colours)
    axes.set_autoscale_on(False)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.yaxis.set_major_locator(MaxNLocator(3))
    return image


def name_axes(grid: NDArray, names: Sequence[str | Ruler], ticks: int = 4) -> None:
    """x under the last row and y beside the first column. Rulers also set the ticks of every panel that has any."""
    for name, direction, edge in zip(names, ("xaxis", "yaxis"), (grid[-1], grid[:, 0]), strict=True):
        for axis in (getattr(axes, direction) for axes in edge):
            axis.set_label_text(name if isinstance(name, str) else name.label)
        for axis in (getattr(axes, direction) for axes in grid.flat):
            if isinstance(name, Ruler) and not isinstance(axis.get_major_locator(), NullLocator):
                name.mark(axis, ticks)
                axis.set_tick_params(labelsize=9)


def _keep_text_literal(figure: Figure) -> None:
    """Names and units come from users' files, and Matplotlib would read what stands between two $ as a formula.

    Only the numbers on axes, which Matplotlib writes as formulas itself, stay so.
    """
    numbers = {
        text
        for axis in figure.findobj(Axis)
        if isinstance(axis.get_major_formatter(), ScalarFormatter | LogFormatter)
        for text in axis.findobj(Text)
        if text is not axis.label
    }
    for text in {*figure.findobj(Text), *(key.text for key in figure.findobj(QuiverKey))} - numbers:
        text.set(text=storage.as_unicode(text.get_text()), parse_math=False, usetex=False)


def settle(figure: Figure) -> None:
    """Readies any figure for drawing, and lays it out once. Matplotlib would do so again for every file and frame."""
    _keep_text_literal(figure)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)


def encode(figure: Figure, kind: str) -> bytes:
    settle(figure)
    stream = io.BytesIO()
    figure.savefig(stream, format=kind)
    return stream.getvalue()
