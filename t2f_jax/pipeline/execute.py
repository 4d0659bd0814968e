"""The stages of a run, and their order."""

import functools
from collections.abc import Callable, Mapping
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
from t2f_jax.pipeline.schedule import Task, perform, schedule
from t2f_jax.pipeline.stages import estimator, evaluate, navigate, simulate, train

# Roughly the seconds of each stage in a default run. They decide only which stage a free worker takes next. Those of
# the evaluation include the report's pictures, so that the run ends with those and not with a chain of stages.
COSTS = {
    **{"agent": 35, "tracks": 10, "validation_readings": 20, "test_readings": 65, "evaluation": 90},
    **{"t2f": 90, "t2f_pinn": 120, "t2f_located": 180, "t2f_plus": 310},
    **{"estimator": 135, "trial": 85, "steering": 140, "estimates": 145},
}


def check_devices(config: ConfigDict) -> None:
    for field in {MODELS[name].batch for name in config.models}:
        if config[field] % jax.device_count():
            raise UserError(
                f"{field} = {config[field]} cannot be shared among {jax.device_count()} devices. Use a multiple."
            )


def reconcile(run: Run, overwrite: bool) -> None:
    """Clears the folder of results that were made with other settings."""
    if jax.process_index() == 0:
        run.folder.require_free((), in_study=bool(run.parents))
        (run.folder.path / "stages").mkdir(parents=True, exist_ok=True)  # it shows that the summaries are a run's
        for stage in run.stages.values():
            run.folder.reconcile(stage, overwrite)
    run.write_summaries(run.given)


def tasks_after_the_flow(config: ConfigDict, until: str) -> dict[str, Task]:
    """In an order in which one process can do them, and in which a tie of urgency is settled."""
    if until == "simulate":
        return {}
    models, live = config.models, not is_imported(config) and derive.steps_per_frame(config) > 1
    tasks = {"agent": Task(navigate.train_agent), "tracks": Task(navigate.record_tracks, ("agent",))}
    if until == "navigate":
        return tasks
    if live:
        tasks["validation_readings"] = Task(functools.partial(navigate.record_readings, part="validation"), ("agent",))
    for name in models:
        tasks[name] = Task(functools.partial(train.train, name=name), ("tracks", "validation_readings"), True)
    if config.estimator.modes:
        tasks["estimator"] = Task(estimator.fit)
    if until == "train":
        return tasks
    if live:
        tasks["test_readings"] = Task(functools.partial(navigate.record_readings, part="test"), ("agent",))
    tasks["evaluation"] = Task(evaluate.evaluate, ("tracks", "validation_readings", "test_readings", *models))
    if config.estimator.modes:
        tasks["trial"] = Task(estimator.trial)
        if not config.estimator.drifters:
            tasks["steering"] = Task(estimator.steering, ("estimator", "trial"))
        tasks["estimates"] = Task(estimator.score, ("estimator", "trial", *estimator.single_sensor_models(config)))
    return tasks


def execute(run: Run, until: str, extras: Callable[[], Mapping[str, Task]] = dict) -> dict[str, dict[str, Any]]:
    """`until` is simulate, navigate, train or evaluate. Returns the results of the `extras` that workers have done."""
    given, tasks = run.given, tasks_after_the_flow(run.given, until)
    with schedule(run, COSTS) as order:
        if order.overlaps and "trial" in tasks and not is_imported(given):
            order.add("trial", tasks["trial"])
            order.start()
        perform(run, "flow", simulate.simulate)  # here it has all cores, and nearly everything waits for it
        if jax.process_index() == 0:
            run.folder.clear_scratch(run.stages["flow"])
        record = run.record  # refuses a damaged file, even if every stage is done
        if not run.parents and (caution := record_statistics.trend_warning(record_statistics.trend(record))):
            console.warn(caution)
        if not tasks:
            return {}
        derived = derive.derived_fields(given, record)
        if is_imported(given) and run.results("agent") is None or "swimmer.dt" in derived:
            flags = (f"--config.{field}={value:.6g}" for field, value in derived.items())
            console.say(f"Derived from the record: {' '.join(flags)}")
        run.blocks()  # refuses a record that is too short
        run.write_summaries(run.config)
        for name, task in tasks.items():
            order.add(name, task)
        order.offer(extras)
        order.finish()
        return order.extras
