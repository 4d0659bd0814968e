"""Routes through the Estimator, in flows whose answers are known. The estimate here is the flow itself."""

import dataclasses

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy import integrate, optimize

from t2f_jax import TrackWarning, UserError
from t2f_jax.api import routing
from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.core.coordinates import CoordinateSystem
from tests.navigation.known_flow import Known, estimator


def flown(route, flow, speed):
    """The end of a flight on the route's headings, in the true flow."""

    def rate(time, z):
        return flow(time, z) + speed * np.exp(1j * np.interp(time, route.time.values, route.heading.values))

    start = [complex(route.x[0], route.y[0])]
    return integrate.solve_ivp(rate, route.time.values[[0, -1]], start, rtol=1e-6, max_step=0.02).y[0, -1]


def check_route(flow, start, goal, speed, optimum, steady=True):
    route = estimator(Known(flow), steady).route((start.real, start.imag), (goal.real, goal.imag), speed)
    assert route.time[0] == 0 and route.time[-1] == pytest.approx(optimum, rel=0.005)
    assert abs(flown(route, flow, speed) - goal) < 0.01 and abs(complex(route.x[-1], route.y[-1]) - goal) < 0.01
    bearing = np.deg2rad(route.course)
    np.testing.assert_allclose(np.sin(bearing) + 1j * np.cos(bearing), np.exp(1j * route.heading), atol=1e-9)


def first_root(function):
    time = np.linspace(0, 30, 3001)
    index = np.argmax(function(time) < 0)
    return optimize.brentq(function, time[index - 1], time[index])


@pytest.mark.parametrize(("goal", "speed"), [(-0.3 + 1.2j, 0.5), (0.4 - 1.1j, 0.15)])
def test_solid_body_rotation(goal, speed):
    """In the turning frame the fluid is at rest, and the goal moves on a circle."""
    optimum = first_root(lambda time: abs(goal * np.exp(-1j * time) - 1) - speed * time)
    check_route(lambda time, z: 1j * z, 1 + 0j, goal, speed, optimum)


def test_uniform_shear():
    """Zermelo's law for u = y: the heading's tangent falls at the rate 1. From tan = 1.5 to -1.5 takes the time 3."""
    reach = integrate.solve_ivp(
        lambda time, z: z.imag + 0.6 * np.exp(1j * np.arctan(1.5 - time)), (0, 3), [-1.2 + 0j], rtol=1e-9, atol=1e-9
    )
    check_route(lambda time, z: z.imag + 0j, -1.2 + 0j, reach.y[0, -1], 0.6, 3.0)


def test_a_tide_stronger_than_the_vehicle():
    optimum = first_root(lambda time: abs(1.2 + 0.5j + 0.5 * np.sin(2 * time)) - 0.3 * time)
    check_route(lambda time, z: -np.cos(2 * time), -0.5 + 0j, 0.7 + 0.5j, 0.3, optimum, steady=False)


def test_a_route_goes_round_a_thin_wall():
    assimilator = Known(lambda time, z: 0, lambda z: (z.real > 0) & (z.real < 0.1) & (z.imag < 1))
    route = estimator(assimilator).route((-0.5, -1), (0.6, -1), 1.0)
    assert not assimilator.land(route.x.values + 1j * route.y.values).any()
    assert 0 < route.time[-1] / (2 * np.hypot(0.5, 2) + 0.1) - 1 < 0.03


def test_a_route_may_begin_and_end_in_a_corner():
    route = estimator(Known(lambda time, z: 0.2 * np.cos(np.pi / 4 * z.imag))).route((-2, -2), (2, 2), 1.0)
    assert (
        abs(complex(route.x[-1], route.y[-1]) - (2 + 2j)) < 0.01 and max(abs(route.x).max(), abs(route.y).max()) < 2.01
    )


def test_a_start_on_the_shore_does_not_let_the_rest_of_the_route_touch_land():
    assimilator = Known(lambda time, z: 0, lambda z: (z.real > 0) & (z.real < 0.1) & (z.imag < 1))
    route = estimator(assimilator).route((-2, -1), (0.6, -1), 1.0)
    tip = np.clip(route.x, 0, 0.1) + 1j * np.minimum(route.y, 1)
    assert abs(route.x + 1j * route.y - tip).min() > 0.005


@pytest.mark.parametrize(
    ("assimilator", "goal", "words"),
    [
        (Known(lambda time, z: -1.0), (1, 0), "cannot be reached at a speed of 0.5"),
        (Known(lambda time, z: 0, lambda z: abs(z.real + 0.45) < 0.05), (-0.6, 0), "cannot be reached"),
        (Known(lambda time, z: 0, lambda z: z.real > 1), (1.5, 0), "on land"),
        (Known(lambda time, z: 0), (5, 0), "outside"),
        (Known(lambda time, z: 0), (0, 0), "goal is the start"),
        (Known(lambda time, z: 0), 3, "one x and one y"),
    ],
)
def test_goals_that_are_refused(assimilator, goal, words):
    with pytest.raises(UserError, match=words):
        estimator(assimilator).route((0, 0), goal, 0.5)


