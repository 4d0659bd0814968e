import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.api.reconstructor import Reconstructor
from t2f_jax.configs import loading as config
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io import cf
from t2f_jax.io.tracks.plain import read_plain
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir import keys, model_files
from t2f_jax.pipeline.workdir.folder import Folder

FIELDS = {"u", "v", "T", "vorticity", "dTdx", "Q"}


@pytest.fixture(scope="module")
def model(smoke, tmp_path_factory):
    """From a folder that holds the model and nothing else."""
    folder = tmp_path_factory.mktemp("model")
    shutil.copytree(smoke / "checkpoints" / "t2f_plus", folder / "checkpoints" / "t2f_plus")
    return t2f_jax.load(folder)


@pytest.fixture
def track(smoke):
    return pd.read_csv(smoke / "track.csv")


@pytest.mark.parametrize("name", MODELS)
def test_users_get_what_the_evaluation_scored(smoke, name, request):
    c, smoke = config.load("rb:smoke"), request.getfixturevalue("with_located") if name == "t2f_located" else smoke
    run = Run(c, Folder(smoke), keys.flow_key(c))
    sample = run.samples("later_time").take(slice(1))
    time = run.record.time[sample.frame[0]] + 0.01 * np.arange(-49, 1)
    readings = np.moveaxis(sample.points[0] if name == "t2f_plus" else sample.patches[0], -1, 0)
    given = dict(zip(("time", "x", "y", "u", "v", "T"), (time, *sample.offset[0].T, *readings), strict=True))
    window = t2f_jax.load(smoke, model=name).reconstruct(given)
    assert set(window) == FIELDS | ({"u_std", "v_std", "T_std"} if MODELS[name].uncertain else set())
    assert window.u.dims == ("y", "x") and window.time == pytest.approx(time[-1])
    np.testing.assert_allclose([window.u, window.v, window["T"]], run.model(name).windows(sample)[0], atol=1e-5)
    with xr.open_dataset(smoke / "flow.h5") as flow:
        np.testing.assert_array_equal(
            flow.u.sel(time=window.time, x=window.x, y=window.y, method="nearest"), sample.window[0, 0]
        )


def test_the_batched_form_equals_single_calls(model, track):
    tracks = [track[:60], track[:90], track]
    batch = model.reconstruct_batch(tracks)
    for k, each in enumerate(tracks):
        single = model.reconstruct(each)
        np.testing.assert_allclose(batch.u[k], single.u, atol=1e-5)
        np.testing.assert_array_equal(batch.x[k], single.x)


def changed(name, row, change):
    def apply(track):
        values = track[name].to_numpy().copy()
        values[row] = change(values[row])
        return track.assign(**{name: values})

    return apply


TABLES = {
    "clean": lambda t: t,
    "named": lambda t: t.assign(vehicle="a"),
    "read before": t2f_jax.read_tracks,
    "half as often": lambda t: t[::2],
    "a slower clock": lambda t: t.assign(time=1.07 * t.time),
    "an early fill value": changed("u", 3, lambda u: -9999),
    "a spike": changed("x", -20, lambda x: x + 0.3),
    "a spike at the window's start": changed("y", slice(-52, -48), lambda y: y + 0.3),
    "a fill value": changed("u", -7, lambda u: -9999),
    "a doubtful fill value": changed("T", -1, lambda T: -9.99),
    "a huge value": changed("v", -50, lambda v: 1e20),
    "a blank reading": changed("v", -9, lambda v: np.nan),
    "a blank position": changed("x", -9, lambda x: np.nan),
    "a stray time": changed("time", -9, lambda time: 500),
    "an early reset of the clock": changed("time", slice(20), lambda time: time + 1),
    "a gap": lambda t: t.drop(t.index[-30:-20]),
    "a flag": lambda t: t.assign(qc=np.where(t.index == len(t) - 5, 4, 1)),
}


@pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning")
def test_tables_in_memory_get_the_same_checks_as_files(model, track, tmp_path):
    tables = [make(track) for make in TABLES.values()]
    plain = read_plain(tables, CoordinateSystem(), "uvT", model.duration)
    assert [name for name, log in zip(TABLES, plain, strict=True) if log] == list(TABLES)[:6]
    for number, table in enumerate(tables):
        table.to_csv(tmp_path / f"{number}.csv", index=False)
    expected = model.reconstruct_batch(tmp_path / f"{number}.csv" for number in range(len(tables)))
    for sources in (tables, [{name: values.to_numpy() for name, values in table.items()} for table in tables]):
        xr.testing.assert_allclose(model.reconstruct_batch(sources), expected, atol=1e-6)
    assert "leaps off the path" in model.reconstruct(TABLES["a spike"](track)).notes
    with pytest.raises(t2f_jax.UserError, match="to and fro"):
        model.reconstruct(track.assign(x=track.x + 0.5 * (track.index % 2)))


FORMS = {
    "byte-order mark": lambda t, p: t.to_csv(p, index=False, encoding="utf-8-sig"),
    "UTF-16 with tabs": lambda t, p: t.to_csv(p, index=False, encoding="utf-16", sep="\t"),
    "decimal commas": lambda t, p: t.to_csv(p, index=False, sep=";", decimal=","),
    "capitals": lambda t, p: t.rename(columns={"time": "TIME", "x": "X", "u": "U"}).to_csv(p, index=False),
    "title in a code page": lambda t, p: p.write_bytes(
        ("Vol d'été\n\n" + t.to_csv(index=False) + ",,,,,\n").encode("cp1252")
    ),
    "duplicate rows": lambda t, p: t.loc[t.index.repeat(2)].to_csv(p, index=False),
    "backwards": lambda t, p: t[::-1].to_csv(p, index=False),
    "NetCDF": lambda t, p: t.set_index("time").to_xarray().assign_attrs(featureType="trajectory").to_netcdf(p),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_a_track_gives_the_same_window(model, smoke, track, tmp_path, form):
    FORMS[form](track, tmp_path / "track.dat")
    xr.testing.assert_allclose(
        model.reconstruct(tmp_path / "track.dat"), model.reconstruct(smoke / "track.csv"), atol=1e-4
    )


def test_uneven_sampling_and_dropped_readings_change_little(model, track):
    clean, gappy = model.reconstruct(track), track.copy()
    gappy.loc[gappy.index[-30::4], ["u", "v", "T"]] = np.nan
    for other in (track.drop(track.index[-31:-1:3]), gappy):
        assert np.abs(model.reconstruct(other).u - clean.u).max() < 0.2 * np.abs(clean.u).max()


@pytest.mark.parametrize(("change", "reason"), [({"x": 5.0}, "leaves the domain"), ({"T": 273.15}, "its T is outside")])
def test_a_strange_track_gets_a_warning(model, track, change, reason):
    with pytest.warns(t2f_jax.TrackWarning, match=reason) as caught:
        model.reconstruct(track.assign(**{name: track[name] + shift for name, shift in change.items()}))
    assert caught.pop(t2f_jax.TrackWarning).filename == __file__


@pytest.mark.filterwarnings("error::t2f_jax.TrackWarning")
def test_an_ordinary_track_gets_none(model, track):
    assert np.isfinite(model.reconstruct_along(track).u).all()


def test_mistakes_name_their_remedy(model, smoke, track, tmp_path):
    for call, message in (
        (lambda: model.reconstruct(track[:31]), "spans 0.3 time units; this model needs 0.49"),
        (lambda: model.reconstruct(track.drop(columns="v")), "missing v"),
        (lambda: model.reconstruct(track.assign(u=track.u.where(track.index < 5))), "of its last 50 readings"),
        (lambda: t2f_jax.load(smoke, "t2f").reconstruct(track), r"shape \(step, 2, 2\)"),
        (lambda: t2f_jax.load(smoke, "unet"), "It has t2f, t2f_pinn, t2f_plus"),
        (lambda: t2f_jax.load(tmp_path), "holds no trained t2f_plus"),
    ):
        with pytest.raises(t2f_jax.UserError, match=message):
            call()


def test_the_command_slides_along_every_vehicle(t2f, model, smoke, track, tmp_path):
    pd.concat([track.assign(vehicle="a"), track[:80].assign(vehicle="b"), track[:9].assign(vehicle="c")]).to_csv(
        tmp_path / "log.csv", index=False
    )
    text = t2f(
        "--mode=reconstruct", f"--workdir={smoke}", f"--input={tmp_path / 'log.csv'}", f"--output={tmp_path / 'out.nc'}"
    )
    assert "Left out: c" in text and (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    with xr.open_dataset(tmp_path / "out.nc") as out:
        assert (
            out.u.dims == ("time", "row", "column")
            and out.x.dims == ("time", "column")
            and out.y.dims == ("time", "row")
        )
        assert set(out.vehicle.values) == {"a", "b"}
        np.testing.assert_allclose(out.u_std[-1], model.reconstruct(track[:80]).u_std, rtol=1e-4)


def test_paraviews_reader_sees_the_windows_as_time_steps(t2f, smoke, tmp_path):
    readers = pytest.importorskip("vtkmodules.vtkIONetCDF")
    t2f("--mode=reconstruct", f"--workdir={smoke}", f"--input={smoke / 'track.csv'}", f"--output={tmp_path / 'out.nc'}")
    reader = readers.vtkNetCDFCFReader()
    reader.SetFileName(str(tmp_path / "out.nc"))
    reader.UpdateMetaData()
    reader.SetDimensions("(row, column)")
    with xr.open_dataset(tmp_path / "out.nc") as out:
        reader.UpdateTimeStep(float(out.time[2]))
        found = reader.GetOutput().GetPointData().GetArray("u")
        np.testing.assert_array_equal([found.GetValue(k) for k in range(64)], out.u[2].values.ravel())


def test_the_output_never_replaces_the_input(t2f, smoke_copy):
    log = smoke_copy / "track.csv"
    assert "not the input" in t2f(
        "--mode=reconstruct", f"--workdir={smoke_copy}", f"--input={log}", f"--output={log}", status=1
    )


def test_an_output_named_csv_is_csv(t2f, model, smoke, track, tmp_path):
    flags = "--mode=reconstruct", f"--workdir={smoke}", f"--input={smoke / 'track.csv'}"
    t2f(*flags, f"--output={tmp_path / 'out.csv'}")
    table, window = pd.read_csv(tmp_path / "out.csv"), model.reconstruct(track)
    last = table[table.time == table.time.max()].pivot(index="y", columns="x", values="u")
    np.testing.assert_allclose(last, window.u, atol=1e-5)
    np.testing.assert_allclose(last.columns, window.x)
    assert "NetCDF or CSV" in t2f(*flags, f"--output={tmp_path / 'out.xlsx'}", status=1)


def test_a_mostly_interpolated_window_has_wide_error_bars(model, smoke, track):
    track = track[-50:]
    with xr.open_dataset(smoke / "flow.h5") as flow:
        spread = float(flow.u.std())
    with pytest.warns(t2f_jax.TrackWarning, match="mostly interpolated"):
        assert model.reconstruct(track[::49]).u_std.min() > 0.8 * spread
    with pytest.warns(t2f_jax.TrackWarning, match="mostly interpolated"):
        model.reconstruct(track.assign(T=track["T"].where(np.arange(50) % 3 == 1)))


def test_a_model_without_error_bars_gives_nan_there(smoke, track):
    sparse = track[-50::7].to_dict("series")
    sparse |= {name: sparse[name].to_numpy()[:, None, None] * np.ones((2, 2)) for name in "uvT"}
    with pytest.warns(t2f_jax.TrackWarning, match="mostly interpolated"):
        assert t2f_jax.load(smoke, "t2f").reconstruct(sparse).u.isnull().all()


def test_a_window_outside_the_domain_is_nan(t2f, smoke, track, tmp_path):
    track.assign(x=track.x + 50).to_csv(tmp_path / "log.csv", index=False)
    flags = f"--workdir={smoke}", f"--input={tmp_path / 'log.csv'}", f"--output={tmp_path / 'out.nc'}"
    assert "outside the domain" in t2f("--mode=reconstruct", *flags)
    with xr.open_dataset(tmp_path / "out.nc") as out:
        assert out.u.isnull().all() and out.u_std.isnull().all()


def test_a_long_pause_costs_nothing_and_far_rows_are_refused(model, track):
    both = pd.concat([track, track.assign(time=track.time + 150_000)])
    with pytest.warns(t2f_jax.TrackWarning, match="fall in gaps"):
        windows = model.reconstruct_along(both, stride=10)
    alone = model.reconstruct_along(track, stride=10)
    assert windows.sizes["time"] < 2 * alone.sizes["time"] + 12
    np.testing.assert_allclose(windows.u[: alone.sizes["time"]], alone.u, atol=1e-5)
    np.testing.assert_allclose(windows.u[-alone.sizes["time"] :], alone.u, atol=1e-5)
    with pytest.raises(t2f_jax.UserError, match="1e.05 time units apart"):
        model.reconstruct_along(track[:2].assign(time=[0, 1e5]))


@pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning")
def test_positions_alone_serve_if_the_vehicle_drifts(model, track):
    t = track.time - track.time[0]
    moving = track.assign(x=0.5 + 0.2 * t, y=0.4 + 0.05 * t**2, u=0.2, v=0.1 * t)
    found = model.reconstruct(moving.drop(columns=["u", "v"]), drifting=True)
    np.testing.assert_allclose(found.u, model.reconstruct(moving).u, atol=1e-4)


def test_a_projected_record_takes_and_gives_east_and_north(model, smoke, track, tmp_path):
    """The flow lies 10 m from the pole, where the map's axes are turned from east and north by the longitude."""
    trained = model_files.read(smoke / "checkpoints" / "t2f_plus")
    polar = "+proj=stere +lat_0=90 +lon_0=0 +R=6371000 +x_0=8 +y_0=-6"
    spec = dataclasses.replace(trained.spec, crs=CoordinateSystem({}, (0, 90), None, polar))

    def degrees(x, y):
        z = (x - 8) + 1j * (y + 6)
        return np.angle(1j * z, deg=True), 90 - np.degrees(abs(z) / 6371000)

    lon, lat = degrees(track.x.values, track.y.values)
    east = (track.u + 1j * track.v).values * np.exp(-1j * np.deg2rad(lon))
    log = {"time": track.time, "lon": lon, "lat": lat, "u": east.real, "v": east.imag, "T": track["T"]}
    found, plain = Reconstructor(dataclasses.replace(trained, spec=spec)).reconstruct(log), model.reconstruct(track)
    lon, lat = degrees(*np.meshgrid(plain.x, plain.y))
    np.testing.assert_allclose(found.lon, lon, atol=1e-5)
    np.testing.assert_allclose(found.lat, lat, 0, 1e-8)
    turn = np.exp(-1j * np.deg2rad(lon))
    np.testing.assert_allclose(found.u + 1j * found.v, (plain.u + 1j * plain.v) * turn, atol=1e-3)
    gradient = (plain.dTdx + 1j * plain["T"].differentiate("y")) * turn
    np.testing.assert_allclose(found.dTdx[1:-1], gradient.real[1:-1], atol=1e-2)
    cf.write(Reconstructor(dataclasses.replace(trained, spec=spec)).reconstruct_along(log), tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as out:
        assert out.u.long_name == "eastward velocity" and out[out.u.grid_mapping].grid_mapping_name
        np.testing.assert_array_equal(out.lon[-1], found.lon)
