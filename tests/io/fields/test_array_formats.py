"""flow.h5, NetCDF, Dedalus, The Well, MATLAB and NumPy."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io import record_writing

TYX = ("time", "y", "x")


def dataset(truth, fields="uvT"):
    return xr.Dataset({n: (TYX, getattr(truth, n)) for n in fields}, {n: getattr(truth, n) for n in TYX})


def test_own_record_keeps_its_reference(tmp_path, truth, load):
    crs = CoordinateSystem({"x": "m", "y": "m", "time": "s", "T": "degC"}, (10.0, 50.0), "2020-01-01T00:00:00")
    layout = record_writing.Layout(truth.time, truth.y, truth.x, "uvT", crs)
    record_writing.write(tmp_path / "flow.h5", layout, ({n: getattr(truth, n)[i] for n in "uvT"} for i in range(4)))
    record = load(tmp_path / "flow.h5")
    truth.check(record, "uvT")
    assert record.crs == crs
    with h5py.File(tmp_path / "flow.h5", "r+") as stored:
        stored.attrs["format"] = 99
    with pytest.raises(UserError, match="format version 99"):
        load(tmp_path / "flow.h5")


def test_bare_flow_h5_on_a_cube(tmp_path, make_truth, load):
    truth = make_truth(range(4), range(4), range(4))
    with h5py.File(tmp_path / "flow.h5", "w") as stored:
        stored.update(vars(truth))
    truth.check(load(tmp_path / "flow.h5"), "uvT")


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_in_any_order_and_direction(tmp_path, truth, load, kind):
    turned = dataset(truth).transpose("x", "time", "y").isel(y=slice(None, None, -1), time=[2, 0, 1, 3])
    turned.to_netcdf(tmp_path / "a.nc", format=kind)
    truth.check(load(tmp_path / "a.nc"), "uvT")


def test_netcdf_one_file_a_frame_and_variable(tmp_path, truth, load):
    for name in "uvT":
        for index in range(4):
            dataset(truth, name).isel(time=index).to_netcdf(tmp_path / f"{name}_{9 + index}.nc")
    (tmp_path / "README.txt").write_text("About these files")
    truth.check(load(tmp_path), "uvT")
    (tmp_path / "T_10.nc").unlink()
    truth.check(record := load(tmp_path), "uvT")
    assert "T: 1" in record.notes
    with pytest.raises(UserError, match="no v"):
        load(tmp_path / "u_*.nc")


def test_netcdf_without_coordinates_or_known_names(tmp_path, truth, load):
    xr.Dataset({"a": (("nt", "ny", "nx"), truth.u), "b": (("nt", "ny", "nx"), truth.v)}).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(UserError, match=r"it has a, b.*--config.data.variables=u=NAME"):
        load(tmp_path / "a.nc")
    with pytest.raises(UserError, match="--config.data.frame_dt"):
        load(tmp_path / "a.nc", variables="u=a,v=b")
    record = load(tmp_path / "a.nc", variables="u=a,v=b", frame_dt=2, spacing=0.5)
    assert (record.u == truth.u).all() and record.x[-1] == 2.5 and record.time[-1] == 6


def test_cf_ocean_output(tmp_path, truth, load):
    def field(values, standard_name, unit):
        deep = np.stack([0 * values, values], axis=1)[:, :, ::-1]
        deep[0, 1, -1, 0] = np.nan
        return ("t", "depth", "j", "i"), deep, {"standard_name": standard_name, "units": unit}

    ocean = xr.Dataset(
        {
            "a": field(truth.u, "eastward_sea_water_velocity", "cm s-1"),
            "b": field(truth.v, "northward_sea_water_velocity", "cm s-1"),
            "thetao": field(truth.T, "sea_water_potential_temperature", "degrees_C"),
        },
        {
            "t": ("t", [24, 25, 26, 27], {"units": "hours since 2020-02-28 00:00:00"}),
            "latitude": ("j", [2.0, 1, 0, -1, -2], {"units": "degrees_north"}),
            "longitude": ("i", [357.0, 358, 359, 0, 1, 2], {"units": "degrees_east"}),
        },
    )
    packed = {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -32767}
    ocean.to_netcdf(tmp_path / "o.nc", encoding=dict.fromkeys(ocean, packed))
    with pytest.raises(UserError, match="--config.data.select=depth=INDEX"):
        load(tmp_path / "o.nc")
    record = load(tmp_path / "o.nc", select="depth=1")
    np.testing.assert_allclose(record.v[1:], truth.v[1:] / 100, atol=1e-7)
    np.testing.assert_allclose(record.T[1:], truth.T[1:])
    assert np.isnan(record.u).sum() == 1 and np.isnan(record.u[0, 0, 0])
    assert record.crs.epoch == "2020-02-29T00:00:00" and record.crs.units["T"] == "degC"
    np.testing.assert_allclose(record.time, [0, 3600, 7200, 10800])
    np.testing.assert_allclose(np.diff(record.x), 111194.93)
    np.testing.assert_allclose(record.crs.to_metres(-3, -2), (record.x[0], record.y[0]))


def test_a_vertical_plane_takes_w_as_v(tmp_path, truth, load):
    plane = dataset(truth, "uv").rename(y="z", v="w").expand_dims(y=[0.0, 1.0])
    plane.assign(v=plane.u * 0).to_netcdf(tmp_path / "a.nc")
    truth.check(load(tmp_path / "a.nc", select="y=1"))


@pytest.mark.parametrize("version", [2, 3])
def test_dedalus(tmp_path, make_truth, load, version):
    z = (1 - np.cos(np.pi * (np.arange(12) + 0.5) / 12)) / 2
    times = np.arange(11) + 0.2 * np.sin(np.arange(11))
    for number, time in enumerate(times, start=1):
        truth = make_truth([time], z)
        with h5py.File(tmp_path / f"snap_s{number}.h5", "w") as stored:
            scales = {"sim_time": stored.create_dataset("scales/sim_time", data=[time])}
            for name, values in ("x", truth.x), ("z", z):
                where = f"scales/{name}_hash_9f3" if version == 3 else f"scales/{name}/1.0"
                scales[name] = stored.create_dataset(where, data=values)
            for name, scale in scales.items():
                scale.make_scale(name)
            vector = {"velocity": np.stack([truth.u, truth.v], 1)} if version == 3 else {"u": truth.u, "w": truth.v}
            for name, values in (vector | {"b": truth.T}).items():
                task = stored.create_dataset(f"tasks/{name}", data=values.swapaxes(-1, -2))
                for axis, scale in zip((0, task.ndim - 2, task.ndim - 1), scales.values(), strict=True):
                    task.dims[axis].attach_scale(scale)
    record = load(tmp_path)
    make_truth(record.time, record.y).check(record, "uvT")
    assert record.y[[0, -1]] == pytest.approx(z[[0, -1]]) and np.ptp(np.diff(record.y)) < 1e-12
    assert "uneven" in record.notes and "stretched" in record.notes and record.time[-1] > 8.9


def test_the_well(tmp_path, make_truth, load):
    truth = make_truth(x=range(5))
    with h5py.File(tmp_path / "w.hdf5", "w") as stored:
        stored.update({f"dimensions/{name}": getattr(truth, name) for name in TYX})
        stored["dimensions"].attrs["spatial_dims"] = ["x", "y"]
        for name, values in (
            ("t0_fields/buoyancy", truth.T),
            ("t1_fields/velocity", np.stack([truth.u, truth.v], -1)),
        ):
            stored[name] = np.stack([0 * values, values]).swapaxes(2, 3)
    with pytest.raises(UserError, match="select=trajectory=INDEX"):
        load(tmp_path)
    truth.check(load(tmp_path, select="trajectory=1"), "uvT")


def test_matlab_5_and_73(tmp_path, truth, load):
    x, y = np.meshgrid(truth.x, truth.y)
    content = {
        "X": x,
        "Y": y,
        "t": truth.time[None],
        "U": truth.u.transpose(1, 2, 0),
        "V": truth.v.transpose(1, 2, 0),
    }
    scipy.io.savemat(tmp_path / "old.mat", content | {"u_mean": truth.u[0], "title": "run"})
    scipy.io.savemat(tmp_path / "struct.mat", {"piv": content}, do_compression=True)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as stored:
        stored.update({name: values.T for name, values in content.items()})
    with (tmp_path / "new.mat").open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    for name in ("old", "struct", "new"):
        truth.check(load(tmp_path / f"{name}.mat"))


def test_matlab_point_list(tmp_path, truth, load):
    order = np.random.default_rng(0).permutation(30)
    positions = np.stack(np.meshgrid(truth.x, truth.y), -1).reshape(30, 2)[order]
    u, v, p = (values.reshape(4, 30).T[order] for values in (truth.u, truth.v, truth.T))
    content = {"X_star": positions, "U_star": np.stack([u, v], 1), "p_star": p, "t": truth.time[:, None]}
    scipy.io.savemat(tmp_path / "wake.mat", content)
    truth.check(record := load(tmp_path / "wake.mat"))
    np.testing.assert_allclose(record.p, truth.T)


def test_scattered_points_leave_a_body_empty(tmp_path, make_truth, load):
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    x, y = x[np.hypot(x, y) > 0.5], y[np.hypot(x, y) > 0.5]
    np.savez(tmp_path / "a.npz", x=x, y=y, u=1 + x + 10 * y, v=2 - x + 3 * y)
    record = load(tmp_path / "a.npz", columns=21)
    fluid = np.isfinite(record.u)
    np.testing.assert_allclose(record.u[fluid], make_truth([0], record.y, record.x).u[fluid], atol=1e-5)
    assert len(record.x) == 21 and not fluid[0, 8:13, 8:13].any() and fluid.mean() > 0.55


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, truth, load, save):
    axes = {"t": truth.time, "y": truth.y, "x": truth.x}
    save(tmp_path / "a.npz", **axes, u=truth.u, v=np.asfortranarray(truth.v), T=truth.T.T, meta=np.array({}))
    save(tmp_path / "b.npz", **axes, U=np.stack([truth.u, truth.v], -1))
    truth.check(load(tmp_path / "a.npz"), "uvT")
    truth.check(load(tmp_path / "b.npz"))


def test_a_square_grid_needs_the_axis_order(tmp_path, make_truth, load):
    truth = make_truth(x=range(5))
    np.savez(tmp_path / "a.npz", t=truth.time, x=truth.x, y=truth.y, u=truth.u.T, v=truth.v.T)
    with pytest.raises(UserError, match="--config.data.axes=x,y,time"):
        load(tmp_path / "a.npz")
    truth.check(load(tmp_path / "a.npz", axes="x,y,time"))


@pytest.mark.parametrize("kept", [0.02, 0.5, 0.97])
@pytest.mark.parametrize("name", ["classic.nc", "four.nc", "a.mat", "a.npz"])
def test_truncated_files(tmp_path, truth, load, name, kept):
    path = tmp_path / name
    if path.suffix == ".nc":
        dataset(truth).to_netcdf(path, format="NETCDF4" if name == "four.nc" else "NETCDF3_CLASSIC")
    else:
        scipy.io.savemat(path, vars(truth)) if path.suffix == ".mat" else np.savez(path, **vars(truth))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(UserError, match="truncated"):
        load(path)


@pytest.mark.parametrize("shape", [(2, 10**6, 10**6), (10**10, 4, 4), (10**6, 4000, 4000)])
def test_absurd_sizes(tmp_path, load, shape):
    with h5py.File(tmp_path / "a.h5", "w") as stored:
        for name in "uv":
            stored.create_dataset(name, shape, "f4", chunks=(1, 4, 4))
    with pytest.raises(UserError, match="the limit is"):
        load(tmp_path / "a.h5", axes="time,y,x", frame_dt=1)
