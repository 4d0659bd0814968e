"""Triangle meshes in NetCDF, and points that form no grid."""

import numpy as np
import pytest
import xarray as xr

from t2f_jax.core.errors import UserError


def mesh(jitter):
    """Two triangles in each square of an 8 x 8 grid, but for an island in the middle."""
    nodes = np.stack(np.meshgrid(np.arange(9.0), np.arange(9.0)), -1).reshape(-1, 2)
    nodes += jitter * np.random.default_rng(0).uniform(-1, 1, nodes.shape)
    corners = [9 * j + i for j in range(8) for i in range(8) if not (3 <= i < 5 and 3 <= j < 5)]
    used, cells = np.unique([[(n, n + 1, n + 10), (n, n + 10, n + 9)] for n in corners], return_inverse=True)
    return nodes[used], cells.reshape(-1, 3)


def ugrid(nodes, cells, location, start=1, centres=False, degrees=False):
    topology = {"cf_role": "mesh_topology", "face_node_connectivity": "links", "node_coordinates": "a b"}
    names, unit = (
        (("longitude", "latitude"), "degrees")
        if degrees
        else (("projection_x_coordinate", "projection_y_coordinate"), "m")
    )
    padded = np.column_stack([cells + start, np.full(len(cells), -999)])
    dataset = xr.Dataset({"mesh": ((), 0, topology)}, {"time": [0.0, 1.0]})
    dataset["links"] = ("face", "corner"), padded, {"start_index": start, "_FillValue": -999}
    places = {"node": nodes, "face": nodes[cells].mean(axis=1)}
    for dim, variables in {"node": "ab", "face": "cd" if centres else ""}.items():
        for name, standard, values in zip(variables, names, places[dim].T, strict=False):
            dataset[name] = (
                dim,
                (values / 100 + 179.96 + 180) % 360 - 180
                if degrees and standard == "longitude"
                else values / (100 if degrees else 1),
                {"standard_name": standard, "units": unit},
            )
    x, y = places[location].T
    for name, way, values in ("ucx", "east", 1 + x + 10 * y), ("ucy", "north", 2 - x + 3 * y):
        attrs = {"mesh": "mesh", "location": location, "standard_name": f"{way}ward_sea_water_velocity"}
        dataset[name] = ("time", location), [values, values], attrs
    return dataset


def check(record, x, y):
    x, y = np.meshgrid(x, y)
    known = np.isfinite(record.u[0])
    np.testing.assert_allclose(record.u[0][known], (1 + x + 10 * y)[known], atol=1e-4)
    np.testing.assert_allclose(record.v[0][known], (2 - x + 3 * y)[known], atol=1e-4)
    distance = np.maximum(abs(x - 4), abs(y - 4))
    assert not known[distance < 0.7].any() and known[(distance > 1.3) & (distance < 3.2)].all()


@pytest.mark.parametrize("jitter", [0, 0.2])
@pytest.mark.parametrize("location, start, centres", [("node", 0, True), ("face", 1, True), ("face", 0, False)])
def test_ugrid(load, jitter, location, start, centres):
    record = load(ugrid(*mesh(jitter), location, start, centres))
    check(record, record.x, record.y)


@pytest.mark.parametrize("location", ["node", "face"])
def test_a_mesh_across_180(load, location):
    record = load(ugrid(*mesh(0.2), location, degrees=True))
    lon, lat = record.crs.to_degrees(record.x, record.y)
    check(record, 100 * (lon % 360 - 179.96), 100 * lat)


def test_spherical_fvcom(load):
    nodes, cells = mesh(0.2)
    (x, y), zero = nodes[cells].mean(axis=1).T, np.zeros(len(cells))
    variables = {"nv": (("three", "nele"), cells.T + 1), "xc": ("nele", zero), "yc": ("nele", zero)}
    variables |= {"lon": ("node", nodes[:, 0] / 100), "lat": ("node", nodes[:, 1] / 100)}
    variables |= {
        "lonc": ("nele", x / 100),
        "latc": ("nele", y / 100),
        "temp": (("time", "siglay", "node"), [[nodes[:, 0]] * 2]),
    }
    for name, values in ("u", 1 + x + 10 * y), ("v", 2 - x + 3 * y):
        variables[name] = ("time", "siglay", "nele"), [[zero, values]]
    record = load(xr.Dataset(variables), select="siglay=1")
    lon, lat = record.crs.to_degrees(record.x, record.y)
    check(record, 100 * lon, 100 * lat)
    assert np.nanmax(abs(record.T[0] - 100 * lon)) < 1e-4
    dry = load(xr.Dataset(variables | {"wet_cells": (("time", "nele"), [x > 2])}), select="siglay=1")
    assert np.isnan(dry.u[0][:, lon < 0.015]).all() and np.isfinite(dry.u[0][:, lon > 0.06]).any()


def test_cells_that_name_no_node(load):
    nodes, cells = mesh(0.2)
    with pytest.raises(UserError, match="links does not list cells of the 80 nodes"):
        load(ugrid(nodes, cells, "node").assign(links=lambda d: d.links.copy(data=d.links.values + 5)))


def test_a_grid_turned_by_45_degrees_is_no_chessboard(tmp_path, load):
    i, j = (axis.ravel() for axis in np.meshgrid(np.arange(9.0), np.arange(9.0)))
    np.savez(tmp_path / "a.npz", x=i - j, y=i + j, u=1 + i - j, v=i + j)
    record = load(tmp_path / "a.npz")
    middle = record.u[0, len(record.y) // 2, 2:-2]
    np.testing.assert_allclose(middle, 1 + record.x[2:-2], atol=1e-5)


@pytest.mark.parametrize("slope", [0, 0.37])
def test_points_on_one_line(tmp_path, load, slope):
    x = np.sort(np.random.default_rng(0).uniform(0, 1, 3000))
    np.savez(tmp_path / "a.npz", x=x, y=slope * x, u=x, v=x)
    np.savetxt(tmp_path / "a.txt", np.column_stack([x, slope * x, x, x]), "%.6f", header="x y u v")
    for name in "a.npz", "a.txt":
        with pytest.raises(UserError, match="3000 points .* lie on one line"):
            load(tmp_path / name)


def test_a_moving_nest(plain, truth, load):
    x, y = np.meshgrid(truth.x, truth.y)
    moving = {"XLONG": (plain.u.dims, x + truth.time[:, None, None]), "XLAT": (plain.u.dims, y + 0 * truth.u)}
    with pytest.raises(UserError, match="moving mesh or nest: XLONG"):
        load(plain.drop_vars(["x", "y"]).assign(moving))
