"""The paper's two models, retrained for each patch size and seed."""

from collections.abc import Iterator

import numpy as np

from t2f_jax.configs.checks import usable_models
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.pipeline.run import Run
from t2f_jax.report import canvas, curves
from t2f_jax.report.canvas import label
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.study_rows import MEANS, Row, Rows, distinct, errors_in
from t2f_jax.studies import paper
from t2f_jax.studies.common import Study, scored, shortened, trained, variant

SIZES = (1, 2, 4, 8)


def _rows(run: Run) -> Iterator[Row]:
    c = run.given
    models = tuple(name for name in usable_models(c) if MODELS[name].reads_patches)
    for size in SIZES:
        for seed in range(c.train.seed, c.train.seed + c.study.seeds):
            changes = {"samples.patch": size, "train.seed": seed, "models": models, **shortened(run)}
            case = variant(run, run, f"patch/size{size}-seed{seed}", changes)
            for test_set in TEST_SETS:
                settings = {"flow": c.flow.kind, "patch": size, "seed": seed}
                yield from scored(case, trained(case) | run.means(test_set), case.samples(test_set), test_set, settings)


def _table(run: Run, rows: Rows, test_set: str = "same_frames") -> Table:
    def cell(model: str, size: int, name: str) -> str:
        values = errors_in(rows, name, model=model, patch=size, test_set=test_set)
        theirs = paper.patch_error(run.given.flow.kind, model, size, name) if test_set == "same_frames" else None
        spread = f" ± {np.ptp(values) / 2:.3f}" if len(values) > 1 and model not in MEANS else ""
        return f"{values.mean():.3f}{spread}" + (f" [{theirs:.3f}]" if theirs else "")

    names = list(rows[0]["errors"])
    cases = [(model, size) for model in distinct(rows, "model") for size in SIZES if model not in MEANS or size == 1]
    caption = (
        f"Errors on {test_set} by patch size: mean ± half the range of {len(distinct(rows, 'seed'))} seeds "
        "[the paper's]."
    )
    cells = [[model, str(size), *(cell(model, size, name) for name in names)] for model, size in cases]
    return Table(f"patch_{test_set}", caption, ["model", "patch", *names], cells)


def _section(run: Run, rows: Rows) -> list[Item]:
    figure, panels = curves.by_quantity(list(rows[0]["errors"]), "patch size")
    for name, axes in panels.items():
        for model in distinct(rows, "model"):
            values = np.array(
                [errors_in(rows, name, model=model, patch=size, test_set="same_frames") for size in SIZES]
            )
            colour = canvas.colour(model)
            axes.plot(SIZES, values.mean(1), "o-", color=colour, ms=4, label=label(model))
            axes.fill_between(SIZES, values.min(1), values.max(1), color=colour, alpha=0.2)
            theirs = [paper.patch_error(run.given.flow.kind, model, size, name) for size in SIZES]
            if all(theirs):
                axes.plot(SIZES, theirs, "x:", color=colour, label=f"{label(model)}, paper")
        axes.set(xticks=SIZES, ylim=(0, None))
    picture = Picture.of("patch", "Errors on same_frames; the bands span the seeds.", curves.legend(figure))
    return [picture, *(_table(run, rows, test_set) for test_set in TEST_SETS)]


STUDY = Study(_rows, _table, _section)
