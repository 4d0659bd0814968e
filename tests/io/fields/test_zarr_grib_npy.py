"""Zarr, GRIB and .npy, as zarr, ecCodes and NumPy write them."""

import shutil

import numpy as np
import pyproj
import pytest
import zarr

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.inputs import input_files

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, plain, truth, load, version):
    plain.u[1, 0, 0] = np.nan
    packed = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -7, "chunks": (3, 2, 4)}
    plain.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"u": packed, "v": {"_FillValue": 77.0}})
    shutil.make_archive(tmp_path / "b", "zip", tmp_path / "a.zarr")
    truth.u[1, 0, 0] = np.nan
    truth.check(load(tmp_path / "a.zarr"))
    truth.check(load(tmp_path / "b.zip"))
    assert len(input_files(str(tmp_path / "a.zarr"))) > 15


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_is_one_array(tmp_path, truth, load, version):
    zarr.save_array(tmp_path, np.stack([truth.u, truth.v], -1), zarr_format=version)
    assert (load(tmp_path, axes="time,y,x,component", frame_dt=1).v == truth.v).all()


def test_one_store_a_span_of_time(tmp_path, plain, truth, load):
    for index in range(2):
        plain.isel(time=[2 * index, 2 * index + 1]).to_zarr(tmp_path / f"day{index}.zarr")
    truth.check(load(tmp_path))
    truth.check(load(tmp_path / "day*"))


def test_lost_and_cut_chunks(tmp_path, truth, load):
    group = zarr.open_group(tmp_path, zarr_format=2)
    for name in ("time", "y", "x", "u", "v"):
        values = getattr(truth, name)
        group.create_array(name, data=values, chunks=(1, 5, 6)[-values.ndim :], fill_value=0.0 if name == "u" else None)
    truth.check(load(tmp_path))
    (tmp_path / "u/2.0.0").unlink()
    assert "Warning: u in" in load(tmp_path).notes
    (tmp_path / "v/2.0.0").write_bytes((tmp_path / "v/2.0.0").read_bytes()[:20])
    with pytest.raises(UserError, match="truncated"):
        load(tmp_path)
    (tmp_path / "v/2.0.0").unlink()
    with pytest.raises(UserError, match="only 3 of its 4 chunks"):
        load(tmp_path)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("by_column", [0, 1])
def test_grib(tmp_path, make_truth, write_grib, load, edition, by_column):
    truth = make_truth(range(4))
    truth.u[1, 0, 0] = np.nan
    write_grib(tmp_path / "a.grb", truth, edition, by_column=by_column)
    record = load(tmp_path)
    assert record.crs.epoch == "2021-07-01T00:00:00" and record.time[1] == 3600
    np.testing.assert_allclose(record.crs.to_degrees(record.x[1], record.y[1]), (2, 1.5))
    np.testing.assert_allclose([record.u, record.v, record.T], [truth.u, truth.v, truth.T], atol=1e-3)
    assert [path.name for path in tmp_path.iterdir()] == ["a.grb"]


def test_grib_with_choices(tmp_path, make_truth, write_grib, load):
    truth, other, path = make_truth(range(4)), make_truth(range(10, 14)), tmp_path / "a.grb"
    other.time = truth.time
    write_grib(path, truth)
    write_grib(path, other, level=850)
    with pytest.raises(UserError, match=r"2 levels \(0: 500, 1: 850\).*select=level=INDEX"):
        load(path)
    np.testing.assert_allclose(load(path, select="level=1").T, other.T, atol=1e-3)
    write_grib(path, other, dataTime=200)
    with pytest.raises(UserError, match="2 forecasts"):
        load(path, select="level=0")
    assert load(path, select="level=0,forecast=1").crs.epoch == "2021-07-01T02:00:00"
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(UserError, match="truncated"):
        load(path)


@pytest.mark.parametrize("relative", [0, 1])
def test_grib_on_the_lambert_grid_of_hrrr(tmp_path, grib_message, load, relative):
    grid = {"gridType": "lambert", "Nx": 12, "Ny": 9, "DxInMetres": 3000, "DyInMetres": 3000, "shapeOfTheEarth": 6}
    grid |= {"latitudeOfFirstGridPointInDegrees": 40, "longitudeOfFirstGridPointInDegrees": 238, "LoVInDegrees": 262.5}
    grid |= dict.fromkeys(["Latin1InDegrees", "Latin2InDegrees", "LaDInDegrees"], 38.5)
    grid |= {"jScansPositively": 1, "uvRelativeToGrid": relative}
    lambert = pyproj.Proj("+proj=lcc +lat_1=38.5 +lat_0=38.5 +lon_0=262.5 +R=6371229")
    x, y = np.meshgrid(*(start + 3000 * np.arange(n) for start, n in zip(lambert(238, 40), (12, 9), strict=True)))
    turn = np.deg2rad(lambert.get_factors(*lambert(x, y, inverse=True)).meridian_convergence)
    wind = (8 - 5j) * np.exp(1j * turn * relative)
    for name, values in ("u", wind.real), ("v", wind.imag):
        grib_message(tmp_path / "hrrr.t00z", 2, values, **grid, shortName=name)
    record = load(tmp_path)
    assert np.nanmax(abs(record.u + 1j * record.v - (8 - 5j))) < 5e-3 and np.isfinite(record.u).mean() > 0.5


def test_npy(tmp_path, truth, load):
    np.save(tmp_path / "run.npy", np.asfortranarray(np.stack([truth.u, truth.v])))
    with pytest.raises(UserError, match="--config.data.axes"):
        load(tmp_path)
    assert (load(tmp_path, axes="component,time,y,x", frame_dt=1).v == truth.v).all()
    (tmp_path / "run.npy").unlink()
    for name in "xyt":
        np.save(tmp_path / name, getattr(truth, {"t": "time"}.get(name, name)))
    np.save(tmp_path / "a.npy", truth.u), np.save(tmp_path / "b.npy", truth.v)
    with pytest.raises(UserError, match="variables=u=a,v=NAME"):
        load(tmp_path)
    truth.check(load(tmp_path, variables="u=a,v=b"))
    assert len(input_files(str(tmp_path))) == 5


def test_npy_one_file_a_frame(tmp_path, truth, load):
    for frame in range(4):
        np.save(tmp_path / f"u_{frame + 8}", truth.u[frame]), np.save(tmp_path / f"v_{frame + 8}", truth.v[frame])
    assert (load(tmp_path, axes="y,x", frame_dt=1).v == truth.v).all()
    (tmp_path / "u_9.npy").write_bytes((tmp_path / "u_9.npy").read_bytes()[:-8])
    with pytest.raises(UserError, match="u_9.npy .*truncated"):
        load(tmp_path, axes="y,x", frame_dt=1)
    np.save(tmp_path / "u_9.npy", np.array([{}]))
    with pytest.raises(UserError, match="nothing is unpickled"):
        load(tmp_path, axes="y,x", frame_dt=1)
