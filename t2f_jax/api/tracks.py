"""Logs in a user's hands: files or tables in, one tidy table out."""

from typing import Any

import pandas as pd

from t2f_jax.base.spelling import public, spelled
from t2f_jax.readers.tracks.frame import read_frame, require_readings
from t2f_jax.readers.tracks.options import TrackOptions


@public
def read_tracks(source: Any, **options: Any) -> pd.DataFrame:
    """The readings in a file, folder or pattern, a list of them, a mapping, a DataFrame or a Dataset.

    The columns are `vehicle`; `time`, as UTC dates or else seconds; `lon`, `lat` or `x`, `y`; and those of `u`, `v`
    and `T` that the log holds. `attrs["notes"]` says what was understood, and `attrs["units"]` gives the known units.
    The options are those of docs/tracks.md, such as `drifting=True`.
    """
    frame = read_frame(source, TrackOptions.of(**options))
    require_readings(frame)
    frame.attrs["notes"][:] = map(spelled, frame.attrs["notes"])
    return frame
