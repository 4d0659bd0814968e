"""The reference case's models on the paper's ten other cases: as they are, retrained, and fine-tuned."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from t2f_jax.core import storage
from t2f_jax.io.record import Record
from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages.evaluate import Method, as_methods
from t2f_jax.report import description, examples, paper
from t2f_jax.report.examples import Windows
from t2f_jax.report.page import Item
from t2f_jax.report.study_rows import Row, Rows, distinct
from t2f_jax.report.study_sections import WAYS, Example, transfer_section, transfer_table
from t2f_jax.studies.common import Study, convection_settings, error_rows, reduced_size, variant

FIELDS = "studies/transfer/fields-{}.npz"  # with the study's key


def _flow(config: ConfigDict, rayleigh: float, aspect: float, sides: str) -> dict[str, float | str]:
    """Between periodic sides the paper's hot plume rises in the middle, where the reference case's cold one sinks."""
    turn = {"flow.perturbation": -config.flow.perturbation} if sides == "periodic" else {}
    return {"flow.rayleigh": rayleigh, "flow.aspect": aspect, "flow.sides": sides, **turn}


def _example(record: Record, sample: Samples, models: Sequence[Trained]) -> Example:
    """The u of one sample, and that of each model."""
    grid, temperature = record.grid, examples.read_frame(record, sample.frame[0])[2]
    windows = np.stack([window[0, 0] for window in (sample.window, *(model.windows(sample) for model in models))])
    return Example(temperature, grid.x, grid.y, sample.corner[0], sample.offset[0] + grid.corner, windows)


def _rows(run: Run) -> Iterator[Row]:
    reference = variant(run, run, "transfer/reference", reduced_size(run.given) | _flow(run.given, 1e8, 2.0, "walls"))
    pictures: dict[str, Any] = {}
    for index in run.given.study.cases or range(1, len(paper.TRANSFER) + 1):
        case = variant(run, reference, f"transfer/case{index}", _flow(run.given, *paper.TRANSFER[index - 1][:3]))
        tuned: dict[str, Method] = {}
        for name in run.given.models:
            tenth = max(1, case.given.train.steps // 10)
            changes = {
                "models": (name,),
                "train.init_from": str(reference.path(name).parents[2]),
                "train.steps": tenth,
            }
            tuned |= as_methods(variant(run, case, f"transfer/case{index}-tuned-{name}", changes).models)
        for training, methods in zip(WAYS, (as_methods(reference.models), as_methods(case.models), tuned), strict=True):
            settings = {"case": index, **convection_settings(case.given), "training": training}
            for test_set in TEST_SETS:
                means = case.datasets.means(test_set) if training == "retrained" else {}
                yield from error_rows(methods | means, case.samples(test_set), case.record.grid, test_set, settings)
        sample = Windows.of(case.models, case.datasets, description.units_of(case.given, case.record)).typical(
            "same_frames"
        )
        example = _example(
            case.record, sample, [each.model(name) for name in case.models for each in (reference, case)]
        )
        pictures |= {f"{index}_{part}": values for part, values in example._asdict().items()}
    path = run.folder.path / FIELDS.format(run.stages["study_transfer"].key)
    with storage.replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **pictures)


def _section(run: Run, rows: Rows) -> list[Item]:
    # Older releases named the file by the evaluation's key, or stored none.
    paths = (run.folder.path / FIELDS.format(run.stages[name].key) for name in ("study_transfer", "evaluation"))
    shown = {}
    if path := next(filter(Path.exists, paths), None):
        with np.load(path) as stored:
            cases = (case for case in distinct(rows, "case") if f"{case}_flow" in stored)
            shown = {case: Example(*(stored[f"{case}_{part}"] for part in Example._fields)) for case in cases}
    return transfer_section(rows, run.given.models, shown)


STUDY = Study(_rows, lambda run, rows: transfer_table(rows, run.given.models), _section, flows=("rb",))
