"""An estimator's file: an .npz of arrays, with one entry of JSON. Reading it runs no code."""

import json
import zipfile
from pathlib import Path

import numpy as np

from t2f_jax.api.stream import StreamState
from t2f_jax.assimilation.interface import METHODS, Assimilator
from t2f_jax.core import storage
from t2f_jax.core.errors import UserError


def write(path: Path, assimilator: Assimilator, stream: StreamState) -> None:
    if path.is_dir():
        raise UserError(f"{path} is a folder. Name a file for the estimator, such as estimator.npz.")
    header = {"format": storage.FORMAT, "kind": assimilator.kind}
    arrays: dict[str, np.ndarray] = {}
    for part, (settings, own) in {"belief": assimilator.state(), "intake": stream.state()}.items():
        header[part] = settings
        arrays |= {f"{part}/{name}": np.asarray(values) for name, values in own.items()}
    arrays["estimator"] = np.frombuffer(json.dumps(header, default=lambda value: value.tolist()).encode(), np.uint8)
    storage.require_space(path, sum(values.nbytes for values in arrays.values()), "Free some space.")
    with storage.replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read(path: Path) -> tuple[Assimilator, StreamState]:
    if not path.is_file():
        raise UserError(f"{path} is not a file. Name one that an estimator's save wrote.")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            header = json.loads(stored["estimator"].tobytes())
            storage.check_format(header["format"], path)
            if header["kind"] not in METHODS:
                raise storage.NewerFormat(f"{path} holds an estimator of the kind {header['kind']}. Upgrade t2f-jax.")
            assimilator, stream = (
                {name.removeprefix(part): stored[name] for name in stored.files if name.startswith(part)}
                for part in ("belief/", "intake/")
            )
        return METHODS[header["kind"]].from_state(header["belief"], assimilator), StreamState.from_state(
            header["intake"], stream
        )
    except UserError:
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} is not a saved estimator, or is damaged ({error}). Name one that save wrote."
        ) from None
