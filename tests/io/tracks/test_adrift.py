"""Fixes that are not adrift, in logs that are built from known velocities."""

import copy
import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax.api.stream import StreamState
from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import TrackWarning
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.io.tracks.reading import read_frame

pytestmark = pytest.mark.filterwarnings("error::t2f_jax.core.errors.TrackWarning")
HOUR = 3600.0


def current(time, seed=0):
    """A mean flow and a tide, as u + iv."""
    return 0.15 * np.exp(1j * seed) + 0.25 * np.cos(time / 7115 + seed) + 0.1j * np.sin(time / 7115 + seed)


def track(legs, name="a", step=600.0, start=0j, noise=4.0, seed=0):
    """`legs` are hours with a velocity: a number, a function of the hours into the leg, or None for the current."""
    time = np.arange(0, HOUR * sum(hours for hours, _ in legs), 10.0)
    velocity, afloat, begin = current(time, seed), np.ones(len(time), bool), 0.0
    for hours, given in legs:
        inside = (time >= begin) & (time < begin + HOUR * hours)
        if given is not None:
            velocity[inside] = given((time[inside] - begin) / HOUR) if callable(given) else given
            afloat[inside] = False
        begin += HOUR * hours
    z = start + 10 * np.cumsum(velocity) + np.random.default_rng(seed).normal(0, noise, (len(time), 2)) @ [1, 1j]
    table = pd.DataFrame({"vehicle": name, "time": time, "x": z.real, "y": z.imag, "afloat": afloat, "w": velocity})
    return table[:: int(step / 10)]


def fleet(count, legs=((24, None),), start=0j, prefix="f"):
    return [track(legs, f"{prefix}{k}", start=start + 8e3 * np.exp(1j * k), seed=k + 1) for k in range(count)]


def read(*tracks, units="x=m,y=m,time=s", scale=1.0, **options):
    log = pd.concat(tracks)[["vehicle", "time", "x", "y"]]
    return t2f_jax.read_tracks(log.assign(x=log.x * scale, y=log.y * scale), drifting=True, units=units, **options)


def assert_only_drift_is_left(*tracks, within=0.06, least=0.93, **options):
    with pytest.warns(TrackWarning, match="not to be adrift.*keep_all") as caught:
        frame = read(*tracks, **options)
    truth = pd.concat(tracks)
    both = frame.merge(truth, on=["vehicle", "time"])
    assert len(caught) == 1 and both.afloat.all() and len(both) > least * truth.afloat.sum()
    assert abs((both.u + 1j * both.v) / options.get("scale", 1) - both.w).max() < within
    for own in tracks:
        if own.afloat.iloc[-1]:
            assert frame.time[frame.vehicle == own.vehicle.iloc[0]].max() == own.time.max()
    return frame


def slowing(hours):
    return 5j * np.clip(1 - hours / 0.5, 0.16, 1)


VOYAGES = {
    "launch": [(5.1, 0), (2.5, 4), (24, None)],
    "recovery": [(24.05, None), (2, 2.5j), (1.5, 0)],
    "redeployment": [(20.1, None), (3, -5), (20, None)],
    "stations": [(3, 5), (2, 0.4j), (4, 5j), (1, -0.3), (2, 5), (0.4, slowing), (48, None)],
    "slow ship": [(20, 0), (2, 2), (3, 4), (3, 2j), (2, 3.5), (2.05, 1.8j), (72, None)],
    "beach and car": [(24.1, None), (30, 0), (0.1, 1), (2, 20), (50, 0)],
    "tidal flat": [(20.1, None), (6, 0), (20, None)],
    "quay": [(8.1, 0), (24, None)],
}


@pytest.mark.parametrize("step", [10, 600, 3600])
@pytest.mark.parametrize("legs", VOYAGES.values(), ids=VOYAGES)
def test_ship_and_shore_time_is_left_out(legs, step):
    if step == 3600:
        legs = [(hours * (3 if velocity in (0, 2.5j) else 1), velocity) for hours, velocity in legs]
    assert_only_drift_is_left(track(legs, step=step), within=0.06 if step > 10 else 0.1)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize("voyage", ["launch", "recovery", "redeployment", "tidal flat"])
def test_without_units(voyage, scale):
    assert_only_drift_is_left(track(VOYAGES[voyage]), *fleet(3), units="", scale=scale)


