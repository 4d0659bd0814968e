"""Fitting the estimator and fine-tuning the networks on another record, with the stages of an ordinary run."""

import dataclasses
import functools
import itertools
import math
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.configs import derive, loading
from t2f_jax.core import console
from t2f_jax.io import record_writing
from t2f_jax.networks.data.builder import DatasetBuilder
from t2f_jax.physics.solver import restart
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.schedule import perform
from t2f_jax.pipeline.stages import estimator, navigate, train
from t2f_jax.pipeline.workdir.folder import Folder

VALIDATION = 0.12  # of the record


class _FromFrames(Run):
    """Its record was made on another grid, so its own solver cannot say what lies between two frames."""

    @functools.cached_property
    def builder(self) -> DatasetBuilder:
        return dataclasses.replace(super().builder, case=None)


def shortened(config: ConfigDict, old: Path, frames: int, effort: float) -> ConfigDict:
    """For a record of `frames` that needs no test block, and `effort` times the usual steps and samples."""
    frame_dt = config.flow.frame_dt
    least = (math.ceil(2 * config.samples.steps * config.swimmer.dt / frame_dt) + 3) / frames
    scaled = {field: math.ceil(effort * config[field]) for field in ("train.steps", "plus.samples", "samples.tracks")}
    return loading.changed(
        config,
        {
            **scaled,
            "flow.frames": frames,
            "split.gap": min(config.split.gap, frames * frame_dt / 50),
            "split.validation": max(VALIDATION, least),
            "split.later": least,
            "samples.test_tracks": min(config.samples.test_tracks, 50),
            "train.init_from": str(old),
            "train.extra_flows": (),
            "estimator.modes": min(config.estimator.modes or frames, frames // 3),
            "estimator.tune": False,
        },
    )


def _write_flow(config: ConfigDict, path: Path, frames: Callable[[], Iterator[NDArray]]) -> dict[str, Any]:
    case, flow = derive.case(config), config.flow
    problem, solid = case.problem(), case.solid()
    names = ("u", "v", "T") if problem.T else ("u", "v")

    def fine() -> Iterable[record_writing.Frame]:
        with console.progress("simulate", flow.frames, unit="frame") as bar:
            for frame in itertools.islice(frames(), flow.frames):
                frame = restart.resized(frame, problem.shape)
                yield dict(zip(names, np.where(solid, np.nan, frame) if solid.any() else frame, strict=True))
                bar.update()

    record_writing.write(
        path, record_writing.Layout(flow.frame_dt * np.arange(flow.frames), *problem.centres, names), fine()
    )
    return {"metrics": {}}


def begin(config: ConfigDict, folder: Path, key: str, frames: Callable[[], Iterator[NDArray]]) -> Run:
    """A run whose record holds `frames`, brought to the config's grid."""
    run = _FromFrames(config, Folder(folder), key)
    execute.reconcile(run, overwrite=True)
    perform(run, "flow", lambda _: _write_flow(config, run.path("flow"), frames))
    return run


def rom(run: Run) -> Path:
    perform(run, "estimator", estimator.fit)
    return run.path("estimator")


def _old_agent(run: Run) -> dict[str, Any]:
    """The vehicles steer as they did, unless the old folder has lost its swimmer."""
    old = Path(run.given.train.init_from)
    if not all((old / name).exists() for name in run.stages["agent"].outputs):
        return navigate.train_agent(run)
    shutil.copytree(old / "checkpoints" / "agent", run.path("agent").parent, dirs_exist_ok=True)
    return {}


def model(run: Run, name: str) -> Path:
    perform(run, "agent", _old_agent)
    perform(run, "tracks", navigate.record_tracks)
    perform(run, name, functools.partial(train.train, name=name))
    return run.path(name).parent
