"""Running the stages that are not yet done, in order, and keeping config.json and metrics.json current."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
from ml_collections import ConfigDict

from t2f_jax.base import console, storage
from t2f_jax.base.errors import UserError
from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.evaluation.summary import error_table, ratio_table, shortfalls
from t2f_jax.flows import drift
from t2f_jax.models.catalogue import MODELS
from t2f_jax.pipeline import estimator, evaluate, navigate, readings, simulate, train
from t2f_jax.pipeline.run import Run
from t2f_jax.training.checkpoints import Checkpoints
from t2f_jax.workdir import versions
from t2f_jax.workdir.stages import SOLVER_CHECKPOINTS

Work = Callable[[Run], dict[str, Any]]


def write_config(run: Run, config: ConfigDict | None = None) -> None:
    """Without `config`, only the versions are brought up to date."""
    if jax.process_index() == 0:
        folder, path = run.folder, run.folder.path / "config.json"
        done = {name: folder.made_with(s) for name, s in run.stages.items() if folder.results(s) is not None}
        settings = storage.read_json(path)["config"] if config is None else config.to_dict()
        storage.write_json(path, {"config": settings, **versions.summary(done)})


def metrics(run: Run) -> dict[str, Any]:
    """Gathered from the stages that are done with the present settings."""
    found = {name: results for name in run.stages if (results := run.results(name)) is not None}
    groups = {
        "simulate": ["flow"],
        "navigate": ["agent", "tracks"],
        "readings": ["validation_readings", "test_readings"],
        "train": run.given.models,
        **{f"train_{name}": [name] for name in run.given.models},
        "evaluate": ["evaluation"],
        "fit_estimator": ["estimator"],
        "score_estimator": ["trial", "estimates"],
        "report": ["report"],
    }
    return {
        **{label: found[name]["metrics"] for label, name in (("flow", "flow"), ("agent", "tracks")) if name in found},
        **found.get("evaluation", {}).get("metrics", {}),
        **({"estimator": found["estimates"]["metrics"]} if "estimates" in found else {}),
        "seconds": {
            group: round(sum(found[name]["seconds"] for name in names), 2)
            for group, names in groups.items()
            if all(name in found for name in names)
        },
    }


def write_metrics(run: Run) -> None:
    if jax.process_index() == 0:
        storage.write_json(run.folder.path / "metrics.json", metrics(run))


def wait_for(condition: Callable[[], object]) -> None:
    """Other hosts follow the first through the shared folder: a collective call would time out."""
    while not condition():
        time.sleep(0.2)


def perform(run: Run, name: str, work: Work, collective: bool = False, again: bool = False) -> None:
    """Only the first host works and writes, unless the stage is `collective`."""
    outdated = run.folder.is_outdated(run.stages[name])
    if run.results(name) is not None and not (again or outdated):
        return
    if jax.process_index() == 0:
        if outdated:
            run.folder.keep_outdated(run.stages[name])
        run.folder.begin(run.stages[name])
        began = time.perf_counter()
        results = work(run)
        run.folder.finish(run.stages[name], {**results, "seconds": time.perf_counter() - began})
        write_config(run)
        write_metrics(run)
        return
    if collective:
        work(run)
    wait_for(lambda: run.results(name) is not None)


def check_devices(config: ConfigDict) -> None:
    for field in {MODELS[name].batch for name in config.models}:
        if config[field] % jax.device_count():
            raise UserError(
                f"{field} = {config[field]} cannot be shared among {jax.device_count()} devices. Use a multiple."
            )


def reconcile(run: Run, overwrite: bool) -> None:
    if jax.process_index() == 0:
        for stage in run.stages.values():
            run.folder.reconcile(stage, overwrite)
    write_config(run, run.given)
    write_metrics(run)


def read_live(run: Run, part: str) -> None:
    """`part` is validation or test."""
    if run.course.is_live:
        perform(run, f"{part}_readings", functools.partial(readings.record, part=part))


def execute(run: Run, until: str) -> None:
    """`until` is simulate, navigate, train or evaluate."""
    perform(run, "flow", simulate.simulate)
    Checkpoints(run.folder.path / SOLVER_CHECKPOINTS).clear()
    record = run.record  # refuses a damaged file, even if every stage is done
    if not run.parents and (caution := drift.caution(drift.measure(record))):
        console.warn(caution)
    if until == "simulate":
        return
    if is_imported(run.given) and run.results("agent") is None or "swimmer.dt" in derive.derived(run.given, record):
        values = derive.derived(run.given, record).items()
        console.say("Derived from the record: " + " ".join(f"--config.{field}={value:.6g}" for field, value in values))
    run.blocks()
    write_config(run, run.config)
    perform(run, "agent", navigate.train_agent)
    perform(run, "tracks", navigate.record_tracks)
    if until == "navigate":
        return
    read_live(run, "validation")
    for name in run.given.models:
        perform(run, name, functools.partial(train.train, name=name), collective=True)
    if run.given.estimator.modes:
        perform(run, "estimator", estimator.fit)
    if until == "train":
        return
    read_live(run, "test")
    perform(run, "evaluation", evaluate.evaluate)
    if run.given.estimator.modes:
        perform(run, "trial", estimator.trial)
        perform(run, "estimates", estimator.score)


def print_errors(found: dict[str, Any], models: Sequence[str]) -> None:
    for test_set, errors in found["errors"].items():
        header, rows = error_table(errors)
        console.say("\n" + console.table([test_set, *header[1:]], rows))
    console.say("")
    for sentence in shortfalls(found["errors"], models):
        console.say(sentence)
    if "estimator" in found:
        console.say("\nThe estimator's errors, over those of own_mean:")
        console.say(console.table(*ratio_table(found["estimator"])))
