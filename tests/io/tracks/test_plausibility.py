"""A column's name is checked against its values, and against what the rest of the log says."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import t2f_jax
from t2f_jax import TrackWarning, UserError
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io.tracks.track import read_tracks

LATE = np.arange(48) >= 40


def notes(tracks):
    return " ".join(tracks.attrs["notes"])


def test_velocities_that_are_all_zero(boat, load, same):
    dead = boat.assign(u=0.0, v=0.0)
    tracks = load(dead)
    assert "u" not in tracks and "u and v are zero in every reading" in notes(tracks)
    with pytest.raises(UserError, match='zero in every reading.*columns="u=u,v=v"'):
        load(dead.drop(columns="T"))
    same(load(dead, columns="u=u,v=v"), dead)
    same(t2f_jax.read_tracks(dead), dead)
    for blank in 0.0, np.nan:
        same(load(boat.assign(u=blank, v=blank, current_east=boat.u, current_north=boat.v)), boat)
    assert load(dead.assign(vehicle="a"), drifting=True).u.median() < -1


def test_a_dead_sensor_in_a_fleet_and_slack_water(boat, load, same):
    boat.loc[7, ["u", "v"]] = 0.0
    fleet = pd.concat([boat.assign(vehicle="a"), boat.assign(vehicle="b", lat=boat.lat + 1, u=0.0, v=0.0)])
    same(load(fleet), fleet.assign(**{name: fleet[name].where(fleet.vehicle == "a") for name in "uv"}))


@pytest.fixture
def flight():
    """At 10 Hz, hovering for most of the time. u and v are the vehicle's own velocity."""
    t = np.arange(1200) / 10
    w = 8 * np.maximum(np.sin(t / 9) - 0.4, 0) * np.exp(1j * t / 15)
    z = np.cumsum(w) / 10 + np.random.default_rng(0).normal(0, 0.02, 1200)
    lon, lat = pyproj.Proj(proj="aeqd", lon_0=9, lat_0=47)(z.real, z.imag, inverse=True)
    time = pd.Timestamp("2024-03-14") + pd.to_timedelta(np.floor(t), "s")
    return pd.DataFrame({"time": time, "lon": lon, "lat": lat}), w


def test_a_velocity_that_follows_the_vehicle(flight, load):
    log, w = flight
    for own in (
        {"xSpeed": 0.85 * w.imag, "ySpeed": 0.85 * w.real},
        {"vx": w.real, "vy": w.imag, "wind_speed": "Only in plan 2", "wind_direction": "Not subscribed"},
        {"vel_east": 1.15 * w.real, "vel_north": 1.15 * w.imag},
        {"wind_u": w.real, "wind_v": w.imag, "throttle": 50},
        {"current_u (m/s)": 0.1 - w.real, "current_v (m/s)": -w.imag},
    ):
        with pytest.raises(UserError, match="vehicle's own velocity"):
            load(log.assign(**own))
    balloon = load(log.assign(wind_u=w.real, wind_v=w.imag))
    assert balloon.u.max() > 3 and "only if it drifts" in notes(balloon)
    breeze = load(log.assign(vx=3 + 0.2 * w.real, vy=-1.0))
    assert breeze.v.tolist() == [-1] * 120 and "drifts" not in notes(breeze)


def test_degrees_beat_a_local_frame(boat, load, same):
    log = boat.assign(x=50.0 * boat.index, y=-3.0 * boat.index)
    for tracks in load(log), t2f_jax.read_tracks(log), t2f_jax.read_tracks(xr.Dataset.from_dataframe(log)):
        same(tracks, boat)
        assert "for x, x; for y, y" in notes(tracks)
    local = log.drop(columns=["lon", "lat"])
    same(load(log, columns="x=x,y=y"), local)
    same(load(log, units="x=m"), local)
    for origin in {"lon": 5.0, "lat": 50.0}, {"lon": np.nan, "lat": np.nan}, {"wpt_lon": boat.lon, "wpt_lat": boat.lat}:
        same(load(local.assign(**origin)), local)
    tank = CoordinateSystem({"time": "s", "x": "m", "y": "m"})
    np.testing.assert_allclose(read_tracks(log, tank, "uv").tracks[0].x, log.x)


