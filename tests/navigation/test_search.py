"""Probability maps of clouds whose distribution is known."""

import numpy as np
import pytest
import shapely
import xarray as xr

from t2f_jax.io import geojson
from t2f_jax.navigation import search

TILTED = np.array([[4.0, 3.8], [3.8, 4.0]])


def ensemble(ends, unit="m", time=(0.0, 1.0)):
    """Paths from the origin to `ends`, of shape (point, member, 2)."""
    way = np.stack([0 * ends, ends], -1)
    return xr.Dataset(
        {name: (("point", "member", "time"), way[:, :, k], {"units": unit}) for k, name in enumerate("xy")},
        {"time": list(time)},
    )


def inside(chances, percent, points):
    return (chances.density[chances.grid.cell_index(points)] >= chances.levels[percent]) & chances.grid.holds(points)


def test_the_regions_of_a_gaussian_have_their_exact_areas():
    ends = np.random.default_rng(0).multivariate_normal([3, -1], TILTED, (1, 100_000))
    (chances,) = search.probability_maps(ensemble(ends))
    assert chances.probability.sum() == pytest.approx(1) and chances.likeliest == pytest.approx([3, -1], abs=0.3)
    for percent in search.PERCENTS:
        exact = -2 * np.pi * np.log(1 - percent / 100) * np.linalg.det(TILTED) ** 0.5
        assert chances.region_area(percent) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("members", [20, 100])
def test_further_paths_end_in_the_regions_as_often_as_stated(members):
    random = np.random.default_rng(0)
    ends, further = (
        random.multivariate_normal([0, 0], TILTED, shape) + [9, 0] * random.integers(0, 2, (*shape, 1))
        for shape in ((100, members), (2000,))
    )
    maps = search.probability_maps(ensemble(ends))
    for percent in search.PERCENTS:
        held = np.mean([inside(chances, percent, further) for chances in maps])
        assert held == pytest.approx(percent / 100, abs=0.015 + 1 / members)


def test_no_probability_lies_on_land_and_none_is_lost_to_it():
    ends = abs(np.random.default_rng(0).normal(size=(1, 20_000, 2)))
    (chances,) = search.probability_maps(ensemble(ends), lambda position: (position < 0).any(-1))
    assert chances.probability[:, chances.grid.x < -chances.grid.dx].sum() == 0
    assert chances.probability.sum() == pytest.approx(1)
    assert chances.region_area(90) == pytest.approx(-np.pi * np.log(0.1) / 2, rel=0.05)


@pytest.mark.parametrize("spread", [(0, 0), (1, 0), (1, 1)])
def test_paths_that_end_on_one_spot_or_line_lie_in_their_region(spread):
    ends = 5 + np.linspace(-1, 1, 40)[None, :, None] * spread
    (chances,) = search.probability_maps(ensemble(ends))
    assert inside(chances, 90, ends[0]).mean() >= 0.9 and chances.probability.sum() == pytest.approx(1)
    assert search.probability_maps(ensemble(ends[:, : search.FEWEST - 1])) == []


def test_a_ring_across_the_date_line_is_cut_there_and_has_its_area_on_the_sphere():
    random = np.random.default_rng(0)
    turn = np.exp(2j * np.pi * random.random(20_000)) * np.sqrt(random.uniform(0.25, 1, 20_000))
    ends = np.column_stack([(359.75 + 2 * turn.real) % 360 - 180, 60 + turn.imag])
    (chances,) = search.probability_maps(ensemble(ends[None], "degrees_east"))
    assert chances.region_area(90) == pytest.approx(0.9 * 0.75 * np.pi * 111_195**2, rel=0.03)
    feature = geojson.region_feature(chances.grid.x, chances.grid.y, chances.density, chances.levels[90], {})
    region = shapely.geometry.shape(feature["geometry"])
    assert region.is_valid and region.bounds[::2] == (-180, 180) and all(part.exterior.is_ccw for part in region.geoms)
    assert shapely.contains_xy(region, *ends.T).mean() == pytest.approx(0.9, abs=0.01)
    assert not shapely.contains_xy(region, 179.75, 60)


@pytest.mark.parametrize("way", [1, -1])
def test_where_and_when_paths_strand(way):
    ends = np.array([[[0, 9.0], [5, 1], [5.1, 1], [5.2, 1], [7, 7]]])
    paths = ensemble(ends, time=(0, way))
    assert search.stranding(paths.assign(stranded=(("point", "member"), np.full((1, 5), np.nan)))) is None
    paths["stranded"] = ("point", "member"), way * np.array([[0.9, 0.2, 0.4, 0.4, np.nan]])
    share, times, position = search.stranding(paths)
    assert (share, times.tolist(), position.tolist()) == (0.8, [0.2 * way, 0.4 * way, 0.9 * way], [5.1, 1])
