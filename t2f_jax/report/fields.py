"""Pictures of fields: tracks over the flow, truth beside the models, and a window that follows a swimmer."""

import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from PIL import Image

from t2f_jax.report import canvas
from t2f_jax.report.canvas import label

Quantities = Mapping[str, NDArray]


class View(NamedTuple):
    """Where a field lies, what its axes are called, and a track (step, 2) across it."""

    x: NDArray
    y: NDArray
    names: tuple[str, str]
    track: NDArray | None = None


def _draw_track(axes: Axes, track: NDArray | None) -> list:
    if track is None:
        return []
    return [
        *axes.plot(*track.T, "k-", lw=1.2, path_effects=[withStroke(linewidth=2.4, foreground="w")]),
        *axes.plot(*track[-1:].T, "o", color="k", mfc="w", ms=5),
    ]


def tracks_over_flow(field: NDArray, name: str, view: View, tracks: NDArray) -> Figure:
    aspect = np.clip(np.ptp(view.y) / np.ptp(view.x), 0.15, 0.8)
    figure, grid = canvas.panels(1, 1, (9.0, 8.0 * aspect + 0.3))
    axes = grid[0, 0]
    figure.colorbar(canvas.show(axes, field, view.x, view.y, canvas.scale(field)), label=label(name))
    axes.plot(tracks[..., 0].T, tracks[..., 1].T, color="k", lw=0.6, alpha=0.6)
    last = np.isfinite(tracks[..., 0]).sum(1) - 1
    axes.plot(*tracks[:, 0].T, "o", color="#009E73", ms=4, label="start")
    axes.plot(*tracks[np.arange(len(tracks)), last].T, "s", color="#E69F00", ms=4, label="end")
    axes.legend(loc="lower right")
    canvas.name_axes(grid, view.names)
    return figure


def side_by_side(rows: Mapping[str, Quantities], view: View, signed: bool = True, prefix: str = "") -> Figure:
    """A row a method and a column a quantity. A column has one colour scale: the first row's, if signed."""
    names = list(next(iter(rows.values())))
    # Laid out by hand, in inches: the automatic layout takes seconds for this many panels.
    width, height = 1.1 + 1.9 * len(names), 1.2 + 1.9 * len(rows)
    figure = Figure((width, height), canvas.DPI)
    margins = {"left": 0.95 / width, "right": 1 - 0.15 / width, "bottom": 0.55 / height, "top": 1 - 0.7 / height}
    grid = figure.subplots(
        len(rows), len(names), squeeze=False, gridspec_kw={**margins, "wspace": 0.08, "hspace": 0.08}
    )
    for column, name in zip(grid.T, names, strict=True):
        values = np.stack([row[name] for row in rows.values()])
        colours = canvas.scale(values[0] if signed else values, signed)
        for axes, field in zip(column, values, strict=True):
            image = canvas.show(axes, field, view.x, view.y, colours)
            _draw_track(axes, view.track)
        bar = figure.colorbar(
            image, column[0].inset_axes((0.19, 1.04, 0.62, 0.06)), location="top", label=prefix + label(name)
        )
        bar.set_ticks(np.linspace(colours["vmin"], colours["vmax"], 3).tolist())
        bar.ax.xaxis.set_major_formatter("{x:.3g}")
        bar.ax.tick_params(labelsize=8)
    for axes in grid[:-1].flat:
        axes.set_xticks([])
    for axes in grid[:, 1:].flat:
        axes.set_yticks([])
    canvas.name_axes(grid, view.names)
    for axes, title in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(f"{label(title)}\n{view.names[1]}", parse_math=False)
    return figure


class Moment(NamedTuple):
    time: float
    flow: NDArray  # over the whole domain
    view: View  # of the window
    truth: NDArray
    guess: NDArray
    std: NDArray | None


