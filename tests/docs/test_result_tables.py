"""docs/tables.py, on the pages and on a copy of the docs."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def tables(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["tables.py", *map(str, arguments)])
        runpy.run_path(str(ROOT / "docs" / "tables.py"), run_name="__main__")

    return call


@pytest.fixture
def page(tables, monkeypatch, tmp_path):
    """The only page of a project with no stored results."""
    monkeypatch.setattr("tabling.pages.ROOT", tmp_path)
    monkeypatch.setattr("tabling.pages.RESULTS", tmp_path / "results")
    return tmp_path / "README.md"


@pytest.fixture
def run(smoke, tmp_path):
    (tmp_path / "run").mkdir()
    for name in "config.json", "metrics.json":
        shutil.copy(smoke / name, tmp_path / "run")
    return tmp_path / "run"


def marked(*calls):
    return "".join(f"<!-- table: {call} -->\n<!-- end of table -->\n\n" for call in calls)


def test_every_table_is_in_step_with_its_stored_numbers(tables):
    tables("--check")


def test_a_table_follows_its_run_and_an_edit_by_hand_is_caught(tables, page, run):
    place = "<!-- table: window_errors rb -->\n| typed |\n|---|\n| 1 |\n<!-- end of table -->\n"
    page.write_text(f"Before.\n{place}\nAfter.\n")
    tables(f"--take=rb={run}")
    text, error = page.read_text("utf-8"), json.loads((run / "metrics.json").read_text())["errors"]["later_time"]
    row = "|  | `ridge` | " + " | ".join(f"{value:.3f}" for value in error["ridge"].values())
    assert row in text and "typed" not in text and text.startswith("Before.\n") and text.endswith("\n\nAfter.\n")
    tables("--check")
    page.write_text(text.replace(row, row + "1"), "utf-8")
    with pytest.raises(SystemExit, match="Out of step.*README.md"):
        tables("--check")


def test_the_best_baseline_is_the_lowest_of_any_name_but_own_mean(tables, page, run):
    metrics = json.loads((run / "metrics.json").read_text())
    errors = metrics["errors"]["later_time"]
    for method in errors:
        errors[method] |= {"u": {"own_mean": 0.001, "t2f_plus": 0.002}.get(method, 0.5), "v": 0.25}
    errors["novel"] = errors["ridge"] | {"u": 0.125, "v": None}
    (run / "metrics.json").write_text(json.dumps(metrics))
    page.write_text(marked("window_errors rb"))
    tables(f"--take=rb={run}")
    text = page.read_text("utf-8")
    assert "| best baseline | 0.125 | 0.250 |" in text and "| `own_mean` | 0.001 |" in text


def test_the_tables_of_a_run_read_what_a_run_stores_today(tables, page, run):
    calls = [f"{name} rb" for name in ("swimmers", "other_tracks", "imported_records", "estimator_scores")]
    calls.append("beside_the_paper rb same_frames")
    page.write_text(marked(*calls))
    tables(f"--take=rb={run}")
    assert page.read_text("utf-8").count("---|\n|") == len(calls)


def test_a_ratio_is_over_the_error_of_own_mean(tables, page, run):
    page.write_text(marked("estimator_scores rb"))
    tables(f"--take=rb={run}")
    errors = json.loads((run / "metrics.json").read_text())["estimator"]["errors"]["8_vehicles"]
    assert f"| 8 vehicles | {errors['estimator']['u'] / errors['own_mean']['u']:.2f} |" in page.read_text("utf-8")


def test_a_check_of_the_solver_that_fails_is_never_left_out(tables, page, tmp_path):
    rows = "".join(f"| The same from the {way} | 1 | 2 | {ok} |\n" for way, ok in (("flux", "yes"), ("plates", "NO")))
    (tmp_path / "out.txt").write_text(f"| Case | Measured | Reference | Passes |\n{rows}")
    page.write_text(marked("solver_checks checks"))
    tables(f"--take=checks={tmp_path / 'out.txt'}")
    assert "plates | 1 | 2: **fails** |" in page.read_text() and "flux" not in page.read_text()


def test_paths_and_curves_are_not_stored(tables, page, tmp_path):
    page.touch()
    numbers = {"from": "/home/me/runs/a", "on": r"C:\runs\b", "unit": "m/s", "loss": [0.5] * 99, "error": 1 / 3}
    (tmp_path / "a.json").write_text(json.dumps(numbers))
    tables(f"--take=a={tmp_path / 'a.json'}")
    kept = json.loads((tmp_path / "results" / "a.json").read_text())
    assert kept == {"from": "a", "on": "b", "unit": "m/s", "error": 0.333333}


def test_a_printed_table_is_kept_whole(tables, page, tmp_path):
    printed = "| Size | Seconds |\n|---|---|\n| 1,000 | 0.5 |\n"
    (tmp_path / "out.txt").write_text(f"A warning\n{printed}\nDone\n")
    page.write_text(marked("printed speed"))
    tables(f"--take=speed={tmp_path / 'out.txt'}")
    assert f"-->\n{printed}<!--" in page.read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (marked("nothing"), "no table nothing"),
        (marked("swimmers rb"), "rb.json is missing"),
        ("<!-- table: printed a -->\nProse.\n<!-- end of table -->\n", "only the table may stand"),
    ],
)
def test_a_faulty_marker_is_named_and_the_page_is_kept(tables, page, text, message):
    page.write_text(text)
    with pytest.raises(SystemExit, match=message):
        tables()
    assert page.read_text() == text
