"""Land from polygons, arrays and the world's coast, against shapes whose insides are known exactly."""

import json
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.io import land
from t2f_jax.io.land import land_from_state, open_land


def ring(west, east, south, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


@pytest.fixture
def geojson(tmp_path):
    def write(content):
        (tmp_path / "land.geojson").write_text(json.dumps(content))
        return tmp_path / "land.geojson"

    return write


def restored(coast):
    settings, arrays = coast.state()
    return land_from_state(json.loads(json.dumps(settings)), arrays)


def test_polygons_with_holes_and_overlaps_in_either_longitude(geojson):
    parts = {"type": "MultiPolygon", "coordinates": [[ring(-70, -60, 40, 50), ring(-66, -64, 44, 46)]]}
    shapes = [parts, polygon(ring(-62, -58, 41, 42)), {"type": "Point", "coordinates": [0, 0]}, None]
    path = geojson({"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": g} for g in shapes]})
    x, y = np.array([[-69, 41], [291, 41], [-65, 45], [-61, 41.5], [-59, 41.5], [0, 0], [np.nan, 41]]).T
    for coast in open_land(path), restored(open_land(str(path))):
        assert coast.contains(x, y).tolist() == [True, True, False, True, True, False, False]
    assert not open_land(path, degrees=False).contains(291, 41)


def test_a_disc_grows_by_at_most_half_a_cell(geojson):
    angle = np.linspace(0, 2 * np.pi, 999)
    coast = open_land(geojson(polygon(np.column_stack([5e3 + 4e3 * np.cos(angle), 4e3 * np.sin(angle)]).tolist())))
    grid = Grid(2030.0, -5020.0, 100.0, 100.0, 90, 80)
    radius, is_land = np.hypot(grid.x - 5e3, grid.y[:, None]), coast.rasterise(grid, None)
    assert is_land[radius < 3999].all() and not is_land[radius > 4050].any()


@pytest.mark.parametrize("kind", ["polygon", "array"])
def test_a_thin_wall_across_180_parts_the_water(geojson, kind):
    if kind == "polygon":
        given = geojson(polygon([[178, 58], [182, 62], [182.001, 62], [178.001, 58], [178, 58]]))
    else:  # its cells touch only at their corners
        steps = np.linspace(0, 4, 801)
        given = xr.DataArray(np.eye(801, dtype=bool), {"lat": 58 + steps, "lon": (358 + steps) % 360 - 180})
    crs = CoordinateSystem.around([-179.7], [60.0], {})
    for cell in 130.0, 2100.0:
        grid = Grid(-6e4, -6e4, cell, cell, int(1.2e5 / cell), int(1.2e5 / cell))
        is_land = open_land(given).rasterise(grid, crs)
        (lon, lat), region = crs.to_degrees(*grid.centres.transpose(2, 0, 1)), ndimage.label(~is_land)[0]
        side = lon % 360 - 120 - lat
        assert not set(region[side > 0.01]) & set(region[side < -0.01]) - {0}
        assert abs(side[is_land]).max() < 0.006 + 0.5 * cell / 5e4


def test_an_array_in_any_order_is_its_own_raster():
    grid = Grid(1000.0, -300.0, 10.0, 20.0, 9, 7)
    is_land = np.random.default_rng(0).random((7, 9)) < 0.4
    mask = xr.DataArray(is_land, {"y": grid.y, "x": grid.x})
    for coast in open_land(mask), restored(open_land(mask[::-1].T)):
        np.testing.assert_array_equal(coast.rasterise(grid, None), is_land)
        np.testing.assert_array_equal(coast.contains(grid.x + 4, grid.y[:, None] - 9), is_land)
        assert not coast.contains([994, 1086], grid.y[:, None]).any() and coast.resolution(None) == 10


def test_refusals_name_the_cause(geojson, tmp_path):
    mask = xr.DataArray(np.eye(2, dtype=bool), {"y": [0, 500], "x": [0, 500]})
    (tmp_path / "coast.shp").write_bytes(b"\0\0\x27\x0a\xff")
    for given, degrees, cause in [
        (3, None, "cannot be a int"),
        ("atuo", None, "is not a file. Give auto"),
        (tmp_path / "coast.shp", None, "cannot be read as GeoJSON"),
        (geojson({"type": "LineString", "coordinates": [[0, 0], [1, 1]]}), None, "no polygon"),
        (mask * 1, None, "mask == 1"),
        (mask.drop_vars("x"), None, "no 1D coordinate named x"),
        (mask.expand_dims(time=2), None, "on y and x alone"),
        (mask, True, "not in degrees"),
        (mask.rename(x="lon", y="lat"), False, "the tracks are not"),
    ]:
        with pytest.raises(UserError, match=cause):
            open_land(given, degrees)


def test_no_land(monkeypatch):
    assert open_land("none") is None and open_land("auto", degrees=False) is None
    monkeypatch.setitem(sys.modules, "roaring_landmask", None)
    assert open_land("auto") is None


@pytest.mark.parametrize("lookups", [0, land._LOOKUPS])
def test_the_curonian_spit_closes_its_lagoon_on_a_coarse_grid(monkeypatch, lookups):
    pytest.importorskip("roaring_landmask")
    monkeypatch.setattr(land, "_LOOKUPS", lookups)
    world = restored(open_land("auto"))
    assert world.contains([2.35, 260, -30, np.nan, 0], [48.85, 40, 30, 0, 95]).tolist() == [1, 1, 0, 0, 0]
    crs, grid = CoordinateSystem.around([20.8], [55.2], {}), Grid(-6e4, -5e4, 5e3, 5e3, 25, 19)
    sea, lagoon = (grid.cell_index(np.array(crs.to_metres(*place))) for place in ((20.2, 55.3), (21.0, 55.05)))
    at_centres = world.contains(*crs.to_degrees(*grid.centres.transpose(2, 0, 1)))
    for is_land, joined in (at_centres, True), (world.rasterise(grid, crs), False):
        region = ndimage.label(~is_land)[0]
        assert region[sea] and region[lagoon] and (region[sea] == region[lagoon]) == joined
        assert is_land[at_centres].all()
