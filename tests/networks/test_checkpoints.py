import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import orbax.checkpoint as ocp
import pytest

from t2f_jax.core.errors import UserError
from t2f_jax.io.record import Record
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.pipeline.workdir import estimator_file, track_file

LIKE = {"state": None}


def save(checkpoints, step):
    checkpoints.save(step, {"state": {"a": np.random.default_rng(step).random(2000)}}, {})


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def deny(monkeypatch, folder):
    """As `chmod 0` does for any user but root."""

    def guarded(function):
        def call(path=".", *arguments, **keywords):
            if not isinstance(path, int) and Path(path) == folder:
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
            return function(path, *arguments, **keywords)

        return call

    for name in ("listdir", "scandir"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    checkpoints = Checkpoints(tmp_path_factory.mktemp("saved"))
    for step in (1, 2):
        save(checkpoints, step)
    return checkpoints.folder


@pytest.fixture(params=["with checksums", "from an older release"])
def checkpoints(request, saved, tmp_path):
    older = shutil.ignore_patterns("checksums.json") if "older" in request.param else None
    return Checkpoints(shutil.copytree(saved, tmp_path / "copy", ignore=older))


@pytest.mark.parametrize(
    "error", [PermissionError(errno.EACCES, "Permission denied"), TypeError("unexpected keyword"), MemoryError("full")]
)
def test_an_error_that_is_no_damage_stops_with_its_cause_and_moves_nothing(checkpoints, monkeypatch, error):
    before = contents(checkpoints.folder)
    monkeypatch.setattr(ocp.Checkpointer, "restore", failing(error))
    with pytest.raises(UserError, match=error.args[-1]) as refusal:
        checkpoints.resume(LIKE)
    assert refusal.value.__cause__ is error and "delete" not in str(refusal.value)
    assert contents(checkpoints.folder) == before


def test_an_unreadable_folder_is_not_taken_for_an_empty_one(checkpoints, monkeypatch):
    deny(monkeypatch, checkpoints.folder)
    with pytest.raises(PermissionError):
        checkpoints.resume(LIKE)


def test_what_is_set_aside_outlasts_later_saves(checkpoints):
    kept = []
    for cut in (5, 6):
        (checkpoints.folder / "2" / "state" / "_METADATA").write_text("{" * cut)
        kept.append(contents(checkpoints.folder / "2"))
        assert checkpoints.resume(LIKE)[0] == 1
        save(checkpoints, 2)
    save(checkpoints, 3)
    assert [contents(path) for path in sorted(checkpoints.folder.glob("damaged-*"))] == kept


@pytest.mark.parametrize("spoil", [lambda data: data[:-9], lambda data: data[:999] + bytes(8) + data[1007:], None])
def test_values_that_are_cut_changed_or_lost_are_proven_damaged(saved, tmp_path, spoil):
    checkpoints = Checkpoints(shutil.copytree(saved, tmp_path / "copy"))
    values = max((path for path in (checkpoints.folder / "2").rglob("*") if path.is_file()), key=os.path.getsize)
    values.write_bytes(spoil(values.read_bytes())) if spoil else values.unlink()
    assert checkpoints.resume(LIKE)[0] == 1 and (checkpoints.folder / "damaged-2").is_dir()


def test_a_simulation_loses_nothing_that_it_cannot_read(t2f, tmp_path, monkeypatch):
    sizes = ("--config.flow.ny=16", "--config.flow.frames=6", "--config.flow.spinup=0", "--config.samples.window=4")
    run = ("--config=rb:smoke", f"--workdir={tmp_path}", "--mode=simulate", *sizes)
    solver = tmp_path / "checkpoints" / "solver"
    monkeypatch.setattr("t2f_jax.pipeline.stages.simulate.CHECKPOINT_MOVES", 2)
    monkeypatch.setattr("t2f_jax.pipeline.stages.simulate._imbalance", lambda *_: {})
    with monkeypatch.context() as patch:
        patch.setattr("t2f_jax.pipeline.stages.simulate._imbalance", failing(UserError("stopped")))
        assert "stopped" in t2f(*run, status=1)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        deny(patch, solver)
        assert "Permission denied" in t2f(*run, status=1)
    assert contents(tmp_path) == before
    newest = Checkpoints(solver).steps()[-1]
    (solver / str(newest) / "notes.json").write_text("{")
    t2f(*run)
    assert [path.name for path in solver.iterdir()] == [f"damaged-{newest}"]


@pytest.mark.parametrize("read", [Record.open, lambda path: track_file.read(path, None), estimator_file.read_rom])
@pytest.mark.parametrize("code", [errno.EACCES, errno.EAGAIN, errno.EIO])
def test_a_file_that_the_system_withholds_is_not_called_damaged(tmp_path, monkeypatch, read, code):
    monkeypatch.setattr(h5py, "File", failing(OSError(code, os.strerror(code))))
    with pytest.raises(OSError, match=os.strerror(code)):
        read(tmp_path / "file.h5")
