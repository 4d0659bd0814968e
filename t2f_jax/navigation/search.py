"""What a search needs of an ensemble of paths: the probability of their end positions, and where they strand.

The map is a kernel density estimate, with Scott's bandwidth along the cloud's own axes. Its regions are those of
highest density. Each is bounded by a quantile of the density at the ends themselves, with each end's own kernel left
out, so that a further path ends inside with the stated probability however much the kernel smooths.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from scipy import fft

from t2f_jax.core.coordinates import EARTH_RADIUS
from t2f_jax.core.grid import Grid

PERCENTS = (50, 90)
FEWEST = 20  # paths from one point. Of fewer, not two would lie outside the 90% region
MARGIN = 3.5  # bandwidths around the outermost ends
CELLS = (48, 256)  # along a side, for the smallest and the largest ensembles
LandTest = Callable[[Float[NDArray, "y x 2"]], Bool[NDArray, "y x"]]  # of positions like the paths'


class ProbabilityMap(NamedTuple):
    """On a grid in the paths' own coordinates. Longitudes run on across 180°."""

    grid: Grid
    probability: Float[NDArray, "y x"]  # of ending in each cell
    area: Float[NDArray, "y 1"]  # of each cell; in square metres where the paths are in degrees
    levels: dict[int, float]  # by percent, the density that bounds the region

    @property
    def density(self) -> NDArray:
        return self.probability / self.area

    @property
    def likeliest(self) -> NDArray:
        return self.grid.centres.reshape(-1, 2)[self.density.argmax()]

    def region_area(self, percent: int) -> float:
        return float((self.area * (self.density >= self.levels[percent])).sum())


class Stranding(NamedTuple):
    share: float  # of all paths
    times: NDArray  # by which the first, half, and the last of those have stranded
    position: Float[NDArray, " 2"]  # at which most do


def in_degrees(paths: xr.Dataset) -> bool:
    return paths["x"].attrs.get("units") == "degrees_east"


def end_positions(paths: xr.Dataset) -> Float[NDArray, "point member 2"]:
    """Of a backward drift these are the origins. One point's longitudes have no jump among them."""
    x, y = (paths[name].isel(time=-1).transpose("point", "member").values.astype(float) for name in "xy")
    if in_degrees(paths):
        middle = x[:, :1] + np.angle(np.nansum(np.exp(1j * np.deg2rad(x - x[:, :1])), 1, keepdims=True), deg=True)
        x = x - 360 * np.round((x - middle) / 360)
    return np.stack([x, y], -1)


def _smoother(grid: Grid, covariance: NDArray) -> tuple[Callable[[NDArray], NDArray], float]:
    """The convolution with a Gaussian, and the weight that it gives to a cell itself."""
    shape = 3 * grid.ny // 2, grid.nx  # the margin keeps the ends from wrapping round, except at a pole
    y, x = np.meshgrid(*(fft.fftfreq(count, 1 / count) for count in shape), indexing="ij", sparse=True)
    # A cloud along a line has no width, and the kernel must still reach the cells beside it.
    (xx, xy), (_, yy) = np.linalg.inv(covariance / np.outer(grid.cell, grid.cell) + 0.5 * np.eye(2))
    kernel = np.exp(-np.minimum(0.5 * xx * x**2 + 0.5 * yy * y**2 + xy * x * y, 50))
    transfer = fft.rfft2(kernel / kernel.sum())

    def smooth(values: NDArray) -> NDArray:
        return np.maximum(fft.irfft2(fft.rfft2(values, shape) * transfer, shape)[: grid.ny, : grid.nx], 0)

    return smooth, 1 / kernel.sum()


