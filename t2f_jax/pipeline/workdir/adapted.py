"""A work folder that adapting made: adaptation.json, which marks it, and a model's shift of the mean."""

from pathlib import Path
from typing import Any

import h5py

from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.trained import Shifted, Trained
from t2f_jax.pipeline.workdir import model_files

NAME = "adaptation.json"
SHIFT = "shift.h5"


def record(folder: Path) -> dict[str, Any] | None:
    """It holds a `key` from the start, and `found` once the folder is finished."""
    return storage.read_json(folder / NAME) if (folder / NAME).is_file() else None


def refuse_run(folder: Path) -> None:
    if (folder / NAME).is_file():
        raise UserError(
            f"{folder} was made by --mode=adapt, and has no record to run stages on. It serves --mode=reconstruct, "
            "estimate, drift, route and adapt. For this run, name another --workdir."
        )


def require_finished(folder: Path) -> None:
    if "found" not in (record(folder) or {"found": None}):
        raise UserError(f"Adapting into {folder} was stopped before its end. Run --mode=adapt again; it continues.")


def remove_model(folder: Path) -> None:
    """Of a network or the swimmer. Whatever else a user has put there stays."""
    for name in "model.json", "agent.json", SHIFT:
        (folder / name).unlink(missing_ok=True)
    Checkpoints(folder).clear()


def write_model(folder: Path, model: Trained, key: str) -> None:
    """Into a folder that holds no model."""
    Checkpoints(folder).save(0, {"variables": model.variables}, {"train": {}, "validation": []})
    if isinstance(model, Shifted):
        with storage.replacing(folder / SHIFT) as scratch, h5py.File(scratch, "w") as file:
            file.attrs["format"], file["shift"] = storage.FORMAT, model.shift
    model_files.write(folder, model, 0, key)
    if isinstance(model, Shifted):  # so that a lost shift.h5 is missed
        storage.write_json(folder / "model.json", storage.read_json(folder / "model.json") | {"shifted": True})


def read_model(folder: Path) -> Trained:
    """Any model, adapted or not."""
    model = model_files.read(folder)
    if not ((folder / SHIFT).exists() or storage.read_json(folder / "model.json").get("shifted")):
        return model
    with storage.reading(folder / SHIFT), h5py.File(folder / SHIFT, "r") as file:
        storage.check_format(file.attrs["format"], folder / SHIFT)
        return Shifted(**vars(model), shift=file["shift"][()])
