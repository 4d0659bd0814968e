"""What older releases did differently, so that the folders which they stored still open whole.

A new field goes into NEUTRAL with the value that keeps the old behaviour, and a changed default into FORMER_DEFAULTS.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2f_jax.configs import rb
from t2f_jax.configs.base import without_located
from t2f_jax.configs.catalogue import flow_of
from t2f_jax.configs.loading import changed, leaves
from t2f_jax.core import console, storage
from t2f_jax.io.parsing.options import ImportOptions

# The options that an import had from the start, which are part of every key.
FIRST_IMPORT_OPTIONS = (
    *("frame_dt", "frames", "variables", "axes", "select", "units", "spacing"),
    *("columns", "missing", "valid", "max_gap", "density", "encoding", "decimal"),
)
# Values at which a field has no effect. Leaving them out of the keys lets a field be added without redoing old runs.
NEUTRAL = (
    ("network.balanced", False),
    ("network.contrast", 1.0),
    ("plus.drift", 0.0),
    ("plus.patrols", 0.0),
    ("plus.departures", False),
    ("physics.lag", 5),
    ("plus.detail", False),
    ("flow.start", "conduction"),
    ("flow.rounding", 0.0),
    *((f"data.{f.name}", f.default) for f in dataclasses.fields(ImportOptions) if f.name not in FIRST_IMPORT_OPTIONS),
)
# What the default convection trained with before `rb.TUNED`.
FORMER_DEFAULTS = {
    "network.balanced": False,
    "network.contrast": 1.0,
    "network.temperature_weight": 3.0,
    "physics.continuity": 2e-3,
    "physics.momentum": 2e-3,
    "physics.heat": 2e-2,
    "train.learning_rate": 3e-3,
    "plus.departures": False,
    "plus.patrols": 0.0,
    "plus.surveys": 0.3,
    "plus.faulty": 0.2,
    "plus.weight_decay": 0.1,
    "plus.step_factor": 3.0,
}
DEFAULT_MODELS = ("t2f", "t2f_pinn", "t2f_located", "t2f_plus")  # older releases had no t2f_located
# By stage. One is raised when a release corrects or extends what the stage gives for the same settings.
REVISIONS = {"estimates": 1, "evaluation": 1, "report": 1}
# The figures and tables of the releases that kept no list of the files which they wrote.
REPORT_FILES = re.compile(
    r"figures/(estimator|following|tracks|swimmer_learning|losses|errors_by_step|uncertainty|reliability"
    r"|error_maps(_derived)?|error_by_fleet|(window_)?(error_by_distance|spectra)|noise_examples|patch|generalise"
    r"|transfer(_fields)?|navigate|(fields|derived|noise)_(same_frames|later_time))\.(png|pdf|webp)"
    r"|tables/(config|seconds|flow|swimmer|divergence|coverage|other_tracks|estimator_(errors|ratios)|generalise"
    r"|adapt(_found)?|navigate_(missions|drift)"
    r"|(errors|errors_at_frames|noise|patch|transfer)_(same_frames|later_time))\.csv"
)


def effective(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that enter a key."""
    return {field: value for field, value in settings.items() if (field, value) not in NEUTRAL}


def flow_variants(config: ConfigDict) -> list[ConfigDict]:
    """The config with nothing of its flow left on "auto": as this release reads it, then as older ones did.

    Those always started from conduction, and stored the record exactly, which also serves for a rounded one.
    """
    automatic = flow_of(config).automatic(config.flow)
    starts = [automatic, {"flow.start": "conduction"}] if automatic.get("flow.start") == "settled" else [automatic]
    roundings = [{}, {"flow.rounding": 0.0}] if config.flow.get("rounding") else [{}]
    return [changed(config, start | rounding) for start in starts for rounding in roundings]


def former_defaults(config: ConfigDict) -> dict[str, Any]:
    """For the fields that stand on a default which has changed, the one that the older release had."""
    defaults = FORMER_DEFAULTS if flow_of(config) is rb.FLOW else {}
    return {field: old for field, old in defaults.items() if config[field] == rb.TUNED[field]}


def config_for_folder(
    config: ConfigDict,
    holds_flow: Callable[[ConfigDict], bool],
    holds_older_models: Callable[[ConfigDict, ConfigDict], bool],
) -> ConfigDict:
    """A folder that an older release began keeps its flow and its models, though the defaults have changed since.

    `holds_older_models` says whether such a release trained a model there with its second config and not its first.
    """
    variants = flow_variants(config)
    config = next(filter(holds_flow, variants), variants[0])
    former = former_defaults(config)
    if not (former and holds_older_models(config, older := changed(config, former))):
        return config
    flags = " ".join(f"--config.{field}={value}" for field, value in former.items())
    console.say(f"An older release trained this folder, so it keeps {flags}. For today's defaults use a new --workdir.")
    return older


def models_for_folder(
    config: ConfigDict, is_older: Callable[[str], bool], is_known: Callable[[str], bool]
) -> ConfigDict:
    """One more model would set a folder's scores, report and studies aside, so an older one gains it only on request.

    The two functions say of a model whether an older release began it there with this config, and whether any did.
    """
    former = without_located(config.models)
    if config.models != DEFAULT_MODELS or is_known("t2f_located") or not any(map(is_older, former)):
        return config
    console.say(
        "An older release trained this folder, so t2f_located is left out. To add it, first run this command with "
        "--mode=train --config.models=t2f_located."
    )
    return changed(config, {"models": former})


def _stored_summary(folder: Path) -> dict[str, Any]:
    try:
        return storage.read_json(folder / "config.json")
    except storage.Damaged:
        return {}


def stage_versions(folder: Path, stage: str) -> dict[str, str] | None:
    """What config.json says of a stage. Older releases kept the libraries' versions nowhere else."""
    stored = _stored_summary(folder)
    return stored.get("stage_versions", {}).get(stage, stored.get("versions"))


def stored_settings(folder: Path, config: ConfigDict) -> dict[str, Any]:
    """The fields of `config` with the values in config.json, which is all that is known of an older study's own."""
    stored = dict(leaves(ConfigDict(_stored_summary(folder).get("config", {}))))
    return {field: stored.get(field, value) for field, value in leaves(config)}


def studies_in_report(report: Path, studies: Iterable[str]) -> list[str]:
    """Older releases did not record which studies a report shows."""
    page = report.read_bytes()
    return [name for name in studies if f"Study: {name}".encode() in page]
