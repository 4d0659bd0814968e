"""Pictures of an estimate on its own plane: the flow, the tracks, and where it can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Estimate, Observations
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.report import canvas

ARROWS = 22  # along the longer side
TRUSTED = 0.5  # of the typical speed, or of the temperature's spread
DRAWN = 50_000  # readings, at most
TRACK, PATH = "#222222", "#D5004A"


class Scene(NamedTuple):
    """One moment, in the plane's own positions and components."""

    grid: Grid
    crs: CoordinateSystem
    fields: Estimate
    readings: Observations
    time: float | None

    @property
    def unit(self) -> float:
        """Of the axes, in the plane's lengths."""
        return 1e3 if self.crs.units.get("x") == "m" and self.grid.size.max() > 5e3 else 1.0

    def label(self, text: str, channel: str) -> str:
        return f"{text} ({unit})" if (unit := self.crs.units.get(channel)) else text


def _graticule(axes: Axes, scene: Scene) -> None:
    """Meridians and parallels, named at their southern and eastern ends."""
    assert scene.crs.origin
    crs, low, high = scene.crs, scene.grid.corner, scene.grid.corner + scene.grid.size
    lon, lat = crs.to_degrees(*np.meshgrid(*np.linspace(low, high, 101).T))
    lon = lon - 360 * np.round((lon - scene.crs.origin[0]) / 360)
    meridians, parallels = (np.linspace(np.nanmin(a), np.nanmax(a), 400) for a in (lon, lat))
    steps = [1, 1.5, 2, 3, 5, 6, 10] if np.ptp(meridians) > 60 else [1, 2, 5, 10]
    lines: list[tuple[str, Any, Any]] = [
        (f"{abs((at + 180) % 360 - 180):.8g}°{'E' if at % 360 <= 180 else 'W'}", at, parallels)
        for at in MaxNLocator(5, steps=steps).tick_values(meridians[0], meridians[-1])
    ] + [
        (f"{abs(at):.8g}°{'N' if at >= 0 else 'S'}", meridians, at)
        for at in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(parallels[0], parallels[-1])
    ]
    for name, east, north in {line[0]: line for line in lines}.values():
        points = np.column_stack(crs.to_metres(*np.broadcast_arrays(east, north)))
        inside = points[(abs(points - (low + high) / 2) < 0.44 * (high - low)).all(1)] / scene.unit
        axes.plot(*(points / scene.unit).T, color="0.5", linewidth=0.4)
        if len(inside):
            halo = [patheffects.withStroke(linewidth=2, foreground="white")]
            x, y = inside[0 if name[-1] in "EW" else -1]
            axes.text(x, y, name, fontsize=7, ha="center", va="center", path_effects=halo, zorder=6, clip_on=True)


