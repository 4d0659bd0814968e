import json

import numpy as np
import pytest

from t2f_jax.report.study_rows import where

FLAGS = "--mode=study", "--study=navigate", "--config.study.missions=1"


def stored(folder):
    assert "Study: navigate" in (folder / "report.html").read_text("utf-8")
    return json.loads((folder / "studies" / "navigate.json").read_text())["rows"]


@pytest.mark.slow
def test_in_nearly_steady_rolls_every_plan_arrives_at_about_the_same_time(t2f, smoke_copy):
    assert "plan on the true future" in t2f("--config=rb:smoke", f"--workdir={smoke_copy}", *FLAGS)
    rows = stored(smoke_copy)
    plans = [row for row in where(rows, part="missions") if row["method"] != "straight"]
    assert len(plans) == 8 and all(row["time_ratio"]["value"] == pytest.approx(1, abs=0.1) for row in plans)
    (drift,) = where(rows, part="drift")
    assert drift["vehicles"] == 8 and 0 < drift["errors"]["estimator"] < 0.03


def test_the_study_needs_an_estimator(t2f, tmp_path):
    text = t2f("--config=rb:smoke", f"--workdir={tmp_path / 'run'}", *FLAGS, "--config.estimator.modes=0", status=1)
    assert "steers by the estimator" in text and not (tmp_path / "run").exists()


@pytest.mark.slow
def test_an_imported_tide_with_land_and_gaps(t2f, make_record, tmp_path):
    def fields(t, x, y):
        missing = np.where((x < 0.2) & (y > 0.6) | (np.hypot(x - t % 2, y - 0.3) < 0.1), np.nan, 0)
        return {"u": 0.2 * np.cos(2 * t + x) + missing, "v": 0.2 * np.sin(2 * t + x) + missing}

    source = make_record(tmp_path / "source.h5", fields, frames=300).path
    t2f("--config=own_data:smoke", f"--input={source}", f"--workdir={tmp_path / 'run'}", *FLAGS)
    (drift,) = where(stored(tmp_path / "run"), part="drift")
    assert drift["ratios"]["own_mean"]["value"] < 0.5
