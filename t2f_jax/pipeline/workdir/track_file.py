"""tracks.h5: a group for each set, with `time`, `x` and `y` of shape (track, step), padded with NaN.

The files in readings/ are alike, and add what the vehicles read: `points` and `patches`.
"""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from t2f_jax.core import storage
from t2f_jax.io.record import Record
from t2f_jax.swimmer.rollouts import Tracks


def write(path: Path, sets: Mapping[str, Tracks], record: Record, dt: float) -> None:
    with storage.replacing(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs["format"] = storage.FORMAT
        for name, tracks in sets.items():
            x, y = np.moveaxis(tracks.offset + record.grid.corner, -1, 0)
            time = record.time[tracks.launch, None] + dt * np.arange(x.shape[1])
            columns = {
                "time": np.where(np.isnan(x), np.nan, time),
                "x": x,
                "y": y,
                "arrived": tracks.arrived.astype("i1"),
                **({} if tracks.points is None else {"points": tracks.points, "patches": tracks.patches}),
            }
            for column, values in columns.items():
                file.create_dataset(f"{name}/{column}", data=values, **storage.LOSSLESS)


def read(path: Path, record: Record) -> dict[str, Tracks]:
    def tracks(group: h5py.Group) -> Tracks:
        launch = np.round((group["time"][:, 0] - record.time[0]) / record.frame_dt).astype(int)
        position = np.stack([group["x"], group["y"]], -1) - record.grid.corner
        logged = (group[name][:] for name in ("points", "patches") if name in group)
        return Tracks(launch, position.astype(np.float32), group["arrived"][:].astype(bool), *logged)

    with storage.reading(path), h5py.File(path, "r") as file:
        storage.check_format(file.attrs["format"], path)
        return {name: tracks(file[name]) for name in file}
