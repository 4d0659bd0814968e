"""The optional VTK library, whose readers log their errors and carry on."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from t2f_jax.readers.common import files


def module(name: str) -> Any:
    return files.library(f"vtkmodules.{name}", "OpenFOAM cases and VTK files", "vtk")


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
    # The reader of legacy files only warns of one that ends early.
    if error := re.search(r"(?:ERROR: .*\n|\n(?=.*Error reading))(?:.*?\(0x\w+\): )?(.*)", log.GetOutput()):
        raise files.damaged(path, kind, error[1].replace(f"{path.absolute()}/", ""))