def test_candidates_that_are_empty_or_copies_need_no_choice(boat, load, same):
    log = boat.rename(columns={"lon": "lon_a", "lat": "lat_a"})
    same(load(log.assign(lon_b=np.nan, lat_b=boat.lat)), boat)
    twice = boat.rename(columns={"T": "T (degC)"}).assign(**{"T (degF)": 50.0}).drop(columns=["u", "v"])
    with pytest.raises(UserError, match=r"for T: T \(degC\), T \(degF\)"):
        load(twice)
    np.testing.assert_allclose(load(twice, columns="T=T (degF)")["T"], 10)


@pytest.mark.parametrize("name", ["platform (m)", "Float (dbar)", "buoy", "ship [V]"])
def test_a_measurement_names_no_vehicle(boat, load, same, name):
    values = 12.05 + boat.index % (48 if name == "buoy" else 3) / 10
    same(load(boat.assign(**{name: values})), boat)


def test_numbers_may_name_vehicles(boat, load):
    fleet = pd.concat([boat.assign(buoy=7.1), boat.assign(buoy=7.2, lat=boat.lat + 1)])
    assert load(fleet).vehicle.unique().tolist() == ["7.1", "7.2"]


def test_a_buoys_own_number_beats_its_wmo_number(boat, load):
    fleet = pd.concat([boat.assign(WMO=wmo, ID=k, lat=boat.lat + k) for k, wmo in enumerate([44, 45, None, None])])
    assert load(fleet, drifting=True).vehicle.unique().tolist() == ["0", "1", "2", "3"]


def test_a_copy_of_the_clock_is_no_temperature(load):
    frame = np.arange(20)
    spots = pd.DataFrame({"X": 3.1 * frame, "Y": 9 - 1.7 * frame, "Frame": frame})
    for name, clock in ("T (frame)", frame), ("T", frame + 1), ("T", 0.04 * frame):
        tracks = load(spots.assign(**{name: clock}), drifting=True, columns="time=Frame")
        assert "T" not in tracks and "T is a clock" in notes(tracks)
    with_units = spots.assign(T=frame).to_csv(index=False).replace("T\n", "T\n(pixel),(pixel),,(frame)\n")
    np.testing.assert_allclose(load(with_units, drifting=True).u, 3.1)
    for name, heat in ("T", 20 + 0.1 * frame), ("T (degC)", frame):
        np.testing.assert_allclose(load(spots.assign(**{name: heat}), columns="time=Frame")["T"], heat)


def test_a_split_or_unlinked_track_costs_only_itself(load, same):
    t = np.arange(16.0)
    tracks = pd.concat([pd.DataFrame({"vehicle": f"{k}", "time": t, "x": t / 4, "y": 3.0 * k}) for k in range(4)])
    branch = tracks[-8:].assign(y=11.0)
    spots = pd.DataFrame({"vehicle": "", "time": [1.0, 1, 2, 5], "x": [0, 3, 1, 2], "y": [7, 2, 5, 1]})
    for unlinked in spots, spots.assign(vehicle="-1"):
        by_frame = pd.concat([tracks, branch, unlinked]).sort_values("time", kind="stable")
        read = load(by_frame.rename(columns={"vehicle": "TRACK_ID"}), drifting=True)
        same(read, tracks[:-8].assign(u=0.25, v=0.0))
        assert "splits" in notes(read) and "4 reading(s) belong to no named vehicle" in notes(read)
    with pytest.raises(UserError, match="one track that splits"):
        load(pd.concat([tracks[-16:], branch]).sort_values("time"), drifting=True)


