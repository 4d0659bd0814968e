"""Two animations: the whole domain with a fleet in it, and a window that follows one swimmer."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from PIL import Image

from t2f_jax.report import canvas
from t2f_jax.report.fields import Arrows, View, draw_track

MILLISECONDS = 180  # for each frame
TILE = 4.15  # inches
TILES = (2, 3)  # rows and columns


def _movie(figure: Figure, draw: Callable[[int], None], count: int, titles: Sequence[Artist]) -> bytes:
    """An animated WebP. Only the maps' contents and `titles` are drawn anew. The figure is left at its middle frame."""
    maps = [axes for axes in figure.axes if axes.images]
    inside = (part for axes in maps for part in (*axes.images, *axes.collections, *axes.lines, *axes.patches))
    moving = sorted(
        [*inside, *(edge for axes in maps for edge in axes.spines.values()), *titles], key=Artist.get_zorder
    )
    canvas.settle(figure)
    screen, frames = FigureCanvasAgg(figure), []
    for part in moving:
        part.set_animated(True)
    screen.draw()
    backdrop = screen.copy_from_bbox(figure.bbox)
    for index in range(count):
        draw(index)
        screen.restore_region(backdrop)
        for part in moving:
            figure.draw_artist(part)
        frames.append(Image.fromarray(np.asarray(screen.buffer_rgba())).convert("RGB"))
    for part in moving:
        part.set_animated(False)
    draw(count // 2)
    movie, options = io.BytesIO(), {"duration": MILLISECONDS, "loop": 0, "quality": 65, "method": 1, "kmax": 0}
    frames[0].save(movie, "WEBP", save_all=True, append_images=frames[1:], **options)
    return movie.getvalue()


def _move(marks: Sequence[Any], track: NDArray) -> None:
    """`marks` come from `draw_track`. Of (step, vehicle, 2), each vehicle's trail is kept apart by a gap."""
    track = track.reshape(len(track), -1, 2)
    marks[0].set_data(*np.concatenate([track, np.full_like(track[:1], np.nan)]).swapaxes(0, 1).reshape(-1, 2).T)
    marks[1].set_data(*track[-1].T)


class Film(NamedTuple):
    """Fields are (frame, channel, y, x), but `mean` has no frames. `trails` are (step, vehicle, 2) for each frame."""

    times: Sequence[float]
    truth: NDArray
    estimate: NDArray
    std: NDArray
    mean: NDArray
    trails: Sequence[NDArray]


class _Tile(NamedTuple):
    title: str
    label: str
    values: NDArray
    colours: Mapping[str, Any]
    velocity: NDArray | None = None


def _speed(velocity: NDArray) -> NDArray:
    return np.hypot(velocity[:, 0], velocity[:, 1])


def _tiles(film: Film, view: View) -> list[_Tile]:
    """The flow, and below it the departure from the time mean, which is what the readings have to tell."""
    speed, std = view.units.label("speed", "u"), _speed(film.std)
    whole, departures = (film.truth, film.estimate), (film.truth - film.mean, film.estimate - film.mean)

    def pair(titles: Sequence[str], label: str, fields: Sequence[NDArray], heat: bool = False) -> list[_Tile]:
        values = [field[:, 2] if heat else _speed(field) for field in fields]
        colours = canvas.whole_scale(np.stack(values)) if heat else canvas.size_scale(values[0], canvas.SPEED)
        return [_Tile(titles[k], label, values[k], colours, fields[k][:, :2]) for k in range(2)]

    below = pair(("True velocity, less its time mean", "Estimated velocity, less the time mean"), speed, departures)
    uncertainty = _Tile("Uncertainty of the velocity", view.units.label("std", "u"), std, canvas.size_scale(std))
    if film.truth.shape[1] > 2:
        heat = film.std[:, 2]
        above = pair(("Truth", "Estimate"), view.units.label("T", "T"), whole, True)
        last = _Tile("Uncertainty of T", view.units.label("std", "T"), heat, canvas.whole_scale(heat, False))
        return [*above, last, *below, uncertainty]
    miss = _Tile(
        "Actual error of the velocity", view.units.label("error", "u"), _speed(whole[1] - whole[0]), uncertainty.colours
    )
    return [*pair(("Truth", "Estimate"), speed, whole), uncertainty, *below, miss]


def whole_domain(film: Film, view: View) -> tuple[Figure, bytes]:
    """The figure at its middle frame, and the animation. Each of its TILES has its own labels, and can stand alone."""
    (rows, columns), aspect = TILES, view.aspect
    width = min(TILE - 0.9, 3.2 / aspect)
    height = width * aspect
    high = max(height, 0.5) + 1.3
    figure = Figure((columns * TILE, rows * high), 100)
    tiles, parts, inches = _tiles(film, view), [], figure.dpi_scale_trans
    for index, tile in enumerate(tiles):
        left, bottom = index % columns * TILE, (rows - 1 - index // columns) * high
        axes = canvas.place(figure, left + 0.7 + (TILE - 0.9 - width) / 2, bottom + high - 0.33 - height, width, height)
        image = canvas.show(axes, tile.values[0], view.x, view.y, tile.colours)
        canvas.name_axes(np.array([[axes]]), view.names)
        scale = canvas.place(figure, left + 1.55, bottom + 0.33, TILE - 1.85, 0.09)
        canvas.colour_bar(image, tile.values, scale, orientation="horizontal")
        scale.text(-0.09, 0.4, tile.label, ha="right", va="center", fontsize=9, transform=scale.transAxes)
        arrows = None
        truth = tiles[index - index % columns].velocity  # an estimate's arrows are to the scale of the truth's
        if tile.velocity is not None and truth is not None:
            arrows = Arrows(axes, view, truth, 20)
            arrows.explain(left + TILE - 0.45, bottom + high - 0.7 - height)
        figure.text(left + 0.7, bottom + high - 0.24, tile.title, fontsize=11, transform=inches)
        parts.append((tile, image, arrows, draw_track(axes, film.trails[0][:, 0])))
    clock = figure.text(TILE - 0.2, rows * high - 0.24, "", ha="right", fontsize=9, transform=inches)

    def draw(frame: int) -> None:
        clock.set_text(view.units.moment(film.times[frame]))
        for tile, image, arrows, marks in parts:
            image.set_data(tile.values[frame])
            _move(marks, film.trails[frame])
            if arrows and tile.velocity is not None:
                arrows.show(tile.velocity[frame])

    return figure, _movie(figure, draw, len(film.times), [clock])


class Moment(NamedTuple):
    """Fields are (channel, y, x)."""

    time: float
    flow: NDArray  # over the whole domain
    view: View  # of the window
    truth: NDArray
    guess: NDArray
    std: NDArray | None


def following(moments: Sequence[Moment], name: str, model: str, domain: View) -> tuple[Figure, bytes]:
    """The figure at its middle moment, and the animation. `name` is the channel that is shown in colour."""
    first, c = moments[0], "uvT".index(name)
    titles = {"truth": "Truth", "guess": canvas.label(model)} | ({} if first.std is None else {"std": "Uncertainty"})
    series = {part: np.stack([getattr(moment, part) for moment in moments]) for part in ("flow", *titles)}
    centred = first.view._replace(x=first.view.x - first.view.x.mean(), y=first.view.y - first.view.y.mean())
    colours = canvas.scale_of(name, np.concatenate([series[part][:, c].ravel() for part in ("flow", "guess")]))
    width, side = min(4.5, 3.2 / domain.aspect), 1.4 / max(centred.aspect, 1)
    height, low = width * domain.aspect, side * centred.aspect
    figure = Figure((6.2, height + low + 1.8), 100)
    axes: dict[str, Axes] = {"flow": canvas.place(figure, 0.75 + (4.5 - width) / 2, low + 1.45, width, height)}
    images = {"flow": canvas.show(axes["flow"], first.flow[c], domain.x, domain.y, colours)}
    for column, (part, title) in enumerate(titles.items()):
        own = canvas.scale_of(name, series[part][:, c], False) if part == "std" else colours
        axes[part] = canvas.place(figure, 0.75 + 1.55 * column, 0.55, side, low)
        images[part] = canvas.show(axes[part], series[part][0, c], centred.x, centred.y, own)
        canvas.entitle(axes[part], title)
        axes[part].tick_params(labelleft=not column)
    bars = {"flow": (low + 1.45, height, name), "std": (0.55, low, f"std of {name}")}
    for part, (bottom, length, text) in bars.items():
        if part in images:
            bar = canvas.place(figure, 5.35, bottom, 0.1, length)
            canvas.colour_bar(images[part], series[part][:, c], bar, label=domain.units.label(text, name))
    canvas.name_axes(np.array([[axes["flow"]]]), domain.names)
    canvas.name_axes(np.array([[axes[part] for part in titles]]), [domain.units.ruler(f"Δ{axis}") for axis in "xy"], 3)
    if domain.track is not None:
        axes["flow"].plot(*domain.track.T, "k:", lw=0.7)
    arrows = {"flow": Arrows(axes["flow"], domain, series["flow"], 24)}
    arrows |= {part: Arrows(axes[part], centred, series["truth"], 8) for part in ("truth", "guess")}
    marks = {part: draw_track(each, np.zeros((1, 2))) for part, each in axes.items()}
    box = Rectangle((0, 0), 0, 0, fill=False, lw=1.5, zorder=2)
    axes["flow"].add_patch(box)
    clock = figure.text(3, low + height + 1.55, "", ha="center", transform=figure.dpi_scale_trans)

    def draw(index: int) -> None:
        time, view = moments[index].time, moments[index].view
        left, right, bottom, top = canvas.extent(view.x, view.y)
        box.set_bounds(left, bottom, right - left, top - bottom)
        clock.set_text(domain.units.moment(time))
        for part, image in images.items():
            image.set_data(series[part][index, c])
            _move(marks[part], np.asarray(view.track) - np.array([view.x.mean(), view.y.mean()]) * (part != "flow"))
        for part, each in arrows.items():
            each.show(series[part][index])

    return figure, _movie(figure, draw, len(moments), [clock])
