"""Tracks as a DataFrame, one row a reading: the form in which users and estimators get them."""

from typing import Any

import numpy as np
import pandas as pd

from t2f_jax.base.errors import UserError
from t2f_jax.readers.tracks import sources
from t2f_jax.readers.tracks.options import TRACK, TrackOptions
from t2f_jax.readers.tracks.readings import CHANNELS, Needs, Notes


def read_frame(source: Any, options: TrackOptions = TrackOptions(), derive: bool = True) -> pd.DataFrame:  # noqa: B008
    """Columns `vehicle`; `time`, unless the field is steady; `lon`, `lat` or `x`, `y`; and any of `u`, `v`, `T`.

    A vehicle's rows are together, and ascend strictly in time. Every row has a time and a position. `attrs` holds
    `notes`, a list of sentences, and `units`, by column. Positions alone are accepted: see `require_readings`.

    Without `derive`, drifters get no velocity from their fixes, for a caller that will join them to earlier ones.
    Columns such as their wind are still left out.
    """
    if isinstance(source, pd.DataFrame) and source.empty and isinstance(source.attrs.get("notes"), Notes):
        return source.copy()
    found = sources.read(source, options, Needs(), derive)
    titles = {"x": "lon", "y": "lat"} if found.geographic else {}
    columns = {"vehicle": np.array(found.names, object)[found.columns["vehicle"]]}
    for role in ("time", "x", "y", *CHANNELS):
        if role in found.columns:
            columns[titles.get(role, role)] = found.columns[role]
    if "time" not in columns:
        found.notes.append(f"There is no time, so the field is steady; {TRACK}columns=time=NAME names a clock.")
    frame = pd.DataFrame(columns)
    degrees = {"lon": "degrees_east", "lat": "degrees_north"} if found.geographic else {}
    frame.attrs = {"notes": Notes(found.notes, found.scaled), "units": degrees | found.units}
    return frame


def require_readings(frame: pd.DataFrame) -> None:
    """Refuses tracks that say nothing of the flow."""
    if not any(name in frame for name in CHANNELS):
        raise UserError(
            f"The tracks hold positions, but no velocity or temperature. If the vehicles move with the flow, give "
            f"{TRACK}drifting. Otherwise name the columns with {TRACK}columns=u=NAME,v=NAME."
        )
