"""The table of flow formats, which are told apart by content."""

import contextlib
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import files
from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows.formats import tecplot
from t2f_jax.readers.flows.part import InMemory, Part, Source


class Format(NamedTuple):
    """`module` has read(path, options, stack) -> Part, and leaves its open files on the stack."""

    name: str
    module: str
    suffixes: str
    matches: Callable[[Path, bytes], bool]

    def read(self, path: Source, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
        with files.reading(path, self.name):
            return importlib.import_module(f"t2f_jax.readers.flows.formats.{self.module}").read(path, options, stack)


def _hdf5_with(path: Path, start: bytes, *keys: str) -> bool:
    if not start.startswith(files.HDF5):
        return False
    with files.reading(path, "HDF5 or NetCDF-4"), h5py.File(path, "r") as file:
        return any(key in file or key in file.attrs for key in keys)


def _is_netcdf(path: Path, start: bytes) -> bool:
    named = start.startswith(files.HDF5) and path.suffix.lower() in (".nc", ".nc4", ".cdf")
    return start[:4] in (b"CDF\1", b"CDF\2", b"CDF\5") or named or _hdf5_with(path, start, "_NCProperties")


DATASET = Format("an xarray Dataset", "dataset", "", lambda path, _: False)
OPENFOAM = Format("an OpenFOAM case", "openfoam", "", lambda path, _: path.is_dir())
TEXT = Format("PIV text", "piv_text", ".txt .dat .csv .tsv .vec .asc", lambda _, start: not files.foreign(start))
# The first that matches is used.
FORMATS = (
    OPENFOAM,
    Format("MATLAB", "matlab", ".mat", lambda _, start: start.startswith(b"MATLAB")),
    Format("Dedalus HDF5", "dedalus", ".h5", lambda path, start: _hdf5_with(path, start, "tasks")),
    Format("The Well HDF5", "well", ".hdf5", lambda p, start: _hdf5_with(p, start, "t0_fields", "t1_fields")),
    Format("NetCDF", "netcdf", ".nc .nc4 .cdf .netcdf", _is_netcdf),
    Format("HDF5", "hdf5", ".h5 .hdf5 .hdf", lambda path, _: h5py.is_hdf5(path)),
    Format("NumPy .npz", "npz", ".npz", lambda _, start: start.startswith(b"PK")),
    Format("VTK image data", "vti", ".vti", lambda _, start: b"<VTKFile" in start and b'"ImageData' in start),
    Format(tecplot.KIND, "tecplot", ".dat .tec .plt .vec", lambda _, start: tecplot.is_tecplot(start)),
    TEXT,
)


def identify(path: Source) -> Format:
    if isinstance(path, InMemory):
        return DATASET
    start = b"" if path.is_dir() else files.head(path)
    with files.reading(path, "a flow"):
        found = next((known for known in FORMATS if known.matches(path, start)), None)
    if found is None:
        raise UserError(
            f"{path} is {files.foreign(start)}, which is not read as a flow. Give NetCDF, HDF5, MATLAB, "
            ".npz, .vti, PIV text or an OpenFOAM case."
        )
    return found
