"""What the report says and shows, from the real entry point."""

import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence

FORMAT_1 = Path(__file__).parents[1] / "released" / "format1"


def read(folder):
    """The metrics, the page, and the page's opening paragraphs."""
    page = (folder / "report.html").read_text("utf-8")
    opening = html.unescape(" ".join(re.findall("<p>(.*?)</p>", page[: page.index("</header>")])))
    return json.loads((folder / "metrics.json").read_text()), page, opening


def test_it_opens_with_the_flow_and_the_verdict_and_explains_every_method(smoke):
    metrics, page, opening = read(smoke)
    assert "Rayleigh number 1e5 and Prandtl number 0.71" in opening and page.index("</header>") < page.index("<table")
    errors = {name: row["u"] + row["v"] for name, row in metrics["estimator"]["errors"]["8_vehicles"].items()}
    assert f"{1 - errors['estimator'] / errors['mean_field']:.0%} below that of the best baseline" in opening
    assert "one swimmer, no model beats the best baseline" in opening, "thirty steps of training lose"
    assert "The error bars of the estimator" in opening and "The error bars of t2f_plus" in opening
    methods = {*metrics["errors"]["later_time"], *(m for row in metrics["estimator"]["errors"].values() for m in row)}
    assert methods <= set(re.findall(r"<dt>(\w+)", page)) and "<dd>The model" not in page
    for name in ("error_by_fleet", "error_by_distance", "spectra", "window_error_by_distance", "window_spectra"):
        assert f'alt="{name.replace("_", " ")}"' in page and (smoke / "figures" / f"{name}.pdf").exists()


def test_every_map_of_the_animation_moves(smoke):
    with Image.open(smoke / "figures" / "estimator.webp") as movie:
        first, *_, last = (np.asarray(frame.convert("L"), int) for frame in ImageSequence.Iterator(movie))
    for row in np.array_split(abs(last - first) > 100, 2):
        assert all(tile.sum() > 200 for tile in np.array_split(row, 3, 1))


def test_the_swimmers_curve_starts_untrained(smoke):
    notes = json.loads((smoke / "checkpoints" / "agent" / "agent.json").read_text())
    first, last = notes["trials"]
    assert (first["iteration"], last["iteration"], first["episodes"]) == (0, 20, 16)
    assert first["arrivals"] < last["arrivals"] and first["return"] < last["return"]


@pytest.mark.parametrize(
    ("stored", "modes", "words"),
    [
        ("geographic", 0, "imported record of velocity"),
        pytest.param("geographic", 24, "Over the whole domain, with 30 vehicles", marks=pytest.mark.slow),
        pytest.param(".", 24, "Rayleigh number 3e4", marks=pytest.mark.slow),
    ],
)
def test_a_folder_of_format_1_gets_a_report(t2f, tmp_path, stored, modes, words):
    folder = Path(shutil.copytree(FORMAT_1 / stored / "run", tmp_path / "run"))
    small = (f"--config.estimator.modes={modes}", "--config.estimator.repeats=2", "--config.estimator.checks=3")
    t2f(*(FORMAT_1 / stored / "flags.txt").read_text().split(), *small, f"--workdir={folder}")
    _, page, opening = read(folder)
    assert words in opening and ("estimator" in opening) == bool(modes) and 'alt="swimmer learning"' in page
    assert page.index("data:image/webp") < page.index("</header>"), "an animation comes first, with or without it"