def test_in_still_water_a_route_is_a_geodesic():
    crs = CoordinateSystem.around([180], [60], {"x": "m", "time": "s"}, "2024-01-01T00:00:00")
    route = estimator(Known(lambda time, z: 0, size=4e6), False, crs).route((150, 35), (-150, 40), 10.0)
    azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(150, 35, -150, 40)
    assert (route.time[-1] - route.time[0]).values / np.timedelta64(1, "s") == pytest.approx(metres / 10, rel=0.002)
    assert np.rad2deg(route.heading[:5].mean()) == pytest.approx(90 - azimuth, abs=3) and (np.diff(route.x) > 0).all()
    assert route.course[0] == pytest.approx(azimuth, abs=3) and route.course.units == "degree"


def coast(*boxes):
    """Land as (west, east, south, north), on every cell that it touches."""

    def touched(grid):
        x, y = grid.x, grid.y[:, None]
        return np.any(
            [
                (x + grid.dx / 2 > west)
                & (x - grid.dx / 2 < east)
                & (y + grid.dy / 2 > south)
                & (y - grid.dy / 2 < north)
                for west, east, south, north in boxes
            ],
            0,
        )

    return touched


def coastal_route(boxes, start, goal, flow=lambda time, z: 0, speed=1.0, steady=True):
    """Its whole polyline is checked against the boxes themselves."""

    def inside(z):
        return np.any([(z.real > w) & (z.real < e) & (z.imag > s) & (z.imag < n) for w, e, s, n in boxes], 0)

    transform = dataclasses.replace(CoordinateTransform.of(CoordinateSystem()), steady=steady)
    route = xr.Dataset(*routing.route(Known(flow, inside), transform, False, start, goal, speed, None, coast(*boxes)))
    z = route.x.values + 1j * route.y.values
    assert not inside(np.linspace(z[:-1], z[1:], 2000)).any() and (np.diff(route.time) > 0).all()
    np.testing.assert_allclose(z[[0, -1]], [complex(*start), complex(*goal)], atol=1e-9)
    assert abs(flown(route, flow, speed) - complex(*goal)) < 0.02
    return route


def test_a_route_goes_round_a_breakwater_far_thinner_than_a_cell_from_one_side_of_it_to_the_other():
    route = coastal_route([(0, 1e-3, -99, 1)], (-1e-4, 0), (2e-3, 0))
    assert 1 < route.time[-1] / 2 < 1.04, "leaving the shore and rounding the tip cost a few cells of 0.01"


def test_a_route_takes_a_channel_half_as_wide_as_a_cell():
    route = coastal_route([(-0.3, 0.3, -1.7, 0.2), (-0.3, 0.3, 0.25, 1.7)], (-1, -0.2), (1, 0.7))
    assert route.time[-1] == pytest.approx(np.hypot(0.7, 0.4) + np.hypot(0.6, 0.05) + np.hypot(0.7, 0.45), rel=0.015)


def test_the_way_round_may_leave_the_estimates_grid():
    with pytest.warns(TrackWarning, match="way round the land leaves the area"):
        route = coastal_route([(-0.1, 0.1, -99, 3)], (-1, 0), (1, 0), lambda time, z: 0.3j)
    # Over the ground, a vehicle of speed 1 goes the way w in the time t for which |w - 0.3i t| = t.
    legs = [optimize.brentq(lambda t, w=w: abs(w - 0.3j * t) - t, 0, 9) for w in (0.9 + 3j, 0.2, 0.9 - 3j)]
    assert 1 < route.time[-1] / sum(legs) < 1.02


def test_a_vehicle_waits_for_the_tide_in_a_strait():
    """The stream runs against it, at three times its speed, until the time 3."""

    def stream(time, z):
        return -1.5 * np.exp(-((z.real / 0.4) ** 2)) * (1 - np.tanh(3 * (time - 3)))

    route = coastal_route([(-0.3, 0.3, -99, -0.2), (-0.3, 0.3, 0.2, 99)], (-1, 0), (1, 0), stream, steady=False)
    assert 3.5 < route.time[-1] < 4.7


@pytest.mark.parametrize(
    ("boxes", "words"), [([(0.999, 1.001, -1, 1)], "goal 1, 0 is on land"), ([(0, 1e-3, -99, 99)], "land lies between")]
)
def test_goals_that_a_coast_rules_out(boxes, words):
    with pytest.raises(UserError, match=words):
        coastal_route(boxes, (-1, 0), (1, 0))


@pytest.mark.slow
def test_a_near_miss_of_the_goal_does_not_hide_the_faster_way_round():
    """Among eddies three times as fast as the vehicle, the way that first just misses the goal takes 8.5.

    A forward search of the reachable set, a method unlike the planner's, found one that takes 7.66.
    """
    random = np.random.default_rng(6)
    numbers, phases = 1.6 * (random.normal(size=6) + 1j * random.normal(size=6)), random.uniform(0, 6.3, 6)
    random.normal(size=6)
    start, goal = random.uniform(-1.6, 1.6, (2, 2))

    def eddies(time, z):
        waves = zip(numbers, phases, strict=True)
        return sum(0.55j * k / abs(k) * np.cos((k.conjugate() * z).real + phase) for k, phase in waves)

    route = estimator(Known(eddies)).route(start, goal, 0.5)
    assert route.time[-1] == pytest.approx(7.66, rel=0.015) and abs(flown(route, eddies, 0.5) - complex(*goal)) < 0.1
