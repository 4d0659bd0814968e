"""The stage that writes report.html, and its figures and tables as files."""

import csv
from collections.abc import Callable
from typing import Any

import numpy as np

from t2f_jax.configs.catalogue import flow_of
from t2f_jax.configs.loading import leaves
from t2f_jax.core import storage
from t2f_jax.io import record_statistics
from t2f_jax.pipeline import summaries
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.score_tables import error_table, number, shortfalls
from t2f_jax.pipeline.stages import navigate
from t2f_jax.pipeline.stages.evaluate import uncertain_models
from t2f_jax.pipeline.workdir import model_files
from t2f_jax.report import curves, description, estimator_section, examples, fields, glossary, page, window_section
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.verdict import verdict


def _pairs(name: str, caption: str, values: dict[str, Any], folded: bool = False) -> Table:
    cells = [[key, f"{value:.5g}" if isinstance(value, float) else str(value)] for key, value in values.items()]
    return Table(name, caption, ["name", "value"], cells, folded)


def _methods(run: Run, metrics: dict[str, Any]) -> list[Item]:
    tables = [*metrics["errors"].values(), *metrics.get("estimator", {}).get("errors", {}).values()]
    sampler = run.builder.sampler
    duration = description.units(run).duration((sampler.steps - 1) * sampler.dt)
    return [
        glossary.methods(method for table in tables for method in table),
        "The report also uses these terms.",
        glossary.terms(sampler.window, sampler.steps, duration, "T" in run.record.channels),
    ]


def _errors(run: Run, metrics: dict[str, Any]) -> list[Item]:
    items: list[Item] = [*filter(None, [glossary.READINGS.get(metrics.get("readings", ""))])]
    for name, meaning in reversed(glossary.TEST_SETS.items()):
        caption = f"Errors on {name}: {metrics['samples'][name]} samples from {meaning}."
        items.append(Table(f"errors_{name}", caption, *error_table(metrics["errors"][name])))
        if strict := metrics.get("errors_at_frames", {}).get(name):
            caption = f"Errors on {name}, with readings at the frames' times only."
            items.append(Table(f"errors_at_frames_{name}", caption, *error_table(strict)))
    return [
        *items,
        *shortfalls(metrics["errors"], run.config.models),
        *window_section.where_errors_lie(run),
        _pairs(
            "divergence",
            "The rms of ∇·u over the rms of its two terms, on later_time windows.",
            metrics["divergence"],
        ),
    ]


def _flow(run: Run, metrics: dict[str, Any]) -> list[Item]:
    tracks, name = run.tracks["train"], "T" if "T" in run.record.channels else "vorticity"
    field = examples.derived(run, examples.frame(run, int(tracks.launch[0])))[name]
    picture = fields.tracks_over_flow(
        field, name, examples.domain_view(run), tracks.offset[:25] + run.record.grid.corner
    )
    return [
        *filter(None, [" ".join((run.results("flow") or {}).get("notes", []))]),
        Picture.of(
            "tracks",
            "Training tracks, over the frame at which the first of them starts. Grey cells hold no data.",
            picture,
        ),
        Picture.of(
            "swimmer_learning",
            "The swimmer's episodes in the training frames, from its untrained policy on.",
            curves.swimmer_learning(navigate.learning_curve(run)),
        ),
        _pairs(
            "flow",
            "The flow. A residual is the rms of an equation's imbalance over that of its largest term.",
            metrics["flow"],
        ),
        _pairs(
            "swimmer",
            "The swimmer on new starts and targets, in the training frames and in later ones. The naive one aims "
            f"straight at its target. Times are in {description.units(run).of('time')}.",
            metrics["agent"],
        ),
    ]


def _uncertainty(run: Run, metrics: dict[str, Any], best: str) -> list[Item]:
    model, sample = run.model(best), examples.typical(run, "later_time")
    window, std = model.predict(model.spec.inputs(sample))
    maps = {
        "size of error": np.abs(window - sample.window),
        "predicted std": examples.masked(np.asarray(std), sample),
    }
    rows = {title: dict(zip(model.spec.channels, values[0], strict=True)) for title, values in maps.items()}
    coverage = {name: found[best] for name, found in metrics["coverage"].items()} | metrics["other_coverage"]
    others = {f"{kind}: {name}": row for kind, table in metrics["other_tracks"].items() for name, row in table.items()}
    return [
        Picture.of(
            "uncertainty",
            f"The error of {best} and the standard deviation that it predicts, in the later_time sample above.",
            fields.side_by_side(rows, examples.window_view(run, sample), False),
        ),
        Picture.of(
            "reliability",
            "later_time points, grouped by their predicted deviation.",
            curves.reliability(metrics["reliability"], description.units(run)),
        ),
        Table(
            "coverage",
            "The share of true values inside the 90% interval.",
            ["tracks", *model.spec.channels],
            [[name, *map(number, row.values())] for name, row in coverage.items()],
        ),
        Table(
            "other_tracks",
            "Errors in later frames for other vehicles, and for the swimmer with zero-mean noise of η = 0.2 in its "
            "readings, noise of 2% of the window in its positions, or 30% of its readings dropped.",
            *error_table(others),
        ),
    ]


def _training(run: Run) -> list[Item]:
    histories = {name: model_files.history(run.path(name).parent) for name in run.config.models}
    return [
        Picture.of("losses", "Each model's loss and, before weighting, its parts.", curves.losses(histories)),
        Picture.of(
            "errors_by_step",
            "Errors on validation samples during training.",
            curves.errors_by_step(histories),
        ),
    ]


def _save(run: Run, item: Item) -> None:
    if isinstance(item, Picture):
        for suffix, content in item.files.items():
            with storage.replacing(run.folder.path / "figures" / f"{item.name}.{suffix}") as scratch:
                scratch.write_bytes(content)
    elif isinstance(item, Table):
        with (
            storage.replacing(run.folder.path / "tables" / f"{item.name}.csv") as scratch,
            scratch.open("w", newline="", encoding="utf-8") as file,
        ):
            csv.writer(file).writerows([item.header, *item.rows])


def report(run: Run, more: Callable[[Run], page.Sections]) -> dict[str, Any]:
    """`more` makes the sections of the studies."""
    metrics = summaries.metrics(run)
    scores, following = metrics.get("estimator"), window_section.following(run)
    opening: list[Item] = [
        description.paragraph(run),
        *verdict(metrics, run.config.models),
        *([estimator_section.film(run)] if scores else following),
        *filter(None, [record_statistics.trend_warning(metrics["drift"])]),
    ]
    sections: page.Sections = {
        "Methods and terms": _methods(run, metrics),
        **({"The whole domain": estimator_section.section(run, scores)} if scores else {}),
        "Around one swimmer": [*(following if scores else ()), *_errors(run, metrics)],
        "Reconstructions": window_section.reconstructions(run),
    }
    for best in uncertain_models(run)[-1:]:
        sections["Uncertainty and other tracks"] = _uncertainty(run, metrics, best)
    sections["Flow and swimmer"] = _flow(run, metrics)
    sections["Training"] = _training(run)
    sections |= more(run)
    sections["Settings"] = [
        _pairs("seconds", "Seconds by stage.", metrics["seconds"], folded=True),
        _pairs("config", "The config in use.", dict(leaves(run.config)), folded=True),
    ]
    for items in (opening, *sections.values()):
        for item in items:
            _save(run, item)
    with storage.replacing(run.path("report")) as scratch:
        scratch.write_text(page.render(f"Track to flow: {flow_of(run.config).title}", sections, opening), "utf-8")
    return {}
