"""A run never moves, replaces or deletes what it did not write, and its report shows no stale study."""

import json
import os
import shutil
from pathlib import Path

import filelock
import pytest

from t2f_jax.configs import legacy, loading
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.workdir import keys
from t2f_jax.pipeline.workdir.folder import Folder
from t2f_jax.studies import common
from t2f_jax.studies.catalogue import STUDIES

BESIDE = ("figures/one.svg", "tables/mine.csv", "checkpoints/t2f/notes.txt", "checkpoints/t2f/30_backup/a")
BESIDE += ("studies/mine.json", "stages/mine.json", "readings/log.txt", "checkpoints/solver/2024-notes")


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text('{"mine": 1}')


def are_intact(folder, *names):
    return all((folder / name).read_text() == '{"mine": 1}' for name in names)


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def as_an_older_release_left_it(folder):
    for path in (*folder.glob("stages/*.json"), *folder.glob("superseded/*/stage.json")):
        if path.name.startswith("."):
            path.unlink()
        elif "key" in (record := json.loads(path.read_text())):
            del record["marked"]
            record.get("results", {}).pop("studies", None)
            path.write_text(json.dumps(record))


@pytest.fixture
def reconcile(t2f, smoke_copy, monkeypatch):
    """Runs as far as the sorting of old results."""
    monkeypatch.setattr(execute, "execute", lambda *_: {})
    return lambda *flags, **status: t2f(
        "--config=rb:smoke", f"--workdir={smoke_copy}", "--mode=simulate", *flags, **status
    )


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
@pytest.mark.parametrize(
    "name",
    [
        *("config.json", "metrics.json", "flow.h5", "flow.partial.h5", "tracks.h5", "track.csv", "report.html"),
        *("estimator.h5", "checkpoints/t2f/model.json", "checkpoints/agent/5/a", "readings", "stages", ".lock"),
    ],
)
def test_a_file_in_the_way_is_named_before_any_work(t2f, tmp_path, name, flags):
    put(tmp_path, name)
    text = t2f("--config=rb:smoke", f"--workdir={tmp_path}", *flags, status=1)
    assert f"holds {name.removesuffix('/a')}" in text and "another --workdir" in text
    assert files(tmp_path) - {".lock"} == {name} - {".lock"} and are_intact(tmp_path, name)


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_an_import_goes_beside_files_that_it_does_not_need(t2f, make_record, tmp_path, flags):
    own = ("track.csv", "report.html", "figures/tracks.png", *BESIDE)
    put(tmp_path, *own)
    for frames in 5, 6:
        source = make_record(tmp_path / "source.h5", lambda t, x, y: {"u": x, "v": y}, frames).path
        t2f("--mode=import", f"--input={source}", f"--workdir={tmp_path}", *flags)
    assert are_intact(tmp_path, *own) and len(list(tmp_path.rglob("flow.h5"))) == 2 - len(flags)
    put(tmp_path, "config.json")
    assert "holds config.json" in t2f("--mode=import", f"--input={source}", f"--workdir={tmp_path}", status=1)


@pytest.mark.parametrize("older", [False, True])
def test_results_move_return_and_go_without_the_users_files(reconcile, smoke_copy, older):
    own = BESIDE if older else (*BESIDE, "figures/tracks.png")  # that one replaces a figure of ours
    if older:
        as_an_older_release_left_it(smoke_copy)
        assert all(legacy.REPORT_FILES.fullmatch(n) for n in files(smoke_copy) if n.startswith(("figures", "tables")))
    put(smoke_copy, *own)
    before = files(smoke_copy)

    def left():
        return {name for name in files(smoke_copy) if not name.startswith(("superseded", "stages/.", ".lock"))}

    reconcile("--config.seed=1")
    assert left() == {*own, "config.json", "metrics.json"}
    reconcile()
    assert files(smoke_copy) == before
    reconcile("--config.seed=1", "--overwrite")
    assert left() == {*own, "config.json", "metrics.json"} and are_intact(smoke_copy, *own)


def test_a_result_that_the_user_replaced_is_theirs(reconcile, smoke_copy):
    put(smoke_copy, "track.csv")
    reconcile("--config.train.steps=9", "--overwrite")
    put(smoke_copy, "flow.h5")
    assert "holds flow.h5" in reconcile("--config.seed=1", "--overwrite", status=1)
    assert are_intact(smoke_copy, "track.csv", "flow.h5") and (smoke_copy / "tracks.h5").exists()


