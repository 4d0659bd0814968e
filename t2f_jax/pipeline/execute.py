"""The stages of a run, and their order."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from ml_collections import ConfigDict

from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.io import record_statistics
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.schedule import InTurn, Task, perform, schedule
from t2f_jax.pipeline.score_tables import error_table, ratio_table, shortfalls
from t2f_jax.pipeline.stages import estimator, evaluate, navigate, simulate, train
from t2f_jax.pipeline.summaries import write_config, write_metrics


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
    if run.builder.is_live:
        perform(run, f"{part}_readings", functools.partial(navigate.record, part=part))


def _after_the_flow(run: Run, until: str) -> dict[str, Task]:
    """In an order in which one process can do them, with the longest chain first."""
    models, live = run.given.models, not is_imported(run.given) and run.ticks > 1
    tasks = {"agent": Task(navigate.train_agent), "tracks": Task(navigate.record_tracks, ("agent",))}
    if until == "navigate":
        return tasks
    if live:
        tasks["validation_readings"] = Task(functools.partial(navigate.record, part="validation"), ("agent",))
    for name in models[::-1] if run.given.workers > 1 else models:
        tasks[name] = Task(functools.partial(train.train, name=name), ("tracks", "validation_readings"), True)
    if run.given.estimator.modes:
        tasks["estimator"] = Task(estimator.fit)
    if until == "train":
        return tasks
    if live:
        tasks["test_readings"] = Task(functools.partial(navigate.record, part="test"), ("agent",))
    tasks["evaluation"] = Task(evaluate.evaluate, ("tracks", "validation_readings", "test_readings", *models))
    if run.given.estimator.modes:
        tasks["trial"] = Task(estimator.trial)
        tasks["estimates"] = Task(estimator.score, ("estimator", "trial", *estimator.rivals(run)))
    return tasks


def _execute(run: Run, until: str, order: InTurn) -> None:
    order.add("flow", Task(simulate.simulate))
    if order.overlaps and until == "evaluate" and run.given.estimator.modes and not is_imported(run.given):
        order.add("trial", Task(estimator.trial))
    order.finish("flow")
    simulate.tidy(run)
    record = run.record  # refuses a damaged file, even if every stage is done
    if not run.parents and (caution := record_statistics.trend_warning(record_statistics.trend(record))):
        console.warn(caution)
    if until == "simulate":
        return
    if is_imported(run.given) and run.results("agent") is None or "swimmer.dt" in derive.derived(run.given, record):
        values = derive.derived(run.given, record).items()
        console.say("Derived from the record: " + " ".join(f"--config.{field}={value:.6g}" for field, value in values))
    run.blocks()
    write_config(run, run.config)
    for name, task in _after_the_flow(run, until).items():
        order.add(name, task)
    order.finish()


def execute(run: Run, until: str) -> None:
    """`until` is simulate, navigate, train or evaluate."""
    with schedule(run) as order:
        _execute(run, until, order)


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
