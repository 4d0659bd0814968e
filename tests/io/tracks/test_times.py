"""Clocks as loggers keep them, against the dates that they stand for."""

import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax import UserError


def unix(t):
    return (t - pd.Timestamp(0)).dt.total_seconds()


def spelled(hours=0, **spellings):
    return lambda t: {name: (t + pd.Timedelta(hours=hours)).dt.strftime(form) for name, form in spellings.items()}


ISO = "%Y-%m-%d %H:%M:%S"
CLOCKS = {
    "Unix seconds": lambda t: {"timestamp": unix(t)},
    "Unix seconds with a unit": lambda t: {"time (s)": unix(t)},
    "Unix milliseconds": lambda t: {"time": (unix(t) * 1000).astype(int)},
    "Unix microseconds": lambda t: {"time_usec": (unix(t) * 1e6).astype(int)},
    "Unix nanoseconds": lambda t: {"%time": (unix(t) * 1e9).astype(int)},
    "Unix by name": lambda t: {"epoch_ms": (unix(t) * 1000).astype(int)},
    "a glider's": lambda t: {"m_present_time": unix(t)},
    "MATLAB": lambda t: {"time": (unix(t) / 86400 + 719529).round(8)},
    "MATLAB by name": lambda t: {"datenum": unix(t) / 86400 + 719529},
    "MATLAB as the date": lambda t: {"date": unix(t) / 86400 + 719529},
    "a spreadsheet's": lambda t: {"time": unix(t) / 86400 + 25569},
    "a date beside a height": lambda t: {"date": t, "h": 3},
    "ROS": lambda t: {"secs": unix(t) - 1, "nsecs": 999_999_999},
    "Julian": lambda t: {"JD": unix(t) / 86400 + 2440587.5},
    "modified Julian": lambda t: {"MJD": unix(t) / 86400 + 40587},
    "digits to the minute": spelled(time="%Y%m%d%H%M"),
    "DDMMYY and HHMMSS": spelled(date="%d%m%y", time="%H%M%S"),
    "without leading zeros": lambda t: {k: v.astype(int) for k, v in spelled(date="%Y%m%d", time="%H%M%S")(t).items()},
    "HHMMSS.SS": spelled(UTC_Date="%d%m%y", UTC_Time="%H%M%S.00"),
    "HHMM": spelled(date="%Y-%m-%d", time="%H%M"),
    "six columns": spelled(Year="%Y", Month="%m", Day="%d", Hour="%H", Minute="%M", Second="%S"),
    "seconds as a unit's name": spelled(yr="%y", mon="%m", day="%d", hr="%H", min="%M", seconds="%S"),
    "MM and mm": spelled(YY="%Y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "hhmm": spelled(YY="%Y", MM="%m", DD="%d", hhmm="%H%M"),
    "three columns and a time": spelled(year="%Y", month="%m", day="%d", time="%H:%M"),
    "a month's name": spelled(day="%d", month="%b", year="%Y", time="%H:%M"),
    "a date, hour and minute": spelled(date="%d.%m.%Y", hour="%H", minute="%M"),
    "day of the year": lambda t: {"Year": 2024, "DOY": 1 + (t - pd.Timestamp("2024")).dt.total_seconds() / 86400},
    "seconds of the day": lambda t: {"date": t.dt.date, "time (s)": unix(t) % 86400},
    "a date beside elapsed time": lambda t: {"date": t, "elapsed": unix(t) - unix(t)[0]},
    "an unknown name": spelled(Zeitpunkt=ISO),
    "an offset in the heading": spelled(-7, **{"Date Time, GMT-07:00": "%m/%d/%y %I:%M:%S %p"}),
    "an offset in brackets": spelled(5.5, **{"time (UTC+5:30)": ISO}),
    "an offset in the name": spelled(2, **{"time_UTC+2": ISO}),
    "letters": spelled(-8, **{"Time (PST)": ISO}),
    "a region": spelled(1, **{"time [Europe/Oslo]": ISO}),
    "a zone on the second column": spelled(10, **{"Date": "%Y-%m-%d", "Time (AEST)": "%H:%M"}),
    "a column of zones": spelled(-4, datetime=ISO, tz="EDT"),
    "letters in each cell": spelled(1, time=ISO + " CET"),
    "an offset in each cell too": spelled(2, **{"time (UTC+2)": ISO + "+02:00"}),
    "local beside UTC": lambda t: spelled(3, local_time=ISO)(t) | spelled(gps_time_utc=ISO)(t),
    "a plain time beside UTC": lambda t: spelled(3, time=ISO)(t) | spelled(time_utc=ISO)(t),
}


def with_clock(boat, columns):
    return pd.concat([pd.DataFrame(columns), boat.drop(columns="time")], axis=1)


@pytest.mark.parametrize("clock", CLOCKS)
def test_clocks(boat, load, same, clock):
    log = with_clock(boat, CLOCKS[clock](boat.time))
    same(load(log), boat)
    same(t2f_jax.read_tracks(log), boat)


def test_a_zone_above_the_header_or_by_option(boat, load, same):
    local = boat.assign(time=boat.time + pd.Timedelta(hours=1))
    for line in ("# Time zone: UTC+01:00", "All times are local (UTC+1)", "Timezone,CET"):
        same(load(f"{line}\n{local.to_csv(index=False)}"), boat)
    same(load("Export time: 2024-04-01 09:00:00 UTC+2\n" + boat.to_csv(index=False)), boat)
    same(load(local.rename(columns={"time": "local time"}), zone="Europe/Oslo"), boat)
    same(t2f_jax.read_tracks(local.assign(time=local.time.dt.tz_localize("Europe/Oslo")), zone="+03:00"), boat)


def test_the_hour_that_summer_time_repeats(boat, load, same):
    boat["time"] += pd.Timestamp("2024-10-26") - pd.Timestamp("2024-03-14")
    local = boat.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo").dt.tz_localize(None)
    same(load(boat.assign(time=local), zone="Europe/Oslo"), boat)


def test_hhmmss_without_a_date(boat, load):
    found = load(boat.assign(time=boat.time.dt.strftime("%H%M%S").astype(int)))
    np.testing.assert_array_equal(found.time, 75900 + 600 * np.arange(48))


@pytest.mark.parametrize(
    "start, step", [(0, 100), (0, 1000), (10_000, 200), (120_000, 1), (30_000, 0.01), (730_000, 0.1)]
)
def test_plain_numbers_stay_as_they_are(load, start, step):
    time = start + step * np.arange(40)
    found = load(pd.DataFrame({"time": time, "x": np.arange(40), "y": 0, "u": 1}))
    np.testing.assert_allclose(found.time, time)


@pytest.mark.parametrize(
    "clock, remedy",
    [(spelled(local_time=ISO), "zone="), (spelled(**{"time (CST)": ISO}), "several zones"),
     (lambda t: {"date": "030424", "time": t.dt.strftime("%H%M%S")}, "date_order="),
     (lambda t: {"gps_time": unix(t) - 315964800}, "1980"),
     (lambda t: {"time": 45365 + np.arange(48) / 4}, "1899-12-30"),
     (lambda t: {"week": 2305, "tow": unix(t) % 604800}, "time=tow"),
     (lambda t: {"time": (unix(t) - unix(t)[0]) / 3600}, "time=h")],
)  # fmt: skip
def test_clocks_that_need_a_word(boat, load, clock, remedy):
    with pytest.raises(UserError, match=remedy):
        load(with_clock(boat, clock(boat.time)))


def test_a_clock_that_is_not_yet_set(boat, load, same):
    log = boat.copy()
    log.loc[:1, "time"] = pd.to_datetime(["1970-01-01 00:00", "1970-01-01 00:10"])
    log.loc[47, "time"] = pd.Timestamp("2080-01-06")
    same(load(log), boat[2:47])


@pytest.mark.parametrize("seed", range(5))
def test_days_out_of_order_from_a_moored_buoy(boat, load, same, seed):
    lon, lat = np.random.default_rng(seed).normal(0, 3e-5, (2, 48))
    boat = boat.assign(lon=5 + lon, lat=60 + lat)
    same(load(pd.concat([boat[24:], boat[:24]])), boat)


def test_two_rows_centuries_apart(load):
    with pytest.raises(UserError, match="no reading for 300 years"):
        load("time,lon,lat,u,v\n1724-01-01,1,2,3,4\n2024-01-01,1,2,3,4\n")
