"""What each stage leaves, and which settings it depends on."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2f_jax.base.errors import UserError
from t2f_jax.pipeline.config import MODELS, leaves
from t2f_jax.workdir.folder import Stage

STUDIES = ("noise", "patch", "transfer", "generalise")
# Values at which a field has no effect. Leaving them out of the keys lets a field be added without redoing old runs.
NEUTRAL = (("plus.drift", 0.0), ("plus.detail", False))
PARTIAL_FLOW = "flow.partial.h5"
SOLVER_CHECKPOINTS = "checkpoints/solver"


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


def file_marks(paths: Sequence[Path]) -> list[tuple[str, int, int]]:
    return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]


def flow_file(name: str) -> Path:
    """An entry of train.extra_flows: a flow.h5, or a work folder that holds one."""
    path = Path(name) / "flow.h5" if Path(name).is_dir() else Path(name)
    if not path.is_file():
        raise UserError(f"train.extra_flows: there is no {path}. Make it with --mode=import or --mode=simulate.")
    return path


def _settings(config: ConfigDict, *groups: str, without: Sequence[str] = ()) -> dict[str, Any]:
    return {
        field: value
        for field, value in leaves(config)
        if (field in groups or field.split(".")[0] in groups) and field not in without and (field, value) not in NEUTRAL
    }


def flow_stage(key: str) -> Stage:
    return Stage("flow", key, ("flow.h5",), (PARTIAL_FLOW, SOLVER_CHECKPOINTS))


def flow_key(config: ConfigDict, inputs: Sequence[Path] = ()) -> str:
    if config.flow.kind == "imported":
        return digest(_settings(config, "data"), file_marks(inputs))
    return digest(_settings(config, "seed", "flow"))


def steps(config: ConfigDict, model: str) -> int:
    return max(1, round(config.train.steps * (config.plus.step_factor if model == "t2f_plus" else 1)))


def _model_key(config: ConfigDict, name: str, tracks: str) -> str:
    unused = ["train.checkpoint_every", "train.shard_parameters", "train.init_from", "train.extra_flows"]
    groups = [
        "samples",
        "train",
        *{"t2f": ["network"], "t2f_pinn": ["network", "physics"], "t2f_plus": ["plus"]}[name],
    ]
    if name == "t2f_plus":
        unused += ["samples.patch", "train.batch", "train.learning_rate", "train.decay"]
    source = Path(config.train.init_from) / "checkpoints" / name / "model.json"
    parent = digest(source.read_text("utf-8")) if config.train.init_from and source.exists() else None
    if config.train.init_from and name in config.models and parent is None:
        raise UserError(
            f"train.init_from: {config.train.init_from} holds no trained {name}. "
            "Train it there, or leave it out of models."
        )
    extra = file_marks([flow_file(path) for path in config.train.extra_flows])
    return digest(tracks, name, _settings(config, *groups, without=unused), parent, extra)


def stages(config: ConfigDict, flow: str) -> dict[str, Stage]:
    # The swimmer of an imported record is derived from the size of a sample.
    sizes = ("samples.steps", "samples.window") if config.flow.kind == "imported" else ()
    agent = digest(flow, _settings(config, "seed", "split", "swimmer", "agent", *sizes))
    tracks = digest(agent, _settings(config, "samples.tracks", "samples.test_tracks"))
    models = {name: _model_key(config, name, tracks) for name in MODELS}
    evaluation = digest(tracks, _settings(config, "samples"), [models[name] for name in config.models])
    found = [
        flow_stage(flow),
        Stage(
            "agent",
            agent,
            ("checkpoints/agent/agent.json", f"checkpoints/agent/{config.agent.iterations}"),
            ("checkpoints/agent",),
        ),
        Stage("tracks", tracks, ("tracks.h5",)),
        *(
            Stage(
                name,
                key,
                (f"checkpoints/{name}/model.json", f"checkpoints/{name}/{steps(config, name)}"),
                (f"checkpoints/{name}",),
            )
            for name, key in models.items()
        ),
        Stage("evaluation", evaluation, ("track.csv",)),
        *(Stage(f"study_{name}", evaluation, (f"studies/{name}.json",)) for name in STUDIES),
        Stage("report", evaluation, ("report.html",), ("figures", "tables")),
    ]
    return {stage.name: stage for stage in found}
