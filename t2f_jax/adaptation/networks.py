"""The candidates for each new network. Each is made from the readings before the split, or finally from all."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from t2f_jax.adaptation import finetuning, retraining, windows
from t2f_jax.adaptation.holdout import FROZEN, Innovations
from t2f_jax.adaptation.job import Job
from t2f_jax.adaptation.physics import Physics
from t2f_jax.adaptation.windows import LoggedWindows
from t2f_jax.configs import derive
from t2f_jax.networks import training
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.trained import Shifted, Trained
from t2f_jax.pipeline.workdir import adapted, keys, model_files

CHECKPOINT_EVERY = 100


@functools.lru_cache(1)
def _old(job: Job, name: str) -> Trained:
    return adapted.read_model(job.old / "checkpoints" / name)


@functools.lru_cache(1)
def held_out(job: Job, name: str) -> LoggedWindows | None:
    """None if the model reads patches, or the log is too sparse for it."""
    model = _old(job, name)
    return windows.logged_windows(
        model, job.observations.take(job.observations.time >= job.split), windows.lag(model.spec)
    )


def _frozen(job: Job, physics: Physics | None, name: str, final: bool) -> Trained:
    return _old(job, name)


def _shift(model: Trained, shift: np.ndarray) -> Trained:
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Trained)}
    return Shifted(**fields, shift=shift + getattr(model, "shift", 0))


def _mean(job: Job, physics: Physics | None, name: str, final: bool) -> Trained:
    return _shift(_old(job, name), job.correction(final).shift)


def _physics_loss(job: Job, physics: Physics | None, name: str, final: bool) -> Trained:
    old, settings = model_files.read(job.old / "checkpoints" / name), job.config.adapt
    if (log := windows.logged_windows(old, job.known(final), 1)) is None:
        return old
    equations = derive.equations(physics.config if physics else job.config)
    objective = finetuning.objective(old, log, equations, settings.loss_steps, settings.loss_rate, settings.loss_weight)
    checkpoints = Checkpoints(job.work / f"physics_loss_{name}{'_final' * final}")
    plan = training.Settings(settings.loss_steps, finetuning.batch(), CHECKPOINT_EVERY)
    return dataclasses.replace(old, variables=training.fit(name, objective, plan, checkpoints, job.key(name))[0])


def _simulation(job: Job, physics: Physics, name: str, final: bool) -> Trained:
    return _shift(model_files.read(retraining.model(physics.run, name)), physics.correction(final).shift)


METHODS: dict[str, Callable[..., Trained]] = {
    FROZEN: _frozen,
    "mean": _mean,
    "physics_loss": _physics_loss,
    "simulation": _simulation,
}


def innovations(job: Job, physics: Physics | None, method: str, name: str) -> Innovations:
    some = held_out(job, name)
    assert some is not None
    return job.held_out_innovations(
        f"{name}_{method}", lambda: windows.innovations(METHODS[method](job, physics, name, False), some)
    )


def _with_range(job: Job, model: Trained) -> Trained:
    """Readings like the log's are no longer strange to it."""
    ranges = dict(model.envelope["ranges"])
    for name, values in zip(model.spec.channels, job.observations.values.T, strict=False):
        ends = np.nanquantile(values, [0.001, 0.999]) if np.isfinite(values).any() else ranges[name]
        ranges[name] = [min(ranges[name][0], ends[0]), max(ranges[name][1], ends[1])]
    return dataclasses.replace(model, envelope=model.envelope | {"ranges": ranges})


def write(job: Job, physics: Physics | None, method: str, factors: np.ndarray, folder: Path, name: str) -> None:
    model, place = METHODS[method](job, physics, name, True), folder / "checkpoints" / name
    if model.calibration is not None:
        model = dataclasses.replace(model, calibration=(factors * model.calibration).tolist())
    adapted.remove_model(place)
    key = keys.digest((adapted.record(job.output) or {}).get("key"), method, name)
    adapted.write_model(place, model if method == FROZEN else _with_range(job, model), key)
