"""Vectors on turned, projected and staggered grids. pyproj's geodesics give the true directions."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from t2f_jax.core.errors import UserError

GLOBE = pyproj.Geod(a=6371000, f=0)
LAMBERT = "+proj=lcc +lat_1=38.5 +lat_2=38.5 +lat_0=38.5 +lon_0=-97.5 +R=6371229"
TIME = {"time": ("time", [0.0, 1.0], {"units": "hours since 2020-01-01"})}
QUICK = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def steady(dims, values, **attrs):
    return ("time", *dims), np.stack([values, values]), {"units": "m/s", **attrs}


def x_direction(place, x, y):
    """Of +x on a map, as east + i north."""
    return np.exp(1j * np.deg2rad(90 - GLOBE.inv(*place(x, y), *place(x + 1.0, y))[0]))


def unproject(definition):
    return lambda x, y: pyproj.Proj(definition)(x, y, inverse=True)


def spin(lon, lat):
    """A rigid rotation about an axis in the equator, which is smooth across the poles; as east + i north."""
    return -np.cos(np.deg2rad(lon)) * np.sin(np.deg2rad(lat)) + 1j * np.sin(np.deg2rad(lon))


def check_on_earth(record, flow, within, least=0.3):
    """Turns the record's vectors to east and north by the geodesics of its own map."""
    x, y = np.meshgrid(record.x, record.y)
    velocity = record.u[-1] + 1j * record.v[-1]
    if record.crs.projection:
        velocity = velocity * x_direction(record.crs.to_degrees, x, y)
    lon, lat = record.crs.to_degrees(x, y)
    known = np.isfinite(velocity) & (abs(lat) < 89.99)
    assert known.mean() > least and abs(velocity - flow(lon, lat))[known].max() < within


def projected(definition, x, y, frame, flow=spin, mapping=True, lonlat=True):
    grid = np.meshgrid(x, y)
    lon, lat = unproject(definition)(*grid)
    vector = flow(lon, lat) / (1 if frame == "east" else x_direction(unproject(definition), *grid))
    standard = {"east": ("eastward_wind", "northward_wind"), "grid": ("x_wind", "y_wind"), "": ("", "")}[frame]
    link = {"grid_mapping": "crs"} if mapping else {}
    parts = zip("uv", (vector.real, vector.imag), standard, strict=True)
    dataset = xr.Dataset({n: steady("yx", part, standard_name=s, **link) for n, part, s in parts}, TIME)
    dataset = dataset.assign_coords(x=("x", x / 1e3, {"units": "km"}), y=("y", y / 1e3, {"units": "km"}))
    if mapping:
        dataset["crs"] = (), 0, pyproj.CRS(definition).to_cf()
    return dataset.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat)) if lonlat else dataset


