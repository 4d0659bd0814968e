import importlib.metadata
import json

import pytest

from t2f_jax.pipeline import execute, schedule


@pytest.fixture
def rerun(t2f, tmp_path, monkeypatch):
    """Runs two stages that only write their files, with every library at `version`. Gives the JAX of config.json."""

    def stages(run, *_):
        for name in ("flow", "tracks"):
            schedule.perform(run, name, lambda run, name=name: run.path(name).touch() or {"metrics": {}})

    def call(version, *flags):
        monkeypatch.setattr(importlib.metadata, "version", lambda _: version)
        t2f("--config=rb:smoke", f"--workdir={tmp_path}", "--mode=navigate", *flags)
        stored = json.loads((tmp_path / "config.json").read_text())
        return stored["versions"]["jax"], {name: own["jax"] for name, own in stored.get("stage_versions", {}).items()}

    monkeypatch.setattr(execute, "execute", stages)
    return call


@pytest.mark.parametrize("older_release", [False, True])
def test_each_result_keeps_the_versions_that_made_it(rerun, tmp_path, older_release):
    assert rerun("1") == ("1", {})
    for path in (tmp_path / "stages").iterdir() if older_release else ():
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "versions"}))
    assert rerun("2") == ("1", {})
    assert rerun("3", "--config.samples.tracks=7") == ("1", {"tracks": "3"})
    assert rerun("4", "--config.seed=9") == ("4", {})
    assert rerun("5") == ("1", {})  # both come back from superseded/
    (tmp_path / "flow.h5").unlink()
    assert rerun("6") == rerun("7") == ("6", {"tracks": "1"})