def _tracks(axes: Axes, scene: Scene) -> None:
    readings = scene.readings.take(np.lexsort((scene.readings.time, scene.readings.vehicle)))
    readings = readings.take(slice(None, None, 1 + len(readings.time) // DRAWN))
    position = readings.position / scene.unit
    if scene.time is None:
        axes.plot(*position.T, ".", color=TRACK, markersize=4 if len(position) < 1000 else 0.5)
        return
    starts = np.flatnonzero(np.diff(readings.vehicle)) + 1
    alpha = 0.5 if len(starts) < 12 else 0.25
    axes.add_collection(LineCollection(np.split(position, starts), colors=TRACK, linewidths=0.5, alpha=alpha))
    axes.plot(*position[np.append(starts, 0) - 1].T, "o", color=TRACK, markersize=3.5, markeredgecolor="w", mew=0.5)


def _panel(axes: Axes, scene: Scene, values: NDArray, colours: dict[str, Any], label: str) -> None:
    image = canvas.show(axes, values, scene.grid.x / scene.unit, scene.grid.y / scene.unit, colours)
    canvas.colour_bar(image, values, ax=axes, label=label, shrink=0.85)
    unit = "km" if scene.unit > 1 else scene.crs.units.get("x", "")
    axes.set(xlabel=f"x ({unit})" if unit else "x", ylabel=f"y ({unit})" if unit else "y")
    if scene.crs.origin:
        _graticule(axes, scene)


def _veil(axes: Axes, scene: Scene, error: NDArray, limit: float) -> None:
    if np.nanmax(error, initial=0) > limit:
        # Near both edges of each cell, so that the hatching covers whole cells, up to a coast too.
        x, y = (
            np.add.outer(a, (-0.49 * d, 0.49 * d)).ravel() / scene.unit
            for a, d in zip((scene.grid.x, scene.grid.y), scene.grid.cell, strict=True)
        )
        error = np.nan_to_num(error).repeat(2, 0).repeat(2, 1)
        veil = axes.contourf(x, y, error, [limit, np.inf], colors=[(1, 1, 1, 0.6)], hatches=["//"], zorder=1.5)
        veil.set(edgecolor="0.55", linewidth=0.5)


def flow(axes: Axes, scene: Scene) -> None:
    """Speed and arrows."""
    u, v, grid = scene.fields["u"], scene.fields["v"], scene.grid
    _panel(axes, scene, np.hypot(u, v), canvas.size_scale(np.hypot(u, v), canvas.SPEED), scene.label("speed", "u"))
    apart = grid.size.max() / ARROWS
    across, up = (slice(n // 2, None, n) for n in np.maximum(np.round(apart / grid.cell), 1).astype(int))
    scale = (np.nanquantile(np.hypot(u, v), 0.95) or 1.0) / apart * scene.unit * 1.2
    x, y = grid.x[across] / scene.unit, grid.y[up] / scene.unit
    style: dict[str, Any] = {
        "color": "white",
        "edgecolor": "black",
        "linewidth": 0.4,
        "width": 0.005,
        "pivot": "middle",
    }
    axes.quiver(x, y, u[up, across], v[up, across], angles="xy", scale_units="xy", scale=scale, zorder=1.2, **style)


def sheet(scene: Scene, rows: int, columns: int) -> tuple[Figure, NDArray]:
    aspect = float(np.clip(scene.grid.size[1] / scene.grid.size[0], 0.3, 2))
    return canvas.panels(rows, columns, (4.8 / aspect**0.5 + 1.6, 4.8 * aspect**0.5 + 0.9))


def estimate(scene: Scene, title: str) -> Figure:
    """A row for velocity and one for temperature: the estimate, hatched where it is unsure, and its error bar."""
    fields, values = scene.fields, scene.readings.values
    names = [name for name in ("u", "T") if name in fields]
    figure, grid = sheet(scene, len(names), 2)
    for name, (left, right) in zip(names, grid, strict=True):
        if name == "u":
            flow(left, scene)
            error, read = np.hypot(fields["u_std"], fields["v_std"]), np.sqrt(2) * values[:, :2]
            read = read[np.isfinite(read)] if np.isfinite(read).any() else np.hypot(fields["u"], fields["v"])
            limit, meaning = TRUSTED * np.sqrt(np.nanmean(read**2)), "velocity"
        else:
            _panel(left, scene, fields["T"], canvas.whole_scale(fields["T"]), scene.label("T", "T"))
            read = values[:, 2] if np.isfinite(values[:, 2]).sum() > 1 else fields["T"]
            error, limit, meaning = fields["T_std"], TRUSTED * np.nanstd(read), "T"
        _veil(left, scene, error, limit)
        _panel(right, scene, error, canvas.size_scale(error), scene.label("standard deviation", name))
        left.set_title(f"The {meaning}; hatched where its error exceeds {limit:.2g}".replace("The T", "T"), fontsize=10)
        right.set_title(f"The expected error of {'the ' * (name == 'u')}{meaning}", fontsize=10)
        for axes in left, right:
            _tracks(axes, scene)
    tracks = "readings" if scene.time is None else "tracks, with a dot at each one's end"
    key = [
        Line2D([], [], color=TRACK, marker="o", markersize=3.5, linewidth=0.5 * (scene.time is not None), label=tracks),
        Patch(facecolor="white", edgecolor="0.55", hatch="//", label="not to be trusted"),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def paths(scene: Scene, position: NDArray, title: str) -> Figure:
    """Paths of shape (path, time, 2) over the flow at their start: on the whole map, and close up."""
    figure, grid = sheet(scene, 1, 2)
    position, several = position / scene.unit, len(position) > 1
    low, high = position.min((0, 1)), position.max((0, 1))
    for axes in grid[0]:
        flow(axes, scene)
        _tracks(axes, scene)
        lines = LineCollection(
            list(position), colors=PATH, linewidths=0.6 if several else 2, alpha=0.4 if several else 1
        )
        axes.add_collection(lines)
        axes.plot(*position[:, -1].T, "." if several else "*", color=PATH, markersize=4 if several else 14, label="end")
        axes.plot(*position[0, 0], "o", color="white", markeredgecolor=PATH, mew=2, label="start")
    shape = scene.grid.size / scene.unit
    half = 0.65 * shape * max(((high - low) / shape).max(), 0.01)
    (west, south), (east, north) = (low + high) / 2 - half, (low + high) / 2 + half
    grid[0, 1].set(xlim=(west, east), ylim=(south, north))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(
        f"{title}\nThe flow is that at the start, and the right side is a close-up.", fontsize=11, parse_math=False
    )
    return figure
