"""Errors against the noise in the test readings. No model is retrained."""

from collections.abc import Iterator

from t2f_jax.pipeline.evaluate import fit_baselines
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.noise import noisy_readings
from t2f_jax.samples.splits import TEST_SETS
from t2f_jax.studies.common import Row, scored, trained

LEVELS = (0.0, 0.05, 0.1, 0.2, 0.5)
FORMS = ("biased", "zero_mean")


def rows(run: Run) -> Iterator[Row]:
    methods = trained(run) | fit_baselines(run)
    for test_set in TEST_SETS:
        clean = list(scored(run, methods, run.samples(test_set), test_set, {"flow": run.given.flow.kind, "eta": 0.0}))
        for form in FORMS:
            yield from ({"form": form, **row} for row in clean)
            for eta in LEVELS[1:]:
                samples = noisy_readings(run.samples(test_set), eta, form == "biased", run.key("noise"))
                yield from scored(
                    run, methods, samples, test_set, {"form": form, "flow": run.given.flow.kind, "eta": eta}
                )
