"""Tides, coasts, backgrounds and wind through `estimate`, in flows that are known exactly. Units are m and s."""

import datetime
import os
import re
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import t2f_jax
from t2f_jax import TrackWarning, UserError
from t2f_jax.navigation import advection

pytestmark = pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning", "error::RuntimeWarning")
HOUR, M2 = 3600.0, 2 * np.pi / 44714.16
STARTS = np.array([6e3 + 9e3 * (k % 4) + 1j * (6e3 + 11e3 * (k // 4)) for k in range(12)])
AMONG = (np.linspace(6e3, 33e3, 9) + 1j * np.linspace(6e3, 28e3, 9)[:, None]).ravel()


def eddies(time, z):
    a, b = 2 * np.pi * (z.real / 56e3 - time / 72e4), 2 * np.pi * z.imag / 70e3
    return 0.04 + 0.16 * np.sin(a) * np.cos(b) - 0.2j * np.cos(a) * np.sin(b)


def tidal(time, z):
    return 0.3 * eddies(time, z) + 0.5 * np.cos(M2 * time) - 0.2j * np.sin(M2 * time)


def gusts(time):
    return 7 * np.exp(1j * time / 2e4) + 4 * np.cos(time / 7e3)


def paths(flow, starts, time):
    return solve_ivp(flow, time[[0, -1]], starts, t_eval=time, rtol=1e-8, atol=1e-3).y


def log(flow, starts=STARTS, hours=36, prefix="d"):
    time = HOUR * np.arange(hours + 1)
    z = paths(flow, starts, time) + np.random.default_rng(0).normal(0, 5, (len(starts), len(time), 2)) @ (1, 1j)
    names = np.repeat([f"{prefix}{k}" for k in range(len(starts))], len(time))
    return pd.DataFrame(
        {"vehicle": names, "time (s)": np.resize(time, z.size), "x (m)": z.real.ravel(), "y (m)": z.imag.ravel()}
    )


def gridded(flow, hours=np.arange(0, 73, 2.0), axis=np.arange(-6e4, 3e5, 2e3)):  # noqa: B008
    w = flow(HOUR * hours[:, None, None], axis + 1j * axis[:, None]) + np.zeros((len(hours), len(axis), len(axis)))
    fields = {
        name: (("time", "y", "x"), part.astype("f4"), {"units": "m/s"}) for name, part in (("u", w.real), ("v", w.imag))
    }
    axes = {"time": ("time", HOUR * hours, {"units": "s"})} | {name: (name, axis, {"units": "m"}) for name in "yx"}
    return xr.Dataset(fields, axes)


def velocity(estimator, time, z):
    estimate = estimator.at(time, np.real(z), np.imag(z))
    return estimate.u.values + 1j * estimate.v.values


def ends(ensemble):
    return (ensemble.x + 1j * ensemble.y).values[..., -1]


def number_in(estimator, pattern):
    return [float(each) for each in re.search(pattern, " ".join(estimator.notes)).groups()]


@pytest.fixture(scope="module")
def in_a_tide():
    return t2f_jax.estimate(log(tidal, STARTS[::2], 48), drifting=True)


def test_a_tide_is_found_and_continued(in_a_tide):
    major, minor, bearing = number_in(
        in_a_tide, r"M2 tide.*? semi-axes (\S+) and (\S+) m/s, lies along (\d+)°, and turns clockwise"
    )
    assert (major, minor, bearing) == pytest.approx((0.5, 0.2, 90), rel=0.08)
    assert not re.search("K1|M4|inertial", " ".join(in_a_tide.notes))
    for time in HOUR * np.array([57.0, 66.0]):
        assert abs(velocity(in_a_tide, time, AMONG) - tidal(time, AMONG)).mean() < 0.03


def test_forecasts_of_tracks_beat_the_simple_rules_and_their_circle_holds(in_a_tide):
    forecast = in_a_tide.forecast_tracks(datetime.timedelta(hours=12), ["d4", "d1"], members=30)
    true = paths(tidal, STARTS[::2][[4, 1]], HOUR * np.array([0, 48, 60.0]))
    assert forecast.vehicle.values.tolist() == ["d4", "d1"] and abs(forecast.x[..., 0].T - true[:, 1].real).max() < 30
    assert (abs(ends(forecast).mean(1) - true[:, 2]) < np.minimum(300, 4 * ends(forecast).std(1))).all()
    scores = in_a_tide.check_forecasts().loc[12 * HOUR]
    assert scores.separation.idxmin() == "ours" == scores.liu_weisberg.idxmax() and scores.separation["stays put"] > 1e3
    with pytest.raises(UserError, match="no recent fix of the vehicle d9"):
        in_a_tide.forecast_tracks(60 * HOUR, ["d9"])


def test_a_replay_uses_no_later_fix():
    """After the last start of the replay all the drifters turn, which no forecast could know."""
    from t2f_jax.navigation import hindcasts

    straight, turned = (log(lambda t, z, k=k: eddies(t, z) + k * (t > 20 * HOUR), STARTS[:3], 24) for k in (0, 0.1j))
    both = [t2f_jax.estimate(each, drifting=True)._session.assimilator.observations for each in (straight, turned)]
    assert abs(both[0].values - both[1].values)[both[0].time == 20 * HOUR, 1].min() > 0.03
    known = [hindcasts.known_at(each, 20 * HOUR, -1e6).values[:, :2] for each in both]
    np.testing.assert_allclose(*known, atol=2e-3)


def test_a_drifter_keeps_its_own_slip():
    slips = 0.03 * np.exp(2.4j * np.arange(8))
    estimator = t2f_jax.estimate(
        log(lambda t, z: 0.2 + 0.1j * np.cos(t / 3e4) + slips, 0.02 * STARTS[:8], 30), drifting=True
    )
    assert "tide" not in " ".join(estimator.notes)
    own = estimator.forecast_tracks(33 * HOUR, members=20)
    moved = (ends(own).mean(1) - (own.x + 1j * own.y).values[:, 0, 0]) / (3 * HOUR)
    assert abs(moved - moved.mean() - slips + slips.mean()).mean() < 0.01


def test_many_paths_are_compiled_and_agree_with_few(in_a_tide):
    few, many = (in_a_tide.drift(2e4, 2e4, None, 60 * HOUR, members=count, radius=500) for count in (256, 4096))
    assert abs(ends(few).mean() - ends(many).mean()) < 0.3 * ends(few).std() + 20 and ends(many).std() == pytest.approx(
        ends(few).std(), rel=0.2
    )
    assert 480 < abs(many.x + 1j * many.y - 2e4 - 2e4j)[..., 0].max() <= 500


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_drift_lowers_for_accelerators(in_a_tide, monkeypatch, platform):
    class Lowered(Exception):
        pass

    def lower(*static):
        def call(*arguments):
            raise Lowered(jax.export.export(program(*static), platforms=[platform])(*arguments).mlir_module())

        return call

    program = advection.program.__wrapped__
    monkeypatch.setattr("t2f_jax.core.fusion.options_for_sums", dict)
    monkeypatch.setattr(advection, "program", lower)
    with pytest.raises(Lowered) as lowered:
        in_a_tide.drift(2e4, 2e4, 0, 24 * HOUR, members=4096)
    assert "stablehlo.while" in str(lowered.value) and "callback" not in str(lowered.value)


def test_drift_on_four_devices_equals_that_on_one(in_a_tide, tmp_path):
    in_a_tide.save(tmp_path / "state.npz")
    code = """import jax, numpy, t2f_jax
assert jax.local_device_count() == 4
numpy.save("x.npy", t2f_jax.restore("state.npz").drift(2e4, 2e4, 0, 43200, members=4096, radius=500).x)"""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"XLA_FLAGS": flags}, check=True)
    on_one = in_a_tide.drift(2e4, 2e4, 0, 43200, members=4096, radius=500).x
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), on_one, atol=4)  # single precision, on a way of 15 km


