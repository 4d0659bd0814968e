"""estimator.h5, the prior that the estimator was fitted to, and trial.h5, the log and fields that score it."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from t2f_jax.base import storage
from t2f_jax.base.errors import UserError
from t2f_jax.estimation.record.belief import RecordBelief, prefixed, under
from t2f_jax.estimation.record.prior import Prior
from t2f_jax.estimation.solver.belief import SolverBelief
from t2f_jax.estimation.solver.model import Model
from t2f_jax.evaluation.trial import Trial
from t2f_jax.flows.reference import Reference
from t2f_jax.vehicles.fleet import Log
from t2f_jax.workdir import adapted

NAME = "estimator.h5"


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


def write_prior(path: Path, prior: Prior, reference: Reference, solver: Model | None = None) -> None:
    """With a `solver`, the estimator is its ensemble filter."""
    settings, arrays = prior.state()
    if solver is not None:
        settings["solver"], own = solver.state()
        arrays |= prefixed("solver", own)
    _write(path, settings | {"reference": dataclasses.asdict(reference)}, arrays)


def read(path: Path) -> tuple[Prior, Reference, Model | None]:
    with _opened(path) as (settings, arrays):
        solver = Model.from_state(settings["solver"], under("solver", arrays)) if "solver" in settings else None
        return Prior.from_state(settings, arrays), Reference.from_dict(settings["reference"]), solver


def read_prior(path: Path) -> tuple[Prior, Reference]:
    return read(path)[:2]


def belief_of(
    prior: Prior, solver: Model | None, noise: dict[str, float] | None = None, history: float | None = None
) -> RecordBelief:
    return SolverBelief.running(prior, solver, noise, history) if solver else RecordBelief.of(prior, noise, history)


def open_belief(workdir: Path, noise: dict[str, float], history: float | None) -> tuple[RecordBelief, Reference]:
    adapted.require_finished(workdir)
    if not (workdir / NAME).is_file():
        remedy = (
            "Run the command that made it again: that keeps its flow and models, and adds the estimator."
            if (workdir / "stages").is_dir()
            else "Name the work folder of a finished run, or leave out --workdir to estimate from the tracks alone."
        )
        raise UserError(f"{workdir} holds no estimator. {remedy}")
    prior, reference, solver = read(workdir / NAME)
    return belief_of(prior, solver, noise, history), reference


def write_trial(path: Path, trial: Trial) -> None:
    arrays = {name: value for name, value in trial._asdict().items() if isinstance(value, np.ndarray)}
    _write(path, {"ahead": trial.ahead}, arrays | trial.log._asdict())


def read_trial(path: Path) -> Trial:
    with _opened(path) as (settings, arrays):
        log = Log(*(arrays.pop(name) for name in Log._fields))
        return Trial(log, ahead=settings["ahead"], **arrays)
