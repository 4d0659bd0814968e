"""Pictures of an estimate: the flow with its error, and paths through it."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from t2f_jax.report import canvas
from t2f_jax.report.scene import ASIDE, LAND, SHORE, TRACK, VEHICLE, Layer, Scene, View

ARROWS = 24  # along the longer side
PATH = "#c2004b"
DPI = 100
MARGINS = (0.85, 1.05, 0.55, 0.35)  # inches to the left and right of a panel, below it and above it
LINE = 0.2  # inches, of the title


class Density(NamedTuple):
    """Of one point's end positions."""

    position: Float[NDArray, "y x 2"]
    values: Float[NDArray, "y x"]  # probability over an area of the plane's unit squared
    levels: dict[int, float]  # by percent, the value that bounds the region


class Paths(NamedTuple):
    position: Float[NDArray, "path time 2"]  # NaN before a path starts
    stranded: Bool[NDArray, " path"]
    densities: Sequence[Density] = ()
    backward: bool = False


class _Sheet:
    """Panels at fixed places. Matplotlib's automatic layout would take longer than all the drawing."""

    def __init__(self, scene: Scene, view: View, count: int, title: str):
        self.scene, self._backdrops = scene, dict[bytes, Any]()
        size, (left, right, below, above) = np.ptp(view, axis=0), MARGINS
        below -= 0.2 * bool(scene.crs.origin)  # degrees need no label
        columns = 1 if size[1] < 0.35 * size[0] or count == 1 else 2
        width, height = size * min((10 if columns == 1 else 5.6) / size[0], 5.4 / size[1])
        across, up = max(left + width + right, 4.2), below + height + above
        heading, *remarks = title.splitlines()
        letters = int(columns * across * 13)
        lines = [line for remark in remarks for line in textwrap.wrap(remark, letters)]
        heading = textwrap.fill(heading, int(0.8 * letters))
        top = 0.45 + up * (count // columns)
        full = top + LINE * len(lines) + 1.15 * LINE * len(heading.splitlines()) + 0.2
        self.figure = Figure((columns * across, full), DPI)
        self.figure.text(0.5, 1 - 0.12 / full, heading, ha="center", va="top", fontsize=12)
        self.figure.text(0.5, top / full, "\n".join(lines), ha="center", va="bottom", fontsize=9.5, color="0.25")
        corners = [(k % columns * across + left, top - (k // columns + 1) * up + below) for k in range(count)]
        self.panels = [canvas.place(self.figure, x, y, width, height) for x, y in corners]
        self._bars = {
            axes: (x + width + 0.12, y, 0.14, height) for axes, (x, y) in zip(self.panels, corners, strict=True)
        }

    def frame(self, axes: Axes, view: View, title: str) -> None:
        """The limits, the coast, the graticule and the ticks."""
        scene = self.scene
        if view.tobytes() not in self._backdrops:
            self._backdrops[view.tobytes()] = scene.coast(view), scene.graticule(view)
        coast, graticule = self._backdrops[view.tobytes()]
        if coast:
            outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in coast))
            axes.add_artist(PathPatch(outline, facecolor=LAND, edgecolor=SHORE, linewidth=0.6, zorder=2))
        axes.add_collection(LineCollection(graticule.lines, colors="0.35", linewidths=0.4, alpha=0.5, zorder=2.1))
        for axis, ticks in zip((axes.xaxis, axes.yaxis), graticule.ticks, strict=True):
            axis.set_ticks(list(ticks.values()), list(ticks), fontsize=9)
        halo = [patheffects.withStroke(linewidth=2, foreground="white")]
        for name, (x, y) in graticule.inside.items():
            axes.text(x, y, name, fontsize=8, ha="center", va="center", path_effects=halo, zorder=6)
        if not scene.crs.origin:
            unit = scene.length_unit(view)[1]
            axes.set(xlabel=f"x ({unit})" if unit else "x", ylabel=f"y ({unit})" if unit else "y")
        axes.set(xlim=view[:, 0], ylim=view[:, 1])
        axes.set_title(title, y=1.0, fontsize=10)

    def bar(self, axes: Axes) -> Axes:
        return canvas.place(self.figure, *self._bars[axes])

    def show(self, axes: Axes, layer: Layer, with_bar: bool = True) -> None:
        grid, values = self.scene.grid, layer.values[0]
        extent = canvas.extent(grid.x, grid.y)
        image = axes.imshow(
            values, origin="lower", extent=extent, aspect="auto", interpolation="bilinear", **layer.colours
        )
        if with_bar:
            canvas.colour_bar(image, values, self.bar(axes), label=layer.label)

    def finish(self, key: Sequence[Any]) -> Figure:
        columns = len(key) if self.figure.get_figwidth() > 2.2 * len(key) else -(-len(key) // 2)
        if key:
            self.figure.legend(handles=key, loc="lower center", ncols=columns, frameon=False, fontsize=9, borderpad=0)
        return self.figure


def _arrows(axes: Axes, scene: Scene, view: View) -> None:
    apart = np.ptp(view, axis=0).max() / ARROWS
    position = np.stack(np.meshgrid(*(np.arange(low + apart / 2, high, apart) for low, high in view.T)), -1)
    position = position[scene.grid.holds(position)]
    velocity = np.stack([scene.fields[name][0] for name in "uv"])
    if len(position) and np.isfinite(velocity).any():
        scale = (np.nanquantile(np.hypot(*velocity), 0.95) or 1.0) / apart * 1.05
        style: dict[str, Any] = {
            "color": "#12355b",
            "units": "inches",
            "width": 0.013,
            "pivot": "middle",
            "headwidth": 4,
        }
        u, v = scene.grid.sample(velocity, position).T
        axes.quiver(*position.T, u, v, angles="xy", scale_units="xy", scale=scale, zorder=1.2, **style)


def _veil(axes: Axes, scene: Scene, error: NDArray, limit: float) -> list[Patch]:
    if not np.nanmax(error, initial=0) > limit:
        return []
    x, y = (np.pad(axis, 1, "reflect", reflect_type="odd") for axis in (scene.grid.x, scene.grid.y))
    padded = np.pad(np.nan_to_num(error), 1, "edge")
    veil = axes.contourf(x, y, padded, [limit, np.inf], colors=[(1, 1, 1, 0.55)], hatches=["/"], zorder=1.5)
    veil.set(edgecolor="0.6", linewidth=0.5, hatch_linewidth=0.5)
    return [Patch(facecolor="white", edgecolor="0.6", hatch="///", label="not to be trusted")]


def _tracks(axes: Axes, scene: Scene) -> list[Line2D]:
    """Returns their entries in the key."""
    key = []
    if len(scene.set_aside):
        key += axes.plot(*scene.set_aside.T, ".", color=ASIDE, markersize=3, mew=0, zorder=2.5, label="fixes set aside")
    if scene.time is None:
        position = scene.readings.position
        size = 4 if len(position) < 1000 else 0.5
        dots = axes.plot(*position.T, ".", color=TRACK, markersize=size, zorder=3, label="readings")
        return dots * bool(len(position)) + key
    now = scene.time[0]
    tracks = scene.tracks(now - scene.recent, now)
    many = len(tracks) > 30
    lines = [track.position for track in tracks]
    axes.add_collection(LineCollection(lines, colors=TRACK, linewidths=0.4 if many else 0.9, alpha=0.7, zorder=3))
    latest = {track.vehicle: track.position[-1] for track in tracks if track.time[-1] >= now - scene.recent / 4}
    dot: dict[str, Any] = {"marker": "o", "markersize": 3.5 if many else 6, "mfc": VEHICLE, "mec": "w", "mew": 0.5}
    axes.plot(*np.reshape(list(latest.values()), (-1, 2)).T, linestyle="", zorder=3.1, **dot)
    return [Line2D([], [], color=TRACK, linewidth=0.8, label=f"tracks of the last {scene.recent_words}", **dot)] * bool(
        tracks
    ) + key


def estimate(scene: Scene, title: str) -> Figure:
    """Of the scene's first time: each quantity, hatched where it is unsure, beside its error.

    The title's first line is the heading.
    """
    sheet, veiled = _Sheet(scene, scene.view, len(scene.layers), title), list[Patch]()
    for number, (axes, layer) in enumerate(zip(sheet.panels, scene.layers, strict=True)):
        sheet.show(axes, layer)
        heading = layer.title
        if layer.name == "speed":
            _arrows(axes, scene, scene.view)
        if number % 2 == 0 and number + 1 < len(scene.layers):
            limit = scene.trusted_error(layer)
            if veil := _veil(axes, scene, scene.layers[number + 1].values[0], limit):
                heading, veiled = f"{heading}, hatched where its error exceeds {limit:.2g}", veil
        key = _tracks(axes, scene)
        sheet.frame(axes, scene.view, heading)
    return sheet.finish([*key, *veiled])


def _densities(sheet: _Sheet, axes: Axes, view: View, densities: Sequence[Density], shaded: bool) -> list[Line2D]:
    if shaded:
        size, unit = sheet.scene.length_unit(view)
        values = 100 * densities[0].values * size**2
        levels = np.linspace(0, values.max(), 25)[1:]
        shade = ScalarMappable(Normalize(0, values.max()), canvas.SPEED)
        axes.contourf(*densities[0].position.transpose(2, 0, 1), values, levels, cmap=shade.cmap, norm=shade.norm)
        label = f"probability (% per {unit}²)" if unit else "probability (% per unit area)"
        sheet.figure.colorbar(shade, sheet.bar(axes), label=label, ticks=MaxNLocator(5)).ax.tick_params(labelsize=9)
    styles: dict[int, Any] = dict(zip(densities[0].levels, ("-", "--"), strict=True))
    for density in densities:
        for percent, level in density.levels.items():
            style: dict[str, Any] = {
                "colors": "black",
                "linewidths": 1.3 if shaded else 0.8,
                "linestyles": styles[percent],
            }
            axes.contour(*density.position.transpose(2, 0, 1), density.values, [level], zorder=4.5, **style)
    return [Line2D([], [], color="black", linestyle=style, label=f"{p}% region") for p, style in styles.items()]


def _fitted(points: NDArray, shape: NDArray, least: float) -> View:
    """The view of a given shape that holds the points, and is at least `least` times that size."""
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    return (low + high) / 2 + np.outer([-1, 1], 0.56 * shape * max(((high - low) / shape).max(), least))


def paths(scene: Scene, drawn: Paths, title: str) -> Figure:
    """Paths over the scene's first field, on the whole map and close up. The close-up has the regions."""
    position, several, densities = drawn.position, len(drawn.position) > 1, drawn.densities
    starts = position[np.arange(len(position)), np.isfinite(position[..., 0]).argmax(1)]
    regions = [each.position[each.values >= min(each.levels.values())] for each in densities]
    points = np.concatenate([position.reshape(-1, 2), *regions])
    whole = np.array([np.fmin(scene.view[0], np.nanmin(points, 0)), np.fmax(scene.view[1], np.nanmax(points, 0))])
    close, sheet = _fitted(points, np.ptp(whole, axis=0), 0.002), _Sheet(scene, whole, 2, title)
    left, right = sheet.panels

    sheet.show(left, scene.layers[0])
    _arrows(left, scene, whole)
    key = _tracks(left, scene)
    left.plot(close[[0, 1, 1, 0, 0], 0], close[[0, 0, 1, 1, 0], 1], color="0.2", linewidth=0.7, zorder=4)
    if densities:
        key += _densities(sheet, right, close, densities, shaded=len(densities) == 1)
        solid = np.where(np.isnan(scene.layers[0].values), np.nan, 0.0)
        if np.isnan(solid).any():
            blank = {"cmap": scene.layers[0].colours["cmap"].with_extremes(under=(0, 0, 0, 0)), "vmin": 1, "vmax": 2}
            sheet.show(right, scene.layers[0]._replace(values=solid, colours=blank), with_bar=False)
    else:
        sheet.show(right, scene.layers[0])
        _arrows(right, scene, close)

    end = "origin" if drawn.backward else "end" if several else "goal"
    for axes in left, right:
        style: dict[str, Any] = (
            {"linewidths": 0.5, "alpha": 0.25 if densities else 0.5} if several else {"linewidths": 2}
        )
        axes.add_collection(LineCollection(list(position), colors=PATH, zorder=3.5, **style))
        afloat, ashore = (position[drawn.stranded == stranded, -1].T for stranded in (False, True))
        size = 12 if not several else 3 if axes is right else 1.5
        marks = axes.plot(*afloat, "." if several else "*", color=PATH, markersize=size, zorder=4, label=end)
        if ashore.size:
            marks += axes.plot(*ashore, "x", color="black", markersize=1.7 * size, mew=1, zorder=5, label="stranded")
        few = len(np.unique(starts, axis=0)) < 10
        start: dict[str, Any] = {"markersize": 6 if few else 2.5, "mew": 1.5 if few else 0.5, "label": "start"}
        marks += axes.plot(*starts.T, "o", color="white", markeredgecolor="black", zorder=5, **start)
    sheet.frame(left, whole, "The flow at the start")
    sheet.frame(right, close, "Close-up")
    return sheet.finish([*marks, *key])


def plan(scene: Scene, position: Float[NDArray, "vehicle time 2"], names: Sequence[str], title: str) -> Figure:
    """Planned paths, or places of release, over the flow and over its error."""
    points = position.reshape(-1, 2)
    view = np.array([np.fmin(scene.view[0], points.min(0)), np.fmax(scene.view[1], points.max(0))])
    layers, halo = scene.layers[:2], [patheffects.withStroke(linewidth=2, foreground="white")]
    sheet, label = _Sheet(scene, view, len(layers), title), "now" if position.shape[1] > 1 else "release"
    _arrows(sheet.panels[0], scene, view)
    for axes, layer in zip(sheet.panels, layers, strict=True):
        sheet.show(axes, layer)
        key = _tracks(axes, scene)
        lines = axes.plot(*position.T, color=PATH, linewidth=2, zorder=4, label="planned path")[: label == "now"]
        marks = axes.plot(*position[:, 0].T, "o", color="white", mec=PATH, mew=2, zorder=5, label=label)
        for name, start in zip(names, position[:, 0], strict=True) if len(names) <= 30 else ():
            axes.annotate(name, start, (5, 5), textcoords="offset points", fontsize=8, path_effects=halo, zorder=6)
        sheet.frame(axes, view, layer.title)
    return sheet.finish([*marks, *lines, *key])
