"""Logs as people save them, against the clean track that they hold."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.tracks.plain import read_plain
from t2f_jax.io.tracks.track import Track, TrackOptions, read_tracks, resample

SI = {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s", "T": "K"}
EARTH = CoordinateSystem(SI, (350.0, 60.0), "2024-03-14T00:00:00")
STEP = np.arange(8.0)
CLEAN = {
    "time": 30 * STEP,
    "x": 0.25 * STEP,
    "y": 1 - 0.5 * STEP,
    "u": 0.125 * STEP,
    "v": -STEP,
    "T": 280.5 + STEP,
}
CSV = pd.DataFrame(CLEAN).to_csv(index=False, lineterminator="\n")
BODY = CSV.split("\n", 1)[1]


def check(track, expected=CLEAN):
    found = {"time": track.time, "x": track.x, "y": track.y} | track.readings
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-6, err_msg=name)


@pytest.fixture
def read(tmp_path):
    def read(content, crs=EARTH, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_tracks(tmp_path / "log.csv", crs, "uvT", TrackOptions(**options))

    return read


FORMS = {
    "clean": CSV,
    "mark": CSV.encode("utf-8-sig"),
    "UTF-16 tabs": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": CSV.encode("utf-16-be"),
    "code page": ("Meßfahrt 3\ntime,x,y,u,v,T (°K)\n" + BODY).encode("cp1252"),
    "another script": ("試験航海の記録です\n" + CSV).encode("shift_jis"),
    "decimal commas": "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": pd.DataFrame(CLEAN).to_csv(index=False, decimal=","),
    "upper case": CSV.upper(),
    "lower case": CSV.lower(),
    "two t": "t,x,y,u,v,T\n" + BODY,
    "title and units": "Log of x, y and time\nGain,1,2,3\n\n" + CSV.replace("T\n", "T\ns,m,m,m/s,m/s,K\n"),
    "units in names": "Time [s],x_m,y / m,U (m s-1),v_m_s,Temperature in K\n" + BODY,
    "empty rows": CSV.replace("\n", "\n\n,,,,,\n") + "End of log\n",
    "blanks": "# " + CSV.replace(",", "   "),
    "full-width brackets": "time,x（m）,y（m）,u,v,T\n" + BODY,
    "a remark of two lines": "time,x,y,u,v,T,remark\n" + BODY.replace("\n", ',"a,\nm"\n', 1),
    "a row of totals": CSV + "Total,7,-6,3.5,-28,2272\n",
    "units in cells": "time,x,y,u,v,T\n" + BODY.replace("\n", " K\n"),
    "a line break among the units": pd.DataFrame(CLEAN | {"u": 100 * CLEAN["u"]})
    .to_csv(index=False, lineterminator="\n")
    .replace("T\n", 'T\ns,m,m,"cm\ns-1",m/s,K\n'),
    "row numbers": pd.DataFrame(CLEAN).to_csv(),
    "joined files": CSV + CSV,
    "newest first": pd.DataFrame(CLEAN)[::-1].to_csv(index=False),
}


@pytest.mark.parametrize("crs", [CoordinateSystem(), EARTH])
@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form, crs):
    crs = EARTH if form == "a line break among the units" else crs
    (track,) = read(FORMS[form], crs).tracks
    check(track)


def with_dates(spelling, start=datetime.datetime(2024, 3, 14)):
    dates = [(start + datetime.timedelta(seconds=t)).strftime(spelling) for t in CLEAN["time"]]
    return pd.DataFrame(CLEAN | {"time": dates}).to_csv(index=False)


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S,0", "%d/%m/%y %H:%M:%S", "%Y%m%d%H%M%S",
     "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%B %d, %Y %H:%M:%S UTC", "%Y-%m-%d 02:%M:%S+02:00",
     "%H:%M:%S"],
)  # fmt: skip
def test_dates(read, spelling):
    check(read(with_dates(spelling)).tracks[0])


def test_date_and_time_in_two_columns(read):
    check(read("Date," + with_dates("%d.%m.%Y,%H:%M:%S").replace('"', "")).tracks[0])


def test_ambiguous_dates(read):
    content = with_dates("%d/%m/%Y %H:%M:%S", datetime.datetime(2024, 4, 3))
    with pytest.raises(UserError, match="--track_date_order=dmy"):
        read(content)
    assert read(content, date_order="dmy").tracks[0].time[0] == 20 * 86400
    check(read(content, CoordinateSystem()).tracks[0])


def test_spreadsheet_dates(read):
    check(read(pd.DataFrame(CLEAN | {"time": 45365 + CLEAN["time"] / 86400}).to_csv(index=False)).tracks[0])
    content = pd.DataFrame(CLEAN | {"time": 45365 + STEP / 8}).to_csv(index=False)
    with pytest.raises(UserError, match="days since 1899-12-30"):
        read(content)
    track = read(content, units="time=days since 1899-12-30").tracks[0]
    np.testing.assert_allclose(track.time, 10800 * STEP, atol=1e-5)


def test_a_spreadsheet_error_in_the_time(read):
    check(read(CSV.replace("\n0.0,", "\n#DIV/0!,")).tracks[0], {"time": CLEAN["time"][1:]})


def test_units_and_degrees(read):
    content = "time (min),lon,lat,u (knots),v [cm/s],temp (°C)\n0,-10,60,1,50,20\n2,-9.99,60.01,NA,-9999,21\n"
    expected = {"time": [0, 120], "x": [0, 555.974633], "y": [0, 1111.949266], "T": [293.15, 294.15]}
    check(read(content).tracks[0], expected | {"u": [1852 / 3600, np.nan], "v": [0.5, np.nan]})
    with pytest.raises(UserError, match="degrees, but the record"):
        read(content, CoordinateSystem(SI))
    millimetres = CSV.replace("x,y", "x (mm),y (mm)")
    check(read(millimetres).tracks[0], {"x": CLEAN["x"] / 1000})
    with pytest.raises(UserError, match="--track_units=x=1"):
        read(millimetres, CoordinateSystem())
    check(read(millimetres, CoordinateSystem(), units="x=1").tracks[0])


def test_columns_by_option(read):
    check(read(BODY, columns="time=0,x=1,y=2,u=3,v=4,T=5").tracks[0])
    check(read("when,x,y,u,v,probe (K)\n" + BODY, columns="time=when,T=probe (K)").tracks[0])


@pytest.mark.parametrize(
    "content, cause",
    [("", "is empty"), (CSV[:17], "no rows of numbers"), (CSV[:-12], "truncated"), (BODY, "no header"),
     (CSV.encode("utf-16")[:-21], "truncated"), (b"PK\3\4", "workbook"), (b"CDF\1abcdefgh", "truncated"),
     (CSV.replace("u,v", "a,b"), "missing u, v"), (CSV.replace("0.125", "O.125"), "line 3: 'O.125'"),
     (CSV.replace("0.125", "0,125"), "line 3 has 7 values"), (CSV.replace("T", "T (psi)"), "'psi'"),
     ("time\tx\ty\tu\tv\tT\n1,250\t1\t1\t1\t1\t1\n", "--track_decimal")],
)  # fmt: skip
def test_refusals(read, content, cause):
    with pytest.raises(UserError, match=cause):
        read(content)


def test_several_vehicles(read):
    both = pd.concat([pd.DataFrame(CLEAN).assign(Vehicle=name) for name in ("b", "a")]).sort_index(kind="stable")
    log = read(both.to_csv(index=False))
    assert [track.name for track in log.tracks] == ["b", "a"]
    for track in log.tracks:
        check(track)


@pytest.mark.parametrize(
    "rows, time, note",
    [([0, 1, 3, 2, 4, 5, 6, 7], None, "sorted"), ([0, 1, 2, 2, 3, 4, 5, 6, 7], None, "duplicate"),
     (range(8), [0, 30, 60, 90, 120, 10, 40, 70], "shifted")],
)  # fmt: skip
def test_clock_faults(rows, time, note):
    track = {name: values[list(rows)] for name, values in CLEAN.items()}
    log = read_tracks(track | ({"time": time} if time else {}), CoordinateSystem(), "uvT")
    check(log.tracks[0])
    assert note in " ".join(log.notes)


def test_a_stray_time_and_lost_fixes():
    time, x = CLEAN["time"].copy(), CLEAN["x"].copy()
    time[5], x[[0, 2]] = -1e6, np.nan
    (track,) = read_tracks(CLEAN | {"time": time, "x": x}, CoordinateSystem(), "uvT").tracks
    check(track, {name: values[[1, 2, 3, 4, 6, 7]] for name, values in CLEAN.items()})


def test_mappings_and_data_frames():
    patches = np.arange(72.0).reshape(8, 3, 3)
    log = read_tracks(CLEAN | {"u": patches}, CoordinateSystem(), "uvT")
    check(log.tracks[0], CLEAN | {"u": patches})
    assert log.notes == []
    dates = pd.Timestamp("2024-03-14 01:00+01:00") + pd.to_timedelta(CLEAN["time"], "s")
    check(read_tracks(pd.DataFrame(CLEAN, dates).drop(columns="time"), EARTH, "uvT").tracks[0])
    with pytest.raises(UserError, match=r"v has shape \(3,\)"):
        read_tracks(CLEAN | {"v": [1, 2, 3]}, CoordinateSystem(), "uvT")
    with pytest.raises(UserError, match="missing T"):
        read_tracks({name: CLEAN[name] for name in ("time", "x", "y", "u", "v")}, CoordinateSystem(), "uvT")


@pytest.mark.parametrize("layout", ["arrays", "contiguous", "indexed"])
def test_cf_trajectories(tmp_path, layout):
    data = {"names": ("trajectory", np.array([b"one", b"two"]), {"cf_role": "trajectory_id"})}
    for name, values in CLEAN.items():
        if layout == "arrays":
            data[name] = ("trajectory", "obs"), [values, np.where(STEP < 5, values, np.nan)]
        else:
            data[name] = "obs", np.concatenate([values, values[:5]])
    if layout == "contiguous":
        data["rowSize"] = "trajectory", [8, 5], {"sample_dimension": "obs"}
    if layout == "indexed":
        data["owner"] = "obs", [0] * 8 + [1] * 5, {"instance_dimension": "trajectory"}
    dataset = xr.Dataset(data)
    dataset["time"] = (dataset["time"] / 60 + 1440).assign_attrs(units="minutes since 2024-03-13")
    dataset.to_netcdf(tmp_path / "a.nc")
    one, two = read_tracks(tmp_path / "a.nc", EARTH, "uvT").tracks
    assert (one.name, two.name) == ("one", "two")
    check(one)
    check(two, {name: values[:5] for name, values in CLEAN.items()})


def test_a_flow_is_not_a_track(tmp_path):
    fields = dict.fromkeys("uv", (("time", "y", "x"), np.ones((8, 8, 8))))
    xr.Dataset(fields, dict.fromkeys(("time", "y", "x"), STEP)).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(UserError, match="not a track"):
        read_tracks(tmp_path / "a.nc", CoordinateSystem(), "uv")
    table = {"time": np.zeros(30), "x": np.arange(30) % 6, "y": np.arange(30) // 6, "u": np.ones(30)}
    with pytest.raises(UserError, match="same time"):
        read_tracks(table, CoordinateSystem(), "u")


def line(time, values=None):
    time = np.array(time, float)
    return Track("a", time, 2 * time, -time, {"u": 3 * time if values is None else values})


def test_resampling_ends_at_the_last_reading():
    even = resample(line([0.1, 0.9, 2.3, 2.9, 4.5]), 1.0)
    time = np.arange(0.5, 5)
    check(even, {"time": time, "x": 2 * time, "y": -time, "u": 3 * time})
    assert even.time[-1] == 4.5 and resample(line([2.0]), 1.0).time.tolist() == [2.0]


def test_a_track_on_the_clock_is_unchanged():
    values = np.array([1, np.nan, 4, 2, 9, 5, 1.0])
    track = line(np.round(np.arange(7) / 3, 3), values)
    even = resample(track, 1 / 3)
    np.testing.assert_array_equal(even.readings["u"], values)
    np.testing.assert_array_equal(even.x, track.x)


def test_gaps_have_positions_but_no_readings():
    time = np.array([0, 1, 2, 3, 10, 11, 13.0])
    even = resample(line(time, time[:, None, None] * np.ones((2, 2))), 1.0)
    np.testing.assert_allclose(even.readings["u"][:, 1, 1], [0, 1, 2, 3, *[np.nan] * 6, 10, 11, 12, 13])
    np.testing.assert_allclose(even.x, 2 * np.arange(14))
    log = read_tracks({"time": time, "x": time, "y": time, "u": time}, CoordinateSystem(), "u")
    assert "1 gap(s)" in " ".join(log.notes)


def test_a_slower_sensor_is_interpolated():
    time = np.arange(31) / 10
    even = resample(line(time, np.where(np.arange(31) % 6, np.nan, time)), 1.0)
    np.testing.assert_allclose(even.readings["u"], [0, 1, 2, 3])


def test_an_absurd_span_is_refused():
    with pytest.raises(UserError, match="the limit is"):
        resample(line([0, 1, 1e15]), 1.0)


def test_the_short_cut_places_dates_and_degrees_as_the_reader_does(boat):
    crs = CoordinateSystem({"x": "m", "y": "m", "time": "s", "T": "K"}, (-73, -34), "2024-03-14T00:00:00")
    frame = t2f_jax.read_tracks(boat, units="T=degC")
    for table in (boat, frame):
        (quick,), (full,) = read_plain([table], crs, "uvT", 6000)[0].tracks, read_tracks(table, crs, "uvT").tracks
        np.testing.assert_equal(vars(quick), vars(full))
    assert quick.readings["T"].min() > 280
    for fault in ({"lon": 0.0, "lat": 0.0}, {"lat": 999.0}, {"T": 99.9}, {"time": pd.NaT}):
        faulty = boat.copy()
        faulty.loc[47, list(fault)] = list(fault.values())
        assert read_plain([faulty], crs, "uvT", 6000) == [None]
