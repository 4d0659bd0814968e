"""The navigate study in words, tables and pictures."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from t2f_jax.io.record import Record
from t2f_jax.report import canvas, examples
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.study_rows import Row, Rows, where
from t2f_jax.report.units import Units

# The name, colour and line of each way of steering.
METHODS = {
    "straight": ("straight at the goal", "0.55", ":"),
    "mean": ("plan on the mean", "#0072B2", "-"),
    "estimate": ("replan on own readings", "#D55E00", "-"),
    "fleet": ("replan on a fleet's readings", "#CC79A7", "-"),
    "truth": ("plan on the true future", "black", "--"),
}
ARROWS = 20  # across a picture
MEANS = {"own_mean": "the scored frames' own mean", "record_mean": "the record's mean"}


def _known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def interval(ratio: Mapping[str, Any], form: str = ".3f") -> str:
    if not _known(ratio["value"]):
        return "none"
    ends = f" ({ratio['low']:{form}} to {ratio['high']:{form}})" if _known(ratio["low"]) else ""
    return f"{ratio['value']:{form}}{ends}"


def amount(value: float, axis: str, rows: Rows) -> str:
    unit = rows[0]["units"].get(axis, ("time unit" if value == 1 else "time units") * (axis == "time"))
    if unit == "s" and value >= 3600:
        value, unit = value / 3600, "h"
    return f"{value:{'.3g' if value < 100 else '.0f'}} {unit}".strip()


def beside_the_mean(row: Row) -> list[str]:
    if row["method"] == "mean":
        return ["", ""]
    return [f"+{row['gained']}, -{row['forfeited']}", interval(row["time_ratio"])]


def table(rows: Rows) -> Table:
    cells = [
        [
            amount(row["speed"], "u", rows),
            METHODS[row["method"]][0],
            f"{row['arrived']} of {row['missions']}",
            *beside_the_mean(row),
        ]
        for row in where(rows, part="missions")
    ]
    caption = (
        "Each way of steering beside the plan on the mean: the missions in which only one of the two arrived, and the "
        "ratio of their times where both did, with its 95% interval."
    )
    return Table(
        "navigate_missions", caption, ["speed", "steering", "arrived", "gained, forfeited", "time ratio"], cells
    )


def _verdict(row: Row, rows: Rows) -> str:
    ratio, more = row["time_ratio"], row["gained"] - row["forfeited"]
    often = (
        f"in {abs(more)} {'more' if more > 0 else 'fewer'} of {row['missions']} missions than"
        if more
        else "as often as"
    )
    if row["both"] < 10 or not _known(ratio["low"]):
        pace = "Too few missions arrive both ways to compare their times."
    elif ratio["low"] <= 1 <= ratio["high"]:
        pace = "Their times do not differ measurably."
    else:
        pace = f"It takes {abs(1 - ratio['value']):.1%} {'less' if ratio['value'] < 1 else 'more'} time."
    speed = amount(row["speed"], "u", rows)
    return f"At a speed of {speed}, replanning on its own readings arrives {often} planning on the mean. {pace}"


def _close_up(axes: Axes, record: Record, example: Row) -> None:
    """One mission's paths, over the flow at its departure."""
    grid, (u, v) = record.grid, examples.read_frame(record, example["frame"])[:2]
    points = np.vstack([example["goal"], *(np.transpose(path) for path in example["paths"].values())])
    size = np.minimum(
        np.array([1.6, 1.0]) * max(1.3 * (np.ptp(points, axis=0) / (1.6, 1)).max(), 8 * grid.dy), grid.size
    )
    low = np.clip((points.min(0) + points.max(0) - size) / 2, grid.corner, grid.corner + grid.size - size)
    green = {"cmap": colormaps["Greens"].with_extremes(bad="0.6"), "alpha": 0.4}
    canvas.show(axes, np.hypot(u, v), grid.x, grid.y, canvas.scale(np.hypot(u, v), signed=False) | green)
    apart = np.ceil(size.max() / ARROWS / grid.cell).astype(int)
    across, up = (slice(n // 2, None, n) for n in apart)
    scale = (np.nanquantile(np.hypot(u, v), 0.95) or 1.0) / (apart * grid.cell).max()
    style: dict[str, Any] = {"color": "0.5", "angles": "xy", "scale_units": "xy", "pivot": "middle", "width": 0.003}
    axes.quiver(grid.x[across], grid.y[up], u[up, across], v[up, across], scale=scale, **style)
    for name, path in example["paths"].items():
        axes.plot(*path, color=METHODS[name][1], linestyle=METHODS[name][2])
    axes.plot(*points[1], "o", color="white", markeredgecolor="black")
    axes.plot(*points[0], "*", color="gold", markeredgecolor="black", markersize=11)
    axes.set(xlim=(low[0], low[0] + size[0]), ylim=(low[1], low[1] + size[1]))


def _figure(rows: Rows, record: Record, units: Units) -> Figure:
    shown = where(rows, part="example")
    figure, panels = canvas.panels(2, len(shown), (4.4, 3.0))
    unit = rows[0]["units"].get("time")
    per, unit = (3600, "h") if unit == "s" and rows[0]["time_limit"] > 7200 else (1, unit)
    for example, above, below in zip(shown, *panels, strict=True):
        for row in where(rows, part="missions", speed=example["speed"]):
            label, colour, line = METHODS[row["method"]]
            times = np.sort([time for time in row["times"] if _known(time)])
            share = 100 * np.append(np.arange(len(times) + 1), len(times)) / row["missions"]
            clock = np.array([0, *times, rows[0]["time_limit"]]) / per
            above.step(clock, share, where="post", color=colour, linestyle=line, label=label)
        above.set(ylim=(0, 102), xlabel="time" + (f" ({unit})" if unit else ""), ylabel="arrived (%)")
        above.set_title(f"speed {amount(example['speed'], 'u', rows)}", fontsize=10, parse_math=False)

        _close_up(below, record, example)
    canvas.name_axes(panels[1:], units.rulers)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _drift(rows: Rows) -> list[Item]:
    (row,) = where(rows, part="drift")
    cells = [["the estimator", amount(row["errors"]["estimator"], "x", rows), ""]]
    cells += [
        [label, amount(row["errors"][name], "x", rows), interval(row["ratios"][name])] for name, label in MEANS.items()
    ]
    return [
        f"Drift was forecast {amount(row['duration'], 'time', rows)} ahead from the readings of {row['vehicles']} "
        f"vehicle(s), for {row['points']} points let go at {row['releases']} time(s). The circle that holds 90% of the "
        f"ensemble held the true position in {interval(row['coverage']['circle'], '.0%')} of cases, and the ellipse "
        f"in {interval(row['coverage']['ellipse'], '.0%')}.",
        Table(
            "navigate_drift",
            "The mean distance from the true position, with 95% intervals.",
            ["drift in", "error", "the estimator's error over it"],
            cells,
        ),
    ]


def section(rows: Rows, record: Record, units: Units) -> list[Item]:
    (drift,), settings = where(rows, part="drift"), rows[0]
    scored = all(map(_known, drift["errors"].values()))
    return [
        " ".join(_verdict(row, rows) for row in where(rows, part="missions", method="estimate")),
        "Vehicles cross the later frames, which the estimator has never read, between random places. They have "
        f"{amount(settings['time_limit'], 'time', rows)} to come within "
        f"{amount(settings['arrival_radius'], 'x', rows)} of the goal, at half the flow's rms speed and at all of it. "
        "Every plan gives the best heading from wherever the vehicle is. One that replans reads the flow once a frame, "
        f"and plans on a new forecast every {amount(settings['replanning_interval'], 'time', rows)}. The forecast "
        f"comes from its own readings since it left, or from those of {drift['vehicles']} other vehicle(s). No vehicle "
        "could know the true future: it shows how much there is to gain.",
        table(rows),
        Picture.of(
            "navigate",
            "Above, the share of missions that have arrived. Below, the mission with the median gain from replanning, "
            "from the dot to the star, over the flow at its departure; darker green is faster, and grey had no data.",
            _figure(rows, record, units),
        ),
        *(_drift(rows) if scored else ["Drift could not be scored, since the flow carried every point off the map."]),
    ]
