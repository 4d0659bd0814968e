"""A flow whose mean and spread have changed: noticing it, and adapting with no equations."""

import hashlib
import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.adaptation import estimators, job
from t2f_jax.assimilation.interface import Observations
from t2f_jax.configs import loading
from t2f_jax.core import storage

pytestmark = pytest.mark.filterwarnings("error::t2f_jax.TrackWarning")
NOISE = dict.fromkeys("uvT", 0.01)


def shift(x, y):
    return np.stack([0.3 * np.cos(5 * x), 0.25 * np.sin(7 * y + 4 * x), 0.3 + 0 * x], -1)


def changed(log):
    return log.assign(**{c: log[c] + shift(log.x, log.y)[:, k] for k, c in enumerate("uvT")})


def scores(waves, estimator, amounts, times, moved=True):
    """The rms error, and the coverage of the 90% interval."""
    x, y = waves.centres()
    fields = [estimator.field(time) for time in times]
    result, std = (np.array([[f[c + end].values.ravel() for c in "uvT"] for f in fields]) for end in ("", "_std"))
    innovation = result - np.array([(waves.truth(amounts, time, x, y) + moved * shift(x, y)).T for time in times])
    return np.sqrt(np.mean(innovation**2)), np.mean(np.abs(innovation) <= 1.645 * std)


