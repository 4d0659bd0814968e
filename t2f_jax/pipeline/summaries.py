"""Keeping config.json and metrics.json current."""

from typing import Any

import jax
from ml_collections import ConfigDict

from t2f_jax.core import storage
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir.folder import summary


def write_config(run: Run, config: ConfigDict | None = None) -> None:
    """Without `config`, only the versions are brought up to date."""
    if jax.process_index() == 0:
        folder, path = run.folder, run.folder.path / "config.json"
        done = {name: folder.made_with(s) for name, s in run.stages.items() if folder.results(s) is not None}
        settings = storage.read_json(path)["config"] if config is None else config.to_dict()
        storage.write_json(path, {"config": settings, **summary(done)})


def metrics(run: Run) -> dict[str, Any]:
    """Gathered from the stages that are done with the present settings."""
    found = {name: results for name in run.stages if (results := run.results(name)) is not None}
    groups = {
        "simulate": ["flow"],
        "navigate": ["agent", "tracks"],
        "readings": ["validation_readings", "test_readings"],
        "train": run.given.models,
        **{f"train_{name}": [name] for name in run.given.models},
        "evaluate": ["evaluation"],
        "fit_estimator": ["estimator"],
        "score_estimator": ["trial", "estimates"],
        "report": ["report"],
    }
    return {
        **{label: found[name]["metrics"] for label, name in (("flow", "flow"), ("agent", "tracks")) if name in found},
        **found.get("evaluation", {}).get("metrics", {}),
        **({"estimator": found["estimates"]["metrics"]} if "estimates" in found else {}),
        "seconds": {
            group: round(sum(found[name]["seconds"] for name in names), 2)
            for group, names in groups.items()
            if all(name in found for name in names)
        },
    }


def write_metrics(run: Run) -> None:
    if jax.process_index() == 0:
        storage.write_json(run.folder.path / "metrics.json", metrics(run))
