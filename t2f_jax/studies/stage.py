"""The stage that runs a study, and the studies' part of the report."""

from typing import TYPE_CHECKING, Any

import jax
from ml_collections import ConfigDict

from t2f_jax.configs.catalogue import FLOWS
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError
from t2f_jax.pipeline.run import Run
from t2f_jax.studies.catalogue import STUDIES

if TYPE_CHECKING:
    from t2f_jax.report.page import Sections


def check(name: str, config: ConfigDict) -> None:
    kinds = STUDIES[name].flows
    if kinds and config.flow.kind not in kinds:
        usable = {packaged: flow.title for packaged, flow in FLOWS.items() if flow.kind in kinds}
        raise UserError(f"--study={name} varies {' or '.join(usable.values())}. Use --config={' or '.join(usable)}.")
    STUDIES[name].check(config)
    if jax.process_count() > 1:
        raise UserError("A study runs on one host. Leave out --distributed.")


def study(run: Run, name: str) -> dict[str, Any]:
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
