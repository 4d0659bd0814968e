"""The paper's two models, retrained for each patch size and seed."""

from collections.abc import Iterator

from t2f_jax.configs.checks import usable_models
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages.evaluate import as_methods
from t2f_jax.report.study_rows import Row
from t2f_jax.report.study_sections import patch_section, patch_table
from t2f_jax.studies.common import Study, error_rows, training_steps, variant

SIZES = (1, 2, 4, 8)


def _rows(run: Run) -> Iterator[Row]:
    c = run.given
    models = tuple(name for name in usable_models(c) if MODELS[name].reads_patches)
    for size in SIZES:
        for seed in range(c.train.seed, c.train.seed + c.study.seeds):
            changes = {"samples.patch": size, "train.seed": seed, "models": models, **training_steps(c)}
            case = variant(run, run, f"patch/size{size}-seed{seed}", changes)
            for test_set in TEST_SETS:
                settings = {"flow": c.flow.kind, "patch": size, "seed": seed}
                methods = as_methods(case.models) | run.datasets.means(test_set)
                yield from error_rows(methods, case.samples(test_set), case.record.grid, test_set, settings)


STUDY = Study(
    _rows,
    lambda run, rows: patch_table(rows, run.given.flow.kind),
    lambda run, rows: patch_section(rows, run.given.flow.kind),
)
