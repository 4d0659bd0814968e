"""Parquet, with units in the headings or in the columns' metadata, and GeoParquet whose geometries are points."""

import contextlib
import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files, names
from t2f_jax.io.tracks.formats import mapping
from t2f_jax.io.tracks.log import Log
from t2f_jax.io.tracks.options import TrackOptions


def _point(geometry: Any, path: Path) -> tuple[float, float]:
    """From well-known binary, which starts with its byte order and its type, or from GeoArrow's pair."""
    if isinstance(geometry, dict):
        return geometry["x"], geometry["y"]
    if geometry is None:
        return np.nan, np.nan
    if isinstance(geometry, bytes) and len(geometry) >= 21:
        kind, x, y = struct.unpack_from("<Idd" if geometry[0] else ">Idd", geometry, 1)
        if kind % 1000 == 1:  # the thousands say whether it also has a height or a measure
            return x, y
    raise UserError(f"{path} has geometries that are not points. Export one point, with its time, for each reading.")


def _unpack_points(frame: Any, geo: dict[str, Any], path: Path) -> Any:
    name = geo["primary_column"]
    if name not in frame or any(names.is_degrees(names.split(str(column))) for column in frame):
        return frame
    system = geo["columns"][name].get("crs") or {}
    projected = isinstance(system, dict) and system.get("type") == "ProjectedCRS"
    if projected:
        raise UserError(f"{path} is in the projection {system.get('name')}. Export it in WGS 84 (EPSG:4326).")
    lon, lat = np.array([_point(geometry, path) for geometry in frame[name]], float).reshape(-1, 2).T
    return frame.drop(columns=name).assign(lon=lon, lat=lat)


@contextlib.contextmanager
def open_log(path: Path, options: TrackOptions) -> Iterator[Log]:
    arrow, parquet = (files.library(name, "Parquet files") for name in ("pyarrow", "pyarrow.parquet"))
    with path.open("rb") as file:
        try:
            stored = parquet.ParquetFile(file)
            files.require(stored.metadata.num_rows, files.READINGS, f"{path} has {{}} readings", "Split it.")
            table = stored.read(use_threads=False)
        except (arrow.ArrowException, OSError) as error:
            raise files.damaged(path, "Parquet", error) from None
    frame, metadata = table.to_pandas(date_as_object=False), table.schema.metadata or {}
    # pandas keeps a DataFrame's attrs here, and with them the units that read_tracks gave it.
    stated = json.loads(metadata.get(b"PANDAS_ATTRS", "{}")).get("units")
    stated = stated if isinstance(stated, dict) else {}
    stated |= {f.name: f.metadata[b"units"].decode() for f in table.schema if b"units" in (f.metadata or {})}
    if metadata.get(b"parcels_mesh") == b"flat":  # Parcels calls its positions degrees even where they are metres
        stated |= dict.fromkeys(("lon", "lat", "x", "y"), "m")
    if b"geo" in metadata:
        frame = _unpack_points(frame, json.loads(metadata[b"geo"]), path)
    frame.attrs = {"units": stated}
    yield mapping.read(frame, options, str(path))
