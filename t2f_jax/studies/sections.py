"""Each study's tables and figures in the report."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from t2f_jax.evaluation.summary import number
from t2f_jax.pipeline import examples
from t2f_jax.pipeline.run import Run
from t2f_jax.report import canvas, curves, fields
from t2f_jax.report.canvas import COLOURS, label
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.samples.noise import noisy_readings
from t2f_jax.samples.splits import TEST_SETS
from t2f_jax.studies import noise, paper, patch
from t2f_jax.studies.common import Row

Rows = Sequence[Row]
WAYS = ("applied", "retrained", "fine_tuned")


def _where(rows: Rows, **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def _errors(rows: Rows, quantity: str, **wanted: Any) -> np.ndarray:
    return np.array([row["errors"][quantity] for row in _where(rows, **wanted)], float)


def _distinct(rows: Rows, key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def noise_table(run: Run, rows: Rows, test_set: str = "same_frames") -> Table:
    names, shown = list(rows[0]["errors"]), [*run.given.models, "mean_field"]
    cells = [
        [row["model"], row["form"], f"{row['eta']:g}", *(number(row["errors"][name]) for name in names)]
        for model in shown
        for row in _where(rows, model=model, test_set=test_set)
        if row["eta"] == 0 and row["form"] == "biased" or row["eta"] > 0 and model != "mean_field"
    ]
    return Table(
        f"noise_{test_set}",
        f"Errors on {test_set} with noisy readings.",
        ["model", "form", "η", *names],
        cells,
    )


def _noise(run: Run, rows: Rows) -> list[Item]:
    items: list[Item] = [
        "Each reading gains η N(mean, max/3), with its channel's mean and largest size (biased, as in the paper), "
        "or the same with no mean. The paper plots these errors without listing them. It finds that derived "
        "quantities suffer less with the physics loss, and that both models lose the cylinder's vortices at η = 0.5."
    ]
    for test_set in TEST_SETS:
        figure, panels = curves.by_quantity(list(rows[0]["errors"]), "noise level η")
        for name, axes in panels.items():
            for model in run.given.models:
                for form, style in zip(noise.FORMS, ("o-", "x--"), strict=True):
                    values = _errors(rows, name, model=model, form=form, test_set=test_set)
                    axes.plot(
                        noise.LEVELS,
                        values,
                        style,
                        color=COLOURS[model],
                        ms=4,
                        label=f"{label(model)}, {form}",
                    )
            axes.axhline(_errors(rows, name, model="mean_field", test_set=test_set)[0], color="0.5", label="mean_field")
            axes.set_ylim(bottom=0)
        items += [
            Picture.of(f"noise_{test_set}", f"Errors on {test_set} against noise.", curves.legend(figure)),
            noise_table(run, rows, test_set),
        ]

    some, truth = run.samples("same_frames").take(slice(100)), {}
    guesses: dict[str, dict[str, np.ndarray]] = {model: {} for model in run.given.models}
    for eta in noise.LEVELS:
        sample, title = noisy_readings(some, eta, True, run.key("noise")).take(slice(1)), f"ω, η = {eta:g}"
        truth[title] = examples.derived(run, sample.window[0])["vorticity"]
        for model, row in guesses.items():
            row[title] = examples.derived(run, examples.masked(run.model(model).windows(sample), sample)[0])[
                "vorticity"
            ]
    figure = fields.side_by_side({"truth": truth, **guesses}, examples.window_view(run, some))
    return [*items, Picture.of("noise_examples", "The first same_frames sample under biased noise.", figure)]


def patch_table(run: Run, rows: Rows, test_set: str = "same_frames") -> Table:
    def cell(model: str, size: int, name: str) -> str:
        values = _errors(rows, name, model=model, patch=size, test_set=test_set)
        theirs = paper.patch_error(run.given.flow.kind, model, size, name) if test_set == "same_frames" else None
        spread = f" ± {np.ptp(values) / 2:.3f}" if len(values) > 1 and model != "mean_field" else ""
        return f"{values.mean():.3f}{spread}" + (f" [{theirs:.3f}]" if theirs else "")

    names = list(rows[0]["errors"])
    cases = [
        (model, size)
        for model in _distinct(rows, "model")
        for size in patch.SIZES
        if model != "mean_field" or size == 1
    ]
    caption = (
        f"Errors on {test_set} by patch size: mean ± half the range of {len(_distinct(rows, 'seed'))} seeds "
        "[the paper's]."
    )
    cells = [[model, str(size), *(cell(model, size, name) for name in names)] for model, size in cases]
    return Table(f"patch_{test_set}", caption, ["model", "patch", *names], cells)


def _patch(run: Run, rows: Rows) -> list[Item]:
    figure, panels = curves.by_quantity(list(rows[0]["errors"]), "patch size")
    for name, axes in panels.items():
        for model in _distinct(rows, "model"):
            values = np.array(
                [_errors(rows, name, model=model, patch=size, test_set="same_frames") for size in patch.SIZES]
            )
            colour = COLOURS.get(model, "0.5")
            axes.plot(patch.SIZES, values.mean(1), "o-", color=colour, ms=4, label=label(model))
            axes.fill_between(patch.SIZES, values.min(1), values.max(1), color=colour, alpha=0.2)
            theirs = [paper.patch_error(run.given.flow.kind, model, size, name) for size in patch.SIZES]
            if all(theirs):
                axes.plot(patch.SIZES, theirs, "x:", color=colour, label=f"{label(model)}, paper")
        axes.set(xticks=patch.SIZES, ylim=(0, None))
    picture = Picture.of("patch", "Errors on same_frames; the bands span the seeds.", curves.legend(figure))
    return [picture, *(patch_table(run, rows, test_set) for test_set in TEST_SETS)]


def _case_name(row: Row) -> str:
    notes = [", periodic"] * (row["sides"] == "periodic") + [", reversed"] * (row.get("perturbation", 1) < 0)
    return f"Ra {row['rayleigh']:.0e}, Γ {row['aspect']:g}{''.join(notes)}{' *' * row['under_resolved']}".replace(
        "e+0", "e"
    )


def transfer_table(run: Run, rows: Rows, test_set: str = "same_frames") -> Table:
    columns = [(model, way) for model in run.given.models for way in WAYS] + [("mean_field", "retrained")]
    cells = []
    for case in _distinct(rows, "case"):
        own = _where(rows, case=case, test_set=test_set)
        ours = [_errors(own, "u", model=model, training=way)[0] for model, way in columns]
        cells.append([_case_name(own[0]), *map(number, [*paper.TRANSFER[case - 1][3:], *ours])])
    header = [
        "case",
        "paper applied",
        "paper retrained",
        *(f"{model} {way}" for model, way in columns[:-1]),
        "mean_field",
    ]
    caption = (
        f"Error in u on {test_set}, with {rows[0]['ny']} cells across (* under-resolved). "
        "The paper's are on same_frames."
    )
    return Table(f"transfer_{test_set}", caption, header, cells)


def _transfer(run: Run, rows: Rows) -> list[Item]:
    cases = _distinct(rows, "case")
    figure, grid = canvas.panels(1, 3, (3.6, 1.2 + 0.3 * len(cases)), sharex=True, sharey=True)
    names = [_case_name(_where(rows, case=case)[0]) for case in cases]
    for axes, way, column in zip(grid[0], WAYS, (3, 4, 4), strict=True):
        theirs = np.array([paper.TRANSFER[case - 1][column] for case in cases], float)
        axes.plot(theirs, names, "kx", zorder=3, label="paper (retrained, in the last panel)")
        axes.plot(
            _errors(rows, "u", model="mean_field", test_set="same_frames"),
            names,
            "|",
            color="0.4",
            ms=12,
            label="own mean_field",
        )
        for model in run.given.models:
            axes.plot(
                _errors(rows, "u", model=model, training=way, test_set="same_frames"),
                names,
                "o",
                color=COLOURS[model],
                label=label(model),
            )
        axes.set(title=way, xlabel="error in u", xscale="log")
        axes.grid(alpha=0.3)
    grid[0, 0].invert_yaxis()
    caption = "The reference case's models on other cases, on same_frames (* under-resolved)."
    return [
        Picture.of("transfer", caption, curves.legend(figure)),
        *(transfer_table(run, rows, test_set) for test_set in TEST_SETS),
    ]


def generalise_table(run: Run, rows: Rows) -> Table:
    pairs = zip(_where(rows, model="t2f_plus"), _where(rows, model="mean_field"), strict=True)
    cells = [
        [
            _case_name(ours),
            "yes" if ours["seen"] else "no",
            number(None if ours["seen"] else paper.applied_error(ours["rayleigh"])),
            *(f"{number(error)} ({number(baseline['errors'][name])})" for name, error in ours["errors"].items()),
        ]
        for ours, baseline in pairs
    ]
    caption = (
        f"Errors of one t2f_plus on later_time, with {rows[0]['ny']} cells across (* under-resolved); in brackets, "
        "the flow's own mean_field. The paper's u is that of its Ra 1e8 model."
    )
    return Table("generalise", caption, ["flow", "seen", "paper's u", *rows[0]["errors"]], cells)


def _generalise(run: Run, rows: Rows) -> list[Item]:
    figure, grid = canvas.panels(1, 1, (7.5, 3.6))
    series = {
        "t2f_plus, seen": (_where(rows, model="t2f_plus", seen=True), "o", COLOURS["t2f_plus"]),
        "t2f_plus, never seen": (_where(rows, model="t2f_plus", seen=False), "s", "#CC79A7"),
        "own mean_field": (_where(rows, model="mean_field"), "_", "0.4"),
    }
    for name, (own, marker, colour) in series.items():
        grid[0, 0].plot([row["rayleigh"] for row in own], _errors(own, "u"), marker, color=colour, label=name)
    grid[0, 0].plot(*zip(*((row[0], row[3]) for row in paper.TRANSFER[4:]), strict=True), "kx", label="paper, applied")
    grid[0, 0].set(xscale="log", yscale="log", xlabel="Rayleigh number", ylabel="error in u")
    return [
        Picture.of("generalise", "One model on flows that it has and has not seen.", curves.legend(figure)),
        generalise_table(run, rows),
    ]


TABLES: dict[str, Callable[[Run, Rows], Table]] = {
    "noise": noise_table,
    "patch": patch_table,
    "transfer": transfer_table,
    "generalise": generalise_table,
}
SECTIONS: dict[str, Callable[[Run, Rows], list[Item]]] = {
    "noise": _noise,
    "patch": _patch,
    "transfer": _transfer,
    "generalise": _generalise,
}
