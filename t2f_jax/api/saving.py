"""An estimator's file: an .npz of arrays, with one entry of JSON. Reading it runs no code."""

import json
import zipfile
from pathlib import Path

import numpy as np

from t2f_jax.api.intake import Intake
from t2f_jax.base import storage
from t2f_jax.base.errors import UserError
from t2f_jax.estimation.belief import Belief
from t2f_jax.estimation.kinds import BELIEFS


def write(path: Path, belief: Belief, intake: Intake) -> None:
    if path.is_dir():
        raise UserError(f"{path} is a folder. Name a file for the estimator, such as estimator.npz.")
    header = {"format": storage.FORMAT, "kind": belief.kind}
    arrays: dict[str, np.ndarray] = {}
    for part, (settings, own) in {"belief": belief.state(), "intake": intake.state()}.items():
        header[part] = settings
        arrays |= {f"{part}/{name}": np.asarray(values) for name, values in own.items()}
    arrays["estimator"] = np.frombuffer(json.dumps(header, default=lambda value: value.tolist()).encode(), np.uint8)
    storage.require_space(path, sum(values.nbytes for values in arrays.values()), "Free some space.")
    with storage.replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read(path: Path) -> tuple[Belief, Intake]:
    if not path.is_file():
        raise UserError(f"{path} is not a file. Name one that an estimator's save wrote.")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            header = json.loads(stored["estimator"].tobytes())
            storage.check_format(header["format"], path)
            if header["kind"] not in BELIEFS:
                raise storage.NewerFormat(f"{path} holds an estimator of the kind {header['kind']}. Upgrade t2f-jax.")
            belief, intake = (
                {name.removeprefix(part): stored[name] for name in stored.files if name.startswith(part)}
                for part in ("belief/", "intake/")
            )
        return BELIEFS[header["kind"]].from_state(header["belief"], belief), Intake.from_state(header["intake"], intake)
    except UserError:
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} is not a saved estimator, or is damaged ({error}). Name one that save wrote."
        ) from None
