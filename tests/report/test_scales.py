"""What the axes and the colours of a figure say."""

import numpy as np
import pytest

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.report import canvas, fields
from t2f_jax.report.units import Units

SI = {"x": "m", "u": "m/s", "v": "m/s", "time": "s", "T": "degC"}


def drawn(crs, cell, rows):
    grid = Grid(-7.5 * cell, -7.5 * cell, cell, cell, 16, 16)
    units = Units.on(grid, crs, {})
    figure = fields.side_by_side(rows, fields.View(grid.x, grid.y, units.rulers, None, units))
    figure.draw_without_rendering()
    return [axes for axes in figure.axes if axes.images], [axes for axes in figure.axes if not axes.images]


@pytest.mark.parametrize(
    ("crs", "cell", "name", "reading", "unit"),
    [
        (CoordinateSystem(SI), 0.001, "x (mm)", lambda x: 1e3 * x, "1/s"),
        (CoordinateSystem(SI), 2000.0, "x (km)", lambda x: x / 1e3, "1/s"),
        (CoordinateSystem(SI, (-122.0, 60.0)), 2000.0, "longitude (°E)", lambda x: -122 + x / 55_597.46, "1/s"),
        (CoordinateSystem(SI, (0.0, 90.0), None, "+proj=stere +lat_0=90"), 2000.0, "x (km)", lambda x: x / 1e3, "1/s"),
        (CoordinateSystem(), 2000.0, "x (file units)", lambda x: x, "file units"),
    ],
)
def test_ticks_read_in_the_unit_that_the_axis_names(crs, cell, name, reading, unit):
    (axes,), (bar,) = drawn(crs, cell, {"truth": {"vorticity": np.eye(16)}})
    labels = [float(label.get_text()) for label in axes.get_xticklabels()]
    assert axes.get_xlabel() == name and bar.get_xlabel() == f"ω ({unit})" and len(labels) > 1
    np.testing.assert_allclose(labels, reading(axes.get_xticks()), atol=1e-6)


@pytest.mark.parametrize("level", [0.0, 290.0])
def test_temperature_shows_the_plates_and_the_plumes_and_never_saturates(level):
    truth = level + np.random.default_rng(0).normal(0, 0.01, (16, 16))
    truth[0, 0], truth[-1, -1] = level + 0.5, level - 0.5
    maps, _ = drawn(CoordinateSystem(SI), 1.0, {"truth": {"T": truth}, "t2f": {"T": truth + 0.02}})
    for image in (axes.images[0] for axes in maps):
        shades = image.norm(image.get_array())
        assert shades.min() >= 0 and shades.max() <= 1 and np.ptp(np.quantile(shades.data, [0.1, 0.9])) > 0.1


def test_times_are_given_as_the_record_has_them():
    dated = Units(CoordinateSystem(SI, epoch="2017-01-20T06:00:00"))
    assert [dated.moment(t) for t in (0, 18 * 3600, 90)] == [
        "2017-01-20 06:00 UTC",
        "2017-01-21 00:00 UTC",
        "2017-01-20 06:01:30 UTC",
    ]
    assert [dated.duration(t) for t in (0.0005, 3600, 5 * 86400)] == ["0.5 ms", "1 hour", "5 days"]
    assert (Units().moment(2.5), Units().duration(2.5)) == ("t = 2.5", "2.5 time units")


def test_dollars_in_any_label_stay_text_and_powers_of_ten_stay_formulas():
    name = "$\\nonsense$ K\udcfcste"  # drawing this as a formula would raise
    figure, ((axes,),) = canvas.panels(1, 1)
    axes.plot([1, 1000], [1, 2], label=name)
    axes.set(xscale="log", xlabel=name, title=name)
    axes.set_yticks([1], [name.split()[0]])
    axes.quiverkey(axes.quiver([1], [1], [1], [1]), 0.5, 0.5, 1, name)
    figure.colorbar(axes.scatter([1], [1], c=[1]), label=name)
    figure.legend()
    assert canvas.encode(figure, "png").startswith(b"\x89PNG")
    assert all(label.get_parse_math() and "10^" in label.get_text() for label in axes.get_xticklabels())
