"""The reference case's models on the paper's ten other cases: as they are, retrained, and fine-tuned."""

from collections.abc import Iterator

from t2f_jax.models.baselines import mean_field
from t2f_jax.pipeline.evaluate import Method
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.splits import TEST_SETS
from t2f_jax.studies import paper
from t2f_jax.studies.common import Row, convection_settings, reduced, scored, trained, variant


def _flow(rayleigh: float, aspect: float, sides: str) -> dict[str, float | str]:
    return {"flow.rayleigh": rayleigh, "flow.aspect": aspect, "flow.sides": sides}


def rows(run: Run) -> Iterator[Row]:
    reference = variant(run, run, "transfer/reference", reduced(run) | _flow(1e8, 2.0, "walls"))
    for number in run.given.study.cases or range(1, len(paper.TRANSFER) + 1):
        case = variant(run, reference, f"transfer/case{number}", _flow(*paper.TRANSFER[number - 1][:3]))
        tuned: dict[str, Method] = {}
        for name in run.given.models:
            tenth = max(1, case.given.train.steps // 10)
            changes = {
                "models": (name,),
                "train.init_from": str(reference.path(name).parents[2]),
                "train.steps": tenth,
            }
            tuned |= trained(variant(run, case, f"transfer/case{number}-tuned-{name}", changes))
        baseline = {"mean_field": mean_field(case.overview.mean_field, case.sampler.window)}
        ways = {"applied": trained(reference), "retrained": trained(case) | baseline, "fine_tuned": tuned}
        for training, methods in ways.items():
            settings = {"case": number, **convection_settings(case), "training": training}
            for test_set in TEST_SETS:
                yield from scored(case, methods, case.samples(test_set), test_set, settings)
