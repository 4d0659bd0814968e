"""Errors against the noise in the test readings. No model is retrained."""

from collections.abc import Iterator

import numpy as np

from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.networks.data.noise import noisy_readings
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.score_tables import number
from t2f_jax.pipeline.stages.evaluate import fit_baselines
from t2f_jax.report import canvas, curves, examples, fields
from t2f_jax.report.canvas import label
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.study_rows import MEANS, Row, Rows, errors_in, where
from t2f_jax.studies.common import Study, scored, trained

LEVELS = (0.0, 0.05, 0.1, 0.2, 0.5)
FORMS = ("biased", "zero_mean")


def _rows(run: Run) -> Iterator[Row]:
    fitted = fit_baselines(run)
    for test_set in TEST_SETS:
        methods = trained(run) | run.means(test_set) | fitted
        clean = list(scored(run, methods, run.samples(test_set), test_set, {"flow": run.given.flow.kind, "eta": 0.0}))
        for form in FORMS:
            yield from ({"form": form, **row} for row in clean)
            for eta in LEVELS[1:]:
                samples = noisy_readings(run.samples(test_set), eta, form == "biased", run.key("noise"))
                yield from scored(
                    run, methods, samples, test_set, {"form": form, "flow": run.given.flow.kind, "eta": eta}
                )


def _table(run: Run, rows: Rows, test_set: str = "same_frames") -> Table:
    names, shown = list(rows[0]["errors"]), [*run.given.models, *MEANS]
    cells = [
        [row["model"], row["form"], f"{row['eta']:g}", *(number(row["errors"][name]) for name in names)]
        for model in shown
        for row in where(rows, model=model, test_set=test_set)
        if row["eta"] == 0 and row["form"] == "biased" or row["eta"] > 0 and model not in MEANS
    ]
    return Table(
        f"noise_{test_set}",
        f"Errors on {test_set} with noisy readings.",
        ["model", "form", "η", *names],
        cells,
    )


def _section(run: Run, rows: Rows) -> list[Item]:
    items: list[Item] = [
        "Each reading gains η N(mean, max/3), with its channel's mean and largest size (biased, as in the paper), "
        "or the same with no mean. The paper plots these errors without listing them. It finds that derived "
        "quantities suffer less with the physics loss, and that both models lose the cylinder's vortices at η = 0.5."
    ]
    for test_set in TEST_SETS:
        figure, panels = curves.by_quantity(list(rows[0]["errors"]), "noise level η")
        for name, axes in panels.items():
            for model in run.given.models:
                for form, style in zip(FORMS, ("o-", "x--"), strict=True):
                    values = errors_in(rows, name, model=model, form=form, test_set=test_set)
                    axes.plot(
                        LEVELS,
                        values,
                        style,
                        color=canvas.colour(model),
                        ms=4,
                        label=f"{label(model)}, {form}",
                    )
            axes.axhline(
                errors_in(rows, name, model="mean_field", test_set=test_set)[0], color="0.5", label="mean_field"
            )
            axes.set_ylim(bottom=0)
        items += [
            Picture.of(f"noise_{test_set}", f"Errors on {test_set} against noise.", curves.legend(figure)),
            _table(run, rows, test_set),
        ]

    some, truth = run.samples("same_frames").take(slice(100)), {}
    guesses: dict[str, dict[str, np.ndarray]] = {model: {} for model in run.given.models}
    for eta in LEVELS:
        sample, title = noisy_readings(some, eta, True, run.key("noise")).take(slice(1)), f"ω, η = {eta:g}"
        truth[title] = examples.derived(run, sample.window[0])["vorticity"]
        for model, row in guesses.items():
            row[title] = examples.derived(run, examples.masked(run.model(model).windows(sample), sample)[0])[
                "vorticity"
            ]
    figure = fields.side_by_side({"truth": truth, **guesses}, examples.window_view(run, some))
    return [*items, Picture.of("noise_examples", "The first same_frames sample under biased noise.", figure)]


STUDY = Study(_rows, _table, _section)
