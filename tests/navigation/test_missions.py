"""The planner against exact optima, and missions in a flow whose mean says nothing."""

import h5py
import jax
import numpy as np
import pytest
from scipy import optimize

from t2f_jax import UserError
from t2f_jax.api import routing
from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import AnalysisGrid, ReducedOrderModel
from t2f_jax.assimilation.kalman.sampling import PointForecast, best_guess
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io.record import Record
from t2f_jax.navigation.missions import scoring
from t2f_jax.navigation.missions.experiment import (
    DirectPolicy,
    FixedPlanPolicy,
    Mission,
    RoutingExperiment,
    planning_grid,
    simulate,
)
from t2f_jax.navigation.missions.true_flow import TrueFlow
from t2f_jax.navigation.planner import Planner

DT, TURNING = 0.1, 2.0


def true_flow_of(record, land=False, open_edges=True):
    return TrueFlow(
        record, range(record.frames), np.ones((record.grid.ny, record.grid.nx), bool) & np.logical_not(land), open_edges
    )


def fly_plan_and_straight(true_flow, mission, fastest):
    cells = planning_grid(true_flow, fastest)
    planner = Planner(cells, mission.goal, mission.speed, mission.radius, 4.0, cautious=True)
    plan = planner.steady(true_flow.velocity(0.0, cells.centres).T, 8.0)
    return simulate(true_flow, mission, [FixedPlanPolicy(plan), DirectPolicy(mission.goal)], cells.dt / 2)


def test_a_plan_in_solid_body_rotation_is_near_the_optimum(make_record, tmp_path):
    record = make_record(tmp_path / "a.h5", lambda t, x, y: {"u": 1 - y, "v": x - 1}, 50, size=(2, 2))
    mission = Mission(range(50), np.array([1.6, 1.0]), np.array([0.3, 0.9]), 0.25, 0.05)
    optimum = optimize.brentq(lambda t: abs((-0.7 - 0.1j) * np.exp(-1j * t) - 0.6) - 0.25 * t - 0.05, 0, 3.2)
    ours, straight = fly_plan_and_straight(true_flow_of(record), mission, 0.8)
    assert 0.995 < ours.time / optimum < 1.04 and not straight.time < 1.1 * optimum


@pytest.mark.parametrize("open_edges", [True, False])
def test_a_plan_goes_round_land_on_which_straight_steering_ends(make_record, tmp_path, open_edges):
    record = make_record(tmp_path / "a.h5", lambda t, x, y: {"u": 0.0, "v": 0.0})
    land = (abs(record.grid.x - 1) < 0.125) & (record.grid.y[:, None] < 0.625)
    mission = Mission(range(40), np.array([0.5, 0.2]), np.array([1.5, 0.2]), 1.0, 0.03)
    ours, straight = fly_plan_and_straight(true_flow_of(record, land, open_edges), mission, 1.0)
    assert 1 < ours.time / (2 * np.hypot(0.375, 0.425) + 0.25 - 0.03) < 1.08
    assert np.isnan(straight.time) and straight.lost == open_edges


def test_land_thinner_than_a_cell_of_the_plan_is_neither_jumped_nor_overlooked(make_record, tmp_path):
    """The flow runs at the wall, and the domain lies far from the origin."""
    record = make_record(tmp_path / "a.h5", lambda t, x, y: {"u": 0.3, "v": 0.0}, cells=(1024, 16))
    with h5py.File(record.path, "r+") as file:
        file["x"][:] += 50
    record = Record.open(record.path)
    land = (np.arange(1024) == 512) & (record.grid.y[:, None] < 0.625)
    mission = Mission(range(40), np.array([50.5, 0.2]), np.array([51.5, 0.2]), 1.0, 0.03)
    ours, straight = fly_plan_and_straight(true_flow_of(record, land), mission, 1.0)
    leg = optimize.brentq(lambda time: np.hypot(0.5 - 0.3 * time, 0.425) - time, 0, 1)
    assert straight.lost and 0.97 < ours.time / (2 * leg) < 1.08


def tide(t, x, y):
    return {"u": 0.4 * np.cos(TURNING * t), "v": 0.4 * np.sin(TURNING * t)}


def tidal_model(grid, detail=1e-4):
    """Two uniform modes that turn into each other, about a mean of zero."""
    cells, turn = len(AnalysisGrid(grid).centres), TURNING * DT
    return ReducedOrderModel(
        grid,
        ("u", "v"),
        0.0,
        DT,
        mean=np.zeros((2, grid.ny, grid.nx), np.float32),
        solid=np.zeros((grid.ny, grid.nx), bool),
        scale=np.full(2, 0.3),
        modes=np.tile(np.eye(2, dtype=np.float32), (cells, 1, 1)),
        transition=np.float32(0.999) * np.float32([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]),
        residual_variance=np.full((cells, 2), detail, np.float32),
        residual_length=0.2,
        residual_lifetime=3.0,
        representation_error=1.0,
        interpolation_error=np.zeros(2),
        largest_anomaly=np.full(2, 9.0),
        decorrelation_steps=8,
        inflation=np.full(2, 1.3),
        variance_exponent=np.ones(2),
    )


def informed(rom):
    time = DT * np.arange(4)
    values = np.column_stack(list(tide(time, 0, 0).values()))
    return PODKalmanFilter.of(rom).update(Observations(np.zeros(4, int), time, np.ones((4, 2)), values))[0]


@pytest.fixture
def tidal(make_record, tmp_path):
    return make_record(tmp_path / "tide.h5", tide, 90, DT, (16, 16), (2, 2))


def fly_in_tide(record, stop):
    experiment = RoutingExperiment(true_flow_of(record), tidal_model(record.grid), 0.4, 0.05)
    mission = Mission(range(5, stop), np.array([0.9, 0.8]), np.array([1.2, 1.1]), 0.2, experiment.radius)
    return experiment.fly(mission, dict.fromkeys(record.time.tolist(), np.zeros(2)))


