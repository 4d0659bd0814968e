"""The studies of the paper, from studies/NAME.json. Each takes the name of the run that holds the study."""

import numpy as np

from t2f_jax.networks.catalogue import MODELS
from t2f_jax.report.study_rows import MEANS, Row, case_name, distinct, errors_in, where
from t2f_jax.studies import paper
from tabling.cells import ORACLE, best_baseline, block, number, numbers, symbols
from tabling.pages import Rows, table
from tabling.store import stored

NOISES = ((0.0, "biased"), (0.1, "biased"), (0.2, "biased"), (0.5, "biased"), (0.2, "zero_mean"), (0.5, "zero_mean"))


def _models(rows: list[Row]) -> list[str]:
    return [name for name in distinct(rows, "model") if name in MODELS]


def _case(row: Row) -> str:
    return case_name(row).replace("*", r"\*")


@table
def noise_study(name: str, test_set: str = "same_frames") -> Rows:
    rows = where(stored(f"{name}.noise")["rows"], test_set=test_set)
    quantities = list(rows[0]["errors"])
    levels = {
        f"{eta:g}, {form.replace('_', ' ')}" if eta else "none": {
            row["model"]: row["errors"] for row in where(rows, eta=eta, form=form)
        }
        for eta, form in NOISES
    }
    yield ["Method", "Noise η", *symbols(quantities)]
    for model in _models(rows):
        yield from block(f"`{model}`", ([level, *numbers(m[model], quantities)] for level, m in levels.items()))
    yield from block("best baseline", ([level, *numbers(best_baseline(m), quantities)] for level, m in levels.items()))
    yield [f"`{ORACLE}`", "any", *numbers(levels["none"][ORACLE], quantities)]


@table
def patch_study(name: str, test_set: str = "same_frames") -> Rows:
    rows = where(stored(f"{name}.patch")["rows"], test_set=test_set)
    quantities, sizes = list(rows[0]["errors"]), distinct(rows, "patch")

    def cell(model: str, size: int, quantity: str) -> str:
        values = errors_in(rows, quantity, model=model, patch=size)
        theirs = test_set == "same_frames" and paper.patch_error(rows[0]["flow"], model, size, quantity)
        spread = f" ± {np.ptp(values) / 2:.3f}" if len(values) > 1 else ""
        return f"{values.mean():.3f}{spread}" + (f" [{theirs:.3f}]" if theirs else "")

    yield ["Method", "l_p", *symbols(quantities)]
    for model in _models(rows):
        yield from block(f"`{model}`", ([str(size), *(cell(model, size, q) for q in quantities)] for size in sizes))
    for model in (model for model in distinct(rows, "model") if model not in MODELS):
        yield [f"`{model}`", "", *numbers(where(rows, model=model)[0]["errors"], quantities)]


@table
def transfer_study(name: str, test_set: str = "same_frames") -> Rows:
    """The error in u. The paper's are on same_frames, so they stand only beside those."""
    rows = where(stored(f"{name}.transfer")["rows"], test_set=test_set)
    columns = {
        f"`{model}` {way.replace('_', '-')}" if model in MODELS else f"`{model}`": {"model": model, "training": way}
        for model in sorted(distinct(rows, "model"), key=lambda model: model not in MODELS)
        for way in distinct(where(rows, model=model), "training")
    }
    published = {"Paper, applied": 3, "Paper, retrained": 4} if test_set == "same_frames" else {}
    yield ["Case", *published, *columns]
    for case in distinct(rows, "case"):
        own = where(rows, case=case)
        theirs = (paper.TRANSFER[case - 1][column] for column in published.values())
        ours = (where(own, **wanted)[0]["errors"]["u"] for wanted in columns.values())
        yield [_case(own[0]), *map(number, [*theirs, *ours])]


@table
def generalise_study(name: str) -> Rows:
    rows = stored(f"{name}.generalise")["rows"]
    yield ["Flow", "Seen", "Paper's u, applied", *symbols(rows[0]["errors"])]
    for ours, *means in zip(*(where(rows, model=model) for model in ("t2f_plus", *MEANS)), strict=True):
        theirs = None if ours["seen"] else paper.applied_error(ours["rayleigh"])
        cells = (
            f"{number(error)} ({', '.join(number(mean['errors'][quantity]) for mean in means)})"
            for quantity, error in ours["errors"].items()
        )
        yield [_case(ours), "yes" if ours["seen"] else "no", number(theirs) if theirs else "", *cells]
