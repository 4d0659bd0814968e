"""Line plots: learning, and whether the error bars are honest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from t2f_jax.evaluation.errors import QUANTITIES
from t2f_jax.report import canvas
from t2f_jax.report.canvas import label

Histories = Mapping[str, dict[str, Any]]


def _smoothed(values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    groups = np.array_split(np.arange(len(values)), min(len(values), 100))
    return np.array([g.mean() + 1 for g in groups]), np.array([np.asarray(values, float)[g].mean() for g in groups])


def losses(histories: Histories) -> Figure:
    figure, grid = canvas.panels(1, len(histories), (3.9, 3.6))
    for axes, (model, history) in zip(grid[0], histories.items(), strict=True):
        axes.plot(*_smoothed(history["train"]["loss"]), "k-", label="training")
        axes.plot(
            *([row[key] for row in history["validation"]] for key in ("step", "loss")),
            "k--",
            label="validation",
        )
        parts = {part: values for part, values in history["train"].items() if part not in ("loss", "spread")}
        for part, values in parts.items() if len(parts) > 1 else ():
            axes.plot(*_smoothed(values), lw=0.9, label=label(part))
        axes.set(title=label(model), xlabel="training step", ylabel="loss", yscale="log")
        axes.legend(fontsize=7, ncols=2)
    return figure


def by_quantity(names: Sequence[str], xlabel: str) -> tuple[Figure, dict[str, Any]]:
    """Empty panels of error, one for each quantity, in one row or two."""
    rows = 2 if len(names) > 4 else 1
    figure, grid = canvas.panels(rows, len(names) // rows)
    panels = dict(zip(names, grid.flat, strict=True))
    for name, axes in panels.items():
        axes.set(xlabel=xlabel, ylabel=f"error in {label(name)}")
    return figure, panels


def legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=min(len(labels), 4), fontsize=9, frameon=False)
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
        axes.set_ylim(bottom=0)
    return legend(figure)


def reliability(curves: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    figure, grid = canvas.panels(1, len(curves), (3.3, 3.0))
    for axes, (name, curve) in zip(grid[0], curves.items(), strict=True):
        axes.plot(curve["std"], curve["error"], "o-", color=canvas.GREEN, label="tenths of all points")
        axes.axline((0, 0), slope=1, color="k", lw=0.8, label="error = deviation")
        axes.set(xlabel=f"predicted deviation of {name}", ylabel="rms error")
    return legend(figure)


def swimmer_learning(rounds: Sequence[Mapping[str, float]]) -> Figure:
    figure, grid = canvas.panels(1, 2, (4.2, 2.6))
    episodes = np.array([row["episodes"] for row in rounds])
    for axes, name, title in zip(
        grid[0], ("return", "arrivals"), ("mean reward of an episode", "share that arrives"), strict=True
    ):
        means = np.array([row[name] for row in rounds]) / np.where(episodes > 0, episodes, np.nan)
        axes.plot(np.cumsum(episodes), means, "k.-")
        axes.set(xlabel="episodes", ylabel=title)
    return figure
