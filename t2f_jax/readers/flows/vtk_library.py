"""The optional VTK library, whose readers log their errors and carry on."""

import contextlib
import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import files, names
from t2f_jax.readers.common.names import Label
from t2f_jax.readers.common.options import FLOW, ImportOptions


def module(name: str) -> Any:
    try:
        return importlib.import_module(f"vtkmodules.{name}")
    except ImportError as error:
        raise UserError(
            f"OpenFOAM cases and .vti files need VTK ({error}). Install it: pip install 't2f-jax[vtk]'"
        ) from None


def to_numpy(array: Any) -> NDArray:
    return module("util.numpy_support").vtk_to_numpy(array).astype(float)


@contextlib.contextmanager
def checked(path: Path, kind: str) -> Iterator[None]:
    """Raises what VTK logs as an error within the block."""
    core = module("vtkCommonCore")
    before, log = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(log)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(before)
    if error := re.search(r"ERROR: .*\n(?:.*?\(0x\w+\): )?(.*)", log.GetOutput()):
        raise files.damaged(path, kind, error[1].replace(f"{path.absolute()}/", ""))


def choose(components: dict[str, int], options: ImportOptions, path: Path) -> dict[str, str]:
    """The arrays that hold velocity (or u and v), T and p, given each array's number of components."""
    given, chosen = options.given_names(), {}
    for role in ("velocity", "u", "v", "T", "p"):
        if (role == "velocity" and "u" in given) or (role in "uv" and "velocity" in chosen):
            continue
        pool = [name for name, count in components.items() if (count in (2, 3)) == (role == "velocity")]
        labels = [Label(names.split(name).name) for name in pool]
        if (index := names.find(role, labels, given.get(role), path, FLOW + "variables")) is not None:
            chosen[role] = pool[index]
    if "velocity" not in chosen and not {"u", "v"} <= set(chosen):
        raise UserError(
            f"{path} has no velocity under a known name; it has {names.listing(components)}. "
            f"Give {FLOW}variables=velocity=NAME."
        )
    return chosen


def plane(layers: list[int], options: ImportOptions, path: Path) -> tuple[int, int, int]:
    """The indices of the two axes in the plane and of the normal, given the cells along x, y and z."""
    selection = list(options.selection())
    if selection not in ([], ["x"], ["y"], ["z"]):
        raise UserError(f"{FLOW}select for {path} takes one of x, y and z, as in z=0.")
    normal = "xyz".index(selection[0]) if selection else next((i for i in (2, 1, 0) if layers[i] == 1), 2)
    first, second = (axis for axis in range(3) if axis != normal)
    return first, second, normal
