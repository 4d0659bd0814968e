"""Training on a user's record from Python."""

import functools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from t2f_jax.api.launch import launch
from t2f_jax.base import runtime
from t2f_jax.base.errors import UserError
from t2f_jax.base.spelling import public
from t2f_jax.configs import loading
from t2f_jax.configs.checks import checked


@functools.partial(public, data_as_keywords=False)
def train(
    source: str | os.PathLike | xr.Dataset | None,
    workdir: str | os.PathLike,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Runs what --config=own_data runs, and returns the metrics. A `source` of None is the folder's own flow."""
    if not (source is None or isinstance(source, str | os.PathLike | xr.Dataset)):
        raise UserError(f"A flow is a path, a glob or an xarray.Dataset, not {type(source).__name__}.")
    if not (overrides is None or isinstance(overrides, Mapping)):
        raise UserError('overrides maps config fields to values, as in {"train.steps": 500}.')
    config, folder = checked(loading.assigned(loading.load("own_data"), overrides or {})), Path(workdir).expanduser()
    with runtime.compiling(config.quick_compile):
        launch(config, folder, "all", source if isinstance(source, xr.Dataset) else os.fspath(source or ""))
    return json.loads((folder / "metrics.json").read_text("utf-8"))