@QUICK
@given(
    order=st.permutations(["time", "y", "x"]),
    flips=st.sets(st.sampled_from(["time", "y", "x"])),
    faces=st.sampled_from(["none", "outer", "inner", "left"]),
    length=st.sampled_from([("m", 1), ("km", 1e3), ("Mm", 1e6), ("millimetres", 1e-3), ("100 ft", 30.48)]),
    speed=st.sampled_from([("m s-1", 1), ("cm/s", 0.01), ("knots", 1852 / 3600), ("km day-1", 1 / 86.4)]),
    clock=st.sampled_from([("s", 1), ("ms", 1e-3), ("days", 86400)]),
    down=st.booleans(),
)
def test_a_plane_flow_gives_one_record_however_it_is_written(load, order, flips, faces, length, speed, clock, down):
    time, y, x = 10.0 * np.arange(3), 5 + 2.0 * np.arange(6), 3.0 * np.arange(7)

    def flow(t, y, x):
        return 1 + 0.1 * t + 0.2 * x - 0.3 * y + 0.01 * x * y, 2 - 0.2 * t + 0.5 * x + 0.1 * y

    def on_faces(centres):
        edges = np.append(centres, 2 * centres[-1] - centres[-2]) - (centres[1] - centres[0]) / 2
        return {"none": centres, "outer": edges, "inner": edges[1:-1], "left": edges[:-1]}[faces]

    sign, suffix = -1 if down else 1, "" if faces == "none" else "_f"
    axes = {"x": x, "y": y, f"x{suffix}": on_faces(x), f"y{suffix}": on_faces(y)}
    written = xr.Dataset(coords={"time": ("time", time / clock[1], {"units": clock[0]})})
    for name, values in axes.items():
        attrs = {"units": length[0]} | ({"positive": "down"} if down and name[0] == "y" else {})
        written.coords[name] = name, values / length[1] * (sign if name[0] == "y" else 1), attrs
    for index, dims in enumerate([("y", f"x{suffix}"), (f"y{suffix}", "x")]):
        values = flow(*np.meshgrid(time, *map(axes.get, dims), indexing="ij"))[index] * (sign if index else 1)
        written["uv"[index]] = ("time", *dims), values / speed[1], {"units": speed[0]}
    dims = sorted(written.dims, key=lambda dim: order.index(dim.removesuffix("_f")))
    written = written.transpose(*dims).isel({d: slice(None, None, -1) for d in dims if d.removesuffix("_f") in flips})

    record = load(written)
    whole = {"inner": slice(1, -1), "left": slice(-1)}.get(faces, slice(None))  # cells with a face on both sides
    for actual, expected in (record.time, time), (record.y, y[whole]), (record.x, x[whole]):
        np.testing.assert_allclose(actual, expected, atol=1e-9)
    expected = flow(*np.meshgrid(time, y[whole], x[whole], indexing="ij"))
    np.testing.assert_allclose([record.u, record.v], expected, atol=1e-5)


@QUICK
@given(
    angle=st.floats(-180, 180),
    centre=st.sampled_from([(-70, 41), (180, -17), (0, 60), (359.9, 0), (30, 90), (100, -88)]),
    layout=st.sampled_from(["east", "grid", "staggered", "staggered, only centres placed"]),
    stated=st.booleans(),
    transposed=st.booleans(),
    reverse=st.booleans(),
    speed=st.sampled_from([("m/s", 1), ("centimeter second-1", 0.01)]),
)
def test_a_flow_on_a_turned_grid_points_the_right_way(load, angle, centre, layout, stated, transposed, reverse, speed):
    local = unproject(f"+proj=stere +lon_0={centre[0]} +lat_0={centre[1]} +R=6371000")

    def place(i, j):
        turned = (i + 1j * j) * np.exp(1j * np.deg2rad(angle))
        return local(turned.real, turned.imag)

    i, j, step = np.arange(12) - 5.3, np.arange(9) - 4.2, 20e3
    grids = {"rho": (i, j), "u": (i[1:] - 0.5, j), "v": (i, j[1:] - 0.5)}
    written = xr.Dataset(coords=TIME)
    for name, part in ("u", np.real), ("v", np.imag), ("", None):
        at = name if name and layout.startswith("staggered") else "rho"
        dims, points = (f"eta_{at}", f"xi_{at}"), np.meshgrid(*(step * axis for axis in grids[at]))
        (lon, lat), along = place(*points), x_direction(place, *points)
        if at == "rho" or layout == "staggered":
            written[f"lon_{at}"], written[f"lat_{at}"] = (dims, lon), (dims, lat)
        if part:
            standard = {"east": {"u": "eastward_wind", "v": "northward_wind"}, "grid": {"u": "x_wind", "v": "y_wind"}}
            values = part(spin(lon, lat) / (1 if layout == "east" else along)) / speed[1]
            written[name] = steady(dims, values, units=speed[0], standard_name=standard.get(layout, {}).get(name, ""))
        elif stated:
            written["angle"] = dims, np.angle(along)
    if reverse and (stated or layout == "east"):
        written = written.isel({dim: slice(None, None, -1) for dim in written.dims if dim.startswith("eta")})
    # At 88° S, north turns by up to 0.2 from one cell to the next, and linear interpolation errs by 0.2² / 8.
    check_on_earth(load(written.transpose() if transposed else written), spin, 5e-3 if centre[1] == -88 else 3e-3)


