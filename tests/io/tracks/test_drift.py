"""Velocity from fixes, against exact motions."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import t2f_jax
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.io.tracks.reading import read_frame

GEOD = pyproj.Geod(ellps="WGS84")


def drifted(time, z):
    found = t2f_jax.read_tracks({"time": time, "x": z.real, "y": z.imag}, drifting=True)
    return found.time.to_numpy(), (found.u + 1j * found.v).to_numpy()


def circling(time):
    return 1000 * np.exp(1j * time / 2000), 0.5j * np.exp(1j * time / 2000)


def rms(error):
    return np.sqrt(np.mean(abs(error) ** 2))


@pytest.mark.parametrize(
    "lon, lat, azimuth, step",
    [(179.9, 10, 80, 600), (359.9, -60, 100, 600), (30, 89.9, 0, 600), (30, 89.9, 3, 600), (-100, -89.95, 170, 600),
     (-40, 30, 45, 86400)],
)  # fmt: skip
def test_along_a_geodesic(lon, lat, azimuth, step):
    time = step * np.arange(80.0)
    lons, lats, back = GEOD.fwd(*np.broadcast_arrays(lon, lat, azimuth, 0.5 * time))
    found = t2f_jax.read_tracks({"time": time, "lon": lons % 360 if lon > 180 else lons, "lat": lats}, drifting=True)
    np.testing.assert_allclose(found.u, -0.5 * np.sin(np.deg2rad(back)), atol=2e-5)
    np.testing.assert_allclose(found.v, -0.5 * np.cos(np.deg2rad(back)), atol=2e-5)
    assert found.attrs["units"]["u"] == "m/s"


def test_exact_fixes_give_second_order_on_an_uneven_clock():
    errors = []
    for count in (50, 100, 200):
        time = (np.arange(count) + 0.3 * np.sin(np.arange(count) * 2.4)) * 12_000 / count
        z, w = circling(time)
        errors.append(rms(drifted(time, z)[1] - w))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


def test_exact_fixes_use_only_their_neighbours():
    time = 200 * np.arange(60.0)
    z, _ = circling(time)
    np.testing.assert_allclose(drifted(time[:32], z[:32])[1][:31], drifted(time, z)[1][:31], atol=1e-12)


@pytest.mark.parametrize("step, noise, gain", [(1, 3, 100), (10, 3, 15), (60, 5, 4), (300, 0.1, 0.99)])
def test_noise_is_smoothed_as_far_as_it_helps(step, noise, gain):
    time = step * np.arange(1500.0)
    z, w = circling(time)
    z = z + noise * np.random.default_rng(0).normal(size=(len(time), 2)) @ [1, 1j]
    kept, found = drifted(time, z)
    assert len(kept) == len(time) and gain * rms(found - w) < rms(np.gradient(z, time, edge_order=2) - w)


def test_rounded_fixes():
    time = 10 * np.arange(1500.0)
    z, w = circling(time)
    kept, found = drifted(time, np.round(z / 11) * 11)
    assert len(kept) == len(time) and rms(found - w) < 0.03


def test_a_fix_that_is_repeated_until_the_next():
    time = 60 * np.arange(300.0)
    time, found = drifted(time, circling(time // 300 * 300)[0])
    known = np.isfinite(found)
    assert known.sum() >= 55 and rms((found - circling(time)[1])[known]) < 0.01


@pytest.mark.parametrize("size", [300, 1e5])
def test_spikes_leave_no_trace(size):
    time = 200 * np.arange(100.0)
    z, _ = circling(time)
    z[[0, 20, 50, 51, 99]] += size * np.array([1, 1j, -1, -1.2j, 1])
    kept, found = drifted(time, z)
    assert len(kept) == 95 and abs(found - circling(kept)[1]).max() < 0.005


def test_no_velocity_spans_a_gap_or_a_move():
    time = np.concatenate([200 * np.arange(40.0), [30_000], 60_000 + 200 * np.arange(40.0)])
    z, w = circling(time)
    z[60:] += 50_000
    found = drifted(time, z)[1]
    assert np.flatnonzero(np.isnan(found)).tolist() == [40] and np.nanmax(abs(found - w)) < 0.003


def test_a_drifters_wind_is_not_its_velocity(boat):
    alone = t2f_jax.read_tracks(boat.drop(columns=["u", "v"]), drifting=True)
    for log in (boat, boat.rename(columns={"u": "wind_speed", "v": "wind_dir"})):
        pd.testing.assert_frame_equal(t2f_jax.read_tracks(log, drifting=True), alone)
    named = boat.assign(vehicle="track")
    pd.testing.assert_frame_equal(t2f_jax.read_tracks(named, drifting=True, columns="u=none"), alone)


def test_a_caller_may_derive_the_velocity_later(boat):
    windy = boat.rename(columns={"u": "wind_u", "v": "wind_v"})
    assert list(read_frame(windy, TrackOptions(drifting=True), derive=False)) == ["vehicle", "time", "lon", "lat", "T"]


@pytest.mark.parametrize("seed", range(8))
def test_fixes_at_random_times(seed):
    """Some lie seconds apart, where 20 m of noise would be metres a second."""
    random = np.random.default_rng(seed)
    time = np.cumsum(random.exponential(200, 300))
    kept, found = drifted(time, circling(time)[0] + random.normal(0, 20, (300, 2)) @ [1, 1j])
    error = abs(found - circling(kept)[1])
    assert np.isfinite(error).sum() > 290 and np.nanmax(error) < 0.5 and np.nanmean(error) < 0.06


def test_a_smooth_turn_at_the_end_of_a_track_is_no_spike():
    time = 3600.0 * np.arange(30)
    z = np.cumsum(700 * np.exp(0.07j * np.maximum(np.arange(30) - 23, 0) ** 2))
    assert np.isfinite(drifted(time, z)[1]).sum() == 30
    z[-1] += 5000
    assert np.isfinite(drifted(time, z)[1]).sum() == 29
