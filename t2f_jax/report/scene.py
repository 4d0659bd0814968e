"""What the picture and the page of an estimate both show: fields, tracks, the coast and the graticule, on its plane."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import contourpy
import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.assimilation.interface import Observations
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.report import canvas

DRAWN = 40_000  # readings, at most
COAST_CELLS = 600  # along the longer side of a view
TRUSTED = 0.5  # of the typical speed, or of the temperature's spread
GAP = 8  # times a track's usual step, across which no line is drawn
LAND, SHORE, TRACK, VEHICLE, ASIDE = "#dcd2b8", "#5d5440", "#1a1a1a", "#e8590c", "#8c8c8c"
ERROR = ListedColormap(colormaps["Purples"](np.linspace(0, 0.75, 128)))  # light enough for tracks to show on it
View = Float[NDArray, "2 2"]  # the lower left and the upper right corner


class Track(NamedTuple):
    vehicle: int
    time: Float[NDArray, " n"]
    position: Float[NDArray, "n 2"]


class Layer(NamedTuple):
    """What one panel shows."""

    name: str  # speed, velocity_std, T or T_std
    title: str
    label: str
    values: Float[NDArray, "time y x"]
    colours: dict[str, Any]


class Graticule(NamedTuple):
    """Where the lines do not cross the lower and left edges in order, as round a pole, they are named inside."""

    lines: list[Float[NDArray, "n 2"]]
    ticks: tuple[dict[str, float], dict[str, float]]  # by label, the place along x and along y
    inside: dict[str, Float[NDArray, " 2"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Scene:
    """In the plane's own positions and components.

    Attributes:
      fields: `u`, `v` and `velocity_std`, or `T` and `T_std`, or all, as (time, y, x).
      time: of each field. None if the flow is steady.
      recent, recent_words: how far back tracks are drawn.
      land: gives the raster of the land on any grid.
      set_aside: the positions of the fixes that were not used.
    """

    grid: Grid
    crs: CoordinateSystem
    fields: dict[str, NDArray]
    time: NDArray | None
    readings: Observations
    recent: float
    recent_words: str
    land: Callable[[Grid], NDArray] | None = None
    set_aside: NDArray = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def view(self) -> View:
        return np.array([self.grid.corner, self.grid.corner + self.grid.size])

    def label(self, text: str, channel: str) -> str:
        return f"{text} ({unit.replace('degC', '°C')})" if (unit := self.crs.units.get(channel)) else text

    @functools.cached_property
    def layers(self) -> list[Layer]:
        """Each quantity, and then its error if that is known."""
        fields, layers = self.fields, []
        if "u" in fields:
            speed = np.hypot(fields["u"], fields["v"])
            colours = canvas.size_scale(speed, canvas.SPEED)
            layers += [Layer("speed", "Velocity", self.label("speed", "u"), speed, colours)]
            layers += [self._error("velocity", "u")]
        if "T" in fields:
            layers += [Layer("T", "Temperature", self.label("T", "T"), fields["T"], canvas.whole_scale(fields["T"]))]
            layers += [self._error("T", "T")]
        return [layer for layer in layers if not (layer.name.endswith("_std") and np.isnan(layer.values).all())]

    def _error(self, quantity: str, channel: str) -> Layer:
        name, label = f"{quantity}_std", self.label("standard deviation", channel)
        return Layer(name, "Its expected error", label, self.fields[name], canvas.size_scale(self.fields[name], ERROR))

    def trusted_error(self, layer: Layer) -> float:
        """The largest error with which a quantity is still worth looking at."""
        if layer.name == "T":
            read = self.readings.values[:, 2]
            return TRUSTED * float(np.nanstd(read if np.isfinite(read).sum() > 1 else layer.values))
        read = np.sqrt(2) * self.readings.values[:, :2]
        return TRUSTED * float(np.sqrt(np.nanmean((read if np.isfinite(read).any() else layer.values) ** 2)))

    def tracks(self, since: float, until: float) -> list[Track]:
        """The unbroken stretches between two times, thinned where the readings are too many to draw."""
        readings = self.readings.take((self.readings.time >= since) & (self.readings.time <= until))
        readings = readings.take(np.lexsort((readings.time, readings.vehicle)))
        stride, tracks = 1 + len(readings.time) // DRAWN, []
        for rows in filter(len, np.split(np.arange(len(readings.time)), np.flatnonzero(np.diff(readings.vehicle)) + 1)):
            rows = rows[::-stride][::-1]
            steps = np.diff(readings.time[rows])
            gaps = np.flatnonzero(steps > max(GAP * np.median(steps) if len(steps) else 0, self.recent / GAP)) + 1
            vehicle = int(readings.vehicle[rows[0]])
            tracks += [Track(vehicle, readings.time[part], readings.position[part]) for part in np.split(rows, gaps)]
        return tracks

    def coast(self, view: View) -> list[NDArray]:
        """Closed rings with the land on their left. They close outside the view."""
        if self.land is None:
            return []
        cell = np.ptp(view, axis=0).max() / COAST_CELLS
        nx, ny = (np.ceil(np.ptp(view, axis=0) / cell).astype(int) + 8).tolist()
        grid = Grid(view[0, 0] - 4 * cell, view[0, 1] - 4 * cell, cell, cell, nx, ny)
        contours = contourpy.contour_generator(grid.x, grid.y, self.land(grid).astype(float), fill_type="OuterOffset")
        polygons = zip(*contours.filled(0.5, 2), strict=True)
        return [_rounded(ring) for points, offsets in polygons for ring in np.split(points, offsets[1:-1])]

    def length_unit(self, view: View) -> tuple[float, str]:
        """Of axes without degrees: its size on the plane, and its name."""
        unit = self.crs.units.get("x", "")
        return (1e3, "km") if unit == "m" and np.ptp(view, axis=0).max() > 5e3 else (1.0, unit)

    def graticule(self, view: View) -> Graticule:
        """In degrees if the plane is a map, and else only ticks in `length_unit`."""
        edges = np.linspace(view[0], view[1], 101).T
        if not self.crs.origin:
            size, counts = self.length_unit(view)[0], np.ceil(6 * np.ptp(view, axis=0) / np.ptp(view, axis=0).max())
            x, y = (
                {f"{at:.8g}": at * size for at in round_values(edge / size, count)}
                for edge, count in zip(edges, counts, strict=True)
            )
            return Graticule([], (x, y), {})
        lon, lat = self.crs.to_degrees(*np.meshgrid(*edges))
        lon = lon - 360 * np.round((lon - lon[50, 50]) / 360)
        meridians = {_degrees(180 - (180 - at) % 360, "EW"): at for at in round_values(lon, 5)}
        parallels = {_degrees(at, "NS"): at for at in round_values(lat, 5)}
        east, north = (np.linspace(np.nanmin(angle), np.nanmax(angle), 120) for angle in (lon, lat))
        ends = {name: (at, north) for name, at in meridians.items()} | {n: (east, at) for n, at in parallels.items()}
        lines = {name: np.column_stack(self.crs.to_metres(*np.broadcast_arrays(*end))) for name, end in ends.items()}
        if np.ptp(lon) < 120 and (np.diff(lon[0]) > 0).all() and (np.diff(lat[:, 0]) > 0).all():
            x, y = (
                {name: float(np.interp(at, angle, edge)) for name, at in named.items() if angle[0] <= at <= angle[-1]}
                for named, angle, edge in ((meridians, lon[0], edges[0]), (parallels, lat[:, 0], edges[1]))
            )
            return Graticule(list(lines.values()), (x, y), {})
        within = {n: line[(abs(line - view.mean(0)) < 0.44 * np.ptp(view, axis=0)).all(1)] for n, line in lines.items()}
        inside = {name: part[0 if name in meridians else -1] for name, part in within.items() if len(part)}
        return Graticule(list(lines.values()), ({}, {}), inside)


def _rounded(ring: NDArray) -> NDArray:
    """With the steps of the raster smoothed by a cell or so. A small island stays as it is, or it would vanish."""
    if len(ring) < 30:
        return ring
    smooth = ndimage.gaussian_filter1d(ring[:-1], 1.5, axis=0, mode="wrap")
    return np.concatenate([smooth, smooth[:1]])


def round_values(values: NDArray, count: float) -> NDArray:
    """About `count` of them, within the range of `values`."""
    low, high = np.nanmin(values), np.nanmax(values)
    steps = [1, 1.5, 2, 3, 5, 6, 10] if 60 < high - low <= 360 else [1, 2, 2.5, 5, 10]
    ticks = np.asarray(MaxNLocator(int(max(count, 2)), steps=steps).tick_values(low, high)).round(12) + 0
    return ticks[(ticks >= low) & (ticks <= high)]


def _degrees(angle: float, sides: str) -> str:
    return f"{abs(angle):.8g}°{sides[int(angle < 0)] if round(angle, 8) % 180 else ''}"


def crossing_time(readings: Observations, grid: Grid) -> float:
    """In which a vehicle typically moves a sixth of the way across the map. It is infinite if none moves."""
    readings = readings.take(np.lexsort((readings.time, readings.vehicle)))
    steps = np.diff(readings.time)
    same = (np.diff(readings.vehicle) == 0) & (steps > 0)
    speeds = np.linalg.norm(np.diff(readings.position, axis=0)[same], axis=1) / steps[same]
    return float(grid.size.max() / 6 / speed) if len(speeds) and (speed := np.median(speeds)) else np.inf


def best_spread(readings: Observations, grid: Grid, times: Sequence[float] | NDArray, recent: float) -> int:
    """The index of the latest time at which the recent tracks cover nearly as much of the map as they ever do.

    Of those times it passes over the calmer ones, such as slack water.
    """
    readings = readings.take(np.argsort(readings.time))
    patch = ((readings.position - grid.corner) / grid.size.max() * 16).astype(int) @ [1, 1000]
    spans = np.searchsorted(readings.time, np.add.outer(times, [-recent / 2, 0]), "right")
    covered = np.array([len(np.unique(patch[start:stop])) for start, stop in spans])
    spread, speed = np.flatnonzero(covered >= 0.85 * covered.max()), np.nan_to_num(np.hypot(*readings.values[:, :2].T))
    spans = np.searchsorted(readings.time, np.add.outer(np.asarray(times)[spread], [-recent / 10, recent / 10]))
    lively = np.array([speed[start:stop].sum() / max(stop - start, 1) for start, stop in spans])
    return int(spread[lively >= 0.9 * np.quantile(lively, 0.75)][-1])
