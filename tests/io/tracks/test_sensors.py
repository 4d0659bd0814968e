"""Velocity and temperature: which columns, in what units, and which readings are bad."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax import UserError


def polar(speed, direction, turn=0, scale=1.0):
    return lambda b: {speed: np.hypot(b.u, b.v) * scale, direction: (np.degrees(np.arctan2(b.u, b.v)) + turn) % 360}


KNOTS = 3600 / 1852
FORMS = {
    "wind": polar("wind_speed (knots)", "wind_direction (deg)", 180, KNOTS),
    "wind with a unit in its name": polar("wind_speed_kt", "wind_dir", 180, KNOTS),
    "wind to": polar("wind_speed", "wind_to_direction"),
    "NDBC": polar("WSPD", "WDIR", 180),
    "camel case": polar("windSpeed", "windDirection", 180),
    "current": polar("Current Speed (cm/s)", "Current Direction", 0, 100),
    "current from": polar("sea_water_speed", "sea_water_velocity_from_direction", 180),
    "from as a remark": polar("current speed", "current direction (deg from)", 180),
    "from north is no remark": polar("current speed", "current direction (degrees from true north)"),
    "set and drift": polar("drift (kn)", "set", 0, KNOTS),
    "beside the boat's": lambda b: {"speed": 3, "course": 80, "wind_gust": 9} | polar("wspd", "wdir", 180)(b),
    "beside the apparent wind": lambda b: {"apparent_wind_speed": 3, "apparent_wind_direction": 80}
    | polar("true_wind_speed", "true_wind_direction", 180)(b),
    "a unit on u": lambda b: {"u (cm/s)": 100 * b.u, "v": 100 * b.v},
    "a unit on v": lambda b: {"u": KNOTS * b.u, "v [kt]": KNOTS * b.v},
    "two units": lambda b: {"u (cm/s)": 100 * b.u, "v (mm/s)": 1000 * b.v},
    "beside vx and vy": lambda b: {"vx": 1, "vy": 2, "current_east": b.u, "current_north": b.v},
    "polar beside vx and vy": lambda b: {"vx": 1, "vy": 2} | polar("current_speed", "current_dir")(b),
    "beside the ship's": lambda b: {"u_ship": 1, "v_ship": 2, "u_water_cm_s": 100 * b.u, "v_water_cm_s": 100 * b.v},
    "a glider's": lambda b: {"m_water_vx": b.u, "m_water_vy": b.v},
    "east, north and up": lambda b: {"Vel_E": b.u, "Vel_N": b.v, "Vel_U": 0},
    "remarks among the units": lambda b: {"u (cm/s, east)": 100 * b.u, "v (north)": 100 * b.v},
    "a data logger's": polar("WS_ms_Avg", "wind_from", 180),
    "words": lambda b: {"East Velocity (m/s)": b.u, "North Velocity (m/s)": b.v, "Error Velocity (m/s)": 0},
}  # fmt: skip


def with_velocity(boat, columns):
    return pd.concat([boat.drop(columns=["u", "v"]), pd.DataFrame(columns)], axis=1)


@pytest.mark.parametrize("form", FORMS)
def test_velocity(boat, load, same, form):
    same(load(with_velocity(boat, FORMS[form](boat))), boat)


def test_points_of_the_compass(load):
    found = load("time,x,y,wind speed,wind dir\n0,0,0,2,N\n1,1,0,2,E\n2,2,0,0,calm\n3,3,0,2,VRB\n")
    np.testing.assert_allclose(found[["u", "v"]], [[0, -2], [-2, 0], [0, 0], [np.nan, np.nan]], atol=1e-12)


def test_a_direction_of_no_stated_kind(boat, load, same):
    log = with_velocity(boat, polar("speed", "direction", 180)(boat))
    with pytest.raises(UserError, match='direction="to" or direction="from"'):
        load(log)
    same(load(log, direction="from"), boat)


def test_wind_and_current_need_a_choice(boat, load, same):
    log = with_velocity(boat, polar("wind_speed", "wind_dir", 0, 9)(boat) | polar("current_speed", "current_dir")(boat))
    with pytest.raises(UserError, match="several candidates for speed"):
        load(log)
    same(load(log, columns="speed=current_speed"), boat)


def test_the_vehicles_own_velocity(load):
    t = np.arange(40.0)
    log = pd.DataFrame({"time": t, "x": 20 * np.sin(t / 10), "y": t, "vx": 2 * np.cos(t / 10), "vy": 1.0})
    noisy = log.assign(x=log.x + np.random.default_rng(0).normal(0, 0.5, 40))
    for own in (log, noisy, log.rename(columns={"vx": "u", "vy": "v"}).assign(thrust=60)):
        with pytest.raises(UserError, match="vehicle's own velocity"):
            load(own)
    np.testing.assert_allclose(load(log, drifting=True).u, log.vx, atol=0.01)
    np.testing.assert_allclose(load(log, columns="u=vx,v=vy").u, log.vx)
    np.testing.assert_allclose(load(log.assign(vx=0.3)).u, 0.3)
    surge = log[["time", "x", "y"]].assign(u=np.hypot(log.vx, 1), v=0.0, current_u=0.1, current_v=0.2)
    np.testing.assert_allclose(load(surge).v, 0.2)


def test_positions_alone_name_the_option(boat, load):
    for log in (boat[["time", "lon", "lat"]], boat[["time", "lon", "lat"]].assign(sog=1.5, cog=240)):
        with pytest.raises(UserError, match="drifting"):
            load(log)


def test_fahrenheit_and_the_fluids_own_temperature(boat, load, same):
    log = boat.rename(columns={"u": "current_u", "v": "current_v"}).drop(columns="T")
    found = load(log.assign(air_temp=3.0, battery_temp=30.0, water_temp_F=1.8 * boat["T"] + 32))
    same(found, boat)
    assert found.attrs["units"]["T"] == "degC"


BAD = np.isin(np.arange(48), [3, 17, 18])


@pytest.mark.parametrize(
    "name, good, bad, lost",
    [("temp_qc", 1, 4, "T"), ("T_qc_agg", 2, 3, "T"), ("qc_T", 0, 2, "T"), ("u_flag", 0, 1, "u"), ("QC", 1, 9, "uvT"),
     ("velocity_quality", "good", "bad", "uv"), ("valid", True, False, "uvT"), ("salinity_qc", 1, 4, ""),
     ("T_qc", 1, 2, ""), ("T_qc", 1, 0, "T"), ("T_qc", 0, 1, "T"), ("temperature_flag", "", "suspect", "T")],
)  # fmt: skip
def test_flags(boat, load, same, name, good, bad, lost):
    log = boat.assign(**{name: np.where(BAD, bad, good)})
    same(load(log), boat.assign(**{role: boat[role].mask(BAD) for role in lost}))
    same(load(log, good="all"), boat)


def test_a_flag_that_mostly_fails_and_one_of_the_users_own(boat, load, same):
    same(load(boat.assign(T_qc=np.where(BAD, 1, 4))), boat.assign(T=boat["T"].where(BAD)))
    same(load(boat.assign(T_qc=np.where(BAD, 1, 7)), good="7"), boat.assign(T=boat["T"].mask(BAD)))


@pytest.mark.parametrize(
    "name, good, bad", [("position_qc", 1, 4), ("fix", 3, 0), ("status", "A", "V"), ("lat_qc", 1, 3)]
)
def test_flags_of_the_fix(boat, load, same, name, good, bad):
    same(load(boat.assign(**{name: np.where(BAD, bad, good)})), boat[~BAD])


def test_flags_that_a_netcdf_file_explains(boat, same, tmp_path):
    dataset = xr.Dataset.from_dataframe(boat.set_index("time"))
    dataset["check"] = "time", np.where(BAD, 1, 4), {"flag_values": [1, 4], "flag_meanings": "bad_data good_data"}
    dataset["T"].attrs["ancillary_variables"] = "check"
    dataset.to_netcdf(tmp_path / "a.nc")
    same(t2f_jax.read_tracks(tmp_path / "a.nc"), boat.assign(T=boat["T"].mask(BAD)))


@pytest.mark.parametrize("mark", [99, 99.9, 999, 999.9, -99, -999, 9999, -9.99, 1e35, -127])
def test_marks_of_a_missing_value(boat, load, same, mark):
    log = boat.assign(u=boat.u.mask(BAD, mark), T=boat["T"].mask(BAD, mark))
    same(load(log), boat.assign(u=boat.u.mask(BAD), T=boat["T"].mask(BAD)))


def test_a_mark_that_the_header_states(boat, load, same):
    text = "# Missing value: -1\n" + boat.assign(u=boat.u.mask(BAD, -1)).to_csv(index=False)
    same(load(text), boat.assign(u=boat.u.mask(BAD)))


def test_a_mark_among_like_values_is_a_reading(boat, load):
    assert load(boat.assign(u=60.0 + boat.index)).u[39] == 99
    directions = with_velocity(
        boat, {"wspd": np.where(BAD, 99, 5 + boat.u), "wdir": np.where(boat.index == 9, 99, 280)}
    )
    np.testing.assert_array_equal(load(directions).u.isna(), BAD)