def test_a_series_of_fields_equals_its_points_asked_alone(in_a_tide):
    series = in_a_tide.fields(HOUR * np.array([20, 21, 22, 23, 55, 56]))
    random = np.random.default_rng(0)
    some = series.isel({name: xr.DataArray(random.integers(size, size=30)) for name, size in series.sizes.items()})
    alone = in_a_tide.at(some.time.values, some.x.values, some.y.values)
    for name in series:
        np.testing.assert_allclose(some[name], alone[name], atol=1e-3 * float(abs(alone[name]).max()), err_msg=name)


def test_a_gridded_flow_moves_paths_alike_in_numpy_and_compiled(monkeypatch):
    background = gridded(tidal, np.arange(25.0), np.arange(0, 6e4, 1e3))
    background["u"] = background.u.where(background.x != 3e4)
    estimator, x = t2f_jax.estimate(background=background), np.linspace(2e4, 2.9e4, 1500)
    in_numpy = estimator.drift(x, 2e4, None, 24 * HOUR, members=1)
    monkeypatch.setattr("t2f_jax.assimilation.background.MANY", 0)
    monkeypatch.setattr("t2f_jax.assimilation.background.TILE", 512)
    compiled = estimator.drift(x, 2e4, None, 24 * HOUR, members=1)
    assert 0.1 < in_numpy.stranded.notnull().mean() < 0.9
    xr.testing.assert_allclose(compiled, in_numpy, atol=5)


