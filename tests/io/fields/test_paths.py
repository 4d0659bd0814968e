"""Every format opens in a folder under ~ whose name has square brackets and is not UTF-8."""

import os
import shutil

import numpy as np
import pytest
import scipy.io

import t2f_jax
from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.archive import open_archive


@pytest.fixture
def odd(tmp_path, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    try:
        (folder := tmp_path / os.fsdecode(b"run[1] \xe9t\xe9")).mkdir()
    except (OSError, UnicodeError):  # macOS and Windows have no such names
        (folder := tmp_path / "run[1] été").mkdir()
    return folder


@pytest.mark.parametrize("suffix", ["nc", "cdf", "h5", "zarr", "npz", "mat", "csv", "vtr", "grib2"])
def test_odd_paths(tmp_path, odd, make_truth, plain, write_vtk, write_grib, suffix):
    path, truth, last = tmp_path / f"a.{suffix}", make_truth(), -1
    if suffix in ("nc", "cdf", "h5"):
        plain.to_netcdf(path, format="NETCDF3_CLASSIC" if suffix == "cdf" else "NETCDF4")
    elif suffix == "zarr":
        plain.to_zarr(path, consolidated=False)
    elif suffix in ("npz", "mat"):
        np.savez(path, **vars(truth)) if suffix == "npz" else scipy.io.savemat(path, vars(truth))
    elif suffix == "csv":
        plain.to_dataframe().to_csv(path)
    elif suffix == "vtr":
        write_vtk(path, truth, last)
    else:
        write_grib(path, truth := make_truth(time=(0, 1)))
    name = f"{odd.name}.{suffix}"
    shutil.move(path, odd / name)
    for source in f"~/{odd.name}/{name}", f"~/{odd.name}", f"~/{odd.name}/run[1]*", f"~/{odd.name}/[r]un*":
        record = t2f_jax.read_flow(source)
        np.testing.assert_allclose(record.u[last], truth.u[last], 1e-5)
    record.to_netcdf(tmp_path / "with its notes.nc")
    assert open_archive(source).bounds[3] == 3


def test_an_openfoam_case_in_an_odd_folder(odd, unpack, load):
    case = next(unpack("cases").glob("openfoam_partly_reconstructed/*/"))
    expected = load(case).u
    np.testing.assert_array_equal(load(shutil.move(case, odd)).u, expected)


def test_a_name_that_only_looks_like_a_home(load):
    with pytest.raises(UserError, match="does not exist"):
        load("~nobody of that name.nc")
