"""Line plots: learning, and whether the error bars are honest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from t2f_jax.networks.metrics import QUANTITIES
from t2f_jax.report import canvas
from t2f_jax.report.canvas import label
from t2f_jax.report.units import Units

Histories = Mapping[str, dict[str, Any]]
WIDTH = 5.7  # inches
PARTS = [colormaps["tab20"](k) for first in (0, 1) for k in range(first, 20, 2)]  # the colours of the parts of a loss


def sheet(count: int) -> tuple[Figure, list[Axes]]:
    """Panels two abreast, as wide as a phone can show."""
    columns, rows = min(count, 2), -(-count // 2)
    figure, across = Figure((WIDTH, 2.6 * rows), 100), WIDTH / columns
    grid = [
        canvas.place(figure, 0.75 + across * (k % 2), 0.52 + 2.6 * (rows - 1 - k // 2), across - 0.92, 1.8)
        for k in range(count)
    ]
    for axis in (axis for axes in grid for axis in (axes.xaxis, axes.yaxis)):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axis.set_tick_params(labelsize=9)
    return figure, grid


def _block_means(values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    groups = np.array_split(np.arange(len(values)), min(len(values), 100))
    return np.array([g.mean() + 1 for g in groups]), np.array([np.asarray(values, float)[g].mean() for g in groups])


def losses(histories: Histories) -> Figure:
    figure, grid = sheet(len(histories))
    looks: dict[str, Any] = {}
    for axes, (model, history) in zip(grid, histories.items(), strict=True):
        axes.plot(*_block_means(history["train"]["loss"]), "k-", label="training")
        axes.plot(
            *([row[key] for row in history["validation"]] for key in ("step", "loss")),
            "k--",
            label="validation",
        )
        parts = {part: values for part, values in history["train"].items() if part not in ("loss", "spread")}
        for part, values in parts.items() if len(parts) > 1 else ():
            axes.plot(
                *_block_means(values),
                lw=0.9,
                label=label(part),
                color=looks.setdefault(part, PARTS[len(looks) % len(PARTS)]),
            )
        axes.set(xlabel="training step", ylabel="loss")
        canvas.logarithmic(axes.yaxis)
        canvas.entitle(axes, label(model))
    return legend(figure)


def by_quantity(names: Sequence[str], xlabel: str) -> tuple[Figure, dict[str, Any]]:
    """Empty panels of error, one for each quantity."""
    figure, grid = sheet(len(names))
    panels = dict(zip(names, grid, strict=True))
    for name, axes in panels.items():
        axes.set(xlabel=xlabel, ylabel=f"error in {label(name)}")
    return figure, panels


def legend(figure: Figure) -> Figure:
    """One entry for each label in any panel, above them. A figure that is laid out by hand grows to hold it."""
    entries = {name: line for axes in figure.axes for line, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    columns = max(int(figure.get_figwidth() / (0.55 + 0.075 * max(map(len, entries), default=0))), 1)
    if not (automatic := figure.get_layout_engine()):
        height = figure.get_figheight()
        figure.set_figheight(height + 0.1 + 0.2 * -(-len(entries) // columns))
        for axes in figure.axes:
            left, bottom, across, up = axes.get_position().bounds
            shrunk = height / figure.get_figheight()
            axes.set_position((left, bottom * shrunk, across, up * shrunk))
    where: Any = "outside upper center" if automatic else "upper center"
    figure.legend(list(entries.values()), list(entries), loc=where, ncols=columns, fontsize=9, frameon=False)
    return figure


def errors_by_step(histories: Histories) -> Figure:
    first = next(iter(histories.values()))["validation"][0]
    figure, panels = by_quantity([name for name in QUANTITIES if name in first], "training step")
    for name, axes in panels.items():
        for model, history in histories.items():
            rows = history["validation"]
            axes.plot(
                [row["step"] for row in rows],
                [row[name] for row in rows],
                color=canvas.colour(model),
                label=label(model),
            )
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return legend(figure)


def reliability(curves: Mapping[str, Mapping[str, Sequence[float]]], units: Units) -> Figure:
    figure, grid = sheet(len(curves))
    for axes, (name, curve) in zip(grid, curves.items(), strict=True):
        axes.plot(curve["std"], curve["error"], "o-", color=canvas.GREEN, label="tenths of all points")
        axes.axline((0, 0), slope=1, color="k", lw=0.8, label="error = std")
        axes.set(xlabel=units.label(f"predicted std of {name}", name), ylabel=units.label("rms error", name))
    return legend(figure)


def swimmer_learning(trials: Sequence[Mapping[str, float]]) -> Figure:
    """The first trial is that of the untrained policy."""
    figure, grid = sheet(2)
    ended = [row for row in trials if row["episodes"]]
    for axes, name, title in zip(grid, ("return", "arrivals"), ("mean reward", "share that arrives"), strict=True):
        means = [row[name] / row["episodes"] for row in ended]
        axes.plot([row["iteration"] for row in ended], means, "k.-", label="while it learns")
        axes.plot(0, means[0], "o", color="#D55E00", label="untrained")
        axes.set(xlabel="training iteration", ylabel=title)
    grid[1].set_ylim(-0.05, 1.05)
    return legend(figure)
