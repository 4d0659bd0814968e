"""What a study is, the stage that conducts one, and the variants of a run that it compares."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
from ml_collections import ConfigDict

from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import FLOWS, is_imported
from t2f_jax.configs.checks import checked
from t2f_jax.configs.loading import changed
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.networks.data.segments import Samples
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.schedule import perform
from t2f_jax.pipeline.stages import navigate
from t2f_jax.pipeline.stages.evaluate import Method, score
from t2f_jax.pipeline.workdir import keys
from t2f_jax.pipeline.workdir.folder import Folder
from t2f_jax.report.study_rows import Row, Rows
from t2f_jax.studies.catalogue import STUDIES

if TYPE_CHECKING:  # Matplotlib is slow to import
    from t2f_jax.report.page import Item, Sections, Table


@dataclasses.dataclass(frozen=True)
class Study:
    """One line of the table of studies: its rows, the table to print, and its section of the report.

    `flows` are the kinds of flow that it can study; empty means any. `check` refuses a config before any work.
    """

    rows: Callable[[Run], Iterator[Row]]
    table: Callable[[Run, Rows], "Table"]
    section: Callable[[Run, Rows], list["Item"]]
    flows: tuple[str, ...] = ()
    check: Callable[[ConfigDict], None] = lambda config: None


def check(name: str, config: ConfigDict) -> None:
    kinds = STUDIES[name].flows
    if kinds and config.flow.kind not in kinds:
        usable = {packaged: flow.title for packaged, flow in FLOWS.items() if flow.kind in kinds}
        raise UserError(f"--study={name} varies {' or '.join(usable.values())}. Use --config={' or '.join(usable)}.")
    STUDIES[name].check(config)
    if jax.process_count() > 1:
        raise UserError("A study runs on one host. Leave out --distributed.")


def conduct(run: Run, name: str) -> dict[str, Any]:
    rows = list(STUDIES[name].rows(run))
    storage.write_json(run.path(f"study_{name}"), {"rows": rows})
    table = STUDIES[name].table(run, rows)
    console.say(f"\n{table.caption}\n{console.table(table.header, table.rows)}")
    return {}


def sections(run: Run) -> "Sections":
    return {
        f"Study: {name}": STUDIES[name].section(run, storage.read_json(run.path(f"study_{name}"))["rows"])
        for name in STUDIES
        if run.results(f"study_{name}") is not None
    }


def variant(top: Run, parent: Run, name: str, changes: dict[str, Any], until: str = "train") -> Run:
    """`parent` with some fields changed, finished in studies/NAME. Stages that the change spares are shared."""
    config = checked(changed(parent.given, {"estimator.modes": 0, **changes}))
    flow = parent.stages["flow"].key if is_imported(config) else keys.flow_key(config)
    run = Run(config, Folder(top.folder.path / "studies" / name), flow, [parent])
    console.say(f"Study: {name}")
    execute.reconcile(run, overwrite=False)
    execute.execute(run, until)
    if until == "train" and run.builder.is_live:
        perform(run, "test_readings", functools.partial(navigate.record_readings, part="test"))
    return run


def training_steps(config: ConfigDict) -> dict[str, int]:
    """The change that gives a variant's models the study's own number of steps."""
    return {"train.steps": config.study.steps} if config.study.steps else {}


def reduced_size(config: ConfigDict) -> dict[str, Any]:
    """The changes that set the size of the flows and trainings of a study that simulates."""
    sizes = {"flow.ny": config.study.ny, "flow.frames": config.study.frames or config.flow.frames, "samples.window": 0}
    return {**sizes, "flow.start": "conduction", **training_steps(config)}


def convection_settings(config: ConfigDict) -> Row:
    settings = {name: config.flow[name] for name in ("rayleigh", "aspect", "sides", "ny")}
    return settings | {"under_resolved": config.flow.ny < derive.case(config).resolving_ny()}


def error_rows(methods: Mapping[str, Method], samples: Samples, grid: Grid, test_set: str, settings: Row) -> list[Row]:
    errors = score(methods, samples, grid)
    return [{**settings, "model": model, "test_set": test_set, "errors": errors[model]} for model in errors]
