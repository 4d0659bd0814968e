"""`estimate` without a work folder, on flows that are known exactly."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest

import t2f_jax
from t2f_jax import TrackWarning, UserError
from t2f_jax.assimilation import quality_control
from t2f_jax.assimilation.gp import admission

pytestmark = pytest.mark.filterwarnings("error::t2f_jax.TrackWarning", "error::RuntimeWarning")
NOISE = 0.02


def exact(time, x, y):
    """Travelling cells, with a weak divergent wave."""
    phase = x - 0.5 * time
    return {
        "u": 0.5 + np.sin(phase) * np.cos(y) + 0.2 * np.cos(x),
        "v": -np.cos(phase) * np.sin(y),
        "T": 280 + np.cos(phase + y),
        "vorticity": 2 * np.sin(phase) * np.sin(y),
        "divergence": -0.2 * np.sin(x),
    }


def fleet(vehicles=10, steps=30, channels="uv", noise=NOISE, flow=exact):
    random = np.random.default_rng(0)
    vehicle, time = (a.ravel() for a in np.meshgrid(np.arange(vehicles), np.linspace(0, 6, steps)))
    x, y = 2 + 2 * np.sin(
        random.uniform(0.4, 1, (2, vehicles))[:, vehicle] * time + random.uniform(0, 7, (2, vehicles))[:, vehicle]
    )
    values = {name: flow(time, x, y)[name] + noise * random.standard_normal(len(x)) for name in channels}
    return pd.DataFrame({"vehicle": vehicle, "time": time, "x": x, "y": y, **values})


def errors(estimator, names, flow=exact):
    """By name: the root mean square error, and the coverage of the 90% interval."""
    points = np.random.default_rng(1).uniform([0.5, 0.3, 0.3], [5.5, 3.7, 3.7], (200, 3)).T
    found, truth = estimator.at(*points), flow(*points)
    misses = {name: abs(found[name].values - truth[name]) for name in names}
    return {n: (np.sqrt(np.mean(m**2)), np.mean(m < 1.645 * found[f"{n}_std"].values)) for n, m in misses.items()}


@pytest.fixture(scope="module")
def estimator():
    return t2f_jax.estimate(fleet(channels="uvT"))


def test_it_finds_the_flow_with_error_bars_that_hold(estimator):
    limits = {"u": 0.04, "v": 0.04, "T": 0.03, "vorticity": 0.1, "divergence": 0.06}
    for name, (error, coverage) in errors(estimator, limits).items():
        assert error < limits[name] and coverage > 0.8, name
    checks = estimator.check()
    assert list(checks.index) == ["velocity", "T"] and checks.skill.all() and (checks.left_out == "vehicles").all()
    assert (checks.error < 0.25 * checks.nearest).all() and (checks.nearest < checks.fleet_mean).all()


def test_far_from_the_readings_it_is_unsure(estimator):
    found = estimator.at([3, 3, 1e4], [2, 400, 2], 2)
    assert found.u_std[0] < 0.05 and (found.u_std[1:] > 0.4).all() and (found.T_std[1:] > 0.4).all()
    assert (abs(found["T"][1:] - 280) < 1).all()


def test_the_map_has_no_seams_and_a_point_does_not_depend_on_the_others(estimator):
    x = np.linspace(-1, 5, 1500)
    line = estimator.at(3.0, x, 1.7)
    assert abs(np.diff(line.u, 2)).max() < 2e-3
    np.testing.assert_allclose(estimator.at(3.0, x[700], 1.7).to_array()[:, 0], line.to_array()[:, 700], rtol=1e-6)


def test_members_scatter_as_the_error_bars_say_and_are_coherent(estimator):
    places = np.array([[2.0, 2.0], [3.5, 3.0], [3.52, 3.0]])
    paths = estimator.drift(*places.T, 7.0, 7.01, members=200)
    drawn, estimate = ((paths.x[..., -1] - paths.x[..., 0]) / 0.01).values, estimator.at(7.0, *places.T)
    np.testing.assert_allclose(drawn.std(1), estimate.u_std, rtol=0.25)
    assert (abs(drawn.mean(1) - exact(7.0, *places.T)["u"]) < 2 * drawn.std(1)).all() and np.corrcoef(drawn)[1, 2] > 0.9


def test_spikes_and_a_stuck_sensor_are_reported_and_do_no_harm(estimator):
    log = fleet()
    log.loc[[33, 150, 222], "u"] += [8, -3, 40]
    log.loc[(log.vehicle == 4) & (log.time > 3), "v"] = 0.75
    with pytest.warns(TrackWarning) as caught:
        spoiled = t2f_jax.estimate(log)
    said = " ".join(str(warning.message) for warning in caught)
    assert "14 reading(s) of velocity from 4 repeat" in said and "from 0, 2, 3" in said
    assert errors(spoiled, "u")["u"][0] < 1.5 * errors(estimator, "u")["u"][0]


def test_coarse_and_constant_sensors_are_not_stuck():
    vehicle = np.zeros(400, int)
    assert not quality_control.stuck(vehicle, np.round(np.sin(np.arange(400) / 40), 1)).any()
    assert not quality_control.stuck(vehicle, np.ones(400)).any()


def test_a_vehicle_with_a_wrong_clock_is_named():
    def tide(time, x, y):
        return {"u": np.cos(2 * time) + 0.05 * y, "v": np.sin(2 * time) - 0.05 * x}

    log = fleet(12, 30, flow=tide)
    log.loc[log.vehicle == 7, "time"] += 0.4
    with pytest.warns(TrackWarning, match="from 7 were left out.*clock") as caught:
        estimator = t2f_jax.estimate(log)
    assert len(caught) == 1 and errors(estimator, "u", tide)["u"][0] < NOISE


def test_noise_alone_is_called_no_skill():
    with pytest.warns(TrackWarning, match="no skill"):
        estimator = t2f_jax.estimate(fleet(6, 20, "T", noise=50))
    assert not estimator.check().skill.any() and "u" not in estimator.at(None, 1, 1)


def test_a_fast_noisy_logger_is_averaged():
    def steady(time, x, y):
        return {"T": np.cos(x + y)}

    estimator = t2f_jax.estimate(fleet(1, 20_000, "T", noise=0.5, flow=steady))
    track = fleet(1, 50, "T", 0, steady)
    assert np.std(estimator.at(track.time, track.x, track.y)["T"].values - track["T"]) < 0.04
    assert estimator.check().left_out.item() == "stretches"


def test_a_few_readings_of_a_steady_vortex_with_one_fault():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 12))
    with pytest.warns(TrackWarning, match="1 reading"):
        estimator = t2f_jax.estimate({"x": x, "y": y, "u": -y + 0.8 * (np.arange(12) == 3), "v": x})
    found = estimator.at(None, [0, 0.8], [0, -0.8])
    np.testing.assert_allclose(
        [found.u, found.v, found.vorticity, found.divergence], [[0, 0.8]] * 2 + [[2, 2], [0, 0]], atol=0.08
    )


@pytest.mark.parametrize("rows", [1, 3])
def test_one_value_is_not_taken_for_the_whole_flow(rows):
    estimator = t2f_jax.estimate(
        {"time": np.arange(rows), "x": [0.0] * rows, "y": [0.0] * rows, "u": [2.0] * rows, "v": [0.0] * rows}
    )
    found = estimator.at(None, [0, 100], 0)
    assert abs(found.u[0] - 2) < 0.3 and found.u_std[1] > 0.2 and estimator.check().empty


@pytest.mark.parametrize(("lon", "lat", "radius"), [(0, 90, 3e5), (180, -40, 2.5e6)])
def test_drifters_that_circle_a_point_on_the_earth(lon, lat, radius):
    """Positions only, around the pole and across 180° over 5,000 km."""
    geod, rate = pyproj.Geod(ellps="WGS84"), 0.3 / radius

    def place(reach, azimuth):
        x, y, back = geod.fwd(*np.broadcast_arrays(lon, lat, azimuth, reach))
        return x, y, rate * 6.371e6 * np.sin(reach / 6.371e6) * np.exp(1j * np.deg2rad(-back))

    vehicle, time = (a.ravel() for a in np.meshgrid(np.arange(10), np.arange(10) * 0.1 / rate))
    x, y, _ = place(radius * (vehicle + 1) / 10, 137.5 * vehicle - np.rad2deg(rate * time))
    dates = np.datetime64("2020-01-01") + (1e3 * time).astype("m8[ms]")
    estimator = t2f_jax.estimate({"vehicle": vehicle, "time": dates, "lon": x, "lat": y}, drifting=True)
    x, y, wanted = place(0.6 * radius, np.arange(0, 360, 45.0))
    found = estimator.at(dates[50], x, y)
    np.testing.assert_allclose(found.u + 1j * found.v, wanted, atol=0.004)
    np.testing.assert_allclose(found.vorticity, 2 * rate * np.cos(0.6 * radius / 6.371e6), rtol=0.03)
    assert found.divergence.units == "s-1" and abs(found.divergence).max() < 0.05 * rate


def test_a_stream_forgets_takes_late_readings_and_continues_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(admission, "KEPT", 10)
    log = fleet(channels="T")
    stream = t2f_jax.estimate(log[:200], noise={"T": NOISE})
    stream.save(tmp_path / "state")
    twin = t2f_jax.restore(tmp_path / "state")
    for each in stream, twin:
        each.update(log[210:250]).update(log[200:210])
        with pytest.warns(TrackWarning, match="1 reading.* from 3 are far"):
            each.update(log[250:260].assign(T=lambda d: d["T"] + 5 * (d.vehicle == 3)))
    assert stream.at(5.0, [1, 2], 2).identical(twin.at(5.0, [1, 2], 2))
    assert (
        abs(stream.at(5.0, 2, 2)["T"] - exact(5, 2, 2)["T"]) < 0.05
        and len(stream._session.assimilator.observations.time) <= 210
    )
    with pytest.raises(UserError, match="keeps only the last"):
        stream.at(0.0, 2, 2)
    with pytest.warns(TrackWarning, match="older than the past"):
        stream.update(log[:10])


def test_history_is_kept_as_given_but_an_update_stays_whole():
    log = fleet(4, 12, "T")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TrackWarning)
        stream = t2f_jax.estimate(log[:40], history=2)
    assert np.isfinite(stream.at(0.0, 2, 2)["T"])
    stream.update(log[40:]).at(4.0, 2, 2)
    with pytest.raises(UserError, match="only the last 2 "):
        stream.at(3.9, 2, 2)


def test_the_mean_of_a_few_readings_is_not_taken_for_the_mean_flow():
    """They lie on one flank of an eddy, beyond which the fluid is at rest."""
    z = np.random.default_rng(0).uniform([0.3, -0.8], [1.8, 0.8], (12, 2)) @ (1, 1j)
    flow = 1j * z * np.exp(-(abs(z) ** 2))
    found = t2f_jax.estimate({"x": z.real, "y": z.imag, "u": flow.real, "v": flow.imag}).at(None, [4, 1], [0, 3])
    assert abs(found.v).max() < 0.3 * flow.imag.mean()
