"""What each stage leaves, and which settings it depends on."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.derive import explicit, settings_of
from t2f_jax.configs.legacy import REVISIONS, effective
from t2f_jax.configs.loading import selected
from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.pipeline.workdir.folder import Stage

PARTIAL_FLOW = "flow.partial.h5"
PACKED_FLOW = "flow.partial.chunks"
SOLVER_CHECKPOINTS = "checkpoints/solver"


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
    return Stage("flow", key, ("flow.h5",), (PARTIAL_FLOW, PACKED_FLOW, SOLVER_CHECKPOINTS))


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
            ("checkpoints/agent",),
        ),
        Stage("tracks", tracks, ("tracks.h5",)),
        *(Stage(f"{part}_readings", readings, (f"readings/{part}.h5",)) for part in ("validation", "test")),
        *(
            Stage(
                name,
                key,
                (f"checkpoints/{name}/model.json", f"checkpoints/{name}/{steps(config, name)}"),
                (f"checkpoints/{name}",),
            )
            for name, key in models.items()
        ),
        Stage("estimator", estimator, ("estimator.h5",)),
        Stage("trial", trial, ("trial.h5",)),
        Stage("estimates", scores, ()),
        Stage("evaluation", evaluation, ("track.csv",)),
        *(Stage(f"study_{name}", evaluation, (f"studies/{name}.json",)) for name in studies),
        Stage("report", scores, ("report.html",), ("figures", "tables")),
    ]
    return {stage.name: stage._replace(revision=REVISIONS.get(stage.name, 0)) for stage in all_stages}
