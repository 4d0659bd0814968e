"""A model's folder: Orbax checkpoints, and model.json, which is written when training ends."""

import dataclasses
from pathlib import Path

from t2f_jax.base import storage
from t2f_jax.models.spec import Spec
from t2f_jax.models.trained import Trained
from t2f_jax.training.checkpoints import Checkpoints


def write(folder: Path, model: Trained, step: int, key: str) -> None:
    """`key` identifies the training, so that a model fine-tuned from this one notices a change."""
    content = {
        "spec": dataclasses.asdict(model.spec),
        "envelope": model.envelope,
        "calibration": model.calibration,
    }
    storage.write_json(folder / "model.json", {"step": step, "key": key, **content})


def read(folder: Path) -> Trained:
    stored = storage.read_json(folder / "model.json")
    variables = Checkpoints(folder).restore(stored["step"], "variables")
    return Trained(Spec.from_dict(stored["spec"]), variables, stored["envelope"], stored["calibration"])


def history(folder: Path) -> dict:
    return storage.read_json(folder / str(storage.read_json(folder / "model.json")["step"]) / "notes.json")
