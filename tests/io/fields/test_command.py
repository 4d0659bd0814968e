"""Every format through the t2f command, in a process that has imported nothing else.

Each file is written by its format's own library, or was written by its own program; see written/.
"""

import json
import os
import subprocess
import sys

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import xarray as xr

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
TYX = ("time", "y", "x")
FORMATS = (
    "dedalus3", "dedalus2", "netcdf3", "netcdf4", "hdf5", "well", "zarr2", "zarr3", "grib1", "grib2", "matlab5",
    "matlab73", "pivlab", "npz", "npy", "vtu", "vtk", "pvd", "openfoam", "openpiv", "davis10", "tecplot", "fvcom",
)  # fmt: skip
# Formats whose programs are not free, or no longer install: files laid out as their documents say.
IMITATED = {
    "dedalus2": "dedalus2_merged",
    "pivlab": "pivlab_frames",
    "davis10": "davis10_text",
    "fvcom": "fvcom_triangles",
}
# Each command in turn, as `t2f` runs it.
IN_TURN = "import json, sys; from t2f_jax import cli; sys.exit(any(map(cli.main, json.loads(sys.argv[1]))))"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, unpack, make_truth, write_grib, write_vtk):
    """For each format: its input, its options, and u at some (frame, x, y)."""
    folder, truth = tmp_path_factory.mktemp("formats"), make_truth(range(3))
    dataset = xr.Dataset({n: (TYX, getattr(truth, n)) for n in "uv"}, {a: getattr(truth, a) for a in TYX})

    def well(path):
        with h5py.File(path, "w") as file:
            file.update({f"dimensions/{axis}": getattr(truth, axis) for axis in TYX})
            file["t1_fields/velocity"] = np.stack([truth.u, truth.v], -1).swapaxes(1, 2)[None]

    def hdf5(path):
        with h5py.File(path, "w") as file:
            file.update(vars(truth))

    def frames(suffix, listed=False):
        def write(path):
            path.mkdir()
            for frame in range(3):
                write_vtk(path / f"{frame}{suffix}", truth, frame, ".vtu")
            entries = "".join(f'<DataSet timestep="{frame}" file="{frame}{suffix}"/>' for frame in range(3))
            if listed:
                (path / "a.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')

        return write

    writers = {
        "netcdf3.nc": lambda path: dataset.to_netcdf(path, format="NETCDF3_64BIT"),
        "netcdf4.nc": dataset.to_netcdf,
        "hdf5.h5": hdf5,
        "well.hdf5": well,
        "zarr2": lambda path: dataset.to_zarr(path, zarr_format=2),
        "zarr3": lambda path: dataset.to_zarr(path, zarr_format=3),
        "grib1.grb": lambda path: write_grib(path, truth, 1),
        "grib2.grb": lambda path: write_grib(path, truth, 2),
        "matlab5.mat": lambda path: scipy.io.savemat(path, vars(truth)),
        "matlab73.mat": lambda path: hdf5storage.savemat(str(path), vars(truth)),
        "npz.npz": lambda path: np.savez(path, **vars(truth)),
        "npy.npy": lambda path: np.save(path, np.stack([truth.u, truth.v], -1)),
        "vtu": frames(".vtu"),
        "vtk": frames(".vtk"),
        "pvd": frames(".vtu", listed=True),
    }
    paths = {}
    for name, write in writers.items():
        write(folder / name)
        options = {"frame_dt": 1} if name in ("vtu", "vtk", "npy.npy") else {}
        options |= {"axes": "time,y,x,component"} if name == "npy.npy" else {}
        paths[name.split(".")[0]] = folder / name, options, (2, None, None, truth.u[2, -1, -1])
    cases, text, foam = unpack("cases"), unpack("text") / "text", unpack("openfoam")
    for name, stored in IMITATED.items():
        case = json.loads((cases / stored / "case.json").read_text("utf-8"))
        paths[name] = cases / stored / case["input"], case.get("options", {}), case["points"][0][1:5]
    last_cell = float((foam / "whole/0.2/U").read_text().split("boundaryField")[0].split("(")[-1].split()[0])
    return paths | {
        "dedalus3": (unpack("dedalus") / "virtual", {}, (2, 1.0, 0.5, 2.0)),
        "openfoam": (foam / "decomposed", {}, (3, None, None, last_cell)),
        "openpiv": (text / "openpiv*", {"frame_dt": 0.5}, (3, 10, 3, 191)),
        "tecplot": (text / "zones.dat", {}, (3, 10, 3, 191)),
    }


def flags(source, options, workdir):
    given = [f"--config.data.{name}={value}" for name, value in options.items()]
    return ["--config=own_data", "--mode=import", f"--input={source}", f"--workdir={workdir}", *given]


def check(workdir, frame, x, y, value):
    """At the last cell, if no position is given."""
    with xr.open_dataset(workdir / "flow.h5", engine="netcdf4") as record:
        actual = record.u[frame, -1, -1] if x is None else record.u[frame].interp(x=x, y=y)
        assert float(actual) == pytest.approx(value, rel=1e-3), workdir.name


def test_every_format_in_turn_on_a_cp1252_console(inputs, tmp_path):
    """Dedalus comes first, before anything else has used h5py. Its work folder's name is not in cp1252."""
    commands = [flags(*inputs[name][:2], tmp_path / f"流 {name}") for name in FORMATS]
    source = inputs["npz"][0].with_name("渦 ∇.npz")
    source.write_bytes(inputs["npz"][0].read_bytes())
    commands.append(flags(source, {}, tmp_path / "named"))
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", IN_TURN, json.dumps(commands)], capture_output=True, env=environment)
    assert done.returncode == 0 and b"Reading \\u6e26 \\u2207.npz" in done.stdout, done.stderr.decode("cp1252")
    for name in FORMATS:
        check(tmp_path / f"流 {name}", *inputs[name][2])


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_a_format_in_a_process_of_its_own(inputs, spawn, tmp_path, name):
    source, options, expected = inputs[name]
    process = spawn(*flags(source, options, tmp_path / name))
    text, _ = process.communicate()
    assert process.returncode == 0, text
    check(tmp_path / name, *expected)
