"""The paper's two models, retrained for each patch size and seed."""

from collections.abc import Iterator

from t2f_jax.models.baselines import mean_field
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.splits import TEST_SETS
from t2f_jax.studies.common import Row, scored, shortened, trained, variant

SIZES = (1, 2, 4, 8)


def rows(run: Run) -> Iterator[Row]:
    c = run.given
    models = ("t2f", "t2f_pinn") if c.flow.kind != "imported" or c.physics.viscosity else ("t2f",)
    baseline = {"mean_field": mean_field(run.overview.mean_field, run.sampler.window)}
    for size in SIZES:
        for seed in range(c.train.seed, c.train.seed + c.study.seeds):
            changes = {"samples.patch": size, "train.seed": seed, "models": models, **shortened(run)}
            case = variant(run, run, f"patch/size{size}-seed{seed}", changes)
            for test_set in TEST_SETS:
                settings = {"flow": c.flow.kind, "patch": size, "seed": seed}
                yield from scored(case, trained(case) | baseline, case.samples(test_set), test_set, settings)
