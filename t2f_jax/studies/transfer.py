"""The reference case's models on the paper's ten other cases: as they are, retrained, and fine-tuned."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.core import storage
from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.score_tables import number
from t2f_jax.pipeline.stages.evaluate import Method
from t2f_jax.report import canvas, curves, examples
from t2f_jax.report.canvas import label
from t2f_jax.report.cases import Example, beside_their_flows
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.study_rows import MEANS, Row, Rows, case_name, distinct, errors_in, where
from t2f_jax.studies import paper
from t2f_jax.studies.common import Study, convection_settings, reduced, scored, trained, variant

WAYS = ("applied", "retrained", "fine_tuned")


def _flow(run: Run, rayleigh: float, aspect: float, sides: str) -> dict[str, float | str]:
    """Between periodic sides the paper's hot plume rises in the middle, where the reference case's cold one sinks."""
    turn = {"flow.perturbation": -run.given.flow.perturbation} if sides == "periodic" else {}
    return {"flow.rayleigh": rayleigh, "flow.aspect": aspect, "flow.sides": sides, **turn}


def _fields_file(run: Run) -> Path:
    return run.folder.path / "studies" / "transfer" / f"fields-{run.stages['study_transfer'].key}.npz"


def _example(reference: Run, case: Run) -> Example:
    """A typical sample: its u, and that of each model as applied and as retrained."""
    sample, grid = examples.typical(case, "same_frames"), case.record.grid
    guesses = (source.model(name).windows(sample) for name in case.given.models for source in (reference, case))
    windows = np.stack([window[0, 0] for window in (sample.window, *guesses)])
    temperature = examples.frame(case, sample.frame[0])[2]
    return Example(temperature, grid.x, grid.y, sample.corner[0], sample.offset[0] + grid.corner, windows)


def _fields(run: Run, rows: Rows) -> list[Item]:
    if not _fields_file(run).exists():  # an older release stored none
        return []
    with np.load(_fields_file(run)) as stored:
        found = {
            case_name(where(rows, case=case)[0]): Example(*(stored[f"{case}_{part}"] for part in Example._fields))
            for case in distinct(rows, "case")
        }
    titles = ["truth", *(f"{label(model)}\n{way}" for model in run.given.models for way in WAYS[:2])]
    caption = "The temperature of each case, and u in the window of a typical same_frames sample."
    return [Picture.of("transfer_fields", caption, beside_their_flows(found, titles, "T", "u"))]


def _rows(run: Run) -> Iterator[Row]:
    reference = variant(run, run, "transfer/reference", reduced(run) | _flow(run, 1e8, 2.0, "walls"))
    pictures: dict[str, Any] = {}
    for index in run.given.study.cases or range(1, len(paper.TRANSFER) + 1):
        case = variant(run, reference, f"transfer/case{index}", _flow(run, *paper.TRANSFER[index - 1][:3]))
        tuned: dict[str, Method] = {}
        for name in run.given.models:
            tenth = max(1, case.given.train.steps // 10)
            changes = {
                "models": (name,),
                "train.init_from": str(reference.path(name).parents[2]),
                "train.steps": tenth,
            }
            tuned |= trained(variant(run, case, f"transfer/case{index}-tuned-{name}", changes))
        for training, methods in zip(WAYS, (trained(reference), trained(case), tuned), strict=True):
            settings = {"case": index, **convection_settings(case), "training": training}
            for test_set in TEST_SETS:
                means = case.means(test_set) if training == "retrained" else {}
                yield from scored(case, methods | means, case.samples(test_set), test_set, settings)
        pictures |= {f"{index}_{part}": values for part, values in _example(reference, case)._asdict().items()}
    with storage.replacing(_fields_file(run)) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **pictures)


def _table(run: Run, rows: Rows, test_set: str = "same_frames") -> Table:
    ways = [(model, way) for model in run.given.models for way in WAYS]
    means = [name for name in MEANS if where(rows, model=name)]
    columns = ways + [(name, "retrained") for name in means]
    cells = []
    for case in distinct(rows, "case"):
        own = where(rows, case=case, test_set=test_set)
        ours = [errors_in(own, "u", model=model, training=way)[0] for model, way in columns]
        cells.append([case_name(own[0]), *map(number, [*paper.TRANSFER[case - 1][3:], *ours])])
    header = [
        "case",
        "paper applied",
        "paper retrained",
        *(f"{model} {way}" for model, way in ways),
        *means,
    ]
    caption = (
        f"Error in u on {test_set}, with {rows[0]['ny']} cells across (* under-resolved). "
        "The paper's are on same_frames."
    )
    return Table(f"transfer_{test_set}", caption, header, cells)


def _section(run: Run, rows: Rows) -> list[Item]:
    cases = distinct(rows, "case")
    figure, grid = canvas.panels(1, 3, (3.6, 1.2 + 0.3 * len(cases)), sharex=True, sharey=True)
    names = [case_name(where(rows, case=case)[0]) for case in cases]
    for axes, way, column in zip(grid[0], WAYS, (3, 4, 4), strict=True):
        theirs = np.array([paper.TRANSFER[case - 1][column] for case in cases], float)
        axes.plot(theirs, names, "kx", zorder=3, label="paper (retrained, in the last panel)")
        axes.plot(
            errors_in(rows, "u", model="mean_field", test_set="same_frames"),
            names,
            "|",
            color="0.4",
            ms=12,
            label="own mean_field",
        )
        for model in run.given.models:
            axes.plot(
                errors_in(rows, "u", model=model, training=way, test_set="same_frames"),
                names,
                "o",
                color=canvas.colour(model),
                label=label(model),
            )
        axes.set(title=way, xlabel="error in u", xscale="log")
        axes.grid(alpha=0.3)
    grid[0, 0].invert_yaxis()
    caption = "The reference case's models on other cases, on same_frames (* under-resolved)."
    return [
        Picture.of("transfer", caption, curves.legend(figure)),
        *_fields(run, rows),
        *(_table(run, rows, test_set) for test_set in TEST_SETS),
    ]


STUDY = Study(_rows, _table, _section, flows=("rb",))
