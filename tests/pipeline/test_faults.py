import json
import resource
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

from t2f_jax.base import runtime
from t2f_jax.workdir import model_files
from t2f_jax.workdir.folder import Folder

STAGES = ("flow", "agent", "tracks", "t2f", "t2f_pinn", "t2f_plus", "evaluation", "report")


def results(folder):
    metrics = json.loads((folder / "metrics.json").read_text())
    del metrics["seconds"]
    return metrics


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.005)


def finish(process):
    text, _ = process.communicate()
    assert process.returncode == 0, text
    return text


def kill_at(path, process):
    wait_for(path, process)
    process.kill()
    process.communicate()


def test_a_kill_in_the_simulation_changes_nothing(spawn, smoke, tmp_path):
    run = ("--config=rb:smoke", f"--workdir={tmp_path}", "--mode=simulate")
    kill_at(tmp_path / "checkpoints/solver/200", spawn(*run))
    assert "flow" not in results(tmp_path)
    finish(spawn(*run))
    assert results(tmp_path)["flow"] == results(smoke)["flow"]
    with xr.open_dataset(tmp_path / "flow.h5") as resumed, xr.open_dataset(smoke / "flow.h5") as whole:
        xr.testing.assert_equal(resumed, whole)


def test_a_kill_in_training_and_a_deleted_checkpoint_change_nothing(spawn, smoke, smoke_copy):
    run, checkpoints = ("--config=rb:smoke", f"--workdir={smoke_copy}", "--mode=train"), smoke_copy / "checkpoints"
    shutil.rmtree(checkpoints / "t2f_plus")
    kill_at(checkpoints / "t2f_plus" / "10", spawn(*run))
    shutil.rmtree(checkpoints / "t2f" / "30")
    text = finish(spawn(*run))
    assert "t2f: resuming from step 20" in text and "t2f_plus: resuming from step" in text
    for name in "t2f", "t2f_plus":
        resumed, whole = checkpoints / name, smoke / "checkpoints" / name
        np.testing.assert_equal(model_files.read(resumed).variables, model_files.read(whole).variables)
        assert (resumed / "model.json").read_text() == (whole / "model.json").read_text()


@pytest.mark.slow
def test_kills_all_through_a_run_change_nothing(spawn, smoke, tmp_path):
    """In each stage, at its start and a little later; and in the middle of each model's saves."""
    run, hit = ("--config=rb:smoke", f"--workdir={tmp_path}"), []
    for stage in STAGES:
        record = tmp_path / "stages" / f"{stage}.json"
        folder = tmp_path / "checkpoints" / stage.replace("flow", "solver")
        saves = {"flow": (200,), "agent": (20,), "tracks": (), "evaluation": (), "report": ()}.get(stage, (10, 30))
        moments = [(record, 0.0), (record, 0.25), *((folder / f".writing-{step}", 0.0) for step in saves)]
        for path, delay in moments:
            if record.exists() and "results" in record.read_text():
                break
            began = time.time()
            process = spawn(*run)
            while not (path.exists() and path.stat().st_mtime >= began) and process.poll() is None:
                time.sleep(0.001)
            time.sleep(delay)
            process.kill()
            process.communicate()
            hit += [stage] * (process.returncode == -signal.SIGKILL)
    finish(spawn(*run))
    assert len(hit) >= 20 and set(hit) == set(STAGES), hit
    assert results(tmp_path) == results(smoke)


def test_sigterm_saves_the_simulation(spawn, tmp_path):
    process = spawn("--config=rb:smoke", f"--workdir={tmp_path}", "--config.flow.frames=20000")
    wait_for(tmp_path / "checkpoints" / "solver" / "200", process)
    process.terminate()
    text, _ = process.communicate(timeout=60)
    assert process.returncode == 128 + signal.SIGTERM and "Traceback" not in text and "continues from here" in text
    assert len([path for path in (tmp_path / "checkpoints" / "solver").iterdir() if path.name.isdigit()]) == 2


def test_a_second_run_in_the_folder_is_refused(t2f, tmp_path):
    with Folder(tmp_path).locked():
        assert "Another run is using" in t2f("--config=rb:smoke", f"--workdir={tmp_path}", status=1)


@pytest.mark.parametrize(
    "pattern", ["flow.h5", "tracks.h5", "checkpoints/t2f/30/variables/**/*", "checkpoints/t2f/model.json"]
)
def test_truncated_files_are_named(t2f, smoke_copy, pattern):
    (smoke_copy / "track.csv").unlink()  # so that the evaluation is due again
    for path in filter(Path.is_file, smoke_copy.glob(pattern)):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    text = t2f("--config=rb:smoke", f"--workdir={smoke_copy}", status=1)
    assert "truncated or damaged" in text and pattern.split("/variables")[0] in text


def test_a_failed_write_keeps_the_last_checkpoint(t2f, smoke_copy):
    """A limit on the size of files makes writes fail as they do on a full disk."""
    shutil.rmtree(smoke_copy / "checkpoints" / "t2f" / "30")
    run, limits = (
        ("--config=rb:smoke", f"--workdir={smoke_copy}", "--mode=train"),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        text = t2f(*run, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "disk is full" in text
    assert "resuming from step 20" in t2f(*run)


@pytest.mark.parametrize("name", ["metrics.json", "config.json", "stages/flow.json", "checkpoints/t2f/model.json"])
def test_a_newer_format_is_refused_and_left_alone(t2f, smoke_copy, snapshot, name):
    path = smoke_copy / name
    path.write_text(json.dumps({**json.loads(path.read_text()), "format": 2}))
    before = snapshot(smoke_copy)
    assert f"{name} has format version 2" in t2f("--config=rb:smoke", f"--workdir={smoke_copy}", status=1)
    assert snapshot(smoke_copy) == before


def test_hosts_compile_the_same_program_from_different_lines():
    def program():
        return jax.jit(lambda x: jax.lax.neg(x)).lower(1.0).as_text(debug_info=True)

    def same():
        first = program()
        return first == program()

    limit = jax.config.jax_traceback_in_locations_limit
    assert not same()
    try:
        runtime.drop_source_lines()
        assert same()
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)


@pytest.mark.slow
def test_two_processes_train_as_one(spawn, smoke, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        cluster = {"T2F_COORDINATOR": f"127.0.0.1:{free.getsockname()[1]}", "T2F_NUM_PROCESSES": "2"}
    run = (
        "--config=rb:smoke",
        f"--workdir={tmp_path}",
        "--mode=evaluate",
        "--distributed",
        "--config.train.shard_parameters",
    )
    processes = [spawn(*run, T2F_PROCESS_ID=str(k), **cluster) for k in range(2)]
    try:
        first, second = (process.communicate(timeout=300)[0] for process in processes)
    except subprocess.TimeoutExpired:
        pytest.fail("the two processes hang")
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], first + second
    assert "later_time" in first and "later_time" not in second and "simulate" not in second
    for name in ("t2f", "t2f_pinn", "t2f_plus"):
        one, two = (model_files.history(folder / "checkpoints" / name)["train"]["loss"] for folder in (smoke, tmp_path))
        np.testing.assert_allclose(two, one, rtol=2e-3)
