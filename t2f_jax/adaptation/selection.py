"""The order of an adaptation: the parameters, the candidates, the choice among them, and the new folder."""

import functools
import hashlib
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t2f_jax.adaptation import estimators, holdout, networks
from t2f_jax.adaptation.holdout import FROZEN, Innovations
from t2f_jax.adaptation.job import Job
from t2f_jax.adaptation.physics import Physics, infer_physics
from t2f_jax.configs import loading
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.pipeline.workdir import adapted, estimator_file, folder, keys
from t2f_jax.pipeline.workdir.folder import Folder

ESTIMATOR = "estimator"
HOLDS = 0.8  # the coverage of held-out readings from which a frozen model keeps its error bars


class Choice(NamedTuple):
    """For the estimator or one network. `innovations` are by method, and empty if it could not be judged."""

    method: str
    innovations: dict[str, Innovations]
    write: Callable[[str, np.ndarray, Path], None]


def _key(job: Job) -> str:
    """A digest of the observations, the old models and the settings."""
    files = [job.old / estimator_file.NAME, *(job.old / "checkpoints" / name / "model.json" for name in job.models)]
    content = hashlib.sha256()
    for part in (
        *(np.ascontiguousarray(column).tobytes() for column in job.observations),
        *map(Path.read_bytes, files),
    ):
        content.update(part)
    unused = () if "t2f_located" in job.models else ("located.",)  # older releases had no such fields
    settings = {field: value for field, value in loading.leaves(job.config) if not field.startswith(unused)}
    return keys.digest(content.hexdigest(), settings, job.given_parameters)


def _claim(job: Job, overwrite: bool) -> dict[str, Any]:
    """The output's record. Nothing is deleted from a folder that adapting did not make."""
    key, record, place = _key(job), adapted.record(job.output), job.output
    if record is None and any(not path.name.startswith((".lock", ".writing-")) for path in place.iterdir()):
        raise UserError(f"{place} holds files that --mode=adapt did not write. Name a new or empty folder as --output.")
    if record is not None and record["key"] != key:
        if not overwrite:
            raise UserError(
                f"{place} holds an adaptation with other tracks, models or settings. Name another --output, or "
                "replace it with --overwrite."
            )
        storage.write_json(place / adapted.NAME, {"key": None})
        (place / estimator_file.NAME).unlink(missing_ok=True)
        for name in (*MODELS, "agent"):
            adapted.remove_model(place / "checkpoints" / name)
        shutil.rmtree(job.work, ignore_errors=True)
    if record is None or record["key"] != key:
        storage.write_json(place / adapted.NAME, record := {"key": key})
    return record


def _choices(job: Job, physics: Physics | None, thorough: bool) -> dict[str, Choice]:
    config = job.config

    def choose(kind: Any, methods: list[str], label: str, **name: str) -> Choice:
        innovations = {}
        for method in (FROZEN, *(method for method in methods if method in kind.METHODS)):
            console.say(f"Judging {label}: {method}.")
            innovations[method] = kind.innovations(job, physics, method, **name)
        write = functools.partial(kind.write, job, physics, **name)
        return Choice(holdout.winner(innovations), innovations, write)

    methods = [method for method in config.adapt.methods if method == "mean"]
    choices = {ESTIMATOR: choose(estimators, methods, "the estimator")}
    old_model_fails = not _holds(choices[ESTIMATOR].innovations[FROZEN]) or choices[ESTIMATOR].method != FROZEN
    if physics and (physics.changed or old_model_fails or thorough):
        methods = list(config.adapt.methods)
        choices[ESTIMATOR] = choose(estimators, methods, "the estimator")
    elif is_imported(config) and config.physics.viscosity:
        methods = [method for method in config.adapt.methods if method in ("mean", "physics_loss")]
    follows = {"solver": "simulation"}.get(choices[ESTIMATOR].method, choices[ESTIMATOR].method)
    for name in job.models:
        if networks.held_out(job, name) is None:
            choices[name] = Choice(follows, {}, functools.partial(networks.write, job, physics, name=name))
        else:
            choices[name] = choose(networks, methods, name, name=name)
    return choices


def _holds(innovations: Innovations) -> bool:
    return not any(share < HOLDS for share in holdout.summary(innovations)["coverage"])


def _factors(job: Job, choice: Choice, method: str) -> np.ndarray:
    if method not in choice.innovations or (method == FROZEN and _holds(choice.innovations[method])):
        return np.ones(len(job.rom.channels))
    return holdout.inflation(choice.innovations[method])


def _results(job: Job, physics: Physics | None, choices: dict[str, Choice]) -> dict[str, Any]:
    def by_channel(values: Any) -> dict[str, float]:
        return dict(zip(job.rom.channels, values, strict=True))

    def scores(innovations: Innovations) -> dict[str, Any]:
        return {name: by_channel(values) for name, values in holdout.summary(innovations).items()}

    estimates = physics.estimates if physics else {}
    return {
        **{name: estimate.value for name, estimate in estimates.items()},
        **{f"{name}_interval": estimate.interval for name, estimate in estimates.items() if estimate.log_std},
        "chosen": {part: choice.method for part, choice in choices.items()},
        "widening": {part: by_channel(_factors(job, choice, choice.method)) for part, choice in choices.items()},
        "held_out": {
            part: {name: scores(m) for name, m in choice.innovations.items()} for part, choice in choices.items()
        },
        "readings": len(job.observations.time),
    }


def adapt(job: Job, overwrite: bool = False, every: Path | None = None) -> dict[str, Any]:
    """Fills `job.output`, and returns the results. In `every`, each method also gets a folder, winner or not."""
    if job.output.exists() and not job.output.is_dir():
        raise UserError(f"--output={job.output} is a file. Name a new folder.")
    with Folder(job.output).locked():
        record, began = _claim(job, overwrite), time.perf_counter()
        if "found" not in record:
            physics = infer_physics(job)
            choices = _choices(job, physics, every is not None)
            for choice in choices.values():
                choice.write(choice.method, _factors(job, choice, choice.method), job.output)
            if (agent := job.old / "checkpoints" / "agent").is_dir():  # for adapting again
                shutil.copytree(agent, job.output / "checkpoints" / "agent", dirs_exist_ok=True)
            config = (physics.config if physics and physics.changed else job.config).to_dict()
            storage.write_json(job.output / "config.json", {"config": config, "versions": folder.installed()})
            results = _results(job, physics, choices) | {"seconds": round(time.perf_counter() - began, 1)}
            for choice in choices.values() if every else ():
                for method in choice.innovations.keys() - {FROZEN, choice.method}:
                    choice.write(method, _factors(job, choice, method), every / method)  # type: ignore[operator]
            storage.write_json(job.output / adapted.NAME, record | {"found": results})
        shutil.rmtree(job.work, ignore_errors=True)
    return storage.read_json(job.output / adapted.NAME)["found"]
