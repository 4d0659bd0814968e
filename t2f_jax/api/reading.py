"""Reading flows and tracks from Python."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import public, spelled, warn
from t2f_jax.io import cf
from t2f_jax.io.fields.reading import open_flow
from t2f_jax.io.parsing.options import FLOW, ImportOptions
from t2f_jax.io.record_writing import AXES
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.io.tracks.reading import read_frame, require_readings


@public
def read_flow(source: str | os.PathLike | xr.Dataset, **options: Any) -> xr.Dataset:
    """The normalised record that a path, a glob or a Dataset holds. The options are those of `config.data`.

    The result is laid out like flow.h5, and is itself a source that gives the same record.
    """
    with open_flow(source, ImportOptions.from_keywords(options)) as flow:
        layout = flow.layout
        try:
            fields = {name: np.empty(layout.shape, np.float32) for name in layout.fields}
        except MemoryError:
            raise UserError(
                f"The record needs {layout.nbytes / 1e9:.3g} GB, which does not fit in memory. Keep fewer frames "
                f"with {FLOW}frames=START:STOP:STEP."
            ) from None
        for index, frame in enumerate(flow.frames()):
            for name, values in frame.items():
                fields[name][index] = values
    for note in flow.notes:
        if note.startswith("Warning: "):
            warn(note[9].upper() + note[10:])
    variables: dict[str, Any] = {name: (AXES, values) for name, values in fields.items()}
    coordinates = {axis: getattr(layout, axis) for axis in AXES}
    coordinates |= cf.geography(layout.crs, layout.y, layout.x)
    if "crs" in coordinates:
        variables["crs"] = coordinates.pop("crs")
    attributes = cf.record_attributes(layout.crs) | {"notes": spelled("\n".join(flow.notes))}
    return cf.describe(xr.Dataset(variables, coordinates, attributes), layout.crs, attributes["title"])


@public
def read_tracks(source: Any, **options: Any) -> pd.DataFrame:
    """The readings in a file, folder or pattern, a list of them, a mapping, a DataFrame or a Dataset.

    The columns are `vehicle`; `time`, as UTC dates or else seconds; `lon`, `lat` or `x`, `y`; and those of `u`, `v`
    and `T` that the log holds. `attrs["notes"]` says what was understood, and `attrs["units"]` gives the known units.
    Of drifters, `attrs["set_aside"]` lists the stretches aboard a ship or aground, which `keep_all=True` keeps.
    The options are those of docs/tracks.md, such as `drifting=True`.
    """
    frame = read_frame(source, TrackOptions.of(**options))
    require_readings(frame)
    frame.attrs["notes"][:] = map(spelled, frame.attrs["notes"])
    return frame
