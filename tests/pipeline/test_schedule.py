"""The order in which workers take the stages, and the pictures that they draw for the report."""

import shutil

import numpy as np
import pytest
from PIL import Image

from t2f_jax.configs import loading
from t2f_jax.core import workers
from t2f_jax.pipeline import execute
from t2f_jax.pipeline.schedule import Task, by_urgency


def test_a_short_task_that_a_long_one_waits_for_goes_first():
    tasks = {"long": Task(dict), "short": Task(dict), "longer": Task(dict, ("short",)), "extra": Task(dict)}
    assert by_urgency(tasks, {"long": 10, "short": 2, "longer": 9}) == ["short", "long", "longer", "extra"]


@pytest.mark.parametrize("flow", ["rb", "cylinder"])
def test_every_stage_of_a_default_run_has_a_cost(flow):
    assert set(execute.tasks_after_the_flow(loading.load(flow), "evaluate")) <= set(execute.COSTS)


@pytest.mark.slow
def test_workers_draw_the_report_that_one_process_draws(t2f, smoke, smoke_copy, monkeypatch):
    def refuse(*_):
        raise AssertionError("the parent draws")

    two = (2 * workers.cores())[:2]
    monkeypatch.setattr(workers, "cores", lambda: two)
    monkeypatch.setattr("t2f_jax.report.page.Picture.of", refuse)
    monkeypatch.setattr("t2f_jax.report.estimator_section.section", lambda *_: [])
    for name in "report.html", "track.csv", "stages/evaluation.json":
        (smoke_copy / name).unlink()
    shutil.rmtree(smoke_copy / "figures")
    t2f("--config=rb:smoke", f"--workdir={smoke_copy}", "--config.workers=2")
    for name in "estimator", "following", "fields_later_time", "uncertainty", "tracks", "losses":
        alone, shared = (
            np.asarray(Image.open(run / f"figures/{name}.png").convert("L"), float) for run in (smoke, smoke_copy)
        )
        assert abs(alone - shared).mean() < 0.1, name  # a worker has fewer threads, which changes the rounding