def test_own_drifters_that_have_followed_a_shore_go_on_along_it():
    def coastal(time, z):
        return 0.1j + 0.02 * np.sin(time / 9e3) + 0 * z

    axis = np.arange(-5e3, 4e4, 100.0) + 50
    land = xr.DataArray(np.tile(axis > 400, (len(axis), 1)), {"y": axis, "x": axis})
    tracks = log(coastal, np.array([0, 3e3j, 6e3j, -4e3]), hours=20)
    tracks.loc[tracks.vehicle != "d3", "x (m)"] = np.tile(np.linspace(200, 340, 21), 3)
    estimator = t2f_jax.estimate(tracks, drifting=True, land=land)
    own = estimator.forecast_tracks(40 * HOUR, ["d1"], members=40)
    other = estimator.drift(340, own.y[0, 0, 0].item(), None, 40 * HOUR, members=40)
    assert own.x.max() < 450 and own.stranded.notnull().mean() < 0.5 * other.stranded.notnull().mean()
    assert np.median(own.y[0, :, -1] - own.y[0, :, 0]) == pytest.approx(0.1 * 20 * HOUR, rel=0.1)


@pytest.mark.parametrize("members", [4, pytest.param(4100, marks=pytest.mark.slow)])
def test_an_exact_shear_does_not_drown_in_rounding(members):
    time, z = np.repeat(HOUR * np.arange(10), 9), np.tile(STARTS[:9], 10)
    shear = {"vehicle": np.arange(90) % 9, "time": time, "x": z.real + time * z.imag / 1e5, "y": z.imag}
    estimator = t2f_jax.estimate(shear | {"u": z.imag / 1e5, "v": 0 * time})
    assert abs(ends(estimator.drift(2e4, 2e4, None, 15 * HOUR, members)) - 2e4 - 2e4j - 0.2 * 6 * HOUR).mean() < 100


def peninsula(z):
    return (abs(z.real - 10e3) < 500) & (z.imag < 15e3)


