"""t2f_located: its inputs on flows whose anomalies are known, and its training through the command line."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax.configs import legacy, loading
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.networks import t2f_losses
from t2f_jax.networks.located import network, training
from t2f_jax.networks.model import Inputs, Spec

GRID = Grid(0.05, 0.1, 0.1, 0.2, 32, 16)
SIZES = {"token_steps": 3, "embedding": 8, "heads": 2, "feed_forward": 8, "blocks": 1, "decoder": (4, 4)}
SPEC = Spec("t2f_located", GRID, CoordinateSystem(), ("u", "v"), 7, 0.1, 2, 8, (0.0, 0.0), (1.0, 1.0), SIZES)
RELEASED = Path(__file__).parents[1] / "released" / "format1"


def time_mean(x, y):
    return np.stack([x * y, x - 2 * y], -1)


MEAN = np.moveaxis(time_mean(*np.moveaxis(GRID.centres, -1, 0)), -1, 0).astype(np.float32)


def track(spec=SPEC):
    """Through the mean plus the anomaly (3 x + step, 5 y)."""
    offset = (np.array([1.0, 1.2]) + np.arange(spec.steps)[:, None] * [0.07, 0.03])[None]
    line = np.arange(spec.patch) - (spec.patch - 1) / 2
    x = offset[..., 0, None, None] + GRID.dx * line + 0 * line[:, None]
    y = offset[..., 1, None, None] + GRID.dy * line[:, None] + 0 * line
    readings = time_mean(x, y) + np.stack([3 * x + np.arange(spec.steps)[:, None, None], 5 * y], -1)
    centre = spec.centre(GRID.window_corner(offset[:, -1], spec.window))
    return Inputs(readings.astype(np.float32), offset.astype(np.float32), centre)


def test_the_signals_are_the_anomaly_and_its_differences_even_across_a_dropout(unoptimised):
    inputs = track()
    inputs.readings[:, 3] = np.nan
    series = jax.jit(lambda inputs: network.signals(SPEC, MEAN, inputs))(inputs)
    x, y = inputs.offset[0].T
    expected = {
        "mean": time_mean(x, y),
        "anomaly": np.stack([3 * x + np.arange(7), 5 * y], -1),
        "change": [[0, 0], *[[1.21, 0.15]] * 6],
        "across": [[0.3, 0]] * 7,
        "up": [[0, 1.0]] * 7,
    }
    assert series.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(series[name][0], values, atol=1e-5, err_msg=name)


def test_the_last_token_ends_on_the_last_reading_of_a_single_sensor(unoptimised):
    spec = dataclasses.replace(SPEC, patch=1)
    constants = {"mean_field": MEAN, "scales": {"anomaly": np.ones(2, np.float32)}}
    tokens = jax.jit(lambda inputs: network.tokens(spec, constants, inputs))(track(spec))[0]
    np.testing.assert_allclose(np.sinh(tokens[:, :6:2]), 3 + 1.21 * np.array([[0, 0, 0], [1, 2, 3], [4, 5, 6]]), 1e-5)


def test_the_loss_is_the_reported_error_and_ignores_missing_cells(unoptimised, monkeypatch):
    true = np.random.default_rng(0).normal(size=(1, 2, 8, 8)).astype(np.float32)
    true[..., 3, 4] = np.nan
    predicted = np.nan_to_num(true * np.array([1.1, 1.1])[:, None, None], nan=1e3)
    monkeypatch.setattr(network, "outputs", lambda *_: (predicted, np.zeros((1, 2, 8, 8), np.float32)))
    inputs, loss = track(), training.make_loss(SPEC, dict.fromkeys(training.WEIGHTS, 0.0), None, {})
    batch = training.Batch(t2f_losses.Batch(inputs.readings, true, {}), inputs.offset, inputs.centre)
    _, parts = jax.jit(lambda batch: loss({"constants": {"anomaly_std": np.ones(2)}}, batch, None))(batch)
    assert [float(parts[name]) for name in ("u", "v", "vorticity")] == pytest.approx([0.1] * 3, rel=1e-4)


def test_it_is_in_the_default_runs_and_in_no_preset():
    for flow in "rb", "cylinder":
        assert loading.load(flow).models == legacy.DEFAULT_MODELS
        assert loading.load(f"{flow}:paper").models == ("t2f", "t2f_pinn", "t2f_plus")


def test_an_older_releases_folder_gains_it_only_on_request(t2f, tmp_path, monkeypatch):
    folder, planned = shutil.copytree(RELEASED / "run", tmp_path / "run"), []
    monkeypatch.setattr("t2f_jax.pipeline.execute.execute", lambda run, *_: planned.append(run.given.models))
    flags = (*(RELEASED / "flags.txt").read_text().split(), "--mode=train")
    four = f"--config.models={','.join(legacy.DEFAULT_MODELS)}"
    text = t2f(*flags, four, f"--workdir={folder}")
    assert "t2f_located is left out" in text and "moves to" not in text
    t2f(*flags, four, f"--workdir={tmp_path / 'new'}")
    assert planned == [("t2f", "t2f_pinn", "t2f_plus"), legacy.DEFAULT_MODELS]


def test_a_trained_one_gives_windows_with_error_bars_from_patches(with_located):
    history = json.loads((with_located / "checkpoints/t2f_located/30/notes.json").read_text())["train"]
    assert np.mean(history["loss"][-5:]) < np.mean(history["loss"][:5]) and min(history["heat"]) > 0
    x, y = np.linspace(0.3, 0.5, 50), np.linspace(0.3, 0.4, 50)
    patches = {name: np.full((50, 2, 2), 0.05) for name in "uvT"}
    window = t2f_jax.load(with_located, "t2f_located").reconstruct(
        {"time": np.arange(50) / 100, "x": x, "y": y} | patches
    )
    assert np.isfinite(window.vorticity).all() and (window.T_std > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--config=rb:smoke --config.samples.patch=1 --config.located.mirrors=x --config.physics.rates=predictions",
        "--config=cylinder:smoke --config.physics.derivatives=spectral --config.physics.rates=frames",
    ],
)
def test_it_learns_with_error_bars_that_hold(t2f, tmp_path, flags):
    longer = "--config.train.steps=600 --config.samples.tracks=100 --config.located.embedding=32"
    alone = "--config.models=t2f_located --config.estimator.modes=0 --config.quick_compile=false"
    text = t2f(*f"{flags} {longer} {alone} --config.train.checkpoint_every=600".split(), f"--workdir={tmp_path}")
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    errors = metrics["errors"]["same_frames"]
    share_of_mean = 0.7 if "cylinder" in flags else 0.95  # in this convection the mean errs by only 7%
    assert errors["t2f_located"]["v"] < share_of_mean * errors["mean_field"]["v"]
    assert all(0.75 < share <= 1 for share in metrics["coverage"]["later_time"]["t2f_located"].values())
    assert "t2f_located, from " in text and "The error bars of t2f_located" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    if "patch=1" in flags:
        assert np.isfinite(
            t2f_jax.load(tmp_path, "t2f_located").reconstruct(pd.read_csv(tmp_path / "track.csv")).u
        ).all()
