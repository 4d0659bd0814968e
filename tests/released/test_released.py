"""The two promises: programs and stored folders of a released version keep working. format1/ is never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.configs import legacy, loading
from t2f_jax.configs.checks import checked
from t2f_jax.pipeline.workdir import keys
from t2f_jax.studies.catalogue import STUDIES

FORMAT_1 = Path(__file__).parent / "format1"
CONFIGS = json.loads((FORMAT_1 / "configs.json").read_text())


def results(folder):
    metrics = json.loads((folder / "metrics.json").read_text())
    del metrics["seconds"]
    return metrics


def test_a_work_folder_of_format_1_opens_whole_and_gains_the_estimator(t2f, tmp_path, snapshot):
    """The fixture is what a released version stored. It is never made again."""
    folder = Path(shutil.copytree(FORMAT_1 / "run", tmp_path / "run"))
    before = results(folder)
    kept = {
        path: mark
        for path, mark in snapshot(folder).items()
        if path.suffix in (".h5", ".csv") or "checkpoints" in path.parts
    }
    # Even --overwrite must find nothing made with other settings, though some defaults have changed.
    small = ("--config.estimator.modes=24", "--config.estimator.repeats=1", "--config.estimator.checks=3")
    text = t2f(
        *(FORMAT_1 / "flags.txt").read_text().split(), *small, f"--workdir={folder}", "--mode=evaluate", "--overwrite"
    )
    after = results(folder)
    assert "moves to" not in text and (after["flow"], after["agent"]) == (before["flow"], before["agent"])
    assert snapshot(folder).items() >= kept.items(), "its flow, tracks and models are untouched"
    # Scoring again reads the flow, the tracks and the swimmer. Only the readings' source differs.
    for method, errors in before["errors"]["later_time"].items():
        assert after["errors"]["later_time"][method] == pytest.approx(errors, rel=5e-2)
    (shelf,) = folder.glob("superseded/evaluation-*")
    assert results(shelf)["errors"] == before["errors"] and after["readings"] == "solver"
    assert "own_mean" in after["errors"]["later_time"] and "8_vehicles" in after["estimator"]["errors"]
    assert np.isfinite(t2f_jax.estimate(folder / "track.csv", folder).field().T_std).all()
    for name in ("t2f", "t2f_pinn", "t2f_plus"):
        with xr.open_dataset(FORMAT_1 / f"{name}.nc") as expected:
            window = t2f_jax.load(folder, name).reconstruct(folder / "track.csv")
            xr.testing.assert_allclose(window, expected, rtol=1e-3, atol=1e-4)


def test_a_geographic_folder_opens_resumes_and_reconstructs(t2f, tmp_path):
    stored = FORMAT_1 / "geographic"
    folder = Path(shutil.copytree(stored / "run", tmp_path / "run"))
    with xr.open_dataset(stored / "t2f_plus.nc") as expected:

        def check():
            window = t2f_jax.load(folder).reconstruct(stored / "run" / "track.csv")
            xr.testing.assert_allclose(window, expected, rtol=1e-3, atol=1e-4)
            assert abs(window.x - expected.x).max() < 1e-9 and window.x.attrs["units"] == "degrees_east"

        check()
        shutil.rmtree(folder / "checkpoints" / "t2f_plus" / "10")
        text = t2f(*(stored / "flags.txt").read_text().split(), f"--workdir={folder}", "--mode=train")
        assert "resuming from step 5" in text and "moves to" not in text
        check()
    # The estimator that it has gained answers on the same map, which lies across 180°.
    log = pd.read_csv(stored / "run" / "track.csv")
    estimator = t2f_jax.estimate(log, folder)
    np.testing.assert_allclose(estimator.field().x % 360, np.linspace(179.6, 180.4, 12))
    last = log.dropna().iloc[-1]
    assert float(estimator.at(last.time, last.lon, last.lat).u[0]) == pytest.approx(last.u, abs=0.03)


@pytest.mark.parametrize("name", CONFIGS)
def test_released_fields_are_still_flags_and_name_the_same_results(name):
    fields = CONFIGS[name]["fields"]
    flags = [f"--config.{field}={value}" for field, value in fields.items() if field != "flow.kind"]
    config = checked(loading.overridden(loading.load(name), flags))
    assert json.loads(json.dumps({field: config[field] for field in fields})) == fields
    # As a folder of that release is read. Only its report, which now has more to show, is made anew.
    former = {} if ":" in name else legacy.former_defaults(config)  # the presets' defaults have not changed
    config = legacy.flow_variants(loading.changed(config, former))[-1]
    stages = keys.stages(config, keys.flow_key(config), STUDIES)
    released = CONFIGS[name]["keys"].copy()
    for study in (each for each in STUDIES if f"study_{each}" in released):  # their keys gain their own settings
        released[f"study_{study}"] = keys.study_key(study, released[f"study_{study}"], dict(loading.leaves(config)))
    assert {stage for stage, key in released.items() if stages[stage].key != key} == {"report"}


def test_released_names_and_flags_still_work(t2f, tmp_path):
    run, track = FORMAT_1 / "run", pd.read_csv(FORMAT_1 / "run" / "track.csv")
    assert issubclass(t2f_jax.UserError, ValueError) and issubclass(t2f_jax.TrackWarning, UserWarning)
    model = t2f_jax.load(workdir=run, model="t2f_plus")
    assert model.channels == ("u", "v", "T") and model.duration == pytest.approx(0.19)
    assert model.reconstruct_batch(tracks=[track, track[:50]]).sizes["track"] == 2
    options = {
        "columns": "u=east",
        "units": "x=1",
        "date_order": "dmy",
        "missing": "-77",
        "encoding": "cp1252",
        "decimal": "comma",
    }
    track.rename(columns={"u": "east"}).to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    along = model.reconstruct_along(track=tmp_path / "log.csv", stride=60, **options)
    assert {"u_std", "vorticity", "dTdx", "Q", "track_x", "track_y"} <= set(along.variables) and along.attrs["notes"]

    files = (f"--workdir={run}", f"--input={tmp_path / 'log.csv'}", f"--output={tmp_path / 'out.nc'}")
    flags = (f"--track_{name}={value}" for name, value in options.items())
    t2f("--mode=reconstruct", "--model=t2f_plus", "--stride=60", *files, *flags)
    with xr.open_dataset(tmp_path / "out.nc") as out:
        assert abs(out.u.values - along.u.values).max() < 1e-5
    modes = ("all", "simulate", "navigate", "train", "evaluate", "report", "import", "reconstruct", "study")
    studies = ("noise", "patch", "transfer", "generalise")
    for flag in (*(f"--mode={m}" for m in modes), *(f"--study={s}" for s in studies), "--overwrite", "--distributed"):
        t2f(flag, "--help")
