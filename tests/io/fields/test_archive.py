"""Boxes of an archive, against the formula that wrote it and against read_flow."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.archive import open_archive

DATES = np.datetime64("2024-03-01", "us") + np.array([0, 1, 2, 7, 900]).astype("timedelta64[h]")


def current(frame, lon, lat):
    return np.sin(np.deg2rad(lon)) + 0.1 * frame + 0 * lat, np.cos(np.deg2rad(lon)) + lat / 100


def ocean(lon, lat):
    """On axes, or on a curved grid."""
    curved = np.ndim(lon) == 2
    dims = ("time", "j", "i") if curved else ("time", "lat", "lon")
    u, v = np.broadcast_arrays(*current(np.arange(5)[:, None, None], lon, lat if curved else lat[:, None]))
    fields = {"uo": (u, "eastward"), "vo": (v, "northward")}
    return xr.Dataset(
        {
            n: (dims, 100 * a, {"units": "cm/s", "standard_name": f"{d}_sea_water_velocity"})
            for n, (a, d) in fields.items()
        },
        {"time": DATES, "lon": (dims[1:] if curved else "lon", lon), "lat": (dims[1:] if curved else "lat", lat)},
    )


def check(subset, box, frames, tolerance=1e-3):
    lon, lat = (a.ravel() for a in np.meshgrid(np.linspace(*box[:2], 7), np.linspace(*box[2:], 7)))
    position = np.stack(subset.crs.to_metres(lon, lat), -1)
    assert subset.grid.holds(position).all() and subset.velocity.dtype == np.float32
    for frame, velocity in zip(frames, subset.velocity, strict=True):
        east = subset.crs.eastward(lon, lat)
        sampled = subset.grid.sample(velocity, position) @ [1, 1j] * abs(east) / east
        np.testing.assert_allclose([sampled.real, sampled.imag], current(frame, lon, lat), atol=tolerance)


@pytest.mark.parametrize("lon", [np.arange(0, 360, 2.0), np.arange(-180, 181, 2.0)])
@pytest.mark.parametrize("kind", ["dataset", "nc", "zarr"])
def test_boxes_across_the_seams_of_a_global_archive(tmp_path, lon, kind):
    source = ocean(lon, np.arange(80, -81, -2.0))
    if kind == "nc":
        source[{"time": slice(2)}].to_netcdf(tmp_path / "a1.nc")
        source[{"time": slice(2, 5)}].to_netcdf(tmp_path / "a2.nc")
        source = tmp_path / "a*.nc"
    elif kind == "zarr":
        pytest.importorskip("zarr")
        source.to_zarr(source := tmp_path / "a.zarr", consolidated=False)
    archive = open_archive(open_archive(source).source)
    np.testing.assert_array_equal(archive.time, DATES)
    assert archive.degrees and archive.bounds == (lon[0], lon[0] + 360, -80, 80) and archive.units["u"] == "m/s"
    for box in (-5, 3, 50, 55), (355, 363, 50, 55), (175, 187, -3, 3), (-0.7, -0.6, 10.1, 10.2):
        subset = archive.read(box, range(1, 4))
        check(subset, box, range(1, 4))
        assert subset.grid.nx <= 11
    check(archive.read((175, -173, -3, 3), range(1)), (175, 187, -3, 3), range(1))
    assert archive.read((0, 5, 85, 88), range(1)) is None


@pytest.mark.parametrize("kind", ["axes", "curved", "record", "polar record"])
def test_a_region_gives_what_it_shares_with_a_box(kind):
    lon, lat = np.arange(290, 310, 0.25), np.arange(35, 50, 0.25)
    if kind == "curved":
        lon, lat = lon + 0.2 * (lat[:, None] - 42), lat[:, None] - 0.1 * (lon - 300)
    source = ocean(lon, lat)[{"time": slice(3)}]
    if "record" in kind:
        source = t2f_jax.read_flow(source, map="stereographic" if "polar" in kind else None)
    archive = open_archive(source)
    np.testing.assert_array_equal(archive.time, DATES[:3])
    subset = archive.read((-62, -60, 41, 42), range(2, 3))
    check(subset, (-62, -60, 41, 42), [2])
    assert subset.grid.nx < 20
    check(archive.read((-180, 180, -90, 90), range(1)), (-65, -55, 38, 46), [0])
    assert archive.read((100, 140, 41, 42), range(1)) is None


def test_a_plane_with_a_mask_equals_read_flow(plain):
    plain["mask_rho"] = plain.x + plain.y > 3.2
    plain = plain.where(plain.mask_rho, 0).isel(y=slice(None, None, -1))
    plain.x.attrs["units"] = "km"
    record, archive = t2f_jax.read_flow(plain, units="u=m/s,time=s"), open_archive(plain)
    subset = archive.read((-1e9, 3000, 0, 1e9), range(4))
    assert not archive.degrees and archive.bounds == (0, 1e4, 1e3, 3e3) and np.isnan(subset.velocity).any()
    np.testing.assert_array_equal(subset.velocity, np.stack([record.u, record.v], 1)[..., :4])


def test_one_frame_is_steady_only_without_a_time(plain):
    steady = plain.isel(time=1, drop=True)
    assert open_archive(steady).time is None and open_archive(t2f_jax.read_flow(steady)).time is None
    assert open_archive(plain.isel(time=[1])).time.tolist() == [0.5]
    np.testing.assert_array_equal(open_archive(steady).read((0, 10, 1, 3), range(1)).velocity[0, 0], steady.u)


def test_years_of_a_fine_global_grid_and_no_open_file(tmp_path):
    """Whole, it would be 45 TB. Writing to a file fails while it is open for reading."""
    axes = {"time": np.arange(35000.0), "lat": np.arange(-4500, 4500) / 50, "lon": np.arange(18000) / 50}
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, values in axes.items():
            file.createVariable(name, "f8", file.createDimension(name, len(values)))[:] = values
        for name, value in ("u", 0.5), ("v", 0.25):
            file.createVariable(name, "f4", tuple(axes), chunksizes=(1, 100, 100))[20000, 4500:4600, :100] = value
    archive = open_archive(tmp_path / "a.nc")
    velocity = archive.read((0.5, 1, 0.5, 1), range(20000, 20002)).velocity
    assert (velocity[0, 0] == 0.5).all() and (velocity[0, 1] == 0.25).all() and np.isnan(velocity[1]).all()
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["time"][:] += 24
    with pytest.raises(UserError, match="has changed since"):
        archive.read((0.5, 1, 0.5, 1), range(1))


def test_the_wind_or_the_current():
    both = ocean(np.arange(5.0), np.arange(4.0))
    both = both.assign({name: (both.uo.dims, np.full(both.uo.shape, 7.0), {"units": "m/s"}) for name in ("u10", "v10")})
    check(open_archive(both).read((1, 2, 1, 2), range(1)), (1, 2, 1, 2), [0])
    assert (open_archive(both, wind=True).read((1, 2, 1, 2), range(1)).velocity == 7).all()
    assert "holds no wind" in " ".join(open_archive(both[["uo", "vo"]], wind=True).notes)


@pytest.mark.parametrize("name, u, v", [("currents", "ucos", "vcos"), ("wind", "eastward_wind", "northward_wind")])
def test_real_forecasts(samples, name, u, v):
    path = samples / f"drifter-with-forecast/{name}.nc"
    archive = open_archive(path, wind=name == "wind")
    with xr.open_dataset(path) as file:
        np.testing.assert_array_equal(archive.time, file.time)
        subset = archive.read(archive.bounds, range(2, 5))
        np.testing.assert_allclose(subset.velocity, np.stack([file[u], file[v]], 1)[2:5], 1e-6)
