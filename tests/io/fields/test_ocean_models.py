"""Output as NEMO, ROMS, CROCO, SeaSonde and ERDDAP lay it out, written from a uniform current and a straight coast."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.archive import open_archive

SINCE = {"units": "seconds since 2025-04-17 06:00:00", "standard_name": "time"}
HOURS = 3600.0 * np.arange(3)
WATER = np.broadcast_to(np.arange(12) < 8, (10, 12))


def check(record, missing, velocity=(0.3, 0.2), tolerance=2e-3):
    assert record.time.tolist() == HOURS.tolist() and record.crs.epoch == "2025-04-17T06:00:00" and record.crs.origin
    assert missing[0] <= np.isnan(record.u).mean() <= missing[1]
    for field, value in zip((record.u, record.v), velocity, strict=True):
        assert np.nanmax(abs(field - value)) < tolerance


def nemo(folder, zeros=True):
    """Each grid has its own file, depth axis and two clocks, and a field of the surface."""
    lon, lat = np.meshgrid(2 + 0.05 * np.arange(12), 55 + 0.03 * np.arange(10))
    grids = {
        "u": ("uo", "sea_water_x_velocity", 0.3, 0.025, 0),
        "v": ("vo", "sea_water_y_velocity", 0.2, 0, 0.015),
        "t": ("thetao", "sea_water_potential_temperature", 9.0, 0, 0),
        "w": ("wo", "upward_sea_water_velocity", 1e-5, 0, 0),
    }
    for point, (name, standard, value, east, north) in grids.items():
        values = value * np.array([1, 0.5])[:, None, None] * np.ones((3, 2, 10, 12)) * (WATER if zeros else 1)
        attrs = {"standard_name": standard, "units": "degC" if point == "t" else "m/s"}
        dims = ("time_counter", f"depth{point}", "y", "x")
        coords = dict.fromkeys(("time_counter", "time_centered"), ("time_counter", HOURS, SINCE))
        coords |= {"nav_lon": (dims[2:], lon + east), "nav_lat": (dims[2:], lat + north), dims[1]: [0.5, 10.0]}
        fields = {name: (dims, values, attrs), f"{name}s": (dims[:1] + dims[2:], 2 * values[:, 0], attrs)}
        xr.Dataset(fields, coords).to_netcdf(folder / f"run_1h_grid_{point.upper()}.nc")
    return lon, lat


@pytest.mark.parametrize("select", ["depth=0", "depthu=0", "depthu=0,depthv=0"])
def test_nemo_without_its_mask(tmp_path, load, select):
    nemo(tmp_path)
    with pytest.raises(UserError, match="select=depth=INDEX"):
        load(tmp_path)
    check(record := load(tmp_path, select=select), (0.3, 0.45))
    assert np.nanmin(record.T) == 9 and "taken as land" in record.notes and "uo was preferred to uos" in record.notes
    assert not np.isnan(load(tmp_path, select=select, missing="none").u).any()


def test_nemo_with_its_mesh_mask_as_a_record_and_as_an_archive(tmp_path, load):
    lon, lat = nemo(tmp_path, zeros=False)
    masks = np.stack([WATER, WATER & (np.arange(12) < 4)])[None].astype("i1")
    mesh = {f"{point}mask": (("t", "z", "y", "x"), masks) for point in "tuvf"} | {"time_counter": ("t", [0.0])}
    mesh |= {f"{n}{p}": (("t", "y", "x"), a[None]) for n, a in (("glam", lon), ("gphi", lat)) for p in "tuvf"}
    xr.Dataset(mesh).to_netcdf(tmp_path / "mesh_mask.nc")
    check(load(tmp_path, select="depth=1"), (0.6, 0.75), (0.15, 0.1))
    velocity = open_archive(tmp_path).read((2, 3, 55.1, 55.2), range(1, 2)).velocity
    assert np.nanmin(velocity[0, 0]) == pytest.approx(0.3) and 0.3 < np.isnan(velocity).mean() < 0.45


def roms():
    """The output and the grid, which is turned by 30 degrees."""
    turn, grid, output = np.exp(1j * np.pi / 6), {}, {}
    for point, rows, columns, offset in ("rho", 10, 12, 0), ("u", 10, 11, 0.5), ("v", 9, 12, 0.5j):
        dims, water = (f"eta_{point}", f"xi_{point}"), WATER[:rows, 12 - columns :]
        place = 0.01 * (np.arange(columns) + 1j * np.arange(rows)[:, None] + offset) * turn
        grid |= {f"lon_{point}": (dims, place.real), f"lat_{point}": (dims, place.imag)}
        if point == "rho":
            grid |= {"angle": (dims, np.full(water.shape, np.pi / 6)), "mask_rho": (dims, 1.0 * water)}
        else:
            along = (0.3 + 0.2j) / turn
            values = np.ones((3, 1, 1)) * water * (along.real if point == "u" else along.imag)
            output[point] = (("ocean_time", *dims), values, {"units": "meter second-1"})
    return xr.Dataset(output, {"ocean_time": ("ocean_time", HOURS, SINCE)}), xr.Dataset(grid)


def test_a_grid_in_a_file_of_its_own(tmp_path, load):
    output, grid = roms()
    output.to_netcdf(tmp_path / "ocean_his.nc")
    grid.to_netcdf(tmp_path / "ocean_grd.nc")
    check(load(tmp_path), (0.5, 0.8))
    check(load(tmp_path / "ocean_his.nc", grid=str(tmp_path / "ocean_grd.nc")), (0.5, 0.8))
    assert "Warning: this model keeps its grid in a file of its own" in load(tmp_path / "ocean_his.nc").notes
    grid.drop_dims(["eta_rho", "xi_rho"]).isel(eta_u=slice(5), eta_v=slice(4)).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(UserError, match="adds nothing on the grid"):
        t2f_jax.read_flow(tmp_path / "ocean_his.nc", grid=tmp_path / "other.nc")


@pytest.mark.parametrize(
    "name, land, attrs",
    [
        ("mask_rho", 0, {"standard_name": "land_binary_mask"}),
        ("coast", 0, {"standard_name": "land_binary_mask"}),
        ("coast", 1, {"standard_name": "sea_binary_mask"}),
        ("mask_rho", 1, {}),
        ("mask", 0, {"flag_values": [0, 1], "flag_meanings": "water land"}),
    ],
)
def test_the_data_overrule_the_labels_of_a_mask(plain, load, name, land, attrs):
    is_land = plain.x + 0 * plain.y > 7
    written = plain.where(~is_land, 0).where(plain.time != 1, 0).assign({name: (is_land == land).assign_attrs(attrs)})
    assert np.isnan(load(written).u[0]).mean(0).tolist() == [0, 0, 0, 0, 1, 1]
    assert not np.isnan(load(written.isel(x=slice(4))).u).any()


def sea(u, v=0.2):
    dims, axes = ("time", "lat", "lon"), {"lat": 55 + 0.03 * np.arange(10), "lon": 2 + 0.05 * np.arange(12)}
    fields = {name: (dims, values * np.ones((3, 10, 12)), {"units": "m/s"}) for name, values in (("u", u), ("v", v))}
    return xr.Dataset(fields, {"time": ("time", HOURS, SINCE), **axes})


def test_zeros_that_are_not_land_stay(load):
    spin_up = np.where(np.arange(3)[:, None, None] == 1, 1, WATER * np.array([0, 1, 1])[:, None, None])
    walls = np.pad(np.ones((8, 10)), 1)
    in_a_tank = sea(WATER, WATER).rename(lon="x", lat="y")
    for source in sea(spin_up, spin_up), sea(walls, walls), sea(0.0, 0.0), sea(WATER), in_a_tank:
        assert not np.isnan(load(source).u).any() and not np.isnan(load(source, frames=":1").u).any()
    check(load(sea(0.3 * WATER, 0.0)), (0.33, 0.34), (0.3, 0))


def test_a_mask_in_a_file_of_its_own_from_north_to_south(tmp_path, load):
    (source := sea(0.3)).to_netcdf(tmp_path / "currents.nc")
    mask = ((source.lat < 55.05) & (source.lon > 0)).assign_attrs(standard_name="land_binary_mask")[::-1]
    mask.rename(lat="latitude", lon="longitude").to_dataset(name="land").to_netcdf(tmp_path / "land.nc")
    assert np.isnan(load(tmp_path).u[0, :, 0]).tolist() == [True] * 2 + [False] * 8
    mask.assign_coords(lat=mask.lat + 9).to_dataset(name="land").to_netcdf(tmp_path / "land.nc")
    assert not np.isnan((record := load(tmp_path)).u).any() and "Warning: land.nc is on another grid" in record.notes


@pytest.mark.parametrize("shift", [3e4, 9e4])
def test_a_mapping_off_the_files_own_degrees_keeps_the_place(load, shift):
    x, y = -1.9e6 + 2e4 * np.arange(90), -1.7e6 + 2e4 * np.arange(50)
    polar = pyproj.Proj("+proj=stere +R=6371000 +lat_0=90 +lat_ts=60 +lon_0=58")
    lon, lat = polar(*np.meshgrid(x + shift, y + 3e4), inverse=True)
    link, dims = {"grid_mapping": "crs"}, ("y", "x")
    source = xr.Dataset(
        {"u": (dims, lat, link), "v": (dims, 0 * lat, link), "crs": ((), 0, {"proj4": polar.srs})},
        {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"}), "lon": (dims, lon), "lat": (dims, lat)},
    )
    record = load(source, components="grid")
    latitude = record.crs.to_degrees(*np.meshgrid(record.x, record.y))[1]
    assert np.nanmax(abs(np.hypot(record.u[0], record.v[0]) - latitude)) < 0.01


def write_totals(folder, bearing=0, kind="tots"):
    """Coverage shrinks to the east and then to the west. The clock is in summer time, and one vector is flagged."""
    for hour, columns in enumerate([range(-4, 5), range(-4, 2), range(-1, 5)]):
        rows = []
        for cell in (column + 1j * row for column in columns for row in range(-3, 4)):
            azimuth = bearing + 90 - np.angle(cell, deg=True)
            lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(-122.0, 36.8, azimuth, 2000 * abs(cell))
            rows.append(f"  {lon:.7f} {lat:.7f} " + ("999.000 0.000 32" if cell == 1 + 1j else "30.000 20.000 2"))
        lines = [
            f'%CTF: 1.00\n%FileType: LLUV {kind} "CurrentMap"\n%TimeStamp: 2025 04 17  {7 + hour:02} 00 00',
            '%TimeZone: "BST" +1.000 1 "Europe/London"\n%Origin:  36.8000000 -122.0000000',
            f"%GridAxisOrientation: {bearing:.1f} True\n%GridSpacing: 2.000 km\n%TableType: LLUV TOT4",
            "%TableColumnTypes: LOND LATD VELU VELV VFLG\n%TableStart:\n%%  Longitude Latitude",
            *rows,
            '%TableEnd:\n%TableType: MRGS src3\n%TableColumnTypes: SNDX SITE\n%TableStart: 2\n%  1 "SCRZ"',
            "%TableEnd: 2\n%End:\n",
        ]
        (folder / f"TOTL_{hour}.tuv").write_text("\n".join(lines))


def test_codar_totals(tmp_path, load):
    write_totals(tmp_path)
    check(record := load(tmp_path), (0.238, 0.239))
    np.testing.assert_allclose(record.x, 2000 * np.arange(-4, 5), atol=1)
    assert np.isnan(record.u[:, 0]).sum(1).tolist() == [0, 3, 3] and np.isnan(record.u[2, 0, 0])
    np.testing.assert_allclose(record.crs.to_degrees(0, 0), (-122, 36.8))
    assert np.nanmax(load(tmp_path, missing="none").u) > 9.9
    assert open_archive(tmp_path).read((-123, -121, 36, 37), range(3)).velocity.shape == (3, 2, 7, 9)
    write_totals(tmp_path, bearing=25)
    check(load(tmp_path), (0.4, 0.85))


def test_codar_files_that_are_refused(tmp_path, load):
    write_totals(tmp_path, kind="rdls")
    with pytest.raises(UserError, match="radials of one site"):
        load(tmp_path)
    write_totals(tmp_path)
    (last := tmp_path / "TOTL_2.tuv").write_bytes(last.read_bytes()[:900])
    with pytest.raises(UserError, match="TOTL_2.tuv .* cut short"):
        load(tmp_path)


@pytest.fixture
def rows():
    table = sea(0.3).to_dataframe().reset_index()
    return table.assign(time=pd.Timestamp("2025-04-17 06:00") + pd.to_timedelta(table.time, "s"))


def test_a_gridded_csv_of_erddap(tmp_path, load, rows):
    layers = pd.concat([rows.assign(depth=0.0), rows.assign(depth=5.0, u=0.1)])
    body = layers.to_csv(index=False, header=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    header = "time,latitude,longitude,water_u,water_v,depth\nUTC,degrees_north,degrees_east,m s-1,m s-1,m\n"
    (tmp_path / "a.csv").write_text(header + body)
    with pytest.raises(UserError, match="select=z=INDEX"):
        load(tmp_path)
    check(load(tmp_path, select="z=0"), (0, 0))
    check(load(tmp_path, select="depth=1"), (0, 0), (0.1, 0.2))


def test_a_gridded_csv_with_days_clocks_and_changing_coverage(tmp_path, load, rows):
    rows = rows[(rows.time.dt.hour != 6) | (rows.lon > 2.12)]
    rows.assign(date=rows.time.dt.strftime("%d/%m/%Y"), time=rows.time.dt.strftime("%H:%M")).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    check(record := load(path), (0.083, 0.084))
    assert np.isnan(record.u[0, :, :3]).all()
    path.write_text(path.read_text().replace("17/04", "03/04"))
    with pytest.raises(UserError, match="--config.data.date_order=dmy"):
        load(path)
    assert load(path, date_order="mdy").crs.epoch == "2025-03-04T06:00:00"


@pytest.mark.parametrize("spelling", ["parts", "digits", "hours since"])
def test_other_dates_in_a_gridded_csv(tmp_path, load, rows, spelling):
    time, rows = rows.time.dt, rows.drop(columns="time")
    columns = {
        "parts": {"year": time.year, "month": time.month, "day": time.day, "hour": time.hour},
        "digits": {"date": time.strftime("%Y%m%d"), "time": time.strftime("%H:%M:%S")},
        "hours since": {"date": time.date, "time (hours since 2025-04-17)": time.hour},
    }
    rows.assign(**columns[spelling]).to_csv(tmp_path / "a.csv", index=False)
    check(load(tmp_path), (0, 0))


def test_a_column_that_is_one_on_the_little_water_there_is(tmp_path, load, rows):
    water = rows.lon < 2.12
    rows.assign(u=rows.u * water, v=rows.v * water, mask=1 * water).to_csv(tmp_path / "a.csv", index=False)
    check(load(tmp_path), (0.75, 0.75))
