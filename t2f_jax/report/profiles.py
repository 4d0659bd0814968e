"""Line plots of where the error lies: by distance, by the size of the fleet, and by wavenumber."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from t2f_jax.report import canvas, curves
from t2f_jax.report.canvas import label
from t2f_jax.report.units import Units

Curve = tuple[Mapping[str, Any], str, dict[str, Any]]  # the results of a Reach, one of its methods, and a line's style
DECADES = 10  # of a spectrum that are shown
RATIO = "error over mean_field's"


def _ratio(errors: Any, others: Any) -> np.ndarray:
    """Stored metrics hold None for what is not finite."""
    others = np.array(others, float)
    return np.array(errors, float) / np.where(others > 0, others, np.nan)


def style(method: str) -> dict[str, Any]:
    dashes = {"own_mean": ":", "mean_field": "--"}
    return {
        "color": "k" if method == "truth" else canvas.colour(method),
        "ls": dashes.get(method, "-"),
        "label": label(method),
    }


def _from_zero(axes: Axes) -> None:
    axes.axhline(1, **style("mean_field"))
    axes.set_ylim(0, 1.08 * max(axes.dataLim.y1, 1))


def by_distance(lines: Sequence[Curve], units: Units) -> Figure:
    parts = list(lines[0][0]["errors"]["mean_field"])
    figure, grid = curves.sheet(len(parts))
    unit, factor = units.length
    for axes, part in zip(grid, parts, strict=True):
        for reach, method, look in lines:
            ratio = _ratio(reach["errors"][method][part], reach["errors"]["mean_field"][part])
            axes.plot(factor * np.array(reach["distance"]), ratio, marker=".", **look)
        _from_zero(axes)
        axes.set(xlabel=f"distance from track ({unit})", ylabel=RATIO)
        axes.set_xlim(left=0)
        canvas.entitle(axes, part)
    return curves.legend(figure)


def by_fleet(errors: Mapping[str, Mapping[str, float]], means: Mapping[str, Mapping[str, float]]) -> Figure:
    """`errors` are the estimator's by the size of the fleet, and `means` those of mean_field and own_mean."""
    sizes, base = [int(size) for size in errors], means["mean_field"]
    figure, (axes,) = curves.sheet(1)
    for name, colour in zip(base, ("#0072B2", "#56B4E9", "#D55E00", "#CC79A7"), strict=False):
        axes.plot(
            sizes, _ratio([row[name] for row in errors.values()], base[name]), "o-", color=colour, label=label(name)
        )
        axes.axhline(np.nan_to_num(_ratio(means["own_mean"][name], base[name])).item(), color=colour, ls=":", lw=1)
    axes.plot([], [], **style("own_mean"))
    _from_zero(axes)
    axes.set(xlabel="vehicles", ylabel=RATIO, xscale="log")
    axes.set_xticks(sizes, map(str, sizes))
    axes.xaxis.set_minor_locator(NullLocator())
    return curves.legend(figure)


def spectra(results: Mapping[str, Any], units: Units) -> Figure:
    figure, grid = curves.sheet(2)
    unit, factor = units.length
    for axes, part, title in zip(grid, ("energy", "error"), ("velocity", "its error"), strict=True):
        for method, energy in results[part].items():
            values = np.array(energy, float)
            axes.plot(np.array(results["wavenumber"]) / factor, np.where(values > 0, values, np.nan), **style(method))
        if np.isfinite(axes.dataLim.y1):
            canvas.logarithmic(axes.xaxis, axes.yaxis)
            axes.set_ylim(max(axes.dataLim.y0 / 2, axes.dataLim.y1 / 10**DECADES), 2 * axes.dataLim.y1)
        axes.set(xlabel=f"wavenumber k (rad/{unit})", ylabel=units.label("E(k)", "spectrum"))
        canvas.entitle(axes, title)
    return curves.legend(figure)