def test_a_result_does_not_come_back_over_a_users_file(reconcile, smoke_copy):
    reconcile("--config.train.steps=9")
    put(smoke_copy, "track.csv", "figures/tracks.png")
    reconcile()
    assert are_intact(smoke_copy, "track.csv", "figures/tracks.png") and (smoke_copy / "figures/losses.png").exists()
    assert "errors" not in json.loads((smoke_copy / "metrics.json").read_text())
    (smoke_copy / "track.csv").unlink()
    assert "evaluation with these settings comes back" in reconcile()


def test_a_new_report_keeps_a_users_figure_and_drops_its_own_stale_ones(tmp_path, capsys):
    folder, stage = Folder(tmp_path), keys.stages(loading.load("rb"), "")["report"]
    put(tmp_path, "figures/tracks.png")
    for names in ("tracks", "losses", "patch"), ("tracks", "losses"):
        folder.begin(stage)
        folder.write_files(stage, {f"figures/{name}.png": str(names).encode() for name in names})
        folder.finish(stage, {})
    assert are_intact(tmp_path, "figures/tracks.png") and "figures/tracks.png" in capsys.readouterr().err
    assert sorted(os.listdir(tmp_path / "figures")) == ["losses.png", "tracks.png"]
    assert "patch" not in (tmp_path / "figures/losses.png").read_text()


def test_a_folder_stays_empty_where_an_open_file_cannot_be_deleted(tmp_path, monkeypatch):
    """As on Windows."""
    locks, make, unlink = [], filelock.FileLock, Path.unlink

    def unlink_closed(path, **options):
        if locks[0].is_locked:
            raise PermissionError(13, "The file is being used by another process")
        unlink(path, **options)

    monkeypatch.setattr(filelock, "FileLock", lambda *file, **options: locks.append(make(*file, **options)) or locks[0])
    monkeypatch.setattr(Path, "unlink", unlink_closed)
    with Folder(tmp_path / "runs" / "new").locked():
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("field", "value", "studies"),
    [
        ("estimator.modes", 100, {"adapt", "navigate"}),
        ("estimator.fleets", (1, 4), {"adapt", "navigate"}),
        ("study.missions", 5, {"navigate"}),
        ("study.steps", 5, {"patch", "transfer", "generalise", "adapt"}),
        ("study.cases", (1,), {"transfer"}),
        ("adapt.members", 9, {"adapt"}),
        ("train.steps", 9, set(STUDIES)),
    ],
)
def test_a_study_depends_on_the_settings_that_it_reads(field, value, studies):
    configs = loading.load("rb"), loading.changed(loading.load("rb"), {field: value})
    before, after = (keys.stages(c, keys.flow_key(c), STUDIES) for c in configs)
    assert {name for name in STUDIES if before[f"study_{name}"] != after[f"study_{name}"]} == studies


@pytest.mark.parametrize("older", ["", "in its place", "set aside"])
def test_a_study_leaves_the_report_with_its_settings_and_returns_with_them(t2f, smoke_copy, monkeypatch, older):
    def report(run, more, ready):
        run.path("report").write_text(" ".join(more(run)))
        return {"studies": run.finished_studies()}

    def shown(*flags):
        t2f("--config=rb:smoke", f"--workdir={smoke_copy}", *flags)
        return (smoke_copy / "report.html").read_text()

    monkeypatch.setattr("t2f_jax.report.run_report.report", report)
    table = type("Table", (), {"caption": "", "header": [], "rows": []})
    monkeypatch.setitem(STUDIES, "patch", common.Study(lambda run: [{"mine": 1}], lambda *_: table, lambda *_: []))
    assert shown("--mode=study", "--study=patch", "--config.study.seeds=3") == "Study: patch"
    if older:
        as_an_older_release_left_it(smoke_copy)
        record, key = smoke_copy / "stages/study_patch.json", Folder(smoke_copy).key(keys.Stage("evaluation", "", ()))
        record.write_text(json.dumps(json.loads(record.read_text()) | {"key": key}))
    if older == "set aside":
        (shelf := smoke_copy / f"superseded/study_patch-{key}").mkdir(parents=True)
        shutil.move(smoke_copy / "studies", shelf)
        shutil.move(record, shelf / "stage.json")
        shutil.copy(smoke_copy / "config.json", shelf)
    assert shown() == ""
    assert shown("--config.study.seeds=3", "--overwrite") == "Study: patch"
    assert json.loads((smoke_copy / "studies/patch.json").read_text())["rows"] == [{"mine": 1}]
