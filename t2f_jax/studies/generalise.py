"""One t2f_plus trained on several flows, and tested on flows that it never saw."""

from collections.abc import Iterator

from t2f_jax.configs import derive
from t2f_jax.io.record_statistics import overview
from t2f_jax.networks.baselines import means
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages.evaluate import as_methods
from t2f_jax.report.study_rows import Row
from t2f_jax.report.study_sections import generalise_section, generalise_table
from t2f_jax.studies.common import Study, convection_settings, error_rows, reduced_size, variant

SEEN = (5e7, 1e7, 2e8, 1e9)  # the swimmer learns in the first
# (Rayleigh number, sign of the perturbation). The last starts, and turns, the other way round.
UNSEEN = ((2e7, 1), (1e8, 1), (5e8, 1), (1e8, -1))


def _rows(run: Run) -> Iterator[Row]:
    def flow(rayleigh: float, sign: int) -> Run:
        changes = {"flow.rayleigh": rayleigh, "flow.perturbation": sign * abs(run.given.flow.perturbation)}
        name = f"generalise/ra{rayleigh:.0e}{'' if sign > 0 else '-reversed'}".replace("+", "")
        return variant(run, run, name, reduced_size(run.given) | changes, "simulate")

    seen, unseen = [flow(rayleigh, 1) for rayleigh in SEEN], [flow(*case) for case in UNSEEN]
    extra = tuple(str(case.path("flow")) for case in seen[1:])
    changes = {
        "models": ("t2f_plus",),
        "train.extra_flows": extra,
        "plus.mirrors": ("x", "y", "xy"),
        "plus.surveys": 0.5,
        "plus.patrols": 0.0,
        "plus.departures": False,  # these flows share no mean
    }
    general = variant(run, seen[0], "generalise/model", changes)

    counts = general.config.samples
    for case in (*seen, *unseen):
        builder = general.builder.through(case.record, derive.case(case.given))
        cuts = builder.swum(
            general.datasets.policy, counts.test_tracks, counts.per_track, "later_time", run.key("generalise")
        )
        # These know the flow's own frames; for an unseen flow the model does not.
        baselines = means(builder, overview(case.record, builder.blocks["train"]).mean_field, "later_time")
        settings = convection_settings(case.given) | {
            "perturbation": case.given.flow.perturbation,
            "seen": case in seen,
        }
        methods = as_methods(general.models) | baselines
        yield from error_rows(methods, builder.gather(cuts, "later_time"), general.record.grid, "later_time", settings)


STUDY = Study(
    _rows, lambda run, rows: generalise_table(rows), lambda run, rows: generalise_section(rows), flows=("rb",)
)
