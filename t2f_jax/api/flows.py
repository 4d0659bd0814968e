"""Reading a flow from Python."""

import os
from typing import Any

import numpy as np
import xarray as xr

from t2f_jax.base.cautions import warn
from t2f_jax.base.errors import UserError
from t2f_jax.base.spelling import public, spelled
from t2f_jax.flows import conventions
from t2f_jax.flows.file import AXES
from t2f_jax.readers.common.options import FLOW, ImportOptions
from t2f_jax.readers.flows.flow import open_flow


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
    coordinates |= conventions.geography(layout.reference, layout.y, layout.x)
    if "crs" in coordinates:
        variables["crs"] = coordinates.pop("crs")
    attributes = conventions.record_attributes(layout.reference) | {"notes": spelled("\n".join(flow.notes))}
    return conventions.describe(xr.Dataset(variables, coordinates, attributes), layout.reference, attributes["title"])