def test_readings_help_in_a_tide_and_no_policy_but_one_sees_the_future(tidal):
    """In a frame that moves with the tide, the fastest way is a straight line."""
    flights, time = fly_in_tide(tidal, 42), np.linspace(0, 6, 6001)
    carried = 0.4 * (np.exp(1j * TURNING * (time + 0.5)) - np.exp(0.5j * TURNING)) / (1j * TURNING)
    optimum = time[np.argmax(abs(0.3 + 0.3j - carried) < 0.2 * time + 0.05)]
    assert [flights[name].time for name in ("estimate", "truth")] == pytest.approx([optimum] * 2, rel=0.06)
    assert not flights["mean"].time < 1.2 * optimum
    assert flights["fleet"].time == pytest.approx(flights["mean"].time, rel=0.02, nan_ok=True), "it was told nothing"

    with h5py.File(tidal.path, "r+") as file:
        file["u"][10:] = -file["u"][10:]
    for name, trajectory in fly_in_tide(tidal, 11).items():
        # Three steps a frame, up to the last frame that is unchanged.
        assert np.array_equal(trajectory.path[:13], flights[name].path[:13]) == (name != "truth")
        assert not np.array_equal(trajectory.path[13], flights[name].path[13])


def test_missions_take_a_quarter_to_a_half_of_the_limit_on_the_mean(tidal):
    experiment = RoutingExperiment(true_flow_of(tidal), tidal_model(tidal.grid), 0.4, 0.05)
    for share in 0.0, 0.999:
        mission = experiment.mission(0.4, share, np.random.default_rng(int(10 * share)))
        assert 0.2 < np.linalg.norm(mission.goal - mission.start) / 0.4 / experiment.limit < 0.52
        assert mission.frames[0 if share == 0 else -1] == (0 if share == 0 else 89)


def test_the_route_that_a_user_gets_from_the_filter_is_the_optimum_of_the_tide(tidal):
    transform = CoordinateTransform.of(CoordinateSystem())
    _, coordinates = routing.route(informed(tidal_model(tidal.grid)), transform, True, (0.9, 0.8), (1.2, 1.1), 0.2, 0.5)
    time = np.linspace(0, 6, 6001)
    carried = 0.4 * (np.exp(1j * TURNING * (time + 0.5)) - np.exp(0.5j * TURNING)) / (1j * TURNING)
    optimum = time[np.argmax(abs(0.3 + 0.3j - carried) < 0.2 * time)]
    assert coordinates["time"][[0, -1]] - 0.5 == pytest.approx([0, optimum], rel=0.02)


def test_quick_forecasts_equal_the_estimators_own(tidal):
    assimilator = informed(rom := tidal_model(tidal.grid))
    guess = best_guess(rom, assimilator.state_at, assimilator.last_time)
    for time in 0.25, 0.9, 1.57, 1.71, 9.03, 2.0:
        np.testing.assert_allclose(guess(time), [assimilator.field(time)[name] for name in "uv"], atol=1e-5)
    ahead = PointForecast(rom, np.array([[0.2, 1.7]])).ahead(
        assimilator.state_at(0.3).gaussian.mean, np.array([0.07, 1.26])
    )
    wanted = assimilator.at(np.array([0.37, 1.56]), np.array([[0.2, 1.7]] * 2))
    np.testing.assert_allclose(ahead[..., 0].T, [wanted["u"], wanted["v"]], atol=1e-5)


def test_members_are_as_wide_as_the_error_bars_where_the_detail_dominates(tidal):
    assimilator = informed(tidal_model(tidal.grid, detail=2.0))
    flow, points = (
        assimilator.sample_velocities(jax.random.key(0), 2000, 0.3, 3.0),
        np.array([[0.5, 0.5], [0.51, 0.5], [1.6, 1.5]]),
    )
    now, soon, later = (flow(time, np.tile(points, (2000, 1, 1)))[..., 0] for time in (2.0, 2.02, 2.8))
    assert now.std(0) == pytest.approx(assimilator.at(np.full(3, 2.0), points)["u_std"], rel=0.06)
    _, near, far, next_moment, long_after = np.corrcoef([*now.T, soon[:, 0], later[:, 0]])[0]
    assert min(near, next_moment) > 0.95 and max(abs(far), abs(long_after)) < 0.3
    with pytest.raises(UserError, match="would not fit in memory"):
        assimilator.sample_velocities(jax.random.key(0), 200_000, 0.3, 300.0)


def test_regions_hold_nine_tenths_of_their_own_kind_and_less_of_a_wider_one():
    draws = np.random.default_rng(0).standard_normal((301, 1500, 2)) @ [[1, 0.8], [0, 0.3]]
    assert [held.mean() for held in scoring.region_coverage(draws[1:], draws[0]).values()] == pytest.approx(
        [0.9] * 2, abs=0.025
    )
    # For a Gaussian, the ellipse holds 1 - 0.1^(1/4) of one that is twice as wide.
    assert scoring.region_coverage(draws[1:], 2 * draws[0])["ellipse"].mean() == pytest.approx(1 - 0.1**0.25, abs=0.04)


def test_missions_are_compared_in_pairs():
    rival = np.append(np.linspace(1, 9, 30), [np.nan, 2, 2, np.nan])
    comparison = scoring.compare_pairs(np.append(0.98 * rival[:30], [1, np.nan, np.nan, np.nan]), rival)
    assert (comparison["gained"], comparison["forfeited"], comparison["both"]) == (1, 2, 30)
    assert list(comparison["time_ratio"].values()) == pytest.approx([0.98] * 3)
