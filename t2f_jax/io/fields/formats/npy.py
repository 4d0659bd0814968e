"""One NumPy array a file. Its name says what it is, as in u.npy; any other name is taken for the velocity vector."""

import contextlib
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes, search
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import npz
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files, names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ImportOptions

_COMPANIONS = ("x", "y", "z", "X", "Y", "Z", "t", "time", "times", "mask", "valid", "flag", "flags")


def is_companion(path: Path) -> bool:
    """Whether it holds coordinates or a mask for the other arrays in its folder."""
    return path.suffix == ".npy" and path.stem in _COMPANIONS


def companions(path: Path) -> list[Path]:
    candidates = [path.with_name(f"{name}.npy") for name in _COMPANIONS]
    listed = (
        {file.name for file in path.parent.glob("[xyzXYZtmvf]*.npy")} if any(map(Path.exists, candidates)) else set()
    )
    return [other for other in candidates if other.name in listed and other != path]


def _array(path: Path, name: str) -> Array:
    with path.open("rb") as stream:
        shape, fortran, dtype = npz.header(stream)
        start = stream.tell()
    if dtype.kind not in "fiubM":
        raise UserError(f"{path} holds {dtype}, not real numbers, and nothing is unpickled. Save a plain array.")
    if start + np.prod(shape, dtype=float) * dtype.itemsize > path.stat().st_size:
        raise files.damaged(path, "NumPy", f"it declares the shape {shape} and has {path.stat().st_size:,} bytes")

    def fetch(index: tuple) -> NDArray:
        """Mapped anew each time, so that the frames already read leave the memory."""
        return np.array(np.memmap(path, dtype, "r", start, shape, "F" if fortran else "C")[index])

    return Array(Label(name), shape, fetch)


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    stem = re.sub(r"[\W_]*\d+$", "", path.stem)
    wanted = {names.key(name) for name in options.given_names().values()}
    name = next((name for name in (path.stem, stem) if names.key(name) in wanted), "")
    if not name and "component" not in options.axis_order():
        name = stem if any(axes.rank(Label(stem), role) is not None for role in "uvwTp") else ""
    array = _array(path, name or "velocity")
    if not name and not {2, 3} & set(array.shape) and "component" not in options.axis_order():
        raise UserError(
            f"{path} has shape {array.shape}, with no axis of 2 or 3 components. If it is one component, give the "
            f"other's file too, and name both with {FLOW}variables=u={stem},v=NAME."
        )
    return search.assemble([array, *(_array(other, other.stem) for other in companions(path))], path, options)
