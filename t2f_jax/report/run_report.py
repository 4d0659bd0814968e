"""The stage that writes report.html, and its figures and tables as files."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import flow_of
from t2f_jax.configs.loading import leaves
from t2f_jax.core import storage
from t2f_jax.io import record_statistics
from t2f_jax.io.record import Record
from t2f_jax.networks.data.segments import Sampler
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.schedule import Task
from t2f_jax.pipeline.stages import estimator, navigate
from t2f_jax.pipeline.stages.evaluate import with_error_bars
from t2f_jax.pipeline.workdir import estimator_file, model_files
from t2f_jax.report import curves, description, estimator_section, examples, fields, page, window_section
from t2f_jax.report.examples import Windows
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.report.score_tables import error_table, number
from t2f_jax.report.units import Units
from t2f_jax.report.verdict import standings, verdict
from t2f_jax.swimmer.rollouts import Tracks

Drawn = dict[str, Any]  # lists of items, by their place in the report


def _pairs(name: str, caption: str, values: dict[str, Any], folded: bool = False) -> Table:
    cells = [[key, f"{value:.5g}" if isinstance(value, float) else str(value)] for key, value in values.items()]
    return Table(name, caption, ["name", "value"], cells, folded)


def _methods(metrics: dict[str, Any], sampler: Sampler, channels: Sequence[str], units: Units) -> list[Item]:
    tables = [*metrics["errors"].values(), *metrics.get("estimator", {}).get("errors", {}).values()]
    duration = units.duration((sampler.steps - 1) * sampler.dt)
    return [
        description.method_glossary(method for table in tables for method in table),
        "The report also uses these terms.",
        description.term_glossary(sampler.window, sampler.steps, duration, "T" in channels),
    ]


def _errors(metrics: dict[str, Any], models: Sequence[str], pictures: Sequence[Item]) -> list[Item]:
    items: list[Item] = [*filter(None, [description.READINGS.get(metrics.get("readings", ""))])]
    for name, meaning in reversed(description.TEST_SETS.items()):
        caption = f"Errors on {name}: {metrics['samples'][name]} samples from {meaning}."
        items.append(Table(f"errors_{name}", caption, *error_table(metrics["errors"][name])))
        if strict := metrics.get("errors_at_frames", {}).get(name):
            caption = f"Errors on {name}, with readings at the frames' times only."
            items.append(Table(f"errors_at_frames_{name}", caption, *error_table(strict)))
    return [
        *items,
        *(f"On later_time, {line}" for line in standings(metrics["errors"]["later_time"], models)),
        *pictures,
        _pairs(
            "divergence",
            "The rms of ∇·u over the rms of its two terms, on later_time windows.",
            metrics["divergence"],
        ),
    ]


def _flow(
    metrics: dict[str, Any], record: Record, tracks: Tracks, learning: Sequence[Mapping[str, float]], units: Units
) -> list[Item]:
    grid, name = record.grid, "T" if "T" in record.channels else "vorticity"
    field = examples.all_quantities(examples.read_frame(record, int(tracks.launch[0])), grid)[name]
    picture = fields.tracks_over_flow(field, name, examples.whole_view(grid, units), tracks.offset[:25] + grid.corner)
    return [
        Picture.of(
            "tracks",
            "Training tracks, over the frame at which the first of them starts. Grey cells hold no data.",
            picture,
        ),
        Picture.of(
            "swimmer_learning",
            "The swimmer's episodes in the training frames, from its untrained policy on.",
            curves.swimmer_learning(learning),
        ),
        _pairs(
            "flow",
            "The flow. A residual is the rms of an equation's imbalance over that of its largest term.",
            metrics["flow"],
        ),
        _pairs(
            "swimmer",
            "The swimmer on new starts and targets, in the training frames and in later ones. The naive one aims "
            f"straight at its target. Times are in {units.of('time')}.",
            metrics["agent"],
        ),
    ]


def _uncertainty(metrics: dict[str, Any], windows: Windows, best: str) -> list[Item]:
    model, sample = windows.models[best], windows.typical("later_time")
    window, std = model.predict(model.spec.inputs(sample))
    maps = {
        "size of error": np.abs(window - sample.window),
        "predicted std": examples.mask_missing(np.asarray(std), sample),
    }
    rows = {title: dict(zip(model.spec.channels, values[0], strict=True)) for title, values in maps.items()}
    coverage = {name: shares[best] for name, shares in metrics["coverage"].items()} | metrics["other_coverage"]
    others = {f"{kind}: {name}": row for kind, table in metrics["other_tracks"].items() for name, row in table.items()}
    return [
        Picture.of(
            "uncertainty",
            f"The error of {best} and the standard deviation that it predicts, in the later_time sample above.",
            fields.side_by_side(rows, windows.view(sample), False),
        ),
        Picture.of(
            "reliability",
            "later_time points, grouped by their predicted deviation.",
            curves.reliability(metrics["reliability"], windows.units),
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


def _training(histories: curves.Histories) -> list[Item]:
    return [
        Picture.of("losses", "Each model's loss and, before weighting, its parts.", curves.losses(histories)),
        Picture.of(
            "errors_by_step",
            "Errors on validation samples during training.",
            curves.errors_by_step(histories),
        ),
    ]


def _files(item: Item) -> dict[str, bytes]:
    """What is also saved beside the page, by its name in the work folder."""
    if isinstance(item, Picture):
        return {f"figures/{item.name}.{suffix}": content for suffix, content in item.files.items()}
    if isinstance(item, Table):
        csv.writer(text := io.StringIO(newline="")).writerows([item.header, *item.rows])
        return {f"tables/{item.name}.csv": storage.as_unicode(text.getvalue()).encode()}
    return {}


def _windows(run: Run) -> Windows:
    return Windows.of(run.models, run.datasets, description.units_of(run.config, run.record))


def _draw_film(run: Run) -> Drawn:
    if not run.given.estimator.modes:
        return {"film": []}
    rom = estimator_file.read_rom(run.path("estimator"))[0]
    experiment = estimator.showing(run, rom, *estimator_section.film_timing(rom, run.config.estimator.checks))
    units, steered = description.units_of(run.config, run.record), not run.config.estimator.drifters
    return {"film": [estimator_section.film(rom, experiment, units, steered=steered)]}


def _draw_windows(run: Run) -> Drawn:
    windows, channel = _windows(run), "T" if "T" in run.record.channels else flow_of(run.config).shown
    return {
        "following": window_section.following(windows, run.builder, run.datasets.example_track(), channel),
        "where_errors_lie": window_section.where_errors_lie(windows),
        "reconstructions": window_section.reconstructions(windows),
    }


def _draw_uncertainty(run: Run) -> Drawn:
    best = with_error_bars(run.given.models)[-1:]
    return {"uncertainty": _uncertainty(run.metrics(), _windows(run), *best) if best else []}


def _draw_flow(run: Run) -> Drawn:
    agent, units = storage.read_json(run.path("agent")), description.units_of(run.config, run.record)
    # An older release kept only the totals of the episodes that the swimmer learned from.
    learning = agent.get("trials") or [
        navigate.untrained_score(run.agent_settings, navigate.environment(run), run.key()),
        *agent["rounds"],
    ]
    notes = filter(None, [" ".join((run.results("flow") or {}).get("notes", []))])
    return {"flow": [*notes, *_flow(run.metrics(), run.record, run.datasets.tracks("train"), learning, units)]}


def _draw_training(run: Run) -> Drawn:
    return {"training": _training({name: model_files.history(run.path(name).parent) for name in run.given.models})}


def parts(models: Sequence[str]) -> dict[str, Task]:
    """The slow pictures, which a worker can draw while the last stages are under way."""
    return {
        "windows of the report": Task(_draw_windows, ("tracks", "test_readings", *models)),
        "film of the report": Task(_draw_film, ("estimator",)),
        "flow of the report": Task(_draw_flow, ("tracks",)),
        "training of the report": Task(_draw_training, tuple(models)),
        "uncertainty of the report": Task(_draw_uncertainty, ("evaluation",)),
    }


def report(run: Run, more: Callable[[Run], page.Sections], ready: Mapping[str, Drawn]) -> dict[str, Any]:
    """`more` makes the sections of the studies. `ready` holds the results of those `parts` that are done already."""
    config, record, metrics = run.config, run.record, run.metrics()
    units, scores = description.units_of(config, record), metrics.get("estimator")
    drawn: Drawn = {}
    for name, part in parts(config.models).items():
        drawn |= ready.get(name) or part.work(run)
    opening: list[Item] = [
        description.paragraph(config, record),
        *verdict(metrics, config.models),
        *(drawn["film"] or drawn["following"]),
        *filter(None, [record_statistics.trend_warning(metrics["drift"])]),
    ]
    errors = _errors(metrics, config.models, drawn["where_errors_lie"])
    sections: page.Sections = {
        "Methods and terms": _methods(metrics, derive.sampler(config), record.channels, units),
        **({"The whole domain": estimator_section.section(scores, config, units)} if scores else {}),
        "Around one swimmer": [*(drawn["following"] if scores else ()), *errors],
        "Reconstructions": drawn["reconstructions"],
        **({"Uncertainty and other tracks": drawn["uncertainty"]} if drawn["uncertainty"] else {}),
        "Flow and swimmer": drawn["flow"],
        "Training": drawn["training"],
    }
    sections |= more(run)
    sections["Settings"] = [
        _pairs("seconds", "Seconds by stage.", metrics["seconds"], folded=True),
        _pairs("config", "The config in use.", dict(leaves(config)), folded=True),
    ]
    files = {name: data for items in (opening, *sections.values()) for i in items for name, data in _files(i).items()}
    html = page.render(f"Track to flow: {flow_of(config).title}", sections, opening)
    run.folder.write_files(run.stages["report"], files)
    with storage.replacing(run.path("report")) as scratch:
        scratch.write_text(storage.as_unicode(html), "utf-8")
    return {"studies": run.finished_studies(), "seconds": sum(part["seconds"] for part in ready.values())}
