"""A refusal names its true cause."""

import os
import struct
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import search

HOLDER = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"


@pytest.mark.skipif(os.environ.get("HDF5_USE_FILE_LOCKING") == "FALSE", reason="HDF5 is told to take no locks")
def test_a_file_that_another_program_is_writing(tmp_path, plain, truth, load):
    plain.to_netcdf(path := tmp_path / "a.nc")
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(UserError, match="is locked: another program"):
            load(path)
    truth.check(load(path))


@pytest.mark.parametrize(
    "fault", [lambda *_: None.shape, lambda *_: np.ones(3).reshape(2), lambda arrays, *_: arrays[0].fetch((9,) * 5)]
)
def test_a_bug_is_not_blamed_on_the_file(tmp_path, plain, load, monkeypatch, fault):
    plain.to_netcdf(tmp_path / "a.nc")
    monkeypatch.setattr(search, "assemble", fault)
    with pytest.raises(UserError, match="This is a bug in t2f-jax") as refusal:
        load(tmp_path / "a.nc")
    assert "damaged" not in str(refusal.value) and refusal.value.__cause__ is not None


@pytest.mark.parametrize("settings", [{}, {"chunks": (1, 500, 500)}, {"chunks": (1, 500, 500), "fillvalue": np.nan}])
def test_a_hollow_file(tmp_path, load, settings):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in "uv":
            file.create_dataset(name, (10**5, 1000, 1000), "f4", **settings)
    with pytest.raises(UserError, match="is hollow: /u declares .* only 0%"):
        load(tmp_path / "a.h5", axes="time,y,x", frame_dt=1)


def test_a_hollow_netcdf_file_and_zarr_store(tmp_path, load):
    import netCDF4
    import zarr

    with netCDF4.Dataset(tmp_path / "a.nc", "w") as dataset:
        for dim, size in ("time", 10**5), ("y", 1000), ("x", 1000):
            dataset.createDimension(dim, size)
        for name in "uv":
            dataset.createVariable(name, "f4", ("time", "y", "x"), zlib=True)
            zarr.open_group(tmp_path / "a.zarr").create_array(name, shape=(10**5, 1000, 1000), dtype="f4")
    for name in "a.nc", "a.zarr":
        with pytest.raises(UserError, match="hollow"):
            load(tmp_path / name, axes="time,y,x", frame_dt=1)


def test_frames_that_were_never_written_are_not_zeros(tmp_path, truth, load):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(time=truth.time, y=truth.y, x=truth.x)
        for name in "uv":
            file.create_dataset(name, truth.u.shape, "f4", chunks=(1, 3, 3))[:3] = getattr(truth, name)[:3]
    with pytest.raises(UserError, match="only 75% of its values.*frames="):
        load(tmp_path / "a.h5")
    assert (load(tmp_path / "a.h5", frames=":3").u == truth.u[:3]).all()


@pytest.mark.parametrize(
    "declared, cause", [(3 * 2**30, "inflates to 3,221,225,472 bytes"), (200, "past its stated size")]
)
def test_a_matlab_struct_that_inflates_past_the_limit(tmp_path, load, declared, cause):
    scipy.io.savemat(path := tmp_path / "a.mat", {"piv": {"u": np.zeros((300, 300))}})
    content = path.read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, declared) + content[136:])
    path.write_bytes(content[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(UserError, match=f"{cause}.*-v7.3"):
        load(path)


@pytest.mark.parametrize("name, start, library", [("a.grib", b"GRIB\0\0\0\2", "cfgrib"), ("a/.zgroup", b"{}", "zarr")])
def test_a_missing_library_comes_with_its_install_command(tmp_path, load, monkeypatch, name, start, library):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(start)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(UserError, match=r'pip install "\.\[readers\]"'):
        load(tmp_path)
