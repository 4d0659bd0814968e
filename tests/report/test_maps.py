"""Pictures of an estimate, by what they draw where."""

import numpy as np
import pyproj
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

from t2f_jax.assimilation.interface import Observations
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.report import canvas, maps, scene

GRID = Grid(-95e3, -45e3, 1e4, 1e4, 20, 10)


def fleet(time, position):
    """`position` is (vehicle, time, 2)."""
    vehicle = np.repeat(np.arange(len(position)), len(time))
    return Observations(vehicle, np.tile(time, len(position)), position.reshape(-1, 2), np.ones((len(vehicle), 3)))


def sea(lon, lat, unit="m/s"):
    """One drifter heads east for ten hours, south of a coast."""
    hours = np.arange(11.0)
    readings = fleet(hours, np.column_stack([1e4 * hours - 5e4, 0 * hours + 3e3])[None])
    fields = {name: np.full((1, 10, 20), value) for name, value in (("u", 0.0), ("v", 0.0), ("velocity_std", 0.1))}
    crs, aside = CoordinateSystem.around([lon], [lat], {"x": "m", "u": unit}), np.array([[-6e4, -2e4]])
    return scene.Scene(
        GRID, crs, fields, np.array([8.0]), readings, 3.0, "3 h", lambda g: g.centres[..., 1] > 3e4, aside
    )


def test_land_recent_tracks_and_fixes_that_were_set_aside_are_drawn_in_their_places():
    figure = maps.estimate(sea(8, 54, unit="$x^$"), "Costs $^$")
    canvas.settle(figure)
    (drawing := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(drawing.buffer_rgba())[::-1, :, :3] / 255

    def shows(colour, x, y):
        column, row = figure.axes[1].transData.transform((x, y)).round().astype(int)
        return abs(pixels[row - 2 : row + 3, column - 2 : column + 3] - to_rgb(colour)).max(-1).min()

    assert shows(scene.LAND, 1e4, 4e4) < 0.01 < shows(scene.LAND, 1e4, 2e4)
    assert shows(scene.VEHICLE, 3e4, 3e3) < 0.01 and shows(scene.ASIDE, -6e4, -2e4) < 0.05
    assert shows(scene.TRACK, 1.5e4, 3e3) < 0.3 < min(shows(scene.TRACK, x, 3e3) for x in (-2.5e4, 4.5e4))


@pytest.mark.parametrize(("lon", "lat"), [(8, 54), (180, -60), (-70, 0)])
def test_ticks_stand_at_their_degrees(lon, lat):
    view, crs = (drawn := sea(lon, lat)).view, drawn.crs
    across, up = drawn.graticule(view).ticks
    for axis, ticks in enumerate((across, up)):
        assert len(ticks) >= 3
        for name, at in ticks.items():
            angle = pyproj.Proj(crs.projection)(*np.where(np.arange(2) == axis, at, view[0]), inverse=True)[axis]
            named = float(name.split("°")[0]) * (-1 if name[-1] in "WS" else 1)
            assert (angle - named + 180) % 360 - 180 == pytest.approx(0, abs=1e-3)


def test_round_a_pole_the_lines_are_named_inside():
    graticule = sea(0, 89.9).graticule(sea(0, 89.9).view)
    assert graticule.ticks == ({}, {}) and {name[-1] for name in graticule.inside} >= set("EWN")


def test_the_time_that_is_shown_is_the_last_with_a_well_spread_fleet():
    hours = np.arange(30.0)
    spread = np.where((hours >= 10) & (hours <= 20), 4e4, 1e3)
    places = np.array([[-2, -1], [-1, 1], [1, -1], [2, 1]])[:, None] * spread[:, None] + 5e3
    assert scene.best_spread(fleet(hours, places), GRID, hours, 2.0) == 20
