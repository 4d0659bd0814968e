"""t2f_jax.read_flow, on files and on Datasets in memory."""

import cftime
import numpy as np
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io import record_writing

AXES = ("time", "y", "x")


@pytest.fixture
def ocean(truth):
    dims = ("time", "depth", "lat", "lon")
    fields = {"uo": (truth.u, "cm/s"), "vo": (truth.v, "cm/s"), "thetao": (truth.T, "degC")}
    time = np.datetime64("2024-03-01T06") + np.timedelta64(90, "m") * np.arange(4)
    return xr.Dataset(
        {name: (dims, np.stack([f, 0 * f], 1), {"units": unit}) for name, (f, unit) in fields.items()},
        {"time": time, "lat": 40 + truth.y / 10, "lon": truth.x / 10},
    )


def same(actual, expected):
    xr.testing.assert_identical(actual.assign_attrs(notes=""), expected.assign_attrs(notes=""))


def test_a_dataset_a_path_and_a_glob_give_one_record(plain, truth, tmp_path):
    flow = t2f_jax.read_flow(plain.transpose("x", "time", "y").isel(y=slice(None, None, -1)))
    for name in (*AXES, "u", "v"):
        np.testing.assert_allclose(flow[name], getattr(truth, name))
    plain.to_netcdf(tmp_path / "a.nc")
    same(t2f_jax.read_flow(tmp_path / "a.nc"), flow)
    same(t2f_jax.read_flow(f"{tmp_path}/*.nc"), flow)


def test_the_result_is_a_source_of_the_same_record(ocean, truth, tmp_path):
    flow = t2f_jax.read_flow(ocean, select={"depth": 0})
    np.testing.assert_allclose(flow.u, truth.u / 100, 1e-6)
    np.testing.assert_allclose(flow.lon, ocean.lon, atol=1e-9)
    np.testing.assert_array_equal(xr.decode_cf(flow).time, ocean.time)
    flow.to_netcdf(tmp_path / "a.nc")
    for source in flow, xr.decode_cf(flow), tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc"):
        same(t2f_jax.read_flow(source), flow)
    part = {"time": slice(1, None), "x": slice(2, None)}
    xr.testing.assert_allclose(t2f_jax.read_flow(xr.decode_cf(flow).isel(part)), flow.isel(part))


def test_a_projected_record_keeps_its_map(truth, tmp_path):
    crs = CoordinateSystem.around([170, -170], [88, 89], {"time": "s", "x": "m", "y": "m"}, "2020-01-01T00:00:00")
    frames = ({"u": u, "v": v} for u, v in zip(truth.u, truth.v, strict=True))
    record_writing.write(tmp_path / "flow.h5", record_writing.Layout(truth.time, truth.y, truth.x, "uv", crs), frames)
    flow = t2f_jax.read_flow(tmp_path / "flow.h5")
    assert crs.projection in flow.attrs["reference"] and flow.crs.grid_mapping_name == "stereographic"
    same(t2f_jax.read_flow(flow), flow)
    same(t2f_jax.read_flow(xr.load_dataset(tmp_path / "flow.h5", engine="netcdf4")), flow)


def test_a_record_whose_units_were_changed_is_converted_again(plain):
    flow = t2f_jax.read_flow(plain, units="x=m,u=m/s,time=s")
    changed = flow.assign(u=(100 * flow.u).assign_attrs(units="cm/s"))
    np.testing.assert_allclose(t2f_jax.read_flow(changed).u, flow.u, 1e-6)


def test_undecoded_values_durations_and_model_calendars(plain, truth):
    packed = plain.assign(u=(2 * plain.u).astype("i2").assign_attrs(scale_factor=0.5, _FillValue=22))
    assert np.array_equal(t2f_jax.read_flow(packed).u, np.where(truth.u == 11, np.nan, truth.u), equal_nan=True)
    for time in np.arange(4).astype("m8[D]"), cftime.num2date(range(57, 61), "days since 2000-01-01", "360_day"):
        flow = t2f_jax.read_flow(plain.assign_coords(time=time), units="x=m,u=m/s")
        np.testing.assert_allclose(flow.time, 86400 * np.arange(4))


def test_mistakes_are_named_by_keyword(plain, ocean):
    with pytest.raises(t2f_jax.UserError, match="framedt is not an option.*frame_dt"):
        t2f_jax.read_flow(plain, framedt=1)
    with pytest.raises(t2f_jax.UserError, match='select="depth=INDEX"'):
        t2f_jax.read_flow(ocean)
    with pytest.raises(t2f_jax.UserError, match="not a DataArray"):
        t2f_jax.read_flow(plain.u)
    with pytest.warns(t2f_jax.TrackWarning, match='No unit is known for time.*units="time=h'):
        assert t2f_jax.read_flow(plain, units={"x": "m"}, frames=slice(1, 3), missing=-1).sizes["time"] == 2