def test_land_is_blank_and_hides_the_far_side_and_routes_go_round():
    def current(z):
        away = z.real - 10e3 + 1j * np.maximum(z.imag - 15e3, 0)
        return -0.2j * away / np.maximum(abs(away), 1)

    z, axis = np.random.default_rng(1).uniform(0, 20e3, (300, 2)) @ (1, 1j), np.arange(-2e3, 22e3, 100.0) + 50
    z = z[~peninsula(z) & ~((z.real > 10e3) & (z.real < 13e3) & (z.imag < 15e3))]
    land = xr.DataArray(peninsula(axis + 1j * axis[:, None]), {"y": axis, "x": axis})
    estimator = t2f_jax.estimate({"x": z.real, "y": z.imag, "u": current(z).real, "v": current(z).imag}, land=land)
    shore, field = 10.8e3 + 1j * np.linspace(2e3, 12e3, 12), estimator.field()
    assert abs(velocity(estimator, None, shore) - current(shore)).mean() < 0.05
    assert (np.isnan(field.u) == land.sel(x=field.x, y=field.y, method="nearest"))[1:].all() and np.isnan(field.u).any()
    route = estimator.route((8e3, 5e3), (12e3, 5e3), 0.5)
    assert route.y.max() > 15e3 and not peninsula(route.x.values + 1j * route.y.values).any()
    with pytest.raises(UserError, match="on land"):
        estimator.drift(10e3, 5e3, None, HOUR)


def test_the_flow_turns_along_a_shore_on_which_paths_still_strand():
    z, axis = np.random.default_rng(1).uniform(0, 14e3, (80, 2)) @ (1, 1j), np.arange(-5e3, 25e3, 100.0) + 50
    table = {"x": z.real, "y": z.imag, "u": 0.3 + 0.02 * np.sin(z.imag / 3e3), "v": 0.1 + 0 * z.real}
    land = xr.DataArray(np.tile((axis > 16e3) & (axis < 16.1e3), (len(axis), 1)), {"y": axis, "x": axis})
    estimator = t2f_jax.estimate(table, land=land)
    near, far = velocity(estimator, None, np.array([15.95e3, 10e3]) + 7e3j)
    assert near.real < 0.25 * far.real and near.imag == pytest.approx(0.1, abs=0.02)
    ensemble = estimator.drift(12e3, 3e3, None, 24 * HOUR, members=10)
    assert 15.8e3 < ensemble.x[..., -1].min() <= ensemble.x.max() < 16.05e3 and (ensemble.stranded > 3.5 * HOUR).all()


@pytest.mark.parametrize(("lon", "lat", "is_used"), [(-2.5, 50.49, True), (-87.5, 47.6, False)])
def test_the_worlds_coast_is_used_at_sea_and_set_aside_in_a_lake(lon, lat, is_used):
    pytest.importorskip("roaring_landmask")
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 10))
    estimator = t2f_jax.estimate({"lon": lon + 0.1 * x, "lat": lat + 0.01 * y, "u": 0.1 + 0.01 * y, "v": 0.01 * x})
    portland = estimator.at(None, lon + 0.06, lat + 0.06)
    assert np.isnan(portland.u.item()) == is_used and ("not used" in " ".join(estimator.notes)) != is_used


def test_the_tracks_correct_a_background_to_which_the_estimate_returns(tmp_path):
    def truth(time, z):
        return eddies(time, z) + 0.06j * np.exp(-(abs(z - 2e4 - 1.5e4j) ** 2) / 2e4**2)

    gridded(eddies).to_netcdf(tmp_path / "model.nc")
    estimator, far = (
        t2f_jax.estimate(log(truth, hours=24), drifting=True, background=tmp_path / "model.nc"),
        2.5e5 + AMONG,
    )
    assert number_in(estimator, r"weight (\d\.\d+)") == pytest.approx([1], abs=0.15)
    assert abs(velocity(estimator, 20 * HOUR, AMONG) - truth(20 * HOUR, AMONG)).mean() < 0.008
    assert abs(velocity(estimator, 20 * HOUR, far) - eddies(20 * HOUR, far)).mean() < 0.02
    assert (
        abs(
            ends(estimator.drift(2.7e5, 1e4, 0, 5 * HOUR, 100)).mean()
            - paths(eddies, [2.7e5 + 1e4j], HOUR * np.array([0, 5]))[0, 1]
        )
        < 400
    )
    estimator.save(tmp_path / "state.npz")
    (tmp_path / "model.nc").unlink()
    np.testing.assert_allclose(
        velocity(t2f_jax.restore(tmp_path / "state.npz"), 0, far), velocity(estimator, 0, far), atol=1e-6
    )


