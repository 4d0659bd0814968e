"""Files as instruments, particle models and map programs write them, laid out here from their formats' descriptions."""

import json
import os
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax import UserError

EPOCH = {"units": "seconds since 1970-01-01T00:00:00Z"}


@pytest.fixture
def fixes(boat):
    return boat[["time", "lon", "lat"]]


@pytest.fixture
def pair(boat):
    return pd.concat([boat.assign(vehicle="a"), boat.assign(vehicle="b", lat=boat.lat + 1)], ignore_index=True)


def unix(time):
    return (time - pd.Timestamp(0)).dt.total_seconds().to_numpy()


def minutes(degrees):
    """DDMM.MMM"""
    return np.sign(degrees) * (100 * (abs(degrees) // 1) + 60 * (abs(degrees) % 1))


def notes(tracks):
    return " ".join(tracks.attrs["notes"])


def collection(*features, **members):
    listed = [{"type": "Feature", "geometry": {"type": k, "coordinates": c}, "properties": p} for k, c, p in features]
    return json.dumps({"type": "FeatureCollection", "features": listed} | members)


def test_geojson_points(pair, load, same):
    points = [
        ("Point", [r.lon, r.lat, 0], {"time": f"{r.time:%FT%TZ}", "buoy": r.vehicle, "u": r.u, "v": r.v, "sst": r.T})
        for r in pair.itertuples()
    ]
    outline = ("LineString", pair[["lon", "lat"]].values.tolist(), {"name": "path"})
    same(load(collection(*points, outline), "a.geojson"), pair)
    one_a_line = "\n".join(map(json.dumps, json.loads(collection(*points))["features"]))
    same(load(one_a_line, "a.geojsonl"), pair)
    same(load(pair.assign(time=1000 * unix(pair.time)).to_json(orient="records"), "a.json"), pair)


@pytest.mark.parametrize("form", ["coordTimes", "coordinateProperties", "milliseconds", "fourth", "pieces"])
def test_geojson_lines(pair, load, same, form):
    def line(name, own):
        places, times = own[["lon", "lat"]].values.tolist(), own.time.dt.strftime("%FT%TZ").tolist()
        properties = {"name": name, "time": times[0], "temperature": own["T"].tolist()}
        if form == "fourth":
            return "LineString", [[*p, 0, t] for p, t in zip(places, unix(own.time), strict=True)], properties
        if form == "pieces":
            return "MultiLineString", [places[:9], places[9:]], properties | {"coordTimes": [times[:9], times[9:]]}
        listed = {"coordTimes": times, "coordinateProperties": {"times": times}}
        extra = {form: listed[form]} if form in listed else {"times": (1000 * unix(own.time)).tolist()}
        return "LineString", places, properties | extra

    lines = [line(name, own) for name, own in pair.groupby("vehicle")]
    same(load(collection(*lines, ("Point", [1, 2], {"name": "quay"})), "a.geojson"), pair.drop(columns=["u", "v"]))


def test_geojson_that_is_no_track(load):
    line = ("LineString", [[1, 2], [3, 4]], {"time": "2024-01-01T00:00:00Z"})
    utm = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    for text, cause in (
        (collection(line), "without a time for each vertex"),
        (collection(line, crs=utm), "32632.*WGS 84"),
        (collection(line)[:-9], "truncated"),
        ('{"seed": 3}', "no GeoJSON points or lines"),
    ):
        with pytest.raises(UserError, match=cause):
            load(text, "a.geojson", drifting=True)


def test_json_beside_logs_is_passed_over(boat, same, tmp_path):
    boat.to_csv(tmp_path / "boat.csv", index=False)
    boat[:0].to_csv(tmp_path / "silent.csv", index=False)
    site = {"lon": 3, "lat": 50, "time": "2024-03-14"}
    stations = [{"name": name, "lon": 3, "lat": 50} for name in "ab"]
    marks = collection(*(("Point", [3, 50], {"name": name}) for name in "ab"))
    for number, text in enumerate([json.dumps(site), json.dumps(stations), marks, "[1, 2]", "3", '{"a": // no']):
        (tmp_path / f"{number}.json").write_text(text)
    same(t2f_jax.read_tracks(tmp_path), boat)


def kml(body):
    return f'<?xml version="1.0"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def test_kml_tracks(pair, load, same, tmp_path):
    def track(name, own):
        when = "".join(f"<when>{time:%FT%TZ}</when>" for time in own.time)
        coord = "".join(f"<gx:coord>{r.lon} {r.lat} 0</gx:coord>" for r in own.itertuples())
        heat = "".join(f"<gx:value>{value}</gx:value>" for value in own["T"])
        data = f'<ExtendedData><SchemaData><gx:SimpleArrayData name="temp">{heat}</gx:SimpleArrayData></SchemaData>'
        return f"<Placemark><name>{name}</name><gx:Track>{when}{coord}{data}</ExtendedData></gx:Track></Placemark>"

    text, expected = kml("".join(track(*each) for each in pair.groupby("vehicle"))), pair.drop(columns=["u", "v"])
    same(load(text, "a.kml"), expected)
    with zipfile.ZipFile(tmp_path / "a.kmz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", text)
    same(t2f_jax.read_tracks(tmp_path / "a.kmz"), expected)
    with pytest.raises(UserError, match="truncated"):
        load(text[:-99], "a.kml")


def test_kml_placemarks(pair, fixes, load, same):
    def mark(row, name, timed=True):
        data = "".join(f'<Data name="{key}"><value>{getattr(row, key)}</value></Data>' for key in "uvT")
        time = f"<TimeStamp><when>{row.time:%FT%TZ}</when></TimeStamp>" * timed
        point = f"<Point><coordinates>{row.lon},{row.lat},0</coordinates></Point>"
        return f"<Placemark><name>{name}</name>{time}<ExtendedData>{data}</ExtendedData>{point}</Placemark>"

    def folders(key, name):
        return "".join(
            f"<Folder><name>{title}</name>{''.join(mark(row, name(row)) for row in own.itertuples())}</Folder>"
            for title, own in pair.groupby(key)
        )

    same(load(kml(folders("vehicle", lambda row: row.Index % 48)), "a.kml"), pair)
    same(load(kml(folders("time", lambda row: row.vehicle)), "a.kml"), pair)
    same(load(kml("".join(mark(row, row.time, False) for row in pair[:48].itertuples())), "a.kml"), fixes)
    described = (
        mark(row, row.Index, False).replace("</name>", f"</name><description>At {row.time} UTC</description>")
        for row in pair[:48].itertuples()
    )
    same(load(kml("".join(described)), "a.kml"), fixes)
    with pytest.raises(UserError, match="only lines without times"):
        load(kml("<Placemark><LineString><coordinates>1,2 3,4</coordinates></LineString></Placemark>"), "a.kml")


@pytest.mark.parametrize("date", ["HFDTE140324", "HFDTEDATE:140324,01"])
def test_igc(fixes, load, same, date):
    def record(row):
        lat, lon = (f"{round(-minutes(angle) * 1e4):0{width}}" for angle, width in ((row.lat, 8), (row.lon, 9)))
        return f"B{row.time:%H%M%S}{lat[:-1]}S{lon[:-1]}W{'V' if row.Index == 5 else 'A'}0150001540{lat[-1]}{lon[-1]}"

    lines = ["AXXX001", date, "I023636LAD3737LOD", *map(record, fixes.itertuples()), "GABCDEF", ""]
    same(load("\r\n".join(lines), "a.igc", drifting=True), fixes.drop(5), 1e-6)


def test_parquet(pair, same, tmp_path, monkeypatch):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    path = tmp_path / "a.parquet"
    pair.assign(time=pair.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")).set_index("time").to_parquet(path)
    same(t2f_jax.read_tracks(path), pair)

    points = [struct.pack("<BIdd", 1, 1, row.lon, row.lat) for row in pair.itertuples()]
    columns = {"id": pair.vehicle.tolist(), "time": unix(pair.time) / 60, "T": pair["T"], "geometry": points}
    table = arrow.table(columns)
    schema = table.schema.set(1, table.schema.field(1).with_metadata({"units": "minutes since 1970-01-01"}))
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
    parquet.write_table(table.cast(schema.with_metadata({"geo": json.dumps(geo)})), path)
    same(t2f_jax.read_tracks(path), pair.drop(columns=["u", "v"]))

    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(UserError, match="truncated"):
        t2f_jax.read_tracks(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UserError, match=r"Parquet files need a library.*\[readers\]"):
        t2f_jax.read_tracks(path)


@pytest.mark.parametrize("mesh", ["spherical", "flat"])
def test_parcels(same, tmp_path, mesh):
    pytest.importorskip("zarr")
    time = np.where(np.arange(12) < [[12], [7]], 600.0 * np.arange(12), np.nan)
    scale, axes = 1000 if mesh == "flat" else 0.01, ("trajectory", "obs")
    lon, lat = scale * (1 + time / 6e3), scale * (time * 0 + [[1], [2]])
    variables = {"lon": (axes, lon, {"units": "degrees_east"}), "lat": (axes, lat, {"units": "degrees_north"})}
    variables |= {"time": (axes, time, {"units": "seconds"}), "z": (axes, 0 * time), "T": (axes, 9 + lat)}
    xr.Dataset(variables, {"trajectory": [0, 5]}, {"parcels_mesh": mesh}).to_zarr(tmp_path / "out", zarr_format=2)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for each in (tmp_path / "out").rglob("*"):
            archive.write(each, each.relative_to(tmp_path / "out"))
    known, (x, y) = np.isfinite(time), "xy" if mesh == "flat" else ("lon", "lat")
    expected = {"vehicle": ["0"] * 12 + ["5"] * 7, "time": time[known], x: lon[known], y: lat[known]}
    same(t2f_jax.read_tracks(tmp_path / "a.zip"), pd.DataFrame(expected))


def test_a_particle_model_that_groups_its_rows_by_time(pair, same):
    pair = pair.drop(range(48, 53)).assign(vehicle=lambda p: p.vehicle.map({"a": "7", "b": "9"}))
    rows = pair.sort_values("time", kind="stable")
    counts = rows.groupby("time").size()
    meanings = {"flag_meanings": "0: not_released, 2: in_water, 3: on_land"}
    dataset = xr.Dataset({name: ("data", rows[name].to_numpy()) for name in ("lon", "lat", "T")}).assign(
        id=("data", rows.vehicle.astype(int)),
        status_codes=("data", np.where(rows.index > 90, 3, 2), meanings),
        particle_count=("time", counts.to_numpy()),
        time=("time", counts.index.to_numpy()),
    )
    same(t2f_jax.read_tracks(dataset), pair.drop(columns=["u", "v"]).loc[:90])


def test_positions_go_with_their_own_clock(fixes, same, tmp_path):
    fast = np.linspace(*unix(fixes.time)[[0, -1]], 95)
    dataset = xr.Dataset({name: ("fix", fixes[name]) for name in ("lon", "lat")}, {"time": ("time", fast, EPOCH)})
    dataset = dataset.assign(heave=("time", np.sin(fast)))
    with pytest.raises(UserError, match="along fix and its time along time"):
        t2f_jax.read_tracks(dataset, drifting=True)
    for name in "position_time", "JULD":
        dataset.assign({name: ("fix", unix(fixes.time), EPOCH)}).to_netcdf(tmp_path / "a.nc")
        same(tracks := t2f_jax.read_tracks(tmp_path / "a.nc", drifting=True), fixes)
        assert f"{name} is the clock of the positions, so it was chosen over time" in notes(tracks)

    sensed = dataset.assign(gps_time=("fix", unix(fixes.time), EPOCH), sst=("time", np.arange(95.0)))
    tracks = t2f_jax.read_tracks(sensed)
    np.testing.assert_allclose(tracks["T"], np.arange(95))
    np.testing.assert_allclose(tracks.lat, np.interp(fast, unix(fixes.time), fixes.lat), atol=1e-5)


def test_moorings_share_one_clock(boat):
    measured = (("station", "time"), np.outer([1, 2], boat["T"]))
    places = {"lon": ("station", [3.0, 4]), "lat": ("station", [50.0, 51]), "time": boat.time.to_numpy()}
    dataset = xr.Dataset({"T": measured, "start_time": ("station", boat.time[:2].to_numpy())}, places)
    tracks = t2f_jax.read_tracks(dataset)
    np.testing.assert_allclose(tracks["T"], measured[1].ravel())
    assert tracks.lon.tolist() == [3] * 48 + [4] * 48


def test_a_slocum_gliders_segments(boat, same, tmp_path):
    sensors = "c_wpt_lat c_wpt_lon m_depth m_lat m_lon m_gps_lat m_gps_lon m_present_time sci_m_present_time "
    sensors += "m_water_vx m_water_vy m_final_water_vx m_final_water_vy sci_water_temp"
    units = "lat lon m lat lon lat lon timestamp timestamp m/s m/s m/s m/s degc"
    for number, own in enumerate((boat[:47], boat[47:])):
        tags = f"dbd_label: DBD_ASC(dinkum_binary_data_ascii)file\nfilename: ru_7-2024-073-1-{number}\n"
        rows = [
            f"100 200 {r.Index % 5 * 20} {minutes(r.lat)} {minutes(r.lon)} 69696969 69696969 {t} {t - 1} 0.5 0.5 "
            f"{r.u * (r.Index > 0)} {r.v * (r.Index > 0)} {20 - r.Index % 5} \n"
            for r, t in zip(own.itertuples(), unix(own.time), strict=True)
        ]
        text = f"{tags}num_label_lines: 3\n{sensors} \n{units} \n{'8 ' * 14}\n{''.join(rows)}"
        (tmp_path / f"{number}.dat").write_text(text)
    expected = boat.drop(columns="T").assign(vehicle="ru_7")
    expected.loc[0, ["u", "v"]] = np.nan
    same(tracks := t2f_jax.read_tracks(tmp_path), expected)
    assert "T" not in tracks and "magnetic" in notes(tracks) and "for u, m_water_vx" in notes(tracks)
    (tmp_path / "a.sbd").write_bytes(b"dbd_label:    DBD(dinkum_binary_data)file\n\0\1")
    with pytest.raises(UserError, match="dbd2asc"):
        t2f_jax.read_tracks(tmp_path / "a.sbd")


def test_a_slocum_gliders_dialogue(boat, load, same):
    blocks = [
        f"Vehicle Name: ru7\nCurr Time: {r.time + pd.Timedelta(seconds=age):%a %b %d %H:%M:%S %Y} MT: 1\n"
        f"GPS TooFar: 69696969.000 N 69696969.000 E measured 1e+308 secs ago\n"
        f"GPS Location: {minutes(r.lat):.4f} N {minutes(r.lon):.4f} E measured {age}.000 secs ago\n"
        f"   sensor:m_water_vx(m/s)={r.u}  70.1 secs ago\n   sensor:m_water_vy(m/s)={r.v}  70.1 secs ago\n"
        for r in boat.itertuples()
        for age in (20, 90)
    ]
    same(load("Carrier Detect found\n" + "".join(blocks), "a.log"), boat.drop(columns="T").assign(vehicle="ru7"))


def test_oceangliders(boat, same, tmp_path):
    def along(values, **attributes):
        return "N_MEASUREMENTS", np.asarray(values, float), attributes

    surfaced = boat.index % 6 == 0
    variables = {"TIME": along(unix(boat.time), standard_name="time", **EPOCH), "DEPTH": along(boat.index % 6 * 50)}
    variables |= {"TIME_GPS": along(np.where(surfaced, unix(boat.time), np.nan), **EPOCH)}
    for name, values in ("LONGITUDE", boat.lon), ("LATITUDE", boat.lat):
        described = {"standard_name": name.lower(), "units": "degrees"}
        variables |= {f"{name}_GPS": along(values.where(surfaced), **described), name: along(values, **described)}
        variables |= {f"DEPLOYMENT_{name}": ((), values[0], described)}
    variables |= {f"WATERCURRENTS_{n.upper()}": along(100 * boat[n].where(surfaced), units="cm/s") for n in "uv"}
    variables |= {"TEMP": along(20 - boat.index % 6), "TRAJECTORY": ((), "sea7", {"cf_role": "trajectory_id"})}
    xr.Dataset(variables).to_netcdf(tmp_path / "a.nc")
    tracks = t2f_jax.read_tracks(tmp_path / "a.nc")
    same(tracks.dropna(), boat[surfaced].drop(columns="T").assign(vehicle="sea7"))
    assert "T" not in tracks
    assert t2f_jax.read_tracks(tmp_path / "a.nc", depth=100)["T"].dropna().tolist() == [18] * 8


def test_a_current_with_its_own_time_and_place(boat, load, same, tmp_path):
    """As in the files of the IOOS glider centre, one for each profile, and in the tables that it serves."""
    boat, dive, profiles = boat[:4], np.arange(5.0), []
    for r, time in zip(boat.itertuples(), unix(boat.time), strict=True):
        measured = {"lon": r.lon + dive / 1e3, "lat": r.lat + dive / 1e3, "depth": 9 * dive, "temperature": 20 - dive}
        profile = xr.Dataset({name: ("time", values) for name, values in measured.items()}).assign(
            time=("time", time + 99 + dive, EPOCH), time_uv=((), time, EPOCH), lon_uv=r.lon, lat_uv=r.lat, u=r.u, v=r.v
        )
        profile.assign(trajectory=((), "g", {"cf_role": "trajectory_id"})).to_netcdf(tmp_path / f"{r.Index}.nc")
        profiles.append(xr.decode_cf(profile).to_dataframe().reset_index())
    same(t2f_jax.read_tracks(tmp_path), boat.drop(columns="T").assign(vehicle="g"))
    same(tracks := load(pd.concat(profiles)), boat.drop(columns="T"))
    assert "T" not in tracks


def test_a_spotters_card(same, tmp_path):
    """It crosses Greenwich, where the whole degrees have no sign."""
    time = pd.Series(pd.date_range("2024-03-14", periods=40, freq="min"))
    fixes = pd.DataFrame(
        {"time": time, "lon": np.linspace(-0.004, 0.004, 40), "lat": np.linspace(-41.004, -40.996, 40)}
    )
    rows = [
        f"{t:.0f},{int(r.lat)},{np.fmod(r.lat, 1) * 6e6:.0f},{int(r.lon)},{np.fmod(r.lon, 1) * 6e6:.0f}\r\n"
        for r, t in zip(fixes.itertuples(), unix(time), strict=True)
    ]
    (card := tmp_path / "SPOT-1").mkdir()
    header = "GPS_Epoch_Time(s),lat(deg),lat(min*1e5),long(deg),long(min*1e5)\r\n"
    (card / "0001_LOC.CSV").write_text(header + "".join(rows[:20]) + rows[20][:-4], newline="")
    (card / "0002_LOC.CSV").write_text(header + "".join(rows[20:]), newline="")
    (card / "0000_LOC.CSV").write_text(header, newline="")
    (card / "0001_SYS.log").write_text("12t [SYS] latest firmware\n")
    (card / "0001_SST.CSV").write_text("timestamp (ticks/UTC),temperature (C)\n1,2\n")
    same(t2f_jax.read_tracks(card, drifting=True), fixes.assign(vehicle="SPOT-1"), 1e-6)
    with pytest.raises(UserError, match="without positions.*_LOC.CSV"):
        t2f_jax.read_tracks(card / "0001_SST.CSV")


IOS = """*2024/05/02 10:00:00.00
*IOS HEADER VERSION 2.0      2016/04/28 2016/06/13
*FILE
    START TIME          : PST 2024/03/14 13:05:00.000
    $TABLE: CHANNELS
    ! No Name            Units           Minimum  Maximum
       1 Record_Number   n/a             1        48
       2 Date            YYYY/MM/DD      n/a      n/a
       3 Time            HH:MM:SS        n/a      n/a
       4 Latitude        degrees         -35      -33
       5 Longitude       degrees         -74      -72
       6 Temperature     'deg C (ITS90)' 13       15
       7 Flag:At_Sea     n/a             0        4
    $END
    $TABLE: CHANNEL DETAIL
       2  ' '   ' '  ' '  YYYY/MM/DD  D   ' '
       6  -9.0  ' '  8    F           R4  2
    $END
*END OF HEADER
"""


def test_the_institute_of_ocean_sciences(boat, load, same):
    boat.loc[9, "T"] = np.nan
    rows = "".join(
        f"{r.Index + 1}.0 {r.time - pd.Timedelta(hours=8):%Y/%m/%d %T} {r.lat} {r.lon} {r.T} "
        f"{4 if r.Index < 3 else r.Index % 2}\n"
        for r in boat.fillna(-9).itertuples()
    )
    same(load(IOS + rows, "a.drf"), boat[3:].drop(columns=["u", "v"]))
    with pytest.raises(UserError, match="no header that names its columns"):
        load(IOS.replace("IOS HEADER", "Header").replace("*FILE", "Date Time Latitude Longitude") + rows, "a.txt")


def test_archives_that_hold_logs(boat, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("boat.csv", boat.to_csv())
    boat.to_csv(tmp_path / "a.csv.gz")
    for name in "a.zip", "a.csv.gz":
        with pytest.raises(UserError, match="archive.*Unpack it"):
            t2f_jax.read_tracks(tmp_path / name)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only valid Unicode in a file's name")
@pytest.mark.parametrize("ending", ["csv", "nc", "parquet", "geojson"])
def test_awkward_paths(boat, same, tmp_path, monkeypatch, ending):
    plain = tmp_path / f"a.{ending}"
    if ending == "parquet":
        pytest.importorskip("pyarrow")
    writers = {
        "csv": lambda: boat.to_csv(plain, index=False),
        "nc": lambda: xr.Dataset.from_dataframe(boat.set_index("time")).to_netcdf(plain),
        "parquet": lambda: boat.to_parquet(plain),
        "geojson": lambda: boat.to_json(plain, orient="records", date_format="iso"),
    }
    writers[ending]()
    name = os.fsdecode(b"Bj\xf8rn [2024]." + ending.encode())
    plain.rename(tmp_path / name)
    monkeypatch.setenv("HOME", str(tmp_path))
    same(t2f_jax.read_tracks(f"~/{name}"), boat)
