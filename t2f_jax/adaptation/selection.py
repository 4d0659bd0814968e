"""The order of an adaptation: the parameters, the candidates, the choice among them, and the new folder."""

import functools
import hashlib
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t2f_jax.adaptation import estimators, holdout, networks, physics
from t2f_jax.adaptation.holdout import FROZEN, Misses
from t2f_jax.adaptation.job import Job
from t2f_jax.adaptation.physics import Physics
from t2f_jax.configs import loading
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError
from t2f_jax.pipeline.workdir import adapted, estimator_file, folder, keys
from t2f_jax.pipeline.workdir.folder import Folder

ESTIMATOR = "estimator"
HOLDS = 0.8  # the coverage of held-out readings from which a frozen model keeps its error bars


class Verdict(NamedTuple):
    """For the estimator or one network. `misses` is by method, and empty if it could not be judged."""

    method: str
    misses: dict[str, Misses]
    write: Callable[[str, np.ndarray, Path], None]


def _key(job: Job) -> str:
    """Of the readings, the old models and the settings."""
    files = [job.old / estimator_file.NAME, *(job.old / "checkpoints" / name / "model.json" for name in job.models)]
    content = hashlib.sha256()
    for part in (*(np.ascontiguousarray(column).tobytes() for column in job.readings), *map(Path.read_bytes, files)):
        content.update(part)
    return keys.digest(content.hexdigest(), dict(loading.leaves(job.config)), job.told)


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
        for stale in (place / "checkpoints", job.work):
            shutil.rmtree(stale, ignore_errors=True)
    if record is None or record["key"] != key:
        storage.write_json(place / adapted.NAME, record := {"key": key})
    return record


def _verdicts(job: Job, found: Physics | None, thorough: bool) -> dict[str, Verdict]:
    config = job.config

    def judged(kind: Any, methods: list[str], label: str, **name: str) -> Verdict:
        misses = {}
        for method in (FROZEN, *(method for method in methods if method in kind.METHODS)):
            console.say(f"Judging {label}: {method}.")
            misses[method] = kind.misses(job, found, method, **name)
        write = functools.partial(kind.write, job, found, **name)
        return Verdict(holdout.winner(misses), misses, write)

    methods = [method for method in config.adapt.methods if method == "mean"]
    verdicts = {ESTIMATOR: judged(estimators, methods, "the estimator")}
    doubted = not _holds(verdicts[ESTIMATOR].misses[FROZEN]) or verdicts[ESTIMATOR].method != FROZEN
    if found and (found.changed or doubted or thorough):
        methods = list(config.adapt.methods)
        verdicts[ESTIMATOR] = judged(estimators, methods, "the estimator")
    elif is_imported(config) and config.physics.viscosity:
        methods = [method for method in config.adapt.methods if method in ("mean", "physics_loss")]
    follows = {"solver": "simulation"}.get(verdicts[ESTIMATOR].method, verdicts[ESTIMATOR].method)
    for name in job.models:
        if networks.held_out(job, name) is None:
            verdicts[name] = Verdict(follows, {}, functools.partial(networks.write, job, found, name=name))
        else:
            verdicts[name] = judged(networks, methods, name, name=name)
    return verdicts


def _holds(misses: Misses) -> bool:
    return not any(share < HOLDS for share in holdout.summary(misses)["coverage"])


def _factors(job: Job, verdict: Verdict, method: str) -> np.ndarray:
    if method not in verdict.misses or (method == FROZEN and _holds(verdict.misses[method])):
        return np.ones(len(job.rom.channels))
    return holdout.widening(verdict.misses[method])


def _found(job: Job, found: Physics | None, verdicts: dict[str, Verdict]) -> dict[str, Any]:
    def by_channel(values: Any) -> dict[str, float]:
        return dict(zip(job.rom.channels, values, strict=True))

    def scores(misses: Misses) -> dict[str, Any]:
        return {name: by_channel(values) for name, values in holdout.summary(misses).items()}

    estimates = found.estimates if found else {}
    return {
        **{name: estimate.value for name, estimate in estimates.items()},
        **{f"{name}_interval": estimate.interval for name, estimate in estimates.items() if estimate.doubt},
        "chosen": {part: verdict.method for part, verdict in verdicts.items()},
        "widening": {part: by_channel(_factors(job, verdict, verdict.method)) for part, verdict in verdicts.items()},
        "held_out": {
            part: {name: scores(m) for name, m in verdict.misses.items()} for part, verdict in verdicts.items()
        },
        "readings": len(job.readings.time),
    }


def adapt(job: Job, overwrite: bool = False, every: Path | None = None) -> dict[str, Any]:
    """Fills `job.output`, and returns what was found. In `every`, each method also gets a folder, winner or not."""
    if job.output.exists() and not job.output.is_dir():
        raise UserError(f"--output={job.output} is a file. Name a new folder.")
    with Folder(job.output).locked():
        record, began = _claim(job, overwrite), time.perf_counter()
        if "found" not in record:
            found = physics.find(job)
            verdicts = _verdicts(job, found, every is not None)
            for verdict in verdicts.values():
                verdict.write(verdict.method, _factors(job, verdict, verdict.method), job.output)
            if (agent := job.old / "checkpoints" / "agent").is_dir():  # for adapting again
                shutil.copytree(agent, job.output / "checkpoints" / "agent", dirs_exist_ok=True)
            config = (found.config if found and found.changed else job.config).to_dict()
            storage.write_json(job.output / "config.json", {"config": config, "versions": folder.installed()})
            results = _found(job, found, verdicts) | {"seconds": round(time.perf_counter() - began, 1)}
            for verdict in verdicts.values() if every else ():
                for method in verdict.misses.keys() - {FROZEN, verdict.method}:
                    verdict.write(method, _factors(job, verdict, method), every / method)  # type: ignore[operator]
            storage.write_json(job.output / adapted.NAME, record | {"found": results})
        shutil.rmtree(job.work, ignore_errors=True)
    return storage.read_json(job.output / adapted.NAME)["found"]
