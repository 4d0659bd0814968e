"""estimator.h5, the estimator's fitted model, and trial.h5, the twin experiment that scores it."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from t2f_jax.assimilation.enkf.assimilator import EnsembleKalmanFilter
from t2f_jax.assimilation.enkf.model import Model
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel, prefixed, to_keys, under
from t2f_jax.assimilation.kalman.smoother import PODKalmanSmoother
from t2f_jax.assimilation.twin_experiment import TwinExperiment
from t2f_jax.core import storage
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.pipeline.workdir import adapted
from t2f_jax.swimmer.fleet import Log

NAME = "estimator.h5"
CRS_KEYS = {"units": "units", "origin": "origin", "epoch": "epoch", "projection": "projection"}


def _write(path: Path, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> None:
    storage.require_space(path, sum(values.nbytes for values in arrays.values()), "Free some space and run again.")
    with storage.replacing(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(format=storage.FORMAT, settings=json.dumps(settings))
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **(storage.LOSSLESS if name == "truth" else {}))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], dict[str, NDArray]]]:
    with storage.reading(path), h5py.File(path, "r") as file:
        storage.check_format(file.attrs["format"], path)
        yield json.loads(file.attrs["settings"]), {name: values[()] for name, values in file.items()}


def write_rom(
    path: Path,
    rom: ReducedOrderModel,
    crs: CoordinateSystem,
    solver: Model | None = None,
    whole: ReducedOrderModel | None = None,
) -> None:
    """With a `solver`, the estimator is its ensemble filter. A `whole` model has also learned from the test frames."""
    settings, arrays = rom.state()
    if whole is not None:
        settings["whole"], own = whole.state()
        arrays |= prefixed("whole", own)
    if solver is not None:
        settings["solver"], own = solver.state()
        arrays |= prefixed("solver", own)
    _write(path, settings | {"reference": to_keys(crs, CRS_KEYS)}, arrays)


def read(path: Path) -> tuple[ReducedOrderModel, CoordinateSystem, Model | None]:
    """The model to use."""
    with _opened(path) as (settings, arrays):
        solver = Model.from_state(settings["solver"], under("solver", arrays)) if "solver" in settings else None
        model = (settings["whole"], under("whole", arrays)) if "whole" in settings else (settings, arrays)
        return ReducedOrderModel.from_state(*model), CoordinateSystem.from_dict(settings["reference"]), solver


def read_rom(path: Path) -> tuple[ReducedOrderModel, CoordinateSystem]:
    """The model to score, which has not seen the test frames."""
    with _opened(path) as (settings, arrays):
        return ReducedOrderModel.from_state(settings, arrays), CoordinateSystem.from_dict(settings["reference"])


def assimilator_of(
    rom: ReducedOrderModel, solver: Model | None, noise: dict[str, float] | None = None, history: float | None = None
) -> PODKalmanFilter:
    return (
        EnsembleKalmanFilter.with_solver(rom, solver, noise, history)
        if solver
        else PODKalmanFilter.of(rom, noise, history)
    )


def open_assimilator(
    workdir: Path, noise: dict[str, float], history: float | None, smooth: bool = False
) -> tuple[PODKalmanFilter, CoordinateSystem]:
    adapted.require_finished(workdir)
    if not (workdir / NAME).is_file():
        remedy = (
            "Run the command that made it again: that keeps its flow and models, and adds the estimator."
            if (workdir / "stages").is_dir()
            else "Name the work folder of a finished run, or leave out --workdir to estimate from the tracks alone."
        )
        raise UserError(f"{workdir} holds no estimator. {remedy}")
    rom, crs, solver = read(workdir / NAME)
    if smooth and solver:
        raise UserError(
            f"{workdir} was adapted with the ensemble Kalman filter, which has no smoother. Leave out --smooth, or "
            "adapt again without solver in --config.adapt.methods."
        )
    return PODKalmanSmoother.of(rom, noise, history) if smooth else assimilator_of(rom, solver, noise, history), crs


def write_trial(path: Path, experiment: TwinExperiment, start: Mapping[str, Any] | None = None) -> None:
    """The file's `position` is an offset from the grid's corner. From `start`, its flow can be simulated again."""
    log = experiment.log
    arrays = {
        "given": experiment.given,
        "checks": experiment.checks,
        "truth": experiment.truth,
        "own_mean": experiment.own_mean,
        "time": log.time,
        "vehicle": log.vehicle,
        "position": log.position - experiment.grid.corner,
        "values": log.values,
    }
    _write(path, {"ahead": experiment.ahead}, arrays | prefixed("start", start or {}))


def read_start(path: Path) -> dict[str, NDArray]:
    """It is empty in an older file, and for an imported flow."""
    with storage.reading(path), h5py.File(path, "r") as file:
        return under("start", {name: values[()] for name, values in file.items() if name.startswith("start.")})


def read_trial(path: Path, grid: Grid | None = None) -> TwinExperiment:
    """The file does not hold its grid. By default that is the grid of the estimator in the same folder."""
    grid = grid or read_rom(path.with_name(NAME))[0].grid
    with _opened(path) as (settings, arrays):
        log = Log(arrays["time"], arrays["vehicle"], arrays["position"] + grid.corner, arrays["values"])
        return TwinExperiment(
            grid, log, arrays["given"], arrays["checks"], arrays["truth"], arrays["own_mean"], settings["ahead"]
        )
