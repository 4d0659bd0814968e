"""Every model learns, from the training frames alone."""

import json
import shutil

import h5py
import jax
import numpy as np
import pytest

from t2f_jax.pipeline.workdir import model_files

MODELS = ("t2f", "t2f_pinn", "t2f_plus")
VISCOSITY = 1e-4


def eddies(t, x, y):
    """Taylor-Green vortices that a stream carries along: an exact solution, whose time mean says little."""
    phase, decay = np.pi * (x - 0.53 * t), np.exp(-2 * np.pi**2 * VISCOSITY * t)
    return {"u": 0.53 + decay * np.sin(phase) * np.cos(np.pi * y), "v": -decay * np.cos(phase) * np.sin(np.pi * y)}


@pytest.fixture(scope="module")
def learn(t2f):
    def run(source, folder, mode):
        settings = {
            **{"physics.viscosity": VISCOSITY, "physics.rates": "predictions", "physics.lag": 2},
            **{"samples.steps": 12, "samples.tracks": 100, "swimmer.dt": 0.05, "samples.window": 8},
            **{"train.steps": 200, "train.checkpoint_every": 200, "train.learning_rate": 0.01},
            **{"plus.departures": True, "plus.patrols": 0.3, "estimator.tune": True, "estimator.fleets": "(1,)"},
        }
        flags = (f"--config.{field}={value}" for field, value in settings.items())
        t2f("--config=own_data:smoke", f"--input={source}", f"--workdir={folder}", f"--mode={mode}", *flags)
        return folder

    return run


@pytest.fixture(scope="module")
def learned(learn, make_record, tmp_path_factory):
    folder = tmp_path_factory.mktemp("eddies")
    return learn(make_record(folder / "flow.h5", eddies, frames=200).path, folder / "run", "evaluate")


def stored(folder, name="metrics.json"):
    return json.loads((folder / name).read_text())


def poisoned(path, frames):
    with h5py.File(path, "r+") as file:
        for name in {"u", "v", "T", "p"} & set(file):
            file[name][-frames:] = 7 * np.random.default_rng(0).standard_normal(file[name][-frames:].shape)
    return path


def assert_same_training(first, second, models):
    for name in models:
        ours, theirs = (model_files.read(folder / "checkpoints" / name) for folder in (first, second))
        np.testing.assert_equal(jax.device_get(ours.variables), jax.device_get(theirs.variables))
        ours, theirs = (stored(folder, f"checkpoints/{name}/model.json") for folder in (first, second))
        assert {**ours, "key": ""} == {**theirs, "key": ""}, "scalings, error bars and the range of known tracks"


def test_each_model_learns_and_only_from_the_training_frames(learn, learned, tmp_path):
    metrics = stored(learned)
    assert metrics["readings"] == "interpolated" and metrics["errors"] != metrics["errors_at_frames"]
    for scores in (metrics["errors"]["later_time"], metrics["errors_at_frames"]["later_time"]):
        for name in MODELS:
            assert all(scores[name][q] < 0.6 * scores["own_mean"][q] for q in ("u", "v")), (name, scores)

    # With the window around the position that was reported, a wrong position must cost something, but not much.
    clean, shaken = (metrics["other_tracks"][f"noisy_positions{end}"]["t2f_plus"]["v"] for end in ("", "_recentred"))
    assert clean != shaken < 1.5 * metrics["errors"]["later_time"]["t2f_plus"]["v"]

    other = learn(poisoned(shutil.copy(learned.parent / "flow.h5", tmp_path), 40), tmp_path / "run", "train")
    assert_same_training(learned, other, MODELS)
    assert stored(other, "config.json")["config"] == stored(learned, "config.json")["config"]
    with h5py.File(learned / "estimator.h5") as ours, h5py.File(other / "estimator.h5") as theirs:
        names = []
        ours.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        assert len(names) > 3 and not np.allclose(ours["whole.mean"], theirs["whole.mean"], equal_nan=True)
        names = [name for name in names if not name.startswith("whole.")]  # that model is used, but never scored
        np.testing.assert_equal([ours[name][()] for name in names], [theirs[name][()] for name in names])


def test_garbage_in_a_simulations_test_frames_changes_no_model_and_is_not_called_solved(t2f, smoke, smoke_copy):
    assert stored(smoke)["readings"] == "solver" and "errors_at_frames" not in stored(smoke)
    poisoned(smoke_copy / "flow.h5", 60)
    for stage in ("tracks", "validation_readings", "test_readings", "t2f_plus"):
        (smoke_copy / "stages" / f"{stage}.json").unlink()
    flags = ("--config.models=t2f_plus", "--config.estimator.modes=0", "--mode=evaluate")
    text = t2f("--config=rb:smoke", f"--workdir={smoke_copy}", *flags)
    assert "t2f_plus:" in text
    assert_same_training(smoke, smoke_copy, ["t2f_plus"])
    assert "test readings are interpolated" in text and stored(smoke_copy)["readings"] == "interpolated"