@pytest.mark.parametrize("frame", ["east", "grid"])
@pytest.mark.parametrize("mapping, lonlat", [(True, True), (True, False), (False, True)])
def test_a_lambert_grid_is_turned_to_east_and_north(load, frame, mapping, lonlat):
    x, y = np.linspace(-2.2e6, -1.8e6, 12), np.linspace(5e5, 2e5, 9)
    record = load(projected(LAMBERT, x, y, frame, mapping=mapping, lonlat=lonlat))
    assert record.crs.projection is None and record.crs.origin[0] < -118
    check_on_earth(record, spin, 1e-3)


def test_an_unstated_frame_is_asked_for(load):
    written = projected(LAMBERT, np.linspace(-2.2e6, -1.8e6, 12), np.linspace(2e5, 5e5, 9), "")
    for source in written, written.drop_vars(["x", "y", "crs"]):
        with pytest.raises(UserError, match="rotated by up to 16 degrees.*components=grid.*components=east"):
            load(source)
        check_on_earth(load(source, components="grid"), spin, 1e-3)
    mirrored = written.drop_vars(["x", "y", "crs"]).isel(y=slice(None, None, -1))
    mirrored.u.attrs["standard_name"] = "x_wind"
    with pytest.raises(UserError, match="may have been reversed.*components=index"):
        load(mirrored, components="grid")
    check_on_earth(load(mirrored.assign(v=-mirrored.v), components="index"), spin, 1e-3)


@pytest.mark.parametrize("frame", ["east", "grid"])
@pytest.mark.parametrize(
    "definition, x0, y0, options",
    [
        ("+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +R=6371000", -1e5, -1e5, {}),
        ("+proj=laea +lat_0=-90 +lon_0=0 +R=6371228", -1e5, 3e4, {}),
        ("+proj=utm +zone=32 +ellps=WGS84", 5.2e5, 6e6, {}),
        (LAMBERT, -2e6, 0, {"map": "file"}),
    ],
)
def test_a_map_that_is_kept(load, frame, definition, x0, y0, options):
    x, y = x0 + 15e3 * np.arange(12), y0 + 15e3 * np.arange(10)
    written = projected(definition, x, y, frame)
    record = load(written, **options)
    np.testing.assert_allclose([*record.x, *record.y], [*x, *y])
    np.testing.assert_allclose(record.crs.to_degrees(x[2], y[3]), (written.lon[3, 2], written.lat[3, 2]))
    check_on_earth(record, spin, 3e-3, least=0.99)


def test_a_map_that_bends_angles_is_replaced(load):
    axis = np.linspace(-4e6, 4e6, 60)
    record = load(projected("+proj=laea +lat_0=90 +lon_0=0 +R=6371228", axis, axis, "east"))
    assert "stere +lat_0=90" in record.crs.projection
    check_on_earth(record, spin, 3e-3)


def test_false_eastings_are_in_the_unit_of_x(load):
    definition = LAMBERT + " +x_0=3000000 +y_0=1000000"
    written = projected(definition, np.linspace(1e6, 1.2e6, 8), np.linspace(1e6, 1.2e6, 8), "grid", lonlat=False)
    del written.crs.attrs["crs_wkt"]
    written.crs.attrs.update(false_easting=3000, false_northing=1000)
    check_on_earth(load(written), spin, 1e-3)


def test_a_rotated_pole_without_true_coordinates(load):
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
    mapping["grid_north_pole_longitude"] = -162.0
    true = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), "OGC:CRS84", always_xy=True).transform
    rlon, rlat = np.linspace(-19, -17, 9), np.linspace(9, 11, 8)
    x, y = np.meshgrid(rlon * 1e4, rlat * 1e4)
    vector = spin(*true(x / 1e4, y / 1e4)) / x_direction(lambda x, y: true(x / 1e4, y / 1e4), x, y)
    written = xr.Dataset({"pole": ((), "", mapping)}, {**TIME, "rlon": rlon, "rlat": rlat})
    for name, part, way in ("U", vector.real, "east"), ("V", vector.imag, "north"):
        written[name] = steady(("rlat", "rlon"), part, grid_mapping="pole", standard_name=f"grid_{way}ward_wind")
    check_on_earth(load(written), spin, 1e-3)
    with pytest.raises(UserError, match="rotated-pole grid, but neither"):
        load(written.drop_vars("pole"))


