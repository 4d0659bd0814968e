"""What the pages point at exists, and the reference pages leave nothing public out."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest

import t2f_jax
from t2f_jax.cli import usage

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BASES = (ROOT, ROOT / "t2f_jax")
SOURCE_FOLDERS = {path.name for base in BASES for path in base.iterdir() if path.is_dir()} - {"runs", "build"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def locate(path):
    """A page may give a path from the project's root, or from the package's."""
    matches = [base / path for base in BASES if (base / path).exists()]
    assert matches, f"there is no {path}"
    return matches[0]


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)(\S+?)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), file
        titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
        assert anchor in (re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles), link


@each_page
def test_paths_exist_and_define_the_names_beside_them(page):
    text = page.read_text("utf-8")
    for path in re.findall(r"`([a-z0-9_./-]+)`", text):  # capitals mark a placeholder
        if path.endswith(".py") or ("/" in path and path.split("/")[0] in SOURCE_FOLDERS):
            locate(path)
    for name, path in re.findall(r"`(\w+)`\s+(?:in|\|)\s+`([\w/]+\.py)`", text):
        assert re.search(rf"^(def |class )?{name}\b", locate(path).read_text("utf-8"), re.M), f"{path} has no {name}"


def test_every_page_and_picture_is_used():
    readme, everything = PAGES[0].read_text("utf-8"), "".join(page.read_text("utf-8") for page in PAGES)
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    assert [path.name for path in ROOT.glob("docs/*.png") if f"{path.name})" not in everything] == []


def test_every_command_and_flag_is_in_the_reference():
    text = read("command-line.md")
    flags = {flag.partition("=")[0] for mode in usage.MODES.values() for flag in mode.flags}
    assert [name for name in usage.MODES if f"`{name}`" not in text] == []
    assert [flag for flag in flags if not (flag.startswith("track_") or re.search(rf"--{flag}\b", text))] == []


def test_every_public_name_and_argument_is_in_the_reference():
    text = read("python.md")
    methods = [name for name in vars(t2f_jax.Estimator) if not name.startswith("_")]
    assert [name for name in t2f_jax.__all__ if f"t2f_jax.{name}" not in text] == []
    assert [name for name in methods if f"estimator.{name}" not in text] == []
    for function in t2f_jax.estimate, *filter(callable, (getattr(t2f_jax.Estimator, name) for name in methods)):
        arguments = inspect.signature(function).parameters.keys() - {"self"}
        assert [name for name in arguments if not re.search(rf"[`( *]{name}[`,=)]", text)] == [], function.__name__


def test_the_layers_are_those_that_are_enforced():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]["contracts"][0]
    rows = re.findall(r"^\| (`\w+`(?:, `\w+`)*) \|", read("architecture.md"), re.M)
    assert [row.replace("`", "").replace(",", " |") for row in rows] == contract["layers"]
