import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.configs import loading as config
from t2f_jax.models.catalogue import MODELS
from t2f_jax.pipeline.run import Run
from t2f_jax.workdir import stages
from t2f_jax.workdir.folder import Folder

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
def test_users_get_what_the_evaluation_scored(smoke, name):
    c = config.load("rb:smoke")
    run = Run(c, Folder(smoke), stages.flow_key(c))
    sample = run.samples("later_time").take(slice(1))
    time = run.record.time[sample.frame[0]] + 0.01 * np.arange(-49, 1)
    readings = np.moveaxis(sample.points[0] if name == "t2f_plus" else sample.patches[0], -1, 0)
    given = dict(zip(("time", "x", "y", "u", "v", "T"), (time, *sample.position[0].T, *readings), strict=True))
    window = t2f_jax.load(smoke, model=name).reconstruct(given)
    assert set(window) == FIELDS | ({"u_std", "v_std", "T_std"} if name == "t2f_plus" else set())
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
