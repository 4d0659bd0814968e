"""What each stage leaves, and which settings it depends on."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.derive import explicit, settings_of
from t2f_jax.configs.legacy import REVISIONS, effective
from t2f_jax.configs.loading import leaves, selected
from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.pipeline.workdir import progress
from t2f_jax.pipeline.workdir.folder import Stage

PARTIAL_FLOW = "flow.partial.h5"
PACKED_FLOW = "flow.partial.chunks"
SOLVER_CHECKPOINTS = "checkpoints/solver"
STEPS = r"[0-9]+|\.(writing|old)-.+"  # what `Checkpoints` keeps in its folder, but for the damaged steps
ALL_STEPS = rf"{STEPS}|damaged-[0-9]+(-[0-9]+)?"
# The fields and groups that a study reads, beside those that the evaluation depends on.
SIMULATING = ("study.ny", "study.frames", "study.steps")
STUDY_FIELDS = {
    "noise": (),
    "patch": ("study.seeds", "study.steps", "network", "physics"),
    "transfer": (*SIMULATING, "study.cases"),
    "generalise": (*SIMULATING, "plus"),
    "adapt": (*SIMULATING, "adapt", "estimator"),
    "navigate": ("study.missions", "estimator.modes", "estimator.tune", "estimator.fleets", "estimator.drifters"),
}


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


def file_marks(paths: Sequence[Path]) -> list[tuple[str, int, int]]:
    return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]


def flow_file(name: str) -> Path:
    """An entry of train.extra_flows: a flow.h5, or a work folder that holds one."""
    path = storage.user_path(name)
    path = path / "flow.h5" if path.is_dir() else path
    if not path.is_file():
        raise UserError(f"train.extra_flows: there is no {path}. Make it with --mode=import or --mode=simulate.")
    return path


def _settings(config: ConfigDict, *groups: str) -> dict[str, Any]:
    return effective(selected(config, *groups))


def flow_stage(key: str) -> Stage:
    return Stage(
        "flow", key, ("flow.h5",), (*map(re.escape, (PARTIAL_FLOW, PACKED_FLOW)), f"{SOLVER_CHECKPOINTS}/{STEPS}")
    )


def flow_key(config: ConfigDict, marks: Sequence[Any] = ()) -> str:
    """`marks` identify what an imported flow was read from."""
    if is_imported(config):
        return digest(_settings(config, "data"), marks)
    return digest(_settings(explicit(config), "seed", "flow"))


def steps(config: ConfigDict, model: str) -> int:
    return MODELS[model].steps(settings_of(config, model))


def _model_key(config: ConfigDict, name: str, tracks: str) -> str:
    source = storage.user_path(config.train.init_from) / "checkpoints" / name / "model.json"
    parent = digest(source.read_text("utf-8")) if config.train.init_from and source.exists() else None
    if config.train.init_from and name in config.models and parent is None:
        raise UserError(
            f"train.init_from: {config.train.init_from} holds no trained {name}. "
            "Train it there, or leave it out of models."
        )
    extra = file_marks([flow_file(path) for path in config.train.extra_flows])
    return digest(tracks, name, effective(settings_of(config, name)), parent, extra)


def study_key(name: str, evaluation: str, settings: Mapping[str, Any]) -> str:
    """`settings` are all fields of the config. Older releases used the key of the evaluation for every study."""
    wanted = STUDY_FIELDS[name]
    own = {field: value for field, value in settings.items() if field in wanted or field.split(".")[0] in wanted}
    return digest(evaluation, effective(own)) if wanted else evaluation


def _progress(stage: str) -> tuple[str]:
    return (f"checkpoints/{stage}/{progress.FILES}",)


def stages(config: ConfigDict, flow: str, studies: Iterable[str] = ()) -> dict[str, Stage]:
    # The swimmer of an imported record is derived from the size of a sample.
    sizes = ("samples.steps", "samples.window") if is_imported(config) else ()
    agent = digest(flow, _settings(config, "seed", "split", "swimmer", "agent", *sizes))
    tracks = digest(agent, _settings(config, "samples.tracks", "samples.test_tracks"))
    readings = digest(tracks, _settings(config, "samples.steps", "samples.patch"))
    models = {name: _model_key(config, name, tracks) for name in MODELS}
    evaluation = digest(tracks, _settings(config, "samples"), [models[name] for name in config.models])
    vehicles = _settings(config, "seed", "split", "swimmer", "estimator.fleets", "estimator.drifters", *sizes)
    estimator = digest(flow, vehicles, _settings(config, "estimator.modes", "estimator.tune"))
    trial = digest(flow, vehicles, _settings(config, "estimator.repeats", "estimator.checks"))
    scores = digest(estimator, trial, evaluation)
    all_stages = [
        flow_stage(flow),
        Stage(
            "agent",
            agent,
            ("checkpoints/agent/agent.json", f"checkpoints/agent/{config.agent.iterations}"),
            (f"checkpoints/agent/{ALL_STEPS}",),
        ),
        Stage("tracks", tracks, ("tracks.h5",)),
        *(Stage(f"{part}_readings", readings, (f"readings/{part}.h5",)) for part in ("validation", "test")),
        *(
            Stage(
                name,
                key,
                (f"checkpoints/{name}/model.json", f"checkpoints/{name}/{steps(config, name)}"),
                (f"checkpoints/{name}/{ALL_STEPS}",),
            )
            for name, key in models.items()
        ),
        Stage("estimator", estimator, ("estimator.h5",), _progress("estimator")),
        Stage("trial", trial, ("trial.h5",), _progress("trial")),
        Stage("steering", digest(estimator, trial), (), _progress("steering")),
        Stage("estimates", scores, (), _progress("estimates")),
        Stage("evaluation", evaluation, ("track.csv",)),
        *(
            Stage(f"study_{name}", study_key(name, evaluation, dict(leaves(config))), (f"studies/{name}.json",))
            for name in studies
        ),
        Stage("report", scores, ("report.html",), shared=("figures", "tables")),
    ]
    return {stage.name: stage._replace(revision=REVISIONS.get(stage.name, 0)) for stage in all_stages}
