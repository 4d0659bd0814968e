"""Adapting a work folder to a flow that has changed, from tracks through it."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from t2f_jax.adaptation import physics, selection
from t2f_jax.adaptation.job import Job, stored_config, usable_observations
from t2f_jax.adaptation.parameters import SEARCHES
from t2f_jax.api.stream import StreamState
from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.configs import loading
from t2f_jax.configs.checks import checked
from t2f_jax.core import console, runtime
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import public, warn
from t2f_jax.core.storage import user_path
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.pipeline.workdir import estimator_file

ADJUSTABLE = ("adapt", "seed", "models", "physics.viscosity", "physics.diffusivity", "physics.buoyancy")


def _settings(old: ConfigDict, given: ConfigDict, named: set[str]) -> tuple[ConfigDict, dict[str, float]]:
    """The config, with the flow's old parameters; and the new values that the user has given."""
    given_parameters = {name: given.flow[name] for name in SEARCHES if f"flow.{name}" in named}
    for field in named - {f"flow.{name}" for name in given_parameters} - set(loading.selected(given, *ADJUSTABLE)):
        raise UserError(
            f"--config.{field} belongs to the old run, and cannot change. Adapting takes the fields adapt.*, seed, "
            "models and the parameters of the equations."
        )
    if given.flow.get("start") == "settled":  # that state belongs to the old parameters
        given = loading.changed(given, {"flow.start": "conduction"})
    config = loading.changed(checked(given), {f"flow.{name}": old.flow[name] for name in given_parameters})
    physics.unknowns(config, given_parameters)
    return config, given_parameters


def prepared(
    workdir: Path,
    tracks: Any,
    output: Path,
    override: Callable[[ConfigDict], ConfigDict],
    named: set[str],
    options: TrackOptions,
) -> Job:
    """Refuses what is wrong before anything is written. `override` sets the fields that are `named`."""
    old, new = workdir.resolve(), output.resolve()
    if old.is_relative_to(new) or new.is_relative_to(old):
        raise UserError(f"--output={output} must lie apart from {workdir}, which is left as it is. Name a new folder.")
    stored = stored_config(workdir)
    config, given_parameters = _settings(stored, override(stored), named)
    if not (workdir / estimator_file.NAME).is_file():
        raise UserError(
            f"{workdir} holds no estimator, which adapting starts from. Run the command that made it again, with "
            "estimator.modes above 0: that keeps its flow and models, and adds the estimator."
        )
    rom, crs, solver = estimator_file.read(workdir / estimator_file.NAME)
    _, observations, notes = StreamState(options, CoordinateTransform.of(crs), of_record=True).take(tracks)
    console.say("\n".join(notes))
    observations, cautions = usable_observations(
        rom, observations.take(np.isfinite(observations.position).all(1)), config.adapt.held_out
    )
    for caution in cautions:
        warn(caution)
    job = Job(config, old, output, rom, crs, solver, observations, given_parameters)
    if "models" in named and (missing := [name for name in config.models if name not in job.models]):
        raise UserError(f"{workdir} holds no trained {missing[0]}. Leave it out of --config.models.")
    return job


@functools.partial(public, data_as_keywords=False)
def adapt(
    workdir: str | os.PathLike,
    tracks: Any,
    output: str | os.PathLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Writes a new work folder for `load` and `estimate`, and returns what was found. See docs/own-data.md.

    Args:
      workdir: a trained work folder. It is only read.
      tracks: through the changed flow; whatever `read_tracks` takes or gives.
      output: the new folder. After an interruption, the same call continues in it.
      overrides: config fields, as in {"adapt.ny": 256}, or {"flow.rayleigh": 1e7} if the new value is known.
      overwrite: replace an earlier adaptation in `output` that had other tracks or settings.
      **options: those of `read_tracks`.
    """
    if not (overrides is None or isinstance(overrides, Mapping)):
        raise UserError('overrides maps config fields to values, as in {"adapt.ny": 256}.')
    if not all(isinstance(path, str | os.PathLike) and os.fspath(path) for path in (workdir, output)):
        raise UserError("The old work folder and the output are paths: adapt(workdir, tracks, output).")
    override = functools.partial(loading.assigned, overrides=overrides or {})
    places = user_path(workdir), user_path(output)
    job = prepared(places[0], tracks, places[1], override, set(overrides or {}), TrackOptions.of(**options))
    with runtime.compiling(job.config.quick_compile):
        return selection.adapt(job, overwrite)
