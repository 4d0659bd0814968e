"""A small flow that is linear in every coordinate, so that any mixed-up axis changes its values."""

import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from t2f_jax.io.fields.reading import open_flow
from t2f_jax.io.parsing.options import ImportOptions


class Truth:
    def __init__(self, time=(0, 0.5, 1, 1.5), y=(1, 1.5, 2, 2.5, 3), x=(0, 2, 4, 6, 8, 10)):
        self.time, self.y, self.x = (np.array(axis, float) for axis in (time, y, x))
        t, y, x = np.meshgrid(self.time, self.y, self.x, indexing="ij")
        self.u, self.v, self.T = 1 + x + 10 * y + 100 * t, 2 - x + 3 * y - t, 5 + 2 * x - y + t

    def check(self, record, fields="uv"):
        for name in ("time", "y", "x", *fields):
            np.testing.assert_allclose(getattr(record, name), getattr(self, name), 1e-5, 1e-5, err_msg=name)


@pytest.fixture(scope="session")
def make_truth():
    return Truth


@pytest.fixture
def truth():
    return Truth()


@pytest.fixture
def plain(truth):
    """The truth as a Dataset."""
    axes = ("time", "y", "x")
    return xr.Dataset({n: (axes, getattr(truth, n).copy()) for n in "uv"}, {a: getattr(truth, a) for a in axes})


@pytest.fixture(scope="session")
def load():
    """Imports a path or a Dataset to a namespace of axes, (time, y, x) fields, reference and joined notes."""

    def load(path, **options):
        with open_flow(path, ImportOptions(**options)) as flow:
            frames, layout = list(flow.frames()), flow.layout
        fields = {name: np.stack([frame[name] for frame in frames]) for name in layout.fields}
        assert all(field.shape == layout.shape and field.dtype == np.float32 for field in fields.values())
        return SimpleNamespace(**vars(layout), **fields, notes=" ".join(flow.notes))

    return load


@pytest.fixture(scope="session")
def unpack(tmp_path_factory):
    """A fresh copy of an archive in written/."""

    def unpack(name):
        folder = tmp_path_factory.mktemp(name)
        with tarfile.open(Path(__file__).parent / f"written/{name}.tar.gz") as archive:
            archive.extractall(folder, filter="data")
        return folder

    return unpack


@pytest.fixture(scope="session")
def grib_message():
    """Has ecCodes add one message to a file."""

    def write(path, edition, values, **keys):
        import eccodes

        message = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
        for key, value in (keys | {"bitsPerValue": 24, "bitmapPresent": 1}).items():
            eccodes.codes_set(message, key, value)
        eccodes.codes_set_values(message, np.nan_to_num(values, nan=9999).ravel())
        with path.open("ab") as file:
            eccodes.codes_write(message, file)
        eccodes.codes_release(message)

    return write


@pytest.fixture(scope="session")
def write_grib(grib_message):
    """Adds a truth whose x and y are degrees and whose times are whole hours, from north to south."""

    def write(path, truth, edition=2, by_column=0, **changes):
        keys = {"Ni": len(truth.x), "Nj": len(truth.y), "jPointsAreConsecutive": by_column}
        for name, letter, axis in ("longitude", "i", truth.x), ("latitude", "j", truth.y[::-1]):
            keys |= {f"{name}OfFirstGridPointInDegrees": axis[0], f"{name}OfLastGridPointInDegrees": axis[-1]}
            keys[f"{letter}DirectionIncrementInDegrees"] = abs(axis[1] - axis[0])
        keys |= {"dataDate": 20210701, "dataTime": 0, "level": 500} | changes
        for name in "uvT":
            for hour, values in zip(truth.time, getattr(truth, name)[:, ::-1], strict=True):
                grib_message(
                    path, edition, values.T if by_column else values, **keys, shortName=name.lower(), step=int(hour)
                )

    return write


@pytest.fixture(scope="session")
def write_vtk():
    """Has VTK write one frame of a truth, as the kind of data set that the file's suffix stands for."""

    def write(path, truth, frame, kind="", on_cells=False, axes=(0, 1), extra=None):
        from vtkmodules import vtkCommonDataModel as model
        from vtkmodules import vtkFiltersCore, vtkFiltersGeneral, vtkFiltersGeometry, vtkIOLegacy, vtkIOXML
        from vtkmodules.util.numpy_support import numpy_to_vtk

        lines = [np.zeros(1)] * 3
        for axis, values in zip(axes, (truth.x, truth.y), strict=True):
            half = (values[1] - values[0]) / 2
            lines[axis] = np.append(values - half, values[-1] + half) if on_cells else values
        data = model.vtkRectilinearGrid()
        data.SetDimensions(*map(len, lines))
        for letter, line in zip("XYZ", lines, strict=True):
            getattr(data, f"Set{letter}Coordinates")(numpy_to_vtk(line, deep=True))
        velocity = np.full((truth.u[frame].size, 3), 7.0)
        velocity[:, axes] = np.column_stack([truth.u[frame].ravel(), truth.v[frame].ravel()])
        for name, values in {"Velocity": velocity, "Temperature": truth.T[frame].ravel(), **(extra or {})}.items():
            array = numpy_to_vtk(np.asarray(values, float), deep=True)
            array.SetName(name)
            (data.GetCellData() if on_cells else data.GetPointData()).AddArray(array)
        triangulate = vtkFiltersCore.vtkAppendFilter, vtkFiltersGeneral.vtkDataSetTriangleFilter
        steps = {
            ".vtr": [],
            ".vts": [vtkFiltersGeneral.vtkRectilinearGridToPointSet],
            ".vtu": [*triangulate],
            ".vtp": [*triangulate, vtkFiltersGeometry.vtkGeometryFilter],
        }
        for step in steps[kind or path.suffix]:
            algorithm = step()
            algorithm.SetInputData(data)
            algorithm.Update()
            data = algorithm.GetOutput()
        writer = vtkIOLegacy.vtkDataSetWriter() if path.suffix == ".vtk" else vtkIOXML.vtkXMLDataSetWriter()
        writer.SetFileName(str(path))
        writer.SetInputData(data)
        assert writer.Write()

    return write
