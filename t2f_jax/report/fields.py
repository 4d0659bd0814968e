"""Pictures of fields: tracks over the flow, and the truth beside the models."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import NullLocator
from numpy.typing import NDArray

from t2f_jax.networks.metrics import QUANTITIES
from t2f_jax.report import canvas
from t2f_jax.report.canvas import label
from t2f_jax.report.units import Ruler, Units

Quantities = Mapping[str, NDArray]
ARROW: dict[str, Any] = {"pivot": "middle", "units": "inches", "width": 0.009, "headwidth": 4, "color": "0.15"}


class View(NamedTuple):
    """Where a field lies, how its axes are marked, and a track (step, 2) across it."""

    x: NDArray
    y: NDArray
    names: tuple[str | Ruler, str | Ruler]
    track: NDArray | None = None
    units: Units = Units()

    @property
    def aspect(self) -> float:
        left, right, bottom, top = canvas.extent(self.x, self.y)
        return (top - bottom) / (right - left)


class Arrows:
    """`count` velocity arrows along the longer side, to a scale that suits `typical`, (..., channel, y, x)."""

    def __init__(self, axes: Axes, view: View, typical: NDArray, count: int):
        apart = max(np.ptp(view.x), np.ptp(view.y)) / count
        picks = (
            np.linspace(0, len(a), 2 * min(max(round(np.ptp(a) / apart), 1), len(a)) + 1) for a in (view.y, view.x)
        )
        self._rows, self._columns = np.meshgrid(*(at[1::2].astype(int) for at in picks), indexing="ij")
        speeds = np.hypot(*(typical[..., c, self._rows, self._columns] for c in (0, 1)))
        self._speed = float(np.quantile(speeds[speeds > 0], 0.95)) if (speeds > 0).any() else 1.0
        self._axes, self._unit, still = axes, view.units.of("u"), np.zeros(self._rows.shape)
        x, y, scale = view.x[self._columns], view.y[self._rows], self._speed / (1.2 * apart)
        self._quiver = axes.quiver(x, y, still, still, angles="xy", scale_units="xy", scale=scale, **ARROW)

    def show(self, velocity: NDArray) -> None:
        self._quiver.set_UVC(*np.ma.masked_invalid(velocity[:2, self._rows, self._columns]))

    def explain(self, x: float, y: float) -> None:
        """Draws an arrow of a round speed, at a place in inches."""
        speed = float(f"{self._speed:.1g}")
        text, font = f"{speed:g} {self._unit}", {"size": 8}
        self._axes.quiverkey(self._quiver, x, y, speed, text, coordinates="inches", labelpos="W", fontproperties=font)


def draw_track(axes: Axes, track: NDArray | None) -> list:
    if track is None:
        return []
    return [
        *axes.plot(*track.T, "k-", lw=1.2, path_effects=[withStroke(linewidth=2.4, foreground="w")]),
        *axes.plot(*track[-1:].T, "o", color="k", mfc="w", ms=5),
    ]


def tracks_over_flow(field: NDArray, name: str, view: View, tracks: NDArray) -> Figure:
    width = min(4.3, 3.6 / view.aspect)
    height = max(width * view.aspect, 0.8)
    figure = Figure((canvas.WIDTH, height + 0.95), canvas.DPI)
    axes = canvas.place(figure, 0.75 + (4.3 - width) / 2, 0.55, width, height)
    image = canvas.show(axes, field, view.x, view.y, canvas.scale_of(name, field))
    canvas.colour_bar(
        image,
        field,
        canvas.place(figure, 3.0 + width / 2, 0.55, 0.1, height),
        label=view.units.label(label(name), name),
    )
    axes.plot(tracks[..., 0].T, tracks[..., 1].T, color="k", lw=0.6, alpha=0.6)
    last = np.isfinite(tracks[..., 0]).sum(1) - 1
    axes.plot(*tracks[:, 0].T, "o", color="#009E73", ms=4, label="start")
    axes.plot(*tracks[np.arange(len(tracks)), last].T, "s", color="#E69F00", ms=4, label="end")
    figure.legend(loc="upper center", ncols=2, frameon=False)
    canvas.name_axes(np.array([[axes]]), view.names)
    return figure


def side_by_side(rows: Mapping[str, Quantities], view: View, signed: bool = True, prefix: str = "") -> Figure:
    """A row a method and a column a quantity. A column has one colour scale.

    If signed, that is the first row's. A temperature's scale takes in every row, so that it never saturates.
    """
    names, side = list(next(iter(rows.values()))), 1.6 / max(view.aspect, 1)
    across, up = 1.7, side * view.aspect + 0.1
    figure = Figure((1.05 + across * len(names), 1.25 + up * len(rows)), canvas.DPI)
    grid = np.empty((len(rows), len(names)), object)
    for c, name in enumerate(names):
        values = np.stack([row[name] for row in rows.values()])
        colours = canvas.scale_of(name, values[0] if signed and name != "T" else values, signed)
        for r, field in reversed(list(enumerate(values))):
            grid[r, c] = axes = canvas.place(figure, 1.0 + across * c, 0.55 + up * (len(rows) - 1 - r), side, up - 0.1)
            image = canvas.show(axes, field, view.x, view.y, colours)
            draw_track(axes, view.track)
        bar = canvas.place(figure, 1.2 + across * c, 0.55 + up * len(rows), 1.2, 0.09)
        text = view.units.label(prefix + label(name), name) if name in QUANTITIES else prefix + name
        canvas.colour_bar(image, values, bar, 3, location="top", label=text)
    for axes in grid[:-1].flat:
        axes.xaxis.set_major_locator(NullLocator())
    for axes in grid[:, 1:].flat:
        axes.yaxis.set_major_locator(NullLocator())
    canvas.name_axes(grid, view.names, 3)
    for r, title in enumerate(reversed(list(rows))):
        inches = figure.dpi_scale_trans
        figure.text(0.05, 0.5 + up * (r + 0.5), label(title), rotation=90, va="center", weight="bold", transform=inches)
    return figure


def along_track(windows: xr.Dataset, most: int = 6) -> Figure:
    """Some of the windows of --mode=reconstruct, evenly spaced along the track."""
    picks = np.unique(np.linspace(windows.sizes["time"] - 1, 0, most).round().astype(int))
    names = [name for name in ("u", "v", "T", "vorticity", "u_std") if name in windows]
    side, left, bottom = 1.7, 0.8, 0.6  # inches
    across, up = side + 0.25, side + 0.12
    figure = Figure((max(left + across * len(picks) + 1.2, 4.5), bottom + up * len(names) + 0.3), canvas.DPI)
    track, x, y = np.stack([windows.track_x, windows.track_y], 1), windows.x.values, windows.y.values
    vehicle = windows.vehicle.values if "vehicle" in windows.coords else np.zeros(len(track))
    grid = np.empty((len(names), len(picks)), object)
    for row, name in enumerate(names):
        values, low = windows[name].values[picks], bottom + up * (len(names) - 1 - row)
        colours = canvas.scale_of(name, values, signed=name != "u_std")
        for column, pick in enumerate(picks):
            grid[row, column] = axes = canvas.place(figure, left + across * column, low, side, side)
            image = canvas.show(axes, values[column], x[pick], y[pick], colours)
            draw_track(axes, track[: pick + 1][vehicle[: pick + 1] == vehicle[pick]])
            # A column shows one place, and ticks are most of the cost of drawing.
            axes.xaxis.set_visible(row == len(names) - 1)
            axes.yaxis.set_visible(row == len(names) - 1)
            axes.tick_params("y", labelsize=8, labelrotation=90, pad=1, length=2)
            time = windows.time.values[pick]
            when = np.datetime_as_string(time, "s") if time.dtype.kind == "M" else f"time {time:.5g}"
            axes.set_title(when * (row == 0), y=1.0, fontsize=10)
        unit, bar = (
            windows[name].attrs.get("units"),
            canvas.place(figure, left + across * len(picks) - 0.15, low, 0.1, side),
        )
        canvas.colour_bar(image, values, bar, label=f"{label(name)} ({unit})" if unit else label(name))
    canvas.name_axes(
        grid, [f"{axis} ({unit})" if (unit := windows[axis].attrs.get("units")) else axis for axis in "xy"]
    )
    return figure
