"""Awkward paths, readings that are given twice, and stray times."""

import os
import sys

import numpy as np
import pandas as pd
import pytest

import t2f_jax


def test_a_tilde_and_square_brackets(boat, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for name in ("trip [2]/a1.csv", "trip [2]/a2.csv", "trip [2]/a[1].csv", "trip 2/other.csv", "~draft.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        boat.to_csv(tmp_path / name, index=False)
    for source, expected in {
        "~/trip [2]": ["a1", "a2", "a[1]"],
        "~/trip [2]/*.csv": ["a1", "a2", "a[1]"],
        "~/trip [2]/a[1].csv": ["a[1]"],
        "~/trip [2]/a[1].*": ["a[1]"],
        "trip [2]/a[12].csv": ["a1", "a2"],
        "~draft.csv": ["~draft"],
    }.items():
        assert t2f_jax.read_tracks(source).vehicle.unique().tolist() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_that_are_not_utf8(boat, same, tmp_path):
    boat.to_csv(tmp_path / "a.csv", index=False)
    boat.set_index("time").to_xarray().to_netcdf(tmp_path / "a.nc")
    folder = tmp_path / os.fsdecode(b"\xe9t\xe9")
    folder.mkdir()
    for suffix in (b".csv", b".nc"):
        path = (tmp_path / f"a{suffix.decode()}").rename(folder / os.fsdecode(b"bou\xe9e" + suffix))
        same(t2f_jax.read_tracks(path), boat)
    frame = t2f_jax.read_tracks(folder)
    text = " ".join([*frame.vehicle.unique(), *frame.attrs["notes"]])
    assert frame.vehicle.nunique() == 2 and b"bou" in text.encode()


def test_a_reading_that_is_given_twice_counts_once(boat, same, tmp_path):
    for log in (pd.concat([boat, boat]), pd.concat([boat[:30], boat[10:]]), boat.loc[boat.index.repeat(2)]):
        same(t2f_jax.read_tracks(log), boat)
        same(t2f_jax.read_tracks(log.drop(columns="time")), boat.drop(columns="time"))
    boat.to_csv(tmp_path / "a.csv", index=False)
    same(t2f_jax.read_tracks([tmp_path / "a.csv", tmp_path / "*.csv"]), boat)
    twice = pd.concat([boat, boat.assign(u=boat.u + 0.1)]).drop(columns="time")
    assert len(t2f_jax.read_tracks(twice)) == len(twice)


@pytest.mark.parametrize("moored", [False, True])
@pytest.mark.parametrize("days", [-200, 200])
@pytest.mark.parametrize("row", [0, 1, 20, 46, 47])
def test_one_stray_time_costs_one_reading(boat, same, row, days, moored):
    boat = boat.assign(lon=7.0, lat=54.0) if moored else boat
    log = boat.assign(time=boat.time + pd.to_timedelta(np.where(boat.index == row, days, 0), "D"))
    for table in (log, log.sort_values("time")):
        same(t2f_jax.read_tracks(table), boat.drop(row))


def test_a_time_that_passes_only_its_neighbour_costs_one_reading(boat, same):
    boat = boat.rename(columns={"lon": "x", "lat": "y"})
    log = boat.assign(time=boat.time + pd.to_timedelta(np.where(boat.index == 20, 15, 0), "min"))
    same(t2f_jax.read_tracks(log), boat.drop(20))


def test_a_last_fix_after_a_long_silence_is_kept(boat, same):
    late = pd.concat([boat, boat[-1:].assign(time=pd.Timestamp("2024-03-20"), lon=-74.0)])
    same(t2f_jax.read_tracks(late), late)


def test_a_zarr_folder_is_one_log(boat, same, tmp_path):
    pytest.importorskip("zarr")
    boat.set_index("time").to_xarray().to_zarr(tmp_path / "a [1].zarr", consolidated=False)
    for source in tmp_path / "a [1].zarr", tmp_path, tmp_path / "*.zarr":
        same(t2f_jax.read_tracks(source), boat)


def test_files_that_are_no_logs_are_passed_over_among_others(boat, same, tmp_path):
    boat.to_json(tmp_path / "boat.json", orient="records", date_format="iso")
    (tmp_path / "route.csv").write_text("time,lon,lat,heading (radian)\n0,1,2,3\n")
    (tmp_path / "config.json").write_text('{"seed": 3}')
    (tmp_path / "empty.csv").touch()
    same(tracks := t2f_jax.read_tracks(tmp_path), boat)
    assert "route.csv was written by t2f-jax" in " ".join(tracks.attrs["notes"])
    with pytest.raises(t2f_jax.UserError, match="written by t2f-jax"):
        t2f_jax.read_tracks(tmp_path / "r*.csv")
