"""Variants of a run, and rows of errors."""

from collections.abc import Iterator, Mapping
from typing import Any

from t2f_jax.base import console
from t2f_jax.configs import derive
from t2f_jax.pipeline import config as configs
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.evaluate import Method, score
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.segments import Samples
from t2f_jax.workdir import stages
from t2f_jax.workdir.folder import Folder

Row = dict[str, Any]


def variant(top: Run, parent: Run, name: str, changes: dict[str, Any], until: str = "train") -> Run:
    """`parent` with some fields changed, finished in studies/NAME. Stages that the change spares are shared."""
    config = configs.checked(configs.changed(parent.given, changes))
    flow = parent.stages["flow"].key if config.flow.kind == "imported" else stages.flow_key(config)
    run = Run(config, Folder(top.folder.path / "studies" / name), flow, [parent])
    console.say(f"Study: {name}")
    execute.reconcile(run, overwrite=False)
    execute.execute(run, until)
    return run


def shortened(run: Run) -> dict[str, int]:
    steps = run.given.study.steps
    return {"train.steps": steps} if steps else {}


def reduced(run: Run) -> dict[str, Any]:
    """The size of the flows and trainings of a study that simulates."""
    study, flow = run.given.study, run.given.flow
    sizes = {"flow.ny": study.ny, "flow.frames": study.frames or flow.frames, "samples.window": 0}
    return {**sizes, **shortened(run)}


def convection_settings(run: Run) -> Row:
    flow = run.given.flow
    names = ("rayleigh", "aspect", "sides", "ny")
    return {name: flow[name] for name in names} | {"under_resolved": flow.ny < derive.case(flow).resolving_ny()}


def scored(run: Run, methods: Mapping[str, Method], samples: Samples, test_set: str, settings: Row) -> Iterator[Row]:
    for model, errors in score(run, methods, samples).items():
        yield {**settings, "model": model, "test_set": test_set, "errors": errors}


def trained(run: Run) -> dict[str, Method]:
    return {name: run.model(name).windows for name in run.given.models}