def test_a_useless_background_does_no_harm():
    tracks, useless = log(eddies, STARTS[::2], 24), gridded(lambda t, z: 0.2 * np.exp(1j * (z.real / 3e3 + t / 1e4)))
    errors = [
        abs(
            velocity(t2f_jax.estimate(tracks, drifting=True, **options), 20 * HOUR, AMONG) - eddies(20 * HOUR, AMONG)
        ).mean()
        for options in ({}, {"background": useless})
    ]
    assert errors[1] < 1.1 * errors[0]


def test_a_background_alone_carries_paths_with_their_windage_and_then_takes_tracks(tmp_path):
    background = gridded(eddies, axis=np.arange(0, 6e4, 500.0))
    background["u"] = background.u.where(background.x != 5e4)
    estimator = t2f_jax.estimate(background=background, wind=(10, 0))
    estimator.save(tmp_path / "state.npz")
    np.testing.assert_allclose(t2f_jax.restore(tmp_path / "state.npz").field().u, background.u[0], atol=1e-6)
    ensemble = estimator.drift(1e4, 1e4, None, 24 * HOUR, members=2, windage=(0, 0.02))
    true = [
        paths(lambda t, z, k=k: eddies(t, z) + k, [1e4 + 1e4j], HOUR * np.array([0, 24]))[0, 1] for k in (0.05, 0.15)
    ]
    np.testing.assert_allclose(np.sort(ends(ensemble)[0]), true, atol=20)
    back = estimator.drift(true[0].real, true[0].imag, 24 * HOUR, -datetime.timedelta(hours=24), 1, windage=0.005)
    assert abs(ends(back).item() - 1e4 - 1e4j) < 20
    blown = estimator.drift(4.5e4, 1e4, None, 24 * HOUR, 1, windage=0.1)
    assert 4.9e4 < blown.x.max() < 5e4 and 0 < blown.stranded.item() < 3 * HOUR
    with pytest.raises(UserError, match="beyond the frames"):
        estimator.drift(1e4, 1e4, None, 100 * HOUR)
    assert np.isfinite(
        estimator.update({"time": [0.0], "x": [1e4], "y": [1e4], "u": [0.1], "v": [0.0]}).field().u_std
    ).all()