def regular(lon, lat):
    vector = spin(*np.meshgrid(lon, lat))
    fields = {"u": steady(("lat", "lon"), vector.real), "v": steady(("lat", "lon"), vector.imag)}
    return xr.Dataset(fields, {**TIME, "lon": lon, "lat": lat})


def test_a_regular_grid_round_the_pole_has_no_seam(load):
    written = regular(np.arange(0.0, 360, 5), np.arange(90.0, 69, -1))
    record = load(written)
    check_on_earth(record, spin, 2e-3)
    inner = np.hypot(*np.meshgrid(record.x, record.y)) < 2e6
    assert np.isfinite(record.u[0][inner]).all() and "stereographic" in record.notes
    assert load(written, map="equirectangular").u.shape == (2, 21, 72)


def test_the_whole_globe_keeps_its_grid_with_a_warning(load):
    record = load(regular(np.arange(0.0, 360, 10), np.arange(-90.0, 91, 10)))
    assert record.u.shape == (2, 19, 36) and "Warning: the region is too large" in record.notes


@pytest.mark.parametrize("lon", [np.r_[170:180:2, -180:-169:2], np.r_[-180:-79:10, 80:181:10], np.r_[0:9:2, 352:359:2]])
def test_regular_grids_across_a_jump_in_longitude(load, lon):
    record = load(regular(lon.astype(float), np.arange(10.0, 20, 2)))
    assert len(record.x) == len(np.unique(lon % 360))
    check_on_earth(record, spin, 1e-6, least=0.99)


def test_a_coarse_regular_grid_with_2d_coordinates_is_not_turned(load):
    written = (
        regular(np.arange(0.0, 80, 10), np.arange(60.0, 30, -5))
        .rename_dims(lon="i", lat="j")
        .drop_indexes(["lon", "lat"])
    )
    lat, lon = xr.broadcast(written.lat.reset_coords(drop=True), written.lon.reset_coords(drop=True))
    written = written.drop_vars(["lon", "lat"]).assign(lon=lon, lat=lat)
    for components in "", "grid":
        check_on_earth(load(written, components=components), spin, 1e-6, least=0.99)


@pytest.mark.parametrize("x_unit, y_unit", [("degrees_east", "degrees_north"), ("", "")])
def test_axes_that_only_label_a_curved_grid(load, x_unit, y_unit):
    written = projected(LAMBERT, np.linspace(-3e5, -2e5, 12), np.linspace(0, 1e5, 9), "grid", mapping=False)
    labels = {
        "x": ("x", np.linspace(-101, -99, 12), {"units": x_unit}),
        "y": ("y", np.linspace(38, 39, 9), {"units": y_unit}),
    }
    check_on_earth(load(written.assign_coords(labels)), spin, 1e-3)


