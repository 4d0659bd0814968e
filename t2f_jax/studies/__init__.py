"""The paper's studies and ours. Each makes rows of errors from runs in its own sub-folders."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from ml_collections import ConfigDict

from t2f_jax.base import console, storage
from t2f_jax.base.errors import UserError
from t2f_jax.pipeline.run import Run
from t2f_jax.studies import generalise, noise, patch, sections, transfer
from t2f_jax.studies.common import Row

ROWS: dict[str, Callable[[Run], Iterator[Row]]] = {
    "noise": noise.rows,
    "patch": patch.rows,
    "transfer": transfer.rows,
    "generalise": generalise.rows,
}


def check(name: str, config: ConfigDict) -> None:
    if name in ("transfer", "generalise") and config.flow.kind != "rb":
        raise UserError(f"--study={name} varies Rayleigh-Bénard convection. Use --config=rb.")
    if jax.process_count() > 1:
        raise UserError("A study runs on one host. Leave out --distributed.")


def study(run: Run, name: str) -> dict[str, Any]:
    rows = list(ROWS[name](run))
    storage.write_json(run.path(f"study_{name}"), {"rows": rows})
    table = sections.TABLES[name](run, rows)
    console.say(f"\n{table.caption}\n{console.table(table.header, table.rows)}")
    return {}