def contents(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def amounts(waves):
    return waves.history(240)


@pytest.fixture(scope="module")
def log(waves, amounts):
    return waves.log(amounts, vehicles=4, every=0.1)


@pytest.fixture(scope="module")
def old(folder, tmp_path_factory):
    """The work folder of a measured flow."""
    path = shutil.copytree(folder, tmp_path_factory.mktemp("measured") / "old")
    storage.write_json(path / "config.json", {"config": loading.load("own_data").to_dict()})
    return path


@pytest.fixture(scope="module")
def new(old, log):
    before = contents(old)
    result = t2f_jax.adapt(old, changed(log[log.time < 16]), old.with_name("new"))
    assert contents(old) == before
    return old.with_name("new"), result


def test_a_stream_warns_once_and_its_error_bars_hold_again(waves, amounts, log, folder, tmp_path):
    estimator, times = t2f_jax.estimate(None, folder, noise=NOISE), []
    for second, part in log.groupby(log.time // 2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimator.update(changed(part) if second >= 4 else part)
        times += [2 * second for warning in caught if "seems to have changed" in str(warning.message)]
        if second == 8:
            estimator.save(tmp_path / "saved.npz")
            estimator = t2f_jax.restore(tmp_path / "saved.npz")
    assert times in ([8], [10])
    assert 0.8 < scores(waves, estimator, amounts, [22.0, 23.0, 24.0])[1] < 0.99
    with pytest.warns(t2f_jax.TrackWarning) as caught:
        mixed = log.where(log.time < 8, changed(log))
        whole = t2f_jax.estimate(mixed, folder, noise=NOISE)
    assert any("t2f_jax.adapt" in str(warning.message) for warning in caught)
    xr.testing.assert_allclose(whole.field(), estimator.field(), atol=1e-4)
    assert whole.field(7.0).u_std.mean() < 0.2 * whole.field().u_std.mean()


def test_spikes_and_one_faulty_sensor_are_no_change(log, folder):
    faulty = log.assign(u=log.u + 0.5 * (log.index % 17 == 0), T=log["T"] + 0.5 * (log.vehicle == "glider0"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        t2f_jax.estimate(faulty, folder, noise=NOISE)
    assert not [warning for warning in caught if "changed" in str(warning.message)]


def test_an_estimator_saved_with_no_monitor_goes_on(log, folder, tmp_path):
    first = t2f_jax.estimate(log[log.time < 3], folder)
    first.save(tmp_path / "now.npz")
    with np.load(tmp_path / "now.npz") as stored:
        arrays = {name: stored[name] for name in stored.files if "lookout" not in name}
    header = json.loads(arrays["estimator"].tobytes())
    del header["belief"]["lookouts"], header["belief"]["warned"]
    np.savez(tmp_path / "older.npz", **arrays | {"estimator": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    more = log[(log.time >= 3) & (log.time < 5)]
    xr.testing.assert_allclose(t2f_jax.restore(tmp_path / "older.npz").update(more).field(), first.update(more).field())


def test_a_measured_flow_gets_its_new_mean(waves, amounts, log, old, new):
    later, times = changed(log[log.time >= 16]), [20.0, 22.0, 24.0]
    assert new[1]["chosen"] == {"estimator": "mean"}
    assert set(new[1]["held_out"]["estimator"]) == {"frozen", "mean"}
    with pytest.warns(t2f_jax.TrackWarning):
        frozen, adapted = (scores(waves, t2f_jax.estimate(later, place), amounts, times) for place in (old, new[0]))
    assert adapted[0] < 0.25 * frozen[0] and adapted[1] > 0.8
    assert sorted(path.name for path in new[0].glob("[!.]*")) == ["adaptation.json", "config.json", "estimator.h5"]


def test_adapting_leaves_out_spikes_and_a_stuck_sensor(waves, log):
    faulty = log.assign(
        v=log.v + 5 * (log.index % 100 == 50), u=log.u.mask((log.vehicle == "glider1") & (log.time > 20.05), 0.5)
    )
    columns = np.resize(range(4), len(log)), log.time.values, log[["x", "y"]].values, faulty[list("uvT")].values
    usable, cautions = job.usable_observations(waves.rom(), Observations(*columns), 0.5)
    assert [caution.split()[0] for caution in cautions] == ["29", "10"] and np.nanmax(usable.values[:, 1]) < 2


def test_an_unchanged_flow_keeps_its_model(log, old, tmp_path, t2f):
    log.to_csv(tmp_path / "log.csv", index=False)
    said = t2f("--mode=adapt", f"--workdir={old}", f"--input={tmp_path}/log.csv", f"--output={tmp_path}/same")
    assert "Nothing beat the old models" in said
    fields = (t2f_jax.estimate(log[:40], place).field()[list("uvT")] for place in (old, tmp_path / "same"))
    xr.testing.assert_equal(*fields)


def test_a_stopped_adaptation_serves_nothing_and_continues(log, old, new, tmp_path, monkeypatch):
    tracks, calls, real = changed(log[log.time < 16]), [], estimators.holdout.forecasts

    def stop_at_the_second(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(estimators.holdout, "forecasts", stop_at_the_second)
    with pytest.raises(KeyboardInterrupt):
        t2f_jax.adapt(old, tracks, tmp_path)
    for opening in (t2f_jax.load, lambda folder: t2f_jax.estimate(None, folder)):
        with pytest.raises(t2f_jax.UserError, match="stopped before its end"):
            opening(tmp_path)
    assert t2f_jax.adapt(old, tracks, tmp_path) | {"seconds": 0} == new[1] | {"seconds": 0}
    assert len(calls) == 3


def test_replacing_an_adaptation_keeps_the_users_own_files(log, old, new, tmp_path):
    output = shutil.copytree(new[0], tmp_path / "adapted")
    mine = [output / "work" / "notes.txt", output / "checkpoints" / "t2f_plus" / "notes.txt"]
    for path in mine:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    t2f_jax.adapt(old, log, output, overwrite=True)
    assert [path.read_text() for path in mine] == ["mine", "mine"]


def test_no_folder_is_lost_or_mistaken(log, old, new, tmp_path, t2f):
    (tmp_path / "mine.txt").write_text("notes")
    before = contents(old.parent), contents(tmp_path)
    for output, overwrite, message in (
        (old, True, "must lie apart"),
        (old / "inside", True, "must lie apart"),
        (old.parent, True, "must lie apart"),
        (tmp_path, True, "did not write"),
        (tmp_path / "mine.txt", True, "is a file"),
        (new[0], False, "other tracks, models or settings"),
    ):
        with pytest.raises(t2f_jax.UserError, match=message):
            t2f_jax.adapt(old, log, output, overwrite=overwrite)
    assert "made by --mode=adapt" in t2f("--config=rb:smoke", f"--workdir={new[0]}", "--overwrite", status=1)
    assert (contents(old.parent), contents(tmp_path)) == before


@pytest.mark.parametrize(
    ("edit", "overrides", "message"),
    [
        (lambda log: log[:30], {}, "too few"),
        (lambda log: log.assign(x=log.x + 50), {}, "no data"),
        (lambda log: log.assign(u=1000 * log.u), {}, "Check its unit"),
        (lambda log: log, {"train.steps": 5}, "cannot change"),
        (lambda log: log, {"adapt.parameters": "rayleigh"}, "no rayleigh number"),
        (lambda log: log, {"adapt.methods": "magic"}, "one of mean"),
        (lambda log: log, {"models": "t2f"}, "no trained t2f"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(log, old, tmp_path, edit, overrides, message):
    with pytest.raises(t2f_jax.UserError, match=message):
        t2f_jax.adapt(old, edit(log), tmp_path / "new", overrides)
    assert not (tmp_path / "new").exists()
