"""A model's windows as a labelled Dataset, in the dates, degrees and directions of the record's source."""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from t2f_jax.io import cf
from t2f_jax.networks.metrics import QUANTITIES, quantities
from t2f_jax.networks.model import Spec
from t2f_jax.physics.derivatives import FiniteDifference

BATCH_SIZES = (1, 10, 100)  # each costs a compilation


def fields(spec: Spec, window: NDArray, std: NDArray | None) -> dict[str, NDArray]:
    """The channels, their spreads and what derives from them, each of shape (window, row, column)."""
    count = len(window)
    size = next((size for size in BATCH_SIZES if size >= count), BATCH_SIZES[-1])
    parts = [quantities(window[np.arange(first, first + size) % count], spec.grid) for first in range(0, count, size)]
    named = {name: np.concatenate([part[name] for part in parts])[:count] for name in QUANTITIES if name in parts[0]}
    if std is not None:
        named |= {f"{name}_std": std[:, channel] for channel, name in enumerate(spec.channels)}
    return named


def _rotate_to_east_north(spec: Spec, named: dict[str, NDArray], east: NDArray) -> dict[str, NDArray]:
    """From a conformal map's axes and metres to east, north and true metres. See `CoordinateSystem.eastward`."""
    scale = abs(east)
    cos, sin = east.real / scale, east.imag / scale
    u, v = named["u"], named["v"]
    rotated = {"u": cos * u + sin * v, "v": cos * v - sin * u}
    rotated |= {"vorticity": scale * named["vorticity"], "Q": scale**2 * named["Q"]}
    if "u_std" in named:  # the errors along the map's axes are taken to be independent
        u, v = named["u_std"], named["v_std"]
        rotated |= {"u_std": np.hypot(cos * u, sin * v), "v_std": np.hypot(sin * u, cos * v)}
    if "T" in named:
        along_y = np.asarray(FiniteDifference(spec.grid.dy, spec.grid.dx).y(jnp.asarray(named["T"])))
        rotated["dTdx"] = east.real * named["dTdx"] + east.imag * along_y
    return named | {name: values.astype(np.float32) for name, values in rotated.items()}


def _only_window(dims: tuple | None, values: NDArray, attributes: dict[str, str] | None = None) -> tuple:
    """A variable without its first axis. Selecting from the finished Dataset would cost more than the network."""
    return tuple({"row": "y", "column": "x"}[dim] for dim in (dims or ())[1:]), values[0, ...], attributes


def _assemble(variables: dict[str, tuple], coordinates: dict[str, tuple]) -> xr.Dataset:
    """As `xr.Dataset(variables, coordinates)`, whose aligning and merging take a third of one reconstruction."""
    entries = {name: xr.Variable(*entry) for name, entry in (variables | coordinates).items()}
    indexes = {name: PandasIndex(entry.values, name) for name, entry in entries.items() if entry.dims == (name,)}
    for index in indexes.values():
        entries |= index.create_variables(entries)
    return xr.Coordinates(entries, indexes).to_dataset().reset_coords(list(variables))


def to_dataset(
    spec: Spec, named: dict[str, NDArray], corner: NDArray, place: NDArray, time: NDArray, axis: str | None
) -> xr.Dataset:
    """`corner` is each window's first (column, row), and `place` the vehicle's (x, y) in the record's units.

    The windows lie along `axis`. Without one there is a single window, on the dimensions `y` and `x`.
    """
    crs, cells, everywhere = spec.crs, np.arange(spec.window), (axis, "row", "column")
    x, y = spec.grid.x[corner[:, :1] + cells], spec.grid.y[corner[:, 1:] + cells]
    track_x, track_y = place.T
    coordinates: dict[str, tuple] = {"time": (axis, crs.to_dates(time) if crs.epoch else time)}
    mapped = {}
    if crs.projection:
        distinct, which = np.unique(corner, axis=0, return_inverse=True)
        lon, lat = crs.to_degrees(
            spec.grid.x[distinct[:, :1] + cells][:, None, :], spec.grid.y[distinct[:, 1:] + cells][:, :, None]
        )
        named = _rotate_to_east_north(spec, named, crs.eastward(lon, lat)[which.ravel()])
        coordinates |= {"lon": (everywhere, lon[which.ravel()]), "lat": (everywhere, lat[which.ravel()])}
        track_lon, track_lat = crs.to_degrees(track_x, track_y)
        coordinates |= {"track_lon": (axis, track_lon), "track_lat": (axis, track_lat)}
        coordinates["crs"], mapped = cf.geography(crs, y[0], x[0])["crs"], {"grid_mapping": "crs"}
    elif crs.origin:
        (x, y), (track_x, track_y) = crs.to_degrees(x, y), crs.to_degrees(track_x, track_y)
    coordinates |= {"x": ((axis, "column"), x), "y": ((axis, "row"), y)}
    coordinates |= {"track_x": (axis, track_x), "track_y": (axis, track_y)}
    variables: dict[str, tuple] = {
        name: (everywhere, values, cf.attributes(name, crs, degrees=True) | mapped) for name, values in named.items()
    }
    if axis is None:
        variables, coordinates = (
            {name: entry if name == "crs" else _only_window(*entry) for name, entry in entries.items()}
            for entries in (variables, coordinates)
        )
    dataset = _assemble(variables, coordinates)
    dataset.attrs["model"] = spec.name
    return cf.describe(dataset, crs, "Windows reconstructed from a track", not crs.projection)
