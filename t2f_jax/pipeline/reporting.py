"""The stage that writes report.html, and its figures and tables as files."""

import contextlib
import csv
from collections.abc import Callable
from typing import Any

import numpy as np

from t2f_jax.base import storage
from t2f_jax.base.errors import UserError
from t2f_jax.configs.catalogue import flow_of
from t2f_jax.configs.loading import leaves
from t2f_jax.evaluation.summary import error_table, number, shortfalls
from t2f_jax.flows import drift
from t2f_jax.pipeline import estimator_report, examples, execute
from t2f_jax.pipeline.evaluate import uncertain_models
from t2f_jax.pipeline.run import Run
from t2f_jax.report import curves, fields, page
from t2f_jax.report.page import Item, Picture, Table
from t2f_jax.workdir import model_files

TEST_SETS = {
    "same_frames": "new tracks through the frames used for training",
    "later_time": "new tracks through later frames that no model has seen",
}


def _pairs(name: str, caption: str, values: dict[str, Any]) -> Table:
    cells = [[key, f"{value:.5g}" if isinstance(value, float) else str(value)] for key, value in values.items()]
    return Table(name, caption, ["name", "value"], cells)


def _errors(run: Run, metrics: dict[str, Any]) -> list[Item]:
    return [
        "An error is ‖predicted - true‖₂ / ‖true‖₂ over a window, averaged over samples; predicting zero scores 1. "
        "The baselines are the training frames' time mean (mean_field), the training window with the closest "
        "readings (nearest) and linear regression (ridge). own_mean is the test frames' own time mean, which no "
        "vehicle could know: it shows how much of a gain is only slow drift.",
        *filter(None, [drift.caution(metrics["drift"])]),
        *(
            Table(
                f"errors_{name}",
                f"{name}: {metrics['samples'][name]} samples from {meaning}.",
                *error_table(metrics["errors"][name]),
            )
            for name, meaning in TEST_SETS.items()
        ),
        *shortfalls(metrics["errors"], run.config.models),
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
        field, name, examples.domain_view(run), tracks.position[:25] + run.record.grid.corner
    )
    rounds = storage.read_json(run.path("agent"))["rounds"]
    return [
        *(run.results("flow") or {}).get("notes", []),
        Picture.of(
            "tracks",
            "Training tracks, over the frame at which the first of them starts. Grey cells hold no data.",
            picture,
        ),
        _pairs(
            "flow",
            "The flow. A residual is the rms of an equation's imbalance over that of its largest term.",
            metrics["flow"],
        ),
        _pairs(
            "swimmer",
            "The swimmer on new starts and targets. The naive one aims straight at its target.",
            metrics["agent"],
        ),
        Picture.of(
            "swimmer_learning",
            "The swimmer while it learns, exploration included.",
            curves.swimmer_learning(rounds),
        ),
    ]


def _reconstructions(run: Run) -> list[Item]:
    items: list[Item] = []
    with contextlib.suppress(UserError):  # the example track may lie wholly in gaps of a measured record
        moments, domain = examples.moments(run)
        still, movie = fields.following(moments, examples.shown_channel(run), examples.best_model(run), domain)
        items.append(Picture.of("following", "The window follows a swimmer through later frames.", still, movie))
    for test_set in TEST_SETS:
        sample = examples.typical(run, test_set)
        view, truth = examples.window_view(run, sample), examples.derived(run, sample.window[0])
        guesses = {
            name: examples.derived(run, examples.masked(run.model(name).windows(sample), sample)[0])
            for name in run.config.models
        }
        caption = f"{test_set}: a sample of median error. The track ends at the circle."
        items.append(Picture.of(f"fields_{test_set}", caption, fields.side_by_side({"truth": truth, **guesses}, view)))
    misses = {model: {name: np.abs(guess[name] - truth[name]) for name in truth} for model, guess in guesses.items()}
    items.append(
        Picture.of(
            "error_maps",
            "The size of the error in the later_time sample above.",
            fields.side_by_side(misses, view, False, "error in "),
        )
    )
    return items


def _uncertainty(run: Run, metrics: dict[str, Any], best: str) -> list[Item]:
    model, sample = run.model(best), examples.typical(run, "later_time")
    window, std = model.predict(model.spec.inputs(sample))
    maps = {
        "size of error": np.abs(window - sample.window),
        "deviation": examples.masked(np.asarray(std), sample),
    }
    rows = {title: dict(zip(model.spec.channels, values[0], strict=True)) for title, values in maps.items()}
    coverage = {name: found[best] for name, found in metrics["coverage"].items()} | metrics["other_coverage"]
    others = {f"{kind}: {name}": row for kind, table in metrics["other_tracks"].items() for name, row in table.items()}
    return [
        Picture.of(
            "uncertainty",
            "The predicted standard deviation beside the error, in the same sample.",
            fields.side_by_side(rows, examples.window_view(run, sample), False),
        ),
        Picture.of(
            "reliability",
            "later_time points, grouped by their predicted deviation.",
            curves.reliability(metrics["reliability"]),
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
    metrics = execute.metrics(run)
    sections: page.Sections = {
        **({"Estimator": estimator_report.section(run, metrics["estimator"])} if "estimator" in metrics else {}),
        "Errors": _errors(run, metrics),
        "Flow and swimmer": _flow(run, metrics),
        "Reconstructions": _reconstructions(run),
    }
    for best in uncertain_models(run)[-1:]:
        sections["Uncertainty and other tracks"] = _uncertainty(run, metrics, best)
    sections["Training"] = _training(run)
    sections |= more(run)
    sections["Settings"] = [
        _pairs("seconds", "Seconds by stage.", metrics["seconds"]),
        _pairs("config", "The config in use.", dict(leaves(run.config))),
    ]
    for items in sections.values():
        for item in items:
            _save(run, item)
    with storage.replacing(run.path("report")) as scratch:
        scratch.write_text(page.render(f"Track to flow: {flow_of(run.config).title}", sections), "utf-8")
    return {}
