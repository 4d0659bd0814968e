"""Readings from different places are never averaged into one vehicle."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax import UserError


@pytest.fixture
def fleet(boat):
    boats = [boat.assign(lat=boat.lat + 0.2 * k, u=boat.u + k, vehicle=f"30023406000{k}") for k in range(3)]
    return pd.concat(boats, ignore_index=True)


def in_turn(fleet):
    return fleet.sort_values("time", kind="stable")


@pytest.mark.parametrize("name", ["IMEI", "WMO_ID", "Buoy No", "platform_code", "mmsi", "id", "track", "Boje", "Asset"])
@pytest.mark.parametrize("minutes", [0, 3])
def test_names_of_the_id(fleet, load, same, name, minutes):
    fleet["time"] += pd.to_timedelta(fleet.index // 48 * minutes, "min")
    for log in (fleet, in_turn(fleet)):
        same(load(log.rename(columns={"vehicle": name})), fleet)


def test_the_id_that_tells_them_apart_wins(fleet, load, same):
    same(load(fleet.rename(columns={"vehicle": "serial"}).assign(platform="SVP", id=fleet.index)), fleet)


def test_an_id_written_once_above_each_block(fleet, load, same):
    same(load(fleet.assign(vehicle=fleet.vehicle.where(fleet.index % 48 == 0))), fleet)


@pytest.mark.parametrize("name", ["track", "station", "name", "leg", "id"])
def test_columns_that_name_no_vehicle(boat, load, same, name):
    for values in (boat.index, 70 + boat.index // 9, 70 + boat.index * 7 % 3)[: 1 if name == "id" else 3]:
        same(load(boat.assign(**{name: values})), boat)


def test_without_an_id(fleet, load, same):
    for log in (fleet, in_turn(fleet)):
        found = load(log.drop(columns="vehicle"))
        same(found, fleet.assign(vehicle=np.repeat(["log/1", "log/2", "log/3"], 48)))
    staggered = fleet.assign(time=fleet.time + pd.to_timedelta(fleet.index // 48, "min"))
    for log in (in_turn(fleet).drop(50), in_turn(staggered), fleet.sample(frac=1, random_state=0)):
        with pytest.raises(UserError, match="different places.*vehicle=NAME"):
            load(log.drop(columns="vehicle"))


def test_a_repeated_time_far_away_is_not_averaged(boat, load, same):
    same(load(pd.concat([boat[:10], boat[9:10].assign(lat=-30.0), boat[10:]])), boat)


def test_a_clock_that_is_coarser_than_the_readings():
    t = np.arange(200) / 10
    found = t2f_jax.read_tracks({"time": np.floor(t), "x": t, "y": t**2, "u": t})
    np.testing.assert_allclose(found.x, np.arange(20) + 0.45)


def test_one_file_a_vehicle(fleet, same, tmp_path):
    for name, (_, own) in zip(["b2", "b10", "b11 (1)"], fleet.groupby("vehicle"), strict=True):
        own.drop(columns="vehicle").to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "README.md").write_text("Three buoys.")
    expected = fleet.assign(vehicle=np.repeat(["b2", "b10", "b11 (1)"], 48))
    for source in (tmp_path, str(tmp_path / "*.csv"), [tmp_path / "b2.csv", str(tmp_path / "b1*")]):
        same(t2f_jax.read_tracks(source), expected)
    with pytest.raises(UserError, match="matches no log"):
        t2f_jax.read_tracks(tmp_path / "*.gpx")


def test_files_of_one_name_and_one_vehicle_in_several_files(fleet, boat, same, tmp_path):
    for name, own in fleet.groupby("vehicle"):
        (tmp_path / name).mkdir()
        own.drop(columns="vehicle").to_csv(tmp_path / name / "log.csv", index=False)
    same(t2f_jax.read_tracks(tmp_path / "*" / "log.csv"), fleet.assign(vehicle=fleet.vehicle + "/log"))
    same(t2f_jax.read_tracks([in_turn(fleet)[:60], in_turn(fleet)[60:]]), fleet)
    same(t2f_jax.read_tracks([boat[:20], boat[20:]], columns="vehicle=none"), boat)


def test_logs_in_other_units_or_of_other_kinds(boat):
    kelvin = boat.assign(T=boat["T"] + 273.15).rename(columns={"T": "T (K)"})
    found = t2f_jax.read_tracks([boat.rename(columns={"T": "T (degC)"}), kelvin])
    np.testing.assert_allclose(found["T"], np.tile(boat["T"], 2))
    with pytest.raises(UserError, match="one kind"):
        t2f_jax.read_tracks([boat, boat.rename(columns={"lon": "x", "lat": "y"})])
    with pytest.raises(UserError, match="no stated unit"):
        t2f_jax.read_tracks([boat, boat.rename(columns={"u": "u (cm/s)"})])


@pytest.mark.parametrize("layout", ["rowsize", "arrays", "arrays on one clock", "flat"])
def test_netcdf_and_datasets(fleet, same, tmp_path, layout):
    ids, data = fleet.vehicle.unique().astype(int), fleet.drop(columns="vehicle")
    if layout == "rowsize":
        fleet = fleet.drop([47, 95, 94])
        dataset = xr.Dataset({name: ("obs", values[fleet.index].to_numpy()) for name, values in data.items()})
        dataset = dataset.assign(ID=("traj", ids), WMO=("traj", [7, 7, 0]), rowsize=("traj", [47, 46, 48]))
    elif layout == "flat":
        dataset = xr.Dataset(
            {name: ("row", values.tolist()) for name, values in data.assign(wmo=fleet.vehicle).items()}
        )
    else:
        dataset = xr.Dataset(
            {n: (("obs", "buoy"), v.to_numpy().reshape(3, 48).T) for n, v in data.items()}, {"buoy": ids}
        )
        if layout != "arrays":
            dataset["time"] = "obs", dataset.time.values[:, 0]
    dataset.to_netcdf(tmp_path / "a.nc")
    same(t2f_jax.read_tracks(tmp_path / "a.nc"), fleet)
    same(t2f_jax.read_tracks(dataset), fleet)


@pytest.mark.parametrize("name", ["depth", "Depth (m)", "bin", "z", "pressure (dbar)"])
def test_several_depths(boat, load, same, name):
    levels = pd.concat([boat.assign(**{name: 10}), boat.assign(u=0.0, **{name: 50})])
    for log in (levels, in_turn(levels)):
        with pytest.raises(UserError, match="several depths.*depth=10"):
            load(log)
        same(load(log, depth=10), boat)
    with pytest.raises(UserError, match="no reading near"):
        load(levels, depth=200)
    same(load(boat.assign(**{name: boat.index % 7})), boat)


def test_depths_in_turn_or_under_any_name(boat, load, same):
    deep = boat.assign(u=-boat.u, depth=50)
    staggered = in_turn(pd.concat([boat.assign(depth=10), deep.assign(time=deep.time + pd.Timedelta(seconds=5))]))
    with pytest.raises(UserError, match="several depths"):
        load(staggered)
    same(load(staggered, depth=10), boat)
    with pytest.raises(UserError, match="each Lage .oben, unten."):
        load(pd.concat([boat.assign(Lage="oben"), boat.assign(u=-boat.u, Lage="unten")]))


def test_several_depths_in_netcdf(boat, same, tmp_path):
    dataset = xr.Dataset.from_dataframe(boat.set_index("time"))
    shear = xr.DataArray([0, 1, 2], {"depth": [5.0, 10, 50]})
    dataset.assign(u=dataset.u * shear, v=shear * dataset.v).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(UserError, match="several depths"):
        t2f_jax.read_tracks(tmp_path / "a.nc")
    same(t2f_jax.read_tracks(tmp_path / "a.nc", depth=10), boat)


@pytest.mark.parametrize("hours", [3, 4, 6])
def test_a_tide_does_not_look_like_vehicles_in_turn(hours):
    time = 3600 * hours * np.arange(60)
    z = 2000 * np.exp(2j * np.pi * time / 44714)
    assert len(t2f_jax.read_tracks({"time": time, "x": z.real, "y": z.imag, "T": 9})) == 60
