"""From a config and a mode to a finished work folder."""

import contextlib
import functools
from pathlib import Path

import jax
from ml_collections import ConfigDict

from t2f_jax.base import console, devices, hosts
from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.loading import changed
from t2f_jax.pipeline import execute, importing, summaries
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.schedule import perform, wait_for
from t2f_jax.studies import stage as studies
from t2f_jax.studies.catalogue import STUDIES
from t2f_jax.workdir import adapted, stages
from t2f_jax.workdir.folder import Folder


def _as_begun(config: ConfigDict, folder: Folder) -> ConfigDict:
    """A folder that an older release began keeps its flow and its models, though the defaults have changed since."""
    meanings = derive.meanings(config)
    known = (meaning for meaning in meanings if folder.knows(stages.flow_stage(stages.flow_key(meaning))))
    config = next(known, meanings[0])
    former = derive.former_defaults(config)
    if not former:
        return config
    older = changed(config, former)
    ours, theirs = (stages.stages(c, stages.flow_key(c)) for c in (config, older))
    if not any(ours[name] != theirs[name] and folder.is_from_older_release(theirs[name]) for name in config.models):
        return config
    flags = " ".join(f"--config.{field}={value}" for field, value in former.items())
    console.say(f"An older release trained this folder, so it keeps {flags}. For today's defaults use a new --workdir.")
    return older


def _run(config: ConfigDict, folder: Folder, source: importing.Source) -> Run:
    if is_imported(config):
        return Run(config, folder, importing.flow_key(config, folder, source), studies=STUDIES)
    config = _as_begun(config, folder)
    return Run(config, folder, stages.flow_key(config), studies=STUDIES)


def _begun(config: ConfigDict, folder: Folder, source: importing.Source, overwrite: bool, for_training: bool) -> Run:
    """With its flow imported, and nothing of other settings in its way."""
    run = _run(config, folder, source)
    if is_imported(config):
        importing.import_flow(run, source, overwrite, for_training)
    execute.reconcile(run, overwrite)
    return run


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

    with folder.locked() if lead else contextlib.nullcontext():
        with hosts.led_by_first():
            run = _begun(config, folder, source, overwrite, until != "simulate") if lead else None
        run = run or _run(config, folder, source)
        execute.execute(run, until)
        if until == "evaluate" and lead:
            execute.print_errors(summaries.metrics(run), config.models)
            if mode == "study":
                perform(run, f"study_{study}", functools.partial(studies.study, name=study), again=True)
            if mode != "evaluate":
                from t2f_jax.pipeline import reporting  # Matplotlib is slow to import

                report = functools.partial(reporting.report, more=studies.sections)
                perform(run, "report", report, again=mode == "study")
                console.say(f"Report: {run.path('report')}")
        elif until == "evaluate" and mode != "evaluate":
            wait_for(lambda: run.results("report") is not None)
        hosts.barrier()
