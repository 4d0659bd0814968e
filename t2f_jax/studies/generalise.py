"""One t2f_plus trained on several flows, and tested on flows that it never saw."""

from collections.abc import Iterator

from t2f_jax.flows.overview import overview
from t2f_jax.models.baselines import mean_field
from t2f_jax.pipeline.run import Run
from t2f_jax.studies.common import Row, convection_settings, reduced, scored, trained, variant

SEEN = (5e7, 1e7, 2e8, 1e9)  # the swimmer learns in the first
# (Rayleigh number, sign of the perturbation). The last starts, and turns, the other way round.
UNSEEN = ((2e7, 1), (1e8, 1), (5e8, 1), (1e8, -1))


def rows(run: Run) -> Iterator[Row]:
    def flow(rayleigh: float, sign: int) -> Run:
        changes = {"flow.rayleigh": rayleigh, "flow.perturbation": sign * abs(run.given.flow.perturbation)}
        name = f"generalise/ra{rayleigh:.0e}{'' if sign > 0 else '-reversed'}".replace("+", "")
        return variant(run, run, name, reduced(run) | changes, "simulate")

    seen, unseen = [flow(rayleigh, 1) for rayleigh in SEEN], [flow(*case) for case in UNSEEN]
    extra = tuple(str(case.path("flow")) for case in seen[1:])
    changes = {
        "models": ("t2f_plus",),
        "train.extra_flows": extra,
        "plus.mirrors": ("x", "y", "xy"),
        "plus.surveys": 0.5,
    }
    general = variant(run, seen[0], "generalise/model", changes)

    counts = general.config.samples
    for case in (*seen, *unseen):
        record, key = case.record, run.key("generalise")
        (tracks,) = general.fly([general.order("swimmer", counts.test_tracks, "later_time", key, record)], record)
        cuts = general.cut(tracks, counts.test_tracks * counts.per_track, "later_time", key, record)
        # This baseline knows the flow's own earlier frames; for an unseen flow the model does not.
        baseline = mean_field(overview(record, general.blocks(record)["train"]).mean_field, counts.window)
        settings = convection_settings(case) | {
            "perturbation": case.given.flow.perturbation,
            "seen": case in seen,
        }
        methods = trained(general) | {"mean_field": baseline}
        yield from scored(general, methods, general.gather(cuts, "later_time", record), "later_time", settings)