def test_a_c_grid_with_one_file_a_variable(tmp_path, load):
    """As NEMO writes it: the same names for different points, and a depth for each."""
    place = unproject("+proj=stere +lon_0=-45 +lat_0=90 +R=6371000")
    for name, letter, (dx, dy), part in ("vozocrtx", "u", (1, 0), np.real), ("vomecrty", "v", (0, 1), np.imag):
        x, y = np.meshgrid(2e6 + 1e4 * (2 * np.arange(10) + dx), -2e6 + 1e4 * (2 * np.arange(8) + dy))
        lon, lat = place(x, y)
        values = part(spin(lon, lat) / x_direction(place, x, y))
        lon[:2, :2] = lat[:2, :2] = 0
        field = steady((f"depth{letter}", "y", "x"), np.stack([values, 0 * values]))
        written = xr.Dataset({name: field}, {**TIME, "nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)})
        written.to_netcdf(tmp_path / f"grid_{letter}.nc")
    check_on_earth(load(tmp_path, select="depth=0"), spin, 1e-3)


def test_staggered_arrays_without_names(tmp_path, make_truth, load):
    truth = make_truth(y=range(6))
    u, v = make_truth(y=range(6), x=range(-1, 12, 2)).u, make_truth(y=np.arange(7) - 0.5).v
    np.savez(tmp_path / "a.npz", t=truth.time, x=truth.x, y=truth.y, u=u, v=v)
    truth.check(load(tmp_path / "a.npz"))
    np.savez(tmp_path / "b.npz", u=u, v=v)
    np.testing.assert_allclose(load(tmp_path / "b.npz", axes="time,y,x", frame_dt=1).v, truth.v)


def test_faces_of_the_same_size_need_their_shift(make_truth, load):
    """As xmitgcm has it."""
    truth, left, below = make_truth(), make_truth(x=range(-1, 10, 2)), make_truth(y=np.arange(0.75, 3, 0.5))
    x, y = np.meshgrid(truth.x, truth.y)
    fields = {"U": (("time", "j", "i_g"), left.u), "V": (("time", "j_g", "i"), below.v)}
    written = xr.Dataset(fields, {"time": truth.time, "XC": (("j", "i"), x), "YC": (("j", "i"), y)})
    with pytest.raises(UserError, match="staggered"):
        load(written)
    for dim, size in ("i_g", 6), ("j_g", 5):
        written.coords[dim] = dim, np.arange(size), {"c_grid_axis_shift": -0.5}
    make_truth(y=truth.y[:-1], x=truth.x[:-1]).check(load(written))


def test_faces_one_unit_apart_are_positions(make_truth, load):
    """As Oceananigans writes a periodic direction."""
    centres, faces = np.arange(6) + 0.5, np.arange(6.0)
    u, v = make_truth(y=centres, x=faces).u, make_truth(y=faces, x=centres).v
    axes = {"time": make_truth().time, "xC": centres, "yC": centres, "xF": faces, "yF": faces}
    written = xr.Dataset({"u": (("time", "yC", "xF"), u), "v": (("time", "yF", "xC"), v)}, axes)
    make_truth(y=centres[:-1], x=centres[:-1]).check(load(written))


def test_arrays_that_miss_their_coordinates_by_one_are_not_forced_to_fit(tmp_path, load):
    np.savez(tmp_path / "a.npz", x=np.arange(12), y=np.arange(12), u=np.ones((12, 11)), v=np.ones((12, 11)))
    with pytest.raises(UserError, match="is not on the grid of u"):
        load(tmp_path / "a.npz")


def test_a_fill_value_is_not_averaged_with_its_neighbour(make_truth, load):
    u, v = make_truth(x=range(-1, 12, 2)).u, make_truth(y=np.arange(0.75, 3.5, 0.5)).v
    u[:, 0, 0] = -9999
    written = xr.Dataset({"u": (("time", "y", "x_stag"), u), "v": (("time", "y_stag", "x"), v)})
    assert np.argwhere(np.isnan(load(written, frame_dt=1).u[0])).tolist() == [[0, 0]]


@pytest.mark.parametrize("w_attrs, options, sign", [({"positive": "down"}, {}, -1), ({}, {"downward": "y"}, 1)])
def test_depth(truth, load, w_attrs, options, sign):
    fields = {"u": (("time", "depth", "x"), truth.u), "w": (("time", "depth", "x"), sign * truth.v, w_attrs)}
    written = xr.Dataset(fields, {"time": truth.time, "depth": 9 - truth.y, "x": truth.x})
    record = load(written, **options)
    record.y += 9
    truth.check(record)
    if options:
        with pytest.raises(UserError, match="downward=y if"):
            load(written)


def test_a_section_on_layers_that_follow_the_ground_keeps_w_vertical(load):
    x, share = np.meshgrid(np.linspace(0, 1e4, 30), np.linspace(0, 1, 8))
    z = -share * (50 + x / 100)
    fields = {"u": steady(("k", "i"), 1 + z / 100), "w": steady(("k", "i"), x / 1e6)}
    record = load(xr.Dataset(fields, {**TIME, "x": (("k", "i"), x), "z": (("k", "i"), z)}))
    known = np.isfinite(record.u[0])
    x, z = np.meshgrid(record.x, record.y)
    np.testing.assert_allclose(
        [record.u[0][known], record.v[0][known]], [1 + z[known] / 100, x[known] / 1e6], atol=1e-6
    )
    assert len(record.y) > 8 and 0.5 < known.mean() < 0.75
