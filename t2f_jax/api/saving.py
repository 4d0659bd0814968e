"""An estimator's file: an .npz of arrays, with one entry of JSON. Reading it runs no code."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.api.session import Session
from t2f_jax.api.stream import StreamState
from t2f_jax.api.surroundings import Sources
from t2f_jax.assimilation.interface import METHODS
from t2f_jax.core import storage
from t2f_jax.core.errors import UserError

PARTS = ("belief", "intake", "sources")  # the keys of the assimilator, the stream and the surroundings


def write(path: Path, session: Session) -> None:
    if path.is_dir():
        raise UserError(f"{path} is a folder. Name a file for the estimator, such as estimator.npz.")
    header = {"format": storage.FORMAT, "kind": session.assimilator.kind.replace("background", "process")}
    arrays: dict[str, np.ndarray] = {}
    for part, (settings, own) in zip(
        PARTS, (each.state() for each in (session.assimilator, session.stream, session.sources)), strict=True
    ):
        header[part] = settings
        arrays |= {f"{part}/{name}": np.asarray(values) for name, values in own.items()}
    arrays["estimator"] = np.frombuffer(json.dumps(header, default=lambda value: value.tolist()).encode(), np.uint8)
    storage.require_space(path, sum(values.nbytes for values in arrays.values()), "Free some space.")
    with storage.replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read(path: Path) -> Session:
    if not path.is_file():
        raise UserError(f"{path} is not a file. Name one that an estimator's save wrote.")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            header = json.loads(stored["estimator"].tobytes())
            storage.check_format(header["format"], path)
            if header["kind"] not in METHODS:
                raise storage.NewerFormat(f"{path} holds an estimator of the kind {header['kind']}. Upgrade t2f-jax.")
            parts = [
                (
                    header.get(part, {}),
                    {k.removeprefix(f"{part}/"): stored[k] for k in stored if k.startswith(f"{part}/")},
                )
                for part in PARTS
            ]
        readers: tuple[Any, ...] = METHODS[header["kind"]], StreamState, Sources
        assimilator, stream, sources = (kind.from_state(*part) for kind, part in zip(readers, parts, strict=True))
        if not (stream.names and stream.transform):
            return Session(assimilator, stream, sources).without_tracks()
        surroundings = sources.on(stream.transform, stream.options.drifting)
        return Session(assimilator.within(surroundings), stream, sources, surroundings)
    except UserError:
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} is not a saved estimator, or is damaged ({error}). Name one that save wrote."
        ) from None
