"""From a config and a mode to a finished work folder."""

import contextlib
import functools
from pathlib import Path

import jax
from jax.experimental import multihost_utils
from ml_collections import ConfigDict

from t2f_jax.base import console, devices
from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.loading import changed
from t2f_jax.pipeline import execute, importing
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.splits import Split, commensurate
from t2f_jax.studies import stage as studies
from t2f_jax.studies.catalogue import STUDIES
from t2f_jax.workdir import adapted, stages
from t2f_jax.workdir.folder import Folder


def _check_length(config: ConfigDict) -> None:
    """A simulated record's length is known before it is made."""
    segment = config.samples.steps * commensurate(config.swimmer.dt, config.flow.frame_dt)
    Split(**config.split).blocks(config.flow.frames, config.flow.frame_dt, segment)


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


def _barrier() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("t2f")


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
            _check_length(config)
    if mode == "study":
        studies.check(study, config)
    if mode != "import":
        devices.announce()

    with folder.locked() if lead else contextlib.nullcontext():
        if is_imported(config):
            run = Run(config, folder, importing.flow_key(config, folder, source), studies=STUDIES)
            if lead:
                importing.import_flow(run, source, overwrite, for_training=until != "simulate")
        else:
            config = _as_begun(config, folder)
            run = Run(config, folder, stages.flow_key(config), studies=STUDIES)
        execute.reconcile(run, overwrite)
        _barrier()
        execute.execute(run, until)
        if until == "evaluate" and lead:
            execute.print_errors(execute.metrics(run), config.models)
            if mode == "study":
                execute.perform(run, f"study_{study}", functools.partial(studies.study, name=study), again=True)
            if mode != "evaluate":
                from t2f_jax.pipeline import reporting  # Matplotlib is slow to import

                report = functools.partial(reporting.report, more=studies.sections)
                execute.perform(run, "report", report, again=mode == "study")
                console.say(f"Report: {run.path('report')}")
        elif until == "evaluate" and mode != "evaluate":
            execute.wait_for(lambda: run.results("report") is not None)
        _barrier()
