"""Estimators that fe5d15a stored open, and give the values that it gave. format1/fe5d15a is never made again.

NAME-values.npz holds that release's field and points, before and after an update with NAME-more.csv.
large.tar.xz holds the folders and the larger files. The adapted folder was made to take the ensemble filter and a
shifted network, whatever their scores. The path in each commit_success.txt was made relative, with a new checksum.
"""

import json
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax.api import saving
from t2f_jax.pipeline.workdir import estimator_file

pytestmark = [pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning"), pytest.mark.usefixtures("unoptimised")]
STORED = Path(__file__).parent / "format1" / "fe5d15a"
SAVED = {"steady": "process", "drifters": "process", "record": "record", "solver": "solver"}
SHARE = 2e-3  # of a variable's largest size: rounding differs between processors, and the solver amplifies it


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = Path(shutil.copytree(STORED, tmp_path_factory.mktemp("released") / "fe5d15a"))
    with tarfile.open(STORED / "large.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def stored_values(name, stage, part):
    with np.load(STORED / f"{name}-values.npz") as values:
        return {key.rpartition("/")[2]: values[key] for key in values if key.startswith(f"{stage}/{part}/")}


def size(expected, variable):
    """A divergence that is all but zero is as exact as the differences behind it and the vorticity."""
    return max(
        np.nanmax(abs(expected[variable])), 0.02 * ("divergence" in variable) * np.nanmax(abs(expected["vorticity"]))
    )


def assert_points(estimator, name, stage, share=SHARE, variables=None):
    expected = stored_values(name, stage, "at")
    points = estimator.at(expected.pop("time", None), expected.pop("x"), expected.pop("y"))
    for variable in variables or expected:
        values = expected[variable]
        np.testing.assert_allclose(points[variable], values, atol=share * size(expected, variable), err_msg=variable)


def assert_field(estimator, name, stage):
    expected, field = stored_values(name, stage, "field"), estimator.field()
    thinned = slice(None, None, max(1, field.sizes["x"] // 12))
    field = field.isel(x=thinned, y=thinned)
    for variable, values in expected.items():
        if variable == "time":
            assert field.time == values
        else:
            atol = 1e-7 if variable in "xy" else SHARE * size(expected, variable)
            np.testing.assert_allclose(field[variable], values, rtol=0, atol=atol, err_msg=variable)


def assert_goes_on_as_released(estimator, name):
    assert_points(estimator, name, "before")
    assert_field(estimator, name, "before")
    estimator.update(STORED / f"{name}-more.csv")
    if SAVED.get(name) == "process":  # an update fits its kernel again, which later versions do in their own way
        assert_points(estimator, name, "after", 0.35, "uv")
    else:
        assert_points(estimator, name, "after")
        assert_field(estimator, name, "after")


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_estimator_gives_its_values_and_goes_on(stored, name):
    estimator = t2f_jax.restore(stored / f"{name}.npz")
    assert estimator.at(None, *(stored_values(name, "before", "at")[axis] for axis in "xy")).estimator == SAVED[name]
    assert_goes_on_as_released(estimator, name)


@pytest.mark.parametrize("name", ["run", pytest.param("adapted", marks=pytest.mark.slow)])
def test_a_work_folders_estimator_gives_its_values(stored, name):
    assert_goes_on_as_released(t2f_jax.estimate(stored / f"{name}.csv", stored / name), name)


@pytest.mark.slow
def test_a_saved_ensemble_filter_checks_itself_and_gives_its_mean_flow(stored):
    assimilator = saving.read(stored / "solver.npz")[0]
    scores, mean_flow = assimilator.check(), assimilator.mean_flow()
    assert list(scores) == ["velocity", "T"] and scores["velocity"].error < 0.5 * scores["velocity"].fleet_mean
    for time in assimilator.last_time + np.array([-0.3, 0.25, 1.0, 2.1, 0.7]):
        field = assimilator.field(time)
        np.testing.assert_allclose(mean_flow(time), [field["u"], field["v"]], atol=1e-6)


@pytest.mark.slow
def test_a_saved_ensemble_filter_is_not_led_astray_by_repeats_and_a_stray_time(stored):
    estimator, given = t2f_jax.restore(stored / "solver.npz"), pd.read_csv(stored / "adapted.csv")
    estimator.update(given[-12:]).update(given[-1:].assign(time=1e6))
    assert_goes_on_as_released(estimator, "solver")


@pytest.mark.slow
def test_an_ensemble_filter_steers_by_its_members_spread_and_has_no_smoother(stored):
    assimilator = saving.read(stored / "solver.npz").assimilator
    points, now = assimilator.grid.centres[3::5, 3::5].reshape(-1, 2), assimilator.last_time
    outlook, estimate = (
        assimilator.outlook(np.array([now]), points, [0]),
        assimilator.at(np.full(len(points), now), points),
    )
    np.testing.assert_allclose(outlook.velocity[0, :, 0], estimate["u"], atol=0.1 * estimate["u"].std())
    assert np.corrcoef(np.linalg.norm(outlook.errors[0, :, 0], axis=1), estimate["u_std"])[0, 1] > 0.7
    estimator = t2f_jax.restore(stored / "solver.npz")
    plan, places = estimator.steer([1.0, 1.0], 0.5, 0.5, horizon=0.8), estimator.deploy(2)
    assert np.hypot(*(plan[name][:, -1].diff("point") for name in "xy")) > 0.1 and np.ptp(places.x.values) > 0
    with pytest.raises(t2f_jax.UserError, match="has no smoother"):
        t2f_jax.estimate(workdir=stored / "adapted", smooth=True)


def test_an_adapted_network_gives_its_window(stored):
    window = t2f_jax.load(stored / "adapted").reconstruct(stored / "adapted-track.csv")
    with np.load(stored / "adapted-window.npz") as expected:
        for variable in expected:
            np.testing.assert_allclose(window[variable], expected[variable], rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_a_work_folder_is_scored_again_from_its_own_estimator_and_trial(stored, t2f, tmp_path):
    folder = Path(shutil.copytree(stored / "run", tmp_path / "run"))
    (folder / "stages" / "estimates.json").unlink()
    t2f(*(stored / "flags.txt").read_text().split(), f"--workdir={folder}", "--mode=evaluate")
    before, after = (
        json.loads((place / "metrics.json").read_text())["estimator"] for place in (stored / "run", folder)
    )
    assert all(
        (folder / name).read_bytes() == (stored / "run" / name).read_bytes() for name in ("estimator.h5", "trial.h5")
    )
    for row, methods in before["errors"].items():
        assert after["errors"][row]["estimator"] == pytest.approx(methods["estimator"], rel=1e-2)


def json_keys(value, path=""):
    """The path of every key, however deep."""
    if isinstance(value, dict):
        return {key for name, part in value.items() for key in {f"{path}/{name}", *json_keys(part, f"{path}/{name}")}}
    return {key for part in value for key in json_keys(part, path)} if isinstance(value, list) else set()


def npz_contents(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("estimator").tobytes()), arrays


def h5_contents(path):
    with h5py.File(path) as file:
        return json.loads(file.attrs["settings"]), {key: values[()] for key, values in file.items()}


def assert_holds(new, old):
    assert json_keys(new[0]) >= json_keys(old[0]) and set(new[1]) >= set(old[1])
    for key, values in old[1].items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(new[1][key], values, rtol=1e-7, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name", SAVED)
def test_a_newly_saved_estimator_has_the_released_keys(stored, name, tmp_path):
    t2f_jax.restore(stored / f"{name}.npz").save(tmp_path / "new.npz")
    assert_holds(npz_contents(tmp_path / "new.npz"), npz_contents(stored / f"{name}.npz"))


@pytest.mark.parametrize("name", ["run", "adapted", "far"])
def test_a_newly_written_model_has_the_released_keys(stored, name, tmp_path):
    estimator_file.write_rom(tmp_path / "new.h5", *estimator_file.read(stored / name / "estimator.h5"))
    assert_holds(h5_contents(tmp_path / "new.h5"), h5_contents(stored / name / "estimator.h5"))


def test_a_trial_far_from_the_origin_keeps_its_places(stored, tmp_path):
    experiment = estimator_file.read_trial(stored / "far" / "trial.h5")
    last = pd.read_csv(stored / "record-more.csv").iloc[-1]  # that release's own row from this log
    assert abs(experiment.log.position[-1] - [last.x, last.y]).max(1).min() < 1e-4
    estimator_file.write_trial(tmp_path / "new.h5", experiment)
    assert_holds(h5_contents(tmp_path / "new.h5"), h5_contents(stored / "far" / "trial.h5"))
