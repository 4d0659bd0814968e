"""Which versions of the libraries made each result."""

import importlib.metadata
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from t2f_jax.base import storage

LIBRARIES = ("t2f-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "h5py")
Versions = dict[str, str]


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def installed() -> Versions:
    return {"python": platform.python_version(), **{name: _version(name) for name in LIBRARIES}}


def recorded(folder: Path, stage: str) -> Versions | None:
    """What config.json says of a stage. Older releases kept the versions nowhere else."""
    try:
        stored = storage.read_json(folder / "config.json")
    except storage.Damaged:
        return None
    return stored.get("stage_versions", {}).get(stage, stored.get("versions"))


def summary(by_stage: Mapping[str, Versions | None]) -> dict[str, Any]:
    """For config.json: the versions of the first finished stage, and those of each stage that had others."""
    first = next(filter(None, by_stage.values()), None) or installed()
    return {"versions": first, "stage_versions": {name: own for name, own in by_stage.items() if own != first}}
