"""From a config and a mode to a finished work folder, for the command line and for Python."""

import contextlib
import functools
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import xarray as xr
from ml_collections import ConfigDict

from t2f_jax.configs import derive, legacy, loading
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.checks import checked
from t2f_jax.core import console, devices, runtime, storage
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import public
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.schedule import Task, perform, wait_for
from t2f_jax.pipeline.stages import importing
from t2f_jax.pipeline.workdir import adapted, keys
from t2f_jax.pipeline.workdir.folder import Folder
from t2f_jax.report import verdict
from t2f_jax.studies import common as studies
from t2f_jax.studies.catalogue import STUDIES


def _open_run(config: ConfigDict, folder: Folder, source: importing.Source) -> Run:
    if is_imported(config):
        return Run(config, folder, importing.flow_key(config, folder, source), studies=STUDIES)

    def holds_flow(candidate: ConfigDict) -> bool:
        return folder.knows(keys.flow_stage(keys.flow_key(candidate)))

    def holds_older_models(*configs: ConfigDict) -> bool:
        ours, theirs = (keys.stages(each, keys.flow_key(each)) for each in configs)
        return any(ours[name] != theirs[name] and folder.is_from_older_release(theirs[name]) for name in config.models)

    config = legacy.config_for_folder(config, holds_flow, holds_older_models)
    stages = keys.stages(config, keys.flow_key(config))
    config = legacy.models_for_folder(
        config, lambda name: folder.is_from_older_release(stages[name]), lambda name: folder.knows(stages[name])
    )
    return Run(config, folder, keys.flow_key(config), studies=STUDIES)


def _study_key(name: str, config: ConfigDict, former_key: str, folder: Path) -> str:
    return keys.study_key(name, former_key, legacy.stored_settings(folder, config))


def _prepare_run(
    config: ConfigDict, folder: Folder, source: importing.Source, until: str, last: Sequence[str], overwrite: bool
) -> Run:
    """With its flow imported, and nothing of other settings in its way. `last` are the stages that follow `until`."""
    run = _open_run(config, folder, source)
    wanted = ("flow", *execute.tasks_after_the_flow(run.given, until), *last)
    again = last if len(last) > 1 else ()  # a study that is asked for is always done, and the report after it
    folder.require_free(run.stages[name] for name in wanted if name in again or run.is_due(name))
    for name in STUDIES:
        folder.extend_older_keys(run.stages[f"study_{name}"], functools.partial(_study_key, name, config))
    if is_imported(config):
        importing.import_flow(config, folder, run.stages["flow"].key, source, overwrite, until != "simulate")
    execute.reconcile(run, overwrite)
    return run


def _report_parts(run: Run) -> dict[str, Task]:
    from t2f_jax.report import run_report  # Matplotlib is slow to import

    return run_report.parts(run.given.models) if run.is_due("report") else {}


def launch(
    config: ConfigDict,
    workdir: Path,
    mode: str,
    source: importing.Source = "",
    study: str = "",
    overwrite: bool = False,
) -> None:
    adapted.refuse_run(workdir)
    folder, lead = Folder(workdir), jax.process_index() == 0
    until = {"import": "simulate"}.get(mode, mode if mode in ("simulate", "navigate", "train") else "evaluate")
    if until != "simulate":
        execute.check_devices(config)
        if not is_imported(config):
            derive.blocks(config)
    if mode == "study":
        studies.check(study, config)
    if mode != "import":
        devices.announce()

    last = {"study": (f"study_{study}", "report"), "all": ("report",), "report": ("report",)}.get(mode, ())
    with runtime.single_precision(), folder.locked() if lead else contextlib.nullcontext():
        with devices.led_by_first():
            run = _prepare_run(config, folder, source, until, last, overwrite) if lead else None
        run = run or _open_run(config, folder, source)
        drawn = execute.execute(run, until, functools.partial(_report_parts, run) if last == ("report",) else dict)
        if until == "evaluate" and lead:
            console.say(verdict.printout(run.metrics(), config.models))
            if mode == "study":
                perform(run, f"study_{study}", functools.partial(studies.conduct, name=study), again=True)
            if mode != "evaluate":
                from t2f_jax.report import run_report  # Matplotlib is slow to import

                report = functools.partial(run_report.report, more=studies.sections, ready=drawn)
                perform(run, "report", report, again=mode == "study")
                console.say(f"Report: {run.path('report')}")
        elif until == "evaluate" and mode != "evaluate":
            wait_for(lambda: run.results("report") is not None)
        devices.barrier()


@functools.partial(public, data_as_keywords=False)
def train(
    source: str | os.PathLike | xr.Dataset | None,
    workdir: str | os.PathLike,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Runs what --config=own_data runs, and returns the metrics. A `source` of None is the folder's own flow."""
    if not (source is None or isinstance(source, str | os.PathLike | xr.Dataset)):
        raise UserError(f"A flow is a path, a glob or an xarray.Dataset, not {type(source).__name__}.")
    if not (overrides is None or isinstance(overrides, Mapping)):
        raise UserError('overrides maps config fields to values, as in {"train.steps": 500}.')
    config, folder = checked(loading.assigned(loading.load("own_data"), overrides or {})), storage.user_path(workdir)
    with runtime.compiling(config.quick_compile):
        launch(config, folder, "all", source if isinstance(source, xr.Dataset) else os.fspath(source or ""))
    return json.loads((folder / "metrics.json").read_text("utf-8"))
