"""The exported function and its ONNX graph give what `reconstruct` gives. The graph's tests need the extra `onnx`."""

import dataclasses
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax.api.reconstructor import Reconstructor, trained_model
from t2f_jax.core.errors import UserError
from t2f_jax.networks import export
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.trained import Shifted
from t2f_jax.pipeline.workdir import adapted

WITHOUT_JAX = """
import sys, numpy, onnxruntime
sys.modules["jax"] = None
session = onnxruntime.InferenceSession("model.onnx")
names = [output.name for output in session.get_outputs()]
feeds = numpy.load("feeds.npz")
results = [session.run(names, dict(readings=r, position=p)) for r, p in zip(feeds["readings"], feeds["position"])]
numpy.savez("results.npz", **dict(zip(names, zip(*results))))
"""


def tracks(spec, folder):
    """The end of a real track; with gaps; far beyond the range of training; partly and wholly outside the domain."""
    log = pd.read_csv(folder / "track.csv").tail(spec.steps)
    readings, position = log[list(spec.channels)].to_numpy(np.float32), log[["x", "y"]].to_numpy(np.float32)
    if spec.patch > 1:
        ripple = np.random.default_rng(0).normal(0, 0.01, (spec.steps, spec.patch, spec.patch, len(spec.channels)))
        readings = (readings[:, None, None] + ripple).astype(np.float32)
    gaps, early = readings.copy(), np.linspace(1, -4, spec.steps, dtype=np.float32).clip(0)[:, None]
    gaps[[0, 7, 8], ..., 1] = np.nan
    return [
        (readings, position),
        (gaps, position),
        (readings + 1, position),
        (readings, position - 3 * early),
        (readings, position + 9),
    ]


def assert_as_reconstruct(model, readings, position, result):
    spec = model.spec
    track = {"time": spec.dt * np.arange(spec.steps), "x": position[:, 0], "y": position[:, 1]}
    with warnings.catch_warnings(action="ignore"):
        expected = Reconstructor(model).reconstruct(track | dict(zip("uvT", np.moveaxis(readings, -1, 0), strict=True)))
    assert ("std" in result) == ("u_std" in expected)
    for c, name in enumerate(spec.channels):
        np.testing.assert_allclose(result["window"][c], expected[name], rtol=0, atol=1e-4 * spec.std[c])
        if "std" in result:
            np.testing.assert_allclose(result["std"][c], expected[f"{name}_std"], rtol=0, atol=1e-4 * spec.std[c])
    for axis in "xy":
        np.testing.assert_allclose(result[axis], expected[axis], atol=1e-6)


def adapted_with_a_wall(model):
    grid = model.spec.grid
    shift = 0.05 * np.sin(np.arange(3)[:, None, None] + 3 * grid.centres.sum(-1)).astype(np.float32)
    wall = np.tile(np.arange(grid.nx) % 5 == 0, grid.ny)
    envelope = model.envelope | {"solid_runs": np.flatnonzero(np.diff(wall, prepend=False)).tolist()}
    return Shifted(model.spec, model.variables, envelope, model.calibration, shift=shift)


def test_the_function_gives_what_reconstruct_gives(smoke, unoptimised):
    model = adapted_with_a_wall(trained_model(smoke, "t2f_plus"))
    function, cases = jax.jit(export.window_function(model)), tracks(model.spec, smoke)
    results = [function(*case) for case in cases]
    for case, result in zip(cases, results, strict=True):
        assert_as_reconstruct(model, *case, result)
    assert 0.5 < np.isfinite(results[0]["window"]).mean() < 1 and np.isnan(results[-1]["window"]).all()
    readings, position = cases[0]
    assert np.isnan(function(readings * np.nan, position)["window"]).all()
    assert np.isnan(function(readings, position * np.nan)["window"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MODELS, "adapted"])
def test_the_graph_runs_without_jax(t2f, smoke, with_located, tmp_path, name):
    onnxruntime = pytest.importorskip("onnxruntime")
    folder = with_located
    if name == "adapted":
        name, folder = "t2f_plus", tmp_path / "adapted"
        adapted.write_model(folder / "checkpoints" / name, adapted_with_a_wall(trained_model(with_located, name)), "k")
    text = t2f("export", f"--workdir={folder}", f"--model={name}", f"--output={tmp_path / 'model.onnx'}")
    assert text.startswith(f"Wrote {name}") and len(text.splitlines()) == 1
    model = trained_model(folder, name)
    cases = tracks(model.spec, smoke)
    np.savez(tmp_path / "feeds.npz", **dict(zip(export.INPUTS, zip(*cases, strict=True), strict=True)))
    subprocess.run([sys.executable, "-c", WITHOUT_JAX], cwd=tmp_path, check=True)
    with np.load(tmp_path / "results.npz") as results:
        for k, case in enumerate(cases):
            assert_as_reconstruct(model, *case, {output: values[k] for output, values in results.items()})
    facts = onnxruntime.InferenceSession(tmp_path / "model.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(facts["channels"]) == ["u", "v", "T"] and json.loads(facts["dt"]) == model.spec.dt


@pytest.mark.slow
def test_the_docs_snippet_runs(t2f, smoke, tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    monkeypatch.chdir(tmp_path)
    shutil.copy(smoke / "track.csv", tmp_path)
    t2f("export", f"--workdir={smoke}", "--output=model.onnx")
    page, names = (Path(__file__).parents[2] / "docs" / "gpus-and-tpus.md").read_text("utf-8"), {}
    exec(page.split("```python")[1].split("```")[0], names)
    np.testing.assert_allclose(names["window"][0], t2f_jax.load(smoke).reconstruct("track.csv").u, atol=1e-5)


def test_mistakes_are_named(t2f, tmp_path, monkeypatch):
    run = shutil.copytree(
        Path(__file__).parents[1] / "released/format1/run/checkpoints", tmp_path / "checkpoints"
    ).parent
    flags = "export", f"--workdir={run}", f"--output={tmp_path / 'a.onnx'}"
    assert "needs --workdir" in t2f(*flags[:2], status=1)
    assert "ends in .onnx" in t2f(*flags[:2], "--output=a.nc", status=1)
    assert "It has t2f, t2f_pinn, t2f_plus" in t2f(*flags, "--model=t2f_located", status=1)
    monkeypatch.setitem(sys.modules, "jax2onnx", None)
    assert 'pip install ".[onnx]"' in t2f(*flags, status=1) and not (tmp_path / "a.onnx").exists()
    model = trained_model(run, "t2f")
    far = dataclasses.replace(model.spec, grid=dataclasses.replace(model.spec.grid, x0=5e5))
    with pytest.raises(UserError, match="single precision"):
        export.to_onnx(dataclasses.replace(model, spec=far))