@pytest.mark.parametrize("hours", [0.55, 0.7, 0.9, 1.2])
def test_a_drifter_that_was_just_launched_keeps_its_last_fix(hours):
    assert_only_drift_is_left(track([(4.05, 5), (hours, None)]), *fleet(2))


def test_a_gust_at_the_last_fix_is_no_spike():
    own = track([(12, 0.1), (1 / 3, 0.25)], noise=0)
    assert read(own).time.max() == own.time.max()


def test_a_fleet_that_strands_in_turn_and_spare_units():
    stranded = [track([(20.1 + 2 * k, None), (20 - 2 * k, 0)], f"s{k}", start=3e3j * k, seed=k) for k in range(4)]
    spare = [track([(40, 0)], "office", start=2e4), track([(9, 4)], "deck")]
    frame = assert_only_drift_is_left(*stranded, *spare)
    assert sorted(set(frame.vehicle)) == ["s0", "s1", "s2", "s3"]


def test_a_stray_unit_goes_and_a_second_fleet_stays():
    with pytest.warns(TrackWarning, match="144 far from the fleet"):
        assert "a" not in set(read(track([(24, None)], start=9e5), *fleet(5)).vehicle)
    assert read(*fleet(9), *fleet(2, start=9e5, prefix="g")).vehicle.nunique() == 11


def ramp(hours, peak):
    return lambda elapsed: 0.2 + (peak - 0.2) * np.clip(elapsed / hours, 0, 1)


def resting(hours):
    return 0.15 * np.clip(abs(hours - 24) / 6 - 2, 0, 1)


NATURAL = {
    "Gulf Stream": [track([(24, 0.2), (24, ramp(4, 2.0))]), *fleet(3)],
    "in the jet throughout": [track([(24, 2.0)]), *fleet(5)],
    "tidal race": [track([(12, 0.2), (2, ramp(0.5, 2.0)), (12, lambda h: 2.2 - ramp(0.5, 2.0)(h))]), *fleet(3)],
    "tide of 4 m/s": [track([(48, lambda h: 4 * np.sin(h / 1.976))], step=HOUR)],
    "slack water": [track([(48, lambda h: 0.1 * np.sin(h / 1.976))]), *fleet(3)],
    "balloon": [track([(0.5, 0), (0.2, 1.0), (2, ramp(0.5, 30))], step=10)],
    "sea ice": [track([(48, resting)], f"i{k}", start=5e3 * k, seed=k) for k in range(4)],
    "one buoy on sea ice": [track([(48, resting)])],
    "a fleet that stops as one": [track([(9, 0.2), (9, 0), (9, 0.2)], f"i{k}", start=5e3j * k) for k in range(3)],
    "a pump that speeds up": [track([(9, 0.2), (9, 4)], f"p{k}", start=5e3j * k, noise=0) for k in range(4)],
}


@pytest.mark.parametrize("name", NATURAL)
def test_what_a_flow_does_is_kept(name):
    for units, scale in [("x=m,y=m,time=s", 1e-4 if "pump" in name else 1), ("", 1)]:
        assert read(*NATURAL[name], units=units, scale=scale).attrs["set_aside"] == []


def test_a_jet_that_is_entered_between_two_fixes_is_kept():
    assert read(track([(96, 0.2), (96, ramp(4, 2.0))], step=6 * HOUR)).attrs["set_aside"] == []


def test_coarsely_rounded_fixes_are_no_rest():
    tracks = [track([(48, 0.03)], noise=0), *fleet(3, [(48, None)])]
    assert read(*(own.round({"x": -3, "y": -3}) for own in tracks)).attrs["set_aside"] == []


