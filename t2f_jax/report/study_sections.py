"""The tables and figures of the studies of the networks: noise, patch, generalise and transfer."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.networks.data.noise import noisy_readings
from t2f_jax.report import canvas, curves, examples, fields, paper
from t2f_jax.report.canvas import label
from t2f_jax.report.examples import Windows
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.score_tables import number
from t2f_jax.report.study_rows import MEANS, Row, Rows, case_name, distinct, errors_in, where

WAYS = ("applied", "retrained", "fine_tuned")  # in which the transfer study brings a model to another case


def noise_table(rows: Rows, models: Sequence[str], test_set: str = "same_frames") -> Table:
    names, shown = list(rows[0]["errors"]), [*models, *MEANS]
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


def noise_section(rows: Rows, windows: Windows, key: Array) -> list[Item]:
    levels = distinct(rows, "eta")
    items: list[Item] = [
        "Each reading gains η N(mean, max/3), with its channel's mean and largest size (biased, as in the paper), "
        "or the same with no mean. The paper plots these errors without listing them. It finds that derived "
        "quantities suffer less with the physics loss, and that both models lose the cylinder's vortices at η = 0.5."
    ]
    for test_set in TEST_SETS:
        figure, panels = curves.by_quantity(list(rows[0]["errors"]), "noise level η")
        for name, axes in panels.items():
            for model in windows.models:
                for form, style in zip(distinct(rows, "form"), ("o-", "x--"), strict=True):
                    values = errors_in(rows, name, model=model, form=form, test_set=test_set)
                    axes.plot(
                        levels,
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
            noise_table(rows, list(windows.models), test_set),
        ]

    some, truth = windows.samples["same_frames"].take(slice(examples.SOME)), {}
    guesses: dict[str, dict[str, NDArray]] = {name: {} for name in windows.models}
    for eta in levels:
        sample, title = noisy_readings(some, eta, True, key).take(slice(1)), f"ω, η = {eta:g}"
        truth[title] = examples.all_quantities(sample.window[0], windows.grid)["vorticity"]
        for name, row in guesses.items():
            window = examples.mask_missing(windows.models[name].windows(sample), sample)[0]
            row[title] = examples.all_quantities(window, windows.grid)["vorticity"]
    figure = fields.side_by_side({"truth": truth, **guesses}, windows.view(some))
    return [*items, Picture.of("noise_examples", "The first same_frames sample under biased noise.", figure)]


def patch_table(rows: Rows, flow: str, test_set: str = "same_frames") -> Table:
    def cell(model: str, size: int, name: str) -> str:
        values = errors_in(rows, name, model=model, patch=size, test_set=test_set)
        theirs = paper.patch_error(flow, model, size, name) if test_set == "same_frames" else None
        spread = f" ± {np.ptp(values) / 2:.3f}" if len(values) > 1 and model not in MEANS else ""
        return f"{values.mean():.3f}{spread}" + (f" [{theirs:.3f}]" if theirs else "")

    names, sizes = list(rows[0]["errors"]), distinct(rows, "patch")
    cases = [(model, size) for model in distinct(rows, "model") for size in sizes if model not in MEANS or size == 1]
    caption = (
        f"Errors on {test_set} by patch size: mean ± half the range of {len(distinct(rows, 'seed'))} seeds "
        "[the paper's]."
    )
    cells = [[model, str(size), *(cell(model, size, name) for name in names)] for model, size in cases]
    return Table(f"patch_{test_set}", caption, ["model", "patch", *names], cells)


def patch_section(rows: Rows, flow: str) -> list[Item]:
    sizes = distinct(rows, "patch")
    figure, panels = curves.by_quantity(list(rows[0]["errors"]), "patch size")
    for name, axes in panels.items():
        for model in distinct(rows, "model"):
            values = np.array(
                [errors_in(rows, name, model=model, patch=size, test_set="same_frames") for size in sizes]
            )
            colour = canvas.colour(model)
            axes.plot(sizes, values.mean(1), "o-", color=colour, ms=4, label=label(model))
            axes.fill_between(sizes, values.min(1), values.max(1), color=colour, alpha=0.2)
            theirs = [paper.patch_error(flow, model, size, name) for size in sizes]
            if all(theirs):
                axes.plot(sizes, theirs, "x:", color=colour, label=f"{label(model)}, paper")
        axes.set(xticks=sizes, ylim=(0, None))
    picture = Picture.of("patch", "Errors on same_frames; the bands span the seeds.", curves.legend(figure))
    return [picture, *(patch_table(rows, flow, test_set) for test_set in TEST_SETS)]


def generalise_table(rows: Rows) -> Table:
    named = [name for name in MEANS if where(rows, model=name)]
    pairs = zip(where(rows, model="t2f_plus"), *(where(rows, model=name) for name in named), strict=True)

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


def generalise_section(rows: Rows) -> list[Item]:
    figure, grid = canvas.panels(1, 1, (7.5, 3.6))
    series = {
        "t2f_plus, seen": (where(rows, model="t2f_plus", seen=True), "o", canvas.GREEN),
        "t2f_plus, never seen": (where(rows, model="t2f_plus", seen=False), "s", "#CC79A7"),
        "own mean_field": (where(rows, model="mean_field"), "_", "0.4"),
    }
    for name, (own, marker, colour) in series.items():
        grid[0, 0].plot([row["rayleigh"] for row in own], errors_in(own, "u"), marker, color=colour, label=name)
    grid[0, 0].plot(*zip(*((row[0], row[3]) for row in paper.TRANSFER[4:]), strict=True), "kx", label="paper, applied")
    grid[0, 0].set(xscale="log", yscale="log", xlabel="Rayleigh number", ylabel="error in u")
    return [
        Picture.of("generalise", "One model on flows that it has and has not seen.", curves.legend(figure)),
        generalise_table(rows),
    ]


class Example(NamedTuple):
    flow: NDArray  # over the whole domain
    x: NDArray
    y: NDArray
    corner: NDArray  # the window's first column and row
    track: NDArray
    windows: NDArray  # (panel, y, x), with the truth first


def _beside_their_flows(cases: Mapping[str, Example], titles: Sequence[str], flow: str, name: str) -> Figure:
    """A row for each example. `flow` and `name` say which quantities its domain and its windows show."""
    figure = Figure((5.0 + 1.25 * len(titles), 0.7 + 1.45 * len(cases)), canvas.DPI, layout="constrained")
    grid = figure.subplots(len(cases), 1 + len(titles), squeeze=False, width_ratios=[3] + [1] * len(titles))
    for (whole, *panels), (case, example) in zip(grid, cases.items(), strict=True):
        (column, row), size = example.corner, example.windows.shape[-1]
        x, y = example.x[column : column + size], example.y[row : row + size]
        image = canvas.show(whole, example.flow, example.x, example.y, canvas.scale_of(flow, example.flow))
        canvas.colour_bar(image, example.flow, ticks=3, ax=whole, label=canvas.label(flow), shrink=0.9)
        left, right, bottom, top = canvas.extent(x, y)
        whole.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False))
        whole.set_ylabel(case.replace(", ", "\n"))
        for axes, window in zip(panels, example.windows, strict=True):
            image = canvas.show(axes, window, x, y, canvas.scale(example.windows[0]))
            axes.set(xticks=[], yticks=[], xlim=(left, right), ylim=(bottom, top))
        canvas.colour_bar(image, example.windows, ticks=3, ax=panels, label=canvas.label(name), shrink=0.9, pad=0.02)
        for axes in (whole, *panels):
            axes.plot(*np.transpose(example.track), "k-", lw=1)
    for axes, title in zip(grid[0, 1:], titles, strict=True):
        axes.set_title(title, fontsize=9)
    return figure


def _transfer_fields(rows: Rows, models: Sequence[str], shown: Mapping[int, Example]) -> Picture:
    cases = {case_name(where(rows, case=case)[0]): example for case, example in shown.items()}
    titles = ["truth", *(f"{label(model)}\n{way}" for model in models for way in WAYS[:2])]
    caption = "The temperature of each case, and u in the window of a typical same_frames sample."
    return Picture.of("transfer_fields", caption, _beside_their_flows(cases, titles, "T", "u"))


def transfer_table(rows: Rows, models: Sequence[str], test_set: str = "same_frames") -> Table:
    ways = [(model, way) for model in models for way in WAYS]
    means = [name for name in MEANS if where(rows, model=name)]
    columns = ways + [(name, "retrained") for name in means]
    cells = []
    for case in distinct(rows, "case"):
        own = where(rows, case=case, test_set=test_set)
        ours = [errors_in(own, "u", model=model, training=way)[0] for model, way in columns]
        cells.append([case_name(own[0]), *map(number, [*paper.TRANSFER[case - 1][3:], *ours])])
    header = [
        "case",
        "paper applied",
        "paper retrained",
        *(f"{model} {way}" for model, way in ways),
        *means,
    ]
    caption = (
        f"Error in u on {test_set}, with {rows[0]['ny']} cells across (* under-resolved). "
        "The paper's are on same_frames."
    )
    return Table(f"transfer_{test_set}", caption, header, cells)


def transfer_section(rows: Rows, models: Sequence[str], shown: Mapping[int, Example]) -> list[Item]:
    """`shown` is by case, and empty if an older release made the study."""
    cases = distinct(rows, "case")
    figure, grid = canvas.panels(1, 3, (3.6, 1.2 + 0.3 * len(cases)), sharex=True, sharey=True)
    names = [case_name(where(rows, case=case)[0]) for case in cases]
    for axes, way, column in zip(grid[0], WAYS, (3, 4, 4), strict=True):
        theirs = np.array([paper.TRANSFER[case - 1][column] for case in cases], float)
        axes.plot(theirs, names, "kx", zorder=3, label="paper (retrained, in the last panel)")
        axes.plot(
            errors_in(rows, "u", model="mean_field", test_set="same_frames"),
            names,
            "|",
            color="0.4",
            ms=12,
            label="own mean_field",
        )
        for model in models:
            axes.plot(
                errors_in(rows, "u", model=model, training=way, test_set="same_frames"),
                names,
                "o",
                color=canvas.colour(model),
                label=label(model),
            )
        axes.set(title=way, xlabel="error in u", xscale="log")
        axes.grid(alpha=0.3)
    grid[0, 0].invert_yaxis()
    caption = "The reference case's models on other cases, on same_frames (* under-resolved)."
    return [
        Picture.of("transfer", caption, curves.legend(figure)),
        *([_transfer_fields(rows, models, shown)] if shown else ()),
        *(transfer_table(rows, models, test_set) for test_set in TEST_SETS),
    ]