def test_windage_is_fitted_and_left_out_of_the_map():
    tracks = log(lambda t, z: eddies(t, z) + 0.02 * gusts(t), STARTS[::2], 30)
    wind = gridded(lambda t, z: gusts(t), np.arange(0, 48, 0.5), np.array([-1e5, 0, 1e5]))
    estimator = t2f_jax.estimate(tracks, drifting=True, wind=wind)
    assert number_in(estimator, r"windage is (\S+)%") == pytest.approx([2], abs=0.25)
    assert abs(velocity(estimator, 20 * HOUR, AMONG) - eddies(20 * HOUR, AMONG)).mean() < 0.04
    true = paths(lambda t, z: eddies(t, z) + 0.02 * gusts(t), STARTS[::2], HOUR * np.array([0, 36]))[:, 1]
    assert abs(ends(estimator.forecast_tracks(36 * HOUR, members=10)).mean(1) - true).mean() < 500


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"land": 3}, "land cannot be"),
        ({"wind": (1, 2, 3)}, "two numbers"),
        ({"medium": "honey"}, "must be one of"),
        ({"background": "nowhere.nc"}, "`background` cannot be read"),
        ({"background": gridded(eddies, np.zeros(1), np.arange(3.0)), "workdir": "."}, "Leave out either"),
        ({"background": gridded(eddies, np.arange(2.0), np.arange(3.0))}, "in x and y, and the tracks in degrees"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(UserError, match=words):
        t2f_jax.estimate({"time": [0.0], "lon": [-30.0], "lat": [0.0], "u": [0.1], "v": [0.0]}, **options)


def test_one_drifter_does_not_vouch_for_the_flow_beside_it():
    field = t2f_jax.estimate(log(eddies, STARTS[5:6], 48), drifting=True).field()
    error = field.u + 1j * field.v - eddies(48 * HOUR, field.x.values + 1j * field.y.values[:, None])
    assert (abs(error.real) < 1.645 * field.u_std).mean() > 0.7 and (abs(error.imag) < 1.645 * field.v_std).mean() > 0.7


def test_twin_trackers_are_left_out_together():
    one = log(eddies, STARTS[::3], 20)
    twins = pd.concat([one, log(eddies, STARTS[::3] + 10, 20, "twin")])
    errors = [t2f_jax.estimate(tracks, drifting=True).check().error.item() for tracks in (one, twins)]
    assert errors[1] > 0.5 * errors[0]


def test_fleets_that_are_far_apart_each_get_a_fine_map():
    one = log(eddies, STARTS[::2], 8)
    other = one.assign(vehicle=one.vehicle + "b", **{"x (m)": one["x (m)"] + 1.4e6, "y (m)": one["y (m)"] + 1e6})
    with pytest.warns(TrackWarning, match="2 fleets that are far apart"):
        field = t2f_jax.estimate(pd.concat([one, other]), drifting=True).field()
    for corner in 0, 1.4e6 + 1e6j:
        near = field.sel(x=slice(corner.real + 6e3, corner.real + 25e3), y=slice(corner.imag + 6e3, corner.imag + 25e3))
        z = near.x.values + 1j * near.y.values[:, None] - corner
        assert min(z.shape) > 15 and abs(near.u + 1j * near.v - eddies(8 * HOUR, z)).mean() < 0.04


def test_a_stream_counts_a_reading_once_and_loses_one_to_a_stray_time():
    time, z = np.repeat(HOUR * np.arange(10), 8), np.tile(STARTS[:8], 10)
    rows = pd.DataFrame(
        {"vehicle": np.arange(80) % 8, "time": time, "x": z.real, "y": z.imag, "T": np.cos(z.real / 2e4) + time / 1e5}
    )
    stream = t2f_jax.estimate(rows[:72], history=5 * HOUR)
    before = stream.at(None, 1e4, 1e4)
    assert stream.update(rows[:72][-40:]).at(None, 1e4, 1e4).identical(before)
    with pytest.warns(TrackWarning, match="far later than all the others"):
        stream.update(rows[72:73].assign(time=2e7))
    with warnings.catch_warnings():
        warnings.simplefilter("error", TrackWarning)
        assert stream.update(rows[72:]).at(None, 1e4, 1e4).time.item() == 9 * HOUR


def test_two_odd_readings_do_not_make_the_map_far_faster_than_they_are():
    z = np.random.default_rng(0).uniform(0, 1, (100, 2)) @ (1, 1j)
    w = 4 * (z - 0.5 - 0.5j) ** 3
    estimator = t2f_jax.estimate({"x": z.real, "y": z.imag, "u": w.real, "v": -w.imag})
    assert abs(w).max() < abs(velocity(estimator, None, np.linspace(1, 3, 20) * (1 + 1j))).max() <= 1.81 * abs(w).max()


def test_moorings_that_agree_vouch_for_the_flow_between_them_and_a_steady_wind_changes_no_map():
    vehicle, hour = np.divmod(np.arange(80), 20)
    u, v = np.random.default_rng(0).normal([[0.3], [0.4]], 0.001, (2, 80))
    table = {"vehicle": vehicle, "time": hour, "x": 3e4 * (vehicle % 2), "y": 3e4 * (vehicle // 2), "u": u, "v": v}
    assert t2f_jax.estimate(table).at(None, 1.5e4, 1.5e4).u_std < 0.005
    tracks = log(eddies, STARTS[::3], 20).rename(columns={"x (m)": "lon", "y (m)": "lat"})
    tracks = tracks.assign(lon=-30 + tracks.lon / 7e4, lat=50 + tracks.lat / 11e4)
    calm, windy = (t2f_jax.estimate(tracks, drifting=True, land="none", wind=wind) for wind in (None, (10, 0)))
    xr.testing.assert_equal(calm.at(None, -29.8, 50.1), windy.at(None, -29.8, 50.1))
