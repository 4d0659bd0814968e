"""The estimator from a record, through t2f_jax.estimate."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter

pytestmark = pytest.mark.filterwarnings("error::t2f_jax.TrackWarning")
NOISE = dict.fromkeys("uvT", 0.01)
TIMES = np.arange(1.0, 10, 0.5)


@pytest.fixture(scope="module")
def amounts(waves):
    return waves.history(100)


@pytest.fixture(scope="module")
def log(waves, amounts):
    return waves.log(amounts)


@pytest.fixture(scope="module")
def whole(log, folder):
    return t2f_jax.estimate(log, folder, noise=NOISE)


@pytest.mark.parametrize("time", [0.5, 0.73, 1.6, 2.0, 3.27])  # on a step, between steps, in a gap, last, ahead
def test_a_linear_gaussian_flow_gets_the_exact_kalman_answer(waves, amounts, folder, time):
    log = waves.log(amounts[:21], vehicles=2, noise=0.05, every=0.04)
    log = log[(log.time < 1.2) | (log.time > 1.75)].assign(v=lambda rows: rows.v.where(rows.index % 3 > 0))
    result = t2f_jax.estimate(log, folder, noise=dict.fromkeys("uvT", 0.05)).field(time)
    mean, std = waves.exact(log[log.time <= time + 1e-9], time, 0.05)
    for c, name in enumerate("uvT"):
        np.testing.assert_allclose(result[name].values.ravel(), mean[:, c], atol=2e-4)
        np.testing.assert_allclose(result[f"{name}_std"].values.ravel(), std[:, c], rtol=2e-3)


@pytest.mark.parametrize("time", [2.0, 4.03, 4.05])
def test_a_later_reading_changes_no_earlier_estimate(log, folder, time):
    past = log.time <= time + 1e-9
    changed = log.assign(u=log.u.where(past, log.u + 0.01))
    result = [t2f_jax.estimate(each, folder) for each in (log[past], changed[changed.time < 5])]
    xr.testing.assert_equal(*(each.field(time) for each in result))
    assert not result[0].field(time + 0.05).u.equals(result[1].field(time + 0.05).u)


def test_streamed_and_late_readings_give_what_the_whole_log_gives(log, folder, whole):
    estimator = t2f_jax.estimate(workdir=folder, noise=NOISE)
    late = (log.vehicle == "glider1") & log.time.between(7.0, 8.5)
    for _, rows in log[~late].groupby(np.arange((~late).sum()) // 20):
        estimator.update(rows)
    assert not estimator.field(8.5).u.equals(whole.field(8.5).u)
    estimator.update(log[late])
    for time in (8.5, None, 11.0):
        xr.testing.assert_equal(estimator.field(time), whole.field(time))

    with pytest.raises(t2f_jax.UserError, match="keeps only the last 6.4. Raise `history`"):
        estimator.field(0.5)
    with pytest.warns(t2f_jax.TrackWarning, match="3 readings of glider0.* older than the past that is kept"):
        estimator.update(log[:3])


def test_a_reading_that_is_given_twice_counts_once(log, folder):
    first, last = log[log.time < 4], log[log.time.between(4, 5)]
    once, twice = (t2f_jax.estimate(first, folder, noise=NOISE).update(last) for _ in range(2))
    for rows in (last, first[3:], *[last[-3:]] * 12):
        twice.update(rows)
    with pytest.warns(t2f_jax.TrackWarning, match="3 readings of .* differ from earlier ones"):
        twice.update(last[:3].assign(u=0.6))
    in_parts = t2f_jax.estimate(first, folder, noise=NOISE).update(last.drop(columns="T")).update(last)
    for time in (2.0, None):
        xr.testing.assert_equal(twice.field(time), once.field(time))
        xr.testing.assert_allclose(in_parts.field(time), once.field(time), atol=2e-3)


@pytest.mark.parametrize("stray_time", [30.0, 1e9, 1e30])
def test_one_stray_time_does_not_cost_the_stream(waves, log, stray_time):
    parts = [observations_of(rows) for _, rows in log[log.time < 5.9].groupby(log.time // 0.52)]
    clean = spoiled = PODKalmanFilter.of(waves.rom(), NOISE, history=2.0)
    for number, part in enumerate(parts):
        clean, spoiled = clean.update(part)[0], spoiled.update(part)[0]
        if number == 3:
            spoiled, (notice,) = spoiled.update(part.take([0])._replace(time=np.array([stray_time])))
            assert "long after all others" in notice.message
        assert (spoiled.last_time, spoiled.history.horizon) == (clean.last_time, clean.history.horizon)
    for time in (clean.last_time - 1.9, clean.last_time):
        np.testing.assert_equal(spoiled.field(time), clean.field(time))


def test_a_stream_that_pauses_for_long_goes_on_and_loses_nothing(log, folder):
    later = log[30:36].assign(time=log.time + 500)
    estimator = t2f_jax.estimate(log[:30], folder, noise=NOISE)
    with pytest.warns(t2f_jax.TrackWarning, match="long after all others"):
        estimator.update(later[:3])
    whole = t2f_jax.estimate(pd.concat([log[:30], later]), folder, noise=NOISE)
    xr.testing.assert_equal(estimator.update(later[3:]).field(), whole.field())


def test_a_restored_estimator_continues_exactly_and_its_state_does_not_grow(waves, folder, tmp_path):
    parts = [rows for _, rows in waves.log(waves.history(320), 1, every=0.1).groupby(np.arange(320) // 16)]
    estimator = t2f_jax.estimate(workdir=folder, history=2.0)
    for rows in parts[:5]:
        estimator.update(rows)
    estimator.save(tmp_path / "early.npz")
    restored = t2f_jax.restore(tmp_path / "early.npz")
    for rows in parts[5:]:
        estimator.update(rows), restored.update(rows)
    xr.testing.assert_identical(restored.field(), estimator.field())
    estimator.save(tmp_path / "late.npz")
    assert (tmp_path / "late.npz").stat().st_size < 1.02 * (tmp_path / "early.npz").stat().st_size


def test_temperature_alone_informs_the_velocity(waves, amounts, log, folder):
    assert waves.error(t2f_jax.estimate(log.drop(columns=["u", "v"]), folder), amounts, TIMES).max() < 0.6


def test_far_from_all_readings_it_gives_the_records_mean_and_spread(waves, whole, folder):
    spread = np.sqrt((waves.shapes(*waves.centres()) ** 2).sum(2))
    for result in (whole.field(-1.0), whole.field(1e3), whole.field(1e12), t2f_jax.estimate(workdir=folder).field()):
        np.testing.assert_allclose(result["T"].values.ravel(), waves.mean(*waves.centres())[:, 2], atol=1e-5)
        np.testing.assert_allclose(result.u_std.values.ravel(), spread[:, 0], rtol=1e-3)
    assert float(whole.field().u_std.mean()) < 0.2 * spread[:, 0].mean()


def test_points_agree_with_the_field_and_are_nan_outside(whole):
    fields = {time: whole.field(time).isel(x=7, y=4) for time in (6.02, 3.0)}
    result = whole.at([*fields, 3.0], [*(float(f.x) for f in fields.values()), 7.0], float(fields[3.0].y))
    for k, field in enumerate(fields.values()):
        for name in field:
            assert float(result[name][k]) == pytest.approx(float(field[name]), rel=1e-3, abs=1e-4), name
    assert result.isel(point=2).to_array().isnull().all()


def test_the_vorticity_is_that_of_the_flow(waves, amounts, whole):
    (x, y), h = waves.centres(), 1e-4
    right, left, up, down = (waves.truth(amounts, 5.0, x + a, y + b) for a, b in ((h, 0), (-h, 0), (0, h), (0, -h)))
    true = ((right - left)[:, 1] - (up - down)[:, 0]) / (2 * h)
    assert np.linalg.norm(whole.field(5.0).vorticity.values.ravel() - true) < 0.25 * np.linalg.norm(true)


@pytest.mark.parametrize(("size", "message"), [(50.0, "far beyond"), (0.8, "disagree with all")])
def test_spikes_are_reported_and_change_little(waves, amounts, log, folder, size, message):
    random = np.random.default_rng(2)
    spoiled = log.copy()
    spoiled[list("uvT")] += size * (random.random((len(log), 1)) < 0.01) * random.choice([-1, 1], (len(log), 3))
    with pytest.warns(t2f_jax.TrackWarning, match=message):
        estimator = t2f_jax.estimate(spoiled, folder)
    times = spoiled.time[spoiled.u != log.u].tolist() + TIMES.tolist()
    clean = waves.error(t2f_jax.estimate(log, folder), amounts, times)
    assert (waves.error(estimator, amounts, times) < 1.2 * clean).all()


def test_a_stuck_sensor_is_named_and_set_aside(waves, amounts, log, folder, whole):
    stuck = log.assign(u=log.u.mask((log.vehicle == "glider2") & (log.time > 2), 0.55))
    with pytest.warns(t2f_jax.TrackWarning, match=r"A sensor of glider2 is stuck: 149 readings"):
        estimator = t2f_jax.estimate(stuck, folder, noise=NOISE)
    assert (waves.error(estimator, amounts, TIMES[4:]) < 1.3 * waves.error(whole, amounts, TIMES[4:])).all()


def test_a_stream_catches_the_stuck_sensor_of_a_slow_logger_without_later_readings(waves, log):
    slow = log[(log.vehicle == "glider0") & (log.index // 3 % 8 == 0)].assign(u=0.55)
    assimilator, caught = PODKalmanFilter.of(waves.rom(), NOISE), []
    for row in range(14):
        assimilator, notices = assimilator.update(observations_of(slow[row : row + 1]))
        caught.append(any("stuck" in notice.message for notice in notices))
    assert caught == [False] * 11 + [True] * 3


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_the_noise_is_estimated_and_the_error_bars_hold(waves, folder, noise):
    amounts = waves.history(200)
    log = waves.log(amounts, vehicles=6, noise=noise)
    estimator, (x, y), inside = t2f_jax.estimate(log, folder), waves.centres(), []
    assert estimator.noise == pytest.approx(dict.fromkeys("uvT", noise), rel=0.25)
    for time in np.arange(3.0, 20, 0.3):
        result = estimator.at(time, x[::9], y[::9])
        inside += list(abs(result.u - waves.truth(amounts, time, x[::9], y[::9])[:, 0]) < 1.645 * result.u_std)
    assert 0.82 < np.mean(inside) < 0.96


def test_a_crowd_of_readings_in_one_step_is_merged(waves, amounts, folder):
    log = waves.log(amounts[:3], vehicles=40, every=0.001, noise=0.05)
    assert waves.error(t2f_jax.estimate(log, folder, noise=dict.fromkeys("uvT", 0.05)), amounts, [0.2]).max() < 0.25


def test_readings_outside_the_domain_are_reported(log, folder):
    with pytest.warns(t2f_jax.TrackWarning, match="6 readings of .* where the record has no data"):
        t2f_jax.estimate(pd.concat([log[:30], log[30:36].assign(x=9.0)]), folder)


def test_a_folder_without_an_estimator_is_named(tmp_path):
    with pytest.raises(t2f_jax.UserError, match="holds no estimator. Name the work folder"):
        t2f_jax.estimate(workdir=tmp_path)


def observations_of(log):
    vehicle = pd.factorize(log.vehicle, sort=True)[0]
    return Observations(vehicle, log.time.values, log[["x", "y"]].values, log[list("uvT")].values)


def filter_with(waves, log):
    return PODKalmanFilter.of(waves.rom(), NOISE).update(observations_of(log))[0]


def test_the_check_has_the_errors_of_the_exact_filter_without_each_vehicle(waves, amounts):
    log = waves.log(amounts[:13], vehicles=4, every=0.1)
    x, y = waves.centres()
    errors = []
    for row in log[log.time > 0.65].itertuples():
        mean = waves.exact(log[(log.vehicle != row.vehicle) & (log.time <= row.time)], row.time, 0.01)[0]
        errors.append(mean[(x == row.x) & (y == row.y)][0] - [row.u, row.v, row.T])
    scores = filter_with(waves, log).check()
    assert scores["velocity"][:2] == ("vehicles", 24)
    assert scores["velocity"].error == pytest.approx(np.linalg.norm(np.array(errors)[:, :2], axis=1).mean(), rel=0.02)
    assert scores["T"].error == pytest.approx(np.abs(errors)[:, 2].mean(), rel=0.02)


def test_the_check_tells_a_good_model_from_a_wrong_one_and_needs_enough(waves, log):
    good, wrong = (filter_with(waves, each).check()["velocity"] for each in (log, log.assign(x=8 - log.x)))
    assert good.error < 0.3 * min(good.nearest, good.fleet_mean) and 0.8 < good.coverage < 0.98
    assert wrong.error > 3 * good.error and wrong.coverage < 0.6
    assert filter_with(waves, log[log.vehicle == "glider0"]).check()["T"].left_out == "stretches"
    assert list(filter_with(waves, log.assign(T=np.nan)).check()) == ["velocity"]
    assert filter_with(waves, log[:9]).check() == PODKalmanFilter.of(waves.rom()).check() == {}


def test_the_mean_flow_is_the_field(waves, log):
    assimilator = filter_with(waves, log[log.time <= 2])
    mean_flow = assimilator.mean_flow()
    for time in (1.73, 2.4, 4.07, 9.0, 3.5):
        field = assimilator.field(time)
        np.testing.assert_allclose(mean_flow(time), [field["u"], field["v"]], atol=1e-4)


def test_sampled_flows_have_the_estimates_mean_and_spread(waves, log):
    assimilator = filter_with(waves, log[log.time <= 2])
    velocity, point = assimilator.sample_velocities(jax.random.key(0), 2000, 1.5, 3.0), np.array([[3.75, -0.55]])
    for time in (1.7, 2.9):
        members, known = velocity(time, np.tile(point, (2000, 1, 1)))[:, 0, 0], assimilator.at(np.array([time]), point)
        assert members.mean() == pytest.approx(known["u"][0], abs=0.1 * known["u_std"][0])
        assert members.std() == pytest.approx(known["u_std"][0], rel=0.08)