def test_what_was_set_aside_is_listed_and_can_be_kept():
    own = track([(12, 0), (2.55, 4), (24, None)])
    time = pd.Timestamp("2025-03-01") + pd.to_timedelta(own.time, "s")
    log = pd.DataFrame({"vehicle": "a", "time": time, "lon": 7 + own.x / 65e3, "lat": 54 + own.y / 111e3})
    with pytest.warns(TrackWarning):
        frame = t2f_jax.read_tracks(log, drifting=True)
    quay, ship = listed = json.loads(json.dumps(frame.attrs["set_aside"]))
    assert (quay["vehicle"], quay["reason"], quay["start"]) == ("a", "aground or ashore", "2025-03-01T00:00:00")
    assert ship["reason"] == "aboard a ship or car" and "2025-03-01T14:30:00" <= ship["end"] <= "2025-03-01T14:40:00"
    assert quay["count"] + ship["count"] + len(frame) == len(log) and len(quay["x"]) == 50
    assert quay["y"] == pytest.approx([54] * 50, abs=1e-3)
    assert sum("set aside" in note for note in frame.attrs["notes"]) == 2

    whole = t2f_jax.read_tracks(log, drifting=True, keep_all=True)
    assert len(whole) == len(log) and whole.u.max() > 3.9 and whole.attrs["set_aside"] == []
    assert len(t2f_jax.read_tracks(whole, drifting=True)) == len(log)
    again = t2f_jax.read_tracks(frame, drifting=True)
    for table in (frame[5:], pd.concat([frame, whole]), copy.deepcopy(frame), pickle.loads(pickle.dumps(frame)), again):
        assert table.attrs["set_aside"] == listed and table.attrs["units"]["u"] == "m/s"


def test_a_mooring_that_measures_the_flow_is_not_aground():
    mooring = track([(24, 0)], "mooring").assign(u=0.3, v=0.1)
    log = pd.concat([mooring, *fleet(3)]).drop(columns=["afloat", "w"])
    assert len(t2f_jax.read_tracks(log, drifting=True, units="x=m,y=m,time=s")) == len(log)


@pytest.mark.parametrize("name", ["kiel", "maine", "st-lawrence"])
def test_real_fleets_afloat(samples, name):
    frame = read_frame(samples / "fleets" / f"{name}.csv", TrackOptions(drifting=True), quiet=True)
    assert sum(stretch["count"] for stretch in frame.attrs["set_aside"]) < 0.01 * len(frame)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("first", [20, 28], ids=["streamed onset", "onset in the first log"])
def test_a_streamed_drifter_that_is_picked_up_stays_set_aside(first, dated):
    log = pd.concat([track([(24.05, None), (40, 3j)], step=HOUR), *(t[::6] for t in fleet(2, [(64, None)]))])
    hours = log.time / HOUR
    log = log[["vehicle", "time", "x", "y"]]
    if dated:
        log["time"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(log.time, "s")
    stream = StreamState(TrackOptions(drifting=True, units="x=m,y=m" + ",time=s" * (not dated)))
    with pytest.warns(TrackWarning, match="of a seem not to be adrift") as caught:
        for low, high in itertools.pairwise([0, *range(first, 66, 2)]):
            stream, readings, _ = stream.take(log[hours.between(low, high, "left")])
            assert np.nanmax(abs(readings.values[:, :2])) < 0.6
    assert len(caught) == 1


def test_a_drifter_that_is_aboard_at_the_end_is_forecast_only_if_it_is_named(monkeypatch):
    log = pd.concat([track([(14.05, None), (16, 3j)], step=HOUR), *(t[::6] for t in fleet(2, [(30.1, None)]))])
    with pytest.warns(TrackWarning):
        estimator = t2f_jax.estimate(log[["vehicle", "time", "x", "y"]], drifting=True, units="x=m,y=m,time=s")
    with pytest.warns(TrackWarning, match="a seemed aboard or aground. They are left out"):
        assert estimator.forecast_tracks(31 * HOUR, members=1).vehicle.values.tolist() == ["f0", "f1"]
    with pytest.warns(TrackWarning, match="drift on in the forecast"):
        paths = estimator.forecast_tracks(31 * HOUR, ["a"], members=1)
    assert paths.y[0, 0, 0] == log.y[log.vehicle == "a"].iloc[-1]
    # Nor does a plan of releases count on it. Here the plan is to release where the others are adrift.
    monkeypatch.setattr("t2f_jax.navigation.sampling.deploy", lambda _, area, count, adrift, *times: adrift)
    assert estimator.deploy(1).y.values.tolist() == [log.y[log.vehicle == name].iloc[-1] for name in ("f0", "f1")]


def test_a_record_in_x_and_y_takes_those_of_a_log_that_also_has_degrees():
    log = pd.DataFrame({"time": [0, 1], "x": [3, 4], "y": [1, 2], "lon": [5, 5.1], "lat": [50, 50.1], "u": 1, "v": 2})
    stream = StreamState(TrackOptions(), CoordinateTransform.of(CoordinateSystem()), of_record=True)
    np.testing.assert_array_equal(stream.take(log)[1].position, log[["x", "y"]])