@pytest.mark.parametrize(
    "name, adrift, not_adrift",
    [("aground", 0, 1), ("On Deck", "no", "yes"), ("on_ship_flag", False, True), ("deployed", 1, 0), ("at_sea", 1, 0),
     ("Flag:At_Sea", 0, 3), ("drogue_status", 1, 0), ("status", "drifting", "On deck"), ("is_beached", "N", "Y"),
     ("comment", "not aground", "aground on a spit"), ("drogue", "on", "lost")],
)  # fmt: skip
def test_status_flags(boat, load, same, name, adrift, not_adrift):
    log = boat.assign(**{name: np.where(LATE, not_adrift, adrift)})
    same(tracks := load(log), boat[~LATE])
    assert f"8 reading(s) whose {name} is {not_adrift} were left out" in notes(tracks)
    same(load(log, keep_all=True), boat)


def test_flagged_fixes_of_a_drifter_are_listed(boat, load):
    with pytest.warns(TrackWarning, match="8 marked by aground"):
        (stretch,) = load(boat[["time", "lon", "lat"]].assign(aground=LATE), drifting=True).attrs["set_aside"]
    assert (stretch["start"], stretch["x"]) == ("2024-03-15T03:45:00", boat.lon[LATE].tolist())


def test_a_unit_that_never_left_the_deck_costs_only_itself(boat, tmp_path):
    for name in "ab":
        boat[["time", "lon", "lat"]].assign(on_deck=name == "a").to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(TrackWarning, match="48 marked by on_deck"):
        assert t2f_jax.read_tracks(tmp_path, drifting=True).vehicle.tolist() == ["b"] * 48


def test_dates_of_launch_and_of_the_drogues_loss(boat, load, same):
    log = boat.assign(deploy_date=boat.time[3], drogue_lost_date=boat.time[39])
    same(load(log), boat[3:40])
    same(t2f_jax.read_tracks(xr.Dataset.from_dataframe(log)), boat[3:40])
    same(load(boat.assign(drogue_lost_date="1970-01-01T00:00:00Z")), boat)
    assert len(load(log.drop(columns=["u", "v"]))) == 45


def test_flags_that_say_nothing_of_single_fixes(boat, load, same):
    for column in {"beached": True}, {"drogue_status": 0}, {"drogue": 9 + boat.index}, {"on_ship": 1}:
        same(load(boat.assign(**column)), boat)


@pytest.mark.parametrize(
    "header",
    [
        "time (s),x (m),y (m),heading (radian)",
        "time,lon (degrees_east),lat (degrees_north),heading (radian),course (degree),warnings",
        "point,member,time,x,y,stranded",
        "time,y (m),x (m),u (m/s),v (m/s),u_std (m/s),v_std (m/s),vorticity (s-1)",
        "lat (degrees_north),lon (degrees_east),T,T_std",
        "time,x,y,u,v,T,vorticity,dTdx,Q",
    ],
)
def test_our_own_tables_are_no_logs(load, header):
    rows = [",".join("1" * header.count(",") + last) for last in "12"]
    with pytest.raises(UserError, match="written by t2f-jax"):
        load("\n".join([header, *rows, ""]), drifting=True)


def test_logs_that_resemble_our_output(boat, load, same):
    for extra in {"heading (radian)": 1.0}, {"u_std": 0.1, "v_std": 0.1, "vorticity": 0.0, "Q": 1.0}, {"member": 1}:
        same(load(boat.assign(**extra)), boat)
    same(load(boat[["time", "lat", "lon", "T"]].assign(T_std=0.1)), boat.drop(columns=["u", "v"]))
    assert len(load(boat[["time", "lon", "lat"]].assign(heading=80), drifting=True)) == 48


def test_our_own_netcdf_and_geojson_are_no_logs(boat, load, same, tmp_path):
    dataset = xr.Dataset.from_dataframe(boat.set_index("time"))
    dataset.assign_attrs(source="t2f-jax").to_netcdf(tmp_path / "ours.nc")
    dataset.assign_attrs(source="A boat, read with t2f-jax").to_netcdf(tmp_path / "theirs.nc")
    same(t2f_jax.read_tracks(tmp_path / "theirs.nc"), boat)
    with pytest.raises(UserError, match="written by t2f-jax"):
        t2f_jax.read_tracks(tmp_path / "ours.nc")
    with pytest.raises(UserError, match="written by t2f-jax"):
        load(json.dumps({"type": "FeatureCollection", "features": [], "source": "t2f-jax"}), "ours.geojson")