def following(moments: Sequence[Moment], name: str, model: str, domain: View) -> tuple[Figure, bytes]:
    """The figure at its middle moment, and all moments as an animated WebP."""
    titles = {"truth": "truth", "guess": label(model)} | (
        {} if moments[0].std is None else {"std": "standard deviation"}
    )
    figure = Figure((9.0, 6.6), canvas.DPI, layout="constrained")
    axes = figure.subplot_mosaic([["flow"] * len(titles), list(titles)], height_ratios=[1.45, 1])
    colours = canvas.scale(np.stack([moment.truth for moment in moments]))
    first = moments[0]
    images = {"flow": canvas.show(axes["flow"], first.flow, domain.x, domain.y, colours)}
    figure.colorbar(images["flow"], label=label(name))
    for part, title in titles.items():
        own = canvas.scale(np.stack([getattr(moment, part) for moment in moments]), False) if part == "std" else colours
        images[part] = canvas.show(
            axes[part],
            getattr(first, part),
            first.view.x - first.view.x.mean(),
            first.view.y - first.view.y.mean(),
            own,
        )
        axes[part].set_title(title)
    if "std" in titles:
        figure.colorbar(images["std"], label=label(name), shrink=0.8)
    canvas.name_axes(np.array([[axes["flow"]]]), domain.names)
    canvas.name_axes(np.array([[axes[part] for part in titles]]), [f"{axis} from the centre" for axis in domain.names])
    if domain.track is not None:
        axes["flow"].plot(*domain.track.T, "k:", lw=0.7)
    marks: list = []

    def draw(moment: Moment) -> None:
        while marks:
            marks.pop().remove()
        left, right, bottom, top = canvas.extent(moment.view.x, moment.view.y)
        marks.append(axes["flow"].add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, lw=1.5)))
        centre = np.array([moment.view.x.mean(), moment.view.y.mean()])
        for part, image in images.items():
            image.set_data(getattr(moment, part))
            marks.extend(_draw_track(axes[part], np.asarray(moment.view.track) - centre * (part != "flow")))
        axes["flow"].set_title(f"time {moment.time:.5g}")

    screen, frames = FigureCanvasAgg(figure), []
    for moment in moments:
        draw(moment)
        canvas.settle(figure)
        screen.draw()
        frames.append(Image.fromarray(np.asarray(screen.buffer_rgba())).convert("RGB"))
    movie = io.BytesIO()
    frames[0].save(movie, "WEBP", save_all=True, append_images=frames[1:], duration=200, loop=0, quality=70, method=1)
    draw(moments[len(moments) // 2])
    return figure, movie.getvalue()


def along_track(windows: xr.Dataset, most: int = 6) -> Figure:
    """Some of the windows of --mode=reconstruct, evenly spaced along the track."""
    picks = np.unique(np.linspace(windows.sizes["time"] - 1, 0, most).round().astype(int))
    names = [name for name in ("u", "v", "T", "vorticity", "u_std") if name in windows]
    figure, grid = canvas.panels(len(names), len(picks), (2.4, 2.0))
    figure.set_figwidth(max(figure.get_figwidth(), 4.5))
    track = np.stack([windows.track_x, windows.track_y], 1)
    for row, name in zip(grid, names, strict=True):
        colours = canvas.scale(windows[name].values[picks], signed=name != "u_std")
        for axes, pick in zip(row, picks, strict=True):
            image = canvas.show(
                axes, windows[name].values[pick], windows.x.values[pick], windows.y.values[pick], colours
            )
            own = (
                windows.vehicle.values[: pick + 1] == windows.vehicle.values[pick]
                if "vehicle" in windows.coords
                else slice(None)
            )
            _draw_track(axes, track[: pick + 1][own])
        figure.colorbar(image, ax=row, label=label(name), pad=0.01)
    for axes, time in zip(grid[0], windows.time.values[picks], strict=True):
        axes.set_title(np.datetime_as_string(time, "s") if time.dtype.kind == "M" else f"time {time:.5g}", fontsize=10)
    canvas.name_axes(
        grid, [f"{axis} ({unit})" if (unit := windows[axis].attrs.get("units")) else axis for axis in "xy"]
    )
    return figure
