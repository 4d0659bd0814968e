"""Errors against the noise in the test readings. No model is retrained."""

from collections.abc import Iterator

from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.networks.data.noise import noisy_readings
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages.evaluate import as_methods
from t2f_jax.report import description
from t2f_jax.report.examples import Windows
from t2f_jax.report.page import Item
from t2f_jax.report.study_rows import Row, Rows
from t2f_jax.report.study_sections import noise_section, noise_table
from t2f_jax.studies.common import Study, error_rows

LEVELS = (0.05, 0.1, 0.2, 0.5)
FORMS = ("biased", "zero_mean")


def _rows(run: Run) -> Iterator[Row]:
    fitted, grid, flow = run.datasets.fit_baselines(), run.record.grid, run.given.flow.kind
    for test_set in TEST_SETS:
        methods, samples = as_methods(run.models) | run.datasets.means(test_set) | fitted, run.samples(test_set)
        clean = error_rows(methods, samples, grid, test_set, {"flow": flow, "eta": 0.0})
        for form in FORMS:
            yield from ({"form": form, **row} for row in clean)
            for eta in LEVELS:
                noisy = noisy_readings(samples, eta, form == "biased", run.key("noise"))
                yield from error_rows(methods, noisy, grid, test_set, {"form": form, "flow": flow, "eta": eta})


def _section(run: Run, rows: Rows) -> list[Item]:
    windows = Windows.of(run.models, run.datasets, description.units_of(run.given, run.record))
    return noise_section(rows, windows, run.key("noise"))


STUDY = Study(_rows, lambda run, rows: noise_table(rows, run.given.models), _section)
