"""Steering and deploying, through the public estimator, where the best answer is known."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.pipeline.workdir import estimator_file

pytestmark = pytest.mark.filterwarnings("error::t2f_jax.TrackWarning")
GRID = Grid(0.05, 0.05, 0.1, 0.1, 30, 15)


def folder_with(path, spots, current=0.0, island=None, transition=None):
    """A uniform current along x, whose v is uncertain only about some spots (x, y, size)."""
    modes = np.zeros((450, 2, len(spots)), np.float32)
    for k, (x, y, size) in enumerate(spots):
        modes[:, 1, k] = 0.01 * size * np.exp(-np.sum((GRID.centres.reshape(-1, 2) - (x, y)) ** 2, 1) / 0.05)
    mean, solid, ones = np.zeros((2, 15, 30), np.float32), np.zeros((15, 30), bool), np.ones(2)
    mean[0], solid[island or np.s_[:0]] = current, True
    transition = np.float32(0.999 * (np.eye(len(spots)) if transition is None else transition))
    parts = modes, transition, np.full((450, 2), 1e-6, np.float32), 0.1, 3.0, 1.0
    rom = ReducedOrderModel(GRID, ("u", "v"), 0.0, 0.1, mean, solid, ones, *parts, 0 * ones, ones, 4, ones, ones)
    estimator_file.write_rom(path / "estimator.h5", rom, CoordinateSystem())
    return path


def miss(plan, x, y):
    """By vehicle, how close its path comes to a place."""
    return np.hypot(plan.x - x, plan.y - y).min("time").values


def test_two_vehicles_share_two_unknowns_and_go_nowhere_that_has_been_read(tmp_path):
    estimator = t2f_jax.estimate(workdir=folder_with(tmp_path, [(0.9, 0.75, 1.0), (2.1, 0.75, 0.6)]))
    plan = estimator.steer([1.5, 1.5], 0.75, speed=0.5, horizon=1.2)
    assert miss(plan, 0.9, 0.75)[0] < 0.15 and miss(plan, 2.1, 0.75)[1] < 0.15
    assert np.cos(plan.heading[0]) < -0.5 and np.cos(plan.heading[1]) > 0.5
    estimator.update({"time": [0.1, 0.2], "x": [0.9, 0.9], "y": [0.75, 0.75], "u": [0, 0], "v": [0.001, 0.002]})
    assert miss(estimator.steer(1.5, 0.75, speed=0.5, horizon=1.2), 2.1, 0.75) < 0.15


def test_a_vehicle_goes_to_where_an_error_will_be_and_not_to_where_it_is(tmp_path):
    """Three spots keep their values, or hand them on in a ring. All but the first have just been read."""
    spots, handing_on = [(1.1, 0.75, 1.0), (1.9, 0.75, 1.0), (1.5, 1.4, 1.0)], np.roll(np.eye(3), 1, 0)
    log = {"vehicle": [0, 1], "time": [0.1, 0.1], "x": [1.9, 1.5], "y": [0.75, 1.4], "u": [0, 0], "v": [0.001, 0.002]}
    for transition, goal in (None, 1.1), (handing_on, 1.9):
        estimator = t2f_jax.estimate(log, folder_with(tmp_path, spots, transition=transition), noise=1e-4)
        # Its readings all come one step on.
        plan = estimator.steer(1.5, 0.3, speed=8.0, horizon=0.12)
        assert miss(plan, goal, 0.75) < 0.15 < miss(plan, 3.0 - goal, 0.75)


def test_a_path_is_the_current_plus_each_vehicles_own_speed_and_keeps_off_land(tmp_path):
    estimator = t2f_jax.estimate(workdir=folder_with(tmp_path, [(2.0, 0.75, 1.0)], 0.3, np.s_[5:10, 14:16]))
    plan = estimator.steer(1.0, [0.75, 0.8], speed=[0.5, 0.3], horizon=2.7)
    assert plan.time[0] == 0 and plan.time[-1] == 2.7
    through_the_fluid = (plan.x + 1j * plan.y).diff("time").values / float(plan.time[1]) - 0.3
    np.testing.assert_allclose(abs(through_the_fluid), np.repeat([[0.5], [0.3]], 12, 1), atol=1e-6)
    np.testing.assert_allclose(through_the_fluid[:, 0], [0.5, 0.3] * np.exp(1j * plan.heading.values), atol=1e-6)
    fine = plan.interp(time=np.linspace(0, 2.7, 200))
    assert not ((abs(fine.x - 1.5) < 0.1) & (abs(fine.y - 0.75) < 0.25)).any() and miss(plan, 2.0, 0.75)[0] < 0.3
    with pytest.warns(t2f_jax.TrackWarning, match="No course .* at 2.9, 0.7 off the land"):
        assert np.cos(estimator.steer(2.9, 0.7, speed=0.1).heading) < -0.9


def test_drifters_are_released_upstream_and_not_behind_one_that_is_adrift(tmp_path):
    folder = folder_with(tmp_path, [(2.25, 0.35, 1.0), (2.25, 1.15, 0.6)], 0.3)
    places = t2f_jax.estimate(workdir=folder).deploy(2, horizon=2.0)
    np.testing.assert_allclose(places.y, [0.35, 1.15], atol=0.11)
    assert ((places.x > 1.7) & (places.x < 2.1)).all()
    time = 0.1 * np.arange(8)
    log = pd.DataFrame({"time": time, "x": float(places.x[0]) - 0.3 * time[::-1], "y": 0.35 + 1e-4 * time**2})
    assert abs(t2f_jax.estimate(log, folder, drifting=True).deploy(1, horizon=2.0).y - 1.15) < 0.11


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda e: e.steer(1.5, 0.75, 0.5), "vehicle 1.5, 0.75 is on land"),
        (lambda e: e.steer(4, 0.75, 0.5), "outside the record's domain"),
        (lambda e: e.steer([], [], 0.5), "missing"),
        (lambda e: e.steer(1, 1, 0), "`speed` must be a positive number"),
        (lambda e: e.steer(1, 1, [1, 2]), "one for each vehicle"),
        (lambda e: e.steer(1, 1, 1, horizon=0), "above 0"),
        (lambda e: e.steer(1, 1, 1, horizon="2h"), "has a unit"),
        (lambda e: e.deploy(1.5), "whole number"),
        (lambda e: e.deploy(5000, 1), "more than the 440 places"),
        (lambda e: e.deploy(1), "at rest"),
    ],
)
def test_refusals(tmp_path, call, words):
    estimator = t2f_jax.estimate(workdir=folder_with(tmp_path, [(2.0, 0.75, 1.0)], 0.0, np.s_[5:10, 14:16]))
    with pytest.raises(t2f_jax.UserError, match=words):
        call(estimator)


@pytest.fixture(scope="module")
def moorings():
    """Three hours of readings all over a square at 60°N, but for its north-eastern quarter."""
    lon, lat, hour = (each.ravel() for each in np.meshgrid(np.linspace(0, 0.8, 6), np.linspace(60, 60.4, 6), range(3)))
    time, noise = np.datetime64("2024-03-01") + hour.astype("m8[h]"), np.random.default_rng(0).normal(0, 0.002, 108)
    flow = {"u": 0.05 * np.sin(20 * lat) + noise, "v": 0.05 * np.cos(10 * lon) + noise[::-1]}
    log = pd.DataFrame({"vehicle": np.arange(108) // 3, "time": time, "lon": lon, "lat": lat} | flow)
    return log[(lon < 0.4) | (lat < 60.2)]


def test_from_tracks_alone_the_gap_is_sought(moorings):
    estimator = t2f_jax.estimate(moorings, land="none")
    plan, place = estimator.steer(0.35, 60.18, 0.5, datetime.timedelta(hours=12)), estimator.deploy(1, "3h")
    assert 0 <= plan.course <= 90 and plan.x[0, -1] > 0.5 and plan.y[0, -1] > 60.25
    assert plan.time[-1] == np.datetime64("2024-03-01T14:00") and place.x > 0.5 and place.y > 60.25
    metres = 111_300 * np.hypot(plan.x.diff("time") * np.cos(np.deg2rad(60.25)), plan.y.diff("time"))
    np.testing.assert_allclose(metres / 3600, 0.5, atol=0.08)


def test_on_a_background_alone_drifters_are_spread_evenly():
    axes = {"time": [0.0, 10.0], "y": np.linspace(0, 1, 12), "x": np.linspace(0, 1, 12)}
    flow = xr.Dataset({name: (list(axes), np.full((2, 12, 12), 0.01)) for name in "uv"}, axes)
    places = t2f_jax.estimate(background=flow).deploy(4, horizon=1.0)
    gaps = np.hypot(*(each.values[:, None] - each.values for each in (places.x, places.y)))
    assert gaps[np.triu_indices(4, 1)].min() > 0.3


def test_the_commands_write_courses_and_places(t2f, moorings, tmp_path, monkeypatch):
    monkeypatch.setattr("t2f_jax.assimilation.gp.assimilator.CELLS", 10)
    moorings.to_csv(tmp_path / "log.csv", index=False)
    given = f"--input={tmp_path / 'log.csv'}", "--land=none", "--speed=1kn"
    said = t2f("steer", *given, "--vehicles=14,20", "--horizon=6h", f"--output={tmp_path}/plan.geojson")
    first, second = json.loads((tmp_path / "plan.geojson").read_text())["features"]
    assert first["geometry"]["coordinates"][0] == pytest.approx([0.32, 60.16]) and "within 2 h" in said
    assert second["properties"]["vehicle"] == "20" and f"{round(second['properties']['course']) % 360:03d}°" in said
    assert "no recent fix of the vehicle 99" in t2f("steer", *given, "--vehicles=99", status=1)

    (folder := tmp_path / "run").mkdir()
    record = f"--workdir={folder_with(folder, [(2.25, 0.35, 1.0)], 0.3)}"
    assert "record's mean" in t2f("deploy", record, "--count=2", "--horizon=2", f"--output={tmp_path}/places.csv")
    assert pd.read_csv(tmp_path / "places.csv").y[0] == pytest.approx(0.35) and (tmp_path / "places.png").exists()
