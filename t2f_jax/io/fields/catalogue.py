"""The table of flow formats, which are told apart by content."""

import contextlib
import importlib
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.formats import openfoam_case, tecplot
from t2f_jax.io.fields.part import InMemory, Part, Source
from t2f_jax.io.parsing import files
from t2f_jax.io.parsing.options import ImportOptions


class Format(NamedTuple):
    """`module` has read(path, options, stack) -> Part, and leaves its open files on the stack.

    A `slow` format is parsed whole on opening. `read` takes further paths in two formats: NetCDF's are files of the
    grid, and a `joint` format's are all its other files.
    """

    name: str
    module: str
    suffixes: str
    matches: Callable[[Path, bytes], bool]
    slow: bool = False
    joint: bool = False

    def read(self, path: Source, options: ImportOptions, stack: contextlib.ExitStack, others: Sequence[Path]) -> Part:
        with files.reading(path, self.name):
            read = importlib.import_module(f"t2f_jax.io.fields.formats.{self.module}").read
            return read(path, options, stack, others) if others else read(path, options, stack)


def _hdf5_with(path: Path, start: bytes, *keys: str) -> bool:
    if not start.startswith(files.HDF5):
        return False
    with files.reading(path, "HDF5 or NetCDF-4"), h5py.File(path, "r") as file:
        return any(key in file or key in file.attrs for key in keys)


def _is_netcdf(path: Path, start: bytes) -> bool:
    named = start.startswith(files.HDF5) and path.suffix.lower() in (".nc", ".nc4", ".cdf")
    return start[:4] in (b"CDF\1", b"CDF\2", b"CDF\5") or named or _hdf5_with(path, start, "_NCProperties")


def _is_zarr(path: Path, start: bytes) -> bool:
    marks = (".zgroup", ".zarray", "zarr.json")
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return bool(set(marks) & set(archive.namelist()))
    return any((path / mark).is_file() for mark in marks)


def _is_grib(path: Path, start: bytes) -> bool:
    """A bulletin's heading may come first. The eighth byte is the edition."""
    return re.search(rb"GRIB...[\1\2]", start[:200], re.DOTALL) is not None


def _is_codar(path: Path, start: bytes) -> bool:
    return re.search(rb"(?m)^%(CTF|FileType: *LLUV)", start) is not None


def _is_vtk(path: Path, start: bytes) -> bool:
    return b"<VTKFile" in start or start.lstrip().lower().startswith(b"# vtk datafile")


DATASET = Format("an xarray Dataset", "dataset", "", lambda path, _: False)
OPENFOAM = Format("an OpenFOAM case", "openfoam", "", lambda path, _: openfoam_case.is_case(path))
ZARR = Format("Zarr", "zarr", ".zarr", _is_zarr)
NETCDF = Format("NetCDF", "netcdf", ".nc .nc4 .cdf .netcdf", _is_netcdf)
VTK_LISTS = (".pvd", ".vtm", ".pvtu", ".pvti", ".pvtr", ".pvts", ".pvtp")
TEXT = Format(
    "columns of text", "piv_text", ".txt .dat .csv .tsv .vec .asc", lambda _, start: not files.foreign(start), True
)
# The first that matches is used.
FORMATS = (
    OPENFOAM,
    ZARR,
    Format("MATLAB", "matlab", ".mat", lambda _, start: start.startswith(b"MATLAB")),
    Format("Dedalus HDF5", "dedalus", ".h5", lambda path, start: _hdf5_with(path, start, "tasks")),
    Format("The Well HDF5", "well", ".hdf5", lambda p, start: _hdf5_with(p, start, "t0_fields", "t1_fields")),
    NETCDF,
    Format("HDF5", "hdf5", ".h5 .hdf5 .hdf", lambda path, _: h5py.is_hdf5(path)),
    Format("NumPy .npz", "npz", ".npz", lambda _, start: start.startswith(b"PK")),
    Format("NumPy .npy", "npy", ".npy", lambda _, start: start.startswith(b"\x93NUMPY")),
    Format("GRIB", "grib", ".grib .grib1 .grib2 .grb .grb1 .grb2", _is_grib),
    Format("VTK", "vtk", " ".join(VTK_LISTS) + " .vtu .vti .vtr .vts .vtp .vtk", _is_vtk, slow=True),
    Format(tecplot.KIND, "tecplot", ".dat .tec .plt .vec", lambda _, start: tecplot.is_tecplot(start), slow=True),
    Format("CODAR totals", "codar", ".tuv", _is_codar, joint=True),
    TEXT,
)


def is_one_source(folder: Path) -> bool:
    """Whether a folder is read as a whole, and not file by file."""
    return any(known.matches(folder, b"") for known in (OPENFOAM, ZARR))


def identify(path: Source) -> Format:
    if isinstance(path, InMemory):
        return DATASET
    start = b"" if path.is_dir() else files.head(path)
    if path.suffix.lower() in (".vc7", ".im7", ".set"):
        raise UserError(f"{path} is in DaVis's own format, which is not read. Export the vectors as text or Tecplot.")
    with files.reading(path, "a flow"):
        matching = next((known for known in FORMATS if known.matches(path, start)), None)
    if matching is None:
        raise UserError(
            f"{path} is {files.foreign(start)}, which is not read as a flow. Give NetCDF, Zarr, GRIB, "
            "HDF5, MATLAB, NumPy, VTK, CODAR totals, columns of text or an OpenFOAM case."
        )
    return matching
