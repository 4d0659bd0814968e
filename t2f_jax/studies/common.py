"""What a study is, variants of a run, and their errors as rows."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ml_collections import ConfigDict

from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.checks import checked
from t2f_jax.configs.loading import changed
from t2f_jax.core import console
from t2f_jax.networks.data.segments import Samples
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages.evaluate import Method, score
from t2f_jax.pipeline.workdir import keys
from t2f_jax.pipeline.workdir.folder import Folder
from t2f_jax.report.page import Item, Table
from t2f_jax.report.study_rows import Row, Rows


@dataclasses.dataclass(frozen=True)
class Study:
    """One line of the table of studies: its rows, the table to print, and its section of the report.

    `flows` are the kinds of flow that it can study; empty means any. `check` refuses a config before any work.
    """

    rows: Callable[[Run], Iterator[Row]]
    table: Callable[[Run, Rows], Table]
    section: Callable[[Run, Rows], list[Item]]
    flows: tuple[str, ...] = ()
    check: Callable[[ConfigDict], None] = lambda config: None


def variant(top: Run, parent: Run, name: str, changes: dict[str, Any], until: str = "train") -> Run:
    """`parent` with some fields changed, finished in studies/NAME. Stages that the change spares are shared."""
    config = checked(changed(parent.given, {"estimator.modes": 0, **changes}))
    flow = parent.stages["flow"].key if is_imported(config) else keys.flow_key(config)
    run = Run(config, Folder(top.folder.path / "studies" / name), flow, [parent])
    console.say(f"Study: {name}")
    execute.reconcile(run, overwrite=False)
    execute.execute(run, until)
    if until == "train":
        execute.read_live(run, "test")
    return run


def shortened(run: Run) -> dict[str, int]:
    steps = run.given.study.steps
    return {"train.steps": steps} if steps else {}


def reduced(run: Run) -> dict[str, Any]:
    """The size of the flows and trainings of a study that simulates."""
    study, flow = run.given.study, run.given.flow
    sizes = {"flow.ny": study.ny, "flow.frames": study.frames or flow.frames, "samples.window": 0}
    return {**sizes, "flow.start": "conduction", **shortened(run)}


def convection_settings(run: Run) -> Row:
    flow = run.given.flow
    names = ("rayleigh", "aspect", "sides", "ny")
    return {name: flow[name] for name in names} | {"under_resolved": flow.ny < derive.case(run.given).resolving_ny()}


def scored(run: Run, methods: Mapping[str, Method], samples: Samples, test_set: str, settings: Row) -> Iterator[Row]:
    for model, errors in score(run, methods, samples).items():
        yield {**settings, "model": model, "test_set": test_set, "errors": errors}


def trained(run: Run) -> dict[str, Method]:
    return {name: run.model(name).windows for name in run.given.models}
