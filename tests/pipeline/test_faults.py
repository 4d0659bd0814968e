import json
import random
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

from t2f_jax.core import runtime
from t2f_jax.pipeline.workdir import model_files
from t2f_jax.pipeline.workdir.folder import Folder

STAGES = (
    *("flow", "trial", "agent", "estimator", "tracks", "validation_readings", "t2f_plus", "t2f_pinn", "t2f"),
    *("test_readings", "evaluation", "steering", "estimates", "report"),
)
# As the default run has them.
THRIFTY = ("--config.workers=2", "--config.flow.rounding=1e-3")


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


def unfinished(folder):
    return {path.stem for path in folder.glob("stages/[!.]*.json") if "results" not in path.read_text()}


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), THRIFTY], ids=["in_turn", "thrifty"])
def test_kills_at_random_moments_of_every_stage_change_nothing(spawn, tmp_path, flags):
    """Each stage is killed once within a share of its own length, and each that saves is killed as it does so."""
    calm, folder, chance, hit = tmp_path / "calm", tmp_path / "run", random.Random(0), []
    finish(spawn("--config=rb:smoke", f"--workdir={calm}", *flags))
    run = ("--config=rb:smoke", f"--workdir={folder}", *flags)
    moments = {}
    for stage in STAGES:
        seconds = json.loads((calm / "stages" / f"{stage}.json").read_text())["results"]["seconds"]
        moments[folder / "stages" / f"{stage}.json"] = chance.uniform(0, 0.15 * seconds)
    for name, steps in {"solver": (200,), "agent": (20,), **dict.fromkeys(STAGES[6:9], (10, 30))}.items():
        moments |= {folder / "checkpoints" / name / f".writing-{step}": 0.0 for step in steps}
    while True:
        began, process = time.time(), spawn(*run)
        while process.poll() is None and not (due := [path for path in moments if is_newer(path, began)]):
            time.sleep(0.001)
        if process.poll() is not None:
            break
        time.sleep(moments.pop(due[0]))
        process.kill()
        process.communicate()
        hit.append(unfinished(folder))
    finish(process)
    assert len(hit) >= 20 and set().union(*hit) == set(STAGES), hit
    assert results(folder) == results(calm)
    assert not [*folder.glob("flow.partial.*"), *folder.glob("checkpoints/solver")]


def is_newer(path, moment):
    try:
        return path.stat().st_mtime >= moment
    except FileNotFoundError:
        return False


def test_workers_resume_a_packed_record_after_sigterm_and_a_kill(spawn, t2f, smoke, tmp_path):
    run = ("--config=rb:smoke", f"--workdir={tmp_path}", "--mode=simulate", "--config.flow.frames=2500", *THRIFTY)
    kill_at(tmp_path / "checkpoints/solver/200", spawn(*run))
    process = spawn(*run)
    wait_for(tmp_path / "checkpoints/solver/600", process)
    process.terminate()
    text, _ = process.communicate(timeout=60)
    assert process.returncode == 128 + signal.SIGTERM and "Traceback" not in text and "continues from here" in text
    assert "starts again" not in t2f(*run) and not list(tmp_path.glob("flow.partial.*"))
    with xr.open_dataset(tmp_path / "flow.h5") as packed, xr.open_dataset(smoke / "flow.h5") as exact:
        assert packed.sizes["time"] == 2500
        for name in "uvTp":
            shares = abs(packed[name] - exact[name]).max(("y", "x")) / exact[name].std(("y", "x"))
            assert len(shares) == 300 and 2e-4 < shares.max() < 1.001e-3


def test_an_exact_record_is_not_made_again_to_round_it(t2f, smoke_copy, snapshot):
    before = snapshot(smoke_copy / "stages")
    t2f("--config=rb:smoke", f"--workdir={smoke_copy}", *THRIFTY)
    assert snapshot(smoke_copy / "stages") == before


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
