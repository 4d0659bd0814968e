"""A model's folder: Orbax checkpoints, and model.json, which is written when training ends."""

from pathlib import Path

from t2f_jax.core import storage
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.model import Spec
from t2f_jax.networks.trained import Trained


def write(folder: Path, model: Trained, step: int, key: str) -> None:
    """`key` identifies the training, so that a model fine-tuned from this one notices a change."""
    content = {
        "spec": model.spec.as_dict(),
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
