"""One t2f_plus trained on several flows, and tested on flows that it never saw."""

from collections.abc import Iterator

from t2f_jax.configs import derive
from t2f_jax.io.record_statistics import overview
from t2f_jax.networks.baselines import means
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.score_tables import number
from t2f_jax.report import canvas, curves
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.study_rows import MEANS, Row, Rows, case_name, errors_in, where
from t2f_jax.studies import paper
from t2f_jax.studies.common import Study, convection_settings, reduced, scored, trained, variant

MODEL = "t2f_plus"
SEEN = (5e7, 1e7, 2e8, 1e9)  # the swimmer learns in the first
# (Rayleigh number, sign of the perturbation). The last starts, and turns, the other way round.
UNSEEN = ((2e7, 1), (1e8, 1), (5e8, 1), (1e8, -1))


def _rows(run: Run) -> Iterator[Row]:
    def flow(rayleigh: float, sign: int) -> Run:
        changes = {"flow.rayleigh": rayleigh, "flow.perturbation": sign * abs(run.given.flow.perturbation)}
        name = f"generalise/ra{rayleigh:.0e}{'' if sign > 0 else '-reversed'}".replace("+", "")
        return variant(run, run, name, reduced(run) | changes, "simulate")

    seen, unseen = [flow(rayleigh, 1) for rayleigh in SEEN], [flow(*case) for case in UNSEEN]
    extra = tuple(str(case.path("flow")) for case in seen[1:])
    changes = {
        "models": (MODEL,),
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
        cuts = builder.swum(general.pilot, counts.test_tracks, counts.per_track, "later_time", run.key("generalise"))
        # These know the flow's own frames; for an unseen flow the model does not.
        baselines = means(builder, overview(case.record, builder.blocks["train"]).mean_field, "later_time")
        settings = convection_settings(case) | {
            "perturbation": case.given.flow.perturbation,
            "seen": case in seen,
        }
        methods = trained(general) | baselines
        yield from scored(general, methods, builder.gather(cuts, "later_time"), "later_time", settings)


def _table(run: Run, rows: Rows) -> Table:
    named = [name for name in MEANS if where(rows, model=name)]
    pairs = zip(where(rows, model=MODEL), *(where(rows, model=name) for name in named), strict=True)

    def bracket(baselines: list[Row], name: str) -> str:
        return ", ".join(number(row["errors"][name]) for row in baselines)

    cells = [
        [
            case_name(ours),
            "yes" if ours["seen"] else "no",
            number(None if ours["seen"] else paper.applied_error(ours["rayleigh"])),
            *(f"{number(error)} ({bracket(baselines, name)})" for name, error in ours["errors"].items()),
        ]
        for ours, *baselines in pairs
    ]
    caption = (
        f"Errors of one t2f_plus on later_time, with {rows[0]['ny']} cells across (* under-resolved); in brackets, "
        f"that flow's {' and '.join(named)}. The paper's u is that of its Ra 1e8 model."
    )
    return Table("generalise", caption, ["flow", "seen", "paper's u", *rows[0]["errors"]], cells)


def _section(run: Run, rows: Rows) -> list[Item]:
    figure, grid = canvas.panels(1, 1, (7.5, 3.6))
    series = {
        "t2f_plus, seen": (where(rows, model=MODEL, seen=True), "o", canvas.GREEN),
        "t2f_plus, never seen": (where(rows, model=MODEL, seen=False), "s", "#CC79A7"),
        "own mean_field": (where(rows, model="mean_field"), "_", "0.4"),
    }
    for name, (own, marker, colour) in series.items():
        grid[0, 0].plot([row["rayleigh"] for row in own], errors_in(own, "u"), marker, color=colour, label=name)
    grid[0, 0].plot(*zip(*((row[0], row[3]) for row in paper.TRANSFER[4:]), strict=True), "kx", label="paper, applied")
    grid[0, 0].set(xscale="log", yscale="log", xlabel="Rayleigh number", ylabel="error in u")
    return [
        Picture.of("generalise", "One model on flows that it has and has not seen.", curves.legend(figure)),
        _table(run, rows),
    ]


STUDY = Study(_rows, _table, _section, flows=("rb",))