def probability_map(ends: Float[NDArray, "n 2"], degrees: bool, is_land: LandTest | None, cells: int) -> ProbabilityMap:
    covariance = np.cov(ends.T) * len(ends) ** (-1 / 3)
    width = np.sqrt(np.diag(covariance))
    reach = MARGIN * np.maximum(width, 0.1 * width.max() or 1e-6 * max(float(abs(ends).max()), 1e-6))
    low, high = ends.min(0) - reach, ends.max(0) + reach
    if degrees:
        spare = max(high[0] - low[0] - 360, 0) / 2
        low, high = np.array([low[0] + spare, max(low[1], -90)]), np.array([high[0] - spare, min(high[1], 90)])
    cell = (high - low) / cells
    grid = Grid(*(low + cell / 2).tolist(), *cell.tolist(), cells, cells)  # type: ignore[call-arg]
    area = np.full((cells, 1), cell.prod())
    if degrees:
        area *= np.deg2rad(EARTH_RADIUS) ** 2 * np.cos(np.deg2rad(grid.y))[:, None]

    index = np.ravel_multi_index(grid.cell_index(ends), (cells, cells))
    shares = np.bincount(index, minlength=cells**2).reshape(cells, cells) / len(ends)
    smooth, peak = _smoother(grid, covariance)
    # Each end spreads its share over the water alone. A cell in which a path has stranded counts as water.
    water = (shares > 0) | (~is_land(grid.centres) if is_land else True)
    wetted = np.maximum(smooth(water.astype(float)), peak)
    probability = water * smooth(shares / wetted)
    own = peak / wetted / len(ends)
    others = (np.maximum(probability - own, 0.01 * own) / area).ravel()[index] * len(ends) / (len(ends) - 1)
    levels = np.quantile(others, 1 - np.divide(PERCENTS, 100), method="weibull").tolist()
    return ProbabilityMap(grid, probability, area, dict(zip(PERCENTS, levels, strict=True)))


def probability_maps(paths: xr.Dataset, is_land: LandTest | None = None) -> list[ProbabilityMap]:
    """One for each point, all with the same number of cells. There are none if the members are too few."""
    clouds = [ends[np.isfinite(ends).all(1)] for ends in end_positions(paths)]
    if min(map(len, clouds)) < FEWEST:
        return []
    cells = 16 * int(np.clip(paths.sizes["member"] ** 0.25, *np.divide(CELLS, 16)))
    return [probability_map(ends, in_degrees(paths), is_land, cells) for ends in clouds]


def stranding(paths: xr.Dataset) -> Stranding | None:
    if "stranded" not in paths or not (ashore := paths["stranded"].notnull().values).any():
        return None
    ends, times = end_positions(paths)[ashore], np.sort(paths["stranded"].values[ashore])
    times = times if paths["time"].values[-1] > paths["time"].values[0] else times[::-1]
    tenths = (9.99 * (ends - ends.min(0)) / np.where(np.ptp(ends, axis=0) > 0, np.ptp(ends, axis=0), 1)).astype(int)
    stretch = tenths @ [1, 10]
    crowd = ends[stretch == np.bincount(stretch).argmax()]
    middle = crowd[np.linalg.norm(crowd - np.median(crowd, 0), axis=1).argmin()]
    return Stranding(float(ashore.mean()), times[[0, len(times) // 2, -1]], middle)


def with_maps(paths: xr.Dataset, maps: Sequence[ProbabilityMap]) -> xr.Dataset:
    """The paths with `probability` and `region` on (`map_y`, `map_x`).

    Several points have a map each, on (`point`, `row`, `column`), and `map_x` and `map_y` then depend on the point.
    """
    if not maps:
        return paths
    region = np.zeros((len(maps), *maps[0].probability.shape), np.int8)
    for percent in sorted(PERCENTS, reverse=True):
        region[np.array([each.density >= each.levels[percent] for each in maps])] = percent
    flags = {
        "flag_values": np.array([0, *PERCENTS], np.int8),
        "flag_meanings": " ".join(["outside", *(f"in_{percent}_percent_region" for percent in PERCENTS)]),
    }
    everywhere = ("point", "row", "column")
    variables: dict[str, Any] = {
        "probability": (
            everywhere,
            np.array([each.probability for each in maps], np.float32),
            {"long_name": "probability that a path is in the cell at the last time", "units": "1"},
        ),
        "region": (everywhere, region, {"long_name": "smallest highest-density region that holds the cell", **flags}),
    }
    axes = {
        f"map_{name}": (("point", along), [getattr(each.grid, name) for each in maps], paths[name].attrs)
        for name, along in (("y", "row"), ("x", "column"))
    }
    mapped = xr.Dataset(variables, axes)
    if len(maps) == 1:
        mapped = mapped.isel(point=0).swap_dims(row="map_y", column="map_x")
    return paths.assign(mapped.data_vars)
